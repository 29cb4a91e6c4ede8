"""Rolling origins: each is a series of its own that ends at its cut-off."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.results.paths import Bands


class Projection(NamedTuple):
    bands: Bands  # a row a window; NaN where there is a fault
    faults: np.ndarray


@dataclass(frozen=True, eq=False)
class Windows:
    source: Data
    rows: np.ndarray
    points: np.ndarray  # each window's last observation
    size: int | None = None  # of a sliding window
    whole: bool = False  # whether they are all the series in full, to be forecast as one panel
    knows_covariates: bool = False  # whether a forecast may see their later values

    @cached_property
    def cutoffs(self) -> np.ndarray:
        return self.source.times[self.rows, self.points]

    @cached_property
    def steps(self) -> np.ndarray:
        return self.source.steps_until(self.rows, self.points)

    @cached_property
    def data(self) -> Data:
        """The windows as series."""
        if self.whole:
            return replace(self.source, steps=self.source.forecast_steps)
        return slid(self.source.take(self.rows, self.cutoffs), self.size)[0]

    def part(self, chosen: np.ndarray | slice) -> Windows:
        return replace(self, rows=self.rows[chosen], points=self.points[chosen])


def slid(data: Data, size: int | None) -> tuple[Data, np.ndarray]:
    """Only each series' last `size` points, and which series lost their beginning. They keep their launch."""
    dropped = np.maximum(data.lengths - (size or data.times.shape[1]), 0)
    if not dropped.any():
        return data, dropped > 0
    positive = data.positive
    first = data.times[np.arange(len(data)), positive.argmax(axis=1)]
    cut = positive.any(axis=1) & (positive.argmax(axis=1) < dropped)
    kept = dropped[:, None] + np.arange(size or 0)
    shorter = replace(
        data,
        times=np.take_along_axis(data.times, kept, axis=1),
        values=np.take_along_axis(data.values, kept[:, None], axis=2),
        launches=np.where(cut & np.isnan(data.launches), first - data.steps, data.launches),
    )
    return shorter, cut
