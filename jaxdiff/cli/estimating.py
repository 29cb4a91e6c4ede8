"""From the flags to data, a model and its fit."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxdiff.cli import inputs, reading
from jaxdiff.cli.arguments import DEFAULT_DRAWS
from jaxdiff.cli.conflicts import refuse_changes_to_a_saved_fit
from jaxdiff.cli.terminal import remark
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, unused
from jaxdiff.estimation.bootstrap import bootstrap
from jaxdiff.estimation.fitting import fit
from jaxdiff.estimation.posterior.sample import check_attributes, sample
from jaxdiff.forecasting.backtest import Entry, entry_named
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import attributes_from, driven_named, drivers_from
from jaxdiff.report import folder
from jaxdiff.results.fit import Fit, load


def entry_from(options: Namespace) -> Entry:
    """Drivers move Bass, unless another model is named."""
    settings = inputs.settings_from(options.set)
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


def saved_fit(options: Namespace) -> Fit | None:
    path = Path(options.source).expanduser()
    if path.suffix != folder.FIT_SUFFIX:
        return None
    refuse_changes_to_a_saved_fit(options)
    check_targets(options, path)
    return load(path)


def observation(options: Namespace) -> dict[str, Any]:
    drift = options.drifting.split(",") if options.drifting else options.drift
    return {"on": options.on, "noise": options.noise, "drift": drift}


def estimate(model: Any, data: Data, options: Namespace) -> Fit:
    keywords = observation(options) | {"seed": options.seed}
    if options.uncertainty in (None, "wald") and options.draws != DEFAULT_DRAWS:
        unused("without --uncertainty bootstrap or bayes", **{"--draws": True})
    attributes = attributes_from(options.attributes)
    check_attributes(attributes, bool(options.pool), keywords["drift"])
    if options.uncertainty == "bayes":
        return sample(
            model, data, pool=bool(options.pool), attributes=attributes, draws=options.draws, **keywords
        )
    if options.pool and not keywords["drift"]:
        raise JaxdiffError("A model pools its series through the posterior. Add --uncertainty bayes.")
    if options.uncertainty and keywords["drift"]:
        raise JaxdiffError(
            f"--uncertainty {options.uncertainty} needs one constant curve, and a drifting model has none. "
            "Leave it out, or use --uncertainty bayes."
        )
    fitted = fit(model, data, pool=bool(options.pool), default_priors=options.default_priors, **keywords)
    return (
        bootstrap(fitted, options.draws, seed=options.seed) if options.uncertainty == "bootstrap" else fitted
    )
