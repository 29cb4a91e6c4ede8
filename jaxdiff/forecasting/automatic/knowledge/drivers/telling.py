"""The effects as a table, and what was assumed in words."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxdiff.errors import listing
from jaxdiff.forecasting.automatic.knowledge.drivers.covariates import Covariate
from jaxdiff.forecasting.automatic.knowledge.drivers.effects import Drivers
from jaxdiff.results.futures.scenario import Scenario, in_words, span
from jaxdiff.results.tables.drivers import returns_table
from jaxdiff.wording import number

_BOUNDS = ndtri([0.5, 0.025, 0.975])
_INSEPARABLE = 0.9  # the correlation of two estimated effects
_ONE_PERCENT = np.log(1.01)


def effects_table(drivers: Drivers) -> pd.DataFrame:
    """The percentage by which a period's value moves, and what that added to the past, with 95% intervals."""
    changes, words = zip(*(_change(each) for own in drivers.covariates for each in own))
    logs = drivers.effects[..., None] + drivers.deviations[..., None] * _BOUNDS
    index = pd.MultiIndex.from_product([drivers.data.index, drivers.names], names=["series", "covariate"])
    percentages = 100 * np.expm1(logs.reshape(len(index), -1) * np.array(changes)[:, None])
    table = pd.DataFrame(percentages, index, ["estimate", "lo", "hi"]).assign(when=words)
    found = [
        _added(drivers, series, column, logs[series, column]) for series, column in np.ndindex(logs.shape[:2])
    ]
    added, against, spent = map(np.array, zip(*found))
    return table.join(returns_table(index, added, against, spent))


def _added(drivers: Drivers, series: int, column: int, logs: np.ndarray) -> tuple[np.ndarray, float, float]:
    """What a covariate added, with its bounds; the value that it is compared with; and what was spent.

    Spending that never stopped is compared with its lowest, since the data say nothing about none.
    """
    data = drivers.data
    covariate = drivers.covariates[series][column]
    if not covariate.unit:
        return np.full(len(logs), np.nan), np.nan, np.nan
    own = covariate.own_past
    is_flow = drivers.names[column] in data.flows
    point = np.abs(own).argmin() if is_flow or (own == 0).any() else 0
    values = data.values[series, -1, : len(own)]
    if data.kind == "cumulative":
        values = np.diff(values, prepend=np.nan)
    shares = -np.expm1(-logs[:, None] * (covariate.past - covariate.past[point]))
    estimate, *bounds = np.nansum(values * shares, axis=1)
    spent = (own - own[point])[~np.isnan(values)].sum() if is_flow else np.nan
    return np.array([estimate, min(estimate, *bounds), max(estimate, *bounds)]), own[point], spent


def notes_of(drivers: Drivers, scenario: Scenario) -> list[str]:
    notes = [note for column in range(len(drivers.names)) for note in _notes(drivers, column, scenario)]
    return notes + _inseparable(drivers)


def _inseparable(drivers: Drivers) -> list[str]:
    deviations = np.where(drivers.deviations > 0, drivers.deviations, np.inf)
    correlation = np.abs(drivers.covariance / (deviations[:, None] * deviations[..., None]))
    pairs = np.argwhere(np.triu(np.median(correlation, axis=0) > _INSEPARABLE, 1))
    return [
        f"{drivers.names[first]} and {drivers.names[second]} moved together, so the data tell their joint "
        "effect much better than each one's own."
        for first, second in pairs
    ]


def _notes(drivers: Drivers, column: int, scenario: Scenario) -> list[str]:
    name = drivers.names[column]
    own = [each[column] for each in drivers.covariates]

    def said(text: str, holds: Callable[[Covariate], object]) -> list[str]:
        chosen = drivers.data.names[[bool(holds(each)) for each in own]]
        whose = "" if len(chosen) == len(own) else f" in {listing(chosen, 4)}"
        return [text.replace("{whose}", whose)] if len(chosen) else []

    given = [each for each in own if each.unit and each.is_given]
    today = np.array([each.own_past[-1] for each in given])
    last = np.array([each.own_last for each in given])
    future = in_words(scenario.get(name), drivers.data, today, last) if given else ""
    held = [each.own_last for each in own if each.unit and not each.is_given and not each.ends]
    last_value = span(np.array(held)) if held else ""
    hint = f"(--future {name}=... gives one)"
    return [
        *said(f"{name} never changed{{whose}}, so its effect cannot be told.", lambda each: not each.unit),
        *said(f"Assumed {name}{{whose}}: {future}.", lambda each: each.unit and each.is_given),
        *said(
            f"With no future for {name}{{whose}}, it is taken as an event that does not come again {hint}.",
            lambda each: each.unit and not each.is_given and each.ends,
        ),
        *said(
            f"With no future for {name}{{whose}}, it is held at its last value, {last_value} {hint}.",
            lambda each: each.unit and not each.is_given and not each.ends,
        ),
        *said(
            f"The future of {name}{{whose}} lies far outside its past, so its effect there is a guess.",
            lambda each: each.unit and np.ptp([*each.past, *each.future]) > 2 * np.ptp(each.past),
        ),
    ]


def _change(covariate: Covariate) -> tuple[float, str]:
    if not covariate.unit:
        return np.nan, "it never changed"
    if covariate.by_ratio:
        return _ONE_PERCENT, "it is 1% higher"
    if covariate.is_switch:
        return 1, "it is on"
    step = 10 ** np.floor(np.log10(covariate.unit))
    return step, f"it is {number(step)} higher"
