"""The effects as a table, and what was assumed in words."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxdiff.errors import listing
from jaxdiff.forecasting.automatic.knowledge.drivers.covariates import Covariate
from jaxdiff.forecasting.automatic.knowledge.drivers.effects import Drivers
from jaxdiff.results.futures.scenario import Scenario, in_words
from jaxdiff.wording import number

_BOUNDS = ndtri([0.5, 0.025, 0.975])
_ONE_PERCENT = np.log(1.01)


def effects_table(drivers: Drivers) -> pd.DataFrame:
    """The percentage by which a period's value moves, with a 95% interval."""
    changes, words = zip(*(_change(each) for own in drivers.covariates for each in own))
    logs = drivers.effects.reshape(-1, 1) + drivers.deviations.reshape(-1, 1) * _BOUNDS
    index = pd.MultiIndex.from_product([drivers.data.index, drivers.names], names=["series", "covariate"])
    table = pd.DataFrame(100 * np.expm1(logs * np.array(changes)[:, None]), index, ["estimate", "lo", "hi"])
    return table.assign(when=words)


def notes_of(drivers: Drivers, scenario: Scenario) -> list[str]:
    return [note for column in range(len(drivers.names)) for note in _notes(drivers, column, scenario)]


def _notes(drivers: Drivers, column: int, scenario: Scenario) -> list[str]:
    name = drivers.names[column]
    own = [each[column] for each in drivers.covariates]

    def said(text: str, holds: Callable[[Covariate], object]) -> list[str]:
        chosen = drivers.data.names[[bool(holds(each)) for each in own]]
        whose = "" if len(chosen) == len(own) else f" in {listing(chosen, 4)}"
        return [text.replace("{whose}", whose)] if len(chosen) else []

    future = in_words(scenario[name]) if name in scenario else "as far as the data give it"
    hint = f"(--future {name}=... gives one)"
    return [
        *said(f"{name} never changed{{whose}}, so its effect cannot be told.", lambda each: not each.unit),
        *said(f"Assumed {name}{{whose}}: {future}.", lambda each: each.unit and each.is_given),
        *said(
            f"With no future for {name}{{whose}}, it is taken as an event that does not come again {hint}.",
            lambda each: each.unit and not each.is_given and each.ends,
        ),
        *said(
            f"With no future for {name}{{whose}}, it is held at its last value {hint}.",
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
