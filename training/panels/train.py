"""Train the panel's correction over the shipped forecaster. It reads only the corpus's `learn` folder."""

from functools import partial
from pathlib import Path

import numpy as np

from jaxdiff.forecasting.automatic import panel
from jaxdiff.forecasting.automatic.features import feature_signature
from jaxdiff.forecasting.automatic.univariate import Weights
from training import corpus
from training.panels import descent, disguises, episodes
from training.panels.episodes import Panel
from training.panels.simulated import simulated_panel

SIMULATED = "simulated"
_SIMULATED_PANELS = 260
_SIMULATED_SIZES = (6, 12, 24, 48)
_ORIGINS_A_PANEL = 7000
_DISGUISES = 8  # of each family
_SHARES = {"real": 0.35, "disguised": 0.4, SIMULATED: 0.25}  # of the episodes
_CUMULATED_SHARE = 0.25  # of the simulated panels
_NETWORKS = 4
_STEPS = 2600
_BATCH = 16


def simulated_panels(rng: np.random.Generator, count: int) -> list[Panel]:
    found: list[Panel] = []
    while len(found) < count:
        records = simulated_panel(rng, rng.choice(_SIMULATED_SIZES))
        if not episodes.are_long_enough(records.values).any():
            continue
        if rng.random() < _CUMULATED_SHARE:
            records = disguises.as_running_totals(records)
        found.append(episodes.as_panel(rng, SIMULATED, records, _ORIGINS_A_PANEL))
    return found


def real_panels(rng: np.random.Generator) -> list[Panel]:
    found = []
    for family in corpus.families("learn"):
        records = disguises.as_recorded(family)
        found.append(episodes.as_panel(rng, family.name, records, _ORIGINS_A_PANEL))
        for _ in range(_DISGUISES):
            disguised = disguises.disguised(rng, records)
            found.append(
                episodes.as_panel(rng, f"{family.name}, disguised", disguised, _ORIGINS_A_PANEL // 3)
            )
    return found


def trained_on(panels: list[Panel], seed: int, steps: int = _STEPS) -> Weights:
    kinds = [next((kind for kind in _SHARES if panel.name.endswith(kind)), "real") for panel in panels]
    chances = np.array([_SHARES[kind] / kinds.count(kind) for kind in kinds])
    next_batch = partial(episodes.batch_of, panels=panels, chances=chances / chances.sum(), size=_BATCH)
    return descent.trained(seed, next_batch, steps)


def save(networks: list[Weights]) -> None:
    stacked = {name: np.stack([each[name] for each in networks]) for name in networks[0]}
    path = Path(panel.__file__).with_name(panel.WEIGHTS_FILE)
    np.savez_compressed(path, **stacked, signature=feature_signature())


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    everything = real_panels(generator) + simulated_panels(generator, _SIMULATED_PANELS)
    save([trained_on(everything, seed) for seed in range(_NETWORKS)])
