"""Forecasts before there is any data: from priors alone, or by analogy with earlier products."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, stdtrit

from jaxdiff import limits
from jaxdiff.data.clock import DAYS, Clock, Unit
from jaxdiff.data.container import Covariates, Data, Kind, check_kind
from jaxdiff.data.date_labels import parse_period
from jaxdiff.dynamics.observations import fault_in, neutral_covariates
from jaxdiff.dynamics.priors import prior_draws
from jaxdiff.dynamics.problem import pose
from jaxdiff.dynamics.spec import to_working
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.estimation.posterior.sample import sample
from jaxdiff.models.base import Model, require_model
from jaxdiff.models.parameters import Between, LogRate, OfDriver, Parameter, Size
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Draws, Estimate, Inference
from jaxdiff.results.intervals import ONE_DEVIATION

_IMAGINED_FREEDOM = 3  # degrees of freedom that one more series has, beyond those seen


def analogy(fit: Fit, *, unit: Unit | None = None, **settings: Any) -> Model:
    """The fitted model, with priors for a new product that resembles the fit's series.

    Sizes do not carry over: give them as keywords, such as `m=Between(2e6, 9e6)`. Pass the result to
    `prelaunch`, and to `sample` once the first points arrive.

    Args:
        fit: A fit to earlier products.
        unit: The time unit of the new product, if it differs.
        **settings: Fixed values and priors of your own.

    Returns:
        The model, with priors.

    Examples:
        >>> earlier = jd.fit(jd.Bass(), jd.datasets.load("seven_innovations"))
        >>> model = jd.analogy(earlier, m=jd.Between(5_000, 20_000))
    """
    if not isinstance(fit, Fit) or fit.model.joint:
        raise JaxdiffError("analogy needs a fit of one model to separate series.")
    stretch = 1.0
    if unit is not None:
        if fit.data.unit is None:
            raise JaxdiffError("To convert to another time unit, read the earlier products with unit=...")
        stretch = DAYS[fit.data.unit] / DAYS[Clock.of(np.zeros(1), unit).unit or ""]
    summary = fit.summary(ONE_DEVIATION).loc[fit.status.index[fit.status.isin(["ok", "weakly_identified"])]]
    priors: dict[str, Any] = {}
    for name, parameter in fit.model.parameters.items():
        if isinstance(parameter, Size):
            priors[name] = None
        elif name in fit.params and name not in settings:
            table = summary.xs(name, level=1)[["estimate", "lo", "hi"]] * stretch**parameter.time_power
            table -= np.log(stretch) * isinstance(parameter, LogRate)
            priors[name] = _like(name, parameter, table)
    return fit.model.replace(**priors | settings)


def prelaunch(
    model: Model,
    *,
    launch: Any = 0,
    unit: Unit = "year",
    kind: Kind = "cumulative",
    covariates: Mapping[str, float] | None = None,
    draws: int = 4000,
    seed: int = 0,
) -> Fit:
    """A fit to no data: draws from the priors, with `forecast`, `milestones` and `probability` as usual.

    Sizes need a value or a prior. Forecasts step by one `unit` from `launch`, a number or a date.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        launch: A number or a date.
        unit: The length of a step, and the time unit of rates.
        kind: What to forecast: "cumulative", "new" or "active".
        covariates: The value of each at launch, from which a `Log` counts. By default it has no effect there.
        draws: How many to take from the priors.
        seed: The same seed gives the same result.

    Returns:
        A `Fit`.

    Examples:
        >>> future = jd.prelaunch(jd.Bass(m=jd.Between(50, 200)), launch=2030).forecast(5)
    """
    if require_model(model).joint:
        raise JaxdiffError("prelaunch takes a model of one series.")
    # Without data there is nothing to measure these by.
    in_units = [name for name, each in model.parameters.items() if isinstance(each, OfDriver) and each.units]
    if unknown_effects := [name for name in in_units if isinstance(model.settings.get(name, ""), str)]:
        raise JaxdiffError(f"Give {listing(unknown_effects)} a value or Between(lo, hi).")
    unsized = [
        name for name, each in model.parameters.items() if isinstance(each, Size) and each.default is None
    ]
    if unsized := [name for name in unsized if model.settings.get(name, "estimate") == "estimate"]:
        raise JaxdiffError(
            f"Nothing tells how large the market is. Give {listing(unsized)} a value or Between(lo, hi)."
        )
    data = _with_covariates(_no_data(launch, unit, check_kind(kind)), model, covariates or {})
    problem = pose(model, data, default_priors=True, unobserved=True).checked()
    draws = limits.count(draws, "draws", limits.DRAWS, least=20)
    seed = limits.seed(seed)
    values = prior_draws(problem, 0, draws, np.random.default_rng(seed))[None]
    none = np.zeros((1, draws))
    estimate = Estimate(
        values=np.median(values, axis=1),
        factor=np.zeros((1, values.shape[-1], 0)),
        dispersion=np.zeros(1),
        fitted=np.zeros_like(problem.rows.target),
        loglik=np.zeros(1),
        steps=np.array([problem.spec.steps]),
        status=np.array(["weakly_identified"], object),
        message=np.array(["There is no data yet, so everything rests on the priors."], object),
    )
    once_launched = partial(sample, seed=seed)
    return Fit(Inference(problem, estimate, Draws(values, none, none), "prior", seed, calls=(once_launched,)))


def _like(name: str, parameter: Parameter, table: pd.DataFrame) -> Between | float:
    """The range in which one more series would fall, on the parameter's working scale."""
    if (table.lo == table.hi).all() and table.estimate.nunique() == 1:
        return float(table.estimate.iloc[0])
    link = "logit" if parameter.below else parameter.link
    top = parameter.below or 1
    centre, lo, hi = to_working(link, table.to_numpy() / top).T
    usual = parameter.spread * (
        np.abs(np.median(centre))
        if link == "identity" and (parameter.time_power or getattr(parameter, "units", 0))
        else 1
    )
    known = hi - lo < 2 * usual
    if not known.any():
        raise JaxdiffError(f"None of the earlier series pins down {name}. Give it a prior of your own.")
    # One imagined series at half the default spread keeps a few analogues from looking unanimous.
    count = known.sum()
    within = np.mean(((hi - lo)[known] / 2) ** 2)
    between = (count * centre[known].var() + (usual / 2) ** 2) / count
    reach = stdtrit(count + _IMAGINED_FREEDOM, 0.95) * np.sqrt(between * (1 + 1 / count) + within / count)
    ends = centre[known].mean() + reach * np.array([-1, 1])
    return Between(*(top * {"log": np.exp, "logit": expit, "identity": np.asarray}[link](ends)).tolist())


def _no_data(launch: Any, unit: str, kind: str) -> Data:
    period = parse_period(launch, True)
    clock = Clock.of(np.zeros(1), unit)
    if period is not None:
        clock = (
            Clock("month", clock.unit, period.start.day)
            if DAYS[clock.unit or ""] > DAYS["week"]
            else Clock("day", clock.unit)
        )
    return Data(
        names=np.array(["new product"], object),
        times=np.full((1, 1), np.nan),
        values=np.full((1, 1, 1), np.nan),
        steps=np.ones(1),
        launches=np.array([clock.locate(launch, "launch")]),
        faults=np.array([""], object),
        kind=kind,
        clock=clock,
    )


def _with_covariates(data: Data, model: Model, given: Mapping[str, float]) -> Data:
    names = model.covariates or ()
    for name in given:
        if name not in names:
            raise unknown("covariate", name, names)
        if fault := fault_in(model, name, np.asarray(given[name], float)):
            raise JaxdiffError(fault)
    if not names:
        return data
    values = [given.get(name, neutral) for name, neutral in zip(names, neutral_covariates(model))]
    known = {name: np.array([value], object) for name, value in given.items()}
    columns = Covariates(names, data.launches[:, None], np.array([[values]], float))
    return replace(data, covariates=columns, attributes=known)
