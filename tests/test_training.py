"""Training in miniature. `make weights` does the same at full size."""

import jax
import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff.forecasting.automatic import features, panel, univariate
from tests.helpers import ROOT
from training import descent, examples, train
from training.panels import episodes
from training.panels import train as panels
from training.panels.descent import losses


def test_the_shipped_weights_are_small_plain_arrays():
    assert (ROOT / "jaxdiff/forecasting/automatic" / univariate.WEIGHTS_FILE).stat().st_size < 3e6
    assert all(array.dtype.kind == "f" for array in univariate.shipped_weights().values())


def test_weights_of_other_features_are_refused(monkeypatch):
    weights = univariate.shipped_weights()
    monkeypatch.setattr(features, "_MOVEMENT_MEMORY", 0.79)
    with pytest.raises(jd.JaxdiffError, match="make weights"):
        univariate.checked(weights)


@pytest.mark.slow
def test_training_is_seeded_and_learns():
    seen, unseen = (examples.from_simulations(np.random.default_rng(seed), 6000) for seed in (0, 1))
    first, second = (descent.trained(0, seen, seen, 0.5, 150, width=32) for _ in range(2))
    assert all(np.array_equal(first[name], second[name]) for name in first)
    untrained = descent.initial_weights(np.random.default_rng(0), seen.features.shape[1], 32)
    assert descent.pinball_loss(first, unseen) < 0.85 * descent.pinball_loss(untrained, unseen)
    assert train.stacked([first], np.ones(7)).keys() == univariate.shipped_weights().keys()


@pytest.mark.slow
def test_the_panels_correction_learns():
    rng = np.random.default_rng(0)
    seen, unseen = (panels.simulated_panels(rng, count) for count in (24, 8))
    weights = panels.trained_on(seen, 0, 100)
    batch = episodes.batch_of(rng, unseen, np.full(8, 1 / 8), 64)
    corrected, unaided = jax.jit(jax.vmap(losses, (None, 0)))(weights, batch)
    assert corrected.mean() < 0.97 * unaided.mean()
    assert weights.keys() == panel.shipped_weights().keys()
