"""`coexistence`: how the rivals of a Lotka-Volterra fit affect each other, and where they come to rest."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.errors import JaxdiffError
from jaxdiff.models.displacement import LotkaVolterra
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import checked_levels, quantiles, tails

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
    capacity, rate = (values[:, spec.positions(name)] for name in ("K", "r"))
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
