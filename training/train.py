"""Train the shipped weights: `make weights`. It is seeded, and reads only the corpus's `learn` folder.

One network first learns without some technologies, to measure how much too sure it is about those. The
shipped ones then learn from everything, and their intervals are widened by that much.
"""

from pathlib import Path

import numpy as np

from jaxdiff.forecasting.automatic import univariate
from jaxdiff.forecasting.automatic.features import LEADS, Origins, feature_signature, outcomes
from jaxdiff.forecasting.automatic.forecaster import Forecaster
from jaxdiff.forecasting.automatic.univariate import MEDIAN, PROBABILITIES, Weights
from training import corpus, descent, examples
from training.corpus import Family

# Whole technologies, with every file in which each appears.
LEFT_OUT = (
    "hatch_railroad", "wdi_atm", "wdi_dpt_vaccine", "wdi_measles_vaccine", "gapminder_pc", "github_topics",
    "carsales_monthly_units", "carsales_monthly_share", "covid_italy_doses_weekly", "caniuse_browser_share",
)  # fmt: skip
_EXAMPLES = {"kept": 400_000, "left out": 220_000, "simulated": 500_000}
# One network for each share of simulations. Their errors differ more that way, so their mean is better.
_SIMULATED_SHARES = (0.15, 0.25, 0.3, 0.35, 0.45)
_STEPS = 6000


def stacked(networks: list[Weights], widening: np.ndarray) -> Weights:
    weights = {name: np.stack([each[name] for each in networks]).astype(np.float16) for name in networks[0]}
    return weights | {"widening": widening, "signature": feature_signature()}


def needed_widening(weights: Weights, families: list[Family]) -> np.ndarray:
    """For each quantile, how much further from the median it must lie for its central interval to hold."""
    misses = []
    shares = []
    for family in families:
        cases = corpus.lone_cases(family, 400)
        data = family.read({i: family.histories[case.series] for i, case in enumerate(cases)})
        origins = Origins(np.arange(len(cases)), np.array([case.past.count() - 1 for case in cases]))
        past, _, blend = Forecaster(data, weights=weights).univariate_forecast(origins)
        actual = outcomes(data, origins, past)
        scored = ~np.isnan(actual) & (corpus.FAR_MULTIPLE * family.near >= LEADS)
        gaps = (blend.moves - blend.moves[..., MEDIAN, None])[scored]
        errors = (actual - blend.moves[..., MEDIAN])[scored, None]
        misses.append(np.abs(errors / np.where(errors > 0, gaps[:, :MEDIAN:-1], gaps[:, :MEDIAN])))
        # Each lead stands for the steps since the one before, and each family counts the same.
        steps = (np.diff(LEADS, prepend=0) * scored)[scored]
        shares.append(steps / steps.sum())
    widening = [
        np.quantile(column, 1 - 2 * tail, weights=np.concatenate(shares), method="inverted_cdf")
        for column, tail in zip(np.concatenate(misses).T, PROBABILITIES)
    ]
    # Outer intervals are widened at least as much as inner ones, so quantiles keep their order.
    widening = list(np.maximum.accumulate(widening[::-1])[::-1])
    return np.array([*widening, 1, *widening[::-1]])


def train() -> Weights:
    families = corpus.families("learn")
    rng = np.random.default_rng(0)
    left_out = [family for family in families if family.name in LEFT_OUT]
    kept = examples.from_corpus(
        rng, [each for each in families if each.name not in LEFT_OUT], _EXAMPLES["kept"]
    )
    everything = examples.joined([kept, examples.from_corpus(rng, left_out, _EXAMPLES["left out"])])
    simulated = examples.from_simulations(rng, _EXAMPLES["simulated"])

    trial = descent.trained(0, kept, simulated, float(np.mean(_SIMULATED_SHARES)), _STEPS)
    widening = needed_widening(stacked([trial], np.ones(len(PROBABILITIES))), left_out)
    print("Widening:", widening.round(3), flush=True)
    networks = [
        descent.trained(seed, everything, simulated, share, _STEPS)
        for seed, share in enumerate(_SIMULATED_SHARES, 1)
    ]
    return stacked(networks, widening)


if __name__ == "__main__":
    np.savez_compressed(Path(univariate.__file__).with_name(univariate.WEIGHTS_FILE), **train())
