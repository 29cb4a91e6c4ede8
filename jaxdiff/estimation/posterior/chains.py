"""Running NUTS chains: the search for other optima, warm-up, R-hat and effective size, and retries."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxdiff.batch import memory
from jaxdiff.batch.runner import Take, put, take
from jaxdiff.dynamics.evaluate import FINEST_EXPLICIT
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.spec import IMPLICIT
from jaxdiff.errors import listing, warn
from jaxdiff.estimation.descent import Optimum, minimise
from jaxdiff.estimation.posterior import density
from jaxdiff.estimation.posterior.density import DensitySettings, NoisePrior, Targets, Whitening
from jaxdiff.estimation.posterior.nuts import SEGMENT, ChainGroup, Stage, learn_whitening, pooled_over_chains
from jaxdiff.estimation.search import Mode, fitted_at, grid_tolerance, ranked_starts, relabelled, width_of
from jaxdiff.numerics import Stream
from jaxdiff.results.diagnostics import residual_correlation, scoring_job
from jaxdiff.results.inference import Draws, Estimate
from jaxdiff.results.intervals import quantiles

_EXPLORING = (75, 100)  # draws in the first stages of warm-up
_SETTLING = 150  # in the next, with jumps to other optima
_TUNING = 75  # in the last, which tunes only the step size
_SCOUTS, _SCOUTS_ACCEPTANCE = 2, 0.8  # the chains that explore another optimum
_VISITS_KEPT = 500
# A whitened normal distribution takes about seven leapfrogs a transition. Many more betray a bent ridge.
_MANY_LEAPFROGS = 20
_SLOW_MIXING = 0.75  # so does this correlation from one draw to the next
_CAREFUL_STEP = 0.5  # of the tuned step, which suits only the easiest part of such a posterior
MOST_JUMPING_DIMENSIONS = 40  # beyond which no mixture is close enough for jumps

# The limits of Vehtari et al. for a warning, and looser ones beyond which the draws are of no use.
_WARNED_R_HAT = 1.01
_WARNED_ESS = 400
_WARNED_DIVERGENT = 0.01
_FAILED_R_HAT = 1.05
_FAILED_DIVERGENT = 0.05
# A run of the usual length is repeated a little before it would be warned about.
_RETRIED_EXCESS = 0.008
_RETRIED_ESS = 500
_RETRIED_DIVERGENT = 0.008
_USUAL_DRAWS = 4000
_BLOM_OFFSET = 3 / 8  # turns ranks into normal scores

_COPIES = 16  # of a series' draws, while their diagnostics are worked out
_CHECKED_DRAWS = 100
_ACCURATE_SHARE = 0.9  # of those, which the integration grid must suit
# Draws scatter by the noise itself, so they bear more integration error than a point estimate.
GRID_SLACK = 20
_VALUES_A_SERIES = 62_500  # its chains' draws, and the jumps that they are offered

_MOST_RIVALS = 3
# In log density. It is generous, since optima are found as if errors were independent, which overstates gaps.
_WITHIN = 15.0
_DISTINCT = 3.0  # standard errors between two optima
_FALLBACK_DISPERSION = 0.1


# Warming up and running chains, segment by segment, for many targets at once.
#
# NUTS sees whitened coordinates. Between segments of warm-up the whitening is learnt again from all of a
# target's chains together, which needs far fewer draws than each chain adapting by itself.


class SamplerSettings(NamedTuple):
    acceptance: float
    caution: float  # scales the tuned step: a rare wall barely shows in the mean acceptance
    thinning: int


class Sampled(NamedTuple):
    recorded: np.ndarray  # targets x chains x draws x ...
    diverging: np.ndarray
    # For another attempt to start from:
    whitening: Whitening
    visited: np.ndarray  # targets x a few hundred positions


def _prepare_chains(targets: Targets, size: int, chains: int) -> None:
    """Start compiling NUTS, which takes longer than everything that comes before it."""
    count = len(jax.tree.leaves(targets.data)[0])
    blank = Whitening(np.zeros((count, 1, size)), np.tile(np.eye(size), (count, 1, 1, 1)))
    group = ChainGroup(targets, blank, np.random.default_rng(0), chains, can_jump=True)
    group.job(Stage(0, 1, False, 0.0)).prepare()


def explore(targets: Targets, whitening: Whitening, rng: np.random.Generator) -> np.ndarray:
    """A few rough draws around each whitening's centre, as targets x draws x blocks x size."""
    group = ChainGroup(targets, whitening, rng, _SCOUTS, can_jump=True)
    group.scatter()
    for length in _EXPLORING:
        _, draws = group.adapt(Stage(length, 1, True, _SCOUTS_ACCEPTANCE))
    return draws


def run_chains(
    targets: Targets,
    whitening: Whitening,
    elsewhere: Sequence[np.ndarray] | None,
    rng: np.random.Generator,
    chains: int,
    draws: int,
    settings: SamplerSettings,
    advance: Callable[[float], object],
) -> Sampled:
    """`elsewhere` holds each target's draws from other optima or earlier attempts. None forbids jumps."""
    group = ChainGroup(targets, whitening, rng, chains, can_jump=elsewhere is not None)
    share = len(whitening.centre) / (sum(_EXPLORING) + _SETTLING + _TUNING + draws)
    if elsewhere is None or whitening.centre.shape[-1] > MOST_JUMPING_DIMENSIONS:
        elsewhere = ()
    _warm_up(group, elsewhere, settings, lambda length: advance(share * length))

    parts = []
    for done in range(0, draws, SEGMENT):
        length = min(SEGMENT, draws - done)
        parts.append(group.run(Stage(length, settings.thinning, False, settings.acceptance)))
        advance(share * length)
    positions = pooled_over_chains(np.concatenate([part.positions for part in parts], axis=2))
    _, recorded = targets.at(positions)
    visited = positions[:, np.linspace(0, chains * draws - 1, _VISITS_KEPT).astype(int)]
    return Sampled(
        recorded.reshape(len(recorded), chains, draws, *recorded.shape[2:]),
        np.concatenate([part.diverging for part in parts], axis=2),
        learn_whitening(pooled_over_chains(parts[0].positions), group.whitening),
        visited,
    )


def _warm_up(
    group: ChainGroup,
    elsewhere: Sequence[np.ndarray],
    settings: SamplerSettings,
    advance: Callable[[int], object],
) -> None:
    def stage(length: int) -> Stage:
        advance(length)
        return Stage(length, math.ceil(settings.thinning / 2), True, settings.acceptance)

    group.scatter()
    for length in _EXPLORING:
        _, explored = group.adapt(stage(length))
    for target, known in enumerate(elsewhere):
        if len(known):
            group.learn_jumps(target, explored[target], known)
    leapfrogs, settled = group.adapt(stage(_SETTLING))
    slowest = autocorrelation(settled.swapaxes(0, 1)[:, None]).max(axis=(1, 2))
    is_hard = (leapfrogs > _MANY_LEAPFROGS) | (slowest > _SLOW_MIXING)
    caution = np.full(len(settled), settings.caution)
    for target, known in enumerate(elsewhere):
        if len(known) or is_hard[target]:
            group.learn_jumps(target, settled[target], np.concatenate([known, explored[target]]))
            group.rely_on_jumps(target, may_shorten=settings.thinning == 1)
            caution[target] = min(settings.caution, _CAREFUL_STEP)
    group.run(stage(_TUNING))
    group.fix_step_size(caution)


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    """At lag one, for arrays of draws x chains x ..."""
    steps = (np.diff(draws, axis=0) ** 2).mean(axis=(0, 1))
    return 1 - steps / np.maximum(2 * draws.var(axis=(0, 1)), np.finfo(float).tiny)


# Whether chains can be trusted, in figures and in plain words.


class ChainDiagnostics(NamedTuple):
    r_hat: np.ndarray  # rows x quantities
    ess: np.ndarray
    divergent: np.ndarray  # rows; the share of draws

    def worth_retrying(self, draws: int) -> np.ndarray:
        """Short runs are noisier, and retrying cannot give them more draws, so they are held to less."""
        slack = max(1, _USUAL_DRAWS / draws)
        poor = (self.r_hat.max(axis=1) > 1 + _RETRIED_EXCESS * slack) | (
            self.ess.min(axis=1) < _RETRIED_ESS / slack
        )
        return poor | (self.divergent > _RETRIED_DIVERGENT * slack**0.5)


def chain_diagnostics(values: np.ndarray, diverging: np.ndarray) -> ChainDiagnostics:
    """Rank-normalised split R-hat and bulk effective size (Vehtari et al. 2021).

    `values` are rows x chains x draws x quantities.
    """
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    rows, chains, draws, count = values.shape
    halves = np.moveaxis(values[:, :, : draws // 2 * 2], 0, 2).reshape(2 * chains, draws // 2, rows * count)

    def normal_scores(halves: np.ndarray) -> np.ndarray:
        flat = halves.reshape(-1, rows * count).T
        scores = np.empty_like(flat)
        # Ties are broken in draw order, so a chain that is stuck looks like one that drifts.
        order = flat.argsort(axis=1, kind="stable")
        ranks = np.arange(1, flat.shape[1] + 1)
        by_rank = ndtri((ranks - _BLOM_OFFSET) / (len(ranks) + 1 - 2 * _BLOM_OFFSET))
        np.put_along_axis(scores, order, by_rank[None], 1)
        return scores.T.reshape(halves.shape)

    bulk = normal_scores(halves)
    folded = normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
    ess = np.abs(effective_sample_size(bulk)).clip(max=chains * draws * np.log10(chains * draws))
    return ChainDiagnostics(r_hat.reshape(rows, count), ess.reshape(rows, count), diverging.mean(axis=(1, 2)))


def report_diagnostics(
    problem: Problem, found: ChainDiagnostics, names: list[str], estimate: Estimate, draws: Draws
) -> Draws:
    """Put each usable row's complaint into its status and message. The draws get the figures."""
    spec = problem.spec
    usable = problem.usable
    complaints = {
        row: text for row in np.flatnonzero(estimate.steps).tolist() if (text := complaint(found, row, names))
    }
    for row, text in complaints.items():
        estimate.message[row] = f"{text} {estimate.message[row]}".strip()
        if found.r_hat[row].max() > _FAILED_R_HAT or found.divergent[row] > _FAILED_DIVERGENT:
            estimate.status[row] = "not_converged"
    if complaints:
        row, text = next(iter(complaints.items()))
        where = f" for {len(complaints)} series, such as {problem.data.names[usable[row]]}"
        warn(f"Sampling is unreliable{where if len(usable) > 1 else ''}. {text}")

    def by_slot(figures: np.ndarray) -> np.ndarray:
        table = np.full((len(usable), len(spec.slots)), np.nan)
        table[:, spec.free] = figures[:, : len(spec.free)]
        return table

    return draws._replace(r_hat=by_slot(found.r_hat), ess=by_slot(found.ess))


def complaint(found: ChainDiagnostics, row: int, names: list[str]) -> str:
    """What is wrong with one row's chains, or an empty string."""
    r_hat = found.r_hat[row]
    ess = found.ess[row]
    sentences = []
    if r_hat.max() >= _WARNED_R_HAT:
        disputed = listing({name: None for name, r in zip(names, r_hat) if r >= _WARNED_R_HAT}, 4)
        sentences.append(
            f"The chains disagree about {disputed} (R-hat {r_hat.max():.3f}): "
            "the posterior has several modes or a long ridge, or there are too few draws."
        )
    if ess.min() <= _WARNED_ESS:
        sentences.append(f"There are only {ess.min():.0f} effective draws of {names[ess.argmin()]}.")
    if found.divergent[row] >= _WARNED_DIVERGENT:
        sentences.append(
            f"{found.divergent[row]:.1%} of draws diverged: the posterior bends too sharply to explore fully."
        )
    return (
        " ".join([*sentences, "Use more draws, tighter priors or fewer free parameters."])
        if sentences
        else ""
    )


# Running chains for a problem, and again with more care for the series whose draws fail the checks.


# Series whose chains mix badly are run again with smaller steps and longer, thinned chains.
_ATTEMPTS = (SamplerSettings(0.85, 1.0, 1), SamplerSettings(0.95, 0.3, 2), SamplerSettings(0.98, 0.2, 4))


class Posterior(NamedTuple):
    """Arrays over usable rows."""

    values: np.ndarray  # chains x draws x slots
    noise: np.ndarray  # chains x draws x (dispersion, correlation)
    diverging: np.ndarray
    diagnostics: ChainDiagnostics
    fitted: np.ndarray
    steps: np.ndarray  # the grid that nine draws in ten are accurate on


class Sampler(NamedTuple):
    problem: Problem
    prior: NoisePrior
    sizes: tuple[int, ...]
    chains: int
    draws: int
    rng: np.random.Generator
    advance: Callable[[float], object]

    def form(self, steps: int) -> DensitySettings:
        return DensitySettings(
            self.problem.spec.on_grid(steps),
            bool(self.prior.correlated.any()),
            self.sizes,
            self.problem.redundant_share,
        )

    def targets(self, steps: int, chosen: np.ndarray) -> Targets:
        data = take(self.problem.rows, self.problem.usable[chosen]), take(self.prior, chosen)
        return Targets(density.series_density, self.form(steps), self.problem.priors, data)

    def prepare(self) -> None:
        steps = self.problem.spec.steps
        first = np.arange(min(len(self.problem.usable), memory.at_once(_VALUES_A_SERIES)))
        _prepare_chains(self.targets(steps, first), self.form(steps).dimensions, self.chains)
        usable = self.problem.usable
        scoring_job(self.problem, usable, self.problem.rows.target[usable]).prepare()

    def whitening(self, mode: Mode) -> Whitening:
        return _whitening_at(self.form(0), self.problem, self.prior, self.problem.usable, mode)

    def first_grids(self, mode: Mode) -> np.ndarray:
        """The usual grid, which is refined if the draws need it. On a stiff field it would give no draws."""
        return np.where(mode.steps > IMPLICIT, mode.steps, self.problem.spec.steps)

    def separate(self, mode: Mode, seed: int) -> Posterior:
        problem = self.problem
        count = len(self.problem.usable)
        whitening = self.whitening(mode)
        steps = self.first_grids(mode)
        pending = np.arange(count)
        elsewhere = _draws_at_other_optima(
            self.form(problem.spec.steps), problem, self.prior, mode.optimum, seed
        )
        posterior = None
        for settings in _ATTEMPTS:
            for chosen in _sharing_a_grid(pending, steps):
                targets = self.targets(steps[chosen[0]], chosen)
                known = [elsewhere[target] for target in chosen]
                found = run_chains(
                    targets,
                    take(whitening, chosen),
                    known,
                    self.rng,
                    self.chains,
                    self.draws,
                    settings,
                    self.advance,
                )
                part = self.assess(chosen, found.recorded, found.diverging)
                posterior = posterior or _room_for(part, count)
                put((posterior, whitening), chosen, (part, found.whitening))
                for target, visited in zip(chosen, found.visited):
                    elsewhere[target] = np.concatenate([elsewhere[target], visited])
            assert posterior is not None
            pending = np.flatnonzero(self.needs_retry(posterior.diagnostics, posterior.steps, steps))
            steps = np.maximum(steps, posterior.steps)
        assert posterior is not None
        return posterior

    def needs_retry(self, found: ChainDiagnostics, needed_steps: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Whether the chains mixed badly, or their draws need a finer integration grid than they had."""
        return found.worth_retrying(self.chains * self.draws) | (needed_steps > steps)

    def assess(self, chosen: np.ndarray, recorded: np.ndarray, diverging: np.ndarray) -> Posterior:
        """The chosen series' draws in their own units, with their diagnostics."""
        posterior = None
        for slab in memory.slabs(len(chosen), _COPIES * recorded[0].size):
            part = self._assess_slab(chosen[slab], recorded[slab], diverging[slab])
            posterior = posterior or _room_for(part, len(chosen))
            put(posterior, slab, part)
        assert posterior is not None
        return posterior

    def _assess_slab(self, chosen: np.ndarray, recorded: np.ndarray, diverging: np.ndarray) -> Posterior:
        problem = self.problem
        spec = self.problem.spec
        rows = problem.usable[chosen]
        offset = problem.rows.offset[rows, None, None]
        unit = problem.rows.unit[rows, None, None]
        values = relabelled(problem.model, problem.spec, spec.constrain(recorded[..., :-2], offset, unit, np))
        noise = recorded[..., -2:]
        watched = np.concatenate(
            [values[..., spec.free], noise[..., : int(spec.noise.has_dispersion)]], axis=-1
        )

        flat = values.reshape(len(rows), -1, values.shape[-1])
        checked = np.linspace(0, flat.shape[1] - 1, _CHECKED_DRAWS).astype(int)
        some = flat[:, checked].reshape(-1, flat.shape[-1])
        tolerance = GRID_SLACK * grid_tolerance(problem, rows, np.median(noise[..., 0], axis=(1, 2)))
        curves, steps = fitted_at(
            problem, np.repeat(rows, _CHECKED_DRAWS), some, np.repeat(tolerance, _CHECKED_DRAWS)
        )
        needed = np.where(steps, steps, FINEST_EXPLICIT).reshape(len(rows), -1)
        steps = np.quantile(needed, _ACCURATE_SHARE, axis=1, method="higher")
        fitted = quantiles(curves.reshape(len(rows), _CHECKED_DRAWS, *curves.shape[1:]), [0.5])[0]
        return Posterior(values, noise, diverging, chain_diagnostics(watched, diverging), fitted, steps)


def _room_for(part: Posterior, count: int) -> Posterior:
    return jax.tree.map(lambda array: np.empty((count, *array.shape[1:]), array.dtype), part)


def _sharing_a_grid(pending: np.ndarray, steps: np.ndarray) -> Iterator[np.ndarray]:
    for grid in np.unique(steps[pending]):
        group = pending[steps[pending] == grid]
        yield from np.array_split(group, -(-len(group) // memory.at_once(_VALUES_A_SERIES)))


# The posterior's optima: the best, where chains start, and others, to which they may jump.


def _whitening_at(
    form: DensitySettings, problem: Problem, prior: NoisePrior, rows: np.ndarray, mode: Mode
) -> Whitening:
    """A normal approximation at each optimum. `rows` are their rows of the problem."""
    found = mode.optimum
    # A flat prior has no curvature, but its range still bounds the posterior.
    bounded = found.curvature + np.eye(found.z.shape[1]) / (2 * problem.rows.spread[rows, None]) ** 2
    correlation = residual_correlation(problem, rows, np.nan_to_num(mode.fitted))
    dispersion = np.where(np.isfinite(found.dispersion), found.dispersion, _FALLBACK_DISPERSION)
    z, root = density.as_positions(form, take(problem.rows, rows), mode, bounded)
    return density.laplace(form, problem.counts[rows], prior, z, root, dispersion, correlation)


def _draws_at_other_optima(
    form: DensitySettings, problem: Problem, prior: NoisePrior, best: Optimum, seed: int
) -> list[np.ndarray]:
    """For each usable row, rough draws of the position around any other optima that are nearly as good."""
    draws = [np.empty((0, 1, form.dimensions))] * len(problem.usable)
    owners, optima = _other_optima(problem, best, seed)
    if not len(owners):
        return draws
    rows = problem.usable[owners]
    values = form.spec.constrain(optima.z, problem.rows.offset[rows], problem.rows.unit[rows], np)
    mode = Mode(optima, *fitted_at(problem, rows, values, grid_tolerance(problem, rows, optima.dispersion)))
    solved = (mode.steps > 0) & (mode.steps < IMPLICIT)
    if solved.any():
        owners, rows, mode = take((owners, rows, mode), solved)
        own_prior = take(prior, owners)
        targets = Targets(density.series_density, form, problem.priors, (take(problem.rows, rows), own_prior))
        explored = explore(
            targets, _whitening_at(form, problem, own_prior, rows, mode), Stream.OTHER_OPTIMA.generator(seed)
        )
        for owner, own in zip(owners, explored):
            draws[owner] = np.concatenate([draws[owner], own])
    return draws


def _other_optima(problem: Problem, best: Optimum, seed: int) -> tuple[np.ndarray, Optimum]:
    """Descend from every start.

    Returns the usable row that each distinct optimum belongs to, and the optima.
    """
    spec = problem.spec
    usable = problem.usable
    width = width_of(problem, len(usable))
    starts = ranked_starts(problem, spec, usable, seed, width)
    owner = np.repeat(np.arange(len(usable)), starts.shape[1])
    found = minimise(
        spec, problem.priors, Take(problem.rows, usable[owner]), starts.reshape(len(owner), -1), width
    )
    is_good = found.converged & (found.loss < best.loss[owner] + _WITHIN)
    is_rival = is_good & _is_distinct(found, take(best, owner))
    kept: list[int] = []
    for target in np.unique(owner[is_rival]):
        candidates = np.flatnonzero(is_rival & (owner == target))
        kept.extend(candidates[_best_distinct(take(found, candidates))])
    return owner[kept], take(found, kept)


def _is_distinct(one: Optimum, other: Optimum) -> np.ndarray:
    gap = one.z - other.z
    return np.einsum("...i,...ij,...j->...", gap, other.curvature, gap) > _DISTINCT**2


def _best_distinct(optima: Optimum) -> list[int]:
    kept: list[int] = []
    for i in np.argsort(optima.loss):
        if _is_distinct(take(optima, i), take(optima, kept)).all():
            kept.append(i)
    return kept[:_MOST_RIVALS]
