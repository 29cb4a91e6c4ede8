"""One segment's customers, followed cohort by cohort into the future."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxdiff import limits
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.dynamics.scoring.losses import whole_customers
from jaxdiff.forecasting.cohorts.churn import Churn
from jaxdiff.forecasting.cohorts.curve import leaving_odds
from jaxdiff.numerics import TINY, Stream
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import Spread

_MOST_JOINED = 1e9  # that percentages are taken to stand for, however smooth they are
_RECENT_PERIODS = 12


class Future(NamedTuple):
    """Draws x steps, in the data's units."""

    existing: np.ndarray
    new: np.ndarray
    signups: np.ndarray
    per_signup: np.ndarray  # the customers that one sign-up in every period would give
    by_cohort: np.ndarray  # cohorts x steps: the mean over the draws

    @property
    def active(self) -> np.ndarray:
        return self.existing + self.new


@dataclass(frozen=True, eq=False)
class Segment:
    cohorts: Cohorts
    inference: Inference  # of the retention curves
    place: int

    @property
    def now(self) -> int:
        return int(self.cohorts.triangle.now[self.place])

    @cached_property
    def history(self) -> np.ndarray:
        """Cohorts x periods: the customers of each. Where the table stops, they follow the curve."""
        counted = self.cohorts.triangle.active[self.place, : self.now + 1]
        counts = np.pad(counted, ((0, 0), (0, self.now + 1)), constant_values=np.nan)[:, : self.now + 1]
        remaining = _remaining(self._churn.usual_odds(self._curve(self.now)))
        expected = self._last_counts[:, None] * remaining / remaining[self._last_ages, None]
        counts[:, : counted.shape[1]] = np.where(np.isnan(counted), self._staying / self._per_unit, counted)[
            :, : self.now + 1
        ]
        counts = np.where(np.isnan(counts), expected / self._per_unit, counts)
        counts[:, 0] -= self.cohorts.triangle.brief[self.place, : self.now + 1]
        cohorts, periods = np.triu_indices(self.now + 1)
        by_period = np.zeros_like(counts)
        by_period[cohorts, periods] = counts[cohorts, periods - cohorts]
        return by_period

    @property
    def is_followed_until_now(self) -> bool:
        has_stopped = self._last_ages + np.arange(self.now + 1) < self.now
        return not (has_stopped & (self._last_counts > 0)).any()

    def future(self, signups: np.ndarray, seed: int) -> Future:
        draws, steps = signups.shape
        periods = self.now + 1 + steps
        limits.at_most(draws * periods, limits.CELLS, "draws times cohorts", "Take fewer draws or steps.")
        rng = Stream.CUSTOMERS.generator(seed, self.cohorts.seeds[self.place])
        odds = self._churn.drawn(self._curve(periods), periods, draws, rng)
        old = np.arange(self.now + 1)
        remaining = _remaining(odds.by_age)
        unseen = remaining[:, self.now - old] / remaining[:, self._last_ages]
        today = rng.binomial(whole_customers(self._last_counts), np.minimum(unseen, 1))
        # Rounded at random, so that a fraction of a customer a period is not lost.
        joining = whole_customers(np.floor(signups * self._per_unit + rng.random(signups.shape)))
        alive = np.hstack([today, joining])
        of_one = np.ones((draws, steps))
        existing, new, per_signup = np.empty((3, draws, steps))
        by_cohort = np.zeros((periods, steps))
        for step, period in enumerate(range(self.now + 1, periods)):
            kept = 1 - odds.chances(np.arange(period), period, rng)
            alive[:, :period] = rng.binomial(alive[:, :period], kept)
            alive[:, self.now] = np.minimum(alive[:, self.now], self._most_of_the_youngest)
            of_one[:, :step] *= kept[:, len(old) :]
            just_joined = alive[:, period] * self._past_joining
            existing[:, step] = alive[:, : len(old)].sum(axis=1)
            new[:, step] = alive[:, len(old) : period].sum(axis=1) + just_joined
            per_signup[:, step] = of_one[:, :step].sum(axis=1) + self._past_joining
            by_cohort[: period + 1, step] = np.append(alive[:, :period].mean(axis=0), just_joined.mean())
        existing = np.maximum(
            existing / self._per_unit + self._wobble * rng.standard_normal(existing.shape), 0
        )
        return Future(existing, new / self._per_unit, signups, per_signup, by_cohort / self._per_unit)

    def _curve(self, oldest: int) -> Spread:
        """With slopes that are one prior deviation long, since the triangle is about to be weighed afresh."""
        inference = self.inference
        spec = inference.problem.spec
        rows = inference.problem.rows
        z = spec.unconstrain(inference.estimate.values, rows.offset, rows.unit)
        factor = np.zeros((*rows.offset.shape, len(spec.free)))
        factor[:, spec.free] = (spec.slope(z, rows.unit, np) * rows.spread)[..., None] * np.eye(
            len(spec.free)
        )
        widened = replace(inference, draws=None, estimate=inference.estimate._replace(factor=factor))
        return leaving_odds(widened, self.place, max(oldest, 1))

    @cached_property
    def _churn(self) -> Churn:
        return Churn.learnt(self._staying, self._curve(self._staying.shape[1]))

    @cached_property
    def _per_unit(self) -> float:
        """How many customers one unit of the data stands for."""
        if self.cohorts.sizes_are_known:
            return 1.0
        behave_like = min(self.inference.estimate.dispersion[self.place] ** -2, _MOST_JOINED)
        return behave_like / self.cohorts.triangle.joined[self.place].sum()

    @cached_property
    def _staying(self) -> np.ndarray:
        """Cohorts x ages, in customers. Between two observed ages the same share leaves at each step."""
        staying = self.cohorts.triangle.staying[self.place, : self.now + 1] * self._per_unit
        for counts in staying:
            seen = np.flatnonzero(~np.isnan(counts))
            if len(seen) and len(seen) <= seen[-1]:
                ages = np.arange(seen[-1] + 1)
                counts[ages] = np.exp(np.interp(ages, seen, np.log(counts[seen] + TINY)))
        return staying

    @cached_property
    def _last_ages(self) -> np.ndarray:
        return np.maximum((~np.isnan(self._staying)).sum(axis=1) - 1, 0)

    @cached_property
    def _last_counts(self) -> np.ndarray:
        return np.nan_to_num(self._staying[np.arange(self.now + 1), self._last_ages])

    @cached_property
    def _past_joining(self) -> float:
        """The share of recent sign-ups who were still there at the end of their first period."""
        triangle = self.cohorts.triangle
        recent = np.flatnonzero(triangle.joined[self.place])[-_RECENT_PERIODS:]
        return 1 - triangle.brief[self.place, recent].sum() / triangle.joined[self.place, recent].sum()

    @cached_property
    def _most_of_the_youngest(self) -> np.ndarray:
        return whole_customers(self._last_counts[-1] - self.cohorts.triangle.brief[self.place, self.now])

    @cached_property
    def _wobble(self) -> float:
        """How far the total has strayed from cohorts that never rise, where customers return."""
        triangle = self.cohorts.triangle
        gaps = np.nan_to_num(triangle.active[self.place] - triangle.staying[self.place])
        by_period = np.bincount(triangle.periods.ravel(), gaps.ravel())[: self.now + 1]
        return float(np.sqrt(np.mean(by_period[-_RECENT_PERIODS:] ** 2)))


def _remaining(odds: np.ndarray) -> np.ndarray:
    """The share left at each age from 0, given the log-odds of leaving at each from 1."""
    return np.maximum(np.cumprod(np.insert(expit(-odds), 0, 1, axis=-1), axis=-1), TINY)
