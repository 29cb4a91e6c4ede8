"""Data with fitted curves and forecast fans; how estimates drifted; and what drivers contributed."""

from collections.abc import Hashable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.plots.canvas import BLUE, GREY, INK, PALETTE, TALLEST, legend, literal, rows_of, time_grid

_MOST_PANELS = 12
_POINTS_BEFORE_FORECASTS = 24  # at least; a much longer history would crowd out the earlier forecasts


if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURED = {"cumulative": "adopters", "new": "new", "active": "active", "both": "active"}


def fans(
    data: Data,
    names: list[Hashable],
    future: pd.DataFrame | None,
    curves: pd.DataFrame | None,
    heading: str,
    predecessors: pd.DataFrame | None = None,
) -> Any:
    figure, panels = time_grid(data, names, heading, data.label)
    history = data.as_series().to_frame()
    measured = _MEASURED[data.kind]
    for panel, name in zip(panels, names):
        past = rows_of(history, name)
        _points(panel, past.time, past.value, INK, "observed", joined=curves is None)
        if data.kind == "both":
            _points(panel, past.time, past.adopters, PALETTE[2], "observed adopters")
        if curves is not None:
            own = rows_of(curves, name)
            fitted = own if future is None else own[own.time < rows_of(future, name).time.min()]
            if "inactive" in own and data.kind != "new":
                others = {"adopters": "total adopters", "active": "active", "inactive": "inactive"}
                for (output, label), colour in zip(others.items(), (PALETTE[2], PALETTE[4], PALETTE[1])):
                    if output != measured:
                        panel.plot(own.time, own[output], color=colour, linewidth=1.2, label=label)
            panel.plot(fitted.time, fitted[measured], color=BLUE, label="fit")
            past = fitted.assign(value=fitted[measured])
        if predecessors is not None:
            _predecessors(panel, rows_of(predecessors, name))
        if future is not None:
            _fan(panel, past.tail(1), rows_of(future, name))
        _frame(panel, rows_of(history, name), None if future is None else rows_of(future, name))
    return legend(figure)


def track_record(data: Data, names: list[Hashable], earlier: pd.DataFrame, future: pd.DataFrame) -> Any:
    """Each earlier forecast as a thin line over what happened, and the latest with its fan."""
    figure, panels = time_grid(data, names, "Earlier forecasts, and what happened", data.label)
    history = data.as_series().to_frame()
    for panel, name in zip(panels, names):
        past = rows_of(history, name)
        own = rows_of(earlier, name)
        if len(own):
            since = (past.time >= own.time.min()).sum()
            past = past.tail(since + max(since, _POINTS_BEFORE_FORECASTS))
        for _, issued in own.groupby("cutoff"):
            panel.plot(
                issued.time,
                issued.forecast,
                ".-",
                color=PALETTE[1],
                alpha=0.6,
                linewidth=0.9,
                markersize=2,
                label="earlier forecasts",
            )
        _points(panel, past.time, past.value, INK, "observed", joined=True)
        _fan(panel, past.tail(1), rows_of(future, name))
        _frame(panel, past, pd.concat([own[["forecast"]], rows_of(future, name)[["forecast"]]]))
    return legend(figure)


def components(data: Data, names: list[Hashable], curves: pd.DataFrame, heading: str, joint: bool) -> Any:
    """A joint model's series on one panel, or each series' outputs on its own."""
    figure, panels = time_grid(data, [data.label] if joint else names, heading, data.label)
    history = data.as_series().to_frame()
    measured = _MEASURED[data.kind]
    for i, (name, colour) in enumerate(zip(names, cycle(PALETTE))):
        past = rows_of(history, name)
        own = rows_of(curves, name)
        if joint:
            _points(panels[0], past.time, past.value, colour, "")
            panels[0].plot(own.time, own[measured], color=colour, label=literal(name, 30))
            continue
        if data.kind != "new":
            _points(panels[i], past.time, past.value, INK, "observed")
        outputs = own.drop(columns=["series", "time", "new", *(["active"] * own.active.equals(own.adopters))])
        for output, shade in zip(outputs.drop(columns="remaining", errors="ignore"), cycle(PALETTE)):
            panels[i].plot(own.time, own[output], color=shade, label=literal(output.replace("_", " ")))
    return legend(figure)


def _predecessors(panel: "Axes", curves: pd.DataFrame) -> None:
    for name, own in curves.groupby("predecessor", sort=False):
        panel.plot(
            own.time, own.value, color=GREY, linewidth=0.9, label="closest predecessors, scaled", zorder=1
        )
        end = own.iloc[-1]
        panel.annotate(
            literal(name, 18),
            (end.time, end.value),
            xytext=(2, 0),
            textcoords="offset points",
            color=GREY,
            fontsize=7,
        )


def _frame(panel: "Axes", past: pd.DataFrame, future: pd.DataFrame | None) -> None:
    """Start at zero, and never let an unobserved curve or a wild bound flatten the data."""
    subject = pd.concat([past.value, past.get("adopters"), None if future is None else future.forecast])
    panel.set_ylim(
        None if subject.min() < 0 else 0,
        min(panel.get_ylim()[1], (3 if (past.value > 0).any() else 8) * subject.max()),
    )


def _points(
    panel: "Axes", times: pd.Series, values: pd.Series, colour: str, label: str, joined: bool = False
) -> None:
    size = 3.5 if len(times) < 60 else 2
    panel.plot(
        times,
        values,
        "o-" if joined else "o",
        color=colour,
        markersize=size,
        linewidth=0.7,
        label=label,
        zorder=3,
    )


def _fan(panel: "Axes", last: pd.DataFrame, future: pd.DataFrame) -> None:
    def from_last(column: str, start: str = "value") -> np.ndarray:
        return np.concatenate([last[start].to_numpy(), future[column].to_numpy()])

    times = from_last("time", "time")
    levels = [column[3:] for column in future if column.startswith("lo_")]
    for level, opacity in zip(levels, np.linspace(0.24, 0.12, len(levels))):
        bounds = from_last(f"lo_{level}"), from_last(f"hi_{level}")
        panel.fill_between(times, *bounds, color=BLUE, alpha=opacity, linewidth=0, label=f"{level}% interval")
    panel.plot(times, from_last("forecast"), "--", color=BLUE, label="forecast")
    if "unadjusted" in future:
        panel.plot(times, from_last("unadjusted"), ":", color=INK, label="unadjusted")


# How a drifting fit's estimates moved as the data came in.


def estimates(data: Data, names: list[Hashable], history: pd.DataFrame, sizes: list[str], model: str) -> Any:
    """A panel for each series and parameter. The observed level is drawn under a ceiling."""
    parameters = list(history.parameter.unique())
    pairs = [(name, each) for name in names[: max(_MOST_PANELS // len(parameters), 1)] for each in parameters]
    titles = [each if len(data) == 1 else f"{name}: {each}" for name, each in pairs]
    figure, panels = time_grid(data, [], f"{model}: estimates as the data came in", "", titles)
    observations = data.as_series().to_frame()
    for panel, (name, parameter) in zip(panels, pairs):
        own = rows_of(history, name).query("parameter == @parameter")
        panel.fill_between(
            own.time, own.lo, own.hi, color=BLUE, alpha=0.18, linewidth=0, label="80% interval"
        )
        panel.plot(own.time, own.estimate, color=BLUE, label="estimate")
        if parameter in sizes:
            past = rows_of(observations, name)
            level = past.value.cumsum() if data.kind == "new" else past.value
            panel.plot(past.time, level, "o", color=INK, markersize=3, label="observed level")
        # The first intervals are the prior's, and would flatten the rest.
        top = min(own.hi.max(), TALLEST * own.estimate.max())
        if own.lo.min() >= 0:
            panel.set_ylim(0, top)
    return legend(figure)


# What drivers contributed, and what a plan does with them.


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
