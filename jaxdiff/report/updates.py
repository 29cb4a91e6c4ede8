"""What is said about an update, a track record and an order."""

from typing import Any, NamedTuple

import pandas as pd

from jaxdiff.report import chart
from jaxdiff.report.tables import for_page
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.updates.changes import PARTS
from jaxdiff.wording import chance, number

_MOST_CHANGES = 10  # series in a summary's table
_POINTS_BEFORE = 12
_HEADINGS = {"time_observed": "date", "expected": "was forecast", "time": "date compared", **PARTS}


class Order(NamedTuple):
    """The arguments of `Forecast.order_quantity`."""

    margin: Any
    leftover_cost: Any
    by: Any = None


def order_sentence(order: pd.Series, until: str) -> str:
    return (
        f"For the best expected profit until {until}, build {number(order.quantity, 3)}, against a "
        f"median demand of {number(order.median_demand, 3)}. The chance of selling out is then "
        f"{chance(order.chance_of_selling_out)}, and the expected profit is "
        f"{number(order.expected_profit, 3)}."
    )


def largest_changes(forecast: Forecast) -> pd.DataFrame | None:
    """For a panel, the first rows of `changes`, without any part that is zero throughout."""
    changes = forecast.changes
    if changes is None or len(changes) == 1 or not (changes.status != "unchanged").any():
        return None
    first = changes[:_MOST_CHANGES]
    parts = [name for name in PARTS if first[name].abs().sum() > 0]
    table = first[["time_observed", "actual", "expected", "time", "before", "after", *parts]]
    marks = first.status.where(first.status != "updated", "").mask(first.surprise, "surprise")
    return table.assign(note=marks).rename(columns=_HEADINGS)


def record_sentences(forecast: Forecast) -> list[str]:
    if forecast.changes is None or not len(scores := forecast.track_scores()):
        return []
    own = scores.iloc[0]
    count = "1 earlier forecast" if own.n == 1 else f"{own.n:,.0f} earlier forecasts"
    text = f"Track record: {count} can now be checked."
    if pd.notna(own.mdape):
        side = "high" if own.bias > 0 else "low"
        text += f" The typical error was {number(own.mdape, 2)}%."
        text += f" On average they were {number(abs(own.bias), 2)}% too {side}."
    for level in forecast._levels[:1]:
        text += f" The {level:g}% intervals held {own[f'cover_{level:g}']:.0f}% of what happened."
    if not own.get("n_adjusted") or pd.isna(own.mdape_adjusted):
        return [text]
    verdict = "helped" if own.mdape_adjusted < own.mdape_unadjusted else "did not help"
    on_adjustments = (
        f"The adjustments {verdict}. On the {own.n_adjusted:,.0f} value(s) that they changed, the "
        f"typical error was {number(own.mdape_adjusted, 2)}%, against "
        f"{number(own.mdape_unadjusted, 2)}% without them."
    )
    return [text, on_adjustments]


def tables(forecast: Forecast) -> dict[str, pd.DataFrame | None]:
    return {
        "changes": forecast.changes,
        "track_record": None if forecast.changes is None else forecast.track_record,
        "adjustments": forecast.adjustments if forecast._adjustments else None,
    }


def section(forecast: Forecast) -> dict[str, Any] | None:
    """What the template's `what_changed` shows."""
    if forecast.changes is None:
        return None
    table = largest_changes(forecast)
    return {
        "news": forecast._history.news,
        "table": None if table is None else for_page(table, forecast.data.clock),
        "unlisted": max(len(forecast.changes) - _MOST_CHANGES, 0),
        "record": record_sentences(forecast),
    }


def record_chart(
    forecast: Forecast, past: pd.DataFrame, future: pd.DataFrame, earlier: pd.DataFrame
) -> dict[str, Any]:
    """Of the past, only the part that was forecast and a little before it."""
    past = past.tail((past.time >= earlier.time.min()).sum() + _POINTS_BEFORE)
    lines = earlier.rename(columns={"cutoff": "predecessor", "forecast": "value"})
    return chart.fan(forecast.data.clock, past, future, predecessors=lines) | {
        "grey": "the earlier forecasts"
    }
