"""Peaks, valleys and other milestones of curves on a fine grid.

This is NumPy, because compiling it takes several times as long as compiling a fit. Curves are rows x
directions x series x times. Derivatives come by the complex step: a curve's imaginary part holds a tiny
multiple of its slope in each direction, and every choice of an index looks only at the real part.
"""

import numpy as np

_SETTLED = 1e-5
# Dips and bumps shallower than this share of their surroundings may be the solver's, not the model's.
_PROMINENCE = 3e-3
_ACTIVE_FALL = 1e-4  # of the highest level, for active users to have a peak
_VANISHED = 1e-3  # a curve that ends below this share of its top has no eventual total
# Near the ceiling the rate and the hazard are ratios of rounding errors, so these shares bound the search.
_LAST_RATE = 0.9999
_LAST_HAZARD = 0.99
_LAST_HAZARD_MINIMUM = 0.98


@np.errstate(all="ignore")  # what does not exist is masked at the end
def read_milestones(
    times: np.ndarray, level: np.ndarray, rate: np.ndarray, active: np.ndarray
) -> dict[str, np.ndarray]:
    """Each milestone as rows x directions x series, and whether the curve is still `unsettled`."""
    total = level[..., -1]
    top = _plain(level).max(axis=-1)
    share = level / total[..., None]
    plain_total, plain_share, plain_rate, plain_active = map(_plain, (total, share, rate, active))
    unsettled = _is_unsettled(times, _plain(level), top)
    settles = ~unsettled & (plain_total > _VANISHED * top)

    least_rate = _PROMINENCE * plain_rate.max(axis=-1, keepdims=True)
    peak, has_peak = _highest_top(rate, plain_rate, plain_rate > least_rate)
    peak = np.where(has_peak, peak, 0)
    chasm, has_chasm = _deepest_valley(rate, least_rate, plain_share < _LAST_RATE)
    hazard = np.where(plain_share < _LAST_HAZARD, rate / (total[..., None] - level), 0)
    least_hazard, hazard_dips = _deepest_valley(
        hazard,
        _PROMINENCE * np.abs(_plain(hazard)),
        (plain_share < _LAST_HAZARD_MINIMUM) & (_plain(level) > 0),
    )
    clearly_above_end = plain_active[..., -1:] + _ACTIVE_FALL * plain_active.max(axis=-1, keepdims=True)
    active_peak, active_falls = _highest_top(active, plain_active, plain_active > clearly_above_end)
    t05, t95 = (_time_of_share(times, share, goal) for goal in (0.05, 0.95))

    def only(exists: np.ndarray, **found: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.where(exists, value, np.nan) for name, value in found.items()}

    peak_time = np.where(has_peak, _at(times, peak), 0)
    return {
        **only(~unsettled, peak_time=peak_time, peak_rate=_at(rate, peak), ceiling=total),
        **only(settles, peak_share=_at(share, peak), t95=t95, growth_span=t95 - t05),
        **only(settles & (plain_total > _LAST_HAZARD * top), gini=np.trapezoid(share * (1 - share), times)),
        **only(~unsettled & has_chasm, chasm_time=_at(times, chasm)),
        **only(settles & hazard_dips, hazard_min_share=_at(share, least_hazard)),
        **only(active_falls, active_peak_time=_at(times, active_peak), active_peak=_at(active, active_peak)),
        "unsettled": unsettled + np.zeros(total.shape),
    }


def _plain(curve: np.ndarray) -> np.ndarray:
    return curve[:, :1].real


def _pick(curve: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(curve, index[..., None], axis=-1)[..., 0]


def _is_unsettled(times: np.ndarray, level: np.ndarray, top: np.ndarray) -> np.ndarray:
    halfway = _pick(level, (times >= times[..., -1:] / 2).argmax(axis=-1))
    still_moving = np.abs(level[..., -1] - halfway) > _SETTLED * top
    began_earlier = (times[..., 0] < 0) & (level[..., 0] > _SETTLED * top)
    return still_moving | began_earlier | (top <= 0)


def _at(curve: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Quadratic interpolation at a fractional index."""
    index = np.clip(np.round(np.nan_to_num(_plain(place))), 1, curve.shape[-1] - 2).astype(int)
    before, middle, after = (_pick(curve, index + shift) for shift in (-1, 0, 1))
    offset = place - index
    return middle + offset * ((after - before) + offset * (after - 2 * middle + before)) / 2


def _time_of_share(times: np.ndarray, share: np.ndarray, goal: float) -> np.ndarray:
    after = (_plain(share) >= goal).argmax(axis=-1)
    below = _pick(share, after - 1)
    above = _pick(share, after)
    return np.where(after > 0, _at(times, after - 1 + (goal - below) / (above - below)), np.nan)


def _highest_top(curve: np.ndarray, merit: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fractional index of the allowed interior maximum with most merit, and whether there is one."""
    plain = _plain(curve)
    inner = plain[..., 1:-1]
    tops = (inner > plain[..., :-2]) & (inner >= plain[..., 2:]) & allowed[..., 1:-1]
    index = 1 + np.where(tops, merit[..., 1:-1], -np.inf).argmax(axis=-1)
    before, middle, after = (_pick(curve, index + shift) for shift in (-1, 0, 1))
    bend = before - 2 * middle + after
    return index + np.where(bend.real < 0, (before - after) / (2 * bend), 0), tops.any(axis=-1)


def _deepest_valley(
    curve: np.ndarray, least_depth: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    plain = _plain(curve)
    highest_before = np.maximum.accumulate(plain, axis=-1)
    highest_after = np.maximum.accumulate(plain[..., ::-1], axis=-1)[..., ::-1]
    depth = np.minimum(highest_before, highest_after) - plain
    return _highest_top(-curve, depth, allowed & (depth > least_depth))
