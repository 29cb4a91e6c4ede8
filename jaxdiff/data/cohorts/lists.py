"""From a row for each subscription, with its start, any end and any amount, to a triangle."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import DAYS, Clock, period_starts
from jaxdiff.data.cohorts.container import Tiers, Triangle, blank_counts
from jaxdiff.data.columns import is_blank, some_distinct
from jaxdiff.data.date_labels import LAST_YEAR, NO_EXCEL_DATE
from jaxdiff.data.dates import parse_times
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import parse_numbers, plain
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.vocabulary import names_monthly, names_yearly
from jaxdiff.errors import JaxdiffError, Refusal
from jaxdiff.notes import Note

_DAY = np.timedelta64(1, "D")
_STILL_THERE = {"active", "ongoing", "current", "open", "present", "never"}
_LEAST_PERIODS = 6  # for a length of period to be chosen
_PILE_UP = 3  # times the ends of any other date
_PLANNED_AFTER = 31 * _DAY
_RECENT_DATES = 20  # whose gaps show how long the file may stay silent

MOST_TIERS = 4  # more cost time, and each must have enough leavers to show its own churn
_LEAST_SHARE = 0.02  # of the customers and of the money, for a price to be a tier of its own
_NEARLY_ALL = 0.9
_FEWEST_ON_TRIAL = (
    8  # in a row. With a free plan that a third take, that happens by chance once in 6,000 times
)
_MOST_FREE = 1 / 3


class Changes(NamedTuple):
    """Upgrades and downgrades."""

    spells: np.ndarray
    times: np.ndarray
    amounts: np.ndarray


class Spells(NamedTuple):
    """Dates, or the numbers of periods."""

    starts: np.ndarray
    ended: np.ndarray  # the places of those that have an end
    ends: np.ndarray
    amounts: np.ndarray | None = None  # the latest of each
    changes: Changes | None = None
    # What puts each in its tier, where amounts change. It must be known from the start: a tier of those who
    # have upgraded would seem to last, since they had to stay in order to upgrade.
    priced_at: np.ndarray | None = None

    @property
    def dated(self) -> bool:
        return self.starts.dtype.kind == "M"


class Edges(NamedTuple):
    times: np.ndarray  # where each finished period begins, and where the last one ends
    calendar: Clock

    @property
    def periods(self) -> int:
        return len(self.times) - 1

    def period_of(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.times, times, side="right") - 1

    def triangle(self, active: np.ndarray, brief: np.ndarray, **others: Any) -> Triangle:
        starts = self.times[:2].astype("datetime64[us]") if self.calendar.dated else self.times[:2]
        first, second = self.calendar.numbers(starts)
        now = np.full(len(active), self.periods - 1)
        return Triangle(active, brief, now, self.calendar, first, second - first, **others).until(
            self.periods - 1
        )


def ends_among(cells: pd.Series, recipe: Recipe) -> np.ndarray:
    """Which cells hold an end. Any mark of a missing value, or a word such as "active", means none yet."""
    distinct = some_distinct(cells) if len(cells) > 0 and cells.dtype.kind not in "fiuM" else []
    marks = [cell for cell in distinct if recipe.notation.is_missing(cell) or plain(cell) in _STILL_THERE]
    numbers = pd.to_numeric(pd.Series(some_distinct(cells), dtype=object), errors="coerce").dropna()
    if cells.dtype.kind != "M" and len(numbers) and numbers.median() > LAST_YEAR:
        marks += [*NO_EXCEL_DATE, *map(str, NO_EXCEL_DATE)]
    return ~(is_blank(cells) | (cells.isin(marks).to_numpy() if marks else False))


def spells_in(frame: pd.DataFrame, recipe: Recipe, journal: Journal) -> Spells:
    start_cells, end_cells = (frame[name] for name in recipe.time_columns)
    starts = parse_times(start_cells, recipe.notation, journal).local
    ended = np.flatnonzero(ends_among(end_cells, recipe))
    if not len(ended):
        raise Refusal(f"No row has an end in {end_cells.name!r}, so nothing shows how fast customers leave.")
    ends = parse_times(end_cells.iloc[ended], recipe.notation, journal).local
    if ends.dtype.kind != starts.dtype.kind:
        raise Refusal(f"{start_cells.name!r} and {end_cells.name!r} must both hold dates, or both numbers.")
    if starts.dtype.kind == "M":
        starts = starts.astype("datetime64[D]")
        ends = ends.astype("datetime64[D]")
    if (too_early := ends < starts[ended]).any():
        place = ended[too_early][0]
        raise Refusal(
            Note(
                f"Row {frame.index[place]} ends ({end_cells.iloc[place]}) before it starts "
                f"({start_cells.iloc[place]}). Correct it, or check the order of day and month.",
                "dates",
            ),
            row=frame.index[place],
            cell=end_cells.iloc[place],
        )
    return _with_amounts(_without_export_date(Spells(starts, ended, ends), journal), frame, recipe, journal)


def _without_export_date(spells: Spells, journal: Journal) -> Spells:
    """Some systems write the day of the export as the end of all who are still there."""
    if len(spells.ended) < len(spells.starts):
        return spells
    days, counts = np.unique(spells.ends, return_counts=True)
    is_future = spells.dated and days[-1] > _today()
    if is_future or len(days) < 2 or counts[-1] < _PILE_UP * counts[:-1].max():
        return spells
    journal.doubt(
        f"Every row has an end, and {counts[-1]:,} end on the last date, {days[-1]}. Those are taken as "
        "still active. Leave their ends empty to say so."
    )
    has_left = spells.ends < days[-1]
    return spells._replace(ended=spells.ended[has_left], ends=spells.ends[has_left])


def _with_amounts(spells: Spells, frame: pd.DataFrame, recipe: Recipe, journal: Journal) -> Spells:
    """The end of a free trial is an upgrade from nothing."""
    if recipe.amount_column is None:
        return spells
    starts = spells.starts
    unit = _DAY if spells.dated else 1
    until = np.full(len(starts), starts.max())
    until[spells.ended] = spells.ends
    has_left = np.zeros(len(starts), bool)
    has_left[spells.ended] = spells.ends <= max(starts.max(), _today()) if spells.dated else True
    tenures = np.where(has_left, until - starts, starts.max() - starts) / unit
    found = amounts_in(frame, tenures, has_left, recipe, journal)
    assert found is not None
    if not found.trial:
        return spells._replace(amounts=found.values)
    pays = ~has_left | (tenures > found.trial)
    changes = Changes(np.flatnonzero(pays), starts[pays] + round(found.trial) * unit, found.values[pays])
    return spells._replace(amounts=found.values * pays, changes=changes, priced_at=found.values)


def usual_period(spells: Spells) -> str | None:
    if not spells.dated:
        return None
    days = np.unique(np.concatenate([spells.starts, spells.ends[spells.ends <= spells.starts.max()]]))
    for period in ("year", "quarter"):
        if len(days) > 2 and (period_starts(days, period) == days).all():
            return period
    span = (spells.ends.max() - days[0]) / _DAY
    return next((period for period in ("month", "week") if span >= _LEAST_PERIODS * DAYS[period]), "day")


def triangle_of(spells: Spells, segments: np.ndarray, recipe: Recipe, journal: Journal) -> Triangle:
    """A customer counts at an age if still there at the end of that period."""
    edges = edges_of(spells, recipe, journal)
    periods = edges.periods
    cohorts = edges.period_of(spells.starts)
    last_day = spells.ends
    if spells.dated and recipe.every != "day":
        # From the first of a month to the last of another, the end is the last day that was paid for.
        whole = np.isin(spells.starts[spells.ended], edges.times) & np.isin(spells.ends + _DAY, edges.times)
        last_day = spells.ends + _DAY * (whole if whole.mean() > 0.5 else 0)
    leaving = np.full(len(cohorts), periods)
    leaving[spells.ended] = edges.period_of(last_day)
    prices = spells.amounts if spells.priced_at is None else spells.priced_at
    tiers = np.zeros(len(cohorts), int) if prices is None else tiers_of(prices, segments)
    shape = blank_counts(segments.max() + 1, tiers.max() + 1, periods, periods + 1).shape

    def tally(which: Any, when: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """By segment, tier, cohort and age: what happened to these subscriptions in these periods."""
        within = (cohorts[which] >= 0) & (cohorts[which] < periods)
        axes = segments[which], tiers[which], cohorts[which], when - cohorts[which]
        places = np.ravel_multi_index([each[within] for each in axes], shape)
        found = np.bincount(places, None if weights is None else weights[within], math.prod(shape))
        return found.reshape(shape).astype(float)

    lost = tally(slice(None), leaving)
    joined = lost.sum(axis=-1)
    customers = joined[..., None] - lost.cumsum(axis=-1)
    by_tier = None
    if spells.amounts is not None:
        falls = tally(slice(None), leaving, spells.amounts)
        joined_revenue = falls.sum(axis=-1)
        if (changes := spells.changes) is not None:
            rises = tally(changes.spells, edges.period_of(changes.times), changes.amounts)
            joined_revenue -= rises.sum(axis=-1)
            falls -= rises
        revenue = np.where(customers > 0, joined_revenue[..., None] - falls.cumsum(axis=-1), 0)
        by_tier = Tiers(customers, revenue, joined, joined_revenue)
    active = customers.sum(axis=1)
    active[..., 0] = joined.sum(axis=1)
    brief = lost[..., 0].sum(axis=1)
    if brief.any():
        journal.note(
            f"{brief.sum():,.0f} left in the period in which they joined, and count as lost by age 1."
        )
    return edges.triangle(active, brief, entry=_entry(edges, recipe, journal), tiers=by_tier)


def _entry(edges: Edges, recipe: Recipe, journal: Journal) -> int:
    """The first period that begins no earlier than `since`."""
    if recipe.since is None:
        return 0
    dated = edges.calendar.dated
    since = _day(recipe.since, "since") if dated else edges.calendar.locate(recipe.since, "since")
    entry = int(np.searchsorted(edges.times, since))
    if entry >= edges.periods:
        raise Refusal(
            f"No whole period follows {recipe.since}, so nothing shows who leaves.", [{"since": None}]
        )
    journal.note(f"Took leavers to be recorded from {edges.times[entry]}. Earlier customers count from then.")
    return entry


def edges_of(spells: Spells, recipe: Recipe, journal: Journal) -> Edges:
    if not spells.dated:
        calendar = Clock(unit=recipe.every or recipe.unit)
        first = spells.starts.min() if recipe.start is None else calendar.locate(recipe.start, "start")
        last = max(spells.starts.max(), spells.ends.max())
        last = last if recipe.end is None else calendar.locate(recipe.end, "end")
        limits.at_most(int(last - first), limits.HORIZON, "periods", "Count time in a longer unit.")
        return Edges(_enough(np.arange(np.floor(first), np.floor(last) + 2)), calendar)
    every = recipe.every
    if every is None or every == "hour":
        raise JaxdiffError(
            Note("Cohorts can be of days, weeks, months, quarters or years. Give one.", "every")
        )
    first = spells.starts.min() if recipe.start is None else _day(recipe.start, "start")
    last = _last_day(spells, journal) if recipe.end is None else _day(recipe.end, "end")
    count = int((last - first) / _DAY / DAYS[every]) + 3
    edges = period_starts(np.full(max(count, 2), first), every, np.arange(max(count, 2)))
    calendar = Clock.of(edges, every)
    edges = edges.astype("datetime64[D]")
    finished = edges[edges <= last + _DAY + _silence(spells, last) * (recipe.end is None)]
    finished = finished[: np.searchsorted(edges, last, side="right") + 1]
    finished = _enough(finished[(finished <= _today()) | (spells.starts.max() > _today())])
    if finished[-1] <= last:
        journal.note(
            Note(
                f"Left out the {every} from {finished[-1]}, which the file does not finish.",
                "end",
                kind="assumption",
            )
        )
    return Edges(finished, calendar)


def _last_day(spells: Spells, journal: Journal) -> np.datetime64:
    """The day on which the file seems to have been made."""
    last_start = spells.starts.max()
    planned = (spells.ends > _today()) & (
        last_start <= _today()
    )  # a simulated business may lie in the future
    if planned.any():
        journal.note(f"Took {planned.sum():,} end(s) that lie in the future as still active.")
    last = max(last_start, spells.ends[~planned].max(initial=last_start))
    if last > last_start + _silence(spells, last_start) + _PLANNED_AFTER:
        journal.doubt(
            f"Nobody starts after {last_start}, but ends go on until {last}, so sign-ups are taken to have "
            "stopped. The later ends may only be planned.",
            {"end": str(last_start)},
        )
    return last


def _silence(spells: Spells, last: np.datetime64) -> np.timedelta64:
    """How many days without a start or an end are usual, of late."""
    days = np.unique(np.concatenate([np.unique(spells.starts), np.unique(spells.ends)]))
    return np.append(np.diff(days[days <= last][-_RECENT_DATES:]), _DAY).max() - _DAY


def _day(when: object, what: str) -> np.datetime64:
    return np.datetime64(int(Clock("day", "day").locate(when, what, end=what == "end")), "D")


def _today() -> np.datetime64:
    return np.datetime64("today", "D")


def _enough(edges: np.ndarray) -> np.ndarray:
    if len(edges) < 3:
        raise Refusal("The file covers less than two whole periods.", [{"every": "week"}, {"every": "day"}])
    return edges


# Each subscription's recurring amount, and the price tiers within which customers are taken to be alike.


class Amounts(NamedTuple):
    values: np.ndarray  # what each pays, or paid, or will pay after a free trial
    trial: float = 0  # how long that trial lasts, in the units of the tenures


def numbers_in(cells: pd.Series, recipe: Recipe, journal: Journal, may_lack: Any = False) -> np.ndarray:
    """A column that must have a number in every row, other than those that `may_lack` one."""
    found = parse_numbers(cells, recipe.notation.decimal, recipe.notation.missing, journal)
    if (lacking := np.isinf(found) | (np.isnan(found) & ~np.asarray(may_lack))).any():
        line = cells.index[lacking][0]
        raise Refusal(
            f"Row {line} has no number in {cells.name!r}, like {lacking.sum():,} row(s) in all. "
            "Fill them in, or remove them.",
            row=line,
        )
    return found


def amounts_in(
    frame: pd.DataFrame, tenures: np.ndarray, has_left: np.ndarray, recipe: Recipe, journal: Journal
) -> Amounts | None:
    """Many systems show what each pays today, which is nothing for one who has left or is on trial."""
    name = recipe.amount_column
    if name is None:
        return None
    amounts = numbers_in(frame[name], recipe, journal, may_lack=has_left)
    if (amounts < 0).any():
        line = frame.index[amounts < 0][0]
        raise Refusal(f"Row {line} has a negative amount in {name!r}. Correct it.", row=line)
    is_unknown = np.isnan(amounts)
    is_free = amounts == 0
    trial = _trial_length(is_free[~has_left], tenures[~has_left])
    if trial:
        journal.note(f"{name!r} is 0 for the newest customers, so they are taken to be on a free trial.")
        is_unknown |= is_free & (tenures <= trial + 1)
    past_trial = tenures > trial + 1
    leavers, stayers = past_trial & has_left, past_trial & ~has_left
    if leavers.any() and stayers.any() and is_free[leavers].mean() > _NEARLY_ALL > is_free[stayers].mean():
        is_unknown |= is_free & has_left
    if (lost := is_unknown & leavers).any():
        journal.doubt(
            f"{name!r} is 0 or blank for {lost.sum():,} who have left. They are taken to have paid as "
            "others do, so it cannot be told whether customers who pay more stay longer. Give their last "
            "amounts."
        )
    if is_unknown.any():
        amounts = _like_the_others(np.where(is_unknown, np.nan, amounts), frame, recipe)
    return Amounts(amounts, trial)


def _trial_length(is_free: np.ndarray, tenures: np.ndarray) -> float:
    """From today's customers: the newest all pay nothing, and most of the others pay."""
    if is_free.all() or not is_free.any():
        return 0
    first_paying = tenures[~is_free].min()
    is_newer = tenures < first_paying
    if is_newer.sum() < _FEWEST_ON_TRIAL or is_free[~is_newer].mean() > _MOST_FREE:
        return 0
    return float(first_paying)


def _like_the_others(amounts: np.ndarray, frame: pd.DataFrame, recipe: Recipe) -> np.ndarray:
    """Each unknown amount is drawn from the known ones of its segment."""
    is_known = ~np.isnan(amounts)
    if not is_known.any():
        raise Refusal(f"No row has an amount in {recipe.amount_column!r}.", [{"amount": NO_COLUMN}])
    rng = np.random.default_rng(0)
    keys = [frame[name].to_numpy() for name in recipe.name_columns] or [np.zeros(len(frame))]
    found = amounts.copy()
    for members in pd.Series(amounts).groupby(keys, dropna=False).indices.values():
        known = amounts[members[is_known[members]]] if is_known[members].any() else amounts[is_known]
        unknown = members[~is_known[members]]
        found[unknown] = rng.choice(np.sort(known), len(unknown))
    return found


def doubt_period(recipe: Recipe, period: str | None, journal: Journal) -> None:
    """The amount is for one period, whatever its column is called."""
    name = recipe.amount_column
    own = "month" if names_monthly(name) else "year" if names_yearly(name) else None
    if name is not None and own is not None and own != period:
        journal.doubt(
            f"{name!r} seems to be a {own}'s amount, and not a {period or 'period'}'s.", {"every": own}
        )


def tiers_of(amounts: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Each customer's tier within their segment, from the cheapest."""
    tiers = np.zeros(len(amounts), int)
    for members in pd.Series(segments).groupby(segments).indices.values():
        tiers[members] = np.searchsorted(_dearest_of_each_tier(amounts[members]), amounts[members])
    return tiers


def _dearest_of_each_tier(amounts: np.ndarray) -> np.ndarray:
    """All but the last tier's. A few prices get a tier each, and many are split evenly."""
    prices, counts = np.unique(amounts, return_counts=True)
    # Half by customers and half by money, so that a few large accounts get a tier too.
    shares = (counts / counts.sum() + prices * counts / (amounts.sum() or 1)) / 2
    common = shares >= _LEAST_SHARE
    if 0 < common.sum() <= MOST_TIERS and shares[common].sum() > 0.5:
        return prices[common][:-1]
    evenly = np.searchsorted(shares.cumsum() / shares.sum(), np.arange(1, MOST_TIERS) / MOST_TIERS)
    return np.setdiff1d(prices[evenly], prices[-1])
