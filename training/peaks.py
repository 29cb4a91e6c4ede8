"""Learn the chance that a peak is past, from finished families of real series and from simulations."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_expit

from jaxdiff.forecasting.automatic import outlook, peaks
from jaxdiff.forecasting.automatic.forecast import Automatic, Pipeline
from training import corpus, simulations
from training.corpus import Case, Family, true_peaks

_CASES = 400  # of each family
_SIMULATED_SERIES = 60
_SIMULATED_SHARE = 0.25
_RIDGE = 2e-3  # eight families are few, and new ones differ


def simulated_families(rng: np.random.Generator) -> Iterator[Family]:
    for name, scenario in simulations.SCENARIOS.items():
        for frequency in ("yearly", "monthly", "weekly"):
            records = simulations.simulated(rng, name, frequency, _SIMULATED_SERIES)
            lives = (pd.Series(row[: int(end)]) for row, end in zip(records.values, records.oldest))
            histories = {
                str(i): life[(life > 0).idxmax() :] for i, life in enumerate(lives) if (life > 0).any()
            }
            if any(len(corpus.origins(each, corpus.NEAR_STEPS[frequency])) for each in histories.values()):
                yield Family(name, scenario.kind, frequency, scenario.cap, True, histories)


def examples_of(family: Family, cases: list[Case]) -> tuple[np.ndarray, np.ndarray]:
    """The signs at each case's origin, and whether its peak was then past."""
    data = family.read({i: case.past for i, case in enumerate(cases)})
    method = Automatic(pool=False, cap=family.cap or False)
    pipeline = Pipeline.of(data, np.arange(len(data)), 1, **vars(method))
    found = outlook.outlook(pipeline.futures(pipeline.ends))
    return found.signs, true_peaks(cases, found.peak_of) <= [case.past.index[-1] for case in cases]


def learnt() -> np.ndarray:
    real = [family for family in corpus.families("learn") if family.finished]
    simulated = list(simulated_families(np.random.default_rng(0)))
    parts = []
    for families, share, count in (
        (real, 1 - _SIMULATED_SHARE, _CASES),
        (simulated, _SIMULATED_SHARE, _CASES // 4),
    ):
        for family in families:
            signs, passed = examples_of(family, corpus.lone_cases(family, count))
            parts.append((signs, passed, np.full(len(passed), share / len(families) / len(passed))))
    signs, passed, weights = map(np.concatenate, zip(*parts))

    def loss(coefficients: np.ndarray) -> float:
        scores = np.where(passed, 1, -1) * (signs @ coefficients)
        return _RIDGE * coefficients @ coefficients - weights @ log_expit(scores)

    return minimize(loss, np.zeros(signs.shape[1])).x


if __name__ == "__main__":
    np.savetxt(Path(peaks.__file__).with_name(peaks.COEFFICIENTS_FILE), learnt(), "%.3f")
