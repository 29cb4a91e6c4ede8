"""`Data`: one series or many, as padded arrays."""

import html
import zlib
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from jaxdiff.data.clock import ROUNDING, Clock, steps_between
from jaxdiff.data.journal import Doubt
from jaxdiff.data.vocabulary import names_rate
from jaxdiff.errors import JaxdiffError, unknown, warn
from jaxdiff.notes import Note, joined
from jaxdiff.numerics import ROUNDING_ERROR, TINY

# Which of a model's outputs each kind of data measures.
CHANNELS = {
    "cumulative": ("adopters",),
    "new": ("adopters",),
    "active": ("active",),
    "both": ("adopters", "active"),
}
Kind = Literal["cumulative", "new", "active"]
KINDS = ("cumulative", "new", "active")

_GAP = 1.5  # steps
_WEEK = 7


def check_kind(kind: str) -> Kind:
    if str(kind).lower() not in KINDS:
        raise unknown("kind", kind, KINDS)
    return cast(Kind, kind.lower())


@dataclass(frozen=True, eq=False)
class Covariates:
    """Drivers such as price. They have their own times, which may run past the last observation."""

    names: tuple[str, ...]
    times: np.ndarray  # series x points
    values: np.ndarray  # series x points x names

    def take(self, rows: np.ndarray, until: np.ndarray | None) -> Covariates:
        times = (
            self.times[rows]
            if until is None
            else np.where(self.times[rows] <= until[:, None], self.times[rows], np.nan)
        )
        return Covariates(self.names, times, self.values[rows])


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Observations, as returned by `read`. Rows are left-aligned and padded with NaN.

    Attributes:
        kind: "cumulative", "new", "active" or "both".
        names: Of the series.
        notes: What was assumed in reading, and what looks doubtful.
        source: The credit of a bundled set.
        recipe: The keywords with which `read` gives these data again.

    Examples:
        >>> jd.datasets.load("televisions").unit
        'year'
    """

    names: np.ndarray  # of objects, so that labels keep their type
    times: np.ndarray  # series x points, on the clock's numeric axis
    values: np.ndarray  # series x channels x points
    steps: np.ndarray
    launches: np.ndarray  # NaN where the default applies
    faults: np.ndarray  # why a series cannot be used, or ""
    kind: str
    clock: Clock = field(default_factory=Clock)
    estimate_launch: bool = False
    covariates: Covariates | None = None
    caps: Covariates | None = None  # a column of known upper limits
    floors: Covariates | None = None  # and of lower ones
    label: str = "value"
    source: str = ""
    notes: tuple[str, ...] = ()
    path: Path | None = None  # the file that was read, so that nothing overwrites it
    percentages: np.ndarray | None = None  # the series that the source gives as percentages, if any
    attributes: dict[str, np.ndarray] = field(default_factory=dict)  # other columns with one value a series
    latest: dict[str, np.ndarray] = field(default_factory=dict)  # each series' last value in other numbers
    are_windows: bool = False  # whether each row was cut off at a time of its own, as in a backtest
    doubts: tuple[Doubt, ...] = ()  # what may be wrong; `notes` has their text too
    recipe: dict[str, Any] = field(default_factory=dict)  # the keywords with which `read` gives these data

    # For retention curves: series x points, how many could have left at each age. Or else their proportions.
    at_risk: np.ndarray | None = None
    sizes_are_known: bool = True

    # Where nothing in the table says whether the values are new or active.
    kind_is_guessed: bool = field(default=False, kw_only=True)
    guessed: tuple[str, ...] = field(default=(), kw_only=True)  # the recipe's keywords that were not given

    def as_series(self) -> Data:
        """Only the times and values, where there is more."""
        return self

    @property
    def assumptions(self) -> list[str]:
        """The notes that are not doubts."""
        return [note for note in self.notes if note not in map(str, self.doubts)]

    @property
    def percent(self) -> bool:
        """Whether every series is a percentage."""
        return self.percentages is not None and bool(self.percentages.all())

    @property
    def are_rates(self) -> bool:
        """Whether the values are shares, rates or averages, which cannot be added up over series."""
        return self.percentages is not None or self.at_risk is not None or names_rate(self.label)

    @property
    def may_not_add_up(self) -> bool:
        """Whether the values were only guessed to be each period's own."""
        return self.kind == "new" and self.kind_is_guessed

    def doubts_of_kind(self, what: str) -> list[Note]:
        """A warning that `what` depends on the kind, if that was only guessed."""
        text = (
            f"The values were guessed to be {self.kind}, and {what} depends on that. "
            "Give the kind when you read them."
        )
        return [Note(text, "kind", kind="warning")] if self.kind_is_guessed else []

    def warn_if_kind_is_guessed(self, what: str) -> None:
        for doubt in self.doubts_of_kind(what):
            warn(doubt)

    @property
    def flows(self) -> list[str]:
        """The covariates that add up over time, as spending does."""
        names = self.covariates.names if self.covariates else ()
        given = self.recipe.get("flows")
        return [name for name in map(str, given if isinstance(given, list) else [given]) if name in names]

    @property
    def unit(self) -> str | None:
        """The time unit that rates refer to, where it is known."""
        return self.clock.unit

    @property
    def channels(self) -> tuple[str, ...]:
        return CHANNELS[self.kind]

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.isfinite(self.times).sum(axis=1)

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.names, name="series", tupleize_cols=False).infer_objects()

    @cached_property
    def seeds(self) -> np.ndarray:
        """A number for each series that follows from its name, and so not from the order of the rows."""
        return np.array([zlib.crc32(str(name).encode(errors="replace")) for name in self.names], "int64")

    @property
    def positive(self) -> np.ndarray:
        """Series x points: whether any observed output is above zero."""
        return np.asarray((self.values > 0).any(axis=1))

    @cached_property
    def first_positive(self) -> np.ndarray:
        """The index of each series' first positive value, or its length if it has none."""
        positive = self.values[:, -1] > 0
        return np.where(positive.any(axis=1), positive.argmax(axis=1), self.lengths)

    @property
    def first_positive_time(self) -> np.ndarray:
        """NaN for a series that has no positive value."""
        padded = np.pad(self.times, ((0, 0), (0, 1)), constant_values=np.nan)
        return padded[np.arange(len(self)), self.first_positive]

    @property
    def seasons(self) -> np.ndarray:
        """Each series' steps a year, where these are 2, 4 or 12, and otherwise 1."""
        steps, place = np.unique(self.steps, return_inverse=True)
        return np.array([self.clock.seasons(step) for step in steps])[place]

    @cached_property
    def forecast_steps(self) -> np.ndarray:
        """The step of each series' forecast, so that one horizon is the same span for all.

        A level can be forecast for any time, and so takes the panel's usual step. Sales keep their own.
        """
        own = self.steps[self.lengths > 1]
        if self.kind == "new" or self.are_windows or not len(own):
            return self.steps
        usual = np.quantile(own, 0.5, method="lower")
        return np.where(np.abs(self.steps / usual - 1) > ROUNDING, usual, self.steps)

    def __len__(self) -> int:
        return len(self.names)

    def to_frame(self) -> pd.DataFrame:
        """A long table: series, time, value. With both kinds, `value` is the active users.

        Returns:
            A row for each observation.
        """
        rows, points = np.nonzero(np.isfinite(self.times))
        columns = {
            "series": self.names[rows],
            "time": self.clock.labels(self.times[rows, points]),
            "value": self.values[rows, -1, points],
        }
        if self.kind == "both":
            columns |= {name: self.values[rows, i, points] for i, name in enumerate(self.channels)}
        return pd.DataFrame(columns).infer_objects()

    def position(self, name: Hashable) -> int:
        """The row of a series, by its name or that name as text."""
        for same in (
            lambda other: other == name,
            lambda other: str(other).casefold() == str(name).casefold(),
        ):
            for row, other in enumerate(self.names):
                if same(other):
                    return row
        raise unknown("series", name, self.names)

    def take(self, rows: np.ndarray, until: np.ndarray | None = None) -> Data:
        """These rows, each without whatever comes after its time in `until`."""
        times = self.times[rows]
        values = self.values[rows]
        if until is not None:
            past = times <= until[:, None]
            times = np.where(past, times, np.nan)
            values = np.where(past[:, None], values, np.nan)
        width = max(int(np.isfinite(times).any(axis=0).sum()), 1)
        return replace(
            self,
            names=self.names[rows],
            times=times[:, :width],
            values=values[..., :width],
            steps=self.steps[rows]
            if until is None
            else self.steps_until(rows, (self.times[rows] <= until[:, None]).sum(axis=1) - 1),
            launches=self.launches[rows],
            faults=self.faults[rows],
            covariates=self.covariates and self.covariates.take(rows, until),
            caps=self.caps and self.caps.take(rows, until),
            floors=self.floors and self.floors.take(rows, until),
            at_risk=None if self.at_risk is None else self.at_risk[rows, :width],
            are_windows=self.are_windows or until is not None,
            percentages=None if self.percentages is None else self.percentages[rows],
            attributes={name: column[rows] for name, column in self.attributes.items()},
            latest={name: column[rows] for name, column in self.latest.items()},
        )

    def steps_until(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The step that each of these series had shown by one of its points.

        Later times may reveal a shorter one.
        """
        own, place = np.unique(rows, return_inverse=True)
        gaps = np.diff(self.times[own], prepend=np.nan)
        longest = np.fmax.accumulate(gaps, axis=1)[place, points]
        shortest = np.fmin.accumulate(gaps, axis=1)[place, points]
        even = longest < (1 + ROUNDING_ERROR) * shortest
        steps = np.where(
            points > 0,
            (self.times[rows, points] - self.times[rows, 0]) / np.maximum(points, 1),
            self.steps[rows],
        )
        if len(uneven := np.flatnonzero(~even & (points > 0))):
            known = np.arange(self.times.shape[1]) <= points[uneven, None]
            steps[uneven] = steps_between(np.where(known, self.times[rows[uneven]], np.nan))
        return steps

    def only_adopters(self) -> Data:
        """The cumulative half of data that observes both."""
        return replace(self, kind="cumulative", values=self.values[:, :1], label="adopters")

    def only_active(self) -> Data:
        """The other half, without the times at which only adopters were observed."""
        missing = np.isnan(self.values[:, -1])
        order = np.argsort(missing, axis=1, kind="stable")
        times = np.take_along_axis(np.where(missing, np.nan, self.times), order, 1)
        values = np.take_along_axis(self.values[:, -1], order, 1)
        return replace(self, kind="active", times=times, values=values[:, None])

    def describe(self) -> str:
        """One line that says what was read."""
        observed = self.times[np.isfinite(self.times)]
        if not len(observed):
            return "no observations yet"
        first, last = map(self.clock.text_at, (observed.min(), observed.max()))
        kind = "adopters and active users" if self.kind == "both" else self.kind
        return f"{len(self):,} series, {len(observed):,} values ({kind}), {first} to {last}"

    def __repr__(self) -> str:
        return "\n".join([f"Data: {self.describe()}", *filter(None, [self.source]), *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>{self.to_frame().to_html(max_rows=8, index=False)}"


def last_of(array: np.ndarray, lengths: np.ndarray, back: int = 0) -> np.ndarray:
    """Each padded row's last entry along the final axis, or the one `back` places before it."""
    index = np.maximum(lengths - 1 - back, 0).reshape((-1,) + (1,) * (array.ndim - 1))
    return np.take_along_axis(array, index, axis=-1)[..., 0]


def refuse_if_all_faulty(names: np.ndarray, faults: np.ndarray) -> None:
    """In a panel a fault is one series' status. With no series left it is an error."""
    if (faults != "").all():
        prefix = "" if len(set(faults)) == 1 == len(faults) else f"No series can be used. {names[0]}:"
        raise JaxdiffError(joined(prefix, faults[0]))


# Values between observations, for many series at once.


def has_gaps(data: Data) -> np.ndarray:
    return (np.diff(data.times) > _GAP * data.steps[:, None]).any(axis=1)


def without_gaps(data: Data) -> Data:
    """Each missing period gets the value on a straight line between its neighbours."""
    filled = {}
    for row in np.flatnonzero(has_gaps(data)):
        known = ~np.isnan(data.values[row, -1])
        times = data.times[row, known]
        periods = np.maximum(np.round(np.diff(times) / data.steps[row]), 1)
        places = np.append(0, periods.cumsum())
        every_place = np.arange(places[-1] + 1)
        wanted = np.interp(every_place, places, times)
        filled[row] = [wanted, interpolate(data, np.array([row]), data.lengths[[row]] - 1, wanted[None])[0]]
    if not filled:
        return data
    extra = max(max(len(times) for times, _ in filled.values()) - data.times.shape[1], 0)
    both = np.pad([data.times, data.values[:, -1]], ((0, 0), (0, 0), (0, extra)), constant_values=np.nan)
    for row, own in filled.items():
        both[:, row] = np.nan
        both[:, row, : len(own[0])] = own
    return replace(data, times=both[0], values=both[1, :, None])


def interpolate(data: Data, rows: np.ndarray, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Each row's value at its `wanted` times, linear between observations no later than its `points`."""
    own, place = np.unique(rows, return_inverse=True)
    times = data.times[own]
    values = data.values[own, -1]
    place = place[:, None]
    # Complex numbers sort by their real part first, so one search serves all series.
    keys = np.arange(len(own))[:, None] + 1j * np.nan_to_num(times, nan=1 / TINY)
    after = np.clip(
        np.searchsorted(keys.ravel(), place + 1j * wanted) - place * times.shape[1], 1, points[:, None]
    )
    before = after - 1
    if data.unit == "day" and data.kind != "cumulative":
        before, after = _on_the_same_weekday(times, place, wanted, before, after, points[:, None])
    (t0, t1) = [times[place, end] for end in (before, after)]
    (y0, y1) = [values[place, end] for end in (before, after)]
    part = np.clip((wanted - t0) / (t1 - t0), 0, 1)
    return (1 - part) * y0 + part * y1


def _on_the_same_weekday(
    times: np.ndarray,
    place: np.ndarray,
    wanted: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    last: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours of a missing day, so that a gap between two weekends is not filled with weekends."""
    t0, t1 = times[place, before], times[place, after]
    back = np.nan_to_num((t0 - wanted) % _WEEK).round().astype(int)
    on = np.nan_to_num((wanted - t1) % _WEEK).round().astype(int)
    earlier = np.maximum(before - back, 0)
    later = np.minimum(after + on, last)
    is_missing = (t1 - t0 > _GAP) & (wanted - t0 > 0.5) & (t1 - wanted > 0.5)
    applies = is_missing & (times[place, earlier] == t0 - back) & (times[place, later] == t1 + on)
    return np.where(applies, earlier, before), np.where(applies, later, after)
