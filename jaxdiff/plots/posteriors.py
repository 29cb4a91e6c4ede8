"""Figures for checking a posterior."""

from collections.abc import Hashable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.plots.canvas import BLUE, INK, PALETTE, TALLEST, grid, legend, literal, rows_of, time_grid
from jaxdiff.wording import number

_MOST_NAMED = 24  # series along an axis
_ROOM_FOR_PRIORS = 2
_MARGIN = 0.05
_NARROW_RANGE = 100  # a ratio, within which a log axis labels more than the powers of ten


def predictive(data: Data, names: list[Hashable], table: pd.DataFrame, heading: str) -> Any:
    figure, panels = time_grid(data, names, heading, "on the scale fitted")
    for panel, name in zip(panels, names):
        own = rows_of(table, name)
        for level, alpha in ((90, 0.15), (50, 0.3)):
            bounds = own[f"lo_{level}"], own[f"hi_{level}"]
            panel.fill_between(
                own.time, *bounds, color=BLUE, alpha=alpha, linewidth=0, label=f"{level}% of simulated data"
            )
        panel.plot(own.time, own["median"], color=BLUE, label="their median")
        panel.plot(own.time, own.observed, "o", color=INK, markersize=3, label="observed")
        if len(own):
            top = min(panel.get_ylim()[1], _ROOM_FOR_PRIORS * TALLEST * own.observed.max())
            lowest = own[["lo_90", "observed"]].min(axis=None)
            panel.set_ylim(lowest - _MARGIN * (top - lowest), top)
    return legend(figure)


def traces(draws: dict[str, np.ndarray], heading: str) -> Any:
    """Each is chains x draws."""
    figure, panels = grid(list(draws), heading, "draw")
    for panel, chains in zip(panels, draws.values()):
        for place, (chain, colour) in enumerate(zip(chains, cycle(PALETTE)), 1):
            panel.plot(chain, color=colour, linewidth=0.4, alpha=0.7, label=f"chain {place}")
    return legend(figure)


def population(summaries: dict[str, tuple[pd.DataFrame, np.ndarray]], heading: str) -> Any:
    """For each parameter: each series' estimate, lo and hi; and the same of the population."""
    figure, panels = grid(list(summaries), heading, "series, in order")
    for panel, (table, (middle, lo, hi)) in zip(panels, summaries.values()):
        table = table.sort_values("estimate")
        places = np.arange(len(table))
        panel.axhspan(lo, hi, color=PALETTE[1], alpha=0.15, linewidth=0, label="90% of the population")
        panel.axhline(middle, color=PALETTE[1], label="its median")
        panel.vlines(
            places, table.lo, table.hi, color=BLUE, linewidth=0.7, alpha=0.6, label="90% interval of a series"
        )
        panel.plot(places, table.estimate, "o", color=BLUE, markersize=2.5)
        if min(table.lo.min(), lo) > 0:
            _use_a_log_scale(panel)
        if len(table) <= _MOST_NAMED:
            panel.set_xticks(places, [literal(name, 14) for name in table.index], rotation=90, fontsize=7)
    return legend(figure)


def _use_a_log_scale(panel: Any) -> None:
    """With ticks in plain numbers."""
    from matplotlib.ticker import LogLocator, NullFormatter

    panel.set_yscale("log")
    lowest, highest = panel.get_ylim()
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5) if highest < _NARROW_RANGE * lowest else (1,)))
    panel.yaxis.set_major_formatter(lambda value, _: number(value, 6))
    panel.yaxis.set_minor_formatter(NullFormatter())
