"""`Plan`: the best decisions, and what they are worth."""

import html
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxdiff.dynamics.observations import recorded
from jaxdiff.plots import forecasts
from jaxdiff.plots.canvas import chosen_series, rows_of
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast
from jaxdiff.wording import measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `plan` returns.

    Attributes:
        schedule: A row a period and a column a decision. With several series, it is indexed by series too.
        value: For each series, the objective's discounted total under the plan: `estimate`, `lo` and `hi`.
        gain: The same for what the plan adds to the baseline, and the `chance` that it adds.
        notes: What was assumed, and every warning.
    """

    schedule: pd.DataFrame
    value: pd.DataFrame
    gain: pd.DataFrame
    notes: tuple[str, ...]
    _warnings: tuple[str, ...]  # the notes that are
    _fit: Fit
    _horizon: int
    _level: float
    _planned: dict[str, Any]  # scenarios
    _held: dict[str, Any]

    @cached_property
    def forecast(self) -> Forecast:
        """What the fit expects under the plan."""
        return self._fit.forecast(self._horizon, covariates=self._planned)

    def plot(self, series: Hashable | None = None) -> "Figure":
        """Each decision and the outcome, for the named series or else the first."""
        name = chosen_series(self._fit.data, series, self.value.index)[0]
        return forecasts.plan(self._fit.data, name, self._curves(name))

    def _curves(self, name: Hashable) -> dict[str, tuple[pd.Series, pd.Series, pd.Series]]:
        """For each decision and the outcome: its past, its plan, and its future without the plan."""
        data = self._fit.data
        planned, held = (
            rows_of(each.to_frame(), name).set_index("time").forecast
            for each in (self.forecast, self._if_held)
        )
        history = rows_of(data.to_frame(), name).set_index("time").value
        curves = {}
        for decision in self.schedule:
            when, values = recorded(data, decision, data.position(name))
            past = pd.Series(values, data.clock.labels(when))
            futures = (pd.Series(each[decision][name], planned.index) for each in (self._planned, self._held))
            curves[decision] = (past[past.index.isin(history.index)], *futures)
        return curves | {measure(data.label): (history, planned, held)}

    @cached_property
    def _if_held(self) -> Forecast:
        return self._fit.forecast(self._horizon, (), covariates=self._held)

    def __repr__(self) -> str:
        tables = (
            each.to_string(max_rows=24, float_format="{:,.5g}".format) for each in (self.gain, self.schedule)
        )
        return "\n".join(["Plan, with its gain over the baseline", *tables, *self.notes])

    def _repr_html_(self) -> str:
        tables = (
            each.to_html(max_rows=16, float_format="{:,.5g}".format) for each in (self.gain, self.schedule)
        )
        notes = (f"<p>{html.escape(note)}</p>" for note in self.notes)
        return "".join(["<p>Plan, with its gain over the baseline</p>", *tables, *notes])
