"""The state of many chains between segments: where they stand, and what they have learnt."""

import jax
import numpy as np

from jaxdiff.batch.memory import one_thread
from jaxdiff.batch.runner import Job, Take, put, take, width_for
from jaxdiff.estimation.posterior.jumps import COMPONENTS, Offers, Proposal, learn_proposal, make_offers
from jaxdiff.estimation.posterior.mixture import Mixture
from jaxdiff.estimation.posterior.nuts import DEEPEST_TREE, SEGMENT, Chain, Plan, Segment, nuts_segment
from jaxdiff.estimation.posterior.targets import Targets, Whitening

_FIRST_STEP_SIZE = 0.3
# Where few jumps are refused they cross the posterior, and NUTS need only move locally.
_FEW_REFUSED = 0.35
_SHORT_TREE = 5  # doublings
_NEARLY_ALL_REFUSED = 0.95
_LEAST_VARIANCE = 1e-3  # against the old whitening, for a coordinate in which the chains did not move


class ChainGroup:
    """Where the chains of some targets stand. Arrays are targets x chains."""

    def __init__(
        self, targets: Targets, whitening: Whitening, rng: np.random.Generator, chains: int, can_jump: bool
    ) -> None:
        count, _, size = whitening.centre.shape
        self.targets = targets
        self.whitening = whitening
        self.rng = rng
        self.step_size = np.full((count, chains), _FIRST_STEP_SIZE)
        self.depth = np.full(count, DEEPEST_TREE)
        self.proposals: dict[int, Proposal] = {}
        self.mixtures = _placeholders(count, size) if can_jump else None
        self.positions = np.repeat(whitening.centre[:, None], chains, axis=1)

    def scatter(self) -> None:
        """Move the chains apart, except onto points where the model is undefined."""
        jitter = self.rng.uniform(-1, 1, self.positions.shape)
        moved = self.positions + np.einsum("tbij,tcbj->tcbi", self.whitening.factor, jitter)
        is_possible = np.isfinite(self.targets.at(moved)[0])
        self.positions[is_possible] = moved[is_possible]

    def adapt(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        """Run, and learn the whitening again. Returns each target's mean leapfrogs, and its later draws."""
        segment = self.run(plan)
        draws = pooled_over_chains(segment.positions[:, :, plan.length // 4 :])
        self.whitening = learn_whitening(draws, self.whitening)
        return segment.leapfrogs.mean(axis=1), draws

    def learn_jumps(self, target: int, draws: np.ndarray, elsewhere: np.ndarray) -> None:
        own = self.targets.only(np.array([target]))
        with one_thread():
            self.proposals[target] = learn_proposal(own, draws[:, 0], elsewhere[:, 0], self.rng)
        put(self.mixtures, target, self.proposals[target].mixture)

    def rely_on_jumps(self, target: int, may_shorten: bool) -> None:
        """As far as they are accepted."""
        mixture, _, refusal = self.proposals[target]
        if refusal > _NEARLY_ALL_REFUSED:
            del self.proposals[target]
        elif refusal < _FEW_REFUSED:
            # The spread between optima would only make the steps within each of them tiny.
            precision = np.einsum("k,kli,klj->ij", mixture.weights, mixture.whiteners, mixture.whiteners)
            self.whitening.factor[target, 0] = np.linalg.cholesky(np.linalg.inv(precision))
            self.depth[target] = _SHORT_TREE if may_shorten else DEEPEST_TREE

    def fix_step_size(self, caution: np.ndarray) -> None:
        """One for a target's chains: a chain that adapted in an easy corner would diverge elsewhere."""
        self.step_size[:] = (caution * np.exp(np.log(self.step_size).mean(axis=1)))[:, None]

    def run(self, plan: Plan) -> Segment:
        found = jax.tree.map(
            lambda array: array.reshape(*self.step_size.shape, *array.shape[1:]), self.job(plan).run()
        )
        self.positions = found.positions[:, :, plan.length - 1]
        self.step_size = found.step_size
        return found._replace(
            positions=found.positions[:, :, : plan.length], diverging=found.diverging[:, :, : plan.length]
        )

    def job(self, plan: Plan) -> Job:
        count, chains = self.step_size.shape
        owner = np.repeat(np.arange(count), chains)
        rows = Chain(
            data=Take(self.targets.data, owner),
            whitening=take(self.whitening, owner),
            start=self._whitened(self.positions),
            step_size=self.step_size.ravel(),
            depth=self.depth[owner],
            seed=self.rng.integers(2**32, size=(len(owner), 2), dtype=np.uint32),
            mixture=None if self.mixtures is None else take(self.mixtures, owner),
            offers=None if self.mixtures is None else self._offers(plan.length),
        )
        # A CPU runs chains one at a time, so that one program serves any number of them.
        width = 1 if jax.default_backend() == "cpu" else width_for(len(owner), light=False)
        static = self.targets.density, self.targets.static
        return Job(nuts_segment, static, rows, (self.targets.shared, plan), width)

    def _whitened(self, positions: np.ndarray) -> np.ndarray:
        offsets = positions - self.whitening.centre[:, None]
        whitened = np.linalg.solve(self.whitening.factor[:, None], offsets[..., None])
        return whitened.reshape(-1, *positions.shape[2:])

    def _offers(self, length: int) -> Offers:
        count, chains, _, size = self.positions.shape
        offers = Offers.none(count * chains, SEGMENT, size)
        for target, proposal in self.proposals.items():
            with one_thread():
                own = make_offers(self.targets.only(np.array([target])), proposal, self.rng, chains, length)
            centre, factor = (array[target, 0] for array in self.whitening)
            whitened = (own.points - centre) @ np.linalg.inv(factor).T
            put(
                offers, np.s_[target * chains : (target + 1) * chains, :length], own._replace(points=whitened)
            )
        return offers


def _placeholders(count: int, size: int) -> Mixture:
    """For targets that make no jumps, so that one program serves all."""
    shape = count, COMPONENTS
    return Mixture(np.ones(shape), np.zeros((*shape, size)), np.tile(np.eye(size), (*shape, 1, 1)))


def pooled_over_chains(positions: np.ndarray) -> np.ndarray:
    return positions.reshape(len(positions), -1, *positions.shape[3:])


def learn_whitening(flat: np.ndarray, old: Whitening) -> Whitening:
    """The draws' mean and covariance, shrunk a little towards the whitening that produced them."""
    centred = flat - flat.mean(axis=1, keepdims=True)
    count = flat.shape[1]
    size = flat.shape[-1]
    white = np.linalg.solve(old.factor, centred.transpose(0, 2, 3, 1))
    covariance = white @ white.swapaxes(-1, -2) / count
    diagonal = (np.diagonal(covariance, axis1=-1, axis2=-2)[..., None] + _LEAST_VARIANCE) * np.eye(size)
    blended = (count * covariance + 2 * size * diagonal) / (count + 2 * size)
    return Whitening(flat.mean(axis=1), old.factor @ np.linalg.cholesky(blended))
