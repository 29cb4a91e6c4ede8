"""What the page's controls ask, and the forecast that answers it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from jaxdiff.app.models import Estimation
from jaxdiff.app.sources import Reading
from jaxdiff.app.typed import future_in, number_in
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.forecasting.automatic.forecast import usual_horizon
from jaxdiff.forecasting.forecast import forecast
from jaxdiff.models.parameters import Between
from jaxdiff.options import answerable, asking, findings_of, forecast_of, planned_product, value_from
from jaxdiff.report.findings import Findings
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.scenario import RECORDED
from jaxdiff.results.updates.request import LIMITS, with_limits_of

Form = Mapping[str, Any]
Pairs = tuple[tuple[Any, Any], ...]  # a mapping that can be the key of a result
_CEILING_ENDS = ("lowest ceiling", "highest ceiling")
# The questions that have a control of their own, and its name.
_CONTROLS = {
    "target": "target",
    "cumulative": "cumulative",
    "total": "total",
    "weights": "weights",
    "margin": "margin",
    "acquisition_cost": "acquisition cost",
    "leftover_cost": "leftover cost",
    "title": "title",
}


@dataclass(frozen=True)
class Settings:
    """All that the unadjusted forecast depends on. A limit is one value, or pairs of a series and a value."""

    horizon: int
    cap: Any = None
    floor: Any = None
    ceiling: Any = None
    signups: float | None = None
    futures: Pairs = ()  # each covariate's, as the command spells it
    estimation: Estimation | None = None  # of the model that takes the automatic forecast's place
    first_sales: str | None = None  # of a new product, whose predecessors the data are

    @classmethod
    def from_form(cls, form: Form, reading: Reading) -> Settings:
        data = reading.required()
        horizon = number_in(form.get("horizon"), "horizon")
        settings = cls(usual_horizon(data) if horizon is None else horizon)
        if form.get("launch") and reading.saved is None:
            if not (first_sales := str(form.get("first sales") or "").strip()):
                raise JaxdiffError("Say when the first sales will be made.")
            return replace(settings, first_sales=first_sales, ceiling=_limit(form, "ceiling"))
        estimation = Estimation.from_form(form, data) if form.get("model") and reading.saved is None else None
        settings = replace(settings, estimation=estimation).with_futures(form, data)
        if estimation:
            return settings
        if isinstance(data, Cohorts):
            return replace(settings, signups=number_in(form.get("signups"), "sign-ups"))
        return replace(settings, **{name: _limits(form, name, data) for name in LIMITS})

    def with_futures(self, form: Form, data: Data) -> Settings:
        """An empty control takes any future values in the file, and then holds the last."""
        if self.estimation:
            usual = dict.fromkeys(self.estimation.covariates(data), RECORDED)
        else:
            usual = dict.fromkeys(data.covariates.names if data.covariates else (), "")
        typed = {name: future_in(form.get(f"future:{name}"), self.horizon) or usual[name] for name in usual}
        return replace(self, futures=tuple((name, text) for name, text in typed.items() if text))

    @property
    def keywords(self) -> dict[str, Any]:
        """Of the automatic forecast."""
        limits = {name: getattr(self, name) for name in LIMITS}
        return {
            **{name: dict(limit) if isinstance(limit, tuple) else limit for name, limit in limits.items()},
            "signups": self.signups,
            "covariates": {name: value_from(text) for name, text in self.futures} or None,
        }

    def changed_in(self, reading: Reading) -> dict[str, Any]:
        """The keywords of `update` for the controls that no longer show what was saved."""
        assert reading.saved is not None
        saved = Settings.from_form(form_of(reading.saved), reading)
        changed = {name: value for name, value in self.keywords.items() if value != saved.keywords[name]}
        if reading.saved._own_request("updated").inference and "covariates" in changed:
            changed["covariates"] = dict.fromkeys(dict(saved.futures), RECORDED) | (
                changed["covariates"] or {}
            )
        return changed | ({} if self.horizon == saved.horizon else {"horizon": self.horizon})

    def forecast(self, reading: Reading) -> Forecast:
        return reading.results.recall(self, lambda: self._forecast(reading))

    def _forecast(self, reading: Reading) -> Forecast:
        data = reading.required()
        if reading.saved is not None:
            changed = self.changed_in(reading)
            return (
                answerable(reading.saved.update(data, **changed))
                if changed or reading.export
                else reading.saved
            )
        if self.first_sales is not None:
            return forecast(planned_product(data, self.first_sales), self.horizon, like=data, **self.keywords)
        if (estimation := self.estimation) is None:
            return forecast(data, self.horizon, **self.keywords)
        fitted = reading.results.recall(estimation, lambda: estimation.fit(data))
        return forecast_of(fitted, self.horizon, self.keywords["covariates"])


class Judgement(NamedTuple):
    """The arguments of `Forecast.adjust`, as they were typed."""

    change: str
    start: str | None
    end: str | None
    series: str | None
    reason: str | None

    @classmethod
    def from_form(cls, form: Form) -> Judgement:
        change = str(form.get("change", "")).strip()
        percent = "%" if change.endswith("%") else ""
        change = f"{number_in(change.removesuffix('%'), 'adjustment') or 0:+}{percent}"
        return cls(change, *(str(form.get(name) or "") or None for name in cls._fields[1:]))

    @property
    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value and name != "change"}


@dataclass(frozen=True)
class Question:
    settings: Settings
    asked: Pairs  # as `options.findings_of` names them. False is not asked
    judgements: tuple[Judgement, ...]
    clears_judgements: bool  # those that were saved

    @classmethod
    def from_form(cls, form: Form, reading: Reading) -> Question:
        settings = Settings.from_form(form, reading)
        asked = _asked(form, reading.required(), settings)
        if reading.saved is not None:  # what has no control, or an untouched one, stays as it was saved
            saved = _asked(form_of(reading.saved), reading.required(), settings)
            asked = {name: value for name, value in asked.items() if value != saved[name]}
        judgements = tuple(map(Judgement.from_form, form.get("adjustments", ())))
        return cls(settings, tuple(asked.items()), judgements, bool(form.get("clear")))

    def findings(self, reading: Reading) -> Findings:
        return reading.results.recall(self, lambda: self._findings(reading))

    def _findings(self, reading: Reading) -> Findings:
        result = self.settings.forecast(reading)
        if self.clears_judgements:
            result = result.unadjusted
        for judgement in self.judgements:
            result = result.adjust(judgement.change, **judgement.keywords)
        return findings_of(asking(result, dict(self.asked)))


def form_of(saved: Forecast) -> dict[str, Any]:
    """What the controls show of a saved forecast. A limit that changes over time has no control."""
    request = saved._own_request("opened")
    questions = saved._history.questions
    form: dict[str, Any] = {"horizon": request.horizon, "own": {}}
    form |= {
        control: questions[name] for name, control in _CONTROLS.items() if _is_plain(questions.get(name))
    }
    if str(questions.get("discount")).endswith("%/year"):
        form["discount"] = questions["discount"].removesuffix("%/year")
    if _is_plain(signups := request.settings.get("signups")):
        form["signups"] = signups
    for name, future in (request.settings.get("covariates") or {}).items():
        if isinstance(future, list) or _is_plain(future):
            form[f"future:{name}"] = "; ".join(map(str, future)) if isinstance(future, list) else future
    names = set(map(str, saved.data.names))
    settings = with_limits_of(saved._history.set_aside, request.settings)  # a vanished series may return
    for name in LIMITS:
        limit = settings.get(name)
        if not isinstance(limit, Mapping | pd.Series):
            form |= _controls_of(name, limit)
        elif len(names) == 1 and {str(series) for series, _ in limit.items()} == names:
            form |= _controls_of(name, *dict(limit).values())
        else:
            for series, value in limit.items():
                form["own"].setdefault(str(series), {}).update(_controls_of(name, value))
    return form


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float) and value is not False


def _controls_of(name: str, limit: Any) -> dict[str, Any]:
    if isinstance(limit, Between):
        return dict(zip(_CEILING_ENDS, (limit.lo, limit.hi)))
    return {name: limit} if _is_plain(limit) else {}


def _limit(form: Form, name: str) -> Any:
    if name != "ceiling":
        return number_in(form.get(name), name)
    ends = [number_in(form.get(end), end) for end in _CEILING_ENDS]
    return None if None in ends else Between(*ends)  # nothing while one end is still to be typed


def _limits(form: Form, name: str, data: Data) -> Any:
    """A series' own limit takes the place of the one for all."""
    common = _limit(form, name)
    own = {series: _limit(controls, name) for series, controls in form.get("own", {}).items()}
    if all(limit is None for limit in own.values()):
        return common
    each = ((series, common if own.get(str(series)) is None else own[str(series)]) for series in data.names)
    return tuple((series, limit) for series, limit in each if limit is not None) or None


def _asked(form: Form, data: Data, settings: Settings) -> dict[str, Any]:
    target = number_in(form.get("target"), "target")
    total = bool(form.get("total")) and len(data) > 1 and settings.first_sales is None
    asked = {
        "target": target,
        "cumulative": bool(form.get("cumulative")) and target is not None and data.kind == "new",
        "total": total,
        "weights": form["weights"] if total and form.get("weights") in data.latest else None,
        "title": str(form.get("title") or "").strip() or None,
        **dict.fromkeys(["margin", "acquisition_cost", "discount", "leftover_cost"]),
    }
    if isinstance(data, Cohorts) and settings.estimation is None:
        asked |= _terms(form)
    elif data.kind in ("new", "cumulative"):
        order = {
            name: number_in(form.get(_CONTROLS[name]), _CONTROLS[name])
            for name in ("margin", "leftover_cost")
        }
        asked |= {} if None in order.values() else order
    return {name: False if value is None else value for name, value in asked.items()}


def _terms(form: Form) -> dict[str, Any]:
    margin = str(form.get("margin") or "").strip()
    yearly = number_in(str(form.get("discount") or "").removesuffix("%"), "discount")
    if yearly is not None and yearly <= 0:
        raise JaxdiffError("The discount must be above 0% a year, such as 10. Or leave it empty.")
    return {
        "margin": margin if margin.endswith("%") else number_in(margin, "margin"),
        "acquisition_cost": number_in(form.get("acquisition cost"), "acquisition cost"),
        "discount": None if yearly is None else f"{yearly}%/year",
    }
