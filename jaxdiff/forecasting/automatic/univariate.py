"""The forecast of one series from its own past: a few small networks, hedged by naive rules.

`training/` makes the weights, and docs/learnt-forecaster.md says what they learnt from.
"""

from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.batch.runner import run
from jaxdiff.errors import JaxdiffError
from jaxdiff.forecasting.automatic.features import (
    LEADS,
    Histories,
    NetworkInputs,
    exponentially_weighted_mean,
    feature_signature,
    offset_for,
)
from jaxdiff.models.base import Array
from jaxdiff.numerics import ROUNDING_ERROR

PROBABILITIES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
MEDIAN = len(PROBABILITIES) // 2
WEIGHTS_FILE = "univariate_weights.npz"
_ORIGINS_A_CHUNK = 128  # always, so that one program gives the same digits in any batch
Weights = dict[str, Any]
_NORM_GUARD = 1e-6
_SAME_FEATURE = 1e-4

MEMBERS = ("learnt network", "damped trend", "last value", "year on year")
_TREND_WEIGHT = 0.5
_LAST_VALUE_WEIGHT = 0.2
_YEAR_ON_YEAR_WEIGHT = 0.5  # where there are seasons, which may shift from one year to the next
_YEARS_IN_STEPS = (2, 4, 12)  # shorter steps are too noisy for that rule
_YEARLY_MEMORY = 0.4
_TREND_MEMORY = 0.3
_GROWTH_DAMPING = 0.9
_DECLINE_DAMPING = 0.97
_SMOOTHNESS_MEMORY = 0.85
_ROUGHEST = 1.5  # the mean bend over the mean change; a random walk has 1.4
# A very noisy series leans on a mean of its latest values, if that has lately beaten the last one.
_SPANS = (1, 2, 4, 8, 16, 24)
_TESTED_STEPS = 32
_FEWEST_STEPS = 16
_CLEAR_ADVANTAGE = 0.1
_NOISY_CHANGES = (0.3, 0.7)  # the usual change of the log at which that begins, and at which it is complete
# A naive rule knows nothing of life cycles, so its pull is bounded, and fades beyond this lead.
_LARGEST_PULL = 0.5
_FARTHEST_LEAD = 48
_RUN_DOWN = 4  # falls in a row, which chance seldom gives

# The gains' weight against the total's own forecast: a third at first, and all from sixteen steps on.
_GAINS_WEIGHT = np.interp(np.log(LEADS), np.log([1, 16]), [1 / 3, 1])
_NO_GAIN = 1e-9  # of the total


def one_network(weights: Weights, features: Array) -> Array:
    """For one history, each lead's quantiles in turn, in multiples of `NetworkInputs.unit`."""
    hidden = features @ weights["input"] + weights["input_bias"]
    for inward, bias, outward in zip(weights["inward"], weights["inward_bias"], weights["outward"]):
        scaled = hidden * jax.lax.rsqrt(jnp.mean(hidden**2) + _NORM_GUARD)
        hidden = hidden + jax.nn.relu(scaled @ inward + bias) @ outward
    raw = hidden @ weights["output"] + weights["output_bias"]
    # Each quantile is the median plus or minus some positive gaps, so they cannot cross.
    place = np.arange(len(PROBABILITIES)) - MEDIAN
    outwards = np.sign(place) * ((place[:, None] * place > 0) & (np.abs(place[:, None]) <= np.abs(place)))
    outwards[MEDIAN] = 1
    parts = jnp.where(np.tile(place == 0, len(LEADS)), raw, jax.nn.squareplus(raw - 1, 0.5))
    return parts @ np.kron(np.eye(len(LEADS)), outwards).astype(raw.dtype)


def quantile_moves(inputs: NetworkInputs, weights: Weights | None = None) -> np.ndarray:
    """Origins x LEADS x PROBABILITIES: how far the log will move. The shipped weights are the default."""
    weights = weights or shipped_weights()
    networks = {name: array for name, array in weights.items() if name not in ("widening", "signature")}
    found = run(mean_network, None, inputs.features, networks, width=_ORIGINS_A_CHUNK)
    median = found[..., MEDIAN, None]
    # A network is too sure about technologies that it has not seen. Training measures by how much.
    return (median + (found - median) * weights["widening"]) * inputs.unit[..., None]


def mean_network(_: None, networks: Weights, features: Array) -> Array:
    count = len(networks["input"])
    members = [{name: array[i].astype(float) for name, array in networks.items()} for i in range(count)]
    return (
        jnp.stack([one_network(weights, features) for weights in members])
        .mean(axis=0)
        .reshape(len(LEADS), -1)
    )


@cache
def shipped_weights() -> Weights:
    with (resources.files(__package__) / WEIGHTS_FILE).open("rb") as file:
        return checked(dict(np.load(file, allow_pickle=False)))


def checked(weights: Weights) -> Weights:
    """Weights that were trained on other features would give wrong forecasts, and no error."""
    theirs = weights.get("signature", np.zeros(0))
    ours = feature_signature()
    if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=_SAME_FEATURE, atol=_SAME_FEATURE):
        raise JaxdiffError(
            "The forecaster's weights were trained on other features than this code computes. Install "
            "jaxdiff again, or after changing the features run `make weights`."
        )
    return weights


# The network's median, hedged with naive rules.
#
# On technologies that it had not seen, the network did better when a smooth series leant on its own damped
# trend, and a rough one on its last value. The weights were chosen on those technologies.


class Blend(NamedTuple):
    medians: np.ndarray  # origins x LEADS x MEMBERS
    weights: np.ndarray  # origins x MEMBERS
    moves: np.ndarray  # origins x LEADS x PROBABILITIES


def blended(past: Histories, learnt: np.ndarray) -> Blend:
    changes = np.diff(past.logs)
    bend = exponentially_weighted_mean(np.abs(np.diff(changes)), _SMOOTHNESS_MEMORY)
    change = exponentially_weighted_mean(np.abs(changes), _SMOOTHNESS_MEMORY)
    smoothness = np.clip(1 - bend / (_ROUGHEST * change + ROUNDING_ERROR), 0, 1) * (past.age > 2)
    level, advantage = _recent_level(past)
    noisiness = np.minimum(advantage / _CLEAR_ADVANTAGE, 1) * np.interp(change, _NOISY_CHANGES, (0, 1))
    noisiness *= past.age > _FEWEST_STEPS
    level_weight = _LAST_VALUE_WEIGHT + (1 - _LAST_VALUE_WEIGHT) * noisiness
    naive = np.column_stack([_TREND_WEIGHT * smoothness, level_weight * (1 - smoothness)])
    seasonal = _YEAR_ON_YEAR_WEIGHT * np.isin(past.pattern.period, _YEARS_IN_STEPS)[:, None]
    naive = np.hstack([naive * (1 - seasonal), seasonal])
    weights = np.column_stack([1 - naive.sum(axis=1), naive])

    network = learnt[..., MEDIAN]
    medians = np.dstack([network, damped_trend(past), level[:, None] + 0 * network, _year_on_year(past)])
    largest = np.maximum(_LARGEST_PULL, noisiness * change)[:, None]
    pull = np.clip((medians * weights[:, None]).sum(axis=-1) - network, -largest, largest)
    pull = pull * np.minimum(_FARTHEST_LEAD / LEADS, 1)
    # A series that has run down to zero may revive, but is not expected to.
    is_falling = (changes[:, -_RUN_DOWN:] < 0).sum(axis=1) == _RUN_DOWN
    has_run_down = is_falling & (past.logs[:, -1] < np.log(past.offset) + ROUNDING_ERROR)
    pull = np.where(has_run_down[:, None], np.minimum(pull, -network), pull)
    return Blend(medians, weights, learnt + pull[..., None])


def _recent_level(past: Histories) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the latest logs, and by what share it has lately forecast better than the last value.

    Each series takes the number of values whose mean did best, which is one unless it is noisy.
    """
    logs = (past.logs - past.logs[:, -1:])[:, -_SPANS[-1] - _TESTED_STEPS :]
    sums = np.pad(np.nancumsum(logs, axis=1), ((0, 0), (1, 0)))
    counts = np.pad(np.cumsum(~np.isnan(logs), axis=1), ((0, 0), (1, 0)))
    ends = np.arange(1, logs.shape[1] + 1)
    levels, errors = [], []
    for span in _SPANS:
        starts = np.maximum(ends - span, 0)
        means = (sums[:, 1:] - sums[:, starts]) / np.maximum(counts[:, 1:] - counts[:, starts], 1)
        misses = np.where(counts[:, 1:-1] > 0, logs[:, 1:] - means[:, :-1], 0)
        levels.append(means[:, -1])
        errors.append(np.abs(misses[:, -_TESTED_STEPS:]).sum(axis=1) + ROUNDING_ERROR * span)
    best = np.argmin(errors, axis=0), np.arange(len(logs))
    return np.array(levels)[best], 1 - np.array(errors)[best] / errors[0]


def damped_trend(past: Histories) -> np.ndarray:
    """Growth goes on by amounts, and decline in proportion to what is left, so it never reaches zero."""
    relative = past.logs - past.logs[:, -1:]
    gain = exponentially_weighted_mean(np.diff(np.exp(relative)), _TREND_MEMORY)[:, None]
    change = exponentially_weighted_mean(np.diff(relative), _TREND_MEMORY)[:, None]
    rising = _GROWTH_DAMPING * (1 - _GROWTH_DAMPING**LEADS) / (1 - _GROWTH_DAMPING)
    falling = _DECLINE_DAMPING * (1 - _DECLINE_DAMPING**LEADS) / (1 - _DECLINE_DAMPING)
    return np.where(gain > 0, np.log1p(np.abs(gain) * rising), np.minimum(change, 0) * falling)


def _year_on_year(past: Histories) -> np.ndarray:
    """The same season's last value, plus the recent yearly change, damped, once a year."""
    found = np.zeros((len(past.logs), len(LEADS)))
    for period in np.intersect1d(past.pattern.period, _YEARS_IN_STEPS):
        own = past.pattern.period == period
        years = -(-LEADS // period)
        values = np.exp(past.logs[own] - past.logs[own, -1:])
        yearly_changes = values[:, period:] - values[:, :-period]
        recent = exponentially_weighted_mean(yearly_changes, _YEARLY_MEMORY ** (1 / period))
        change = recent[:, None] * (1 - _GROWTH_DAMPING**years) / (1 - _GROWTH_DAMPING)
        last_year = values[:, LEADS - period * years - 1]
        level = values[:, -period:].mean(axis=1, keepdims=True)
        found[own] = np.log(last_year + np.maximum(change, 0)) + np.minimum(change, 0) / level
    return found


# A running total is also forecast by its gains, as if they were sales, and those are added up.
#
# The gains show a slowdown far more clearly than the total does, and they have an end, so they set the
# ceiling.


def gains_of(past: Histories) -> Histories:
    totals = np.exp(past.logs)
    gains = np.diff(totals, prepend=np.nan)
    # With a single point, all that is known is that it was gained.
    gains[:, -1] = np.where(np.isnan(gains[:, -1]), totals[:, -1], gains[:, -1])
    gains = gains * (gains > _NO_GAIN * totals[:, -1:])
    offset, sparse = offset_for(gains, _NO_GAIN * totals[:, -1])
    return past._replace(logs=np.log(gains + offset[:, None]), offset=offset, sparse=sparse)


def added_up(past: Histories, own: np.ndarray, gains: Histories, of_gains: Blend) -> Blend:
    def total(moves: np.ndarray) -> np.ndarray:
        """From moves of the gains to moves of the total. Between two leads, gains are taken as their mean."""
        ahead = np.maximum(np.exp(gains.logs[:, -1, None, None] + moves) - gains.offset[:, None, None], 0)
        earlier = np.concatenate([ahead[:, :1], ahead[:, :-1]], axis=1)
        steps = np.diff(LEADS, prepend=0)[:, None]
        gained = np.cumsum((steps + 1) / 2 * ahead + (steps - 1) / 2 * earlier, axis=1)
        return np.log1p(gained / np.exp(past.logs[:, -1, None, None]))

    moves = own + _GAINS_WEIGHT[:, None] * (total(of_gains.moves) - own)
    return Blend(total(of_gains.medians), of_gains.weights, moves)
