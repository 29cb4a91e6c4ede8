"""The data that ship with jaxdiff: published series, and three simulated sets for the manual."""

from dataclasses import replace
from importlib import resources
from typing import Any

from jaxdiff.data.container import Data
from jaxdiff.data.reading import read
from jaxdiff.datasets.catalogue import SETS, file_of
from jaxdiff.errors import unknown

__all__ = ["load", "names"]


def names() -> list[str]:
    """The bundled data sets."""
    return list(SETS)


def load(name: str, **options: Any) -> Data:
    """A bundled set, with its kind, unit and source. Keywords of `read` override its defaults.

    Args:
        name: One of `names()`.
        **options: Keywords of `read`.

    Returns:
        `Data`.

    Examples:
        >>> jd.datasets.load("televisions").kind
        'new'
    """
    if name not in SETS:
        raise unknown("data set", name, SETS)
    defaults, source = SETS[name]
    with resources.as_file(file_of(name)) as path:
        data = read(path, **defaults | options)
    return replace(data, source=source, notes=tuple(map(str, data.doubts)))
