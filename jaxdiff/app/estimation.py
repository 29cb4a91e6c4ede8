"""What the page's form for a model asks: as a fit, as flags, and as Python."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxdiff.data.container import Data
from jaxdiff.errors import unknown
from jaxdiff.estimation.bootstrap import bootstrap
from jaxdiff.estimation.fitting import fit
from jaxdiff.estimation.posterior.sample import sample
from jaxdiff.models.catalogue import CATALOGUE, driven_named, drivers_from
from jaxdiff.models.driven import Term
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
    def from_form(cls, form: Mapping[str, Any], data: Data) -> "Estimation":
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
        if self.method == "bayes":
            return sample(model, data, drift=self.drift, pool=self.pools)
        fitted = fit(model, data, drift=self.drift)
        return bootstrap(fitted) if self.uncertainty == "bootstrap" else fitted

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
