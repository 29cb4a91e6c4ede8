"""Sampling posteriors whose answer is known, and which NUTS alone cannot cross."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxdiff.estimation.posterior import chains, proposals
from jaxdiff.estimation.posterior import nuts as chain_group
from jaxdiff.estimation.posterior.density import Targets, Whitening
from jaxdiff.estimation.posterior.proposals import Mixture

pytestmark = pytest.mark.xdist_group("sampling")


def bent_and_round(static, shared, far_share, position):
    """x is standard normal and y follows its square closely; or else both are normal around -12."""
    x, y = position[0]
    bent = -(x**2) / 2 - ((y - x**2) / 0.1) ** 2 / 2 - jnp.log(0.1)
    far = -((x + 12) ** 2 + (y + 12) ** 2) / 2
    return jnp.logaddexp(bent + jnp.log1p(-far_share), far + jnp.log(far_share)), position[0]


def around(*centres):
    return Whitening(np.array(centres, float)[:, None], np.tile(0.3 * np.eye(2), (len(centres), 1, 1, 1)))


def draws_of(far_shares, scouted, draws=4000, attempts=chains._ATTEMPTS):
    """As in `sample`, chains that fail their diagnostics run again with more care."""
    rng = np.random.default_rng(0)
    targets = Targets(bent_and_round, None, (), np.array(far_shares))
    far = chains.explore(targets, around(*[(-12, -12)] * len(far_shares)), rng)
    elsewhere = [own if wanted else own[:0] for own, wanted in zip(far, scouted)]
    start = around(*[(0, 0)] * len(far_shares))
    for settings in attempts:
        found = chains.run_chains(targets, start, elsewhere, rng, 4, draws, settings, lambda done: None)
        if not chains.chain_diagnostics(found.recorded, found.diverging).worth_retrying(4 * draws).any():
            break
        elsewhere = [np.concatenate(known) for known in zip(elsewhere, found.visited)]
    return found.recorded


def assert_is_the_ridge(x, y):
    assert stats.kstest(x, stats.norm.cdf).statistic < 0.04
    assert stats.kstest((y - x**2) / 0.1, stats.norm.cdf).statistic < 0.04


@pytest.mark.slow
def test_each_optimum_gets_its_share_of_the_draws():
    found = draws_of([0.8, 0.1, 0.5], scouted=[True, True, False])
    is_far = found[..., 0] < -6
    np.testing.assert_allclose(is_far.mean(axis=(1, 2)), [0.8, 0.1, 0], atol=0.025)
    for own, far in zip(found[1:], is_far[1:]):
        assert_is_the_ridge(*own[~far].T)


def test_a_poor_mixture_leaves_the_posterior_unchanged(monkeypatch):
    count = proposals.COMPONENTS
    lopsided = Mixture.of(
        np.ones(count), np.tile([1.0, 1.0], (count, 1)), np.tile(0.2 * np.eye(2), (count, 1, 1))
    )
    monkeypatch.setattr(
        chain_group,
        "learn_proposal",
        lambda *_: proposals.ProposalDistribution(lopsided, tries=4, refusal=0.5),
    )
    found = draws_of([1e-300], scouted=[True], draws=20_000, attempts=chains._ATTEMPTS[:1])
    assert_is_the_ridge(*found.reshape(-1, 2).T)


def test_a_mixture_has_the_density_that_it_draws_from():
    weights = np.array([0.3, 0.7])
    centres = np.array([[0.0, 1.0], [4.0, -2.0]])
    shapes = np.array([[[1.0, 0.8], [0.8, 2.0]], [[0.3, -0.1], [-0.1, 0.5]]])
    mixture = Mixture.of(weights, centres, shapes)
    points = mixture.draw(np.random.default_rng(0), 20_000)
    density = sum(
        w * stats.multivariate_t(c, s, df=5).pdf(points) for w, c, s in zip(weights, centres, shapes)
    )
    assert np.ptp(mixture.log_density(points) - np.log(density)) < 1e-6

    def share_below(y):
        return sum(w * stats.t(5, c[1], s[1, 1] ** 0.5).cdf(y) for w, c, s in zip(weights, centres, shapes))

    assert stats.kstest(points[:, 1], share_below).pvalue > 0.01
