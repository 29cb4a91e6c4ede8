"""What is said about a subscription business's revenue, and about what its customers are worth."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.analysis.equity import by_series, values_of
from jaxdiff.data.clock import DAYS
from jaxdiff.forecasting.cohorts.result import CustomersForecast, PartsForecast
from jaxdiff.results.paths import USUAL_DRAWS
from jaxdiff.wording import number

USUAL_DISCOUNT = "10%/year"
_DISCOUNT_WITHOUT_A_UNIT = 0.01
_LEVEL = 80
_TAILS = [0.5, 0.1, 0.9]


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
        margin = (
            "all of their revenue (--margin overrides)"
            if self.terms.margin is None
            else f"a margin of {self.terms.margin}"
        )
        rate = self.discount if isinstance(self.discount, str) else f"{self.discount:g} a period"
        return f"Customers are valued at {margin}, discounted at {rate} (--discount overrides)."

    def about(self, name: Any) -> list[str]:
        revenue = self.forecast.revenue
        return [*([self._on_revenue(revenue, name)] if revenue else []), self._on_value(name)]

    def about_all(self, total: PartsForecast | None, counted: np.ndarray) -> list[str]:
        """`total` is the revenue of all segments, and `counted` the places of those that are not wholes."""
        worth = f"Today's customers are worth {number(self.value.present.iloc[counted].sum(), 3)} in all."
        return [*([self._on_revenue(total, total.data.names[0])] if total else []), worth]

    def overview(self) -> pd.DataFrame:
        value = self.value
        columns = {"worth today": value.present, "lifetime value": value.new_customer}
        if (revenue := self.forecast.revenue) is not None:
            latest = revenue.data.to_frame().groupby("series", sort=False).value.last()
            columns = {"revenue now": latest} | columns
        return pd.DataFrame(columns)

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
