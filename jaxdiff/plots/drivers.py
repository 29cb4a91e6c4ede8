"""What drivers contributed, and what a plan does with them."""

from collections.abc import Hashable
from itertools import cycle
from typing import Any

import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.plots.canvas import BLUE, GREY, INK, PALETTE, legend, literal, rows_of, time_grid


def contributions(data: Data, names: list[Hashable], table: pd.DataFrame, heading: str) -> Any:
    figure, panels = time_grid(data, names, heading, data.label)
    history = data.to_frame()
    for panel, name in zip(panels, names):
        own = rows_of(table, name)
        past = rows_of(history, name)
        panel.plot(past.time, past.value, "o", color=INK, markersize=3, label="observed")
        panel.plot(own.time, own.fitted, color=BLUE, label="fit")
        for covariate, colour in zip(table.columns[3:], cycle(PALETTE[1:])):
            label = f"added by {literal(covariate, 30)}"
            panel.fill_between(own.time, own[covariate], color=colour, alpha=0.45, linewidth=0, label=label)
        panel.axhline(0, color=GREY, linewidth=0.8)
    return legend(figure)


def plan(data: Data, name: Hashable, parts: dict[str, tuple[pd.Series, pd.Series, pd.Series]]) -> Any:
    """A panel for each decision and for the outcome. Each has its past, its plan and its future if held."""
    figure, panels = time_grid(data, [name], "Plan", "", list(parts))
    for panel, (past, planned, held) in zip(panels, parts.values()):
        panel.plot(past, color=INK, linewidth=1.2, label="so far")
        panel.plot(held, color=GREY, linestyle="--", label="baseline")
        panel.plot(planned, color=BLUE, linewidth=2, label="plan")
    return legend(figure)
