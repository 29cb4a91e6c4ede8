"""The grid, colours and text handling that all figures share. Matplotlib loads only when one is drawn."""

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.wording import measure, number, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK = "#22262b"
BLUE = "#1f62b0"
GREY = "#8a9099"
PALETTE = (BLUE, "#d9711a", "#27885b", "#b23a6b", "#7558b5", "#8c6d31", "#1b9aaa", GREY)
_MOST_PANELS = 12
_SINGLE_INCHES = (8, 4.4)
_PANEL_INCHES = (4, 2.8)
_MARGIN_INCHES = (0.4, 0.9)
TALLEST = 2.5  # an axis ends at this multiple of the data and forecast, however wild a bound is


def literal(text: object, longest: int = 70) -> str:
    """Users' text, kept from being typeset as mathematics or hidden from a legend."""
    shown = printable(text)
    shown = shown if len(shown) <= longest else shown[: longest - 1] + "…"
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def chosen_series(data: Data, series: object, available: Iterable[Hashable]) -> list[Hashable]:
    usable = list(dict.fromkeys(available))
    names = [data.names[data.position(name)] for name in as_list(series)] or usable[:_MOST_PANELS]
    for name in names:
        if name not in usable:
            raise JaxdiffError(f"{name} has no result to plot; its status says why.")
    return names


def grid(titles: list[Any], heading: str, x_label: str = "", y_label: str = "") -> tuple[Any, list[Any]]:
    """A figure with a panel for each title."""
    import matplotlib.pyplot as plt
    from matplotlib.ticker import FuncFormatter

    columns = min(len(titles), 2 if len(titles) == 4 else 3)
    rows = math.ceil(len(titles) / columns)
    width, height = np.multiply(_PANEL_INCHES, (columns, rows)) + _MARGIN_INCHES
    size = _SINGLE_INCHES if len(titles) == 1 else (width, height)
    figure = plt.figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for i, (panel, title) in enumerate(zip(panels, titles)):
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", color="#e4e7eb")
        panel.set_axisbelow(True)
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 6)))
        if len(titles) > 1:
            panel.set_title(literal(title, 40), loc="left", fontsize=10)
        if i % columns == 0:
            panel.set_ylabel(literal(y_label, 50 if len(titles) == 1 else 32))
        if i >= len(titles) - columns:
            panel.set_xlabel(literal(x_label))
    figure.suptitle(literal(heading, 90), x=0.01, ha="left", fontweight="bold")
    return figure, panels


def time_grid(
    data: Data, names: list[Hashable], heading: str, y_label: str, titles: list[Any] | None = None
) -> tuple[Any, list[Any]]:
    """`grid` over the data's calendar. The panels' titles are the series' names unless given."""
    from matplotlib import dates, ticker

    if len(names) == 1 and names[0] not in (data.label, "value", "customers"):
        heading = f"{heading}, {names[0]}"
    elif 1 < len(names) < len(data):
        heading = f"{heading} ({len(names)} of {len(data)} series)"
    figure, panels = grid(
        titles or names, heading, "" if data.clock.dated else data.unit or "time", measure(y_label)
    )
    for panel in panels:
        if data.clock.dated:
            locator = dates.AutoDateLocator(minticks=3, maxticks=9 if len(panels) == 1 else 6)
            panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        else:
            panel.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    return figure, panels


def legend(figure: "Figure") -> Any:
    """One legend below all panels."""
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels())
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=min(len(entries), 4),
        frameon=False,
        fontsize=9,
    )
    return figure


def rows_of(table: pd.DataFrame, name: Hashable) -> pd.DataFrame:
    return table[table.series == name]
