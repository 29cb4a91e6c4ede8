"""From flags to `Data`, and the `read` command. Nothing here needs JAX, so that command starts quickly."""

import json
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdiff import datasets
from jaxdiff.atomic import replacing
from jaxdiff.cli.terminal import remark, show
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data, check_kind
from jaxdiff.data.reading import read
from jaxdiff.data.recipe import GUESS, Recipe, as_json
from jaxdiff.errors import JaxdiffError, JaxdiffWarning, held_warnings, listing, unknown, warn
from jaxdiff.notes import for_command, joined

KEYWORDS = [each.name for each in fields(Recipe)]
_RECIPE_BYTES = 10_000_000
_PREVIEWED_SERIES = 10


def run(options: Namespace) -> None:
    with warnings.catch_warnings():
        if options.format == "table":  # the account ends with the doubts
            warnings.simplefilter("ignore", JaxdiffWarning)
        data = _for_showing(options)
    table = data.to_frame()
    if options.format != "table":
        remark(f"Read {data.describe()}.", *data.assumptions)
    show(options.format, table, _account(data, data.as_series().to_frame()), data.clock)
    if options.save_recipe:
        _save_recipe(data, Path(options.save_recipe).expanduser())


def _for_showing(options: Namespace) -> Data:
    """A table of cohorts is shown with a series for each, which is closer to how it looks."""
    with held_warnings() as doubts:
        data = data_from(options)
    is_stated = options.cohorts or options.recipe or options.size
    if isinstance(data, Cohorts) and not (is_stated or Recipe(**data.recipe).lists_customers):
        with suppress(JaxdiffError):
            apart = data_from(Namespace(**vars(options) | {"cohorts": False}))
            remark("These are cohorts, and `jaxdiff forecast` takes them as such. --cohorts shows how.")
            return apart
    for doubt in doubts:
        warn(doubt)
    return data


def data_from(options: Namespace, also_covariates: Sequence[str] = ()) -> Data:
    keywords = _recipe_in(options.recipe) | _keywords_from(options)
    if also_covariates:
        keywords["covariates"] = list(dict.fromkeys([*as_list(keywords.get("covariates")), *also_covariates]))
    if options.covariates and not options.flows:  # a recipe's flows were among its own covariates
        flows = [name for name in as_list(keywords.pop("flows", None)) if name in keywords["covariates"]]
        keywords |= {"flows": flows} if flows else {}
    source = Path(options.source).expanduser()
    if options.source in datasets.names() and not source.is_file():
        return datasets.load(options.source, **keywords)
    if options.recipe is None:
        keywords.setdefault("cohorts", _wants_cohorts(options))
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
    writing = ("unit", "decimal", "dates", "encoding", "every", "count", "missing", "absent")
    keywords = {name: getattr(options, name) for name in writing}
    try:
        return read(options.like, **keywords, kind=options.kind)
    except JaxdiffError:
        # Its columns may need the same help as the main file's.
        layout = ("time", "value", "by", "time_format", "header", "across")
        keywords |= {name: getattr(options, name) for name in layout}
        try:
            return read(options.like, **keywords, kind=None if data.kind == "both" else check_kind(data.kind))
        except JaxdiffError as error:
            raise JaxdiffError(joined("In the file of --like:", error.note)) from None


def _wants_cohorts(options: Namespace) -> bool | str | None:
    """A method that was named shows whether cohorts are meant."""
    named = getattr(options, "model", None) or getattr(options, "models", None) or "auto"
    if "retention" in named.lower() or getattr(options, "signups", None):
        return True
    if getattr(options, "leftover_cost", None):
        return None
    if named == "auto" and options.command == "forecast" and (options.margin or options.acquisition_cost):
        return True
    is_limited = any(
        getattr(options, name, None) for name in ("cap", "floor", "ceiling", "like", "first_sales")
    )
    return GUESS if named == "auto" and not is_limited else None


def pairs(assignments: list[str], flag: str, at_last_mark: bool = False) -> dict[str, str]:
    """With `at_last_mark` it is the name that may hold an equals sign, and not the value."""
    for each in assignments:
        if "=" not in each:
            raise JaxdiffError(f"{flag} takes NAME=VALUE, not {each!r}.")
    split = str.rsplit if at_last_mark else str.split
    return {name.strip(): text.strip() for name, text in (split(each, "=", 1) for each in assignments)}


def _keywords_from(options: Namespace) -> dict[str, Any]:
    keywords = {name: getattr(options, name) for name in KEYWORDS}
    if options.value and all(re.match("(adopters|active)=", each) for each in options.value):
        keywords["value"] = pairs(options.value, "--value")
    if options.launch:
        named = len(options.launch) > 1 or "=" in options.launch[0]
        keywords["launch"] = pairs(options.launch, "--launch") if named else options.launch[0]
    if options.where:
        keywords["where"] = {}
        for condition in options.where:
            ((column, wanted),) = pairs([condition], "--where").items()
            keywords["where"].setdefault(column, []).append(wanted)
    for name in ("covariates", "flows"):
        if keywords[name]:
            keywords[name] = ",".join(keywords[name]).split(",")
    keywords["count"] = options.count or None
    return {name: value for name, value in keywords.items() if value is not None}


def _recipe_in(path: str | None) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        with Path(path).expanduser().open("rb") as file:
            keywords = json.loads(file.read(_RECIPE_BYTES))
    except OSError as error:
        raise JaxdiffError(f"Cannot read the recipe {path!r}: {error.strerror}. Check the path.") from None
    except ValueError, RecursionError:
        keywords = None
    if not isinstance(keywords, dict):
        raise JaxdiffError(
            f"{path!r} is not a recipe. Make one with `jaxdiff read FILE --save-recipe {path}`."
        )
    for name in keywords.keys() - set(KEYWORDS):
        raise unknown("keyword in the recipe:", name, KEYWORDS)
    return keywords


def _save_recipe(data: Data, path: Path) -> None:
    if data.path is not None and path.exists() and path.samefile(data.path):
        raise JaxdiffError(f"Writing {str(path)!r} would overwrite the input. Choose another place.")
    with replacing(path) as file:
        file.write(as_json(data.recipe))
    remark(f"Wrote {path}. Read the next export in the same way with --recipe {path}")


def _account(data: Data, table: pd.DataFrame) -> Iterator[str | pd.DataFrame]:
    """How the source was read, for people."""
    yield f"Read {data.describe()}."
    choices = {name.replace("_", "-"): _in_words(value) for name, value in data.recipe.items()}
    yield pd.DataFrame({"flag": [f"--{name}" for name in choices], "as read": choices.values()})
    yield from data.assumptions
    ends = table.groupby("series", sort=False).agg(
        values=("value", "size"),
        time_first=("time", "first"),
        first=("value", "first"),
        time_last=("time", "last"),
        last=("value", "last"),
    )
    times = {name: ends[name].map(data.clock.text) for name in ("time_first", "time_last")}
    yield ends.assign(**times).rename(columns={"time_first": "from", "time_last": "to"})[:_PREVIEWED_SERIES]
    if len(ends) > _PREVIEWED_SERIES:
        yield f"... and {len(ends) - _PREVIEWED_SERIES:,} more series; --format csv prints the tidy table."
    for name, fault in list(zip(data.names[data.faults != ""], data.faults[data.faults != ""]))[
        :_PREVIEWED_SERIES
    ]:
        yield joined(f"{name} cannot be used.", fault)
    if not data.doubts:
        yield "Nothing looks doubtful."
    yield from (f"Doubt: {for_command(doubt.note)}" for doubt in data.doubts)


def _in_words(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return listing(f"{key}={_in_words(each)}" for key, each in value.items())
    return listing(value, 6) if isinstance(value, list) else str(value)
