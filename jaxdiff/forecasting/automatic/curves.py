"""Diffusion curves fitted to the recent past under weak priors, and continued from the last level."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdiff.batch.runner import bucket
from jaxdiff.data.container import Data
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.problem import pose
from jaxdiff.estimation.optimise.mode import find_mode
from jaxdiff.forecasting.automatic.history import Histories
from jaxdiff.forecasting.automatic.trends import Tempo
from jaxdiff.models.base import Model
from jaxdiff.models.bass import Bass
from jaxdiff.models.curves import Gompertz
from jaxdiff.results.diagnostics import covariance_root


class Recipe(NamedTuple):
    model: Model
    on: str  # for stocks; sales are always fitted as they are
    memory: float


RECIPES = (Recipe(Gompertz(), "levels", 0.8), Recipe(Bass(), "increments", 0.85))
NAMES = tuple(recipe.model.name for recipe in RECIPES)


class Continuation(NamedTuple):
    ratio: np.ndarray  # rows x leads: the log of the forecast over the level that it continues from
    room: np.ndarray  # rows x 3: the adopters still to come, and a 95% interval for them


def continued(recipe: Recipe, past: Histories, tempo: Tempo, leads: np.ndarray, sales: bool) -> Continuation:
    data = _as_data(past, tempo.level, sales)
    on = "increments" if sales else recipe.on
    problem = pose(recipe.model, data, on=on, default_priors=True, skip_first=not sales)
    rows, spec, now = problem.rows, problem.spec, problem.rows.times[:, -1:]
    fading = tempo.fade(recipe.memory)[:, None] ** (now - rows.times[:, 1:])
    found = find_mode(replace(problem, rows=rows._replace(weight=rows.weight * fading[:, None]))).optimum
    values = spec.constrain(found.z, rows.offset, rows.unit, np)

    ends = now + np.pad(leads, ((0, 0), (1, 0)))
    times = np.hstack([ends, ends - 1]) if sales else ends
    times = np.pad(times, ((0, 0), (0, bucket(times.shape[1]) - times.shape[1])), "edge")
    query = evaluate.Query(values, times, times[:, :2], rows.covariates[:, :2])
    levels = evaluate.evaluate(evaluate.levels, spec, query).value[:, 0]
    curve = levels[:, : ends.shape[1]]
    if sales:
        curve = curve - levels[:, ends.shape[1] : 2 * ends.shape[1]]
    # Values were divided by the level, so adding the curve's gain to 1 continues from there.
    by_gain = recipe.on == "increments" and not sales
    ratio = 1 + curve[:, 1:] - curve[:, :1] if by_gain else curve[:, 1:] / np.maximum(curve[:, :1], 1e-300)

    size = spec.free.index(spec.ceilings[0])
    error = np.linalg.norm(covariance_root(found.curvature)[0][:, size], axis=-1)
    markets = values[:, spec.ceilings] * np.exp(np.minimum(error, 5)[:, None] * [0, -1.96, 1.96])
    room = np.maximum(markets - levels[:, :1], 0) * tempo.level[:, None]
    return Continuation(np.log(np.clip(np.nan_to_num(ratio, nan=1), 1e-6, 1e6)), room)


def _as_data(past: Histories, level: np.ndarray, sales: bool) -> Data:
    count, depth = past.values.shape
    lengths = np.minimum(past.age, depth).astype(int)[:, None]
    points = np.arange(lengths.max())
    held = np.where(points < lengths, 1, np.nan)
    values = np.take_along_axis(past.values, np.minimum(points + depth - lengths, depth - 1), axis=1)
    return Data(
        names=np.arange(count),
        times=(points + 1 + past.age[:, None] - lengths) * held,
        values=(values * held / level[:, None])[:, None],
        steps=np.ones(count),
        launches=np.zeros(count),
        faults=np.full(count, "", object),
        kind="new" if sales else "active",
    )
