"""Fitting the hazard of leaving: a binomial mixed model with a logit link.

Every effect is shrunk towards nothing, so a young cohort borrows from the old ones. How far is learnt by the
updates of Fellner and Schall, between steps of penalised quasi-likelihood (Wood and Fasiolo 2017). An effect
with heavy tails gives each of its coefficients a variance of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit, logit

from jaxdiff.batch.runner import bucket
from jaxdiff.data.clock import DAYS
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import Query
from jaxdiff.dynamics.noise import chances
from jaxdiff.results.inference import Inference

_NUDGE = 1e-4
_USUAL_BETA = 4.0  # periods, or months if those are longer: the tenure by which churn has halved
_PRIOR_SPREAD = 3.0  # of the first log-odds and of the log of beta, which leaves nearly all to the data
_SLIGHT_SLOPE = 0.03

# From tiers and places along an axis, which broadcast: each one's coefficient, and how much of it applies.
Layout = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray | float]]
_TRIAL_DAYS = 45  # a month's trial, and the time that it takes to notice the first bill
_CONTRACTS = ("month", "quarter", "half", "year")
_CONTRACT_DAYS = DAYS | {"half": DAYS["year"] / 2}
_LEAST_PERIODS = 1.9  # in a contract or a year, for its cycle to show
_FEW_PERIODS = 4.5  # in a year: quarters, whose neighbours are no longer just before or after
# Beyond these many, neighbouring cohorts and periods share an effect, and so do ages that are 5% apart.
_MOST_GROUPS = 60
_SINGLE_AGES = 40
_AGES_APART = 0.05
_FASTEST_BEND = 0.15  # of the curve, a month. A faster one would be mistaking renewals for a trend
_SPIKY = 3.0  # degrees of freedom of an effect that is usually small and now and then very large
_ALL_OR_NOTHING = 1.0  # the same, of one that a business either has or has not

USUAL_NOISE = 0.02  # the deviation of one cell's own log-odds
_PRIOR_WEIGHT = 1.0  # of the usual deviations, in observations
# The updates shrink a variance that is too large faster than they raise a small one, so all begin large.
_FIRST_DEVIATION = 0.2
_FIRST_SPIKE = 2.0
_ROUNDS = 30
_LONGEST_STEP = 1.5  # in log-odds
_LONGEST_CURVE_STEP = 0.3  # in prior deviations
_TESTED_CHANGES = 2  # the latest steps of a random walk, which may not be jumps yet


# The smooth retention curve, as each age's log-odds of leaving. Every other effect is added to it.


class Curve(Protocol):
    """Its coefficients are standard normal before any data."""

    def at(self, coefficients: np.ndarray | None, oldest: int) -> tuple[np.ndarray, np.ndarray]:
        """The log-odds at the ages 1 to `oldest`, and their Jacobian as coefficients x ages."""
        ...


@dataclass(frozen=True)
class BetaGeometric:
    """The shifted beta-geometric curve (Fader and Hardie 2007). Its odds are alpha / (beta + age - 1)."""

    usual_odds: float  # as a log
    period_days: float | None

    def at(self, coefficients: np.ndarray | None, oldest: int) -> tuple[np.ndarray, np.ndarray]:
        level, log_beta = (0, 0) if coefficients is None else _PRIOR_SPREAD * coefficients
        beta = _USUAL_BETA * max(DAYS["month"] / (self.period_days or np.inf), 1) * np.exp(log_beta)
        earlier = np.arange(oldest)
        jacobian = _PRIOR_SPREAD * np.stack([np.ones(oldest), earlier / (beta + earlier)])
        return self.usual_odds + level - np.log1p(earlier / beta), jacobian


@dataclass(frozen=True)
class NearlyConstant:
    """The same chance at every tenure, but for a slight slope against the log of age, in either direction."""

    usual_odds: float

    def at(self, coefficients: np.ndarray | None, oldest: int) -> tuple[np.ndarray, np.ndarray]:
        jacobian = np.stack([np.full(oldest, _PRIOR_SPREAD), _SLIGHT_SLOPE * np.log1p(np.arange(oldest))])
        return self.usual_odds + (np.zeros(2) if coefficients is None else coefficients) @ jacobian, jacobian


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """A user's own model, linearised at its fit."""

    inference: Inference
    row: int

    def at(self, coefficients: np.ndarray | None, oldest: int) -> tuple[np.ndarray, np.ndarray]:
        rows = np.array([self.row])
        problem = self.inference.problem
        ages = np.minimum(np.arange(1.0, bucket(oldest) + 2), oldest)[None]
        axes = Query(None, ages, problem.rows.times[rows], problem.rows.covariates[rows])
        compute = partial(evaluate.evaluate, evaluate.levels, problem.spec)
        found = self._with_prior_spread().propagate(compute, rows, axes, 0)
        shares = found.pick(lambda levels: levels[0, ..., 0, :oldest])
        odds = logit(chances(shares.point))
        jacobian = (logit(chances(shares.point + _NUDGE * shares.jacobian)) - odds) / _NUDGE
        return odds if coefficients is None else odds + coefficients @ jacobian, jacobian

    def _with_prior_spread(self) -> Inference:
        """The triangle is about to be weighed afresh, so what the fit learnt must not count twice."""
        inference = self.inference
        spec = inference.problem.spec
        rows = inference.problem.rows
        z = spec.unconstrain(inference.estimate.values, rows.offset, rows.unit)
        factor = np.zeros((*rows.offset.shape, len(spec.free)))
        factor[:, spec.free] = (spec.slope(z, rows.unit, np) * rows.spread)[..., None] * np.eye(
            len(spec.free)
        )
        return replace(inference, draws=None, estimate=inference.estimate._replace(factor=factor))


# What may move the log-odds of leaving away from a smooth retention curve: tenure, cohort and calendar.


class RandomEffect(NamedTuple):
    """Ages count from 0 for the period after the one of joining. Cohorts and periods count from 0."""

    axis: str  # "age", "cohort", "period", or "early" for a cohort's effect that fades as its churn does
    layout: Layout
    usual: float  # its deviation in log-odds, before any data. It is small, so that the data must show more
    lasts: bool = False  # whether it is a random walk
    freedom: float = np.inf  # of the Student's t that its coefficients follow
    passes: bool = False  # whether the future brings new ones, which average out
    is_shock: bool = False
    most: float = np.inf  # that its deviation can be


class CohortCalendar(NamedTuple):
    periods: int  # that have been observed
    period_days: float | None
    first_month: float | None  # how far into the year the first period's middle lies, if seasons may show


def effects_for(calendar: CohortCalendar, tiers: int, is_flat: bool) -> list[RandomEffect]:
    """Unless the curve `is_flat`, a tier that leaves more slowly also loses its fickle customers later."""
    length = -(-calendar.periods // _MOST_GROUPS)
    # A random walk covers the same ground in a year, whatever the period.
    pace = np.sqrt(min(length * (calendar.period_days or DAYS["month"]) / DAYS["month"], 1))

    def by_time(_: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, float]:
        return places // length, 1

    found = [
        *(
            RandomEffect("age", own, 0.02, freedom=_SPIKY, passes=True)
            for own in _single_ages(calendar.period_days)
        ),
        RandomEffect("age", _by_age, 0.015 * pace, lasts=True, most=_FASTEST_BEND * pace),
        RandomEffect("cohort", by_time, 0.02),
        RandomEffect("cohort", by_time, 0.005 * pace, lasts=True),
        RandomEffect("early", by_time, 0.02),
        RandomEffect("period", by_time, 0.03, freedom=_SPIKY, passes=True, is_shock=True),
        RandomEffect("period", by_time, 0.005 * pace, lasts=True, freedom=_SPIKY),
        *_seasons(calendar),
    ]
    if tiers > 1:
        found.append(RandomEffect("age", lambda tier, ages: (tier + 0 * ages, 1), 0.3))
        found.append(
            RandomEffect(
                "age", lambda tier, ages: (tier + 0 * ages, np.log1p(ages)), 0.03 if is_flat else 0.12
            )
        )
    for layout in (_trial(calendar.period_days), *_renewals(calendar.period_days)):
        found.append(RandomEffect("age", layout, 0.02, freedom=_ALL_OR_NOTHING))
        if tiers > 1:
            found.append(RandomEffect("age", _for_each_tier(layout, tiers), 0.02, freedom=_ALL_OR_NOTHING))
    return found


def _by_age(_: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, float]:
    beyond = np.log(np.maximum(ages / _SINGLE_AGES, 1)) / _AGES_APART
    return np.minimum(ages, _SINGLE_AGES) + beyond.astype(int), 1


def _single_ages(period_days: float | None) -> list[Layout]:
    """Anniversaries are apart: with yearly plans, odd ages between them say nothing about a renewal."""
    year = DAYS["year"] / (period_days or DAYS["year"])
    if year < _LEAST_PERIODS:
        return [_by_age]
    return [
        lambda tier, ages: (_by_age(tier, ages)[0], 1.0 * (_share_due(ages, year) == 0)),
        lambda _, ages: (np.round((ages + 1) / year).astype(int), 1.0 * (_share_due(ages, year) > 0)),
    ]


def _share_due(ages: np.ndarray, length: float) -> np.ndarray:
    """Of a cohort whose contracts last so many periods, how many come up for renewal at these ages."""
    renewal = np.maximum(np.round((ages + 1) / length), 1) * length
    return np.maximum(1 - np.abs(ages + 1 - renewal), 0).round(2)


def _trial(period_days: float | None) -> Layout:
    """Those who only wanted to try say nothing about the rest."""
    count = max(int(_TRIAL_DAYS / (period_days or _TRIAL_DAYS)), 1)
    return lambda _, ages: (np.minimum(ages, count - 1), 1.0 * (ages < count))


def _renewals(period_days: float | None) -> list[Layout]:
    """Leaving when a contract of a usual length runs out. It recurs at tenures that nobody has reached."""
    lengths = [_CONTRACT_DAYS[name] / period_days for name in _CONTRACTS] if period_days else []
    return [
        layout
        for length in lengths
        if length >= _LEAST_PERIODS
        for layout in _renewals_every(length, is_yearly=length == lengths[-1])
    ]


def _renewals_every(length: float, is_yearly: bool) -> list[Layout]:
    due = partial(_share_due, length=length)
    found: list[Layout] = [lambda _, ages: (0 * ages, 1.0 * (due(ages) > 0))]
    if abs(length - round(length)) > 0.01:  # then a cohort's renewals are split between two periods
        found.append(lambda _, ages: (0 * ages, (due(ages) > 0) * (due(ages) - 0.5)))
    if is_yearly and length > _FEW_PERIODS:  # some give notice early, and some pay late
        found.append(lambda _, ages: (0 * ages, 1.0 * (due(ages + 1) > 0) * (due(ages) == 0)))
        found.append(lambda _, ages: (0 * ages, 1.0 * (due(ages - 1) > 0) * (due(ages) == 0)))
    return found


def _seasons(calendar: CohortCalendar) -> list[RandomEffect]:
    """One for each month or longer period of the year, and a smooth wave that they share."""
    if calendar.first_month is None or not calendar.period_days:
        return []
    periods_a_year = DAYS["year"] / calendar.period_days
    if periods_a_year < _LEAST_PERIODS:
        return []
    first = calendar.first_month / 12
    count = min(round(periods_a_year), 12)

    def time_of_year(periods: np.ndarray) -> np.ndarray:
        return (first + periods / periods_a_year) % 1

    def wave(form: Callable[[np.ndarray], np.ndarray]) -> Layout:
        return lambda _, periods: (0 * periods, form(2 * np.pi * time_of_year(periods)))

    return [
        RandomEffect(
            "period",
            lambda _, periods: ((count * time_of_year(periods)).astype(int), 1),
            0.02,
            freedom=_SPIKY,
        ),
        *(RandomEffect("period", wave(form), 0.02, freedom=_ALL_OR_NOTHING) for form in (np.sin, np.cos)),
    ]


def _for_each_tier(layout: Layout, tiers: int) -> Layout:
    def own(tier: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        groups, loading = layout(tier, ages)
        return groups * tiers + tier, loading

    return own


class RiskSets(NamedTuple):
    """An entry for each cohort of each tier at each age that it has been seen to begin and end."""

    tiers: np.ndarray
    cohorts: np.ndarray
    ages: np.ndarray
    at_risk: np.ndarray
    lost: np.ndarray  # as a share


class HazardEstimate(NamedTuple):
    coefficients: np.ndarray  # of the curve, and then of each effect
    root: np.ndarray  # of their covariance
    blocks: list[slice]  # each effect's place among them
    deviations: np.ndarray  # of each effect, and last of the noise
    freedoms: np.ndarray  # how many observations each of those rests on


def estimated(cells: RiskSets, curve: Curve, effects: list[RandomEffect], departs: bool) -> HazardEstimate:
    """Unless it `departs`, the curve alone is fitted, and the effects keep their priors."""
    oldest = cells.ages.max() + 1
    odds, jacobian = curve.at(None, oldest)
    columns = [_columns(effect, cells, fading(odds)) * departs for effect in effects]
    ends = np.cumsum([len(jacobian), *(each.shape[1] for each in columns)])
    blocks = list(map(slice, ends[:-1], ends[1:]))
    of_effects = sparse.hstack(columns, "csr")
    steps = [
        np.eye(each.shape[1]) - effect.lasts * np.eye(each.shape[1], k=-1)
        for effect, each in zip(effects, columns)
    ]

    usual = np.array([*(effect.usual for effect in effects), USUAL_NOISE]) ** 2
    scales = np.maximum(usual, _FIRST_DEVIATION**2 * departs)
    freedoms = np.full(len(usual), _PRIOR_WEIGHT)
    variances = [
        np.full(len(own), _first_variance(effect, scale) if departs else scale)
        for effect, own, scale in zip(effects, steps, scales)
    ]
    of_curve = np.zeros(len(jacobian))
    predictor = odds[cells.ages]
    for _ in range(_ROUNDS):
        design = sparse.hstack([sparse.csr_array(jacobian.T[cells.ages]), of_effects], "csr")
        offset = (odds - of_curve @ jacobian)[cells.ages]
        chance = expit(predictor)
        spread = chance * (1 - chance)
        working = predictor - offset + (cells.lost - chance) / spread
        noise_variance = scales[-1] * departs
        weights = 1 / (1 / (cells.at_risk * spread) + noise_variance)
        penalties = (own.T / variance @ own for own, variance in zip(steps, variances))
        information = (design.T @ (design * weights[:, None])).toarray()
        covariance = _inverse(information + linalg.block_diag(np.eye(len(of_curve)), *penalties))
        coefficients = covariance @ (design.T @ (weights * working))
        explained = design @ coefficients
        noise = noise_variance * weights * (working - explained)
        predictor += np.clip(offset + explained + noise - predictor, -_LONGEST_STEP, _LONGEST_STEP)
        of_curve += np.clip(
            coefficients[: len(of_curve)] - of_curve, -_LONGEST_CURVE_STEP, _LONGEST_CURVE_STEP
        )
        odds, jacobian = curve.at(of_curve, oldest)
        if not departs:
            continue

        for place, (effect, block, own) in enumerate(zip(effects, blocks, steps)):
            doubt = np.einsum("ij,ij->i", own @ covariance[block, block], own)
            updated = _updated(effect, own @ coefficients[block], doubt, variances[place], scales[place])
            variances[place], scales[place], freedoms[place] = updated
        used = np.einsum("ij,ji->", covariance, information)
        freedoms[-1] = noise_variance * weights.sum() * max(1 - used / len(weights), 0) + _PRIOR_WEIGHT
        scales[-1] = (noise @ noise + _PRIOR_WEIGHT * usual[-1]) / freedoms[-1]
    root = linalg.cholesky(covariance, lower=True)
    return HazardEstimate(coefficients, root, blocks, np.sqrt(scales), freedoms)


def fading(odds: np.ndarray) -> np.ndarray:
    """By age, how much of an "early" effect is left: as much as of the first churn."""
    return np.minimum(expit(odds) / expit(odds[0]), 1)


def _inverse(precision: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix, by its Cholesky factor."""
    lower = np.tril(linalg.lapack.dpotri(linalg.cholesky(precision, lower=True), lower=True)[0])
    return lower + np.tril(lower, -1).T


def _columns(effect: RandomEffect, cells: RiskSets, early: np.ndarray) -> sparse.csr_array:
    places = {"age": cells.ages, "period": cells.cohorts + cells.ages + 1}.get(effect.axis, cells.cohorts)
    groups, loading = effect.layout(cells.tiers, places)
    loading = loading * (early[cells.ages] if effect.axis == "early" else np.ones(len(places)))
    columns = sparse.csr_array((loading, (np.arange(len(places)), groups)))
    columns.eliminate_zeros()
    return columns


def _first_variance(effect: RandomEffect, scale: float) -> float:
    is_spike = np.isfinite(effect.freedom) and not effect.lasts
    return _FIRST_SPIKE**2 if is_spike and not effect.passes else scale


def _updated(
    effect: RandomEffect, values: np.ndarray, doubt: np.ndarray, variances: np.ndarray, scale: float
) -> tuple[np.ndarray, float, float]:
    """Each coefficient's variance, the variance that is usual among them, and its degrees of freedom.

    `values` are the coefficients, or a random walk's steps, and `doubt` is their posterior variance.
    """
    used = np.clip(1 - doubt / variances, 0, 1)
    freedom = used.sum() + _PRIOR_WEIGHT
    scale = (scale * (values**2 / variances).sum() + _PRIOR_WEIGHT * effect.usual**2) / freedom
    scale = min(scale, effect.most**2)
    if np.isinf(effect.freedom):
        return np.full(len(values), scale), scale, freedom
    if effect.freedom <= 1:  # one large coefficient says nothing about the others
        scale = effect.usual**2
    variances = (effect.freedom * scale + values**2) / (effect.freedom + used)
    if effect.lasts:  # one bad month is a shock, until later months show otherwise
        variances[-_TESTED_CHANGES:] = np.minimum(variances[-_TESTED_CHANGES:], scale)
    return variances, scale, freedom
