"""What a page says and shows about cohorts."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.forecasting.cohorts.result import CustomersForecast
from jaxdiff.plots.canvas import rows_of
from jaxdiff.plots.cohorts import shares_of, some_of
from jaxdiff.report.axes import Axes
from jaxdiff.wording import number

_MOST_CURVES = 40
_MOST_COHORTS = 48  # and ages, in the heat map, whose cells each show their number
_SHADES = 8


def verdicts(forecast: CustomersForecast) -> pd.DataFrame:
    """For each segment, where its last forecast comes from and how its customers stay."""
    last = forecast.parts.drop_duplicates("series", keep="last").set_index("series")
    curves = forecast._cohorts.as_series().to_frame()
    unit = forecast._cohorts.period
    lines = []
    for name, row in last.iterrows():
        curve = rows_of(curves, name)
        first, oldest = curve.iloc[0], curve.iloc[-1]
        after = f"{first.time:g} {unit}s" if first.time > 1 else f"one {unit}"
        kept = f"Of those who joined, about {first.value:.0%} remained after {after}"
        kept += f", and {oldest.value:.0%} after {oldest.time:g}." if len(curve) > 1 else "."
        parts = (
            f"Of that forecast, {number(row.existing)} are today's customers and {number(row.new)} are "
            f"still to join, at about {number(row.signups, 3)} a {unit} by then. "
        )
        lines.append(parts * bool(row.new > 0) + kept)
    return last[["existing", "new"]].assign(verdict=lines)


def signups_sentence(needed: pd.Series, goal: str, when: str, period: str) -> str:
    """`needed` is one row of `signups_needed`."""
    if needed.hi == 0:
        return f"Today's customers alone should still number {goal} in {when}."
    return (
        f"To have {goal} in {when}, about {number(needed.estimate, 3)} must join each {period}, or "
        f"{number(needed.hi, 3)} to be 90% sure."
    )


def pictures(forecast: CustomersForecast, name: Any) -> dict[str, Any]:
    labels, shares = shares_of(forecast._cohorts, name)
    has_dates = not forecast._cohorts.triangle.is_snapshot
    return {
        "unit": forecast._cohorts.period,
        "stack": _stack(forecast, name),
        "curves": _curves(forecast, name, shares),
        "triangle": _triangle(labels, shares) if len(labels) > 1 and has_dates else None,
    }


def _stack(forecast: CustomersForecast, name: Any) -> dict[str, Any]:
    stack = forecast._stack(name)
    bands = stack.bands | ({"still to join": stack.new} if stack.new.any() else {})
    tops = np.cumsum([0 * stack.new, *bands.values()], axis=0)
    axes = Axes.around(forecast.data.clock, stack.times, 0, tops.max())
    areas = [axes.area(stack.times, lower, upper) for lower, upper in zip(tops, tops[1:])]
    styles = [f"joined-{place}" for place in range(len(stack.bands))] + ["colour-2"]
    return axes.frame() | {
        "areas": list(zip(bands, styles, areas)),
        "now": round(float(axes.x(stack.now)), 1),
    }


def _curves(forecast: CustomersForecast, name: Any, shares: np.ndarray) -> dict[str, Any]:
    ages = np.arange(shares.shape[1])
    axes = Axes.around(forecast._cohorts.clock, ages, 0, np.nanmax(shares))
    fitted = rows_of(forecast._retention(), name)
    return axes.frame() | {
        "cohorts": [axes.points(ages, own) for own in shares[some_of(len(shares), _MOST_CURVES)]],
        "fit": axes.points(np.append(0, fitted.time), 100 * np.append(1, fitted.active)),
    }


def _triangle(labels: list[str], shares: np.ndarray) -> dict[str, Any]:
    """Each cell's percentage and shade. A large triangle is shown at some of its cohorts and ages."""
    stride = -(-len(labels) // _MOST_COHORTS)
    rows = range(0, len(labels), stride)
    ages = np.arange(1, shares.shape[1])[:: -(-shares.shape[1] // _MOST_COHORTS)]
    highest = np.nanmax(shares[:, 1:], initial=1)

    def cell(share: float) -> tuple[str, int]:
        return ("", 0) if np.isnan(share) else (f"{share:.0f}", int(np.ceil(_SHADES * share / highest)))

    return {
        "ages": ages.tolist(),
        "rows": [(labels[row], list(map(cell, shares[row, ages]))) for row in rows],
    }
