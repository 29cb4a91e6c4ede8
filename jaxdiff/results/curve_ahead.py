"""The future of some rows' curves, with their uncertainty and observation noise."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jaxdiff.batch.runner import bucket
from jaxdiff.data.container import last_of
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import Query
from jaxdiff.dynamics.likelihood import on_fitted_scale
from jaxdiff.dynamics.noise import Losses, chances, hazards, whole_customers
from jaxdiff.numerics import LARGEST_EXPONENT, TINY, Stream
from jaxdiff.results.diagnostics import residual_correlation
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import Spread, quantiles, t_quantiles, t_scores, tails
from jaxdiff.results.paths import rank_probabilities
from jaxdiff.results.scenario import Scenario, future_covariates, future_times

PATHS = 2000
_FEW_TIMES = 200  # so few that padding a forecast to as many costs nothing
_NUDGE = 1e-6
PAST = 3  # the opening time and the last two observations precede the future


@dataclass(frozen=True, eq=False)
class CurveAhead:
    """Some rows' future. Arrays are rows x draws x channels x steps, with ones for unused axes."""

    inference: Inference
    rows: np.ndarray
    horizon: int
    scenario: Scenario | None = None
    draws: int = PATHS

    @cached_property
    def future(self) -> np.ndarray:
        return future_times(self.inference.problem, self.rows, self.horizon)

    def axes(self, times: np.ndarray) -> Query:
        """A query for these times, with the covariates' past and future."""
        problem = self.inference.problem
        rows = self.rows
        # One more than a bucket, like a row's own times, so that a forecast can use its fit's program.
        length = bucket(times.shape[1] - 1) + 1
        if problem.rows.times.size <= _FEW_TIMES:
            length = max(length, problem.rows.times.shape[1])
        times = np.pad(times, ((0, 0), (0, length - times.shape[1])), "edge")
        knots = problem.rows.times[rows]
        covariates = problem.rows.covariates[rows]
        ahead = future_covariates(problem, rows, self.future, self.scenario)
        if not covariates.shape[-1]:
            return Query(None, times, knots[:, :2], covariates[:, :2])
        return Query(None, times, np.hstack([knots, self.future]), np.hstack([covariates, ahead]))

    @cached_property
    def levels(self) -> Spread:
        seen = self.inference.problem.seen
        own = seen.times[self.rows]
        lengths = seen.lengths[self.rows] + 1
        axes = self.axes(np.column_stack([own[:, 0], last_of(own, lengths, 1), own[:, -1], self.future]))
        compute = partial(evaluate.evaluate, evaluate.levels, self.inference.problem.spec)
        spread = self.inference.propagate(compute, self.rows, axes, self.draws)
        return spread.pick(lambda levels: levels[..., : PAST + self.horizon])

    def curve(self, levels: np.ndarray) -> np.ndarray:
        """The model's own curve, in the data's kind."""
        new = self.inference.problem.data.kind == "new"
        return np.diff(levels[..., PAST - 1 :], axis=-1) if new else levels[..., PAST:]

    def bounds(self, levels: tuple[float, ...]) -> np.ndarray:
        if self.inference.draws is not None:
            return quantiles(self.paths, tails(levels))
        return np.moveaxis(self.asymptotic_quantile(np.array(tails(levels))[None, :, None, None]), 1, 0)

    def asymptotic_quantile(self, probability: np.ndarray) -> np.ndarray:
        """Of each future observation, by the delta method and the t distribution."""
        problem = self.inference.problem
        point = self.levels.point[:, None]
        centre = self._in_data_kind(self._expected(point, self._correlation))
        nudged = self._in_data_kind(self._expected(point + _NUDGE * self.levels.jacobian, self._correlation))
        variance = (((nudged - centre) / _NUDGE) ** 2).sum(axis=1, keepdims=True) + self._noise_variance()
        reach = t_quantiles(problem.degrees_of_freedom[self.rows], probability) * np.sqrt(variance)
        if problem.spec.noise.name == "lognormal":
            return centre * np.exp(
                np.clip(reach / np.maximum(centre, TINY), -LARGEST_EXPONENT, LARGEST_EXPONENT)
            )
        return centre + reach

    @cached_property
    def floor(self) -> np.ndarray:
        """Rows x channels x 1: zero, unless the data or the curve go below it."""
        data = self.inference.problem.data
        members = self.inference.problem.spec.members
        negative = (data.values < 0).any(axis=(1, 2)).reshape(-1, members)[self.rows]
        lowest = np.fmin(self.curve(self.levels.point).min(axis=-1), 0)
        return np.where(negative.repeat(len(data.channels), axis=1), -np.inf, lowest)[..., None]

    @cached_property
    def level_draws(self) -> np.ndarray:
        """Draws of the curve; for an asymptotic fit, from the t distribution that its jacobian describe."""
        if self.levels.draws is not None:
            return self.levels.draws
        rng = Stream.CURVES.generator(self.inference.seed, self.rows[0])
        freedom = self.inference.problem.degrees_of_freedom[self.rows, None, None]
        shape = (len(self.rows), self.draws, self.levels.jacobian.shape[1])
        steps = t_scores(rng, freedom, shape)
        return self.levels.point[:, None] + np.einsum("rdk,rkct->rdct", steps, self.levels.jacobian)

    @cached_property
    def paths(self) -> np.ndarray:
        """Simulated observations, in the data's kind."""
        inference = self.inference
        noise = self.inference.problem.spec.noise
        rng = Stream.NOISE.generator(inference.seed, self.rows[0])
        scale = self._scale
        if inference.draws is None:
            correlation = self._correlation
            dispersion = inference.estimate.dispersion[self.rows, None, None, None] * np.sqrt(
                1 - correlation**2
            )
        else:
            chosen = inference.thinned(self.rows, self.draws)
            dispersion, correlation = (part[chosen][..., None, None] for part in inference.draws[1:3])
        mean = self._expected(self.level_draws, correlation)
        if noise.counts:
            return self._in_data_kind(noise.draw(rng, mean, scale, dispersion))
        errors = noise.innovations(rng, mean.shape) * dispersion
        for step in range(1, self.horizon):
            errors[..., step] += correlation[..., 0] * errors[..., step - 1]
        return self._in_data_kind(noise.perturb(mean, errors, scale))

    def observations(self) -> np.ndarray:
        """`paths`, with the quantiles that `bounds` gives."""
        if self.inference.draws is not None:
            return self.paths
        return self.asymptotic_quantile(rank_probabilities(self.paths))

    @cached_property
    def _scale(self) -> np.ndarray:
        return self.inference.problem.rows.scale[self.rows, None]

    @cached_property
    def _differenced(self) -> np.ndarray:
        return self.inference.problem.seen.differenced[self.rows, None, None, None]

    @cached_property
    def _correlation(self) -> np.ndarray:
        found = residual_correlation(
            self.inference.problem, self.rows, self.inference.estimate.fitted[self.rows]
        )
        return found[:, None, None, None]

    def _last(self, observed: np.ndarray) -> np.ndarray:
        return last_of(observed[self.rows], self.inference.problem.seen.lengths[self.rows])[:, None, :, None]

    def _mean(self, levels: np.ndarray) -> np.ndarray:
        """On the scale fitted, at the last observation and then at each future step."""
        opening = float(self.inference.problem.data.kind == "new")
        return on_fitted_scale(levels, self._differenced, opening)[..., 1:]

    def _expected(self, levels: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        """On the scale fitted, with the part of the last error that persists."""
        problem = self.inference.problem
        mean = self._mean(levels)
        if problem.spec.noise.counts:
            return mean[..., 1:]
        residual = np.nan_to_num(
            problem.spec.noise.residual(self._last(problem.seen.target), mean[..., :1], self._scale)
        )
        return problem.spec.noise.perturb(
            mean[..., 1:], residual * correlation ** _steps(self.horizon), self._scale
        )

    @cached_property
    def _last_level(self) -> np.ndarray:
        observed = self._last(self.inference.problem.seen.levels)
        return np.where(np.isnan(observed), self.levels.point[:, None, :, PAST - 1 : PAST], observed)

    def _in_data_kind(self, fitted_scale: np.ndarray) -> np.ndarray:
        if self.inference.problem.data.kind == "new":
            last = np.broadcast_to(self._last_level, (*fitted_scale.shape[:-1], 1))
            return np.where(self._differenced, fitted_scale, np.diff(fitted_scale, axis=-1, prepend=last))
        return np.where(self._differenced, self._last_level + np.cumsum(fitted_scale, axis=-1), fitted_scale)

    def _noise_variance(self) -> np.ndarray:
        """The variance of `paths` about their mean, for known parameters."""
        problem = self.inference.problem
        rho = self._correlation[..., 0]
        mean = np.maximum(self._mean(self.levels.point[:, None])[..., 1:], 0)
        dispersion = self.inference.estimate.dispersion[self.rows, None, None, None]
        deviation = problem.spec.noise.deviation(mean, self._scale, dispersion) + 0 * mean
        fresh = deviation**2 * (1 - rho[..., None] ** 2)
        new = problem.data.kind == "new"
        differenced = self._differenced[..., 0]
        variance = np.empty_like(mean)
        # The variances of the latest error and of the errors' sum, and the covariance of the two.
        error = total = overlap = np.zeros(mean.shape[:-1])
        for step in range(self.horizon):
            change = (1 - rho) ** 2 * error + fresh[..., step]
            error = rho**2 * error + fresh[..., step]
            total = total + 2 * rho * overlap + error
            overlap = rho * overlap + error
            variance[..., step] = (
                np.where(differenced, error, change) if new else np.where(differenced, total, error)
            )
        return variance


class RetentionAhead(CurveAhead):
    """A retention curve goes on from its last point, as those who remain there leave one by one."""

    def curve(self, levels: np.ndarray) -> np.ndarray:
        """Nobody comes back, so a curve that lies above the last share goes on from that share."""
        last = self._last_level[:, 0]
        ahead = levels[..., PAST:]
        return np.where(
            ahead[..., :1] >= last, ahead * last / np.maximum(levels[..., PAST - 1 : PAST], TINY), ahead
        )

    def bounds(self, levels: tuple[float, ...]) -> np.ndarray:
        return quantiles(self.paths, tails(levels))

    def observations(self) -> np.ndarray:
        return self.paths

    @cached_property
    def paths(self) -> np.ndarray:
        problem = self.inference.problem
        rng = Stream.NOISE.generator(self.inference.seed, self.rows[0])
        chance = np.nan_to_num(chances(self.level_draws[..., PAST - 1 :])[..., 1:])
        noise = problem.spec.noise
        assert isinstance(noise, Losses)
        at_risk = self._last(problem.rows.weight * (1 - hazards(problem.rows.target)))[..., 0]
        dispersion = self.inference.estimate.dispersion[self.rows, None, None]
        first = left = np.maximum(whole_customers(noise.customers(at_risk, dispersion)), 1)
        shares = np.empty(chance.shape)
        for step in range(self.horizon):
            left = rng.binomial(left, 1 - chance[..., step])
            shares[..., step] = left / first
        return self._last_level * shares


def _steps(horizon: int) -> np.ndarray:
    return np.arange(1, horizon + 1)
