"""What cohorts are worth: each customer pays at the start of every period, for as long as they stay."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.forecasting.cohorts.curve import leaving_odds
from jaxdiff.forecasting.cohorts.segment import Segment
from jaxdiff.forecasting.cohorts.signups import Joining, Signups, joining
from jaxdiff.numerics import TINY, Stream
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import tails

_DRAWS = 1000
_NEGLIGIBLE = 1e-4  # a discount factor
# Beyond these many periods, a customer's chance of leaving and the number of sign-ups stay as they are.
_MOST_AGES = 4000
_MOST_SIGNUP_STEPS = 120
_ONE_PERCENT = 0.01


class CohortValues:
    """Arrays have the estimate as their first row, and draws as the others."""

    def __init__(self, inference: Inference, margins: np.ndarray, discount: float, level: float) -> None:
        assert isinstance(inference.problem.data, Cohorts)
        self._cohorts = inference.problem.data
        self._inference = inference
        self._margins = margins
        self._factor = np.exp(-discount)
        self._tails = tails([level])
        self._ahead = min(int(np.log(_NEGLIGIBLE) / -discount) + 1, _MOST_AGES)

    def by_tenure(self) -> pd.DataFrame:
        tables = {}
        for place in self._inference.solved:
            customers = self._customers(place)
            values = self._margins[place] * self._payments(self._kept(place, len(customers)), len(customers))
            columns = {"customers": customers, **self._with_interval(values)}
            tables[self._cohorts.names[place]] = pd.DataFrame(columns)
        return pd.concat(tables, names=["series", "tenure"])

    def in_all(self, costs: np.ndarray, signups: Signups) -> pd.DataFrame:
        steps = len(signups) if np.ndim(signups) == 1 else _MOST_SIGNUP_STEPS  # type: ignore[arg-type]
        joiners = joining(self._cohorts, signups, steps)
        rows = {place: self._whole(place, costs[place], joiners, steps) for place in self._inference.solved}
        return pd.DataFrame.from_dict(rows, "index")

    def _whole(self, place: int, cost: float, joiners: Joining, steps: int) -> dict[str, float | str]:
        margin = self._margins[place]
        customers = self._customers(place)
        kept = self._kept(place, len(customers))
        weights = self._factor ** np.arange(1, steps + 1)
        weights[-1] /= 1 - self._factor
        drawn = joiners.paths(place, steps, _DRAWS, 0) @ weights
        acquired = np.append(np.median(drawn), drawn)

        def payments(kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Of today's customers after this period, and of one new customer."""
            each = self._payments(kept, len(customers))
            return (each - 1) @ customers, each[:, 0]

        present, of_new = payments(kept)
        earned = present + acquired * of_new
        better_present, better_new = payments(np.minimum(kept[:1] * (1 + _ONE_PERCENT), 1))
        equity = self._with_interval(margin * earned - cost * acquired)
        return equity | {
            "present": margin * present[0],
            "future": equity["estimate"] - margin * present[0],
            "retention_1pct": margin * (better_present[0] + acquired[0] * better_new[0] - earned[0]),
            "margin_1pct": _ONE_PERCENT * margin * earned[0],
            "acquisition_cost_1pct": -_ONE_PERCENT * cost * acquired[0],
            "attrition": -np.log(np.average(kept[0, : len(customers)], weights=customers + TINY)),
            "new_customer": margin * of_new[0],
            "message": " ".join(joiners.notes[:1]),
        }

    def _customers(self, place: int) -> np.ndarray:
        """Today's, by tenure."""
        segment = Segment(self._cohorts, self._inference, place)
        first = np.flatnonzero(self._cohorts.triangle.joined[place])[0]
        return segment.history[first:, -1][::-1]

    def _kept(self, place: int, tenures: int) -> np.ndarray:
        """The share of each age's customers who stay for the next."""
        odds = leaving_odds(self._inference, place, tenures + self._ahead, _DRAWS)
        if odds.draws is not None:
            return expit(-np.vstack([odds.point, np.resize(odds.draws, (_DRAWS, len(odds.point)))]))
        rng = Stream.CURVES.generator(self._inference.seed, self._cohorts.seeds[place])
        freedom = self._inference.problem.degrees_of_freedom[place]
        scores = rng.standard_normal((_DRAWS, len(odds.slopes))) * np.sqrt(
            freedom / rng.chisquare(freedom, (_DRAWS, 1))
        )
        return expit(-np.vstack([odds.point, odds.point + scores @ odds.slopes]))

    def _payments(self, kept: np.ndarray, tenures: int) -> np.ndarray:
        """The discounted number that a customer of each tenure will make, this period's included."""
        payments = np.empty_like(kept)
        later = 1 / (1 - self._factor * kept[:, -1])
        for age in reversed(range(kept.shape[1])):
            later = payments[:, age] = 1 + self._factor * kept[:, age] * later
        return payments[:, :tenures]

    def _with_interval(self, values: np.ndarray) -> dict[str, Any]:
        lo, hi = np.quantile(values[1:], self._tails, axis=0)
        return {"estimate": values[0], "lo": lo, "hi": hi}
