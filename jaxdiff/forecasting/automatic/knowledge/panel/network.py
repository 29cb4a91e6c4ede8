"""The learnt correction. It weighs a panel's past errors in two ways, and decides how far to trust each.

1. Likeness: each of a few heads takes a mean over the past origins that resemble this one.
2. Regression: the errors are regressed on learnt features of their origins. The same regression is also
   fitted without the latest outcomes and tested on them, which shows whether the panel's lessons last.

A gate mixes those estimates into a shift of the median, and widens or narrows each side. It can only scale
what the panel has shown, so a panel without errors moves no median. `training/panels.py` makes the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.dynamics.scoring.linalg import solve_positive
from jaxdiff.forecasting.automatic.knowledge.panel.states import LEARNT_LEADS, Lessons, States
from jaxdiff.forecasting.automatic.unaided.network import Weights
from jaxdiff.models.base import Array

HEADS = 6
KEY_WIDTH = 6
REGRESSORS = 20
MULTIPLIERS = 5  # of the features, that vary with the lead
DISTANCES = 6
SHIFTS = 3 * HEADS + 1  # estimates that the gate mixes
_LOG_LEADS = np.log(LEARNT_LEADS) / 2 - 1
_WILD_ERROR = 2.5  # spreads. Larger errors are squashed, so that a few cannot decide
_LARGEST_LOGIT = 8.0
_LARGEST_WIDENING = 1.5  # as a log
_SMALL = 1e-12
_TESTED_SHARE = 0.3  # of the lessons: the latest, on which the regression is tested
_USUAL_MISS = 0.62  # the mean absolute error, in spreads, of normal errors


class Scales(NamedTuple):
    """The panel's own yardsticks."""

    level: Array
    level_deviation: Array
    high_level: Array
    spread: Array  # by lead
    ago: Array


class Summary(NamedTuple):
    """All that is kept of the lessons."""

    scales: Scales
    places: Array  # lessons x (level, growth, age, series)
    keys: Array
    recency: Array  # heads x lessons
    values: Array  # lessons x (known, error in spreads, error, move, miss) x leads
    coefficients: Array
    facts: Array


def summarised(weights: Weights, lessons: Lessons) -> Summary:
    states, ago, errors, series_count = lessons
    known = ~jnp.isnan(errors)
    errors = jnp.where(known, errors, 0)
    scales = _scales(states, ago)
    hidden = _embedded(weights, states, scales)
    scores = _WILD_ERROR * jnp.tanh(errors / states.spread / _WILD_ERROR)
    tamed = scores * states.spread
    ages = jnp.stack([jnp.log1p(ago), ago / scales.ago])

    design = _design(weights, states, hidden, scales)
    importance = known * _importance(weights, lessons, scales)
    coefficients = _ridge(weights, design, scores, importance)
    is_tested = (ago <= scales.ago)[:, None]
    was_known = ago[:, None] - LEARNT_LEADS[None] >= scales.ago
    foreseen = design @ _ridge(weights, design, scores, importance * was_known)
    tested = importance * is_tested / ((importance * is_tested).sum() + _SMALL)
    power = (tested * foreseen**2).sum()
    facts = [
        jnp.tanh((tested * foreseen * scores).sum() / (power + 0.02)),
        jnp.log(power + 0.01) / 2 + 1,
        jnp.log(series_count) / 2 - 1,
        jnp.log1p(known[:, 0].sum()) / 2 - 2,
        jnp.log(scales.ago) - 1,
        jnp.log(scales.level_deviation),
    ]
    return Summary(
        scales,
        _places(states, scales),
        (hidden @ weights["key"]).reshape(-1, HEADS, KEY_WIDTH),
        -jax.nn.softplus(weights["distance"][:, -2:]) @ ages,
        jnp.stack([known, scores, tamed, known * states.median + tamed, jnp.abs(scores)], axis=1),
        coefficients,
        jnp.stack(facts),
    )


def corrections(weights: Weights, summary: Summary, states: States) -> tuple[Array, Array]:
    """Origins x leads: the shift of the median; and that x 2: the factors of the lower and upper side."""
    hidden = _embedded(weights, states, summary.scales)
    likeness = _likeness(weights, summary, states, hidden)
    sums = jnp.einsum("ohn,nvl->volh", likeness, summary.values)
    squares = jnp.einsum("ohn,nl->olh", likeness**2, summary.values[:, 0])
    total = sums[0] + jnp.sqrt(_SMALL)
    is_shown = sums[0] / total
    score, error, move, miss = sums[1:] / total[None]
    spread = states.spread[..., None]
    regressed = (_design(weights, states, hidden, summary.scales) @ summary.coefficients)[..., None]
    against_median = (move - states.median[..., None] * is_shown) / spread
    shifts = jnp.concatenate([score, error / spread, against_median, regressed], axis=-1)
    shifts = _WILD_ERROR * jnp.tanh(shifts / _WILD_ERROR)
    evidence = [
        shifts,
        jnp.abs(shifts),
        jnp.log((miss + 0.1) / _USUAL_MISS) * is_shown,
        jnp.log1p(sums[0] ** 2 / (squares + _SMALL)) / 2,
        jnp.log(total) / 6,
    ]
    by_lead = _LOG_LEADS[:, None] * weights["gate_lead"][None]
    by_origin = hidden @ weights["gate_origin"] + (summary.facts @ weights["gate_facts"])[None]
    gate = jnp.concatenate(evidence, axis=-1) @ weights["gate_evidence"] + by_lead[None] + by_origin[:, None]
    gate = jax.nn.relu(gate)
    gate = gate + jax.nn.relu(gate @ weights["gate_hidden"])
    raw = gate @ weights["gate_output"] + weights["gate_bias"][None, None]
    shift = (raw[..., :SHIFTS] * shifts).sum(axis=-1) * states.spread
    return shift, jnp.exp(_LARGEST_WIDENING * jnp.tanh(raw[..., SHIFTS:]))


def _scales(states: States, ago: Array) -> Scales:
    level = states.level.mean()
    return Scales(
        level,
        jnp.sqrt(((states.level - level) ** 2).mean() + 0.01),
        jnp.quantile(states.level, 0.9),
        jnp.exp(jnp.log(states.spread).mean(axis=0)),
        jnp.maximum(jnp.quantile(ago, _TESTED_SHARE), 2),
    )


def _embedded(weights: Weights, states: States, scales: Scales) -> Array:
    relative = [
        jnp.arcsinh((states.level - scales.level) / scales.level_deviation),
        jnp.arcsinh(2 * (states.level - scales.high_level)) / 2,
        jnp.log(states.spread[:, 0] / scales.spread[0]),
    ]
    inputs = jnp.column_stack([states.traits, *relative])
    hidden = jax.nn.relu(inputs @ weights["input"] + weights["input_bias"][None])
    return jnp.tanh(hidden @ weights["hidden"])


def _design(weights: Weights, states: States, hidden: Array, scales: Scales) -> Array:
    """Origins x leads x regressors: each is a feature of the origin, spread over the leads in its own way."""
    ratios = (
        jnp.stack([states.median, states.trend, scales.spread[None] + 0 * states.trend]) / states.spread[None]
    )
    constants = np.stack([np.ones_like(_LOG_LEADS), _LOG_LEADS])[:, None] + 0 * ratios[:1]
    features = hidden @ weights["features"] + weights["features_bias"][None]
    multipliers = jnp.concatenate([constants, jnp.arcsinh(ratios)])
    return (multipliers[..., None] * features.reshape(-1, MULTIPLIERS, 1, REGRESSORS).swapaxes(0, 1)).sum(
        axis=0
    )


def _importance(weights: Weights, lessons: Lessons, scales: Scales) -> Array:
    since_outcome = jnp.maximum(lessons.ago[:, None] - LEARNT_LEADS[None], 0)
    causes = [
        jnp.log1p(since_outcome),
        jnp.log1p(since_outcome / scales.ago),
        _LOG_LEADS[None] + 0 * since_outcome,
        jnp.tanh(jnp.log(lessons.states.spread / scales.spread[None])),
    ]
    return jnp.exp(jnp.stack(causes, axis=-1) @ weights["importance"])


def _ridge(weights: Weights, design: Array, scores: Array, importance: Array) -> Array:
    design = design.reshape(-1, REGRESSORS)
    weighted = design.T * importance.reshape(1, -1)
    matrix = weighted @ design + jnp.exp(weights["log_ridge"]) * jnp.eye(REGRESSORS)
    # A batch of LAPACK's solves can deadlock on a CPU with few cores.
    return jax.lax.custom_linear_solve(
        lambda vector: matrix @ vector,
        weighted @ scores.ravel(),
        lambda _, vector: solve_positive(matrix, vector[:, None])[:, 0],
        symmetric=True,
    )


def _places(states: States, scales: Scales) -> Array:
    return jnp.column_stack([states.level - scales.level, states.traits[:, :2], states.series])


def _likeness(weights: Weights, summary: Summary, states: States, hidden: Array) -> Array:
    """Origins x heads x lessons."""
    gaps = jnp.abs(_places(states, summary.scales).T[:, :, None] - summary.places.T[:, None])
    distances = jnp.stack([jnp.log1p(3 * gaps[0]), gaps[1], gaps[2], jnp.minimum(gaps[3], 1)])
    queries = (hidden @ weights["query"]).reshape(-1, HEADS, KEY_WIDTH)
    logits = jnp.einsum("ohk,nhk->ohn", queries, summary.keys) + summary.recency[None]
    logits -= jnp.einsum("hd,don->ohn", jax.nn.softplus(weights["distance"][:, :-2]), distances)
    return jnp.exp(jnp.minimum(logits, _LARGEST_LOGIT))
