"""What an update changed and why, and which new values were a surprise."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc, stdtr, stdtrit

from jaxdiff.data.clock import ROUNDING
from jaxdiff.data.container import Data
from jaxdiff.errors import listing
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR, TINY
from jaxdiff.results.paths import Bands, band_names
from jaxdiff.results.updates.new_data import Differences, names_of
from jaxdiff.results.updates.track_record import against_actuals
from jaxdiff.wording import number

PARTS = {
    "revised_history": "revised history",
    "new_observations": "new observations",
    "other": "everything else",
}
_FALSE_ALARMS = 0.05  # the chance that an ordinary update has any surprise, however many series it has
_FREEDOM = 4  # of the t distribution that continues an interval's tails. Real errors have heavy ones
_LEAST_SIDE = 0.1  # of an interval's width, for a side that rests on a bound
_ON_A_LIMIT = 0.05  # of the forecast, for each side of an interval that a cap or floor has closed
# Series move together, so many misses at once are a surprise only if they are this many times too many, and
# would be this unlikely for independent series.
_COMMON_MISSES = 6
_COMMON_CHANCE = 1e-4
_LARGE_CHANGE = 0.1
_VISIBLE_PART = 0.005  # of the change
_MOST_NAMED = 4


class Version(NamedTuple):
    """One forecast on the way from the saved one to the new."""

    names: pd.Index
    bands: Bands

    def at(self, names: pd.Index, times: np.ndarray, slack: float) -> np.ndarray:
        """Each named series' forecast for its time, or NaN."""
        rows = self.names.get_indexer(names)
        gaps = np.nan_to_num(np.abs(self.bands.times[rows] - times[:, None]), nan=np.inf)
        found = self.bands.point[rows, gaps.argmin(axis=1)]
        return np.where((rows >= 0) & (gaps.min(axis=1) <= slack), found, np.nan)


class Versions(NamedTuple):
    """Each differs from the one before in one respect. None is the same as the one before."""

    saved: Version
    remade: Version | None  # by this release
    revised: Version | None  # from the revised history
    observed: Version  # with the new observations too
    final: Version  # with what the other series now teach, and any new settings


def changes_table(
    versions: Versions, differences: Differences, data: Data, issued: pd.DataFrame, levels: tuple[float, ...]
) -> pd.DataFrame:
    """A row for each series of `data`, and for each that has vanished. The largest surprises come first."""
    table = _parts(versions, differences, data).join(_surprises(issued, data, levels))
    table["status"] = np.select(
        [differences.saved_rows < 0, differences.revised > 0, differences.added > 0],
        ["new", "revised", "updated"],
        "unchanged",
    )
    table.index = data.index
    if len(differences.vanished):
        gone = pd.Index(versions.saved.names[differences.vanished], name="series")
        table = pd.concat([table, pd.DataFrame({"status": "vanished"}, gone)])
    for name in ("outside", "surprise"):
        table[name] = table[name].eq(True)
    relative = (table.change / table.before).abs().fillna(-1)
    return table.iloc[np.lexsort((-relative, table.rarity.fillna(np.inf)))]


def _parts(versions: Versions, differences: Differences, data: Data) -> pd.DataFrame:
    names = names_of(data)
    slack = ROUNDING * float(data.steps.min())
    saved_ends = np.fmax.reduce(versions.saved.bands.times, axis=1)[differences.saved_rows]
    times = np.minimum(saved_ends, np.fmax.reduce(versions.final.bands.times, axis=1))
    before = versions.saved.at(names, times, slack)
    after = versions.final.at(names, times, slack)

    def step(version: Version | None, applies: np.ndarray, previous: np.ndarray) -> np.ndarray:
        found = previous if version is None else version.at(names, times, slack)
        return np.where(applies & ~np.isnan(found), found, previous)

    remade = step(versions.remade, ~np.isnan(before), before)
    revised = step(versions.revised, differences.revised > 0, remade)
    observed = step(versions.observed, differences.added > 0, revised)
    is_compared = ~np.isnan(before + after)
    parts = [revised - remade, observed - revised, (remade - before) + (after - observed)]
    numbers = {"before": before, "after": after, "change": after - before, **dict(zip(PARTS, parts))}
    table = pd.DataFrame(numbers).where(is_compared[:, None].repeat(len(numbers), axis=1))
    table.insert(0, "time", data.clock.labels(np.where(is_compared, times, np.nan)))
    return table


def _surprises(issued: pd.DataFrame, data: Data, levels: tuple[float, ...]) -> pd.DataFrame:
    """By row of `data`: the new value that the last forecast expected least, against its widest interval."""
    met = against_actuals(issued, data)
    lo, hi = (met[name] for name in band_names(levels[-1:])) if levels else (np.nan * met.actual,) * 2
    level = levels[-1] if levels else np.nan
    slack = ROUNDING_ERROR * met.actual.abs()
    is_outside = (met.actual < lo - slack) | (met.actual > hi + slack)
    rarity = _rarity(met.actual.to_numpy(), met.forecast.to_numpy(), lo.to_numpy(), hi.to_numpy(), level)
    is_surprise = is_outside & (rarity < _FALSE_ALARMS / max(len(met), 1))
    if _too_many(is_outside[met.step == 1], 1 - level / 100):
        is_surprise = is_outside
    table = pd.DataFrame(
        {
            "time_observed": data.clock.labels(met.time.to_numpy()),
            "actual": met.actual,
            "expected": met.forecast,
            "lo": lo,
            "hi": hi,
            "rarity": rarity,
            "outside": is_outside,
            "surprise": is_surprise,
        }
    ).set_index(met.row)
    table = table.sort_values(["outside", "rarity"], ascending=[False, True], kind="stable")
    return table[~table.index.duplicated()]


def _rarity(
    actual: np.ndarray, forecast: np.ndarray, lo: np.ndarray, hi: np.ndarray, level: float
) -> np.ndarray:
    """The chance of a value at least as far from the forecast. Distances are ratios where they can be."""
    bound = np.where(actual < forecast, lo, hi)
    is_positive = (forecast > 0) & (lo > 0)

    def from_forecast(values: np.ndarray) -> np.ndarray:
        ratios = np.maximum(values, TINY) / np.where(is_positive, forecast, 1)
        return np.abs(np.where(is_positive, np.log(ratios), values - forecast))

    side = np.maximum(from_forecast(bound), _LEAST_SIDE * (from_forecast(lo) + from_forecast(hi)))
    side = np.where(lo == hi, _ON_A_LIMIT * np.where(is_positive, 1, np.abs(forecast)), side)
    with np.errstate(over="ignore"):
        score = stdtrit(_FREEDOM, 0.5 + level / 200) * from_forecast(actual) / np.maximum(side, TINY)
    return 2 * stdtr(_FREEDOM, -score)


def _too_many(is_outside: pd.Series, expected_share: float) -> bool:
    count = int(is_outside.sum())
    is_many = count > _COMMON_MISSES * expected_share * len(is_outside)
    return bool(is_many and bdtrc(count - 1, len(is_outside), expected_share) < _COMMON_CHANCE)


# The same in words.


def news(table: pd.DataFrame, differences: Differences, data: Data, levels: tuple[float, ...]) -> list[Note]:
    """The surprises first. A "warning" is something that the user should look into."""
    level = f"{levels[-1]:g}%" if levels else ""
    if len(table) == 1:
        row = table.astype(object).iloc[0]
        notes = [_surprise_of_one(row, data, level), _change_of_one(row, data)]
    else:
        notes = [*_surprises_of_many(table, levels), _change_of_many(table)]
    return [note for note in [*notes, *_on_the_data(table, differences, data)] if note]


def _surprise_of_one(row: pd.Series, data: Data, level: str) -> Note:
    if pd.isna(row.actual):
        return Note("")
    when = data.clock.phrase(row.time_observed)
    text = f"The value for {when} was {number(row.actual)}, against a forecast of {number(row.expected)}."
    if pd.isna(row.lo):
        return Note(text)
    where = "within" if not row.outside else "below" if row.actual < row.lo else "above"
    text += f" That is {where} the {level} prediction interval of {number(row.lo)} to {number(row.hi)}."
    return Note(text, kind="warning" if row.surprise else "remark")


def _change_of_one(row: pd.Series, data: Data) -> Note:
    if pd.isna(row.change):
        return Note("The saved forecast and the new one have no date in common, so they are not compared.")
    subject = f"The forecast for {data.clock.phrase(row.time)}"
    if number(row.before) == number(row.after):
        return Note(f"{subject} stays at {number(row.after)}.")
    share = f" ({row.change / abs(row.before):+.1%})" if row.before else ""
    verb = "rose" if row.change > 0 else "fell"
    text = f"{subject} {verb} from {number(row.before)} to {number(row.after)}{share}"
    parts = {
        words: row[name] for name, words in PARTS.items() if abs(row[name]) > _VISIBLE_PART * abs(row.change)
    }
    if len(parts) == 1 and PARTS["other"] not in parts:
        return Note(f"{text}, because of {next(iter(parts))}.")
    sizes = (f"{'+' * (size > 0)}{number(size, 3)} from {words}" for words, size in parts.items())
    return Note(f"{text}: {listing(sizes)}.")


def _surprises_of_many(table: pd.DataFrame, levels: tuple[float, ...]) -> list[Note]:
    if not (judged := table.lo.count()):
        return []
    outside = table.outside.sum()
    text = (
        f"{outside:,} of {judged:,} series had a new value outside the {levels[-1]:g}% prediction interval. "
        f"By chance alone, one value in {100 / (100 - levels[-1]):.0f} is."
    )
    if not len(surprising := table.index[table.surprise]):
        return [Note(text + " None was further out than chance explains." * bool(outside))]
    verb = "was" if len(surprising) == 1 else "were"
    finding = f"{listing(surprising, _MOST_NAMED)} {verb} further from the forecast than chance explains."
    return [Note(finding, kind="warning", series=surprising), Note(text)]


def _change_of_many(table: pd.DataFrame) -> Note:
    shares = (table.change / table.before.abs().replace(0, np.nan)).dropna()
    if not len(shares):
        return Note("")
    largest = shares.sort_values(key=abs, ascending=False)
    large = largest[largest.abs() > _LARGE_CHANGE]
    text = f"The typical forecast moved by {shares.abs().median():.1%}, for the last date that both cover."
    if len(large):
        named = listing((f"{name} ({share:+.0%})" for name, share in large.items()), _MOST_NAMED)
        text += f" These moved by over {_LARGE_CHANGE:.0%}: {named}."
    return Note(text)


def _on_the_data(table: pd.DataFrame, differences: Differences, data: Data) -> list[Note]:
    notes = []
    if count := differences.revised.sum():
        names = data.names[differences.revised > 0]
        whose = f" of {listing(names, _MOST_NAMED)}" if len(table) > 1 else ""
        values = "1 earlier value was" if count == 1 else f"{count:,} earlier values were"
        text = f"The history{whose} was revised: {values} changed, added or removed."
        notes.append(Note(text, kind="warning", series=names))
    if len(names := table.index[table.status == "vanished"].to_numpy()):
        text = f"No longer in the data, and so not forecast: {listing(names, _MOST_NAMED)}."
        notes.append(Note(text, kind="warning"))
    if len(names := table.index[table.status == "new"].to_numpy()):
        notes.append(Note(f"New in the data: {listing(names, _MOST_NAMED)}.", series=names))
    return notes
