"""What a page says and shows about cohorts, their revenue and their worth."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.analysis.equity import by_series, values_of
from jaxdiff.data.clock import DAYS
from jaxdiff.forecasting.cohorts.forecast import CustomersForecast, PartsForecast
from jaxdiff.notes import Note
from jaxdiff.plots.canvas import rows_of
from jaxdiff.plots.cohorts import shares_of, some_of
from jaxdiff.report.chart import Axes
from jaxdiff.results.paths import USUAL_DRAWS
from jaxdiff.wording import number

_MOST_CURVES = 40
_MOST_COHORTS = 48  # and ages, in the heat map, whose cells each show their number
_SHADES = 8

USUAL_DISCOUNT = "10%/year"
_DISCOUNT_WITHOUT_A_UNIT = 0.01
_LEVEL = 80
_TAILS = [0.5, 0.1, 0.9]


def customers(count: float) -> str:
    """A median of whole customers can end in a half."""
    return number(round(count, 0) if (2 * count).is_integer() else count)


def verdicts(forecast: CustomersForecast) -> pd.DataFrame:
    """For each segment, where its last forecast comes from and how its customers stay."""
    last = forecast.parts.drop_duplicates("series", keep="last").set_index("series")
    curves = forecast._cohorts.as_series().to_frame()
    unit = forecast._cohorts.period
    lines = []
    for name, row in last.iterrows():
        curve = rows_of(curves, name)
        first, oldest = curve.iloc[0], curve.iloc[-1]
        after = f"{first.time:g} {unit}s" if first.time > 1 else f"one {unit}"
        kept = f"Of those who joined, about {first.value:.0%} remained after {after}"
        kept += f", and {oldest.value:.0%} after {oldest.time:g}." if len(curve) > 1 else "."
        parts = (
            f"Of that forecast, {customers(row.existing)} are today's customers and {customers(row.new)} are "
            f"still to join, at about {number(row.signups, 3)} a {unit} by then. "
        )
        lines.append(parts * bool(row.new > 0) + kept)
    return last[["existing", "new"]].assign(verdict=lines)


def signups_sentence(needed: pd.Series, goal: str, when: str, period: str) -> str:
    """`needed` is one row of `signups_needed`."""
    if needed.hi == 0:
        return f"Today's customers alone should still number {goal} in {when}."
    return (
        f"To have {goal} in {when}, about {number(needed.estimate, 3)} must join each {period}, or "
        f"{number(needed.hi, 3)} to be 90% sure."
    )


def pictures(forecast: CustomersForecast, name: Any) -> dict[str, Any]:
    labels, shares = shares_of(forecast._cohorts, name)
    has_dates = not forecast._cohorts.triangle.is_snapshot
    return {
        "unit": forecast._cohorts.period,
        "stack": _stack(forecast, name),
        "curves": _curves(forecast, name, shares),
        "triangle": _triangle(labels, shares) if len(labels) > 1 and has_dates else None,
    }


def _stack(forecast: CustomersForecast, name: Any) -> dict[str, Any]:
    stack = forecast._stack(name)
    bands = stack.bands | ({"still to join": stack.new} if stack.new.any() else {})
    tops = np.cumsum([0 * stack.new, *bands.values()], axis=0)
    axes = Axes.around(forecast.data.clock, stack.times, 0, tops.max())
    areas = [axes.area(stack.times, lower, upper) for lower, upper in zip(tops, tops[1:])]
    styles = [f"joined-{place}" for place in range(len(stack.bands))] + ["colour-2"]
    return axes.frame() | {
        "areas": list(zip(bands, styles, areas)),
        "now": round(float(axes.x(stack.now)), 1),
    }


def _curves(forecast: CustomersForecast, name: Any, shares: np.ndarray) -> dict[str, Any]:
    ages = np.arange(shares.shape[1])
    axes = Axes.around(forecast._cohorts.clock, ages, 0, np.nanmax(shares))
    fitted = rows_of(forecast._retention(), name)
    return axes.frame() | {
        "cohorts": [axes.points(ages, own) for own in shares[some_of(len(shares), _MOST_CURVES)]],
        "fit": axes.points(np.append(0, fitted.time), 100 * np.append(1, fitted.active)),
    }


def _triangle(labels: list[str], shares: np.ndarray) -> dict[str, Any]:
    """Each cell's percentage and shade. A large triangle is shown at some of its cohorts and ages."""
    stride = -(-len(labels) // _MOST_COHORTS)
    rows = range(0, len(labels), stride)
    ages = np.arange(1, shares.shape[1])[:: -(-shares.shape[1] // _MOST_COHORTS)]
    highest = np.nanmax(shares[:, 1:], initial=1)

    def cell(share: float) -> tuple[str, int]:
        return ("", 0) if np.isnan(share) else (f"{share:.0f}", int(np.ceil(_SHADES * share / highest)))

    return {
        "ages": ages.tolist(),
        "rows": [(labels[row], list(map(cell, shares[row, ages]))) for row in rows],
    }


# What is said about a subscription business's revenue, and about what its customers are worth.


_UNADJUSTED = "Lifetime values and the worth of today's customers do not include the adjustments."


class Terms(NamedTuple):
    """Keywords of `customer_equity`. None is not given."""

    margin: Any = None
    acquisition_cost: Any = None
    discount: Any = None


@dataclass(frozen=True, eq=False)
class Money:
    forecast: CustomersForecast
    terms: Terms

    @property
    def discount(self) -> float | str:
        if self.terms.discount is not None:
            return self.terms.discount
        return USUAL_DISCOUNT if self._period_days else _DISCOUNT_WITHOUT_A_UNIT

    @cached_property
    def value(self) -> pd.DataFrame:
        """As `customer_equity` gives it."""
        cohorts = self.forecast._cohorts
        values = values_of(self.forecast._business, self.terms.margin, self.discount, _LEVEL)
        costs = by_series(self.terms.acquisition_cost or 0, "acquisition_cost", cohorts)
        return values.in_all(costs, self.forecast._signups).set_axis(cohorts.index)

    @property
    def note(self) -> str:
        margin = "all of their revenue" if self.terms.margin is None else f"a margin of {self.terms.margin}"
        rate = self.discount if isinstance(self.discount, str) else f"{self.discount:g} a period"
        text = f"Customers are valued at {margin}, discounted at {rate}."
        return Note(text, "margin", "discount", kind="assumption")

    def about(self, name: Any) -> list[str]:
        revenue = self.forecast.revenue
        return [
            *([self._on_revenue(revenue, name)] if revenue else []),
            self._on_value(name),
            *self._on_adjustments,
        ]

    def about_all(self, total: PartsForecast | None, counted: np.ndarray) -> list[str]:
        """`total` is the revenue of all segments, and `counted` the places of those that are not wholes."""
        worth = f"Today's customers are worth {number(self.value.present.iloc[counted].sum(), 3)} in all."
        return [
            *([self._on_revenue(total, total.data.names[0])] if total else []),
            worth,
            *self._on_adjustments,
        ]

    def overview(self) -> pd.DataFrame:
        value = self.value
        columns = {"worth today": value.present, "lifetime value": value.new_customer}
        if (revenue := self.forecast.revenue) is not None:
            latest = revenue.data.to_frame().groupby("series", sort=False).value.last()
            columns = {"revenue now": latest} | columns
        return pd.DataFrame(columns)

    @property
    def _on_adjustments(self) -> list[str]:
        return [_UNADJUSTED] if self.forecast._adjustments else []

    @property
    def _period_days(self) -> float | None:
        return self.forecast._cohorts.triangle.period_days

    def _on_revenue(self, revenue: PartsForecast, name: Any) -> str:
        data = revenue.data
        place = data.position(name)
        end = revenue.parts[revenue.parts.series == name].astype(object).iloc[-1]
        latest = data.values[place, -1, data.lengths[place] - 1]
        text = (
            f"Recurring revenue is {number(latest)} a {self.forecast._cohorts.period}. "
            f"It is forecast to be {number(end.forecast)} in {data.clock.phrase(end.time)}, "
            f"of which {number(end.existing)} from today's customers."
        )
        horizon = revenue._paths.times.shape[1]
        year = round(DAYS["year"] / self._period_days) if self._period_days else 0
        reaches_a_year = year > 0 and (revenue._paths.step is not None or horizon >= year)
        steps, span = (year, "year") if reaches_a_year else (horizon, f"{horizon} periods")
        paths = revenue._future(place, max(steps, horizon), USUAL_DRAWS, 0).active[:, :steps]
        total, lo, hi = (number(each, 3) for each in np.quantile(paths.sum(axis=1), _TAILS))
        interval = f"{_LEVEL}% interval {lo} to {hi}"
        return f"{text} The total over the next {span} is forecast to be {total} ({interval})."

    def _on_value(self, name: Any) -> str:
        row = self.value.loc[[name]].iloc[0]
        span = f"{_LEVEL}% interval {number(row.new_customer_lo, 3)} to {number(row.new_customer_hi, 3)}"
        text = (
            f"Today's customers are worth {number(row.present, 3)}. A new customer's lifetime value is "
            f"{number(row.new_customer, 3)} ({span}), "
            f"and their expected lifetime is {self._time(row.lifetime)}."
        )
        if not self.terms.acquisition_cost:
            return text
        if pd.isna(row.payback):
            return f"{text} That never pays back the cost of winning them."
        return f"{text} The cost of winning them is paid back in {self._time(row.payback)}."

    def _time(self, periods: float) -> str:
        if self._period_days is None:
            return f"{number(periods, 3)} periods"
        return f"{number(periods * self._period_days / DAYS['month'], 3)} months"
