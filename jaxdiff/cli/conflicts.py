"""Flags that do not go together, or that the chosen method would ignore."""

from argparse import Namespace

from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, unused
from jaxdiff.forecasting.automatic.forecast import Automatic
from jaxdiff.forecasting.backtest import Entry
from jaxdiff.models.base import Model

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


def refuse_misplaced_flags(options: Namespace, entry: Entry, data: Data, is_saved: bool) -> None:
    if not isinstance(entry, Model) and (given := [name for name in _FOR_MODELS if getattr(options, name)]):
        raise JaxdiffError(
            f"--{given[0].replace('_', '-')} applies to a fitted model. Name one with --model."
        )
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
    values_customers = options.margin or options.acquisition_cost or options.discount
    if values_customers and not (isinstance(data, Cohorts) and isinstance(entry, Automatic)):
        raise JaxdiffError(
            "--margin, --acquisition-cost and --discount value the customers of cohorts. Start from their "
            "data file and not a saved fit, add --cohorts, and leave out --model."
        )
    if options.like and not isinstance(entry, Automatic):
        raise JaxdiffError(
            "--like applies to the automatic forecast. Leave out --model, or give it priors with --set."
        )
    if options.change and (
        options.target is None or options.total or options.total_by or options.total_every or options.weights
    ):
        raise JaxdiffError(
            "--change says what must change for a series to reach --target. Give one, and no total."
        )
    if options.cumulative and options.target is None:
        raise JaxdiffError("--cumulative says what --target counts. Give a target too.")


def refuse_changes_to_a_saved_fit(options: Namespace) -> None:
    if any(getattr(options, name) for name in (*_CHANGING_THE_MODEL, *_CHANGING_THE_DATA)):
        raise JaxdiffError(
            "A saved fit keeps its own model and data. To change them, start from the data file."
        )
