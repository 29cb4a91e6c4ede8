"""Questions about rivals in a joint fit: where they come to rest, and when one passes another."""

from functools import partial
from itertools import combinations
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff.dynamics.evaluate import CHECKED_POINTS, LIFE_CYCLE_STEPS, LIFE_CYCLE_TOLERANCE, Query, evaluate
from jaxdiff.dynamics.spec import Spec
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array
from jaxdiff.models.displacement import LotkaVolterra
from jaxdiff.results.drifting import past_and_future
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import Spread, checked_levels, quantiles, tails
from jaxdiff.results.predictor import predictor_of

_DRAWS = 2000
_LIMIT = 30  # on the working scale; a draw along an unidentified direction would otherwise overflow
# By the signs of the room that the second takes from the first, and the first from the second.
_RELATIONS = {
    (1, 1): "rivalry",
    (-1, -1): "mutual help",
    (-1, 1): "{0} preys on {1}",
    (1, -1): "{1} preys on {0}",
    (1, 0): "{1} harms {0}",
    (0, 1): "{0} harms {1}",
    (-1, 0): "{1} helps {0}",
    (0, -1): "{0} helps {1}",
    (0, 0): "independence",
}

_SPANS_AHEAD = 2  # how far to look, in multiples of the time observed
_POINTS = 1025
_PATH_POINTS = 64
_CROSSING_DRAWS = 500
_ONLY_ROW = np.zeros(1, int)


class Coexistence(NamedTuple):
    """What `coexistence` returns."""

    relations: pd.DataFrame
    rest_point: pd.DataFrame
    chance_stable: float


def coexistence(fit: Fit, level: float = 95) -> Coexistence:
    """Name the relation of each pair of rivals, and find the point at which all of them rest.

    Args:
        fit: A fit of `LotkaVolterra`. A drifting one is judged by its latest parameters.
        level: Of the rest point's interval, in percent.

    Returns:
        `relations` has each pair's most likely `relation` and its `chance`. `rest_point` has each series'
        level as `estimate`, `lo` and `hi`, with the `chance` that it is positive; a negative level means
        that they cannot all last. `chance_stable` is the chance that the point is positive and that the
        rivals return to it after a disturbance.

    Examples:
        >>> truth = dict(K=[100, 80], r=[0.5, 0.3], alpha=[0.5, 0.4], initial=[2, 1])
        >>> curves = jd.simulate(jd.LotkaVolterra(), truth, range(1, 41))[["active_1", "active_2"]]
        >>> fit = jd.fit(jd.LotkaVolterra(), jd.read(curves, kind="active"))
        >>> jd.coexistence(fit).relations.relation.item()
        'rivalry'
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model, LotkaVolterra):
        raise JaxdiffError("coexistence needs a fit of LotkaVolterra.")
    inference = fit._solved()
    level = checked_levels(level)[0]
    names = fit.data.index
    spec = inference.problem.spec
    values = _parameter_draws(inference)
    capacity = values[:, spec.positions("K")]
    rate = values[:, spec.positions("r")]
    others = np.stack([values[:, spec.positions(name)] for name in fit.model.elements(["alpha"])], axis=-1)
    alpha = np.ones((len(values), len(names), len(names)))
    alpha[:, ~np.eye(len(names), dtype=bool)] = others.reshape(len(values), -1)

    rest = (np.linalg.pinv(alpha) @ capacity[..., None])[..., 0]
    jacobian = -(rate * rest / capacity)[..., None] * alpha
    stable = (rest > 0).all(axis=1) & (np.linalg.eigvals(jacobian).real < 0).all(axis=1)
    summary = quantiles(rest[None], [0.5, *tails([level])])[:, 0].T
    rest_point = pd.DataFrame(summary, names, ["estimate", "lo", "hi"]).assign(chance=(rest > 0).mean(axis=0))
    return Coexistence(_relations(alpha, names), rest_point, float(stable.mean()))


def _relations(alpha: np.ndarray, names: pd.Index) -> pd.DataFrame:
    rows = []
    for i, j in combinations(range(len(names)), 2):
        signs, counts = np.unique(np.sign(alpha[:, [i, j], [j, i]]).astype(int), axis=0, return_counts=True)
        relation = _RELATIONS[tuple(signs[counts.argmax()])].format(names[i], names[j])
        rows.append((names[i], names[j], relation, counts.max() / len(alpha)))
    return pd.DataFrame(rows, columns=["series", "other", "relation", "chance"]).set_index(
        ["series", "other"]
    )


def _parameter_draws(inference: Inference) -> np.ndarray:
    """Draws x slots. An asymptotic fit's are normal on the working scale."""
    if inference.draws is not None:
        return inference.draws.values[inference.thinned(np.zeros(1, int), _DRAWS)][0]
    spec = inference.problem.spec
    rows = inference.problem.rows
    z = inference.on_working_scale(slice(1))[0][0]
    root = inference.estimate.factor[0, spec.free] / spec.slope(z, rows.unit[0], np)[:, None]
    steps = np.random.default_rng(inference.seed).standard_normal((_DRAWS, root.shape[1])) @ root.T
    return spec.constrain(np.clip(z + steps, -_LIMIT, _LIMIT), rows.offset[0], rows.unit[0], np)


# `crossings`: when each series of a joint fit passes another.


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
    times = predictor_of(inference).answer(_FirstCrossings(), _ONLY_ROW)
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
            partial(evaluate, _along_curve, spec, tolerance=LIFE_CYCLE_TOLERANCE), rows, axes, _CROSSING_DRAWS
        )

    def on_paths(self, inference: Inference, rows: np.ndarray) -> Spread:
        ahead = (
            inference.problem.seen.span[:, None] * np.linspace(0, _SPANS_AHEAD, _PATH_POINTS + 1)[None, 1:]
        )
        ((times, curves),) = past_and_future(inference, rows, ahead, _CROSSING_DRAWS)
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
    before = xp.take_along_axis(gap, step[..., None] + 0, axis=-1)[..., 0]
    after = xp.take_along_axis(gap, step[..., None] + 1, axis=-1)[..., 0]
    fraction = before / xp.where(happens, before - after, 1)
    return xp.where(happens, times[step] + fraction * (times[step + 1] - times[step]), xp.nan)
