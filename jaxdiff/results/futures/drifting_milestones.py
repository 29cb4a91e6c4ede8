"""Milestones of a drifting fit, read off the filtered past joined to each simulated future."""

import numpy as np

from jaxdiff.dynamics.evaluate import MOMENTS
from jaxdiff.results.futures.drifting import past_and_future
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import Spread, quantiles

# Times ahead, in observed spans: while the parameters still drift, and while the model settles.
_DRIFTING = np.linspace(0, 1, 33)[1:]
_SETTLING = np.geomspace(1, 60, 33)[1:]
_SETTLED = 0.01  # the most that the last quarter of the points may still move, as a share of the top
_CLEAR_FALL = 0.02  # of active users from their top, for that to count as a peak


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
