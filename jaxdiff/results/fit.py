"""`Fit`: what every estimator returns."""

import html
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from jaxdiff import limits
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Model
from jaxdiff.results import effects as driver_tables
from jaxdiff.results import storage
from jaxdiff.results.figures import figure_of
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import Levels, checked_levels
from jaxdiff.results.paths import chance_of_reaching
from jaxdiff.results.posterior_tables import population_table, to_arviz
from jaxdiff.results.predictor import paths_of
from jaxdiff.results.scenario import Scenario
from jaxdiff.results.tables import (
    CURVE_DRAWS,
    by_series,
    curve_differences,
    curves,
    derived,
    draws_table,
    drift_history,
    fitted,
    fitted_forecast,
    milestones,
    parameter_names,
    stats,
    summary_table,
    volatility,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Series = Hashable | Sequence[Hashable] | None
_VALUES_A_POINT = 8  # about as many outputs as a model has


class Fit:
    """A model fitted to one series or many, with asymptotic, bootstrap or posterior uncertainty.

    `fit`, `bootstrap` and `sample` return one. Look at its `status` before you trust it.

    Examples:
        >>> fit = jd.fit(jd.Bass(), jd.datasets.load("televisions"))
        >>> list(fit.summary().index.get_level_values("parameter"))
        ['m', 'p', 'q']
    """

    def __init__(self, inference: Inference) -> None:
        self._inference = inference

    @property
    def model(self) -> Model:
        return self._inference.problem.model

    @property
    def data(self) -> Data:
        return self._inference.problem.data

    @property
    def method(self) -> str:
        """The source of uncertainty: "wald", "regression", "bootstrap", "bayes", "filter" or "prior"."""
        return self._inference.method

    @property
    def drifting(self) -> tuple[str, ...]:
        """The parameters that drift, if any. `params` holds their latest values."""
        return self._inference.drifting

    @cached_property
    def params(self) -> pd.DataFrame:
        """A row a series and a column a parameter, in the data's units."""
        problem = self._inference.problem
        values = by_series(problem, self._inference.estimate.values)
        return pd.DataFrame(values, problem.data.index, parameter_names(problem))

    @cached_property
    def stats(self) -> pd.DataFrame:
        """Each series' goodness of fit on the scale fitted, its status, and a message that explains it."""
        return stats(self._inference)

    @property
    def status(self) -> pd.Series:
        """Each series' "ok", "weakly_identified", "not_converged" or "unusable"."""
        return self.stats.status

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """Observed and fitted values and residuals, on the scale fitted."""
        return fitted(self._inference)

    @cached_property
    def draws(self) -> pd.DataFrame:
        """Parameter draws, indexed by series and draw. A failed bootstrap replicate is NaN."""
        return draws_table(self._inference)

    @cached_property
    def population(self) -> pd.DataFrame:
        """After pooling: each parameter's mean and deviation over series, and each attribute's effect."""
        return population_table(self._inference)

    def summary(self, level: float = 95) -> pd.DataFrame:
        """Each parameter's estimate, standard error and interval; after `sample`, also R-hat and ESS.

        Args:
            level: The interval's probability, in percent.

        Returns:
            A row for each series and parameter.
        """
        return summary_table(self._inference, checked_levels(level)[0])

    def milestones(self, level: float = 95) -> pd.DataFrame:
        """The peak, chasm, growth span and other milestones, with intervals and calendar dates.

        Args:
            level: The interval's probability, in percent.

        Returns:
            A row for each series and milestone.
        """
        if self.data.at_risk is not None:
            raise JaxdiffError("Milestones describe adoption. For cohorts, use derived() or curves().")
        return milestones(self._solved(), checked_levels(level)[0])

    def derived(self, level: float = 95) -> pd.DataFrame:
        """The model's derived quantities, such as R0, with intervals.

        Args:
            level: The interval's probability, in percent.

        Returns:
            A row for each series and quantity.
        """
        return derived(self._solved(), checked_levels(level)[0])

    def history(self, level: float = 95) -> pd.DataFrame:
        """For a drifting fit, each drifting parameter as it was estimated after each observation.

        Args:
            level: The interval's probability, in percent.

        Returns:
            A row for each series, time and parameter.
        """
        return drift_history(self._solved(), checked_levels(level)[0])

    def volatility(self, level: float = 95) -> pd.DataFrame:
        """For a drifting fit, how far the size, the pace and the level wander in one step, as fractions.

        Args:
            level: The interval's probability, in percent.

        Returns:
            A row for each series and source of drift.
        """
        return volatility(self._solved(), checked_levels(level)[0])

    def contributions(self) -> pd.DataFrame:
        """The fitted curve, and in a column for each covariate what its past movements added to that.

        Returns:
            A row for each series and time.
        """
        return driver_tables.contributions(self._solved())

    def effects(self, level: float = 95) -> pd.DataFrame:
        """What each covariate `added` to the past, `against` none or its first value, with an interval.

        For spending, `per_unit` is the return on each unit spent.

        Args:
            level: The interval's probability, in percent.

        Returns:
            A row for each series and covariate.
        """
        return driver_tables.effects(self._solved(), checked_levels(level)[0])

    def curves(self, horizon: int = 0, *, covariates: Scenario | None = None) -> pd.DataFrame:
        """All the model's outputs at each step of the data and `horizon` steps beyond.

        Args:
            horizon: Steps beyond the data.
            covariates: Each covariate's future: "hold", a change such as "-10%/year", or values.

        Returns:
            A row for each series and time, and a column for each output.
        """
        horizon = limits.count(horizon, "horizon", limits.HORIZON, least=0)
        slabs = self._solved().slabs(
            CURVE_DRAWS, _VALUES_A_POINT * (self._inference.problem.rows.target[0].size + horizon)
        )
        return pd.concat(
            [curves(self._inference, rows, horizon, covariates) for rows in slabs], ignore_index=True
        )

    def forecast(
        self,
        horizon: int,
        level: Levels = (80, 95),
        *,
        covariates: Scenario | None = None,
        output: Literal["active", "adopters"] | None = None,
    ) -> Forecast:
        """The fitted curve `horizon` steps ahead, with intervals for the observations.

        Args:
            horizon: Steps to forecast.
            level: Each interval's probability, in percent.
            covariates: Each covariate's future: "hold", a change such as "-10%/year", or values.
            output: For data that observes both, "active" (the default) or "adopters".

        Returns:
            A `Forecast`.

        Examples:
            >>> len(jd.fit(jd.Bass(), jd.datasets.load("televisions")).forecast(5).to_frame())
            5
        """
        levels = checked_levels(level)
        return fitted_forecast(self._solved(), horizon, levels, covariates, output)

    def scenarios(self, scenarios: Mapping[str, Scenario], horizon: int, level: float = 95) -> pd.DataFrame:
        """Forecasts under each named scenario, and each one's difference from the first, with intervals.

        Args:
            scenarios: For each scenario by name, what `forecast` takes as `covariates`.
            horizon: Steps to forecast.
            level: The interval's probability, in percent.

        Returns:
            A row for each scenario, series and time.
        """
        if not scenarios or not all(isinstance(each, Mapping) for each in scenarios.values()):
            raise JaxdiffError(
                "Name each scenario: {'flat': {'price': 'hold'}, 'cut': {'price': '-10%/year'}}."
            )
        differences = curve_differences(self._solved(), horizon, scenarios, checked_levels(level)[0])
        frames = {
            name: self.forecast(horizon, level, covariates=scenario).to_frame().join(differences[name])
            for name, scenario in scenarios.items()
        }
        return pd.concat(frames, names=["scenario"]).reset_index(level=0).reset_index(drop=True)

    def probability(
        self, target: float, by: Any, *, cumulative: bool = False, covariates: Scenario | None = None
    ) -> pd.Series:
        """Each series' chance of reaching `target` by a time or date. `cumulative` counts total adopters.

        Args:
            target: The level to reach, in the data's units.
            by: A time or a date.
            cumulative: For sales, count the running total and not one period's.
            covariates: Each covariate's future: "hold", a change such as "-10%/year", or values.

        Returns:
            A chance between 0 and 1 for each series.
        """
        paths = paths_of(self._solved(), 1, covariates)
        chance = chance_of_reaching(paths, target, by, cumulative)
        return pd.Series(chance, self.params.index, name="probability")

    def plot(
        self,
        horizon: int | None = None,
        *,
        kind: Literal[
            "fit",
            "components",
            "hazard",
            "residuals",
            "drift",
            "drivers",
            "prior",
            "predictive",
            "trace",
            "population",
        ] = "fit",
        series: Series = None,
        covariates: Scenario | None = None,
    ) -> "Figure":
        """Draw the named series, or the first twelve.

        Args:
            horizon: Steps to forecast; by default a quarter of the data's length.
            kind: "fit" (data, curves and forecast), "components" (firms, groups or other outputs),
                "hazard" (against the share adopted), "residuals", "drift" (the estimates over time) or
                "drivers" (what each contributed). A posterior also has "prior" and "predictive" (data
                simulated from each), "trace" and, if pooled, "population".
            series: A name, or several.
            covariates: Each covariate's future: "hold", a change such as "-10%/year", or values.

        Returns:
            A Matplotlib figure.
        """
        return figure_of(self._solved(), kind, series, horizon, covariates)

    def to_arviz(self) -> Any:
        """The draws and each observation's log-likelihood, for ArviZ. See `compare` for what those score.

        Returns:
            ArviZ's container of draws.
        """
        return to_arviz(self._solved())

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with its data, draws and settings, to one file that `load` reads.

        Args:
            path: Where to write it. The usual ending is .jaxdiff.
        """
        storage.save(self._inference, path)

    @property
    def _title(self) -> str:
        return self._inference.title

    def _solved(self) -> Inference:
        if not len(self._inference.solved):
            raise JaxdiffError(f"No series has a usable fit. {self.stats.message.iloc[0]}")
        return self._inference

    def _headlines(self) -> list[str]:
        counts = ", ".join(f"{count} {status}" for status, count in self.status.value_counts().items())
        messages = self.stats.message[self.stats.message != ""].drop_duplicates()[:3]
        named = len(self.data) > 1 and not self.model.joint
        lines = [f"{name}: {message}" if named else message for name, message in messages.items()]
        return [f"{self._title} ({self.method}) on {self.data.describe()}", f"Status: {counts}", *lines]

    def __repr__(self) -> str:
        return "\n".join(
            [*self._headlines(), self.params.to_string(max_rows=12, float_format="{:,.6g}".format)]
        )

    def _repr_html_(self) -> str:
        table = self.summary() if len(self.data) == 1 else self.params.join(self.stats[["r2", "status"]])
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in self._headlines())
        return lines + table.to_html(max_rows=16, float_format="{:,.5g}".format)
