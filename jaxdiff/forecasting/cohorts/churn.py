"""One segment's chance of leaving, in the past and in draws of the future.

The log-odds in each cell of the triangle are a retention curve's, plus the effects, plus noise.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr

from jaxdiff.batch import memory
from jaxdiff.data.clock import DAYS
from jaxdiff.forecasting.cohorts.mixed_model import (
    BetaGeometric,
    CohortCalendar,
    Curve,
    HazardEstimate,
    NearlyConstant,
    RandomEffect,
    RiskSets,
    effects_for,
    estimated,
    fading,
)

# Beyond the oldest age the curve is only a guess. Its slope against the log of age may be off by this share.
_BEND = 0.45
_LEAST_BEND = 0.03
_LEAST_FREEDOM = 4  # keeps the draws of an effect's size from being wild
_FEWEST_CELLS = 10  # that can show a departure from the curve
_AGES_COMPARED = (0.25, 0.97)  # by which these shares of the leavers had left
_BEYOND_CHANCE = 2.5  # standard errors
_USUAL_SLOPE = 0.4  # of the log-odds against the log of age, where customers are unlike
_NEGLIGIBLE = 0.01  # the weight of an account that is not worth fitting
_OUTLYING = 4  # deviations, for a shock to be one of a kind
_LEAST_OUTLIER = 0.5  # in log-odds
# Where churn usually jumps by this much in log-odds between periods, leavers are being recorded in batches.
_ERRATIC = 0.5
_DOUBT_OF_LAST_YEAR = 0.3  # in log-odds, as a guide to the next one there
_WIDEST_SHIFT = 30


class LastYear(NamedTuple):
    """Where churn is erratic, the latest periods say little, and the last year's mean is carried on.

    Leavers who are struck off in batches also blur how long each stayed. So what tenure and cohort seem to do
    is trusted only in part: by half in the estimate, and by any share in the draws.
    """

    ends: int  # the first period to come
    shift: float  # the constant period effect that would have lost as many customers
    odds: float  # of all that year's cells together


class Odds(NamedTuple):
    """Draws x places along each axis. Age 0 is the period after the one of joining."""

    by_age: np.ndarray  # draws x tiers x ages
    by_cohort: np.ndarray
    early: np.ndarray
    by_period: np.ndarray
    fading: np.ndarray  # of `early`, by age
    noise: np.ndarray  # each draw's deviation

    def of(self, cohorts: np.ndarray, period: int) -> np.ndarray:
        """Draws x tiers x cohorts: the log-odds of leaving in this period, without noise."""
        ages = period - cohorts - 1
        shared = self.by_cohort[:, cohorts] + self.early[:, cohorts] * self.fading[ages]
        return self.by_age[..., ages] + (shared + self.by_period[:, [period]])[:, None]


@dataclass(frozen=True, eq=False)
class Churn:
    """An average of two accounts, since a choice between them would make the value jump with the data.

    In one, customers are unlike, so churn falls along a beta-geometric curve. In the other it is constant.
    """

    accounts: list[Hazard]
    weights: np.ndarray
    tiers: int
    usual_odds: float

    @classmethod
    def learnt(
        cls, cells: RiskSets, tiers: int, calendar: CohortCalendar, curve: Curve | None = None
    ) -> Churn:
        """With a `curve`, that is the only account."""
        usual_odds = pooled_odds(cells)
        falling = Hazard.learnt(
            cells, tiers, calendar, curve or BetaGeometric(usual_odds, calendar.period_days)
        )
        may_be_flat = curve is None and len(cells.ages) >= _FEWEST_CELLS
        weight = _weight_of_flat(cells, falling.curve, falling.estimate) if may_be_flat else 0.0
        if weight < _NEGLIGIBLE:
            return cls([falling], np.ones(1), tiers, usual_odds)
        flat = Hazard.learnt(cells, tiers, calendar, NearlyConstant(usual_odds))
        return cls([falling, flat], np.array([1 - weight, weight]), tiers, usual_odds)

    def central(self, periods: int) -> Odds:
        """One future, with the best estimates. Effects that pass count as much as they do on average."""
        each = [account.central(periods) for account in self.accounts]
        return self._averaged(each, self.weights[:, None])

    def drawn(self, periods: int, draws: int, rng: np.random.Generator) -> Odds:
        each = [account.drawn(periods, draws, rng) for account in self.accounts]
        chosen = rng.choice(len(each), draws, p=self.weights)
        return self._averaged(each, np.eye(len(each))[:, chosen])

    def _averaged(self, each: list[Odds], weights: np.ndarray) -> Odds:
        """`weights` are accounts x draws."""
        averages = {
            name: np.einsum("ad,ad...->d...", weights, [getattr(odds, name) for odds in each])
            for name in Odds._fields
            if name != "fading"
        }
        return Odds(**averages, fading=self.weights @ [odds.fading for odds in each])


@dataclass(frozen=True, eq=False)
class Hazard:
    """One curve, and the effects that move it."""

    curve: Curve
    effects: list[RandomEffect]
    estimate: HazardEstimate
    tiers: int
    oldest: int  # age that was observed
    usual_odds: float
    last_year: LastYear | None = None

    @classmethod
    def learnt(cls, cells: RiskSets, tiers: int, calendar: CohortCalendar, curve: Curve) -> Hazard:
        effects = effects_for(calendar, tiers, is_flat=isinstance(curve, NearlyConstant))
        with memory.one_thread():
            estimate = estimated(cells, curve, effects, departs=len(cells.ages) >= _FEWEST_CELLS)
        found = cls(curve, effects, estimate, tiers, int(cells.ages.max()) + 1, pooled_odds(cells))
        return (
            replace(found, last_year=found._last_year(cells, calendar))
            if _is_erratic(effects, estimate)
            else found
        )

    def central(self, periods: int) -> Odds:
        estimate = self.estimate
        odds = self._odds(estimate.coefficients[None], periods, None, estimate.deviations[None])
        return odds._replace(noise=estimate.deviations[None, -1:])

    def drawn(self, periods: int, draws: int, rng: np.random.Generator) -> Odds:
        estimate = self.estimate
        with memory.one_thread():
            coefficients = (
                estimate.coefficients + rng.standard_normal((draws, len(estimate.root))) @ estimate.root.T
            )
        freedoms = np.maximum(estimate.freedoms, _LEAST_FREEDOM)
        deviations = estimate.deviations * np.sqrt(freedoms / rng.chisquare(freedoms, (draws, len(freedoms))))
        odds = self._odds(coefficients, periods, rng, deviations)
        beyond_the_data = np.log(np.maximum(np.arange(1, periods + 1) / self.oldest, 1))
        bend = self._bend * rng.standard_normal((draws, 1, 1))
        return odds._replace(by_age=odds.by_age + bend * beyond_the_data)

    def _last_year(self, cells: RiskSets, calendar: CohortCalendar) -> LastYear:
        periods = cells.cohorts + cells.ages + 1
        ends = int(periods.max()) + 1
        is_recent = periods >= ends - max(round(DAYS["year"] / (calendar.period_days or DAYS["month"])), 1)
        tiers, cohorts, ages, at_risk, lost = (each[is_recent] for each in cells)
        odds = self.central(ends)
        others = (
            odds.by_age[0, tiers, ages]
            + odds.by_cohort[0, cohorts]
            + odds.early[0, cohorts] * odds.fading[ages]
        )
        pooled = pooled_odds(RiskSets(tiers, cohorts, ages, at_risk, lost))
        shift = brentq(
            lambda own: np.average(expit(others + own), weights=at_risk) - expit(pooled),
            -_WIDEST_SHIFT,
            _WIDEST_SHIFT,
        )
        return LastYear(ends, shift, pooled)

    @property
    def _of_curve(self) -> np.ndarray:
        return self.estimate.coefficients[: self.estimate.blocks[0].start]

    @property
    def _bend(self) -> float:
        """A curve that has been flat is likelier to stay so than a steep one is to keep its slope."""
        odds = self.curve.at(self._of_curve, 2 * self.oldest)[0]
        return max(_BEND * abs(odds[-1] - odds[self.oldest - 1]) / np.log(2), _LEAST_BEND)

    def _odds(
        self, coefficients: np.ndarray, periods: int, rng: np.random.Generator | None, deviations: np.ndarray
    ) -> Odds:
        draws = len(coefficients)
        curve, jacobian = self.curve.at(self._of_curve, periods)
        by_age = curve + np.einsum("dk,ka->da", coefficients[:, : len(jacobian)] - self._of_curve, jacobian)
        totals = {axis: np.zeros((draws, 1, periods)) for axis in ("cohort", "early", "period")}
        totals["age"] = by_age[:, None].repeat(self.tiers, axis=1)
        for effect, block, deviation in zip(self.effects, self.estimate.blocks, deviations.T):
            groups, loading = effect.layout(np.arange(self.tiers)[:, None], np.arange(periods)[None])
            seen = coefficients[:, block]
            shape = draws, max(groups.max() + 1 - seen.shape[1], 0)
            if rng is None:
                unseen = np.full(shape, self._mean_of(effect, block, deviation.item()))
            else:
                unseen = deviation[:, None] * rng.standard_normal(shape) + self._shocks(
                    effect, block, shape, rng
                )
            if effect.lasts:
                unseen = seen[:, -1:] + unseen.cumsum(axis=1)
            totals[effect.axis] += np.hstack([seen, unseen])[:, groups] * loading
        if self.last_year is not None:
            to_come = totals["period"][:, 0, self.last_year.ends :]
            to_come[:] = self.last_year.shift
            trusted = 0.5 if rng is None else rng.random((draws, 1, 1))
            for total in totals.values():
                total *= trusted
            totals["age"] += (1 - trusted) * self.last_year.odds
            if rng is not None:
                to_come += _DOUBT_OF_LAST_YEAR * rng.standard_normal((draws, 1))
                to_come += _ERRATIC * rng.standard_normal(to_come.shape) - mean_shift(
                    self.usual_odds, _ERRATIC
                )
        by_cohort = totals["cohort"][:, 0]
        early = totals["early"][:, 0]
        by_period = totals["period"][:, 0]
        fades = fading(self.curve.at(None, periods)[0])
        return Odds(totals["age"], by_cohort, early, by_period, fades, deviations[:, -1:])

    def _outliers(self, effect: RandomEffect, block: slice) -> tuple[np.ndarray, float]:
        """The past's large shocks, and the chance of another in a period. One alone is not expected again."""
        seen = self.estimate.coefficients[block]
        deviation = self.estimate.deviations[self.effects.index(effect)]
        outliers = (
            seen[np.abs(seen) > max(_OUTLYING * deviation, _LEAST_OUTLIER)] if effect.is_shock else seen[:0]
        )
        return (outliers, (len(outliers) - 1) / len(seen)) if len(outliers) else (np.zeros(1), 0)

    def _shocks(
        self, effect: RandomEffect, block: slice, shape: tuple[int, int], rng: np.random.Generator
    ) -> np.ndarray | float:
        outliers, chance = self._outliers(effect, block)
        return rng.choice(outliers, shape) * (rng.random(shape) < chance) if chance else 0.0

    def _mean_of(self, effect: RandomEffect, block: slice, deviation: float) -> float:
        """The constant that loses as many customers as the effect's ups and downs do."""
        if not effect.passes:
            return 0.0
        outliers, chance = self._outliers(effect, block)
        usual = self.usual_odds + mean_shift(self.usual_odds, deviation)
        log_kept = (1 - chance) * np.log(expit(-usual)) + chance * np.log(expit(-usual - outliers)).mean()
        return float(logit(-np.expm1(log_kept)) - self.usual_odds)


def _is_erratic(effects: list[RandomEffect], estimate: HazardEstimate) -> bool:
    """Whether churn usually jumps from one period to the next, other than by its seasons."""
    of_periods = [effect.axis == "period" and (effect.is_shock or effect.lasts) for effect in effects]
    return bool(np.linalg.norm(estimate.deviations[:-1][of_periods]) > _ERRATIC)


def _weight_of_flat(cells: RiskSets, curve: Curve, estimate: HazardEstimate) -> float:
    """Near one if the fall in churn is within chance, and the data could have shown a usual one.

    The beta-geometric curve can only fall, so it would always overvalue customers whose churn is constant.
    """
    own = slice(estimate.blocks[0].start)
    leavers = np.bincount(cells.ages, cells.at_risk * cells.lost).cumsum()
    young, old = np.searchsorted(leavers, leavers[-1] * np.array(_AGES_COMPARED))
    odds, jacobian = curve.at(estimate.coefficients[own], old + 1)
    fall = odds[young] - odds[old]
    error = np.linalg.norm((jacobian[:, young] - jacobian[:, old]) @ estimate.root[own])
    if not error > 0:
        return 0.0
    usual_fall = _USUAL_SLOPE * np.log((old + 1) / (young + 1))
    return float(ndtr(_BEYOND_CHANCE - fall / error) * ndtr((usual_fall - fall) / error - 1))


def pooled_odds(cells: RiskSets) -> float:
    """Of all cells together, with half a customer added to each side so that they are finite."""
    return float(logit((cells.at_risk @ cells.lost + 0.5) / (cells.at_risk.sum() + 1)))


def mean_shift(odds: np.ndarray | float, deviation: np.ndarray | float) -> np.ndarray:
    """What normal noise in the log-odds adds to them on average, by Jensen's inequality."""
    return deviation**2 / 2 * (1 - 2 * expit(odds))
