"""Pictures of cohorts: their curves, their triangle, and the customers that each leaves."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.plots.canvas import BLUE, GREY, INK, PALETTE, legend, literal, rows_of, time_grid

_MOST_CURVES = 60
_MOST_LABELS = 8


class Stack(NamedTuple):
    times: np.ndarray
    bands: dict[str, np.ndarray]  # today's cohorts, the oldest first
    new: np.ndarray
    now: float


def shares_of(cohorts: Cohorts, name: Hashable) -> tuple[list[str], np.ndarray]:
    """Each cohort's label, and cohorts x ages: the percentage that remains."""
    triangle = cohorts.triangle
    place = cohorts.position(name)
    joined = np.flatnonzero(triangle.joined[place])
    counts = triangle.active[place, joined]
    counts[joined < triangle.entry, 1:] = np.nan  # nobody knows how many joined those
    oldest = np.flatnonzero((~np.isnan(triangle.active[place, joined])).any(axis=0))[-1]
    labels = list(map(triangle.calendar.text_at, triangle.times(joined)))
    return labels, 100 * counts[:, : oldest + 1] / counts[:, :1]


def some_of(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def curves(cohorts: Cohorts, names: list[Hashable], fitted: pd.DataFrame) -> Any:
    figure, panels = _by_age(cohorts, names, "Retention", "% that remain")
    for panel, name in zip(panels, names):
        shares = shares_of(cohorts, name)[1]
        for own in shares[some_of(len(shares), _MOST_CURVES)]:
            ages = np.flatnonzero(~np.isnan(own))
            style = {"marker": "o", "color": INK} if len(shares) == 1 else {"color": GREY, "alpha": 0.6}
            panel.plot(ages, own[ages], linewidth=0.8, markersize=3, label="each cohort", **style)
        curve = rows_of(fitted, name)
        panel.plot(
            [0, *curve.time], [100, *100 * curve.active], color=BLUE, linewidth=2, label="the next cohort"
        )
        panel.set_ylim(0)
    return legend(figure)


def heat_maps(cohorts: Cohorts, names: list[Hashable]) -> Any:
    figure, panels = _by_age(cohorts, names, "Percentage that remains", "cohort")
    for panel, name in zip(panels, names):
        labels, shares = shares_of(cohorts, name)
        # Age 0 is always 100, and would use up the colours.
        extent = (0.5, shares.shape[1] - 0.5, len(shares) - 0.5, -0.5)
        image = panel.imshow(
            shares[:, 1:], "Blues", aspect="auto", vmin=0, extent=extent, interpolation="none"
        )
        shown = some_of(len(labels), _MOST_LABELS)
        panel.set_yticks(shown, [labels[place] for place in shown])
        panel.grid(False)
        figure.colorbar(image, ax=panel)
    return figure


def stacks(data: Data, names: list[Hashable], found: list[Stack]) -> Any:
    from matplotlib import colormaps

    figure, panels = time_grid(data, names, "Customers by when they joined", data.label)
    for panel, stack in zip(panels, found):
        times = data.clock.labels(stack.times)
        colours = colormaps["Blues"](np.linspace(0.9, 0.3, len(stack.bands)))
        # Each segment's bands have their own dates, so several panels share only the ends' labels.
        labels = (
            list(map(literal, stack.bands)) if len(names) == 1 else ["oldest", *["_"] * (len(colours) - 1)]
        )
        panel.stackplot(
            times,
            *stack.bands.values(),
            stack.new,
            colors=[*colours, PALETTE[1]],
            labels=[*labels, "still to join"],
        )
        panel.axvline(data.clock.labels(np.array([stack.now]))[0], color=INK, linewidth=0.8, linestyle=":")
        panel.margins(x=0)
    return legend(figure)


def _by_age(cohorts: Cohorts, names: list[Hashable], heading: str, y_label: str) -> tuple[Any, list[Any]]:
    figure, panels = time_grid(cohorts, names, heading, y_label)
    for panel in panels:
        if panel.get_xlabel():
            panel.set_xlabel(f"{cohorts.unit or 'period'}s since joining")
    return figure, panels
