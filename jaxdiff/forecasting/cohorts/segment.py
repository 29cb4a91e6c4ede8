"""One segment's customers, followed cohort by cohort and tier by tier into the future."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import expit

from jaxdiff import limits
from jaxdiff.data.clock import DAYS
from jaxdiff.data.cohorts.container import Cohorts, Triangle
from jaxdiff.dynamics.noise import whole_customers
from jaxdiff.forecasting.cohorts.churn import Churn, Odds
from jaxdiff.forecasting.cohorts.mixed_model import CohortCalendar, Curve, RiskSets
from jaxdiff.numerics import TINY, Stream

_ROUNDS = 20
_SPAN_GROWTH = 1.6  # ages are pooled in spans that grow by this much, since few cohorts have reached old ones
_LAST_SPANS = 3  # share one slope. The forecast goes on from it, so one odd month must not set it
_PRIOR_CUSTOMERS = 10  # that a cohort is credited with at the usual level, so that a young one is not erratic
_LEAST_CYCLES = 1.5  # of the seasons, for them to be told from ageing

_MOST_JOINED = 1e9  # that percentages are taken to stand for, however smooth they are
_FEWEST_A_COHORT = 100  # however rough they are. The effects then explain the roughness
_RECENT_PERIODS = 12
_RECENT_DAYS = 365  # whose sign-ups show what the next will be like, if that is more periods

_FEWEST_CELLS = 3  # whose scatter can show whether a rise is more than chance
_BEYOND_CHANCE = 4.0  # standard errors, since every possible date of a change is tried
_LEAST_SCATTER = 0.01  # of the mean amount. A smaller change is not worth forgetting the earlier cohorts for
_FEWEST_SINCE = 2  # cohorts. One alone may be a special offer, or one large account
_NORMAL_PER_MEDIAN = 1.048  # a normal deviation, over the median size of the difference of two draws


# Cohorts whose customers come and go, as buyers do. Their counts show who was active, and not who stayed.
#
# Each count is the product of its cohort's level, a falling curve by age, and the season: an
# age-period-cohort model, fitted by iterative proportional fitting. Without the season and the noise, it can
# be followed as customers who stay are.


class Activity(NamedTuple):
    counts: np.ndarray  # cohorts x ages, without seasons or noise. They never rise
    seasons: np.ndarray  # a factor for each period of the cycle, counted from the first cohort's


def _activity_of(counts: np.ndarray, cycle: int) -> Activity:
    """`counts` are cohorts x ages, with all who joined at age 0 and NaN where unobserved."""
    joined = np.nan_to_num(counts[:, :1])
    is_seen = ~np.isnan(counts[:, 1:])
    active = np.where(is_seen, counts[:, 1:], 0)
    ages = np.arange(1, counts.shape[1])
    cycle = cycle if is_seen.any(axis=0).sum() >= _LEAST_CYCLES * cycle else 1
    in_cycle = np.add.outer(np.arange(len(counts)), ages) % cycle
    levels = np.ones(joined.shape)
    seasons = np.ones(cycle)
    for _ in range(_ROUNDS):
        curve = _falling_curve(active, is_seen * joined * levels * seasons[in_cycle])
        expected = is_seen * joined * curve * seasons[in_cycle]
        levels = (active.sum(axis=1) + _PRIOR_CUSTOMERS) / (expected.sum(axis=1) + _PRIOR_CUSTOMERS)
        levels = levels[:, None]
        seasons = _seasons(active, is_seen * joined * levels * curve, in_cycle, cycle)
    smooth = np.where(is_seen, np.minimum(joined * levels * curve, joined), np.nan)
    return Activity(np.hstack([counts[:, :1], smooth]), seasons)


def _falling_curve(active: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The share that is active at each age from 1: a power of the age, between the middles of the spans."""
    log_ages = np.log(np.arange(1, active.shape[1] + 1))
    spans = np.unique((log_ages / np.log(_SPAN_GROWTH)).astype(int), return_inverse=True)[1]
    by_age = exposure.sum(axis=0)
    weights = np.bincount(spans, by_age)
    has_data = weights > 0
    weights = weights[has_data]
    middles = np.bincount(spans, by_age * log_ages)[has_data] / weights
    shares = np.bincount(spans, active.sum(axis=0))[has_data] / weights
    logs = np.log(isotonic_regression(shares, weights=weights, increasing=False).x + TINY)
    if len(logs) < 2:
        return np.exp(np.interp(log_ages, middles, logs))
    last = slice(-_LAST_SPANS, None)
    line = np.polynomial.Polynomial.fit(middles[last], logs[last], 1)
    logs[last] = line(middles[last])
    curve = np.where(log_ages > middles[-1], line(log_ages), np.interp(log_ages, middles, logs))
    return np.exp(np.minimum.accumulate(curve))


def _seasons(active: np.ndarray, expected: np.ndarray, in_cycle: np.ndarray, cycle: int) -> np.ndarray:
    """Factors with a mean of one, shrunk towards that as far as chance could explain them."""
    seen = np.bincount(in_cycle.ravel(), active.ravel(), cycle)
    due = np.maximum(np.bincount(in_cycle.ravel(), expected.ravel(), cycle), TINY)
    factors = seen / due / (seen.sum() / due.sum())
    variance = max(np.average((factors - 1) ** 2, weights=due) - cycle / due.sum(), 0)
    shrunk = 1 + (factors - 1) * variance / (variance + 1 / due)
    return shrunk / shrunk.mean()


class Future(NamedTuple):
    """Draws x steps, of customers in the data's units or of their revenue."""

    existing: np.ndarray
    new: np.ndarray
    signups: np.ndarray  # always customers
    per_signup: np.ndarray  # what one sign-up in every period would give
    by_cohort: np.ndarray | None = None  # cohorts x steps: the mean over the draws

    @property
    def active(self) -> np.ndarray:
        return self.existing + self.new


class Newcomers(NamedTuple):
    """What those who join are like. The last axis is the tiers."""

    mix: np.ndarray  # the share of sign-ups
    staying: np.ndarray  # the share still there at the end of the period in which they joined
    amounts: np.ndarray


@dataclass(frozen=True, eq=False)
class Segment:
    cohorts: Cohorts
    place: int
    dispersion: Callable[[], float]  # of its retention curve's fit, for when sizes are not known
    seasons: bool = True
    curve: Curve | None = None  # in place of the usual one

    @property
    def now(self) -> int:
        return int(self._triangle.now[self.place])

    @cached_property
    def history(self) -> np.ndarray:
        """Cohorts x periods: the customers of each. Where the table stops, they follow the curve."""
        counted = self._triangle.active[self.place, : self.now + 1, : self.now + 1]
        counts = self._staying.sum(axis=0) / self.per_unit
        later = slice(1, counted.shape[1])
        counts[:, later] = np.where(np.isnan(counted[:, later]), counts[:, later], counted[:, later])
        if np.isnan(counts[self._ages_now >= np.arange(self.now + 1)]).any():
            remaining = _remaining(self.churn.central(self.now + 1).by_age[0, 0, : self.now])
            expected = self._last_counts[0, :, None] * remaining / remaining[self._last_ages, None]
            counts = np.where(np.isnan(counts), expected / self.per_unit, counts)
        return _by_period(counts)

    @property
    def revenue_history(self) -> np.ndarray:
        assert self._triangle.tiers is not None
        return _by_period(self._triangle.tiers.revenue[self.place].sum(axis=0)).sum(axis=0)

    @property
    def is_followed_until_now(self) -> bool:
        return not ((self._last_ages < self._ages_now[:, 0]) & (self._last_counts > 0)).any()

    @cached_property
    def churn(self) -> Churn:
        triangle = self._triangle
        staying = self._staying
        periods = np.add.outer(np.arange(self.now + 1), np.arange(1, self.now + 1))
        is_known = (staying[..., :-1] > 0) & ~np.isnan(staying[..., 1:]) & (periods >= triangle.entry)
        tiers, cohorts, ages = np.nonzero(is_known)
        at_risk = staying[tiers, cohorts, ages]
        cells = RiskSets(
            tiers, cohorts, ages, at_risk, np.clip(1 - staying[tiers, cohorts, ages + 1] / at_risk, 0, 1)
        )
        first_month = self._first_month if self._activity is None else None  # or else they were taken out
        calendar = CohortCalendar(self.now + 1, triangle.period_days, first_month)
        return Churn.learnt(cells, len(staying), calendar, self.curve)

    @cached_property
    def amounts(self) -> np.ndarray:
        """Tiers x cohorts: what each of today's customers pays on average, or else one."""
        if (tiers := self._triangle.tiers) is None:
            return np.ones(self._last_counts.shape)
        revenue = tiers.revenue[self.place][self._tiers_in_use][:, np.arange(self.now + 1), self._last_ages]
        usual = self.newcomers(None, 1).amounts.T
        return np.where(self._last_counts > 0, revenue / np.maximum(self._last_counts, TINY), usual)

    def rises(self, cohorts: np.ndarray, period: int) -> np.ndarray:
        """Tiers x cohorts: how much more each will pay in this period than today, or than on joining."""
        oldest = self._rises.shape[1] - 1
        ages_then = np.minimum(period - cohorts, oldest)
        return self._rises[:, ages_then] - self._rises[:, np.clip(self.now - cohorts, 0, oldest)]

    @cached_property
    def _rises(self) -> np.ndarray:
        if (tiers := self._triangle.tiers) is None:
            return np.zeros((1, 1))
        return _rises_by_age(self._staying, tiers.revenue[self.place][self._tiers_in_use])

    @cached_property
    def per_unit(self) -> float:
        """How many customers one unit of the data stands for."""
        if self.cohorts.sizes_are_known:
            return 1.0
        joined = self._triangle.joined[self.place]
        fewest = _FEWEST_A_COHORT * np.count_nonzero(joined)
        return float(np.clip(self.dispersion() ** -2, fewest, _MOST_JOINED)) / joined.sum()

    def today(self, odds: Odds) -> np.ndarray:
        """Draws x tiers x cohorts: the customers who are expected to be there now."""
        return self._last_counts * self._share_since_last_seen(odds)

    def newcomers(self, rng: np.random.Generator | None, draws: int) -> Newcomers:
        """Like the latest sign-ups. Without `rng`, the best estimate."""
        triangle = self._triangle
        joined = self._joined
        count = max(_RECENT_PERIODS, int(_RECENT_DAYS / (triangle.period_days or np.inf)))
        recent = np.flatnonzero(joined.sum(axis=0))
        recent = recent[recent >= min(triangle.entry, recent[-1])][-count:]
        amounts = np.ones(len(joined))
        if triangle.tiers is not None:
            on_joining = triangle.tiers.joined_revenue[self.place].sum(axis=0)[recent]
            recent = recent[_since_last_change(on_joining / joined.sum(axis=0)[recent]) :]
            paid = triangle.tiers.revenue[self.place][self._tiers_in_use][..., 0]
            paying = self._staying[..., 0]
            ever = paid.sum(axis=1) / np.maximum(paying.sum(axis=1), TINY)
            lately = paying[:, recent].sum(axis=1)
            amounts = np.where(lately > 0, paid[:, recent].sum(axis=1) / np.maximum(lately, TINY), ever)
        came = joined[:, recent].sum(axis=1)
        stayed = np.nan_to_num(self._staying[:, recent, 0]).sum(axis=1)
        if rng is None:
            return Newcomers(
                (came / came.sum())[None], (stayed / np.maximum(came, TINY))[None], amounts[None]
            )
        left = np.maximum(came - stayed, 0)
        staying = np.where(left > 0, rng.beta(stayed + TINY, left + TINY, (draws, len(came))), 1)
        return Newcomers(rng.dirichlet(came + TINY, draws), staying, amounts[None])

    def retention(self, oldest: int) -> np.ndarray:
        """The share of the next sign-ups who will be there at the ages from 1."""
        odds = self.churn.central(self.now + oldest + 2)
        cohort = np.array([self.now + 1])
        kept = [expit(-odds.of(cohort, cohort.item() + age))[0, :, 0] for age in range(1, oldest + 1)]
        newcomers = self.newcomers(None, 1)
        return np.cumprod(kept, axis=0) @ (newcomers.mix * newcomers.staying)[0]

    def generator(self, seed: int) -> np.random.Generator:
        return Stream.CUSTOMERS.generator(seed, self.cohorts.seeds[self.place])

    def future(self, signups: np.ndarray, seed: int) -> tuple[Future, Future]:
        """The customers and their revenue, along the same paths."""
        draws, steps = signups.shape
        old = self.now + 1
        periods = old + steps
        limits.at_most(draws * periods, limits.CELLS, "draws times cohorts", "Take fewer draws or steps.")
        rng = self.generator(seed)
        odds = self.churn.drawn(periods, draws, rng)
        newcomers = self.newcomers(rng, draws)
        # Rounded at random, so that a fraction of a customer is not lost.
        last_seen = whole_customers(
            np.floor(self._last_counts + rng.random((draws, *self._last_counts.shape)))
        )
        today = rng.binomial(last_seen, self._share_since_last_seen(odds))
        joining = whole_customers(np.floor(signups * self.per_unit + rng.random(signups.shape)))
        by_tier = rng.multinomial(joining, newcomers.mix[:, None]).swapaxes(1, 2)
        alive = np.dstack([today, rng.binomial(by_tier, newcomers.staying[..., None])])
        of_one = (newcomers.mix * newcomers.staying)[..., None].repeat(steps, axis=-1)

        amounts = np.hstack([self.amounts, newcomers.amounts.T.repeat(steps, axis=1)])
        weights = np.ones((2, *amounts.shape))  # of a customer, and of their revenue
        existing, new, per_signup = np.empty((3, 2, draws, steps))
        by_cohort = np.zeros((periods, steps))
        for step, period in enumerate(range(old, periods)):
            noise = odds.noise[..., None] * rng.standard_normal((draws, 1, period))
            kept = expit(-odds.of(np.arange(period), period) - noise)
            alive[..., :period] = rng.binomial(alive[..., :period], kept)
            of_one[..., :step] *= kept[..., old:]
            joined = slice(old, period + 1)
            begun = np.arange(period + 1)
            weights[0][:, :period] = self._season(period)
            weights[1][:, begun] = np.maximum(amounts[:, begun] + self.rises(begun, period), 0)
            existing[..., step] = np.einsum("dtc,wtc->wd", alive[..., :old], weights[..., :old])
            new[..., step] = np.einsum("dtc,wtc->wd", alive[..., joined], weights[..., joined])
            per_signup[..., step] = np.einsum("dtc,wtc->wd", of_one[..., : step + 1], weights[..., joined])
            by_cohort[: period + 1, step] = (alive.mean(axis=0) * weights[0]).sum(axis=0)[begun]
        # What has been mistaken for noise may be a change of level, so one such error lasts.
        errors = rng.standard_normal((draws, steps)) + rng.standard_normal((draws, 1))
        existing = np.maximum(existing / self.per_unit + self._wobble * errors, 0)
        new /= self.per_unit
        customers = Future(existing[0], new[0], signups, per_signup[0], by_cohort / self.per_unit)
        return customers, Future(existing[1], new[1], signups, per_signup[1])

    @property
    def _triangle(self) -> Triangle:
        return self.cohorts.triangle

    @property
    def _ages_now(self) -> np.ndarray:
        return self.now - np.arange(self.now + 1)[:, None]

    @property
    def _first_month(self) -> float | None:
        triangle = self._triangle
        if not (self.seasons and triangle.calendar.dated):
            return None
        return float(12 * (triangle.calendar.decimal(np.array(triangle.times(0.5))) % 1))

    @cached_property
    def _tiers_in_use(self) -> np.ndarray:
        assert self._triangle.tiers is not None
        return self._triangle.tiers.joined[self.place].any(axis=1)

    @cached_property
    def _joined(self) -> np.ndarray:
        """Tiers x cohorts."""
        if (tiers := self._triangle.tiers) is not None:
            return tiers.joined[self.place][self._tiers_in_use]
        return self._triangle.joined[None, self.place, : self.now + 1] * self.per_unit

    @cached_property
    def _staying(self) -> np.ndarray:
        """Tiers x cohorts x ages: the customers at the end of each period, the one of joining included.

        Between two observed ages the same share leaves at each step.
        """
        triangle = self._triangle
        if triangle.tiers is not None:
            return triangle.tiers.customers[self.place][self._tiers_in_use]
        known = self._without_returns[: self.now + 1, : self.now + 1]
        staying = np.full((self.now + 1, self.now + 1), np.nan)
        staying[:, : known.shape[1]] = known
        staying[:, 0] -= triangle.brief[self.place, : self.now + 1]
        for counts in staying:
            seen = np.flatnonzero(~np.isnan(counts))
            if len(seen) and len(seen) <= seen[-1]:
                ages = np.arange(seen[-1] + 1)
                counts[ages] = np.exp(np.interp(ages, seen, np.log(counts[seen] + TINY)))
        staying[np.isnan(staying[:, 0]), 0] = 0
        return staying[None] * self.per_unit

    @cached_property
    def _activity(self) -> Activity | None:
        """Where most cohorts rise now and then. A few returns are only taken out."""
        triangle = self._triangle
        counts = triangle.active[self.place]
        could_rise = (~np.isnan(counts[:, 1:]) & (counts[:, :1] > 0)).sum(axis=1) > 1
        if triangle.has_returns[self.place].sum() <= could_rise.sum() / 2:
            return None
        if self._first_month is None or not triangle.period_days:
            return _activity_of(counts, 1)
        return _activity_of(counts, max(round(DAYS["year"] / triangle.period_days), 1))

    @property
    def _without_returns(self) -> np.ndarray:
        return self._triangle.staying[self.place] if self._activity is None else self._activity.counts

    def _season(self, periods: np.ndarray | int) -> np.ndarray:
        """How much more active than usual customers are then, after the period in which they joined."""
        seasons = np.ones(1) if self._activity is None else self._activity.seasons
        return seasons[np.asarray(periods) % len(seasons)]

    @cached_property
    def _last_ages(self) -> np.ndarray:
        return (~np.isnan(self._staying[0])).sum(axis=1) - 1

    @cached_property
    def _last_counts(self) -> np.ndarray:
        return self._staying[:, np.arange(self.now + 1), self._last_ages]

    def _share_since_last_seen(self, odds: Odds) -> np.ndarray:
        remaining = _remaining(odds.by_age[..., : self.now])
        return np.minimum(remaining[..., self._ages_now[:, 0]] / remaining[..., self._last_ages], 1)

    @cached_property
    def _wobble(self) -> float:
        """How far the total has strayed from cohorts that never rise, where customers return."""
        triangle = self._triangle
        expected = self._without_returns * self._season(triangle.periods)
        gaps = np.nan_to_num(triangle.active[self.place] - expected)
        gaps[:, 0] = 0
        by_period = np.bincount(triangle.periods.ravel(), gaps.ravel())[: self.now + 1]
        return float(np.sqrt(np.mean(by_period[-_RECENT_PERIODS:] ** 2)))


def _by_period(by_age: np.ndarray) -> np.ndarray:
    cohorts, periods = np.triu_indices(len(by_age))
    found = np.zeros((len(by_age), len(by_age)))
    found[cohorts, periods] = by_age[cohorts, periods - cohorts]
    return found


def _remaining(odds: np.ndarray) -> np.ndarray:
    """The share left at each age from 0, given the log-odds of leaving at each from 1."""
    return np.maximum(np.cumprod(np.insert(expit(-odds), 0, 1, axis=-1), axis=-1), TINY)


# What customers pay: how it moves with their tenure, and since when sign-ups have paid today's prices.


def _rises_by_age(customers: np.ndarray, revenue: np.ndarray) -> np.ndarray:
    """Tiers x ages: how much more a customer pays than at age 0. The inputs are tiers x cohorts x ages.

    Trials end, customers upgrade, and within a tier the dearer ones stay longer. Ages are pooled in spans
    that double, and each span's mean step is shrunk towards none by its own scatter (James and Stein).
    """
    steps = np.diff(revenue / np.maximum(customers, TINY))
    weights = np.nan_to_num(customers[..., 1:])
    steps = np.where(weights > 0, steps, 0)
    spans = np.ceil(np.log2(np.arange(1, steps.shape[-1] + 1))).astype(int)
    found = np.zeros((len(steps), steps.shape[-1] + 1))
    for tier, span in np.ndindex(len(steps), spans.max(initial=-1) + 1):
        own, weight = steps[tier][:, spans == span], weights[tier][:, spans == span]
        if (count := np.count_nonzero(weight)) >= _FEWEST_CELLS:
            mean = np.average(own, weights=weight)
            variance = ((weight * (own - mean)) ** 2).sum() / weight.sum() ** 2 * count / (count - 1)
            found[tier, 1:][spans == span] = mean * max(1 - variance / max(mean**2, TINY), 0)
    return found.cumsum(axis=1)


def _since_last_change(amounts: np.ndarray) -> int:
    """Among cohorts' mean amounts at joining, the place of the first one after a change of prices, or 0."""
    if len(amounts) <= 2 * _FEWEST_SINCE:
        return 0
    scatter = max(
        _NORMAL_PER_MEDIAN * np.median(np.abs(np.diff(amounts))), _LEAST_SCATTER * amounts.mean(), TINY
    )

    def evidence(first: int) -> float:
        before, after = amounts[:first], amounts[first:]
        gaps = after - np.median(before)
        # Every later cohort must show the change, and not only one with a large account.
        gap = min(abs(after.mean() - before.mean()), 2 * np.abs(gaps).min())
        return gap / (scatter * np.sqrt(1 / len(before) + 1 / len(after)))

    first = max(range(1, len(amounts) - _FEWEST_SINCE + 1), key=evidence)
    return first if evidence(first) > _BEYOND_CHANCE else 0
