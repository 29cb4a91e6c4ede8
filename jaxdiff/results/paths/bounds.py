"""What no forecast may do, whatever made it: go below zero, or let a running total fall."""

from typing import NamedTuple

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.results.paths.paths import Bands

_SOLVER_ERROR = 1e-4  # of a forecast's largest value


class Bounds(NamedTuple):
    """A series is held only to the bounds that its own data have kept."""

    lowest: np.ndarray  # of each series
    only_rises: np.ndarray
    are_adoptions: bool

    @classmethod
    def of(cls, data: Data) -> "Bounds":
        values = data.values[:, -1]
        lowest = np.where((values < 0).any(axis=1), -np.inf, 0)
        only_rises = np.zeros(len(data), bool)
        if data.kind == "cumulative":
            tops = np.fmax.accumulate(values, axis=1)
            only_rises[:] = ~(values < tops).any(axis=1)
            lowest = np.where(only_rises, np.fmax(tops[:, -1], lowest), lowest)
        return cls(lowest, only_rises, data.kind in ("new", "cumulative"))

    def on_paths(self, series: np.ndarray | slice, paths: np.ndarray) -> np.ndarray:
        """`paths` are these series x draws x steps."""
        paths = np.maximum(paths, self.lowest[series, None, None])
        rising = self.only_rises[series]
        paths[rising] = np.maximum.accumulate(paths[rising], axis=-1)
        return paths

    def on_bands(self, bands: Bands) -> Bands:
        lines = self.on_paths(slice(None), np.stack([bands.point, *bands.bounds], axis=1))
        return Bands(bands.times, lines[:, 0], lines[:, 1:].swapaxes(0, 1))

    def runs_backwards(self, curves: np.ndarray) -> np.ndarray:
        """Which curves, as series x steps, take adopters back where their data never did."""
        slack = _SOLVER_ERROR * np.abs(curves).max(axis=1, keepdims=True)
        falls = self.only_rises & (np.diff(curves) < -slack).any(axis=1)
        return falls | (self.are_adoptions & (self.lowest == 0) & (curves < -slack).any(axis=1))
