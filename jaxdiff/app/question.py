"""What the page's controls ask: as a result, as a command, and as Python. The three give the same numbers."""

import math
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxdiff.app.sources import Reading
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.forecasting.automatic.forecast import usual_horizon
from jaxdiff.forecasting.forecast import forecast
from jaxdiff.models.catalogue import CATALOGUE
from jaxdiff.models.driven import Term
from jaxdiff.models.parameters import Between
from jaxdiff.notes import as_flags
from jaxdiff.options import asking, driven_named, drivers_from, estimate, findings_of, forecast_of, value_from
from jaxdiff.report.cohorts import Terms
from jaxdiff.report.findings import Findings
from jaxdiff.results.fit import Fit
from jaxdiff.results.scenario import RECORDED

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


# What the page's form for a model asks: as a fit, as flags, and as Python.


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


@dataclass(frozen=True)
class Question:
    horizon: int
    cap: float | None = None
    floor: float | None = None
    ceiling: Between | None = None
    signups: float | None = None
    terms: Terms = Terms()
    target: float | None = None
    cumulative: bool = False
    total: bool = False
    weights: str | None = None  # the column that makes the total a weighted mean
    estimation: Estimation | None = None  # of the model that takes the automatic forecast's place
    futures: tuple[tuple[str, str], ...] = ()  # each covariate's, as the command spells it

    @classmethod
    def from_form(cls, form: Mapping[str, Any], data: Data) -> "Question":
        horizon = _number(form, "horizon")
        target = _number(form, "target")
        estimation = Estimation.from_form(form, data) if form.get("model") else None
        total = bool(form.get("total")) and len(data) > 1
        known = () if estimation else ("signups",) if isinstance(data, Cohorts) else ("cap", "floor")
        return cls(
            horizon=usual_horizon(data) if horizon is None else horizon,
            **{name: _number(form, name) for name in known},
            ceiling=_belief(form) if "cap" in known else None,
            terms=_terms(form) if "signups" in known else Terms(),
            target=target,
            cumulative=bool(form.get("cumulative")) and target is not None and data.kind == "new",
            total=total,
            weights=form["weights"] if total and form.get("weights") in data.latest else None,
            estimation=estimation,
            futures=_futures(form, data, estimation),
        )

    @property
    def scenario(self) -> dict[str, Any] | None:
        return {name: value_from(text) for name, text in self.futures} or None

    @property
    def knowledge(self) -> dict[str, Any]:
        """What the user knows, as keywords of the automatic forecast."""
        return {"cap": self.cap, "floor": self.floor, "ceiling": self.ceiling, "signups": self.signups}

    def findings(self, reading: Reading) -> Findings:
        return reading.results.recall(self, lambda: self._findings(reading))

    def command(self, reading: Reading) -> str:
        flags = self.estimation.flags() if self.estimation else {}
        flags |= {
            "horizon": self.horizon,
            **self.knowledge,
            **self.terms._asdict(),
            "future": dict(self.futures),
            "target": self.target,
        }
        flags |= {"cumulative": self.cumulative or None, "total": self.total or None, "weights": self.weights}
        return command_line("forecast", reading, flags)

    def python(self, reading: Reading) -> str:
        lines = ["import jaxdiff as jd", "", f"data = {_python_reading(reading)}"]
        if self.estimation:
            lines += [
                f"fit = {self.estimation.python()}",
                f"result = fit.forecast({self.horizon}{_keywords(covariates=self.scenario)})",
            ]
        else:
            keywords = _keywords(**self.knowledge, covariates=self.scenario)
            lines.append(f"result = jd.forecast(data, {self.horizon}{keywords})")
        if money := self.findings(reading).money:
            terms = self.terms._asdict() | {"discount": money.discount, "signups": self.signups}
            lines.append(f"value = jd.customer_equity(data{_keywords(**terms)}, level=80)")
        if self.total:
            lines.append(f"result = result.total({_keywords(weights=self.weights).removeprefix(', ')})")
        lines.append("print(result.to_frame())")
        if self.target is not None:
            lines.append(f"print(result.when({self.target}{_keywords(cumulative=self.cumulative or None)}))")
        return "\n".join(lines)

    def _findings(self, reading: Reading) -> Findings:
        data = reading.required()
        if self.target is not None:
            untargeted = replace(self, target=None, cumulative=False).findings(reading)
            return replace(untargeted, target=self.target, cumulative=self.cumulative)
        if self.terms != Terms():
            return replace(replace(self, terms=Terms()).findings(reading), terms=self.terms)
        if self.total:
            apart = replace(self, total=False, weights=None).findings(reading)
            return findings_of(asking(apart.forecast, {"total": True, "weights": self.weights}))
        if (estimation := self.estimation) is None:
            return Findings(forecast(data, self.horizon, **self.knowledge, covariates=self.scenario))
        fitted = reading.results.recall(estimation, lambda: estimation.fit(data))
        return findings_of(forecast_of(fitted, self.horizon, self.scenario))


def command_line(command: str, reading: Reading, flags: dict[str, Any]) -> str:
    name = reading.source.name
    source = f"./{name}" if name.startswith("-") else name
    flags = {
        name: f"{each.lo}..{each.hi}" if isinstance(each, Between) else each for name, each in flags.items()
    }
    return shlex.join(["jaxdiff", command, source, *as_flags(_stated(reading) | flags)])


def _futures(
    form: Mapping[str, Any], data: Data, estimation: Estimation | None
) -> tuple[tuple[str, str], ...]:
    """An empty control takes any future values in the file, and then holds the last."""
    if estimation:
        futures = dict.fromkeys(estimation.covariates(data), RECORDED)
    else:
        futures = dict.fromkeys(data.covariates.names if data.covariates else (), "")
    typed = {name: str(form.get(f"future:{name}") or "").strip() or usual for name, usual in futures.items()}
    return tuple((name, text) for name, text in typed.items() if text)


def _terms(form: Mapping[str, Any]) -> Terms:
    margin = str(form.get("margin") or "").strip()
    yearly = _number(form, "discount")
    return Terms(
        margin if margin.endswith("%") else _number(form, "margin"),
        _number(form, "acquisition cost"),
        None if yearly is None else f"{yearly}%/year",
    )


def _belief(form: Mapping[str, Any]) -> Between | None:
    """Nothing while one end is still to be typed."""
    ends = [_number(form, f"{end} ceiling") for end in ("lowest", "highest")]
    return None if None in ends else Between(*ends)


def _stated(reading: Reading) -> dict[str, Any]:
    """The user's choices. Python does not guess that a table holds cohorts, so that is said too."""
    return reading.choices | (
        {"cohorts": True} if reading.are_cohorts and not reading.source.is_example else {}
    )


def _python_reading(reading: Reading) -> str:
    function = "jd.datasets.load" if reading.source.is_example else "jd.read"
    return f"{function}({reading.source.name!r}{_keywords(**_stated(reading))})"


def _keywords(**given: Any) -> str:
    return "".join(
        f", {name}={'jd.' * isinstance(value, Between)}{value!r}"
        for name, value in given.items()
        if value is not None
    )


def _number(form: Mapping[str, Any], name: str) -> Any:
    """None if the control is empty, and a whole number where it is one."""
    if form.get(name) in (None, ""):
        return None
    try:
        value = float(form[name])
    except (TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise JaxdiffError(f"The {name} must be a number, not {form[name]!r}.")
    return int(value) if value.is_integer() and abs(value) < 2**53 else value
