"""Figures for judging a model or a posterior."""

from collections.abc import Hashable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.plots.canvas import BLUE, GREY, INK, PALETTE, TALLEST, grid, legend, literal, rows_of, time_grid
from jaxdiff.wording import number

_LAST_SHARE = 0.99  # beyond it a hazard is a ratio of errors
_USUAL_A, _USUAL_C2, _MARGIN, _GRID_POINTS = (0.01, 2), (1e-4, 0.3), 5, 150  # of the map's axes

_MOST_NAMED = 24  # series along an axis
_ROOM_FOR_PRIORS = 2
_AXIS_MARGIN = 0.05
_NARROW_RANGE = 100  # a ratio, within which a log axis labels more than the powers of ten


def residuals(data: Data, names: list[Hashable], fitted: pd.DataFrame, model: str) -> Any:
    figure, panels = time_grid(data, names, f"Residuals of {model}", "observed minus fitted")
    for panel, name in zip(panels, names):
        own = rows_of(fitted, name)
        panel.axhline(0, color=GREY, linewidth=1)
        panel.vlines(own.time, 0, own.residual, color=BLUE, linewidth=1)
        panel.plot(own.time, own.residual, "o", color=BLUE, markersize=3.5)
    return figure


def hazards(
    data: Data, names: list[Hashable], curves: pd.DataFrame, ceilings: pd.Series, output: str, model: str
) -> Any:
    """The chance of adopting per unit of time, among those who eventually will."""
    figure, panels = grid(
        names, f"Hazard of {model}", "share adopted", f"hazard per {data.unit or 'unit of time'}"
    )
    history = data.as_series().to_frame()
    for panel, name in zip(panels, names):
        own = rows_of(curves, name)
        past = rows_of(history, name)
        drawn: list[tuple] = [(own.time, own[output], {"color": BLUE, "label": "model"})]
        if output in data.channels or own.active.equals(own.adopters):
            levels = past.value.cumsum() if data.kind == "new" else past.get(output, past.value)
            drawn.append(
                (
                    past.time,
                    levels,
                    {"color": INK, "marker": "o", "markersize": 3.5, "linestyle": "", "label": "observed"},
                )
            )
        for times, levels, style in drawn:
            share = levels.to_numpy() / ceilings[name]
            share = np.where(share < _LAST_SHARE, share, np.nan)
            hazard = -np.diff(np.log1p(-share)) / np.diff(data.clock.numbers(times.to_numpy()))
            panel.plot((share[1:] + share[:-1]) / 2, hazard, **style)
        panel.set(xlim=(0, 1), ylim=(0, None))
    return legend(figure)


def growth_span_map(points: pd.DataFrame | None = None, start: float = 0.05, end: float = 0.95) -> Any:
    """The time from share `start` to share `end` over word of mouth and personal choice.

    `points` is the `params` of a Bass or one-group NetworkGrowth fit; each row is marked on the map.

    Args:
        points: The fits to mark, if any.
        start: The share at which the span begins.
        end: The share at which it ends.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> figure = jd.growth_span_map()
    """
    if not 0 <= start < end < 1:
        raise JaxdiffError("The shares must satisfy 0 <= start < end < 1.")
    marks = (
        pd.DataFrame({"a": [], "c2": []}) if points is None else points.rename(columns={"q": "a", "p": "c2"})
    )
    if not {"a", "c2"} <= set(marks):
        raise JaxdiffError("points needs the columns a and c2, or q and p.")
    marks = marks[(marks.a > 0) & (marks.c2 > 0)]

    def axis(values: pd.Series, usual: tuple[float, float]) -> np.ndarray:
        least, most = (values.min() / _MARGIN, values.max() * _MARGIN) if len(values) else usual
        return np.geomspace(least, most, _GRID_POINTS)

    a, c2 = np.meshgrid(axis(marks.a, _USUAL_A), axis(marks.c2, _USUAL_C2))
    span = np.log((1 - start) * (end * a + c2) / ((1 - end) * (start * a + c2))) / (a + c2)
    figure, (panel,) = grid(
        [""], f"Time from {start:.0%} to {end:.0%} adoption", "word of mouth (a)", "personal choice (c2)"
    )
    panel.set(xscale="log", yscale="log")
    panel.grid(False)
    panel.pcolormesh(a, c2, np.log(span), cmap="Blues", alpha=0.5, rasterized=True, linewidth=0)
    steps = [digit * 10.0**power for power in range(-6, 9) for digit in (1, 2, 5)]
    panel.clabel(panel.contour(a, c2, span, steps, colors=BLUE, linewidths=0.8), fmt="%g", fontsize=8)
    panel.plot(marks.a, marks.c2, "o", color=INK, markersize=4)
    for name, mark in marks.head(20).iterrows():
        panel.annotate(
            literal(name, 30), (mark.a, mark.c2), xytext=(5, 3), textcoords="offset points", fontsize=8
        )
    return figure


def error_by_horizon(scores: pd.DataFrame, score: str) -> Any:
    from matplotlib.ticker import MaxNLocator

    figure, (panel,) = grid([""], "Backtest error by horizon", "steps ahead", score)
    for (model, rows), colour in zip(scores.groupby("model", sort=False), cycle(PALETTE)):
        panel.plot(rows.step, rows[score], "o-", color=colour, markersize=3.5, label=literal(model, 40))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set_ylim(bottom=min(0, scores[score].min()))
    return legend(figure)


# Figures for checking a posterior.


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
            panel.set_ylim(lowest - _AXIS_MARGIN * (top - lowest), top)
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
