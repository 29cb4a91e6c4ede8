"""From options, as the command and the app both spell them, to models, fits and forecasts."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.clock import DAYS, Clock
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data, check_kind
from jaxdiff.data.numbers import is_number
from jaxdiff.data.reading import read
from jaxdiff.dynamics.spec import Precision
from jaxdiff.errors import JaxdiffError, held_warnings, unused, warn
from jaxdiff.estimation.bootstrap import bootstrap
from jaxdiff.estimation.fitting import fit
from jaxdiff.estimation.posterior.sample import check_attributes, sample
from jaxdiff.forecasting.automatic.forecast import usual_horizon
from jaxdiff.forecasting.baselines import BaselineFit
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import model_named
from jaxdiff.models.driven import Driven, Log, Spend, Term
from jaxdiff.models.parameters import Between
from jaxdiff.notes import Note, joined
from jaxdiff.report.cohorts import Terms
from jaxdiff.report.findings import Findings
from jaxdiff.report.updates import Order
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.intervals import Levels

_TOTALS = ("total", "total_by", "total_every", "weights")
_FORMS = {"log": Log, "spend": Spend}
_WITH_A_FORM = re.compile(rf"({'|'.join(_FORMS)})\((.+)\)", re.IGNORECASE)


def value_from(text: str) -> Any:
    """A number, a truth value, a range such as `2..5`, a list such as `p,q`, or else the text itself."""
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


def drivers_from(texts: Iterable[str]) -> dict[str, list[Term]]:
    """Each is spelt as `q=advertising`, `pace=log(price)` or `p=spend(advertising)`."""
    drivers: dict[str, list[Term]] = {}
    for text in texts:
        moved, _, covariate = (part.strip() for part in text.partition("="))
        if not moved or not covariate:
            raise JaxdiffError(
                f"A driver is written as PARAMETER=COLUMN, such as pace=log(price), not {text!r}."
            )
        drivers.setdefault(moved, []).append(_term_from(covariate))
    return drivers


def attributes_from(text: str | None) -> list[str | Log]:
    terms = (_term_from(part.strip()) for part in (text or "").split(",") if part.strip())
    return [term if isinstance(term, Log) else term.name for term in terms]


def _term_from(text: str) -> Term:
    found = _WITH_A_FORM.fullmatch(text)
    return _FORMS[found[1].lower()](found[2].strip()) if found else Term(text)


def driven_named(name: str, texts: Iterable[str], **settings: Any) -> Model:
    """A model of the catalogue with these drivers, if any. The settings may be its own or its effects'."""
    drivers = drivers_from(texts)
    if not drivers:
        return model_named(name, **settings)
    bare = model_named(name)
    added = Driven(bare, drivers).parameters.keys() - bare.parameters.keys()
    own = {key: value for key, value in settings.items() if key not in added}
    return Driven(
        model_named(name, **own), drivers, **{key: settings[key] for key in added & settings.keys()}
    )


def estimate(
    model: Any,
    data: Data,
    uncertainty: str | None = None,
    *,
    pool: bool = False,
    attributes: str | None = None,
    draws: int = 1000,
    seed: int = 0,
    default_priors: bool = False,
    dtype: Precision = "float64",
    **observation: Any,
) -> Any:
    """A `Fit` with "wald", "bootstrap" or "bayes" uncertainty, or for a baseline a `BaselineFit`.

    `observation` has `on`, `noise` or `drift`.
    """
    drift = observation.get("drift", False)
    regressors = attributes_from(attributes)
    check_attributes(regressors, pool, drift)
    if uncertainty == "bayes":
        unused("on a posterior, which needs float64", dtype=dtype != "float64")
        return sample(model, data, pool=pool, attributes=regressors, draws=draws, seed=seed, **observation)
    if pool and not drift:
        raise JaxdiffError(Note("A model pools its series through the posterior.", {"uncertainty": "bayes"}))
    if uncertainty and drift:
        text = (
            f"Uncertainty by {uncertainty} needs one constant curve, and a drifting model has none. Leave it "
            "out, or use the posterior."
        )
        raise JaxdiffError(Note(text, {"uncertainty": "bayes"}))
    fitted = fit(model, data, pool=pool, default_priors=default_priors, seed=seed, dtype=dtype, **observation)
    return bootstrap(fitted, draws, seed=seed, dtype=dtype) if uncertainty == "bootstrap" else fitted


def forecast_of(
    fitted: Fit | BaselineFit,
    horizon: int | None,
    scenario: Mapping[str, Any] | None,
    level: Levels = (80, 95),
) -> Forecast:
    horizon = usual_horizon(fitted.data) if horizon is None else horizon
    if isinstance(fitted, BaselineFit):
        return fitted.forecast(horizon, level)
    return fitted.forecast(horizon, level, covariates=scenario)


def asking(forecast: Forecast, questions: Mapping[str, Any]) -> Forecast:
    """The forecast with more of the questions that `findings_of` answers. They are saved with it.

    None leaves a question as it was, and False takes it back.
    """
    merged = {
        **forecast._history.questions,
        **{name: each for name, each in questions.items() if each is not None},
    }
    if merged.get("total") is False:
        merged |= dict.fromkeys(_TOTALS, False)
    asked = {name: value for name, value in merged.items() if value is not False}
    return replace(forecast, _history=replace(forecast._history, questions=asked))


def answerable(forecast: Forecast) -> Forecast:
    """Without the saved questions that an update has outdated, such as an order for a past date."""
    asked = forecast._history.questions
    if any(name in asked for name in _TOTALS):
        try:
            with held_warnings():
                findings_of(forecast)
        except JaxdiffError as error:
            warn(joined("The saved total is dropped.", error.note))
            forecast = asking(forecast, {"total": False})
    if "leftover_cost" in asked:
        try:
            with held_warnings():
                _ = findings_of(forecast).asked.orders
        except JaxdiffError as error:
            warn(joined("The saved order quantity is dropped.", error.note))
            forecast = asking(forecast, dict.fromkeys(["margin", "leftover_cost", "order_until"], False))
    return forecast


def planned_product(earlier: Data, first_sales: str) -> Data:
    """A product with no sales yet, on the periods of its predecessors."""
    if isinstance(earlier, Cohorts) or earlier.kind == "both":
        raise JaxdiffError(
            "A launch is forecast from earlier products' sales or users. Give those as ordinary series."
        )
    launch = launch_before(earlier, first_sales)
    nothing_yet = pd.DataFrame({"time": [launch], "new product": [None]})
    return replace(
        read(nothing_yet, kind=check_kind(earlier.kind), launch=launch), label=earlier.label, notes=()
    )


def launch_before(earlier: Data, first_sales: str) -> str | float:
    """One period before the first sales, when the age is zero."""
    clock = earlier.clock
    if (
        not clock.dated and clock.unit and not is_number(first_sales)
    ):  # ages of a known length can be given dates
        clock = Clock("month" if DAYS[clock.unit] > DAYS["week"] else "day", clock.unit)
    launch = clock.locate(first_sales, "The period of the first sales") - np.median(earlier.steps)
    label = clock.labels(np.array([launch]))[0]
    return str(label.astype("datetime64[D]")) if clock.dated else label.item()


def findings_of(forecast: Forecast) -> Findings:
    """Its questions are named as the command's flags are."""
    asked = forecast._history.questions
    request = forecast._own_request("reported")
    total = None
    if any(name in asked for name in _TOTALS):
        total = forecast.total(asked.get("total_by"), asked.get("total_every"), weights=asked.get("weights"))
    is_order = "leftover_cost" in asked
    return Findings(
        forecast,
        source_fit=Fit(request.inference) if request.inference else None,
        rule=request.rule,
        asked_total=total,
        target=asked.get("target"),
        cumulative=bool(asked.get("cumulative")),
        scenario=request.settings["covariates"] if request.inference else None,
        change=asked.get("change"),
        terms=Terms() if is_order else Terms(*map(asked.get, Terms._fields)),
        order=Order(asked.get("margin"), asked["leftover_cost"], asked.get("order_until"))
        if is_order
        else None,
        title=str(asked.get("title", "")),
    )
