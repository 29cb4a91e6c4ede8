"""The models that suit the data, and what the page's form for one asks: as a fit, as flags and as Python."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdiff import limits
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.forecasting.baselines import BASELINES
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import CATALOGUE
from jaxdiff.models.driven import Term
from jaxdiff.models.retention import Retention
from jaxdiff.options import driven_named, drivers_from, estimate
from jaxdiff.results.fit import Fit

MOVED = {
    "pace": "the pace of everything",
    "p": "innovation (p)",
    "q": "word of mouth (q)",
    "m": "the market's size (m)",
    "delta": "attrition (delta)",
    "": "nothing",
}
FORMS = {"": "as it is", "log": "by percentage changes", "spend": "as spending that carries over"}
UNCERTAINTIES = {
    "wald": "Quick approximation",
    "bootstrap": "Bootstrap",
    "bayes": "Bayesian, best before the peak",
    "pooled": "Bayesian, with the series pooled",
}


@dataclass(frozen=True)
class Estimation:
    model: str
    uncertainty: str = "wald"
    drift: bool = False
    drives: tuple[str, ...] = ()  # as the command spells them

    @classmethod
    def from_form(cls, form: Mapping[str, Any], data: Data) -> Estimation:
        asked = cls(
            str(form.get("model")),
            str(form.get("uncertainty", "wald")),
            bool(form.get("drift")),
            _drives(form, data),
        )
        if asked.model not in CATALOGUE:
            raise unknown("model", asked.model, CATALOGUE)
        if asked.uncertainty not in UNCERTAINTIES:
            raise unknown("uncertainty", asked.uncertainty, UNCERTAINTIES)
        return asked

    @property
    def method(self) -> str:
        """As the command names it. The page offers pooling as one more kind of uncertainty."""
        return "bayes" if self.pools else self.uncertainty

    @property
    def pools(self) -> bool:
        return self.uncertainty == "pooled"

    def fit(self, data: Data) -> Fit:
        model = driven_named(self.model, self.drives)
        uncertainty = None if self.method == "wald" else self.method
        return estimate(model, data, uncertainty, pool=self.pools, drift=self.drift)

    def covariates(self, data: Data) -> tuple[str, ...]:
        return driven_named(self.model, self.drives).for_data(data).covariates or ()

    def flags(self) -> dict[str, Any]:
        uncertainty = None if self.method == "wald" else self.method
        return {
            "model": self.model,
            "drive": list(self.drives),
            "uncertainty": uncertainty,
            "pool": self.pools or None,
            "drift": self.drift or None,
        }

    def python(self) -> str:
        model = f"jd.{CATALOGUE[self.model]()!r}"
        if drivers := drivers_from(self.drives):
            lists = (f"{moved}=[{', '.join(map(_in_python, terms))}]" for moved, terms in drivers.items())
            model = f"jd.Driven({model}, {', '.join(lists)})"
        arguments = f"{model}, data{', drift=True' * self.drift}"
        if self.method == "bayes":
            return f"jd.sample({arguments}{', pool=True' * self.pools})"
        return (
            f"jd.bootstrap(jd.fit({arguments}))"
            if self.uncertainty == "bootstrap"
            else f"jd.fit({arguments})"
        )


def _drives(form: Mapping[str, Any], data: Data) -> tuple[str, ...]:
    drives = []
    for name in data.covariates.names if data.covariates else ():
        if moved := form.get(f"moves:{name}"):
            how = form.get(f"form:{name}")
            drives.append(f"{moved}={how}({name})" if how else f"{moved}={name}")
    return tuple(drives)


def _in_python(term: Term) -> str:
    return repr(term) if type(term) is Term else f"jd.{term!r}"


def usual_drives(data: Data) -> dict[str, tuple[str, str]]:
    """What each driver moves unless the user says otherwise, and in what form.

    Spending wins new adopters, and anything else sets the pace.
    """
    drives = {}
    for column, name in enumerate(data.covariates.names if data.covariates else ()):
        assert data.covariates is not None
        is_positive = not (data.covariates.values[..., column] <= 0).any()
        drives[name] = ("p", "spend") if name in data.flows else ("pace", "log" if is_positive else "")
    return drives


def suitable_methods(data: Data) -> list[str]:
    """By their names in a command."""
    models = [name for name, make in CATALOGUE.items() if _suits(make(), data)]
    return [*([] if isinstance(data, Cohorts) else ["auto"]), *BASELINES, *models]


def _suits(model: Model, data: Data) -> bool:
    if isinstance(model, Retention) != isinstance(data, Cohorts):
        return False
    if model.joint and not max(model.least_series, 2) <= len(data) <= limits.JOINT_SERIES:
        return False
    try:
        needed = model.for_data(data if model.joint else data.take(np.arange(1))).covariates or ()
    except JaxdiffError:
        return False
    return set(needed) <= set(data.covariates.names if data.covariates else ())
