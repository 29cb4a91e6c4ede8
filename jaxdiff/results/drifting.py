"""A drifting fit's future: paths that continue from the filtered state, with the drift going on."""

from collections.abc import Iterator

import numpy as np

from jaxdiff import limits
from jaxdiff.batch import memory
from jaxdiff.batch.runner import Take, run, take, width_for
from jaxdiff.dynamics.evaluate import MOMENTS
from jaxdiff.dynamics.state_space import Origin, Shocks, sample_path
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import Spread, quantiles, report_failures, tails
from jaxdiff.results.paths import USUAL_DRAWS, Bands, Bounds, adding_up
from jaxdiff.results.scenario import Scenario, future_covariates, future_times

_LEAST_STEPS = 8
_COPIES = 32  # of a slab's paths: states, shocks and outputs

# Times ahead, in observed spans: while the parameters still drift, and while the model settles.
_DRIFTING = np.linspace(0, 1, 33)[1:]
_SETTLING = np.geomspace(1, 60, 33)[1:]
_SETTLED = 0.01  # the most that the last quarter of the points may still move, as a share of the top
_CLEAR_FALL = 0.02  # of active users from their top, for that to count as a peak


def in_slabs(inference: Inference, rows: np.ndarray, draws: int, steps: int) -> Iterator[np.ndarray]:
    values = draws * max(steps, _LEAST_STEPS) * inference.problem.spec.members
    return (rows[slab] for slab in memory.slabs(len(rows), _COPIES * values))


def continued(
    inference: Inference, rows: np.ndarray, future: np.ndarray, shocks: Shocks, covariates: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Observations and outputs at the `future` times, as rows x draws x channels or series x steps.

    Every row gets the same shocks, so that its paths do not depend on the rest of the panel.
    """
    assert inference.drift is not None
    (draws, steps) = shocks.period.shape[:2]
    own = take(inference.problem.rows, rows)
    # Lengths are powers of two, so that a few programs serve every horizon. The padding takes no time.
    padding = max(1 << (steps - 1).bit_length(), _LEAST_STEPS) - steps
    future = _padded(future, padding)
    covariates = _padded(covariates, padding)
    times = np.hstack([own.times[:, -1:], future])
    knots = own.times[:, :2]
    table = own.covariates[:, :2]
    if covariates.shape[-1]:
        knots = np.hstack([own.times, future])
        table = np.hstack([own.covariates, covariates])
    own = own._replace(times=knots, covariates=table, target=None, weight=None)

    place, draw = np.divmod(np.arange(len(rows) * draws), draws)
    chosen = rows[:, None], inference.thinned(rows, draws, repeat=True)[1]
    origins = Origin(*(array[chosen].reshape(len(place), -1) for array in inference.drift.origins))
    shocks = Shocks(*(_padded(array, padding) for array in shocks))
    inputs = Take(own, place), Take(times, place), origins, Take(shocks, draw)
    observed, outputs = run(sample_path, inference.drift_spec, inputs, width=width_for(USUAL_DRAWS, True))

    def by_row(array: np.ndarray) -> np.ndarray:
        return array[:, :steps].reshape(len(rows), draws, steps, -1).swapaxes(-1, -2)

    return by_row(observed), {name: by_row(array) for name, array in outputs.items()}


def settling_outputs(
    inference: Inference, rows: np.ndarray, ahead: np.ndarray, draws: int
) -> dict[str, np.ndarray]:
    """The outputs at times `ahead` of the last observation, for questions about the long run.

    A market that wandered for ever would have no ceiling. So the drift goes on for as long again as the
    series has been observed, and then the parameters are held. Shocks to a period or the level are left out,
    since they would pass for peaks or for customers won.
    """
    seen = inference.problem.seen
    shocks = Shocks.drawn(inference.drift_spec, inference.seed, draws, ahead.shape[1])
    shocks = shocks._replace(period=0 * shocks.period, level=0 * shocks.level)
    held = inference.problem.rows.covariates[rows, -1:].repeat(ahead.shape[1], axis=1)
    moving_steps = (ahead <= (1 + ROUNDING_ERROR) * seen.span[rows, None]).sum(axis=1)
    found: dict[str, np.ndarray] = {}
    for count in np.unique(moving_steps):
        own = moving_steps == count
        moving = (np.arange(ahead.shape[1]) < count)[:, None]
        fading = shocks._replace(parameters=shocks.parameters * moving, trend=shocks.trend * moving)
        future = seen.times[rows[own], -1:] + ahead[own]
        for name, paths in continued(inference, rows[own], future, fading, held[own])[1].items():
            found.setdefault(name, np.empty((len(rows), *paths.shape[1:])))[own] = paths
    return found


def past_and_future(
    inference: Inference, rows: np.ndarray, ahead: np.ndarray, draws: int
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """For each row its times, and each output as draws x series x times: filtered, and then settling."""
    assert inference.drift is not None
    seen = inference.problem.seen
    futures = settling_outputs(inference, rows, ahead, draws)
    for place, row in enumerate(rows):
        count = seen.lengths[row]
        curves = {
            name: np.concatenate(
                [np.tile(past[row, :, :count], (draws, 1, 1)), futures[name][place]], axis=-1
            )
            for name, past in inference.drift.outputs.items()
        }
        yield np.append(seen.times[row, 1 : count + 1], seen.times[row, -1] + ahead[place]), curves


def stepped(
    inference: Inference, rows: np.ndarray, horizon: int, scenario: Scenario | None, draws: int, seed: int = 0
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """`continued`, over the next `horizon` steps of the data."""
    future = future_times(inference.problem, rows, horizon)
    shocks = Shocks.drawn(inference.drift_spec, inference.seed + seed, draws, horizon)
    return continued(
        inference, rows, future, shocks, future_covariates(inference.problem, rows, future, scenario)
    )


def observations(
    inference: Inference, rows: np.ndarray, horizon: int, scenario: Scenario | None, draws: int, seed: int = 0
) -> np.ndarray:
    """Future observations as rows x draws x channels x steps."""
    slabs = in_slabs(inference, rows, draws, horizon)
    paths = np.concatenate([stepped(inference, own, horizon, scenario, draws, seed)[0] for own in slabs])
    return adding_up(_floored(inference, rows, paths), inference.problem.model.sum_of_series)


def _floored(inference: Inference, rows: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Within the data's bounds, channel by channel. Shocks would otherwise pass for a curve that falls."""
    data = inference.problem.data
    members = inference.problem.spec.members
    own = data.take((rows[:, None] * members + np.arange(members)).ravel())
    by_series = paths.swapaxes(1, 2).reshape(len(own), len(data.channels), -1, paths.shape[-1]).copy()
    for channel, observed in enumerate([own.only_adopters(), own] if data.kind == "both" else [own]):
        by_series[:, channel] = Bounds.of(observed).on_paths(slice(None), by_series[:, channel])
    return by_series.reshape(len(rows), -1, *by_series.shape[2:]).swapaxes(1, 2)


def bands(inference: Inference, horizon: int, levels: tuple[float, ...], scenario: Scenario | None) -> Bands:
    """The paths' median and intervals as rows x channels x steps."""
    problem = inference.problem
    horizon = limits.horizon(horizon, len(inference.problem.data))
    shape = (len(problem.faults), problem.rows.target.shape[1], horizon)
    times = np.full(shape, np.nan)
    found = np.full((1 + 2 * len(levels), *shape), np.nan)
    failed = np.zeros(len(problem.faults))
    for rows in in_slabs(inference, inference.solved, USUAL_DRAWS, horizon):
        paths = observations(inference, rows, horizon, scenario, USUAL_DRAWS)
        times[rows] = (future_times(problem, rows, horizon) + problem.seen.origin[rows, None])[:, None]
        found[:, rows] = quantiles(paths, [0.5, *tails(levels)])
        failed[rows] = np.isnan(paths).any(axis=(2, 3)).mean(axis=1)
    report_failures(dict(zip(problem.data.names[:: problem.spec.members], failed)))
    return Bands(times, found[0], found[1:])


def outputs_at(
    inference: Inference,
    rows: np.ndarray,
    times: np.ndarray,
    horizon: int,
    scenario: Scenario | None,
    draws: int,
) -> dict[str, np.ndarray]:
    """Each output as rows x series x times: the filtered past, and then the median path."""
    drift = inference.drift
    seen = inference.problem.seen
    steps = max(horizon, 1)
    assert drift is not None
    found = {
        name: np.empty((len(rows), array.shape[1], times.shape[1])) for name, array in drift.outputs.items()
    }
    for places in in_slabs(inference, np.arange(len(rows)), draws, steps):
        ahead = stepped(inference, rows[places], steps, scenario, draws)[1]
        medians = {name: quantiles(paths, [0.5])[0] for name, paths in ahead.items()}
        future = future_times(inference.problem, rows[places], steps)
        for i, (place, row) in enumerate(zip(places, rows[places])):
            count = seen.lengths[row]
            knots = np.append(seen.times[row, 1 : count + 1], future[i])
            for name, past in drift.outputs.items():
                curves = np.hstack([past[row, :, :count], medians[name][i]])
                found[name][place] = [np.interp(times[place], knots, curve) for curve in curves]
    return found


def _padded(array: np.ndarray, padding: int) -> np.ndarray:
    return np.concatenate([array, array[:, -1:].repeat(padding, axis=1)], axis=1)


# Milestones of a drifting fit, read off the filtered past joined to each simulated future.


def drifting_milestones(inference: Inference, rows: np.ndarray, draws: int) -> Spread:
    """Each milestone as rows x series, and as rows x draws x series."""
    problem = inference.problem
    seen = inference.problem.seen
    ahead = seen.span[rows, None] * np.append(_DRIFTING, _SETTLING)
    by_row = []
    for count, (times, curves) in zip(seen.lengths[rows], past_and_future(inference, rows, ahead, draws)):
        users_leave = not np.array_equal(curves["active"], curves["adopters"], equal_nan=True)
        if problem.data.kind != "active":
            # A ceiling that drifts below a running total stops it, and cannot take adopters back.
            to_come = curves["adopters"][..., count - 1 :]
            np.maximum.accumulate(to_come, axis=-1, out=to_come)
        level = curves[problem.model.diffusing]
        active = curves["active"] * users_leave
        rate = None
        if "new" in curves and problem.model.diffusing == "adopters":
            # The filtered total is revised at every step, so its differences are not each period's sales.
            rate = curves["new"][..., 1:] / np.diff(times)
        by_row.append(_read_off(times, level, active, rate))
    drawn = {name: np.stack([each[name] for each in by_row]) for name in by_row[0]}
    drawn |= {f"{name}_on_clock": drawn[name] for name in MOMENTS}
    launch = inference.estimate.values[rows][:, problem.spec.positions("launch")].min(axis=1)[:, None, None]
    drawn |= {name: drawn[name] - launch for name in MOMENTS}
    return Spread({name: quantiles(array, [0.5])[0] for name, array in drawn.items()}, None, drawn)


def _read_off(
    times: np.ndarray, level: np.ndarray, active: np.ndarray, rate: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Curves are draws x series x times. Each milestone is draws x series."""
    total = level[..., -1]
    top = level.max(axis=-1)
    settled = np.abs(total - level[..., -len(_SETTLING) // 4]) <= _SETTLED * top
    share = level / np.where(settled & (total > _SETTLED * top), total, np.nan)[..., None]
    rate = np.diff(level) / np.diff(times) if rate is None else rate
    peak = rate.argmax(axis=-1)
    active_peak = active.argmax(axis=-1)
    falls = active[..., -1] < (1 - _CLEAR_FALL) * active.max(axis=-1)

    def at(curve: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.take_along_axis(curve, index[..., None], axis=-1)[..., 0]

    def reaches(goal: float) -> np.ndarray:
        after = np.maximum((share >= goal).argmax(axis=-1), 1)
        rise = at(share, after) - at(share, after - 1)
        part = np.clip((goal - at(share, after - 1)) / np.where(rise == 0, 1, rise), 0, 1)
        return times[after - 1] + part * (times[after] - times[after - 1])

    bounded = np.clip(share, 0, 1)
    # A drifting rate wobbles, so a dip in it is no chasm.
    undefined = np.full(total.shape, np.nan)
    return {
        "peak_time": np.where(np.isnan(top), np.nan, (times[peak] + times[peak + 1]) / 2),
        "peak_share": (at(share, peak) + at(share, peak + 1)) / 2,
        "peak_rate": at(rate, peak),
        "t95": reaches(0.95),
        "growth_span": reaches(0.95) - reaches(0.05),
        "gini": np.trapezoid(bounded * (1 - bounded), times),
        "chasm_time": undefined,
        "hazard_min_share": undefined,
        "active_peak_time": np.where(falls, times[active_peak], np.nan),
        "active_peak": np.where(falls, at(active, active_peak), np.nan),
        "ceiling": np.where(settled, total, np.nan),
    }
