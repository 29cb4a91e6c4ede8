"""From flags to settings, data and fits; and the flags that do not go together."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.cli import reading
from jaxdiff.cli.arguments import DEFAULT_DRAWS, USUAL_LEVELS
from jaxdiff.cli.reading import pairs
from jaxdiff.cli.terminal import remark
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, unused
from jaxdiff.forecasting.automatic.forecast import Automatic
from jaxdiff.forecasting.backtest import Entry, entry_named
from jaxdiff.forecasting.loading import opened
from jaxdiff.models.base import Model
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.options import driven_named, drivers_from, estimate, value_from
from jaxdiff.report import folder
from jaxdiff.results.archive import SUFFIX
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.updates.request import LIMITS

_FOR_MODELS = ("uncertainty", "on", "noise", "default_priors", "drift", "drifting", "change", "attributes")
_CHANGING_THE_MODEL = ("model", "set", "drive", "attributes", "uncertainty", "drift", "drifting")
_CHANGING_THE_DATA = (
    "series",
    "start",
    "end",
    "every",
    "count",
    "where",
    "recipe",
    "absent",
    "amount",
    "since",
)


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
    given = [name for name in LIMITS if getattr(options, name)]
    return {name: _limit(getattr(options, name), f"--{name}") for name in given}


def _limit(texts: list[str], flag: str) -> Any:
    """`100`, `none`, or pairs such as `Kenya=55` or `2030=80`."""
    if len(texts) == 1 and "=" not in texts[0]:
        if texts[0].lower() == "none":
            return None if flag == "--ceiling" else False
        return value_from(texts[0])
    return pd.Series({name: value_from(text) for name, text in pairs(texts, flag, at_last_mark=True).items()})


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


def questions_from(options: Namespace) -> dict[str, Any]:
    """What `findings_of` answers."""
    as_given = ("target", "cumulative", "change", "total", "total_by", "total_every", "order_until", "title")
    amounts = ("margin", "acquisition_cost", "leftover_cost")
    return {
        **{name: getattr(options, name) for name in as_given},
        **{name: by_series(getattr(options, name), f"--{name.replace('_', '-')}") for name in amounts},
        "weights": weights_from(options.weights),
        "discount": options.discount and value_from(options.discount),
    }


def scenario_from(assignments: list[str], flag: str = "--future") -> dict[str, Any]:
    return {name: value_from(text) for name, text in pairs(assignments, flag).items()}


def times_from(text: str) -> np.ndarray:
    try:
        if not (span := re.fullmatch(r"(.+?)\.\.(.+?)(?::(.+))?", text)):
            return np.array(text.split(","), float)
        first, last, step = (float(part) for part in span.groups("1"))
        count = int((last - first) / step + ROUNDING_ERROR) + 1
    except ValueError, ArithmeticError:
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


# From the flags to data, a model and its fit.


def entry_from(options: Namespace) -> Entry:
    """Drivers move Bass, unless another model is named."""
    settings = settings_from(options.set)
    if not options.drive:
        return entry_named(options.model or "auto", **settings)
    if not isinstance(entry_named(options.model or "bass"), Model):
        raise JaxdiffError(f"--drive moves a model's parameters, and {options.model} has none. Try bass.")
    return driven_named(options.model or "bass", options.drive, **settings)


def data_from(options: Namespace) -> Data:
    driving = [term.name for terms in drivers_from(options.drive).values() for term in terms]
    data = reading.data_from(options, also_covariates=driving)
    check_targets(options, data.path)
    remark(f"Read {data.describe()}.", *data.assumptions)
    return data


def check_targets(options: Namespace, source: Path | None) -> None:
    folder.check_targets(options.out, options.plot, getattr(options, "workbook", None), source)
    if (name := getattr(options, "save", None)) and Path(name).suffix != SUFFIX:
        raise JaxdiffError(f"--save needs a file name that ends in {SUFFIX}, not {name!r}.")


def saved_from(options: Namespace) -> Fit | Forecast | None:
    path = Path(options.source).expanduser()
    if path.suffix != SUFFIX:
        return None
    check_targets(options, path)
    saved = opened(path)
    if isinstance(saved, Fit):
        _refuse_changes_to_a_saved_fit(options)
    else:
        _refuse_changes_to_a_saved_forecast(options)
    return saved


def observation(options: Namespace) -> dict[str, Any]:
    drift = options.drifting.split(",") if options.drifting else options.drift
    return {"on": options.on, "noise": options.noise, "drift": drift}


def fit_from(model: Any, data: Data, options: Namespace) -> Fit:
    if options.uncertainty in (None, "wald") and options.draws != DEFAULT_DRAWS:
        unused("without --uncertainty bootstrap or bayes", **{"--draws": True})
    keywords = {
        name: getattr(options, name) for name in ("attributes", "draws", "seed", "default_priors", "dtype")
    }
    return estimate(
        model, data, options.uncertainty, pool=bool(options.pool), **keywords, **observation(options)
    )


# Flags that do not go together, or that the chosen method would ignore.


def refuse_misplaced_flags(options: Namespace, entry: Entry, data: Data, is_saved: bool) -> None:
    if not isinstance(entry, Model) and (given := [name for name in _FOR_MODELS if getattr(options, name)]):
        raise JaxdiffError(
            f"--{given[0].replace('_', '-')} applies to a fitted model. Name one with --model."
        )
    if not isinstance(entry, Model):
        unused("without a fitted model", **{"--dtype": options.dtype != "float64"})
    if not isinstance(entry, Automatic):
        unused("on a named model", **{"--no-seasons": options.no_seasons})
    if is_saved:
        flags = ["on", "noise", "default_priors", "kind", "time", "value", "by", "launch", "pool"]
        flags += ["cells", "header", "across", "time_format", "missing"]
        unused("on a saved fit", **{f"--{name.replace('_', '-')}": getattr(options, name) for name in flags})
    if options.cap and not isinstance(entry, Automatic):
        raise JaxdiffError(
            "--cap applies to the automatic forecast. Fix a model's ceiling with --set m=VALUE."
        )
    if options.ceiling and not isinstance(entry, Automatic):
        raise JaxdiffError(
            "--ceiling applies to the automatic forecast. Give a model a prior with --set m=LO..HI."
        )
    if options.future and not isinstance(entry, Automatic | Model):
        raise JaxdiffError(
            "--future applies to a model or the automatic forecast. A naive rule has no drivers."
        )
    if options.floor and not isinstance(entry, Automatic):
        raise JaxdiffError("--floor applies to the automatic forecast. Leave out --model.")
    if options.signups and not isinstance(entry, Automatic):
        raise JaxdiffError("--signups applies to the forecast of customers. Leave out --model.")
    if options.first_sales is not None and (options.like or not isinstance(entry, Automatic)):
        raise JaxdiffError("--first-sales takes SOURCE as the predecessors. Leave out --like and --model.")
    if options.like and not isinstance(entry, Automatic):
        raise JaxdiffError(
            "--like applies to the automatic forecast. Leave out --model, or give it priors with --set."
        )
    refuse_misplaced_questions(options, entry, data)


def refuse_misplaced_questions(options: Namespace, entry: Entry, data: Data) -> None:
    if (options.leftover_cost and not options.margin) or (options.order_until and not options.leftover_cost):
        raise JaxdiffError("An order quantity needs both --margin and --leftover-cost.")
    is_margin_of_customers = options.margin and not options.leftover_cost
    values_customers = is_margin_of_customers or options.acquisition_cost or options.discount
    if values_customers and not (isinstance(data, Cohorts) and isinstance(entry, Automatic)):
        raise JaxdiffError(
            "--margin, --acquisition-cost and --discount value the customers of cohorts. Start from their "
            "data file and not a saved fit, add --cohorts, and leave out --model. For an order quantity, "
            "add --leftover-cost."
        )
    if options.change and (
        options.target is None or options.total or options.total_by or options.total_every or options.weights
    ):
        raise JaxdiffError(
            "--change says what must change for a series to reach --target. Give one, and no total."
        )
    if options.cumulative and options.target is None:
        raise JaxdiffError("--cumulative says what --target counts. Give a target too.")


def _refuse_changes_to_a_saved_fit(options: Namespace) -> None:
    if any(getattr(options, name) for name in (*_CHANGING_THE_MODEL, *_CHANGING_THE_DATA)):
        raise JaxdiffError(
            "A saved fit keeps its own model and data. To change them, start from the data file."
        )


def _refuse_changes_to_a_saved_forecast(options: Namespace) -> None:
    if options.command != "forecast":
        raise JaxdiffError(
            f"{options.source!r} holds a forecast, and `jaxdiff {options.command}` needs a fit or data."
        )
    settings = (
        "horizon",
        "cap",
        "floor",
        "ceiling",
        "future",
        "signups",
        "like",
        "first_sales",
        "no_seasons",
        "pool",
    )
    names = (*_CHANGING_THE_MODEL, *reading.KEYWORDS, "recipe", "on", "noise", "default_priors", *settings)
    given = [name for name in names if getattr(options, name)]
    if given := given + ["level"] * (options.level != USUAL_LEVELS):
        raise JaxdiffError(
            f"A saved forecast keeps its data and settings, so it takes no --{given[0].replace('_', '-')}. "
            "Use `jaxdiff update`, or start from the data file."
        )
