"""How the chance of leaving differs between cohorts, periods and ages, beyond what one curve says.

The log-odds in each cell of the triangle are the curve's, plus the effects below, plus noise. Every effect is
shrunk towards nothing, so a young cohort borrows from the old ones. How far is learnt from the triangle, by
the updates of Fellner and Schall between steps of penalised quasi-likelihood (Wood and Fasiolo 2017).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from jaxdiff.batch import blas
from jaxdiff.results.inference.spread import Spread


class Effect(NamedTuple):
    axis: str  # "age", "cohort", "period", or "early" for a cohort's effect that fades as its churn does
    lasts: bool  # whether it is a random walk, or else new each time
    usual: float  # its deviation in log-odds, before any data


# The usual sizes are small, so that a triangle must show an effect before it widens the forecast much.
_EFFECTS = (
    Effect("age", False, 0.03),
    Effect("age", True, 0.03),
    Effect("cohort", False, 0.03),
    Effect("cohort", True, 0.01),
    Effect("early", False, 0.03),
    Effect("period", False, 0.03),
    Effect("period", True, 0.01),
)
_USUAL_NOISE = 0.03
# Beyond the oldest age the curve is only a guess. Its slope against the log of age may be off by this much.
_BEND = 0.4
_PRIOR_WEIGHT = 1.0  # of the usual sizes, in observations
_LEAST_FREEDOM = 4  # keeps the draws of an effect's size from being wild
_FIRST_DEVIATION = 0.2  # the updates shrink a size that is too large faster than they raise a small one
_ROUNDS = 30
_LONGEST_STEP = 1.5  # in log-odds
# Beyond these many, neighbouring cohorts and periods share an effect, and so do ages that are 5% apart.
_MOST_GROUPS = 60
_SINGLE_AGES = 40
_AGES_APART = 0.05


class Odds(NamedTuple):
    """Draws x places along each axis. Ages count from 1, and cohorts and periods from 0."""

    by_age: np.ndarray
    by_cohort: np.ndarray
    early: np.ndarray
    by_period: np.ndarray
    fading: np.ndarray  # of `early`, by age
    noise: np.ndarray  # each draw's deviation

    def chances(self, cohorts: np.ndarray, period: int, rng: np.random.Generator) -> np.ndarray:
        """Draws x cohorts: the chance of leaving in this period."""
        ages = period - cohorts - 1
        odds = self.by_age[:, ages] + self.by_cohort[:, cohorts] + self.early[:, cohorts] * self.fading[ages]
        return expit(odds + self.by_period[:, [period]] + self.noise * rng.standard_normal(odds.shape))


@dataclass(frozen=True, eq=False)
class Churn:
    """What one segment's triangle has shown."""

    coefficients: np.ndarray  # of the curve's slopes, and then of each effect's groups
    root: np.ndarray  # of their covariance
    blocks: list[slice]  # each effect's place among them
    deviations: np.ndarray  # of each effect, and last of the noise
    freedoms: np.ndarray  # how many observations each of those rests on
    group_length: int
    oldest: int  # age that was observed

    @classmethod
    def learnt(cls, staying: np.ndarray, curve: Spread) -> "Churn":
        """`staying` is cohorts x ages, in customers. The curve's slopes are one prior deviation long."""
        cohorts, ages = np.nonzero((staying[:, :-1] > 0) & ~np.isnan(staying[:, 1:]))
        at_risk = staying[cohorts, ages]
        lost = 1 - staying[cohorts, ages + 1] / at_risk
        group_length = -(-len(staying) // _MOST_GROUPS)
        places = {"age": ages, "cohort": cohorts, "early": cohorts, "period": cohorts + ages + 1}
        columns = [sparse.csr_array(curve.slopes.T[ages])]
        for effect in _EFFECTS:
            loading = _fading(curve)[ages] if effect.axis == "early" else np.ones(len(ages))
            groups = _groups(effect.axis, places[effect.axis], group_length)
            columns.append(sparse.csr_array((loading, (np.arange(len(ages)), groups))))
        ends = np.cumsum([each.shape[1] for each in columns])
        blocks = list(map(slice, ends[:-1], ends[1:]))
        with blas.one_thread():
            found = _estimated(sparse.hstack(columns, "csr"), blocks, curve.point[ages], at_risk, lost)
        return cls(*found[:2], blocks, *found[2:], group_length, int(ages.max()) + 1)

    def usual_odds(self, curve: Spread) -> np.ndarray:
        """By age, for a typical cohort in a typical period."""
        return self._odds(
            curve, self.coefficients[None], np.zeros((1, len(self.deviations))), 1, None
        ).by_age[0]

    def drawn(self, curve: Spread, periods: int, draws: int, rng: np.random.Generator) -> Odds:
        with blas.one_thread():
            coefficients = self.coefficients + rng.standard_normal((draws, len(self.root))) @ self.root.T
        freedoms = np.maximum(self.freedoms, _LEAST_FREEDOM)
        deviations = self.deviations * np.sqrt(freedoms / rng.chisquare(freedoms, (draws, len(freedoms))))
        odds = self._odds(curve, coefficients, deviations, periods, rng)
        beyond_the_data = np.log(np.maximum(np.arange(1, len(curve.point) + 1) / self.oldest, 1))
        return odds._replace(by_age=odds.by_age + _BEND * rng.standard_normal((draws, 1)) * beyond_the_data)

    def _odds(
        self,
        curve: Spread,
        coefficients: np.ndarray,
        deviations: np.ndarray,
        periods: int,
        rng: np.random.Generator | None,
    ) -> Odds:
        totals = {axis: np.zeros((len(coefficients), periods)) for axis in ("cohort", "early", "period")}
        totals["age"] = curve.point + np.einsum(
            "dk,ka->da", coefficients[:, : len(curve.slopes)], curve.slopes
        )
        for effect, block, deviation in zip(_EFFECTS, self.blocks, deviations.T):
            groups = _groups(effect.axis, np.arange(totals[effect.axis].shape[1]), self.group_length)
            seen = coefficients[:, block]
            shape = (len(seen), max(groups[-1] + 1 - seen.shape[1], 0))
            unseen = np.zeros(shape) if rng is None else deviation[:, None] * rng.standard_normal(shape)
            if effect.lasts:
                unseen = seen[:, -1:] + unseen.cumsum(axis=1)
            totals[effect.axis] += np.hstack([seen, unseen])[:, groups]
        return Odds(
            totals["age"],
            totals["cohort"],
            totals["early"],
            totals["period"],
            _fading(curve),
            deviations[:, -1:],
        )


def _fading(curve: Spread) -> np.ndarray:
    return np.minimum(expit(curve.point) / expit(curve.point[0]), 1)


def _groups(axis: str, places: np.ndarray, group_length: int) -> np.ndarray:
    if axis != "age":
        return places // group_length
    beyond = np.log(np.maximum(places / _SINGLE_AGES, 1)) / _AGES_APART
    return np.minimum(places, _SINGLE_AGES) + beyond.astype(int)


def _penalty(effect: Effect, count: int) -> np.ndarray:
    """The prior's precision, for a deviation of one."""
    changes = np.eye(count) - effect.lasts * np.eye(count, k=-1)
    return changes.T @ changes


def _estimated(
    design: sparse.csr_array,
    blocks: list[slice],
    usual_odds: np.ndarray,
    at_risk: np.ndarray,
    lost: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, the root of their covariance, and the deviations with their degrees of freedom."""
    penalties = [_penalty(effect, block.stop - block.start) for effect, block in zip(_EFFECTS, blocks)]
    usual = np.array([*(effect.usual for effect in _EFFECTS), _USUAL_NOISE]) ** 2
    variances = np.maximum(usual, _FIRST_DEVIATION**2)
    shifts = np.zeros(len(lost))  # of each cell's log-odds, from the curve's
    for _ in range(_ROUNDS):
        chance = expit(usual_odds + shifts)
        spread = chance * (1 - chance)
        working = shifts + (lost - chance) / spread
        weights = 1 / (1 / (at_risk * spread) + variances[-1])
        prior = linalg.block_diag(np.eye(blocks[0].start), *map(np.divide, penalties, variances))
        information = (design.T @ (design * weights[:, None])).toarray()
        covariance = linalg.inv(information + prior)
        coefficients = covariance @ (design.T @ (weights * working))
        explained = design @ coefficients
        noise = variances[-1] * weights * (working - explained)
        shifts += np.clip(explained + noise - shifts, -_LONGEST_STEP, _LONGEST_STEP)

        used = np.einsum("ij,ji->i", covariance, information)  # each coefficient's degrees of freedom
        squares = [coefficients[block] @ own @ coefficients[block] for block, own in zip(blocks, penalties)]
        of_noise = variances[-1] * weights.sum() * max(1 - used.sum() / len(lost), 0)
        freedoms = np.array([*(used[block].sum() for block in blocks), of_noise]) + _PRIOR_WEIGHT
        variances = (np.append(squares, noise @ noise) + _PRIOR_WEIGHT * usual) / freedoms
    root = linalg.cholesky((covariance + covariance.T) / 2, lower=True)
    return coefficients, root, np.sqrt(variances), freedoms
