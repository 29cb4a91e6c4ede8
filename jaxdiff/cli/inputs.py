"""From the text of flags to settings and clients."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.cli.reading import pairs
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.parameters import Between
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.report.money import Terms


def settings_from(assignments: list[str]) -> dict[str, Any]:
    """`m=100`, `q=0.2..0.6`, `shared=p,q`, or `m[Kenya]=80` for one series."""
    settings: dict[str, Any] = {}
    for name, text in pairs(assignments, "--set").items():
        if own := re.fullmatch(r"(\w+)\[(.+)\]", name):
            if not isinstance(settings.setdefault(own[1], {}), dict):
                raise JaxdiffError(f"Set {own[1]} either for all series or series by series, not both.")
            settings[own[1]][own[2]] = value_from(text)
        else:
            settings[name] = value_from(text)
    return settings


def limits_from(options: Namespace) -> dict[str, Any]:
    """The keywords of the automatic forecast that these flags give."""
    given = [name for name in ("cap", "floor", "ceiling") if getattr(options, name)]
    return {name: _limit(getattr(options, name), f"--{name}") for name in given}


def _limit(texts: list[str], flag: str) -> Any:
    """`100`, `none`, or pairs such as `Kenya=55` or `2030=80`."""
    if len(texts) == 1 and "=" not in texts[0]:
        return False if texts[0].lower() == "none" else value_from(texts[0])
    return pd.Series({name: value_from(text) for name, text in pairs(texts, flag).items()})


def by_series(texts: list[str] | None, flag: str) -> Any:
    """One value for all, or pairs such as `Kenya=55`."""
    if texts is None:
        return None
    if not any("=" in text for text in texts):
        return value_from(texts[-1])
    return {name: value_from(text) for name, text in pairs(texts, flag).items()}


def weights_from(texts: list[str] | None) -> Any:
    """A column's name, or pairs."""
    return texts[-1] if texts and "=" not in texts[-1] else by_series(texts, "--weights")


def terms_from(options: Namespace) -> Terms:
    return Terms(
        by_series(options.margin, "--margin"),
        by_series(options.acquisition_cost, "--acquisition-cost"),
        options.discount and value_from(options.discount),
    )


def scenario_from(assignments: list[str], flag: str = "--future") -> dict[str, Any]:
    return {name: value_from(text) for name, text in pairs(assignments, flag).items()}


def times_from(text: str) -> np.ndarray:
    try:
        if not (span := re.fullmatch(r"(.+?)\.\.(.+?)(?::(.+))?", text)):
            return np.array(text.split(","), float)
        first, last, step = (float(part) for part in span.groups("1"))
        count = int((last - first) / step + ROUNDING_ERROR) + 1
    except (ValueError, ArithmeticError):
        raise JaxdiffError(f"--times takes 0..20, 0..20:0.5 or 1,2,5, not {text!r}.") from None
    limits.at_most(count, limits.ROWS, "times", "Use a longer step.")
    return first + step * np.arange(count)


@contextmanager
def client_at(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from dask.distributed import Client
    except ImportError:
        raise JaxdiffError("--scheduler needs Dask. Install jaxdiff with its `dask` extra.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JaxdiffError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        yield client


def value_from(text: str) -> Any:
    if "," in text or not text:
        return [value_from(part.strip()) for part in text.split(",") if part.strip()]
    if ".." in text:
        return Between(*map(value_from, text.split("..", 1)))
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)
