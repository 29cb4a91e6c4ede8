"""What can be trusted about an estimate: its covariance, its status, and any conflict with its priors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import fdtri, ndtri

from jaxdiff.batch.runner import Job, Take, take, width_for
from jaxdiff.data.container import last_of
from jaxdiff.dynamics.likelihood import error_correlation, pointwise
from jaxdiff.dynamics.noise import chances, hazards
from jaxdiff.dynamics.problem import Problem, fixed_ceiling
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.errors import listing, warn
from jaxdiff.models.base import Array
from jaxdiff.models.parameters import is_sign
from jaxdiff.notes import Note
from jaxdiff.numerics import LEAST_SHARE, TINY
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import robust_deviation
from jaxdiff.wording import number

# Standard errors on the working scale beyond which a parameter is weakly identified:
# a 95% interval spanning a factor of 2.7 for a size, and of 50 for anything else.
LOOSE_SIZE = 0.25
_LOOSE = 1.0
_FALSE_ALARMS = 0.005
_RUNAWAY = 1000  # times the largest observation
_RAN_AWAY = (
    f"ran away to over {_RUNAWAY:,} times the data, so the value shown is no estimate; "
    "default_priors=True keeps it finite."
)
UNSOLVABLE = (
    "The model could not be solved accurately at the best parameters found: its equations are undefined "
    "or explode there. Bound the rates with priors, or check the vector field."
)
_PERSISTENT = 0.4  # the correlation at which honest intervals are half as wide again
_SUDDEN_START = 4  # a first value this many times the next gains was not won in one step
_OVERDISPERSED = 3  # times Poisson's variance
_FALLEN, _HELD = 0.7, 0.99  # the last value against the highest

Matrices = Float[np.ndarray, "rows free free"]
_LEAST_CURVATURE = 1e-8  # gives a parameter that has no effect a huge error, and not an infinite one
_ROUNDING = 1e-13
# A parameter's variance over what it would be if the others were known:
_ILL_CONDITIONED = 1e7  # beyond which only an eigendecomposition is accurate
_SINGULAR = 1e10  # beyond which the data cannot separate it from the others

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
    "The model does not describe these data: it explains under half of their variation, and "
    "its errors follow a pattern, as with seasons. For a mature business, use the automatic "
    "forecast with covariates=, which allows for seasons and reports each driver's effect."
)


def diagnose(
    problem: Problem, deviation: np.ndarray, fitted: np.ndarray, converged: np.ndarray, integrated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Status and message of each usable row. `deviation` is each free parameter's, on the working scale."""
    spec = problem.spec
    kinds = [spec.model.parameters.get(spec.slots[i].name) for i in spec.free]
    ceilings = np.isin(spec.free, spec.ceilings)
    limit = np.array([kind.spread if kind and kind.link == "identity" else _LOOSE for kind in kinds])
    early = _still_accelerating(problem, fitted) & ceilings.any()
    weak = ~(deviation <= np.where(ceilings, LOOSE_SIZE, limit)) | (early[:, None] & ceilings)
    weak &= ~spec.is_weight
    hints = _hints(problem, fitted)
    findings = np.column_stack([~integrated, ~converged, early, weak, *hints.values()])

    # Rows with the same findings share a message, so thousands of series need only a few.
    keys = np.packbits(findings, axis=1)
    _, examples, kind_of = np.unique(
        keys.view(f"S{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    status = np.empty(len(examples), object)
    message = np.empty(len(examples), object)
    for i, row in enumerate(examples):
        status[i], text = _verdict(problem, integrated[row], converged[row], early[row], weak[row])
        message[i] = " ".join(
            filter(None, [text, *(hint for hint, applies in hints.items() if applies[row])])
        )
    return status[kind_of], message[kind_of]


def runaway_notes(problem: Problem, z: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """For each usable row, a sentence on any sizes that the search drove far beyond the data."""
    spec = problem.spec
    rows = problem.rows
    sizes = [i in spec.ceilings and spec.slots[i].link == "log" for i in spec.free]
    ran_away = np.array(sizes, bool) & (z > np.log(_RUNAWAY)) & ~(deviation <= LOOSE_SIZE)
    ran_away &= rows.precision[problem.usable] == 0
    notes = np.full(len(z), "", object)
    for row in np.flatnonzero(ran_away.any(axis=1)):
        names = listing([slot_label(problem, i) for i in np.array(spec.free)[ran_away[row]]])
        notes[row] = f" The search for {names} {_RAN_AWAY}"
    return notes


def warn_of_runaways(problem: Problem, notes: np.ndarray) -> None:
    """Tables of parameters carry no message, so the status alone would be easy to miss."""
    names = problem.data.names[problem.usable[notes != ""] * problem.spec.members]
    if len(names):
        where = "" if len(problem.faults) == 1 else f" of {listing(names, 4)}"
        warn(Note(f"The market size{where} {_RAN_AWAY}", kind="warning", series=names))


def residual_correlation(problem: Problem, rows: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The correlation of errors one step apart, allowing for the part that fitting removes."""
    own = take(problem.rows, rows)
    return error_correlation(problem.spec.noise, own, fitted, len(problem.spec.free))


def errors_persist(problem: Problem, rows: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Whether residuals are correlated beyond chance, and enough to widen honest intervals by half."""
    count = problem.counts[rows]
    chance = 2 / np.sqrt(count) + len(problem.spec.free) / count
    return residual_correlation(problem, rows, fitted) > np.maximum(chance, _PERSISTENT)


def ends_astray(problem: Problem, rows: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Whether the latest errors are far larger than the earlier ones, on which intervals mostly rest."""
    own = problem.rows
    lengths = problem.seen.lengths[rows, None]
    deviation = problem.spec.noise.deviation(np.maximum(fitted, TINY), own.scale[rows], 1.0)
    squares = ((own.weight[rows] * (own.target[rows] - fitted) / deviation) ** 2).sum(axis=1)
    counts = own.weight[rows].sum(axis=1)
    latest = np.arange(squares.shape[1]) >= lengths - np.maximum(lengths // 3, 2)
    (late, late_count), (early, early_count) = (
        ((squares * part).sum(axis=1), np.maximum((counts * part).sum(axis=1), 1))
        for part in (latest, ~latest)
    )
    early_count = np.maximum(early_count - len(problem.spec.free) / 2, 1)
    return late / late_count > fdtri(late_count, early_count, 1 - _FALSE_ALARMS) * early / early_count


def score_curve(problem: Problem, rows: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most likely dispersion around a given curve, and the log-likelihood there."""
    return scoring_job(problem, rows, fitted).run()


def scoring_job(problem: Problem, rows: np.ndarray, fitted: np.ndarray) -> Job:
    return Job(_score, problem.spec, (Take(problem.rows, rows), fitted), (), width_for(len(rows), light=True))


def _score(spec: Spec, _: tuple, inputs: tuple[Row, Array]) -> tuple[Array, Array]:
    row, mean = inputs
    mean = jnp.maximum(mean, LEAST_SHARE * row.scale) if spec.noise.positive else mean
    dispersion = spec.noise.dispersion(row.target, mean, row.scale, row.weight, row.floor)
    return dispersion, pointwise(spec, row, mean, dispersion).sum()


def slot_label(problem: Problem, index: int) -> str:
    slot = problem.spec.slots[index]
    return (
        slot.name
        if slot.member is None or problem.spec.members == 1
        else f"{slot.name}[{problem.data.names[slot.member]}]"
    )


def _verdict(
    problem: Problem, integrated: bool, converged: bool, early: bool, weak: np.ndarray
) -> tuple[str, str]:
    if not integrated:
        return "not_converged", UNSOLVABLE
    names = [slot_label(problem, i) for i, loose in zip(problem.spec.free, weak) if loose]
    remedies = [
        "Fix one of them" if len(names) > 1 else "Fix it",
        "give a prior",
        problem.model.remedy or "add data",
    ]
    advice = f"{', '.join(remedies[:-1])}, or {remedies[-1]}."
    finding = "are not separately" if len(names) > 1 else "is weakly"
    text = f"{listing(names)} {finding} identified by these data. {advice}"
    if early:
        sizes = listing({problem.spec.slots[i].name: None for i in problem.spec.ceilings})
        cause = f"Growth has not yet slowed, so the ceiling is not identified: {sizes} is weakly identified."
        text = f"{cause} {text if len(names) > 1 else advice}"
    if not converged:
        stopped = (
            "The optimiser was still moving when it stopped. Try default_priors=True or a simpler model."
        )
        return "not_converged", f"{stopped} {text}" if names else stopped
    return ("weakly_identified", text) if names else ("ok", "")


def _still_accelerating(problem: Problem, fitted: np.ndarray) -> np.ndarray:
    """Whether the fitted curve is at its steepest at the end, so that a ceiling rests on its shape alone."""
    usable = problem.usable
    seen = problem.seen
    by_member = fitted.reshape(len(usable), problem.spec.members, -1, fitted.shape[-1])
    total = by_member[:, :, 0].sum(axis=1)
    gaps = np.diff(seen.times[:, 1:])[usable]
    growth = total[:, 1:]
    of_levels = ~seen.differenced[usable]
    growth[of_levels] = np.diff(total[of_levels])
    gaps[gaps == 0] = np.inf  # padding
    growth /= gaps
    return growth.argmax(axis=1) >= seen.lengths[usable] - 2


def _hints(problem: Problem, fitted: np.ndarray) -> dict[str, np.ndarray]:
    """Advice that leaves the status alone, and the rows that each applies to."""
    usable = problem.usable
    seen = problem.seen
    spec = problem.spec
    data = problem.data
    hints = {}
    if (
        data.kind == "cumulative"
        and spec.members == 1
        and not data.estimate_launch
        and spec.model.starts_at_launch
    ):
        opening = seen.levels[usable, 0, :4]
        sudden = opening[:, 0] > _SUDDEN_START * np.abs(np.diff(opening, axis=1)).max(axis=1)
        text = "The data seem to begin well after the launch; give its launch, or use launch='estimate'."
        hints[text] = sudden & np.isnan(data.launches[usable])
    if fixed := fixed_ceiling(spec, problem.rows):
        text = f"{fixed[0]} is fixed below the largest observation."
        hints[text] = (np.fmax.reduce(seen.levels, axis=(1, 2)) > fixed[1])[usable]
    if spec.noise.name == "binomial":
        chance = chances(fitted)
        pearson = problem.rows.weight[usable] * (hazards(problem.rows.target[usable]) - chance) ** 2
        text = (
            "The numbers who leave differ from this curve by far more than chance explains, so its "
            "intervals are too narrow; forecast(cohorts) allows for that."
        )
        hints[text] = (pearson / (chance * (1 - chance))).sum(axis=(1, 2)) > _OVERDISPERSED * problem.counts[
            usable
        ]
    if spec.noise.name == "poisson":
        pearson = (
            problem.rows.weight[usable] * (problem.rows.target[usable] - fitted) ** 2 / np.maximum(fitted, 1)
        )
        text = (
            "The counts vary far more than Poisson allows, so errors are too small; use "
            "negative-binomial noise."
        )
        hints[text] = pearson.sum(axis=(1, 2)) > _OVERDISPERSED * problem.counts[usable]
    if data.kind == "active":
        values = seen.values[usable]
        lengths = seen.lengths[usable]
        fell = last_of(values, lengths) < _FALLEN * np.fmax.reduce(values, axis=-1)
        held = last_of(fitted, lengths) >= _HELD * fitted.max(axis=-1)
        text = (
            "The data fall from a peak and the fitted curve does not. Use a model in which users leave, "
            "or kind='new' for sales."
        )
        hints[text] = (fell & held).any(axis=1) & ~seen.differenced[usable]
    return hints


# From the curvature at an optimum to the covariance of its parameters.


def covariance_root(curvature: Matrices) -> tuple[Matrices, np.ndarray]:
    """A root of the inverse curvature, and which parameters it cannot separate however small the noise."""
    size = curvature.shape[-1]
    padded = curvature + _LEAST_CURVATURE * np.eye(size)
    scales = np.sqrt(np.diagonal(padded, axis1=1, axis2=2))
    scaled = padded / scales[:, :, None] / scales[:, None] + _ROUNDING * size * np.eye(size)
    root = by_elimination(scaled)
    is_delicate = ~(_variances(root) < _ILL_CONDITIONED).all(axis=1)
    strengths, axes = np.linalg.eigh(np.nan_to_num(scaled[is_delicate]))
    root[is_delicate] = axes / np.sqrt(np.maximum(strengths, _ROUNDING))[:, None]
    return root / scales[:, :, None], _variances(root) > _SINGULAR


def _variances(root: Matrices) -> np.ndarray:
    return np.einsum("rij,rij->ri", root, root)


@np.errstate(all="ignore")  # the caller redoes the rows that fail
def by_elimination(matrices: Matrices) -> Matrices:
    """The inverse of the Cholesky factor, for all rows at once.

    LAPACK, called for each, is ten times slower.
    """
    rest = np.moveaxis(matrices, 0, -1).copy()
    size = matrices.shape[-1]
    root = np.eye(size)[..., None] * np.ones(len(matrices))
    for i in range(size):
        multiples = rest[i, i + 1 :] / rest[i, i]
        root[:, i + 1 :] -= root[:, i, None] * multiples
        rest[i + 1 :, i + 1 :] -= rest[i + 1 :, i, None] * multiples
        root[:, i] /= np.sqrt(rest[i, i])
    return np.moveaxis(root, -1, 0).copy()


# Where the data contradict what the user stated: a prior, or the model itself.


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
        f"{number(estimate, 3)}. A prior is a belief, and not a hard limit."
    )
    sign = "positive" if estimate < 0 <= lo else "negative" if hi <= 0 < estimate else None
    if sign is None:
        return f"{text} Widen it, or fix the value."
    return f"{text} To keep the sign, set {spec.slots[slot].name}={sign!r}."
