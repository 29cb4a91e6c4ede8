"""Everything that is said about a forecast. Each part is worked out only if it is asked for."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from jaxdiff.analysis.goals import goal_seek
from jaxdiff.data.vocabulary import words
from jaxdiff.errors import JaxdiffError, held_warnings, listing
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.automatic.answers.track import AUTOMATIC, NAIVE
from jaxdiff.forecasting.cohorts.result import CustomersForecast
from jaxdiff.models.base import Model
from jaxdiff.models.bass import Bass
from jaxdiff.models.curves import Gompertz
from jaxdiff.models.rejection import Rejection
from jaxdiff.report import cohorts, fits, sentences
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.futures.scenario import Scenario
from jaxdiff.wording import measure, number

_MOST_SERIES_ADDED = 1000
_RATIO_WORDS = {"per", "rate", "ratio", "index", "average", "mean", "price", "penetration", "interest"}


@dataclass(frozen=True, eq=False)
class Findings:
    forecast: Forecast
    source_fit: Fit | None = None  # the fit that made the forecast, if one did
    rule: Any = None  # or the baseline that did
    asked_total: Forecast | None = None
    target: float | None = None  # of the total that was asked for, if one was, and else of each series
    cumulative: bool = False
    scenario: Scenario | None = None  # of the fit's covariates
    change: str | None = None  # the parameter or covariate that is to bring the target about

    @cached_property
    def total(self) -> "Findings | None":
        """The total that was asked for, or else the panel's where its values add up."""
        if self.asked_total is not None:
            return Findings(self.asked_total, target=self.target, cumulative=self.cumulative)
        data = self.forecast.data
        are_shares = data.at_risk is not None or (
            self.customers and not self.customers._cohorts.sizes_are_known
        )
        are_ratios = are_shares or data.percentages is not None or words(data.label) & _RATIO_WORDS
        if not 1 < len(data) <= _MOST_SERIES_ADDED or are_ratios:
            return None
        with suppress(JaxdiffError), held_warnings():
            return Findings(self.forecast.total())
        return None

    @property
    def customers(self) -> CustomersForecast | None:
        """The forecast, if it is one of cohorts."""
        return self.forecast if isinstance(self.forecast, CustomersForecast) else None

    @property
    def own_fit(self) -> Fit | None:
        """The fit that the forecast rests on, if there is one."""
        return self.customers.fit if self.customers else self.source_fit

    @property
    def asked(self) -> "Findings":
        """What the question was about: the total if one was asked for, and else the series."""
        return self.total if self.asked_total is not None and self.total else self

    @property
    def notes(self) -> list[str]:
        """All that was assumed, from reading onwards."""
        of_total = self.total.forecast.notes if self.total else ()
        return [*self.forecast.data.assumptions, *self.forecast.notes, *of_total]

    @cached_property
    def arrivals(self) -> pd.DataFrame | None:
        """When each series reaches the target."""
        if self.target is None or self.asked_total is not None:
            return None
        return self.forecast.when(self.target, cumulative=self.cumulative)

    @cached_property
    def target_lines(self) -> list[str]:
        if self.arrivals is None:
            return []
        if len(self.forecast.data) == 1:
            return [self.on_target(self.arrivals.index[0])]
        likely = (self.arrivals.chance >= 0.5).sum()
        return [
            f"{likely:,} of {self.arrivals.chance.count():,} series are more likely than not to reach "
            f"{self.goal} within the forecast."
        ]

    @property
    def goal(self) -> str:
        sales = self.forecast.data.kind == "new"
        return number(self.target or 0) + (
            (" in all" if self.cumulative else " in one period") if sales else ""
        )

    def on_target(self, name: Any) -> str:
        assert self.arrivals is not None
        last, end = self.ends
        arrival = self.arrivals.loc[[name]].astype(object).iloc[0]
        data = self.forecast.data
        text = sentences.arrival(self.goal, arrival, last.time[name], end.time[name], data.clock)
        if self.change_needed is not None:
            return f"{text} {fits.goal_sentence(self.change_needed.loc[name], str(self.change))}"
        if self.signups_needed is None:
            return text
        when = data.clock.text(end.time[name])
        return f"{text} {cohorts.signups_sentence(self.signups_needed.loc[name], self.goal, when, data.unit)}"

    @cached_property
    def change_needed(self) -> pd.DataFrame | None:
        if self.source_fit is None or self.change is None or self.target is None:
            return None
        others = {name: path for name, path in (self.scenario or {}).items() if name != self.change}
        by = self.table.time.max()
        with held_warnings():  # the table holds them
            return goal_seek(
                self.source_fit, self.target, by, self.change, cumulative=self.cumulative, covariates=others
            )

    @cached_property
    def signups_needed(self) -> pd.DataFrame | None:
        return (
            None
            if self.customers is None or self.target is None
            else self.customers.signups_needed(self.target)
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.forecast.to_frame()

    @cached_property
    def history(self) -> pd.DataFrame:
        return self.forecast.data.to_frame().dropna(subset="value")

    @cached_property
    def ends(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each forecast series' last observation, and its last forecast."""
        last, end = (
            table.drop_duplicates("series", keep="last").set_index("series")
            for table in (self.history, self.table)
        )
        return last.reindex(end.index), end

    @cached_property
    def answer(self) -> list[str]:
        last, end = self.ends
        if len(self.forecast.data) == 1:
            return self.about(end.index[0])
        change = (end.forecast / last.value.where(last.value > 0) - 1).dropna()
        when = self.forecast.data.clock.text(end.time.mode().iloc[-1])
        lines = [f"Of {len(end):,} series, {(end.forecast > last.value).sum():,} are forecast to rise."]
        if len(change):
            lines[0] += (
                f" By the end of the forecast ({when} for most) the median change is {change.median():+.0%}."
            )
        if "stage" in self.outlook:
            words = {
                "growing": "still gathering pace",
                "slowing": "slowing",
                "declining": "past the peak",
            }
            counts = self.outlook.stage.value_counts()
            lines.append(
                f"By stage: {listing(f'{count:,} {words[stage]}' for stage, count in counts.items())}."
            )
        return lines

    def about(self, name: Any) -> list[str]:
        """The answer for one series."""
        (last, end) = self.ends
        data = self.forecast.data
        subject = str(name) if len(data) > 1 else measure(data.label)
        latest, final = (table.loc[[name]].astype(object).iloc[0] for table in (last, end))
        subject = "the total" if self.forecast.method.startswith("total") and name == "total" else subject
        subject = subject[:1].upper() + subject[1:]
        opening = sentences.headline(subject, latest, final, data.clock, by_age=data.at_risk is not None)
        effects = (
            []
            if self.forecast.effects is None
            else sentences.effects(self.forecast.effects.loc[name], data.kind)
        )
        return [line for line in (opening, self.outlook.verdict.get(name, ""), *effects) if line]

    @cached_property
    def overview(self) -> pd.DataFrame:
        last, end = self.ends
        table = end.iloc[:, :4].assign(latest=last.value)[["latest", *end.columns[:4]]]
        table = table.join(
            self.outlook[
                [name for name in ("stage", "ceiling", "peak", "existing", "new") if name in self.outlook]
            ]
        )
        if "peak_passed" in self.outlook:
            table["past its peak, %"] = (100 * self.outlook.peak_passed).round()
        if self.arrivals is None:
            return table
        if self.change_needed is not None:
            table[f"{self.change} needed"] = self.change_needed.estimate
        return table.assign(
            **{
                "chance of target, %": (100 * self.arrivals.chance).round(),
                "date of target": self.arrivals.estimate,
            }
        )

    @cached_property
    def outlook(self) -> pd.DataFrame:
        """Each series' ceiling and peak, with a verdict."""
        if self.forecast.outlook is not None:
            return self.forecast.outlook
        if self.customers is not None:
            return cohorts.verdicts(self.customers)
        if self.source_fit is None or self.source_fit.data.at_risk is not None:
            return pd.DataFrame({"verdict": ""}, self.ends[1].index)
        return fits.outlook_of(self.source_fit)

    @cached_property
    def track(self) -> pd.DataFrame:
        """Each series' median percentage error on its past: `ours` and the `naive` trend's."""
        if self.forecast.models is not None:
            errors = self.forecast.models.mdape
            return pd.DataFrame({"ours": errors.xs(AUTOMATIC, level=1), "naive": errors.xs(NAIVE, level=1)})
        if self.source_fit is None and self.rule is None:
            return fits.NO_TRACK
        horizon = len(self.table) // len(self.ends[1])
        return fits.track_of(self.source_fit or self.rule, self.forecast.data, horizon)

    @cached_property
    def fit(self) -> Fit | None:
        """The fit behind the forecast, or else any curve that describes the history, the best by BIC."""
        if self.own_fit is not None:
            return self.own_fit
        data = self.forecast.data
        candidates: list[Model] = [Bass(), Gompertz()]
        if data.kind == "both" or (
            "stage" in self.outlook and (self.outlook.stage == "declining").mean() > 0.5
        ):
            candidates.append(Rejection(3))
        if not data.positive.any():
            return None
        return min(
            (fit(model, data, default_priors=True) for model in candidates),
            key=lambda each: each.stats.bic.sum(),
        )
