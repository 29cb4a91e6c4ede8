"""`bootstrap`: refit on replicates of the data, all in one batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from jaxdiff import limits
from jaxdiff.batch import cluster, memory, progress
from jaxdiff.batch.runner import Take
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import FINEST_EXPLICIT, STEP_LADDER, Query
from jaxdiff.dynamics.likelihood import lags, on_fitted_scale, persistence
from jaxdiff.errors import JaxdiffError, unknown, warn
from jaxdiff.estimation.descent import minimise
from jaxdiff.estimation.search import grid_tolerance, relabelled, width_of
from jaxdiff.numerics import TINY
from jaxdiff.results.diagnostics import residual_correlation
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Draws, Inference

_CORRELATIONS = np.linspace(-0.98, 0.98, 50)
_INDEPENDENT = 1e-7  # a singular value: a weaker direction repeats the others
_LEAST_LEFT = 0.05  # of an error's variance after fitting. A point with less is not scaled up any further


# Schemes that turn one row's residuals into replicate errors.


class Errors(NamedTuple):
    residuals: np.ndarray  # replicates x channels x points
    fresh: np.ndarray  # the size of the new part of each error, against the estimate's dispersion
    correlation: np.ndarray


class _Evidence(NamedTuple):
    """What the residuals say about the errors, for each correlation in a grid."""

    probability: np.ndarray
    squares: np.ndarray
    innovations: np.ndarray  # at the likeliest correlation, with a mean square of one


@dataclass(frozen=True, eq=False)
class Residuals:
    """One row's residuals and the fitted curve's derivatives, both on the noise's own scale."""

    values: np.ndarray  # channels x points
    observed: np.ndarray
    jacobian: np.ndarray  # parameters x channels x points
    lags: np.ndarray  # steps since the previous point
    correlation: float
    differenced: bool

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal directions in which fitting has removed error."""
        flat = np.nan_to_num(self.jacobian * self.observed).reshape(len(self.jacobian), -1)
        flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), TINY)
        _, strengths, directions = np.linalg.svd(flat, full_matrices=False)
        return directions[strengths > _INDEPENDENT][: self.observed.sum() - 1].reshape(-1, *self.values.shape)

    @property
    def freedom(self) -> int:
        return int(self.observed.sum()) - len(self.basis)

    @cached_property
    def restored(self) -> np.ndarray:
        """Residuals scaled back up by what fitting took from each."""
        return self.values / np.sqrt(np.maximum(1 - (self.basis**2).sum(axis=0), _LEAST_LEFT))

    @cached_property
    def recursion(self) -> tuple[np.ndarray, np.ndarray]:
        """For each correlation, the weights of the previous error and of the innovation in each error."""
        kept, growth = persistence(_CORRELATIONS[:, None, None], self.lags)
        return kept * np.pad(self.observed[:, :-1], ((0, 0), (1, 0))) * self.observed, np.where(
            self.observed, growth, 1
        )

    @cached_property
    def evidence(self) -> _Evidence:
        """The restricted likelihood of the correlation. Plain residuals understate it badly."""
        kept, growth = (weights[:, None] for weights in self.recursion)
        stacked = np.concatenate([self.basis, self.values[None]])
        white = (stacked - kept * np.roll(stacked, 1, axis=-1)) / growth
        orthogonal, triangle = np.linalg.qr(white.reshape(*white.shape[:2], -1).transpose(0, 2, 1))
        pivots = np.maximum(np.abs(np.diagonal(triangle, axis1=1, axis2=2)), TINY**0.5)
        log = -np.log(growth).sum(axis=(1, 2, 3)) - np.log(pivots[:, :-1]).sum(axis=1)
        log -= self.freedom * np.log(pivots[:, -1])
        # Differencing has already removed persistence, so there the prior leans against much more.
        log += 2 * self.differenced * np.log1p(-(_CORRELATIONS**2))
        probability = np.exp(log - log.max())
        best = orthogonal[log.argmax()]
        leverage = (best[:, :-1] ** 2).sum(axis=1)
        innovations = (best[:, -1] / np.sqrt(np.maximum(1 - leverage, _LEAST_LEFT))).reshape(
            self.values.shape
        )
        innovations *= self.observed / np.sqrt(np.mean(innovations[self.observed] ** 2) + TINY)
        return _Evidence(probability / probability.sum(), pivots[:, -1] ** 2, innovations)

    def with_usual_noise(self, rng: np.random.Generator, residuals: np.ndarray) -> Errors:
        spread = np.sqrt(self.freedom / rng.chisquare(self.freedom, len(residuals)))
        return Errors(
            residuals, spread * np.sqrt(1 - self.correlation**2), np.full(len(spread), self.correlation)
        )


def autoregressive(own: Residuals, rng: np.random.Generator, count: int) -> Errors:
    """Flip the signs of the innovations, and rebuild errors with a drawn correlation and noise level."""
    probability, squares, innovations = own.evidence
    which = rng.choice(len(probability), count, p=probability)
    deviation = np.sqrt(squares[which] / rng.chisquare(own.freedom, count))
    # Points lead the axes here, so that the recursion runs over contiguous memory.
    kept, growth = (weights.T for weights in own.recursion)
    errors = (growth * innovations.T[..., None]).take(which, axis=-1)
    errors *= _signs(rng, errors.shape)
    for point in range(1, len(errors)):
        errors[point] += kept[point].take(which, axis=-1) * errors[point - 1]
    errors *= deviation
    fresh = deviation / max(np.sqrt((own.values**2).sum() / own.freedom), TINY**0.5)
    return Errors(errors.T, fresh, _CORRELATIONS[which])


def residual(own: Residuals, rng: np.random.Generator, count: int) -> Errors:
    pool = own.restored[own.observed]
    return own.with_usual_noise(rng, rng.choice(pool - pool.mean(), (count, *own.values.shape)))


def wild(own: Residuals, rng: np.random.Generator, count: int) -> Errors:
    return own.with_usual_noise(rng, own.restored * _signs(rng, (count, *own.values.shape)))


def block(own: Residuals, rng: np.random.Generator, count: int) -> Errors:
    """Moving blocks within each channel, longer the more persistent the residuals are."""
    errors = np.zeros((count, *own.values.shape))
    for channel, observed in enumerate(own.observed):
        pool = own.restored[channel, observed]
        if size := len(pool):
            # The length that is best for first-order autoregressive errors.
            best = (6**0.5 * own.correlation / (1 - own.correlation**2)) ** (2 / 3) * size ** (1 / 3)
            length = int(np.clip(round(best), 2, max(size // 3, 1)))
            starts = rng.integers(size, size=(count, -(-size // length), 1))
            index = (starts + np.arange(length)).reshape(count, -1)[:, :size] % size
            errors[:, channel, observed] = (pool - pool.mean())[index]
    return own.with_usual_noise(rng, errors)


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    size = int(np.prod(shape))
    bits = np.unpackbits(np.frombuffer(rng.bytes(-(-size // 8)), np.uint8), count=size)
    return (2 * bits.view(np.int8) - 1).reshape(shape)


_SCHEMES: dict[str, Callable[[Residuals, np.random.Generator, int], Errors]] = {
    scheme.__name__: scheme for scheme in (autoregressive, residual, wild, block)
}


# `bootstrap`: refit on replicates of the data, all in one batch.


if TYPE_CHECKING:
    from distributed import Client

# In log-likelihood: a replicate stops within about 0.004 standard errors of its optimum.
_TOLERANCE = 1e-5
_COPIES = 16  # of a replicate's points, that are held while it is drawn and fitted
_TOLERATED_FAILURES = 0.05
_STUCK = 100  # a standard error on the working scale
_LIFTED_TO = 4  # standard deviations below the prior's centre


class _Piece(NamedTuple):
    """Some replicates of one row."""

    row: int
    span: slice
    steps: int
    targets: np.ndarray


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    scheme: Literal["autoregressive", "residual", "wild", "block", "parametric"] | None = None,
    seed: int = 0,
    client: "Client | None" = None,
) -> Fit:
    """The same fit, with bootstrap draws in place of asymptotic errors.

    Args:
        fit: What `fit` returned.
        replicates: How many times to resample and refit each series.
        scheme: "autoregressive", "residual", "wild", "block" or "parametric". The default is
            autoregressive, which allows for correlated and unequal errors, or parametric for counts.
        seed: The same seed gives the same result.
        client: A Dask client to run on.

    Returns:
        A `Fit` with `draws`.

    Examples:
        >>> fit = jd.fit(jd.Bass(), jd.datasets.load("televisions"))
        >>> jd.bootstrap(fit, 200).draws.shape
        (200, 3)
    """
    if isinstance(fit, Fit) and fit.drifting:
        raise JaxdiffError(
            "A drifting fit cannot be bootstrapped: its errors are not exchangeable around one curve, and it "
            "already has draws. Use it as it is, or use sample(drift=True)."
        )
    if not isinstance(fit, Fit) or fit.method not in ("wald", "bootstrap"):
        raise JaxdiffError("bootstrap needs the result of fit(), as in bootstrap(fit(model, data), 1000).")
    inference = fit._solved()
    problem = inference.problem
    noise = inference.problem.spec.noise
    replicates = limits.count(replicates, "replicates", limits.REPLICATES, least=2)
    seed = limits.seed(seed)
    shape = (len(problem.faults), replicates)
    limits.at_most(
        shape[0] * replicates * len(problem.spec.slots),
        limits.RESULT_VALUES,
        "values in all replicates",
        "Ask for fewer.",
    )
    scheme = {None: "parametric" if noise.counts else "autoregressive", "moving-block": "block"}.get(
        scheme, scheme
    )
    if scheme not in (*_SCHEMES, "parametric"):
        raise unknown("bootstrap scheme", scheme, [*_SCHEMES, "parametric"])
    if noise.counts and scheme != "parametric":
        raise JaxdiffError(
            "Resampled residuals would not be counts. Use scheme='parametric' with this noise."
        )
    if not problem.spec.free or (problem.counts[inference.solved] <= len(problem.spec.free)).all():
        raise JaxdiffError(
            "The bootstrap needs a free parameter, and more points than parameters. Use sample()."
        )

    draws = Draws(
        np.full((*shape, len(problem.spec.slots)), np.nan), np.full(shape, np.nan), np.full(shape, np.nan)
    )
    with cluster.using(client), progress.bar("Bootstrapping", len(inference.solved) * replicates) as advance:
        width = width_of(problem, len(inference.solved) * replicates)
        for pieces in _batches(_pieces(inference, scheme, seed, draws)):
            _refit(inference, pieces, draws, width)
            advance(sum(len(piece.targets) for piece in pieces))
    return Fit(
        replace(
            inference,
            estimate=inference.estimate._replace(message=_with_failures(inference, draws)),
            draws=draws,
            method="bootstrap",
            seed=seed,
        )
    )


def _pieces(inference: Inference, scheme: str, seed: int, draws: Draws) -> Iterator[_Piece]:
    """Replicate targets, row by row. Each replicate's noise level and correlation go into `draws`."""
    problem = inference.problem
    estimate = inference.estimate
    replicates = draws.values.shape[1]
    noise = problem.spec.noise
    at_once = memory.at_once(_COPIES * problem.rows.target[0].size)
    # Resampled errors no longer cancel over the shares of a whole, so they must be larger to do as much harm.
    inflation = 1 / np.sqrt(1 - problem.redundant_share)
    for row, steps, own in _residuals(inference):
        rng = np.random.default_rng([seed, row])
        length = own.values.shape[1]
        mean = estimate.fitted[row, :, :length]
        scale = problem.rows.scale[row]
        for start in range(0, replicates, at_once):
            count = min(at_once, replicates - start)
            targets = np.empty((count, *problem.rows.target.shape[1:]))
            targets[..., length:] = scale
            if scheme == "parametric":
                errors = own.with_usual_noise(rng, np.empty((count, 0)))
                dispersion = (
                    estimate.dispersion[row] * errors.fresh[:, None, None] / np.sqrt(1 - own.correlation**2)
                )
                targets[..., :length] = noise.replicate(
                    rng,
                    np.broadcast_to(mean, (count, *mean.shape)),
                    scale,
                    dispersion,
                    problem.rows.weight[row, :, :length],
                )
            else:
                errors = _SCHEMES[scheme](own, rng, count)
                targets[..., :length] = noise.perturb(mean, inflation * errors.residuals, scale)
            channels, points = np.nonzero(~own.observed)
            targets[:, channels, points] = scale[channels, 0]
            span = slice(start, start + count)
            draws.dispersion[row, span] = estimate.dispersion[row] * errors.fresh
            draws.correlation[row, span] = errors.correlation
            yield _Piece(row, span, steps, targets)


def _residuals(inference: Inference) -> Iterator[tuple[int, int, Residuals]]:
    problem = inference.problem
    estimate = inference.estimate
    noise = inference.problem.spec.noise
    rows = problem.rows
    for chosen in inference.slabs(len(problem.spec.free) + 1, rows.target[0].size):
        query = Query(
            estimate.values[chosen],
            rows.times[chosen],
            rows.times[chosen],
            rows.covariates[chosen],
            estimate.factor[chosen],
        )
        tolerance = grid_tolerance(problem, chosen, estimate.dispersion[chosen])
        answer = evaluate.evaluate(evaluate.levels, problem.spec.on_grid(STEP_LADDER[0]), query, tolerance)
        correlations = residual_correlation(problem, chosen, estimate.fitted[chosen])
        for row, jacobian, steps, correlation in zip(chosen, answer.jacobian, answer.steps, correlations):
            if problem.counts[row] <= len(problem.spec.free):
                continue
            own = slice(problem.seen.lengths[row])
            mean = estimate.fitted[row, :, own]
            observed = rows.weight[row, :, own] > 0
            values = noise.residual(rows.target[row, :, own], mean, rows.scale[row]) * observed
            jacobian = on_fitted_scale(jacobian, rows.differenced[row], rows.opening[row])[..., own]
            jacobian = jacobian / np.maximum(noise.deviation(mean, rows.scale[row], 1.0), TINY)
            apart = lags(rows.times[row], rows.weight[row] > 0, rows.step[row])[:, own]
            yield (
                row,
                steps or max(FINEST_EXPLICIT, estimate.steps[row]),
                Residuals(values, observed, jacobian, apart, correlation, problem.seen.differenced[row]),
            )


def _batches(pieces: Iterator[_Piece]) -> Iterator[list[_Piece]]:
    """Gather pieces that share an integration grid into batches of bounded size."""
    waiting: dict[int, list[_Piece]] = {}
    sizes: dict[int, int] = {}
    for piece in pieces:
        waiting.setdefault(piece.steps, []).append(piece)
        sizes[piece.steps] = sizes.get(piece.steps, 0) + piece.targets.size
        if sizes[piece.steps] >= memory.at_once(_COPIES) / 2:
            del sizes[piece.steps]
            yield waiting.pop(piece.steps)
    yield from waiting.values()


def _refit(inference: Inference, pieces: list[_Piece], draws: Draws, width: int) -> None:
    problem = inference.problem
    spec = inference.problem.spec.on_grid(pieces[0].steps)
    sizes = [len(piece.targets) for piece in pieces]
    own = np.array([piece.row for piece in pieces])
    rows = np.repeat(own, sizes)
    targets = pieces[0].targets if len(pieces) == 1 else np.concatenate([piece.targets for piece in pieces])
    starts = np.repeat(_starts(inference, own), sizes, axis=0)
    found = minimise(spec, problem.priors, Take(problem.rows, rows), starts, width, None, _TOLERANCE, targets)
    values = relabelled(
        problem, spec.constrain(found.z, problem.rows.offset[rows], problem.rows.unit[rows], np)
    )
    values[~found.converged] = np.nan
    for piece, part in zip(pieces, np.split(values, np.cumsum(sizes))):
        draws.values[piece.row, piece.span] = part


def _starts(inference: Inference, rows: np.ndarray) -> np.ndarray:
    """The estimate, except that a parameter stuck at zero is lifted to where a replicate can move it."""
    own = inference.problem.rows
    z, error = inference.on_working_scale(rows)
    return np.where(error > _STUCK, np.maximum(z, own.centre[rows] - _LIFTED_TO * own.spread[rows]), z)


def _with_failures(inference: Inference, draws: Draws) -> np.ndarray:
    failed = np.isnan(draws.values[..., 0]).sum(axis=1)
    message = inference.estimate.message.copy()
    total = draws.values.shape[1]
    for row in inference.solved[failed[inference.solved] > 0]:
        message[row] = (
            f"{message[row]} {failed[row]} of {total} bootstrap replicates failed and are left out.".strip()
        )
    if (failed[inference.solved] > _TOLERATED_FAILURES * total).any():
        warn(
            f"Over {_TOLERATED_FAILURES:.0%} of some series' bootstrap replicates failed, so their intervals "
            "may mislead. See `stats`."
        )
    return message
