"""What can be trusted about an estimate: its covariance, its status and the message that explains it."""

import jax.numpy as jnp
import numpy as np
from scipy.special import fdtri

from jaxdiff.batch.runner import Job, Take, width_for
from jaxdiff.data.container import last_of
from jaxdiff.dynamics.likelihood import pointwise
from jaxdiff.dynamics.noise import chances, hazards
from jaxdiff.dynamics.problem import Problem, fixed_ceiling
from jaxdiff.dynamics.spec import Row, Spec
from jaxdiff.errors import listing, warn
from jaxdiff.models.base import Array
from jaxdiff.numerics import LEAST_SHARE, TINY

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
_HIGHEST_CORRELATION = 0.95
_PERSISTENT = 0.4  # the correlation at which honest intervals are half as wide again
_SUDDEN_START = 4  # a first value this many times the next gains was not won in one step
_OVERDISPERSED = 3  # times Poisson's variance
_FALLEN, _HELD = 0.7, 0.99  # the last value against the highest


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


def warn_of_runaways(problem: Problem, messages: np.ndarray) -> None:
    """Tables of parameters carry no message, so the status alone would be easy to miss."""
    rows = [row for row, message in enumerate(messages) if _RAN_AWAY in message]
    if rows:
        where = "" if len(messages) == 1 else f" of {listing(problem.data.names[rows], 4)}"
        warn(f"The market size{where} {_RAN_AWAY}")


def residual_correlation(problem: Problem, rows: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The correlation of errors one step apart, allowing for the part that fitting removes."""
    if problem.spec.noise.counts:
        return np.zeros(len(rows))
    own = problem.rows
    count = problem.counts[rows]
    residual = problem.spec.noise.residual(own.target[rows], fitted, own.scale[rows]) * (own.weight[rows] > 0)
    lagged, total = (
        np.einsum("rct,rct->r", residual[..., 1:], other) for other in (residual[..., :-1], residual[..., 1:])
    )
    between_points = np.clip(
        lagged / np.maximum(total, TINY) + len(problem.spec.free) / count, 0, _HIGHEST_CORRELATION
    )
    steps_apart = (own.times[rows, -1] - own.times[rows, 0]) / own.step[rows] / problem.seen.lengths[rows]
    return between_points ** (1 / steps_apart)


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
        text = "The series seems to begin in mid-life; give its launch, or use launch='estimate'."
        hints[text] = sudden & np.isnan(data.launches[usable])
    if fixed := fixed_ceiling(spec, problem.rows):
        text = f"{fixed[0]} is fixed below the largest observation."
        hints[text] = (np.fmax.reduce(seen.levels, axis=(1, 2)) > fixed[1])[usable]
    if spec.noise.name == "binomial":
        chance = chances(fitted)
        pearson = problem.rows.weight[usable] * (hazards(problem.rows.target[usable]) - chance) ** 2
        text = (
            "The losses stray from this curve by far more than chance, so its intervals are too narrow; "
            "forecast(cohorts) allows for that."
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
