"""From a problem to a drifting `Inference`: draws of the last state, and what the filters saw on the way."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import logsumexp, ndtr

from jaxdiff import limits
from jaxdiff.batch import memory, progress
from jaxdiff.data.columns import as_list
from jaxdiff.dynamics.noise import noise_named
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import Z_LIMIT
from jaxdiff.dynamics.state_space import DriftSpec, Origin, Volatility
from jaxdiff.errors import JaxdiffError, listing, unknown
from jaxdiff.estimation.filter_bank import (
    FILTERS,
    THINNING,
    Bank,
    Choice,
    Prior,
    by_chains,
    by_weight,
    population,
)
from jaxdiff.estimation.posterior.chains import ChainDiagnostics, chain_diagnostics, report_diagnostics
from jaxdiff.estimation.search import find_mode, quasi_random_normals
from jaxdiff.models.base import Model
from jaxdiff.models.parameters import Duration, LogRate, Moment, Parameter, Rate, Size
from jaxdiff.numerics import TINY, Stream
from jaxdiff.results.diagnostics import LOOSE_SIZE, slot_label
from jaxdiff.results.inference import SCORES, Draws, Drift, Estimate, Inference, scattered
from jaxdiff.results.intervals import robust_deviation
from jaxdiff.results.paths import USUAL_DRAWS

type DriftChoice = bool | str | Sequence[str]
_REFUSED = {
    "on": "the filter takes in each observation as it was measured, and learns which errors last",
    "autocorrelated": "the filter already learns how much of each error lasts",
    "noise_prior": "the noise is learnt together with the drift, as a share of each value",
}


# What drifts, and which other keywords can go with drift.


def wants_drift(drift: Any) -> bool:
    if isinstance(drift, bool | np.bool_):
        return bool(drift)
    if not as_list(drift) or not all(isinstance(name, str) for name in as_list(drift)):
        raise JaxdiffError(f"drift must be True, False or the names of parameters, not {drift!r}.")
    return True


def posing(kind: str, noise: str | None, **others: Any) -> dict[str, Any]:
    """The keywords of `pose` for a drifting fit. Any of `others` that is set is refused."""
    for name, value in others.items():
        if value is not None:
            raise JaxdiffError(f"{name}= does not go with drift: {_REFUSED[name]}. Leave it out.")
    if noise is not None and noise_named(noise).counts:
        raise JaxdiffError(
            f"{noise} noise does not go with drift, because a Kalman filter's errors are continuous. Leave "
            "noise out, and the filter learns how errors grow with the counts."
        )
    return {
        "on": "increments" if kind == "new" else "levels",
        "noise": noise or "normal",
        "default_priors": True,
    }


def _drifting_names(problem: Problem, drift: DriftChoice) -> tuple[str, ...]:
    """The parameters that the user named, or else the free ones that set the market's size and pace."""
    parameters = problem.model.parameters
    spec = problem.spec
    free = [name for name in parameters if set(spec.positions(name)) & set(spec.free)]
    if isinstance(drift, bool | np.bool_):
        names = [name for name in free if _sets_size_or_pace(parameters[name])]
        if not names:
            raise JaxdiffError(
                f"{problem.model.name} has no free size or rate, so nothing would drift. Free one, or name "
                "the parameters that should: drift=['name']."
            )
        return tuple(names)
    named = problem.model.elements(as_list(drift))
    for name in named:
        if name not in parameters:
            raise unknown(f"{type(problem.model).__name__} parameter", name, parameters)
        if name not in free:
            raise JaxdiffError(f"{name} is fixed, so it cannot drift. Give it a prior in place of its value.")
    return tuple(name for name in free if name in named)


def _sets_size_or_pace(parameter: Parameter) -> bool:
    if isinstance(parameter, Size):
        return parameter.ceiling
    return isinstance(parameter, Rate | LogRate | Duration) and not isinstance(parameter, Moment)


if TYPE_CHECKING:
    from optax import GradientTransformation

_VALUES_A_FILTER_STEP = 160  # its mean, covariance and outputs
_HISTORY_DRAWS = 200
DIVERGED = (
    "The filter diverged under every amount of drift: the model cannot follow this series, or cannot be "
    "solved near it. Try a simpler model, or fit without drift."
)


def fit_drifting(
    problem: Problem,
    drift: DriftChoice,
    noise: str | None,
    *,
    pool: bool = False,
    seed: int = 0,
    optimiser: "GradientTransformation | None" = None,
    chains: int | None = None,
    draws: int = USUAL_DRAWS,
) -> Inference:
    """With `chains`, the volatility is drawn by Markov chains, and otherwise weighed on a fixed spread."""
    names = _drifting_names(problem, drift)
    count = len(problem.usable)
    in_all = draws * (chains or 1)
    size = len(problem.faults) * in_all * (3 * len(problem.spec.slots) + len(Volatility._fields))
    limits.at_most(size, limits.RESULT_VALUES, "values in all draws", "Fit fewer series at a time.")
    if type(problem.model).field is Model.field:
        raise JaxdiffError(
            f"{problem.model.name} has only a closed-form curve, and drift needs its differential equation. "
            "Give it a `field` method."
        )
    constant = find_mode(problem.for_sampling(), optimiser, seed)
    bank = Bank(
        problem,
        DriftSpec.of(problem.spec, names, problem.data.kind, constant.steps.max()),
        constant.optimum.z,
        noise,
    )
    choose: Callable[[Bank, np.ndarray, Prior], Choice] = partial(by_weight, draws=draws)
    if chains:
        choose = partial(by_chains, chains=chains, draws=draws, seed=seed)
    filters_each = THINNING * in_all if chains else FILTERS
    at_once = memory.at_once(_VALUES_A_FILTER_STEP * filters_each * problem.rows.target[0].size)
    slabs = np.array_split(np.arange(count), -(-count // at_once))

    prior = Prior()
    parts = []
    with progress.bar("Filtering", count) as advance:
        if pool:
            scores = [bank.run(chosen, prior.spread_evenly(len(chosen))).score for chosen in slabs]
            prior = population(np.concatenate(scores))
        for chosen in slabs:
            parts.append(_summarised(bank, chosen, choose(bank, chosen, prior), seed, chains))
            advance(len(chosen))
    estimate, drawn, filtered, checks = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    if checks is not None:
        labels = [
            *(slot_label(problem, i) for i in problem.spec.free),
            *["the amount of drift"] * len(Volatility._fields),
        ]
        drawn = report_diagnostics(problem, checks, labels, estimate, drawn)
    estimate = scattered(estimate, problem)
    drawn = scattered(drawn, problem)
    filtered = scattered(filtered, problem)
    return Inference(
        problem, estimate, drawn, "bayes" if chains else "filter", seed, chains or 1, filtered, names
    )


def _summarised(
    bank: Bank, chosen: np.ndarray, choice: Choice, seed: int, chains: int | None
) -> tuple[Estimate, Draws, Drift, ChainDiagnostics | None]:
    problem = bank.problem
    spec = bank.problem.spec
    filters = choice.filters
    rows = problem.usable[chosen]
    drawn = (np.arange(len(chosen))[:, None], choice.drawn)
    alive = np.isfinite(filters.score).any(axis=1)
    origins = _origins(choice, seed)
    first = origins.mean.shape[-1] - len(spec.free) - spec.members * bank.drift.sales
    z = (origins.mean + origins.deviation)[..., first : first + len(spec.free)]
    z[~np.isfinite(filters.score[drawn])] = np.nan
    values = spec.constrain(
        np.clip(z, -Z_LIMIT, Z_LIMIT), problem.rows.offset[rows, None], problem.rows.unit[rows, None], np
    )
    shares = (
        np.stack([np.bincount(own, minlength=filters.score.shape[1]) for own in choice.drawn]) / z.shape[1]
    )

    def mean(array: Any) -> np.ndarray:
        """Over the settings. One that has no share may have diverged."""
        weights = shares.reshape(shares.shape + (1,) * (array.ndim - 2))
        return (weights * np.where((weights > 0) & np.isfinite(array), array, 0)).sum(axis=1)

    steps = filters.steps
    with np.errstate(all="ignore"):  # in diverged filters, which have no share
        errors = mean(steps.error / np.sqrt(steps.variance))
    outputs = {name: mean(array).swapaxes(1, 2) for name, array in steps.outputs.items()}
    filtered = Drift(origins, _quantiles_over_time(choice), errors.swapaxes(1, 2), outputs)

    noise = Volatility(*np.moveaxis(origins.volatility, -1, 0)).noise
    status, message = _verdicts(problem, robust_deviation(z), alive)
    estimate = Estimate(
        values=np.median(values, axis=1),
        factor=np.zeros((len(rows), len(spec.slots), 0)),
        dispersion=np.median(noise, axis=1),
        fitted=np.where(alive[:, None, None], mean(steps.predicted).swapaxes(1, 2), np.nan),
        loglik=np.where(alive, logsumexp(filters.loglik, axis=1, b=shares), np.nan),
        steps=bank.drift.spec.steps * alive,
        status=status,
        message=message,
    )
    draws = Draws(values, noise, np.zeros_like(noise))
    if not chains:
        return estimate, draws, filtered, None
    watched = np.nan_to_num(np.concatenate([z, choice.settings[drawn][..., :-1]], axis=-1))
    diverging = np.zeros(noise.shape, bool)
    checks = chain_diagnostics(watched.reshape(len(rows), chains, -1, watched.shape[-1]), diverging[:, None])
    return estimate, draws._replace(diverging=diverging), filtered, checks


def _origins(choice: Choice, seed: int) -> Origin:
    """For each draw, its filter's last mean and a normal deviation from it."""
    filters = choice.filters
    (count, draws) = choice.drawn.shape
    drawn = np.arange(count)[:, None], choice.drawn
    covariance = np.where(np.isfinite(filters.score)[..., None, None], filters.last.covariance, 0)
    # The state's parts differ in size by many orders, so the root is taken of their correlations. A symmetric
    # root changes smoothly with the data, so that rounding cannot change the draws.
    deviation = np.sqrt(np.abs(np.diagonal(covariance, axis1=-1, axis2=-2)))[..., None]
    scale = np.maximum(deviation * deviation.swapaxes(-1, -2), TINY)
    variances, axes = np.linalg.eigh(np.clip(covariance, -scale, scale) / scale)
    root = deviation * (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]) @ axes.swapaxes(-1, -2)
    normal = Stream.FILTERED_STATE.generator(seed).standard_normal((draws, root.shape[-1]))
    return Origin(
        filters.last.mean[drawn], np.einsum("rdij,dj->rdi", root[drawn], normal), filters.volatility[drawn]
    )


def _quantiles_over_time(choice: Choice) -> np.ndarray:
    """Rows x points x free parameters x SCORES, from a draw of each of some filters' normal distributions."""
    steps = choice.filters.steps
    count = choice.drawn.shape[1]
    some = (
        np.arange(len(choice.drawn))[:, None],
        choice.drawn[:, np.arange(_HISTORY_DRAWS) * count // _HISTORY_DRAWS],
    )
    normal = quasi_random_normals(_HISTORY_DRAWS, 1, 0)[..., None]
    z = np.asarray(steps.z[some] + np.sqrt(np.abs(steps.z_variance[some])) * normal)
    places = (ndtr(SCORES) * _HISTORY_DRAWS).astype(int)
    return np.sort(np.moveaxis(z, 1, -1))[..., places]


def _verdicts(problem: Problem, deviation: np.ndarray, alive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Only the ceiling is judged. A rate that no longer matters is always loose once it may drift."""
    spec = problem.spec
    loose = (deviation[:, np.isin(spec.free, spec.ceilings)] > LOOSE_SIZE).any(axis=1)
    sizes = listing({spec.slots[i].name: None for i in spec.ceilings})
    weak = f"The ceiling is not yet pinned down: {sizes} is weakly identified. The intervals allow for that."
    outcomes = np.array([("ok", ""), ("weakly_identified", weak), ("not_converged", DIVERGED)], object)
    status, message = outcomes[np.where(alive, loose, 2)].T
    return status, message
