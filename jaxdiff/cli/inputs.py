"""From the text of flags to data, settings and clients."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff import datasets, limits
from jaxdiff.data.container import Data
from jaxdiff.data.reading import read
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.models.parameters import Between
from jaxdiff.numerics import ROUNDING_ERROR

_AS_GIVEN = (
    "time",
    "by",
    "kind",
    "unit",
    "series",
    "start",
    "end",
    "sheet",
    "decimal",
    "dates",
    "encoding",
    "every",
    "count",
)


def data_from(options: Namespace) -> Data:
    keywords = {name: getattr(options, name) for name in _AS_GIVEN}
    keywords["value"] = options.value
    if options.value and all(re.match("(adopters|active)=", each) for each in options.value):
        keywords["value"] = _pairs(options.value, "--value")
    if options.launch:
        named = len(options.launch) > 1 or "=" in options.launch[0]
        keywords["launch"] = _pairs(options.launch, "--launch") if named else options.launch[0]
    for condition in options.where or ():
        ((column, wanted),) = _pairs([condition], "--where").items()
        keywords.setdefault("where", {}).setdefault(column, []).append(wanted)
    if options.covariates:
        keywords["covariates"] = ",".join(options.covariates).split(",")
    keywords = {name: value for name, value in keywords.items() if value is not None}
    source = Path(options.source).expanduser()
    if options.source in datasets.names() and not source.is_file():
        return datasets.load(options.source, **keywords)
    if re.fullmatch(r"\w{1,80}", options.source) and not source.exists():
        raise JaxdiffError(
            f"{options.source!r} is neither a file nor a bundled set. Those are {listing(datasets.names())}."
        )
    return read(source, **keywords)


def predecessors_from(options: Namespace, data: Data) -> Data | None:
    """The file of `--like`.

    Flags that say how files are written apply to it too, but not those that select.
    """
    if options.like is None:
        return None
    if options.like in datasets.names() and not Path(options.like).expanduser().is_file():
        return datasets.load(options.like)
    keywords = {
        name: getattr(options, name) for name in ("unit", "decimal", "dates", "encoding", "every", "count")
    }
    try:
        return read(options.like, **keywords, kind=options.kind)
    except JaxdiffError:
        # Its columns may need the same help as the main file's.
        columns = {name: getattr(options, name) for name in ("time", "value", "by")}
        try:
            return read(options.like, **keywords, **columns, kind=None if data.kind == "both" else data.kind)
        except JaxdiffError as error:
            raise JaxdiffError(f"In the file of --like: {error}") from None


def settings_from(assignments: list[str]) -> dict[str, Any]:
    """`m=100`, `q=0.2..0.6`, `shared=p,q`, or `m[Kenya]=80` for one series."""
    settings: dict[str, Any] = {}
    for name, text in _pairs(assignments, "--set").items():
        if own := re.fullmatch(r"(\w+)\[(.+)\]", name):
            if not isinstance(settings.setdefault(own[1], {}), dict):
                raise JaxdiffError(f"Set {own[1]} either for all series or series by series, not both.")
            settings[own[1]][own[2]] = _value(text)
        else:
            settings[name] = _value(text)
    return settings


def cap_from(texts: list[str] | None) -> Any:
    """`100`, `none`, or pairs such as `Kenya=55` or `2030=80`."""
    if not texts:
        return None
    if len(texts) == 1 and "=" not in texts[0]:
        return False if texts[0].lower() == "none" else _value(texts[0])
    return pd.Series({name: _value(text) for name, text in _pairs(texts, "--cap").items()})


def scenario_from(assignments: list[str]) -> dict[str, Any]:
    return {name: _value(text) for name, text in _pairs(assignments, "--future").items()}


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


def _pairs(assignments: list[str], flag: str) -> dict[str, str]:
    for each in assignments:
        if "=" not in each:
            raise JaxdiffError(f"{flag} takes NAME=VALUE, not {each!r}.")
    return {name.strip(): text.strip() for name, text in (each.split("=", 1) for each in assignments)}


def _value(text: str) -> Any:
    if "," in text or not text:
        return [_value(part.strip()) for part in text.split(",") if part.strip()]
    if ".." in text:
        return Between(*map(_value, text.split("..", 1)))
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)
