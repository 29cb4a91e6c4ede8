"""Where the data contradict what the user stated: a prior, or the model itself."""

import numpy as np
from scipy.special import ndtri

from jaxdiff.errors import listing, warn
from jaxdiff.models.parameters import is_sign
from jaxdiff.results.inference.diagnostics import errors_persist, slot_label
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import robust_deviation
from jaxdiff.wording import number

_STATED_RANGE = ndtri(0.95)  # prior deviations, within which a `Between` holds 90%
_SURPRISE = 3.0  # deviations of the estimate, over the data that the prior expects (Box 1980)
# An effect of known sign has been pushed to zero if it is among the smallest tenth that its prior expects,
# and the error of its log is this large, so that it cannot be told from none.
_SMALLEST = ndtri(0.1)
_LIKE_NONE = 0.5
_LEAST_INFORMATION = 0.01  # below which it is lost in rounding
_MOST_NAMED = 3
_LEAST_EXPLAINED = 0.5  # of the variance, by a curve whose errors follow a pattern
MISFIT = (
    "The model does not describe these data: it explains under half of their variation, and its errors "
    "follow a pattern, as with seasons. For a mature business, use the automatic forecast with covariates= "
    "(--covariates), which allows for seasons and reports each driver's effect."
)


def misfits(inference: Inference) -> np.ndarray:
    """The rows whose curve misses most of the data's movements, and not by chance."""
    problem = inference.problem
    rows = inference.solved[problem.counts[inference.solved] > 0]
    if inference.drift is not None or inference.method == "prior":
        return rows[:0]
    target = problem.rows.target[rows]
    weight = problem.rows.weight[rows]
    fitted = inference.estimate.fitted[rows]
    mean = (weight * target).sum(axis=-1, keepdims=True) / weight.sum(axis=-1, keepdims=True).clip(1)
    unexplained = (weight * (target - fitted) ** 2).sum(axis=(1, 2))
    variation = (weight * (target - mean) ** 2).sum(axis=(1, 2))
    return rows[(unexplained > (1 - _LEAST_EXPLAINED) * variation) & errors_persist(problem, rows, fitted)]


def prior_conflicts(inference: Inference) -> dict[int, str]:
    """For each row whose estimate lies far outside a stated prior, a sentence that says so."""
    problem = inference.problem
    spec = problem.spec
    rows = inference.solved
    if not problem.stated.any() or inference.population is not None or inference.method == "prior":
        return {}
    own = problem.rows
    z, deviation = inference.on_working_scale(rows)
    if inference.draws is not None:
        draws = inference.draws.values[rows]
        deviation = robust_deviation(spec.unconstrain(draws, own.offset[rows, None], own.unit[rows, None]))
    shift = (z - own.centre[rows]) / own.spread[rows]
    learnt = np.clip(1 - np.nan_to_num(deviation / own.spread[rows]) ** 2, 0, 1)
    found: dict[int, str] = {}
    for column in np.flatnonzero(problem.stated):
        slot = spec.free[column]
        name = spec.slots[slot].name
        if name in inference.drifting:
            continue
        if is_sign(problem.model.settings[name]):
            conflicts = (shift[:, column] < _SMALLEST) & (deviation[:, column] > _LIKE_NONE)
            if inference.draws is None:
                spread = own.spread[rows, column]
                conflicts |= _score_of_the_data(shift[:, column], deviation[:, column], spread) < -_SURPRISE
        else:
            conflicts = np.abs(shift[:, column]) > np.maximum(
                _STATED_RANGE, _SURPRISE * np.sqrt(learnt[:, column])
            )
        for row in rows[conflicts]:
            sentence = _sentence(inference, row, int(column))
            found[row] = f"{found[row]} {sentence}" if row in found else sentence
    return found


def _score_of_the_data(shift: np.ndarray, deviation: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """For an effect of known sign, its estimate from the data alone, in standard errors.

    At the mode the data pull as hard as the prior does, and one Newton step follows that pull.
    """
    root_information = np.sqrt(np.maximum(np.nan_to_num(deviation**-2.0) - spread**-2.0, _LEAST_INFORMATION))
    return root_information + shift / spread / root_information


def warn_of_prior_conflicts(inference: Inference) -> None:
    """Tables of parameters carry no message, so it would be easy to miss."""
    problem = inference.problem
    conflicts = prior_conflicts(inference)
    names = problem.data.names[[row * problem.spec.members for row in conflicts]]
    for name, sentence in list(zip(names, conflicts.values()))[:_MOST_NAMED]:
        warn(f"{name}: {sentence}" if len(problem.faults) > 1 else sentence)
    if len(others := names[_MOST_NAMED:]):
        warn(f"The data contradict a prior for {listing(others, 4)} too. The fit's stats say which.")


def _sentence(inference: Inference, row: int, column: int) -> str:
    problem = inference.problem
    spec = problem.spec
    own = problem.rows
    slot = spec.free[column]
    label = slot_label(problem, slot)
    setting = problem.model.settings[spec.slots[slot].name]
    if is_sign(setting):
        return (
            f"The data contradict the prior that {label} is {setting}, and push it to about zero. Either "
            "there is no such effect, or the driver was moved in answer to demand."
        )
    ends = own.centre[row] + _STATED_RANGE * own.spread[row] * np.array([[-1], [1]])
    lo, hi = np.sort(spec.constrain(ends, own.offset[row], own.unit[row], np)[:, slot])
    estimate = inference.estimate.values[row, slot]
    text = (
        f"The data contradict the prior of {label}, {number(lo, 3)} to {number(hi, 3)}: the estimate is "
        f"{number(estimate, 3)}. A prior is a belief, and no limit."
    )
    sign = "positive" if estimate < 0 <= lo else "negative" if hi <= 0 < estimate else None
    if sign is None:
        return f"{text} Widen it, or fix the value."
    return f"{text} To keep the sign, set {spec.slots[slot].name}={sign!r}."
