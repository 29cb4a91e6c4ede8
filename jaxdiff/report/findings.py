"""Everything that is said about a forecast. Each part is worked out only if it is asked for."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.analysis.goals import goal_seek
from jaxdiff.data.clock import DAYS
from jaxdiff.data.container import Data, interpolate
from jaxdiff.errors import JaxdiffError, held_warnings, listing
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.automatic.features import Origins, histories
from jaxdiff.forecasting.automatic.forecaster import in_slabs
from jaxdiff.forecasting.automatic.outlook import ceiling_in_brief, ceiling_name, noun_of
from jaxdiff.forecasting.automatic.track_record import AUTOMATIC, NAIVE
from jaxdiff.forecasting.cohorts.forecast import CustomersForecast, PartsForecast
from jaxdiff.models.base import Model
from jaxdiff.models.bass import Bass
from jaxdiff.models.curves import Gompertz
from jaxdiff.models.rejection import Rejection
from jaxdiff.report import cohorts, sentences
from jaxdiff.report.cohorts import Money, Terms
from jaxdiff.report.updates import Order, order_sentence
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.intervals import quantiles, tails
from jaxdiff.results.paths import USUAL_DRAWS
from jaxdiff.results.scenario import Scenario
from jaxdiff.wording import number

_MOST_SERIES_ADDED = 1000
_LONG_TABLE = 10  # series, beyond which the largest come first
MOST_SERIES = 1000  # in a table

_VALUES_FOR_SUMS = 30_000_000  # in all the paths that are added up for one table
_FEWEST_DRAWS = 100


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
    terms: Terms = Terms()  # on which customers are valued
    order: Order | None = None
    title: str = ""  # the user's own

    @cached_property
    def total(self) -> Findings | None:
        """The total that was asked for, or else the panel's where its values add up."""
        if self.asked_total is not None:
            return Findings(
                self.asked_total, target=self.target, cumulative=self.cumulative, order=self.order
            )
        data = self.forecast.data
        are_shares = self.customers is not None and not self.customers._cohorts.sizes_are_known
        if not 1 < len(data) <= _MOST_SERIES_ADDED or are_shares or data.are_rates:
            return None
        with suppress(JaxdiffError), held_warnings():
            return Findings(self.forecast.total())
        return None

    @property
    def customers(self) -> CustomersForecast | None:
        """The forecast, if it is one of cohorts."""
        return self.forecast if isinstance(self.forecast, CustomersForecast) else None

    @cached_property
    def money(self) -> Money | None:
        """Revenue and value, where customers have amounts or a margin."""
        has_money = self.customers and (self.customers.revenue or self.terms != Terms())
        return Money(self.customers, self.terms) if self.customers and has_money else None

    @cached_property
    def effects(self) -> pd.DataFrame | None:
        """What each driver added, from the automatic forecast or from the fit."""
        return self.forecast.effects if self.source_fit is None else sentences.effects_of(self.source_fit)

    @cached_property
    def revenue(self) -> Findings | None:
        return Findings(self.customers.revenue) if self.customers and self.customers.revenue else None

    @cached_property
    def money_lines(self) -> list[str]:
        if self.money is None:
            return []
        if len(self.forecast.data) == 1:
            return self.money.about(self.forecast.data.names[0])
        total = self.revenue and self.revenue.total and self.revenue.total.forecast
        members = self.total and self.total.forecast._paths.members
        counted = np.concatenate(members) if members else np.arange(len(self.forecast.data))
        return self.money.about_all(total if isinstance(total, PartsForecast) else None, counted)

    @property
    def own_fit(self) -> Fit | None:
        """The fit that the forecast rests on, if there is one."""
        return self.customers.fit if self.customers else self.source_fit

    @property
    def asked(self) -> Findings:
        """What the question was about: the total if one was asked for, and else the series."""
        return self.total if self.asked_total is not None and self.total else self

    @property
    def notes(self) -> list[str]:
        """All that was assumed, from reading onwards."""
        of_total = self.total.forecast.notes if self.total else ()
        return [*self.forecast.data.assumptions, *self.forecast.notes, *of_total, *self.money_notes]

    @property
    def money_notes(self) -> list[str]:
        return [self.money.note] if self.money else []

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

    @cached_property
    def orders(self) -> pd.DataFrame | None:
        """How much to build of each series."""
        if self.order is None or self.asked_total is not None:
            return None
        return self.forecast.order_quantity(*self.order)

    @property
    def order_lines(self) -> list[str]:
        """A panel has them in its overview."""
        return self.on_order(self.forecast.data.names[0]) if len(self.forecast.data) == 1 else []

    def on_order(self, name: Any) -> list[str]:
        if self.order is None or self.orders is None:
            return []
        end = self.forecast.data.clock.phrase(self.ends[1].time[name])
        return [order_sentence(self.orders.loc[name], end if self.order.by is None else str(self.order.by))]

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
            return f"{text} {sentences.goal_sentence(self.change_needed.loc[name], str(self.change))}"
        if self.signups_needed is None:
            return text
        when = data.clock.phrase(end.time[name])
        period = data.clock.period(data.steps[data.position(name)])
        return f"{text} {cohorts.signups_sentence(self.signups_needed.loc[name], self.goal, when, period)}"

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
        if not isinstance(self.forecast, PartsForecast) or self.target is None:
            return None
        return self.forecast.signups_needed(self.target)

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.forecast.to_frame()

    @cached_property
    def history(self) -> pd.DataFrame:
        return self.forecast.data.to_frame().dropna(subset="value")

    @cached_property
    def ends(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each forecast series' last observation, and its last forecast."""
        last = self.history.drop_duplicates("series", keep="last").set_index("series")
        end = self.table.drop_duplicates("series", keep="last").set_index("series")
        last = last.reindex(end.index)
        if len(end) > _LONG_TABLE:
            order = np.argsort(-last.value.fillna(end.forecast).to_numpy(), kind="stable")
            return last.iloc[order], end.iloc[order]
        return last, end

    @cached_property
    def changes(self) -> pd.DataFrame:
        return _like_for_like(self.forecast)

    def sums(self, names: Sequence[Any]) -> pd.DataFrame:
        """For sales, these series' total over the horizon: `estimate`, `lo` and `hi`."""
        index = self.forecast.data.index
        if lacking := [name for name in names if name not in self._sums]:
            shown = min(len(index), MOST_SERIES)
            found = _sums_over_horizon(self.forecast, index.get_indexer(lacking), shown)
            self._sums.update(zip(lacking, found))
        return pd.DataFrame([self._sums[name] for name in names], names, ["estimate", "lo", "hi"])

    @cached_property
    def _sums(self) -> dict[Any, np.ndarray]:
        return {}

    @cached_property
    def answer(self) -> list[str]:
        _, end = self.ends
        if len(self.forecast.data) == 1:
            return self.about(end.index[0])
        when = self.forecast.data.clock.text(end.time.mode().iloc[-1])
        lines = [sentences.panel_change(self.changes, when)]
        if "stage" in self.outlook:
            counts = self.outlook.stage.value_counts()
            lines.append(f"By stage: {listing(f'{count:,} {stage}' for stage, count in counts.items())}.")
        return lines

    def about(self, name: Any) -> list[str]:
        """The answer for one series."""
        (last, end) = self.ends
        data = self.forecast.data
        subject = str(name) if len(data) > 1 else noun_of(data) or "it"
        if name == "total" and self.forecast.method.startswith(("total", "weighted mean")):
            subject = f"the {self.forecast.method.partition(' of ')[0]}"
        latest = last.loc[[name]].astype(object).iloc[0]
        final = end.loc[[name]].astype(object).iloc[0]
        alike = self.changes.loc[[name]].astype(object).iloc[0]
        by_age = data.at_risk is not None
        opening = [
            self._sum_sentence(name),
            sentences.forecast_at_end(final, data.clock, by_age),
            sentences.past(subject, latest, alike, data.clock, by_age),
        ]
        effects = [] if self.effects is None else sentences.effects(self.effects.loc[name], data)
        lines = " ".join(filter(None, opening)), self.outlook.verdict.get(name, ""), *effects
        return [line for line in lines if line]

    def periods_ahead(self, name: Any) -> int:
        row = self.forecast.data.index.get_loc(name)
        return int(np.isfinite(self.forecast._bands.times[row]).sum())

    def adds_up(self, name: Any) -> bool:
        """Whether the sum of a series' forecasts means something."""
        data = self.forecast.data
        # A total by year may begin with a year that is partly sold already.
        is_gathered = self.forecast._paths.first_is_partly_known
        return (
            data.kind == "new"
            and not data.may_not_add_up
            and self.periods_ahead(name) > 1
            and not is_gathered
        )

    def _sum_sentence(self, name: Any) -> str:
        data = self.forecast.data
        if not self.adds_up(name):
            return ""
        span = sentences.periods(self.periods_ahead(name), data, data.index.get_loc(name))
        level = (*self.forecast._levels, 80)[0]
        of_rows = np.nansum(self.forecast._bands.point[data.index.get_loc(name)])
        is_curve = self.source_fit is not None and not self.source_fit.drifting
        return sentences.sum_ahead(noun_of(data), span, self.sums([name]).iloc[0], level, of_rows, is_curve)

    def _ceilings(self, names: pd.Index) -> pd.Categorical:
        """In words, which sort as their figures do."""
        rows = self.outlook.loc[names]
        stages = rows.stage if "stage" in rows else [None] * len(rows)
        figures = zip(stages, rows.ceiling, rows.ceiling_lo, rows.ceiling_hi)
        texts = pd.Series([ceiling_in_brief(self.forecast.data.kind, *each) for each in figures])
        sizes = np.where(texts.str.contains(r"\d"), rows.ceiling, np.inf)
        return pd.Categorical(texts, texts[np.argsort(sizes, kind="stable")].unique())

    @cached_property
    def overview(self) -> pd.DataFrame:
        """A row for each series. Only the first MOST_SERIES have the figures that need their paths."""
        last, end = self.ends
        kind = self.forecast.data.kind
        table = end.iloc[:, :4].assign(latest=last.value)[["latest", *end.columns[:4]]]
        table["change, %"] = (100 * self.changes.change).round()
        if kind == "new" and not self.forecast.data.may_not_add_up:
            table["total to then"] = self.sums(end.index[:MOST_SERIES]).estimate
        table = table.join(
            self.outlook[[name for name in ("stage", "existing", "new") if name in self.outlook]]
        )
        if "ceiling" in self.outlook:
            if not self.forecast.data.may_not_add_up:
                table[f"{ceiling_name(kind)} (95% interval)"] = self._ceilings(end.index)
            is_steady = self.outlook.get("stage", pd.Series("", self.outlook.index)) == "steady"
            table["peak"] = self.outlook.peak.mask(is_steady)
        if "peak_passed" in self.outlook:
            table["past its peak, %"] = (100 * self.outlook.peak_passed).round().mask(is_steady)
        if self.money is not None:
            table = table.join(self.money.overview())
        if self.orders is not None:
            table["to build"] = self.orders.quantity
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
        return sentences.outlook_of(self.source_fit)

    @cached_property
    def track(self) -> pd.DataFrame:
        """Each series' median percentage error on its past: `ours` and the `naive` trend's."""
        if self.forecast.models is not None:
            errors = self.forecast.models.mdape
            return pd.DataFrame({"ours": errors.xs(AUTOMATIC, level=1), "naive": errors.xs(NAIVE, level=1)})
        if self.source_fit is None and self.rule is None:
            return sentences.NO_TRACK
        horizon = len(self.table) // len(self.ends[1])
        return sentences.track_of(self.source_fit or self.rule, self.forecast.data, horizon)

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
        with held_warnings():  # they would seem to be about the forecast
            fits = [fit(model, data, default_priors=True) for model in candidates]
        return min(fits, key=lambda each: each.stats.bic.sum())


# Each forecast against its series' past, comparing like seasons; and sales added up over the horizon.


def _like_for_like(forecast: Forecast) -> pd.DataFrame:
    """A row for each series with a forecast.

    `time` and `value` are the latest observation in the season of the forecast's end. `change` is the
    forecast over the past, less one; for sales with seasons, that is over the last cycle of the forecast.
    """
    data = forecast.data
    series = forecast._paths.forecast_series
    last = np.maximum(data.lengths[series] - 1, 0)
    times = forecast._bands.times[series]
    ahead = times.shape[1]
    cycles = _cycles(data, series)[:, None]
    leads = np.round((times - data.times[series, last, None]) / data.steps[series, None])
    earlier = times - np.ceil(leads / cycles) * cycles * data.steps[series, None]
    earlier = np.where(cycles > 1, earlier, data.times[series, last, None])
    past = np.repeat(data.values[series, -1, last, None], ahead, axis=1)
    if (seasonal := cycles[:, 0] > 1).any():
        past[seasonal] = interpolate(data, series[seasonal], last[seasonal], np.nan_to_num(earlier[seasonal]))

    end = np.isfinite(times).sum(axis=1, keepdims=True) - 1
    back = end - np.arange(ahead)
    compared = (back >= 0) & (back < (cycles if data.kind == "new" else 1))
    before = past.sum(axis=1, where=compared)
    after = forecast._bands.point[series].sum(axis=1, where=compared)
    columns = {
        "time": data.clock.labels(np.take_along_axis(earlier, end, axis=1)[:, 0]),
        "value": np.take_along_axis(past, end, axis=1)[:, 0],
        "change": after / np.where(before > 0, before, np.nan) - 1,
        "rises": after > before,
        "cycle_days": np.where(seasonal, cycles[:, 0] * data.steps[series] * DAYS[data.unit or "year"], 0),
    }
    return pd.DataFrame(columns, data.index[series])


def _sums_over_horizon(forecast: Forecast, series: np.ndarray, panel_size: int) -> np.ndarray:
    """Series x the median and the first interval of the sum of all the periods forecast."""
    paths = forecast._paths
    draws = int(np.clip(_VALUES_FOR_SUMS // (panel_size * paths.times.shape[1]), _FEWEST_DRAWS, USUAL_DRAWS))
    found = np.full((len(forecast.data), 3), np.nan)
    for own, values in paths.chunks(draws, among=np.sort(series)):
        sums = values.sum(axis=-1, where=~np.isnan(paths.times[own, None]), keepdims=True)
        found[own] = quantiles(sums, [0.5, *tails(forecast._levels[:1] or (80,))])[..., 0].T
    return found[series]


def _cycles(data: Data, series: np.ndarray) -> np.ndarray:
    """The steps in each series' seasonal cycle, or one. A running total has none that a reader would see."""
    found = np.ones(len(data), int)
    if data.kind != "cumulative" and data.at_risk is None:
        started = series[data.first_positive[series] < data.lengths[series] - 1]
        for _, origins in in_slabs(Origins(started, data.lengths[started] - 1)):
            found[origins.series] = histories(data, origins).pattern.period
    return found[series]
