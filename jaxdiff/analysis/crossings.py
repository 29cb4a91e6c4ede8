"""`crossings`: when each series of a joint fit passes another."""

from functools import partial
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff.dynamics.evaluate import CHECKED_POINTS, LIFE_CYCLE_STEPS, LIFE_CYCLE_TOLERANCE, Query, evaluate
from jaxdiff.dynamics.spec import Spec
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array
from jaxdiff.results.drifting import past_and_future
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import Spread, checked_levels, quantiles
from jaxdiff.results.predictor import course_of

_SPANS_AHEAD = 2  # how far to look, in multiples of the time observed
_POINTS = 1025
_PATH_POINTS = 64
_DRAWS = 500
_ONLY_ROW = np.zeros(1, int)


def crossings(fit: Fit, level: float = 95) -> pd.DataFrame:
    """When each series first passes another, in the past or up to twice the observed time ahead.

    Args:
        fit: A fit of a joint model, such as `Substitution`.
        level: Of the interval, in percent.

    Returns:
        A row for each `series` and the one it `passes`, earliest first, with the date as `estimate`, `lo`
        and `hi`. A fit with draws adds the `chance` that it happens; pairs below one half are left out.

    Examples:
        >>> new = pd.Series([10, 20, 34, 51, 68], range(2020, 2025))
        >>> shares = jd.read(pd.DataFrame({"a": 100 - new, "b": new}), value=["a", "b"], kind="active")
        >>> dates = jd.crossings(jd.fit(jd.Substitution(), shares))
    """
    if not isinstance(fit, Fit) or not fit.model.joint or len(fit.data) < 2:
        raise JaxdiffError("crossings needs a joint model fitted to several series, such as Substitution.")
    inference = fit._solved()
    level = checked_levels(level)[0]
    problem = inference.problem
    times = course_of(inference).answer(_FirstCrossings(), _ONLY_ROW)
    lo, hi = times.interval(level, problem.degrees_of_freedom)
    chance = np.isfinite(times.point[:, None] if times.draws is None else times.draws).mean(axis=1)[0]
    series, other = np.nonzero((chance >= 0.5) & np.isfinite(times.point[0]))
    order = np.argsort(times.point[0, series, other], kind="stable")
    series = series[order]
    other = other[order]
    table = pd.DataFrame(
        {
            name: fit.data.clock.labels(each[0, series, other] + problem.seen.origin[0])
            for name, each in (("estimate", times.point), ("lo", lo), ("hi", hi))
        },
        pd.MultiIndex.from_arrays(
            [fit.data.index[series], fit.data.index[other]], names=["series", "passes"]
        ),
    )
    return table if times.draws is None else table.assign(chance=chance[series, other])


class _FirstCrossings:
    def on_curve(self, inference: Inference, rows: np.ndarray) -> Spread:
        problem = inference.problem
        axes = Query(
            None, (1 + _SPANS_AHEAD) * problem.seen.span, problem.rows.times, problem.rows.covariates
        )
        spec = problem.spec.on_grid(LIFE_CYCLE_STEPS)
        return inference.propagate(
            partial(evaluate, _along_curve, spec, tolerance=LIFE_CYCLE_TOLERANCE), rows, axes, _DRAWS
        )

    def on_paths(self, inference: Inference, rows: np.ndarray) -> Spread:
        ahead = (
            inference.problem.seen.span[:, None] * np.linspace(0, _SPANS_AHEAD, _PATH_POINTS + 1)[None, 1:]
        )
        ((times, curves),) = past_and_future(inference, rows, ahead, _DRAWS)
        draws = np.stack([_first_crossings(times, path, np) for path in curves["active"]])[None]
        return Spread(quantiles(draws, [0.5])[0], None, draws)


def _along_curve(spec: Spec, values: Array, query: Query) -> tuple[Array, Array]:
    times = query.times * np.linspace(0, 1, _POINTS)
    active = spec.outputs(values, times, query.knots, query.covariates)["active"]
    return _first_crossings(times, active, jnp), active[CHECKED_POINTS]


def _first_crossings(times: Any, levels: Any, xp: ModuleType) -> Any:
    """Series x series: when the first goes from below the second to above it; NaN if it never does.

    Entering above another does not count.
    """
    gap = levels[:, None] - levels[None]
    passes = (gap[..., :-1] < 0) & (gap[..., 1:] >= 0) & (levels[:, None, :-1] > 0)
    step = passes.argmax(axis=-1)
    happens = passes.any(axis=-1)
    before, after = (xp.take_along_axis(gap, step[..., None] + i, axis=-1)[..., 0] for i in (0, 1))
    fraction = before / xp.where(happens, before - after, 1)
    return xp.where(happens, times[step] + fraction * (times[step + 1] - times[step]), xp.nan)
