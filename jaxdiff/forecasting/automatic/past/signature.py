"""What the features are for a few made-up series. Weights keep a copy, so a change of features shows."""

import numpy as np

from jaxdiff.data.clock import Clock
from jaxdiff.data.container import KINDS, Data
from jaxdiff.forecasting.automatic.past.features import inputs_of
from jaxdiff.forecasting.automatic.past.history import LEADS, Origins, histories

_POINTS = 40


def feature_signature() -> np.ndarray:
    """The series rise, fall, have seasons and touch zero. They are seen young and old."""
    steps = np.arange(1.0, _POINTS + 1)
    life = steps**2 * np.exp(-steps / 9)
    sales = np.stack(
        [life, life * (1.5 + np.sin(steps * np.pi / 6)) + np.cos(steps), np.floor(life / 12 + 0.9)]
    )
    count = len(sales)
    origins = Origins(np.tile(np.arange(count), 2), np.repeat([4, _POINTS - 1], count))
    parts = [LEADS]
    for kind, unit in zip(KINDS, ("year", "month", "week")):
        values = sales.cumsum(axis=1) if kind == "cumulative" else sales
        data = Data(
            names=np.arange(count),
            times=np.tile(steps, (count, 1)),
            values=values[:, None],
            steps=np.ones(count),
            launches=np.full(count, np.nan),
            faults=np.full(count, "", object),
            kind=kind,
            clock=Clock(unit=unit),
        )
        parts += map(np.ravel, inputs_of(histories(data, origins), kind))
    return np.concatenate(parts)
