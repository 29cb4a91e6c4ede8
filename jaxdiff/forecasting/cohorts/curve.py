"""The smooth retention curve, as each age's log-odds of leaving. Every other effect is added to it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy.special import logit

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
        jacobian = (logit(chances(shares.point + _NUDGE * shares.slopes)) - odds) / _NUDGE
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
