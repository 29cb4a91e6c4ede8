"""What cohorts are worth, read off the futures that their forecast is made of."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.forecasting.cohorts.business import Business
from jaxdiff.forecasting.cohorts.signups import Joining, Signups, joining, length_of
from jaxdiff.forecasting.cohorts.value import Payments, lifetime_periods, payments_of
from jaxdiff.numerics import TINY
from jaxdiff.results.intervals import tails

_MOST_SIGNUP_STEPS = 120  # beyond these, the number of sign-ups stays as it is
_ONE_PERCENT = 0.01
_ESTIMATE, _BETTER_RETAINED, _DRAWS = 0, 1, slice(2, None)  # the rows of `Payments`


class Margins(NamedTuple):
    """For each segment: the profit from a customer in a period is `each` plus a `share` of their amount."""

    each: np.ndarray
    share: np.ndarray


@dataclass(frozen=True, eq=False)
class CohortValues:
    business: Business
    margins: Margins
    discount: float
    level: float

    def by_tenure(self) -> pd.DataFrame:
        """One of today's customers of each tenure, with this period's margin."""
        tables = {}
        for place, payments in self._payments.items():
            first = np.flatnonzero(self.business.cohorts.triangle.joined[place])[0]
            customers = payments.customers[_ESTIMATE]
            values = (
                self._margins(place)[0] * (1 + payments.each) + self.margins.share[place] * payments.each_rise
            )
            # Where a cohort has nobody left, its tiers count the same.
            values = (values * (customers + TINY)).sum(axis=1) / (customers + TINY).sum(axis=0)
            columns = {"customers": customers.sum(axis=0), **self._with_interval(values)}
            tables[self.business.cohorts.names[place]] = pd.DataFrame(columns)[first:][::-1].reset_index(
                drop=True
            )
        return pd.concat(tables, names=["series", "tenure"])

    def in_all(self, costs: np.ndarray, signups: Signups) -> pd.DataFrame:
        cohorts = self.business.cohorts
        steps = length_of(cohorts, signups) or _MOST_SIGNUP_STEPS
        joiners = joining(cohorts, signups, steps, self.business.seasons, last_holds=True)
        rows = {place: self._whole(place, costs[place], joiners, steps) for place in self._payments}
        table = pd.DataFrame.from_dict(rows, "index").reindex(range(len(cohorts)))
        return table.assign(message=table.message.fillna(pd.Series(self.business.faults)))

    @cached_property
    def _payments(self) -> dict[int, Payments]:
        return {place: payments_of(each, self.discount) for place, each in self.business.segments.items()}

    def _margins(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Of today's customers, as tiers x cohorts; and of new ones, by tier."""
        segment = self.business.segments[place]
        each, share = self.margins.each[place], self.margins.share[place]
        return each + share * segment.amounts, each + share * segment.newcomers(None, 1).amounts[0]

    def _whole(self, place: int, cost: float, joiners: Joining, steps: int) -> dict[str, float | str]:
        payments = self._payments[place]
        margins, new_margins = self._margins(place)
        factor = np.exp(-self.discount)
        weights = factor ** np.arange(1, steps + 1)
        weights[-1] /= 1 - factor
        drawn = joiners.paths(place, steps, len(payments.each[_DRAWS]), 0) @ weights
        acquired = np.append([np.median(drawn)] * _DRAWS.start, drawn)

        present = (margins * (payments.customers * payments.each + payments.luck)).sum(axis=(1, 2))
        share = self.margins.share[place]
        present += share * (payments.customers * payments.each_rise).sum(axis=(1, 2))
        of_new = payments.of_new @ new_margins + share * payments.rise_of_new.sum(axis=1)
        earned = present + acquired * of_new
        equity = self._with_interval(earned - cost * acquired)
        new_customer = self._with_interval(of_new)
        customers = payments.customers[_ESTIMATE] + TINY
        followed = slice(lifetime_periods(self.business.segments[place]))
        return equity | {
            "present": present[_ESTIMATE],
            "future": equity["estimate"] - present[_ESTIMATE],
            "retention_1pct": earned[_BETTER_RETAINED] - earned[_ESTIMATE],
            "margin_1pct": _ONE_PERCENT * earned[_ESTIMATE],
            "acquisition_cost_1pct": -_ONE_PERCENT * cost * acquired[_ESTIMATE],
            "attrition": -np.log1p(-np.average(payments.leaving, weights=customers)),
            "new_customer": new_customer["estimate"],
            "message": " ".join(joiners.notes[:1]),
            "new_customer_lo": new_customer["lo"],
            "new_customer_hi": new_customer["hi"],
            "lifetime": payments.new_staying[:, followed].sum(),
            "payback": _payback(
                new_margins @ payments.new_staying + share * payments.new_rising.sum(axis=0), cost
            ),
        }

    def _with_interval(self, values: np.ndarray) -> dict[str, Any]:
        lo, hi = np.quantile(values[_DRAWS], tails([self.level]), axis=0)
        return {"estimate": values[_ESTIMATE], "lo": lo, "hi": hi}


def _payback(margins: np.ndarray, cost: float) -> float:
    """The periods until a shrinking cohort's undiscounted margins cover its cost. NaN if never."""
    earned = np.append(0, margins.cumsum())
    if cost <= 0:
        return 0.0
    return float(np.interp(cost, earned, np.arange(len(earned)))) if earned[-1] >= cost else np.nan
