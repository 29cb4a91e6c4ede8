"""What a panel teaches: its past errors correct each series' quantiles, and its endings shorten them."""

from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.batch.runner import run
from jaxdiff.data.container import Data, last_of
from jaxdiff.dynamics.linalg import solve_positive
from jaxdiff.forecasting.automatic.distribution import Distribution
from jaxdiff.forecasting.automatic.features import (
    LEADS,
    Histories,
    Origins,
    exponentially_weighted_mean,
    frequency_of,
)
from jaxdiff.forecasting.automatic.univariate import MEDIAN, PROBABILITIES, Weights, checked, damped_trend
from jaxdiff.models.base import Array
from jaxdiff.numerics import TINY

LEARNT_LEADS = LEADS[LEADS <= 48]  # beyond these, the last correction holds
LESSONS = 256  # past origins that one network sees
_SHOWN_LEADS = [0, 3, 7]  # the places of 1, 4 and 16 steps
_MEMORIES = (0.4, 0.8)
_ENOUGH_OUTCOMES = 30
_LEAST_SPREAD = 1e-4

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
_TESTED_SHARE = 0.3  # of the residuals: the latest, on which the regression is tested
_USUAL_MISS = 0.62  # the mean absolute error, in spreads, of normal errors

_ORIGINS_A_CHUNK = 32  # always, so that one program gives the same digits in any batch
_SIDES = (np.arange(len(PROBABILITIES)) > MEDIAN).astype(int)
_SHUFFLING_PRIME = 2_147_483_647
_LOT_RANGE = 10**9  # wide enough for few ties, and too coarse for rounding errors to change a lot

# A record has ended, and is not merely late, if it stopped this many steps before the panel's last.
_SILENT_STEPS = 4
_LEAST_ENDINGS = 10
# A record may stop while sales go on. So the forecast is of a product that is still on sale, as it is for a
# single series, until the share of products that lasted as long falls below this.
_FEW_LAST = 0.1


WEIGHTS_FILE = "panel_weights.npz"
# How a series stood at an origin, and which of a panel's past origins are learnt from.


class States(NamedTuple):
    """A row for each origin. Moves and spreads are on the log scale, with a column for each learnt lead."""

    series: Any
    level: Any  # the log of the last value, which the unaided forecast never sees
    traits: Any  # origins x traits; the first two are the growth and the age
    median: Any
    spread: Any  # half of the 80% interval
    trend: Any


class TrainingResiduals(NamedTuple):
    """Past origins, and how their forecasts turned out."""

    states: States
    ago: Any  # intervals since the origin
    errors: Any  # origins x leads; NaN where the outcome is not known yet
    series_count: Any


def states_of(series: np.ndarray, past: Histories, moves: np.ndarray, kind: str) -> States:
    """`moves` are the unaided forecast's. The factors only bring each trait to about one."""
    moves = moves[:, : len(LEARNT_LEADS)]
    median = moves[..., MEDIAN]
    spread = np.maximum((moves[..., MEDIAN + 2] - moves[..., MEDIAN - 2]) / 2, _LEAST_SPREAD)
    level = past.logs[:, -1]
    logs = past.logs - level[:, None]
    growth = np.column_stack([exponentially_weighted_mean(np.diff(logs), memory) for memory in _MEMORIES])
    above_recent = np.column_stack([-exponentially_weighted_mean(logs, memory) for memory in _MEMORIES])
    traits = [
        np.arcsinh(10 * growth[:, 0]) / 2,
        np.log(past.age) - 3,
        np.arcsinh(np.hstack([growth, above_recent]) / spread[:, :1]) / 2,
        np.arcsinh(3 * np.nanmax(logs, axis=1)),
        np.arcsinh(2 * (median / spread)[:, _SHOWN_LEADS]),
        np.log(spread[:, _SHOWN_LEADS]) / 2 + 1,
        past.sparse,
        np.tile([kind == "new", kind == "cumulative"], (len(logs), 1)),
        frequency_of(past.days) > 0,
    ]
    trend = damped_trend(past)[:, : len(LEARNT_LEADS)]
    return States(series, level, np.column_stack(traits), median, spread, trend)


def training_origins(times: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """The places of most of the latest origins, and ever fewer of the earlier. `lots` settle ties."""
    order = np.lexsort((lots, -times))
    if len(order) <= LESSONS:
        return order
    place = np.arange(LESSONS)
    return order[place + ((len(order) - LESSONS) * (place / LESSONS) ** 2).astype(int)]


def as_training_residuals(states: States, ago: np.ndarray, errors: np.ndarray) -> TrainingResiduals:
    """Padded to a fixed number with origins of which nothing is known."""
    places = np.arange(LESSONS) % len(ago)
    is_padding = np.arange(LESSONS) >= len(ago)
    return TrainingResiduals(
        States(*(array[places] for array in states)),
        ago[places],
        np.where(is_padding[:, None], np.nan, errors[places]),
        np.array(len(np.unique(states.series)), float),
    )


def reach_of(errors: np.ndarray) -> int:
    """The longest lead at which enough of these origins' outcomes are known to show anything."""
    known = (~np.isnan(errors)).sum(axis=0)
    return int(LEARNT_LEADS[known >= min(_ENOUGH_OUTCOMES, known.max() / 4)].max())


# The learnt correction. It weighs a panel's past errors in two ways, and decides how far to trust each.
#
# 1. Likeness: each of a few heads takes a mean over the past origins that resemble this one. 2. Regression:
# the errors are regressed on learnt features of their origins. The same regression is also fitted without the
# latest outcomes and tested on them, which shows whether the panel's residuals last.
#
# A gate mixes those estimates into a shift of the median, and widens or narrows each side. It can only scale
# what the panel has shown, so a panel without errors moves no median. `training/panels/` makes the weights.


class Scales(NamedTuple):
    """The panel's own yardsticks."""

    level: Array
    level_deviation: Array
    high_level: Array
    spread: Array  # by lead
    ago: Array


class Summary(NamedTuple):
    """All that is kept of the residuals."""

    scales: Scales
    places: Array  # residuals x (level, growth, age, series)
    keys: Array
    recency: Array  # heads x residuals
    values: Array  # residuals x (known, error in spreads, error, move, miss) x leads
    coefficients: Array
    facts: Array


def summarised(weights: Weights, residuals: TrainingResiduals) -> Summary:
    states, ago, errors, series_count = residuals
    known = ~jnp.isnan(errors)
    errors = jnp.where(known, errors, 0)
    scales = _scales(states, ago)
    hidden = _embedded(weights, states, scales)
    scores = _WILD_ERROR * jnp.tanh(errors / states.spread / _WILD_ERROR)
    tamed = scores * states.spread
    ages = jnp.stack([jnp.log1p(ago), ago / scales.ago])

    design = _design(weights, states, hidden, scales)
    importance = known * _importance(weights, residuals, scales)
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


def _importance(weights: Weights, residuals: TrainingResiduals, scales: Scales) -> Array:
    since_outcome = jnp.maximum(residuals.ago[:, None] - LEARNT_LEADS[None], 0)
    causes: list[Array | np.ndarray] = [
        jnp.log1p(since_outcome),
        jnp.log1p(since_outcome / scales.ago),
        _LOG_LEADS[None] + 0 * since_outcome,
        jnp.tanh(jnp.log(residuals.states.spread / scales.spread[None])),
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
    """Origins x heads x residuals."""
    gaps = jnp.abs(_places(states, summary.scales).T[:, :, None] - summary.places.T[:, None])
    distances = jnp.stack([jnp.log1p(3 * gaps[0]), gaps[1], gaps[2], jnp.minimum(gaps[3], 1)])
    queries = (hidden @ weights["query"]).reshape(-1, HEADS, KEY_WIDTH)
    logits = jnp.einsum("ohk,nhk->ohn", queries, summary.keys) + summary.recency[None]
    logits -= jnp.einsum("hd,don->ohn", jax.nn.softplus(weights["distance"][:, :-2]), distances)
    return jnp.exp(jnp.minimum(logits, _LARGEST_LOGIT))


# From a panel's past origins to corrected quantiles.


class Correction(NamedTuple):
    summaries: Summary  # with a first axis for the networks
    reach: int  # the longest lead at which the panel has shown its errors

    def applied(self, states: States, moves: np.ndarray) -> np.ndarray:
        shared = shipped_weights(), self.summaries
        shift, factors = run(_mean_correction, None, states, shared, width=_ORIGINS_A_CHUNK)
        lead = np.minimum(np.arange(len(LEADS)), len(LEARNT_LEADS) - 1)
        # The lifetime total is made of leads far beyond the panel's experience, and must not rest on it.
        fading = np.minimum(self.reach / LEADS, 1)
        return corrected(moves, shift[:, lead] * fading, factors[:, lead])


def corrected(moves: np.ndarray, shift: np.ndarray, factors: np.ndarray) -> np.ndarray:
    median = moves[..., MEDIAN, None]
    return median + shift[..., None] + (moves - median) * factors[..., _SIDES]


def learnt_from(residuals: list[TrainingResiduals]) -> Summary:
    """Each network has residuals of its own, so that together they see more of a large panel."""
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *residuals)
    return run(_summarised, None, (shipped_weights(), stacked), width=len(residuals))


def past_origins(data: Data, now: float) -> list[Origins]:
    """For each network, some origins whose next observation had come by `now`."""
    known = (data.times <= now).sum(axis=1)
    points = np.arange(data.times.shape[1])
    series, point = np.nonzero((points >= data.first_positive[:, None] + 2) & (points < known[:, None] - 1))
    found = []
    by_name = np.argsort(data.seeds[series], kind="stable")  # which settles ties, in any order of the rows
    series, point = series[by_name], point[by_name]
    lots = _lots(data)[series, point]
    for _ in shipped_weights()["input"]:
        lots = (lots % _SHUFFLING_PRIME) ** 2 % _SHUFFLING_PRIME
        chosen = training_origins(data.times[series, point], lots)
        found.append(Origins(series[chosen], point[chosen]))
    return found


def _lots(data: Data) -> np.ndarray:
    """An arbitrary number for each point, which depends on neither names, units nor later values."""
    sizes = np.abs(np.nan_to_num(data.values[:, -1]))
    shares = sizes / np.maximum(sizes.cumsum(axis=1), TINY)
    return (_LOT_RANGE * shares).astype(np.int64) + _LOT_RANGE


@cache
def shipped_weights() -> Weights:
    with (resources.files(__package__) / WEIGHTS_FILE).open("rb") as file:
        weights = checked(dict(np.load(file, allow_pickle=False)))
    return {name: array.astype(float) for name, array in weights.items() if name != "signature"}


def _summarised(_: None, __: tuple, row: tuple[Weights, TrainingResiduals]) -> Summary:
    return summarised(*row)


def _mean_correction(_: None, shared: tuple[Weights, Summary], states: States) -> tuple[Array, Array]:
    as_batch = jax.tree.map(lambda array: array[None], states)
    shifts, factors = jax.vmap(corrections, (0, 0, None))(*shared, as_batch)
    return jnp.mean(shifts, axis=(0, 1)), jnp.mean(factors, axis=(0, 1))


# Products whose sales have ended. A panel with many of them says how long the others have left.


def survival(data: Data, now: float) -> np.ndarray | None:
    """The share of products still on sale at each age in steps (Kaplan and Meier), if enough have ended."""
    last = last_of(data.times, data.lengths)
    ended = now - last >= _SILENT_STEPS * data.steps
    if data.kind != "new" or ended.sum() < _LEAST_ENDINGS:
        return None
    ages = np.round((last - data.first_positive_time) / data.steps).astype(int) + 1
    at_risk = np.bincount(ages)[::-1].cumsum()[::-1]
    # One imagined survivor keeps the oldest product's end from being everyone's. It fades in time too.
    seen = np.append(1, np.cumprod(1 - np.bincount(ages, ended) / (at_risk + 1)))
    return np.append(seen, seen[-1] * len(seen) / (len(seen) + np.arange(LEADS[-1])))


def chance_of_lasting(surviving: np.ndarray, ages: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Origins x leads: of the products that reached each age, the share that lasted so much longer."""
    now = surviving[np.minimum(ages[:, None], len(surviving) - 1).astype(int)]
    later = surviving[np.minimum(ages[:, None] + leads, len(surviving) - 1).astype(int)]
    return later / now


def allowed_for(surviving: np.ndarray, forecast: Distribution) -> np.ndarray:
    """The quantiles, with no sales in that share of futures in which the product has ended."""
    past = forecast.past
    moves = forecast.moves
    alive = np.minimum(chance_of_lasting(surviving, past.age, forecast.knots) / _FEW_LAST, 1)[..., None]
    among_living = 1 - (1 - PROBABILITIES) / alive
    place = np.interp(among_living, PROBABILITIES, np.arange(len(PROBABILITIES)))
    below = np.minimum(place.astype(int), len(PROBABILITIES) - 2)
    lower = np.take_along_axis(moves, below + 0, axis=-1)
    upper = np.take_along_axis(moves, below + 1, axis=-1)
    living = lower + (place - below) * (upper - lower)
    nothing = (np.log(past.offset) - past.logs[:, -1])[:, None, None]
    return np.where(among_living > 0, living, np.minimum(nothing, living))
