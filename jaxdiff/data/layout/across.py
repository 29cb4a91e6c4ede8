"""A table with a column for each period, turned into one with a row for each."""

import re

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.cells.sheets import Row
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.areas import Area
from jaxdiff.data.layout.down import as_frame, note_skipped, refuse_overlong
from jaxdiff.data.layout.headings import distinct, is_period, padded, spread
from jaxdiff.data.layout.table import Table
from jaxdiff.data.tidy.columns import content, is_blank
from jaxdiff.data.tidy.notation import Notation
from jaxdiff.data.tidy.numbers import is_number
from jaxdiff.errors import Refusal, listing

_EUROSTAT_KEY = re.compile(r"\\time", re.IGNORECASE)
_EUROSTAT_FLAGS = re.compile(r"\s+[a-z@]{1,4}$", re.IGNORECASE)


def table_across(
    headings: list[Row], body: dict[int, Row], area: Area, notation: Notation, journal: Journal
) -> Table:
    if not headings:
        raise Refusal("Periods that run across need a header row that holds them.", [{"header": 1}])
    width = max(map(len, headings))
    frame = as_frame(body, width)
    if _EUROSTAT_KEY.search(str(headings[0][0])) and len(headings) == 1:
        journal.note("Read as a Eurostat table, without its flags.")
        frame, header = _unpacked_eurostat(frame, headings[0])
        return Table(stacked(frame, [header], notation, journal))

    start = _period_columns(frame, _as_columns(headings, width), notation)[0]

    def is_data(row: Row) -> bool:
        is_newest_cohort = notation.is_date(row[0]) and any(
            map(is_number, row[1:start])
        )  # with only its size
        return is_newest_cohort or any(
            is_number(cell) or notation.is_missing(cell) for cell in row[start:] if cell != ""
        )

    kept = {line: row for line, row in body.items() if row not in headings and is_data(row)}
    note_skipped([line for line in body if line not in kept], journal)
    refuse_overlong(kept, width, area)
    if not kept:
        raise Refusal("The table has no rows of numbers under its periods.")
    # A row with nothing but a label may head the rows below it.
    sections = pd.Series({line: row[0] for line, row in body.items() if len(row) == 1}, dtype=object)
    sections = sections.reindex(frame.index).ffill().loc[list(kept)]
    frame = frame.loc[list(kept)]
    if sections.nunique() > 1 and frame.iloc[:, : max(start, 1)].duplicated().any():
        frame = pd.concat([sections, frame], axis=1, ignore_index=True)
        headings = [["section", *row] for row in headings]
    return Table(stacked(frame, headings, notation, journal))


def stacked(frame: pd.DataFrame, headings: list[Row], notation: Notation, journal: Journal) -> pd.DataFrame:
    """The label columns, then `time` and `value`. Other header rows that are needed become columns too."""
    frame = frame.set_axis(range(frame.shape[1]), axis=1)
    above = _as_columns(headings, frame.shape[1])
    periods = _period_columns(frame, above, notation)
    others = frame.columns.difference(periods)

    def is_label(column: int) -> bool:
        names_size = vocabulary.words(" ".join(map(str, above.loc[column]))) & vocabulary.COHORT_SIZE
        is_kept_after = bool(names_size) or content(frame[column], notation) == "text"
        return column < periods[0] or (column > periods[-1] and is_kept_after)

    labels = list(filter(is_label, others))
    _note_unread(above.loc[others.difference(labels)], periods[-1], journal)

    tiers = _needed_tiers(above.loc[periods], notation)
    names = [
        next((str(cell) for cell in above.loc[column][::-1] if cell != ""), "series") for column in labels
    ]
    names = distinct(["time", "value", *tiers.columns[:-1], *names])[len(tiers.columns) + 1 :]
    long = _with_outer_labels(frame[labels].astype(object).fillna("").astype(str)).set_axis(names, axis=1)
    long = long.iloc[np.repeat(np.arange(len(frame)), len(periods))]
    columns = {name: np.tile(tier.to_numpy(object), len(frame)) for name, tier in tiers.items()}
    return long.assign(**columns, value=frame[periods].to_numpy().ravel())


def _as_columns(headings: list[Row], width: int) -> pd.DataFrame:
    """A row for each of the table's columns, with a column for each header row."""
    rows = [padded(row, width) for row in headings]
    last_full = max(range(len(rows)), key=lambda at: (width - rows[at][1:].count(""), at))
    rows[:last_full] = [spread(row, width) for row in rows[:last_full]]
    return pd.DataFrame(rows, dtype=object).T


def _time_tier(above: pd.DataFrame, notation: Notation) -> tuple[int, pd.Series]:
    """The header row with the most different periods, and which of its cells are periods."""
    found = above.map(lambda cell: is_period(cell, notation)).astype(bool)
    # Of a year above its quarters, the quarters tell the columns apart.
    tier = max(above.columns, key=lambda at: (found[at].sum() > len(found) / 2 - 1, at * found[at].any()))
    return tier, found[tier]


def _period_columns(frame: pd.DataFrame, above: pd.DataFrame, notation: Notation) -> list[int]:
    tier, is_time = _time_tier(above, notation)
    columns = list(above.index[is_time])
    if len(columns) < 2:  # the user says that they are periods, so a label that is not will be reported
        columns = [column for column in frame if above[tier][column] != ""]
    while columns and content(frame[columns[0]], notation) in ("text", "date"):
        del columns[0]
    if not columns:
        raise Refusal("Found no columns of numbers under the header.", [{"across": False}])
    return columns


def _needed_tiers(above: pd.DataFrame, notation: Notation) -> pd.DataFrame:
    """The periods, after any other header rows that tell apart columns of the same period."""
    time = _time_tier(above, notation)[0]
    needed = [time]
    for tier in above.columns.drop(time):
        if above.duplicated([*needed, tier]).sum() < above.duplicated(needed).sum():
            needed.insert(-1, tier)
    return above[needed].set_axis([*distinct(["heading"] * (len(needed) - 1)), "time"], axis=1)


def _note_unread(above: pd.DataFrame, last_period: int, journal: Journal) -> None:
    names = above.apply(lambda cells: " ".join(map(str, cells)).strip(), axis=1, result_type="reduce")
    names = names[names != ""]
    if len(names):
        journal.note(f"Did not read the columns {listing(map(repr, names), 5)}, which are not periods.")
    among = [
        name for column, name in names.items() if column < last_period and not vocabulary.names_total(name)
    ]
    if among:
        journal.doubt(
            f"{listing(map(repr, among), 3)} stood among the periods, and was left out as not being one. If "
            "it is one, write it like the others."
        )


def _with_outer_labels(labels: pd.DataFrame) -> pd.DataFrame:
    """An outer label is often given only on the first of its rows."""
    for place, column in enumerate(labels.columns[:-1]):
        blank = is_blank(labels[column])
        if blank.any() and not blank[0] and labels.iloc[:, place + 1 :].duplicated().any():
            labels = labels.copy()
            labels[column] = labels[column].mask(blank).ffill()
    return labels


def _unpacked_eurostat(frame: pd.DataFrame, header: Row) -> tuple[pd.DataFrame, Row]:
    """Its first column packs several labels, and its values carry flags."""
    keys = frame[0].str.split(",", expand=True)
    names = padded(str(header[0]).split("\\")[0].split(","), keys.shape[1])
    values = frame.iloc[:, 1:].map(lambda cell: _EUROSTAT_FLAGS.sub("", str(cell)))
    return pd.concat([keys, values], axis=1), [*names, *header[1:]]
