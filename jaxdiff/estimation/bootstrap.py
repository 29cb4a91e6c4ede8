"""`bootstrap`: refit on replicates of the data, all in one batch."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdiff import limits
from jaxdiff.batch import cluster, memory, progress
from jaxdiff.batch.runner import Take, run, take
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import FINEST_EXPLICIT, STEP_LADDER, Query
from jaxdiff.dynamics.likelihood import on_fitted_scale
from jaxdiff.dynamics.noise import Noise
from jaxdiff.dynamics.spec import Precision, Row
from jaxdiff.errors import JaxdiffError, warn
from jaxdiff.estimation.descent import minimise
from jaxdiff.estimation.resampling import (
    REPLICATE_TOLERANCE,
    ErrorModel,
    Replicates,
    Scheme,
    checked_scheme,
    error_model,
    replicate_start,
    replicates_of,
)
from jaxdiff.estimation.search import grid_tolerance, relabelled, width_of
from jaxdiff.models.base import Array
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Draws, Inference

if TYPE_CHECKING:
    from distributed import Client

_COPIES = 16  # of a replicate's points, that are held while it is drawn and fitted
TOLERATED_FAILURES = 0.05
_ERROR_MODEL_COPIES = 8
_ROWS_A_CHUNK = 8
_BLOCK = 128  # replicates that are drawn together
_BLOCKS_A_CHUNK = 8


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    scheme: Scheme | None = None,
    seed: int = 0,
    client: "Client | None" = None,
    dtype: Precision = "float64",
) -> Fit:
    """The same fit, with bootstrap draws in place of asymptotic errors.

    Args:
        fit: What `fit` returned.
        replicates: How many times to resample and refit each series.
        scheme: "autoregressive", "residual", "wild", "block" or "parametric". The default is
            autoregressive, which allows for correlated and unequal errors, or parametric for counts.
        seed: The same seed gives the same result.
        client: A Dask client to run on.
        dtype: As for `fit`.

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
    inference = replace(inference, problem=inference.problem.in_precision(dtype))
    problem = inference.problem
    replicates = limits.count(replicates, "replicates", limits.REPLICATES, least=2)
    seed = limits.seed(seed)
    limits.at_most(
        len(problem.faults) * replicates * len(problem.spec.slots),
        limits.RESULT_VALUES,
        "values in all replicates",
        "Ask for fewer.",
    )
    scheme = checked_scheme(scheme, problem.spec.noise)
    if not problem.spec.free or (problem.counts[inference.solved] <= len(problem.spec.free)).all():
        raise JaxdiffError(
            "The bootstrap needs a free parameter, and more points than parameters. Use sample()."
        )

    with cluster.using(client):
        drawn = bootstrapped(inference, replicates, scheme, seed)
    again = partial(bootstrap, replicates=replicates, scheme=scheme, seed=seed, dtype=problem.dtype)
    return Fit(replace(drawn, calls=inference.calls and (inference.calls[0], again)))


def bootstrapped(inference: Inference, replicates: int, scheme: Scheme, seed: int) -> Inference:
    problem = inference.problem
    shape = (len(problem.faults), replicates)
    draws = Draws(
        np.full((*shape, len(problem.spec.slots)), np.nan), np.full(shape, np.nan), np.full(shape, np.nan)
    )
    with progress.bar("Bootstrapping", len(inference.solved) * replicates) as advance:
        width = width_of(problem, len(inference.solved) * replicates)
        for rows, steps, errors in _error_models(inference):
            for span in _spans(len(rows), replicates, problem.rows.target[0].size):
                own, first, count = span
                drawn = _replicates(inference, rows[own], take(errors, own), scheme, seed, first, count)
                chosen = rows[own], slice(first, first + count)
                draws.values[chosen] = _refit(inference, rows[own], steps, drawn.targets, width)
                draws.dispersion[chosen] = inference.estimate.dispersion[rows[own], None] * drawn.fresh
                draws.correlation[chosen] = drawn.correlation
                advance(drawn.fresh.size)
    estimate = inference.estimate._replace(message=_with_failures(inference, draws))
    return replace(inference, estimate=estimate, draws=draws, method="bootstrap", seed=seed)


def _error_models(inference: Inference) -> Iterator[tuple[np.ndarray, int, ErrorModel]]:
    """Rows that share an integration grid, that grid, and what their residuals say of their errors."""
    problem = inference.problem
    estimate = inference.estimate
    spec = problem.spec
    rows = problem.rows
    for chosen in inference.slabs(len(spec.free) + _ERROR_MODEL_COPIES, rows.target[0].size):
        chosen = chosen[problem.counts[chosen] > len(spec.free)]
        if not len(chosen):
            continue
        times = rows.times[chosen]
        query = Query(estimate.values[chosen], times, times, rows.covariates[chosen], estimate.factor[chosen])
        tolerance = grid_tolerance(problem, chosen, estimate.dispersion[chosen])
        answer = evaluate.evaluate(evaluate.levels, spec.on_grid(STEP_LADDER[0]), query, tolerance)
        flags = (flag[chosen, None, None, None] for flag in (rows.differenced, rows.opening))
        inputs = Take(rows, chosen), estimate.fitted[chosen], on_fitted_scale(answer.jacobian, *flags)
        errors = run(_error_model, spec.noise, inputs, width=_ROWS_A_CHUNK)
        grids = np.where(answer.steps, answer.steps, np.maximum(FINEST_EXPLICIT, estimate.steps[chosen]))
        for steps in np.unique(grids):
            yield chosen[grids == steps], steps, take(errors, grids == steps)


def _error_model(noise: Noise, _: tuple, inputs: tuple[Row, Array, Array]) -> ErrorModel:
    return error_model(noise, *inputs)


def _spans(rows: int, replicates: int, points: int) -> Iterator[tuple[slice, int, int]]:
    """Batches of bounded size: some rows, their first replicate, and how many."""
    blocks = max(memory.at_once(_COPIES * points * _BLOCK), 1)
    rows_at_once = max(blocks // -(-replicates // _BLOCK), 1)
    for start in range(0, rows, rows_at_once):
        for first in range(0, replicates, blocks * _BLOCK):
            yield slice(start, start + rows_at_once), first, min(blocks * _BLOCK, replicates - first)


def _replicates(
    inference: Inference,
    rows: np.ndarray,
    errors: ErrorModel,
    scheme: Scheme,
    seed: int,
    first: int,
    count: int,
) -> Replicates:
    """As rows x replicates. Each block of them has a key of its own, so that batching changes nothing."""
    problem = inference.problem
    blocks = first // _BLOCK + np.arange(-(-count // _BLOCK))
    owner = np.repeat(np.arange(len(rows)), len(blocks))
    keys = np.stack([np.random.SeedSequence([seed, row]).generate_state(2) for row in rows])
    inputs = (
        Take(problem.rows, rows[owner]),
        Take(errors, owner),
        inference.estimate.dispersion[rows[owner]],
        keys[owner],
        np.tile(blocks, len(rows)),
    )
    # Resampled errors no longer cancel over the shares of a whole, so they must be larger to do as much harm.
    inflation = 1 / np.sqrt(1 - problem.redundant_share)
    found = run(_block_of_replicates, (problem.spec.noise, scheme), inputs, inflation, width=_BLOCKS_A_CHUNK)
    return jax.tree.map(lambda array: array.reshape(len(rows), -1, *array.shape[2:])[:, :count], found)


def _block_of_replicates(static: tuple[Noise, Scheme], inflation: Array, inputs: tuple) -> Replicates:
    row, errors, dispersion, key, block = inputs
    key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), block)
    return replicates_of(*static, row, errors, dispersion, key, _BLOCK, inflation)


def _refit(inference: Inference, rows: np.ndarray, steps: int, targets: Any, width: int) -> np.ndarray:
    """Rows x replicates x slots, with NaN for a replicate that failed."""
    problem = inference.problem
    spec = replace(problem.spec.on_grid(steps), dtype=problem.dtype)
    count = targets.shape[1]
    owners = Take(problem.rows, np.repeat(rows, count))
    starts = np.repeat(_starts(inference, rows), count, axis=0)
    flat = targets.reshape(-1, *targets.shape[2:])
    found = minimise(spec, problem.priors, owners, starts, width, None, REPLICATE_TOLERANCE, flat)
    z = found.z.reshape(len(rows), count, -1)
    values = spec.constrain(z, problem.rows.offset[rows, None], problem.rows.unit[rows, None], np)
    values = relabelled(problem.model, spec, values)
    values[~found.converged.reshape(len(rows), count)] = np.nan
    return values


def _starts(inference: Inference, rows: np.ndarray) -> np.ndarray:
    own = inference.problem.rows
    return replicate_start(*inference.on_working_scale(rows), own.centre[rows], own.spread[rows])


def _with_failures(inference: Inference, draws: Draws) -> np.ndarray:
    failed = np.isnan(draws.values[..., 0]).sum(axis=1)
    message = inference.estimate.message.copy()
    total = draws.values.shape[1]
    for row in inference.solved[failed[inference.solved] > 0]:
        message[row] = (
            f"{message[row]} {failed[row]} of {total} bootstrap replicates failed and are left out.".strip()
        )
    if (failed[inference.solved] > TOLERATED_FAILURES * total).any():
        warn(
            f"Over {TOLERATED_FAILURES:.0%} of some series' bootstrap replicates failed, so their intervals "
            "may mislead. See `stats`."
        )
    return message
