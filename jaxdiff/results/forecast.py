"""`Forecast`: future values with intervals, and how they came about."""

import html
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import ROUNDING, Unit
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source
from jaxdiff.errors import JaxdiffError, held_warnings, listing, unknown, warn
from jaxdiff.notes import Note, as_note, joined
from jaxdiff.plots import forecasts
from jaxdiff.plots.canvas import chosen_series
from jaxdiff.results.adjustments import (
    Adjustment,
    adjusted,
    adjusted_bands,
    as_table,
    can_be_taken_out_of,
    outlasting,
    taken_out,
    with_expectations,
)
from jaxdiff.results.intervals import checked_levels
from jaxdiff.results.orders import Amount, order_quantities
from jaxdiff.results.paths import (
    USUAL_DRAWS,
    Bands,
    Bounds,
    Move,
    Paths,
    band_names,
    chance_of_reaching,
    time_of_reaching,
)
from jaxdiff.results.totals import Groups, SeriesWeights, summed
from jaxdiff.results.updates import track_record
from jaxdiff.results.updates.changes import changes_table, news
from jaxdiff.results.updates.explaining import Issued, versions_between
from jaxdiff.results.updates.new_data import Differences, check_continues, names_of, read_like, steps_elapsed
from jaxdiff.results.updates.request import Request, limits_of, moved_on, notes_on_schedules, with_limits_of
from jaxdiff.results.updates.saved import History, Saved, onto_saved, write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


NOTHING_NEW = Note("The data hold nothing new, so the forecast is as it was.", kind="warning")
_SAME_NUMBERS = 1e-9


class Precedents(NamedTuple):
    closest: pd.DataFrame  # series, predecessor, distance, scale
    curves: pd.DataFrame  # series, predecessor, time, value: scaled, and moved to the series' launch


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` and `Fit.forecast` return.

    Attributes:
        data: The observations that it continues.
        method: The model's name, or "automatic".
        status: A row a series, with `status` and `message`. Unusable series have no forecast rows.
        outlook: For an automatic forecast, each series' ceiling and peak, and a verdict in words.
        effects: For an automatic forecast with covariates, the percentage by which each moves a value, and
            the columns of `Fit.effects`.

    Examples:
        >>> list(jd.forecast(jd.datasets.load("televisions"), 3).to_frame())
        ['series', 'time', 'forecast', 'lo_80', 'hi_80', 'lo_95', 'hi_95']
    """

    data: Data
    method: str
    status: pd.DataFrame
    _bands: Bands
    _levels: tuple[float, ...]
    _paths: Paths
    outlook: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    _models: Callable[[], pd.DataFrame] | None = None
    _precedents: Precedents | None = None
    effects: pd.DataFrame | None = None
    _request: Request | None = None  # None for one that is derived from another, as a total is
    _history: History = field(default_factory=History)
    _adjustments: tuple[Adjustment, ...] = ()
    _unadjusted: Forecast | None = None

    @property
    def predecessors(self) -> pd.DataFrame | None:
        """With `like=`, each series' closest predecessors, with their `distance` and `scale`."""
        return None if self._precedents is None else self._precedents.closest

    @cached_property
    def models(self) -> pd.DataFrame | None:
        """For an automatic forecast, each member's weight and its error on the series' own past."""
        return None if self._models is None else self._models()

    def to_frame(self) -> pd.DataFrame:
        """Future rows only: series, time, forecast, and lo and hi at each level.

        An adjusted forecast also has the `unadjusted` one.

        Returns:
            A row for each series and future time.
        """
        rows, steps = np.nonzero(~np.isnan(self._bands.times))
        columns = {
            "series": self.data.names[rows],
            "time": self.data.clock.labels(self._bands.times[rows, steps]),
        }
        columns["forecast"] = self._bands.point[rows, steps]
        columns |= dict(zip(band_names(self._levels), self._bands.bounds[:, rows, steps]))
        if self._unadjusted is not None:
            columns["unadjusted"] = self._unadjusted._bands.point[rows, steps]
        return pd.DataFrame(columns).infer_objects()

    def paths(self, draws: int = USUAL_DRAWS, seed: int = 0) -> pd.DataFrame:
        """Possible futures as a long table: series, draw, time, value. Their quantiles are the intervals.

        The same draw of different series belongs to the same future, so draws can be added up.

        Args:
            draws: How many for each series.
            seed: The same seed gives the same paths.

        Returns:
            A row for each series, draw and time.
        """
        return self._paths.to_frame(limits.count(draws, "draws", limits.DRAWS), limits.seed(seed))

    def probability(self, target: float, by: Any, *, cumulative: bool = False) -> pd.Series:
        """Each series' chance of having reached `target` by a time or date, which may lie beyond the horizon.

        For sales, the target is one period's unless `cumulative` makes it the running total's.

        Args:
            target: The level to reach, in the data's units.
            by: A time or a date.
            cumulative: For sales, count the running total and not one period's.

        Returns:
            A chance between 0 and 1 for each series.
        """
        return pd.Series(
            chance_of_reaching(self._paths, target, by, cumulative), self.data.index, name="probability"
        )

    def when(self, target: float, level: float = 80, *, cumulative: bool = False) -> pd.DataFrame:
        """When each series first reaches `target`, and its `chance` of doing so within the horizon.

        A time beyond the horizon is missing. A series that has already reached it gets the time when it did.

        Args:
            target: The level to reach, in the data's units.
            level: The interval's probability, in percent.
            cumulative: For sales, count the running total and not one period's.

        Returns:
            A row for each series.
        """
        return time_of_reaching(self._paths, target, checked_levels(level)[0], cumulative)

    def order_quantity(self, margin: Amount, leftover_cost: Amount, by: Any = None) -> pd.DataFrame:
        """How much to build or order for the best expected profit, if no more can be had later.

        Args:
            margin: The profit on a unit that is sold: a number, or a mapping by series.
            leftover_cost: The loss on a unit that is not, given in the same way.
            by: The time or date that the stock must last until. The default is the forecast's end.

        Returns:
            A row for each series: the `quantity`, its `chance_of_selling_out`, `expected_profit` and
            `expected_leftover`, and the `median_demand`.

        Examples:
            >>> order = jd.forecast(jd.datasets.load("televisions"), 2).order_quantity(30, 10)
        """
        return order_quantities(self._paths, margin, leftover_cost, by)

    def total(
        self, groups: Groups = None, every: Unit | None = None, *, weights: SeriesWeights = None
    ) -> Forecast:
        """The forecast of the sum over all series, allowing for errors that move together.

        Args:
            groups: Sum within groups: a mapping from series to group, or the name of a column that was read
                beside them. "series" keeps each series apart.
            every: Also gather into longer periods, such as "year". The first includes what was already
                observed.
            weights: Give the weighted mean and not the sum, as rates and averages need: a mapping from series
                to a size such as its population, or the name of a column that was read beside them.

        Returns:
            A `Forecast` with a series for each group.

        Examples:
            >>> yearly = jd.forecast(jd.datasets.load("facebook"), 24).total(every="year")
        """
        paths, notes = summed(self._paths, groups, every, weights)
        status = pd.DataFrame({"status": "ok", "message": ""}, paths.data.index)
        for note in notes:
            if as_note(note).kind == "warning":
                warn(note)
        return Forecast(
            paths.data,
            f"{'total' if weights is None else 'weighted mean'} of {self.method}",
            status,
            paths.bands(self._levels),
            self._levels,
            paths,
            notes=tuple(notes),
        )

    # Judgements.

    def adjust(
        self, change: str | float, *, start: Any = None, end: Any = None, series: Any = None, reason: str = ""
    ) -> Self:
        """Lay a judgement over the forecast. It moves the paths, so totals, targets and orders follow.

        Caps and floors still hold. An adjustment outlasts updates. Once its periods are observed, it is
        taken out of them before the rest is forecast, so it is not counted twice.

        Args:
            change: A percentage such as "+10%", or an amount to add in each period. A running total changes
                by that much of each period's gain.
            start: The first time or date to change. The default is the forecast's first.
            end: The last one. By default the change lasts.
            series: A name, or several. The default is every series.
            reason: Why, for the report and for later readers.

        Returns:
            A new `Forecast`. Its `unadjusted` is the one without judgements.

        Examples:
            >>> plain = jd.forecast(jd.datasets.load("facebook"))
            >>> higher = plain.adjust("+10%", start="2013-09", reason="new app")
        """
        return self._with(
            (*self._adjustments, Adjustment.of(self._paths, change, start, end, series, reason))
        )

    @property
    def adjustments(self) -> pd.DataFrame:
        """A row for each judgement that is in force: `change`, `start`, `end`, `series` and `reason`."""
        return as_table(self._adjustments, self.data)

    @property
    def unadjusted(self) -> Self:
        """The same forecast, without its adjustments."""
        return self._with(())

    def _with(self, adjustments: tuple[Adjustment, ...]) -> Self:
        plain: Any = replace(self._unadjusted or self, _history=self._history)
        if not adjustments:
            return plain
        notes = [
            Note(f"Adjusted by {each.in_words(self.data)}.", series=each.series or ()) for each in adjustments
        ]
        if self.outlook is not None:
            notes.append(Note("The ceiling and the peak are those of the unadjusted forecast."))
        data = plain._paths.data
        floor_and_cap = plain._paths.floor_and_cap
        base = plain._without_the_effects_of(adjustments)
        return replace(
            base._moved(partial(adjusted, adjustments, data, floor_and_cap)),
            _bands=adjusted_bands(adjustments, data, floor_and_cap, base._bands),
            notes=(*plain.notes, *notes),
            _adjustments=adjustments,
            _unadjusted=plain,
        )

    def _without_the_effects_of(self, adjustments: tuple[Adjustment, ...]) -> Self:
        """With the paths and bands that the data give once the adjustments are taken out of them."""
        if not any(each.has_begun(self._paths.data) for each in adjustments):
            return self
        if (request := self._request) is None or not can_be_taken_out_of(request.data):
            raise JaxdiffError(
                "An adjustment of this forecast cannot start in the past. Leave the start out."
            )
        try:
            with held_warnings():  # the unadjusted forecast has given them
                base = request.forecast(
                    taken_out(adjustments, request.data), request.horizon, self._levels, **request.settings
                )
            if not np.array_equal(base._paths.forecast_series, self._paths.forecast_series):
                raise JaxdiffError("Too little is left of some series.")
        except JaxdiffError as error:
            text = "The data cannot be forecast with the adjustments taken out, so remove those."
            raise JaxdiffError(joined(text, error.note)) from None
        return replace(self, _paths=replace(self._paths, simulate=base._paths.simulate), _bands=base._bands)

    def _moved(self, move: Move) -> Self:
        """With other paths. The caller gives it the bands that go with them."""
        return replace(self, _paths=self._paths.moved(move))

    # From one month to the next.

    def save(self, path: str | os.PathLike) -> None:
        """Write the forecast to one file that `load` opens, with all that `update` needs.

        The file holds the data, how they were read, the settings, any predecessors and adjustments, and the
        earlier forecasts. A crash while it is written leaves the earlier file whole.

        Args:
            path: Where to write it. The usual ending is .jaxdiff.
        """
        write(self._to_save(), path)

    def update(
        self, source: Data | Source | None = None, *, horizon: int | None = None, **settings: Any
    ) -> Forecast:
        """Forecast again in the same way, from a file that has grown.

        Args:
            source: The whole history, old rows and new. It is read as the first was, unless it is `Data`.
                Leave it out to change only settings.
            horizon: Another number of steps to forecast.
            **settings: Keywords of `forecast` that are to change, such as `cap` or `covariates`; or of
                `read`, such as `end`.

        Returns:
            A new `Forecast`, with its `changes` and `track_record`.

        Examples:
            >>> earlier = jd.forecast(jd.datasets.load("dish", end=2012))
            >>> later = earlier.update(jd.datasets.load("dish", end=2013))
            >>> later.changes.status.item()
            'updated'
        """
        request = self._own_request("updated")
        reading, settings = request.split(settings)
        data = request.data if source is None else read_like(source, request.data, **reading)
        check_continues(request.data, data)
        has_new_settings = bool(settings) or horizon not in (None, request.horizon)
        horizon = request.horizon if horizon is None else limits.horizon(horizon, len(data))
        elapsed = steps_elapsed(request.data, data)
        every = with_limits_of(self._history.set_aside, request.settings)
        kept = {name: value for name, value in every.items() if name not in settings}
        known = {*names_of(request.data), *(name for own in self._history.set_aside.values() for name in own)}
        absent = known - set(names_of(data))
        fresh = request.forecast(
            data, horizon, self._levels, **moved_on(kept, elapsed, horizon, absent) | settings
        )
        updated = fresh._following(self, has_new_settings, notes_on_schedules(kept, elapsed))
        # New limits for the series that are present say nothing about the absent ones.
        still_by_series = {
            name: value
            for name, value in every.items()
            if name in kept or isinstance(settings[name], Mapping)
        }
        set_aside = limits_of(absent, still_by_series)
        return replace(updated, _history=replace(updated._history, set_aside=set_aside))

    @property
    def changes(self) -> pd.DataFrame | None:
        """After an update, a row for each series, with the largest surprises first.

        `before` and `after` are the two forecasts for `time`, the last date that both cover. Their `change`
        is the sum of `revised_history`, `new_observations` and `other`. The new value that was least
        expected is `actual`, and `surprise` says whether chance is unlikely to explain it.
        """
        return self._history.changes

    @cached_property
    def track_record(self) -> pd.DataFrame:
        """A row for each earlier forecast of a date now observed, with the `actual` and the `error`."""
        issued = self._history.issued
        return track_record.track_record(self._as_issued()[:0] if issued is None else issued, self.data)

    def track_scores(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The track record's typical error (`mdape`), bias and coverage, in percent.

        If forecasts were adjusted, the last columns give their typical error with and without that.

        Args:
            by: Any of "step", "series" and "cutoff".

        Returns:
            One row, or one for each group.
        """
        return track_record.scores(self.track_record, self._levels, by)

    def _following(self, saved: Forecast, has_new_settings: bool, assumptions: list[Note]) -> Forecast:
        """This fresh forecast, as the update of `saved`."""
        old, new = saved._own_request("updated").data, self._own_request("updated").data
        differences = Differences.between(old, new)
        is_same = differences.is_empty and not has_new_settings
        adjustments, ended = outlasting(saved._adjustments, new, self._paths.data)
        if adjustments and not is_same:
            plain = saved._unadjusted or saved
            adjustments = with_expectations(
                adjustments,
                saved._paths.data,
                self._paths.data,
                lambda: plain._without_the_effects_of(saved._adjustments)._bands,
            )
        updated = saved if is_same else self._with(adjustments)
        if is_same:
            differences = Differences.between(old, old)
        issued = saved._as_issued()
        versions = versions_between(saved._issued(), updated._issued(), differences, has_new_settings)
        changes = changes_table(versions, differences, updated.data, issued, self._levels)
        if is_same:
            history = replace(saved._history, changes=changes, news=(NOTHING_NEW,))
        else:
            notes = (*news(changes, differences, self.data, self._levels), *ended, *assumptions)
            every_issue = track_record.with_one_more(saved._history.issued, issued)
            history = History(every_issue, changes, notes, saved._history.questions)
        for note in history.news:
            if note.kind == "warning":
                warn(note)
        return replace(updated, _history=history)

    def _own_request(self, action: str) -> Request:
        if self._request is None:
            raise JaxdiffError(
                f"A total or a revenue comes from another forecast, and only that one can be {action}. "
                "Take the total or the revenue from it afterwards."
            )
        return self._request

    def _issued(self) -> Issued:
        return Issued(self._own_request("updated"), self._paths, self._bands, self._adjustments)

    def _as_issued(self) -> pd.DataFrame:
        plain = self._unadjusted or self
        return track_record.as_issued(self.data, self._bands, self._levels, plain._bands.point)

    def _to_save(self) -> Saved:
        request = self._own_request("saved")
        plain = self._unadjusted or self
        tables = {"status": self.status, "outlook": self.outlook, "effects": self.effects}
        tables |= self._precedents._asdict() if self._precedents else {}
        return Saved(
            request.data,
            request.settings,
            self._levels,
            request.inference,
            request.rule and (type(request.rule).__name__, vars(request.rule)),
            plain._every_band(),
            self._every_band() if self._adjustments else {},
            {name: table for name, table in tables.items() if table is not None},
            plain.notes,
            self._adjustments,
            self._history,
        )

    def _every_band(self) -> dict[str, Bands]:
        return {"forecast": self._bands}

    def _as_saved(self, saved: Saved) -> Self:
        """This forecast, which was just made again from a saved one's data, with that one's numbers."""
        tables = saved.tables
        restored = self._with_bands(saved.bands)
        notes = saved.notes
        if restored._paths is not self._paths:
            text = (
                f"These are the numbers that jaxdiff {saved.release} saved, and this release would give "
                "others. Totals and chances come from today's sample paths, moved onto the saved intervals."
            )
            notes = tuple(dict.fromkeys([*notes, text]))
        restored = replace(
            restored,
            status=tables["status"],
            outlook=tables.get("outlook"),
            effects=tables.get("effects"),
            _precedents=Precedents(tables["closest"], tables["curves"]) if "closest" in tables else None,
            notes=notes,
            _history=saved.history,
        )
        return restored._with(saved.adjustments)._with_bands(saved.adjusted_bands or saved.bands)

    def _with_bands(self, every_band: dict[str, Bands]) -> Self:
        bands = every_band["forecast"]
        if all(
            np.allclose(*pair, rtol=_SAME_NUMBERS, atol=0, equal_nan=True) for pair in zip(bands, self._bands)
        ):
            return replace(self, _bands=bands)
        bounds = Bounds.of(self._paths.data)

        def move(series: np.ndarray, _: np.ndarray, values: np.ndarray) -> np.ndarray:
            return bounds.on_paths(series, onto_saved(self._bands, bands, series, values))

        return replace(self._moved(move), _bands=bands)

    # Showing it.

    def _reaching(self, time: float, series: np.ndarray, draws: int) -> Forecast:
        """Some series' forecast, carried on by their paths until `time`."""
        paths = self._paths.until(time)
        bands = paths.bands(self._levels, draws, series)
        chosen = np.isin(np.arange(len(self.data)), series)
        for longer, own in zip(bands[1:], self._bands[1:]):
            longer[..., : own.shape[-1]] = own
        bands = bands._replace(times=np.where(chosen[:, None], bands.times, np.nan))
        return replace(self, _bands=bands, _paths=paths, _unadjusted=None)

    def plot(
        self,
        series: Hashable | Sequence[Hashable] | None = None,
        *,
        kind: Literal["forecast", "track_record"] = "forecast",
    ) -> "Figure":
        """The data and the forecast's fan, for the named series or the first twelve.

        Args:
            series: A name, or several.
            kind: "track_record" also draws the earlier forecasts over what happened.

        Returns:
            A Matplotlib figure.
        """
        if kind not in ("forecast", "track_record"):
            raise unknown("kind of plot", kind, ["forecast", "track_record"])
        frame = self.to_frame()
        names = chosen_series(self.data, series, frame.series)
        if kind == "track_record":
            return forecasts.track_record(self.data, names, self._earlier_forecasts(names), frame)
        earlier = None if self._precedents is None else self._precedents.curves
        return forecasts.fans(self.data, names, frame, None, f"Forecast: {self.method}", earlier)

    def _earlier_forecasts(self, names: Sequence[Hashable]) -> pd.DataFrame:
        """Of these series, with dates, whether or not they have been observed."""
        if (issued := self._history.issued) is None:
            raise JaxdiffError(
                "There are no earlier forecasts yet. Update this one once its data have grown."
            )
        by_text = {str(name): name for name in names}
        own = issued[issued.series.isin(by_text)]
        return own.assign(series=own.series.map(by_text), time=self.data.clock.labels(own.time.to_numpy()))

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, max_rows=24, float_format="{:,.6g}".format)
        return "\n".join([*self._headlines(), table])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in self._headlines())
        return lines + self.to_frame().to_html(index=False, max_rows=16, float_format="{:,.6g}".format)

    def _headlines(self) -> list[str]:
        verdicts = [] if self.outlook is None or len(self.data) > 1 else list(self.outlook.verdict)
        return [
            f"Forecast ({self.method}) of {self.data.describe()}",
            *self._history.news,
            *verdicts,
            *self.notes,
        ]


def _beyond_the_horizon(data: Data, times: np.ndarray) -> np.ndarray:
    """Series x steps. The horizon counts the panel's usual steps, but a series keeps its first step."""
    steps = data.forecast_steps / np.quantile(data.forecast_steps, 0.5, method="lower")
    earlier_steps = np.arange(times.shape[1])
    return (
        ~np.isnan(times)
        & (steps > 1 + ROUNDING)[:, None]
        & (earlier_steps * steps[:, None] >= times.shape[1])
    )


def assembled(
    data: Data,
    method: str,
    status: pd.DataFrame,
    bands: Bands,
    levels: tuple[float, ...],
    notes: list[str],
    paths: Paths,
    outlook: pd.DataFrame | None = None,
    models: Callable[[], pd.DataFrame] | None = None,
    precedents: Precedents | None = None,
) -> Forecast:
    """A forecast, with a warning about the series that it leaves out."""
    if (beyond := _beyond_the_horizon(data, bands.times)).any():
        longer = listing(data.names[beyond.any(axis=1)], 5)
        notes = [
            *notes,
            f"{longer} has longer periods than the others, and so fewer of them within the horizon.",
        ]
        bands = bands._replace(times=np.where(beyond, np.nan, bands.times))
        paths = replace(paths, times=bands.times)
    if left_out := list(data.names[np.isnan(bands.times[:, 0])]):
        text = f"No forecast for {listing(left_out)}. The status of each says why."
        notes = [*notes, Note(text, kind="no_forecast", series=left_out)]
        warn(notes[-1])
    return Forecast(data, method, status, bands, levels, paths, outlook, tuple(notes), models, precedents)
