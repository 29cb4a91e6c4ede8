"""Fitting the hazard of leaving: a binomial mixed model with a logit link.

Every effect is shrunk towards nothing, so a young cohort borrows from the old ones. How far is learnt by the
updates of Fellner and Schall, between steps of penalised quasi-likelihood (Wood and Fasiolo 2017). An effect
with heavy tails gives each of its coefficients a variance of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from jaxdiff.forecasting.cohorts.curve import Curve
from jaxdiff.forecasting.cohorts.effects import Effect

USUAL_NOISE = 0.02  # the deviation of one cell's own log-odds
_PRIOR_WEIGHT = 1.0  # of the usual deviations, in observations
# The updates shrink a variance that is too large faster than they raise a small one, so all begin large.
_FIRST_DEVIATION = 0.2
_FIRST_SPIKE = 2.0
_ROUNDS = 30
_LONGEST_STEP = 1.5  # in log-odds
_LONGEST_CURVE_STEP = 0.3  # in prior deviations
_TESTED_CHANGES = 2  # the latest steps of a random walk, which may not be jumps yet


class Cells(NamedTuple):
    """An entry for each cohort of each tier at each age that it has been seen to begin and end."""

    tiers: np.ndarray
    cohorts: np.ndarray
    ages: np.ndarray
    at_risk: np.ndarray
    lost: np.ndarray  # as a share


class Estimate(NamedTuple):
    coefficients: np.ndarray  # of the curve, and then of each effect
    root: np.ndarray  # of their covariance
    blocks: list[slice]  # each effect's place among them
    deviations: np.ndarray  # of each effect, and last of the noise
    freedoms: np.ndarray  # how many observations each of those rests on


def estimated(cells: Cells, curve: Curve, effects: list[Effect], departs: bool) -> Estimate:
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
    return Estimate(coefficients, root, blocks, np.sqrt(scales), freedoms)


def fading(odds: np.ndarray) -> np.ndarray:
    """By age, how much of an "early" effect is left: as much as of the first churn."""
    return np.minimum(expit(odds) / expit(odds[0]), 1)


def _inverse(precision: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix, by its Cholesky factor."""
    lower = np.tril(linalg.lapack.dpotri(linalg.cholesky(precision, lower=True), lower=True)[0])
    return lower + np.tril(lower, -1).T


def _columns(effect: Effect, cells: Cells, early: np.ndarray) -> sparse.csr_array:
    places = {"age": cells.ages, "period": cells.cohorts + cells.ages + 1}.get(effect.axis, cells.cohorts)
    groups, loading = effect.layout(cells.tiers, places)
    loading = loading * (early[cells.ages] if effect.axis == "early" else np.ones(len(places)))
    columns = sparse.csr_array((loading, (np.arange(len(places)), groups)))
    columns.eliminate_zeros()
    return columns


def _first_variance(effect: Effect, scale: float) -> float:
    is_spike = np.isfinite(effect.freedom) and not effect.lasts
    return _FIRST_SPIKE**2 if is_spike and not effect.passes else scale


def _updated(
    effect: Effect, values: np.ndarray, doubt: np.ndarray, variances: np.ndarray, scale: float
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
