"""`read` and `read_cohorts`: from a file, DataFrame or Series to `Data`, in five stages.

Cells, layout, tidy rows, series, checks. Before a stage, guesses fill in what the recipe leaves open. The
stage itself only follows the recipe, so it does the same for a guess as for the user's own word.
"""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxdiff.data import advice
from jaxdiff.data.checks import check
from jaxdiff.data.clock import Unit
from jaxdiff.data.cohorts.building import cohorts_in
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data, Kind
from jaxdiff.data.guesses.cohorts import holds_cohorts, propose_cohort_roles
from jaxdiff.data.guesses.kinds import propose_absent, propose_flows, propose_kind
from jaxdiff.data.guesses.layout import propose_date_order, propose_decimal, propose_layout, propose_sheet
from jaxdiff.data.guesses.roles import propose_roles
from jaxdiff.data.journal import Doubt, Journal
from jaxdiff.data.layout import laid_out, sheet_named
from jaxdiff.data.recipe import GUESS, Recipe, for_json
from jaxdiff.data.selection import matching, selected, without_closing_total
from jaxdiff.data.series import built
from jaxdiff.data.sheets import Area, Sheet
from jaxdiff.data.sources import Cells, Opened, opened
from jaxdiff.data.table import Table
from jaxdiff.data.tidy import tidy_rows
from jaxdiff.errors import JaxdiffError, Refusal, unused, warn

type Source = str | os.PathLike | pd.DataFrame | pd.Series | np.ndarray  # or the like, as from Polars


def read(
    source: Source,
    *,
    time: Hashable | Sequence[Hashable] | None = None,
    value: Hashable | Sequence[Hashable] | Mapping[str, Hashable] | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    kind: Kind | None = None,
    launch: Any = None,
    unit: Unit | None = None,
    covariates: Hashable | Sequence[Hashable] | None = None,
    series: Hashable | Sequence[Hashable] | None = None,
    start: Any = None,
    end: Any = None,
    every: Unit | None = None,
    count: bool = False,
    where: Mapping[Hashable, Any] | None = None,
    sheet: str | int | None = None,
    decimal: Literal[".", ","] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    encoding: str | None = None,
    cells: str | None = None,
    header: int | None = None,
    across: bool | None = None,
    time_format: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    absent: Literal["zero", "missing"] | None = None,
    cohorts: bool | str | None = None,
    size: Any = None,
    amount: Hashable | None = None,
    customer: Hashable | None = None,
    tenure: Hashable | None = None,
    churned: Hashable | None = None,
    since: Any = None,
    flows: Hashable | Sequence[Hashable] | None = None,
) -> Data:
    """Read one series or many. Whatever is not given is inferred, and listed in `Data.notes`.

    Args:
        source: A CSV, TSV, Excel, ODS, JSON or Parquet file, which may be compressed; a table from pandas,
            Polars or PyArrow; a Series indexed by time; or an array of one series, or of one in each
            row, at the times 1, 2 and so on.
        time: The column of numbers or dates, or a list such as a year's and a month's. With `count`, it may
            be a start's and an end's.
        value: The column to fit; a list, to read each as a series; or
            `{"adopters": column, "active": column}` to observe both.
        by: The column or columns that name the series, or "(none)".
        kind: "cumulative", "new" or "active".
        launch: A time, a mapping from series to time, or "estimate".
            The default is one step before the first positive value.
        unit: The time unit of rates, from "hour" to "year".
        covariates: Columns of drivers, such as price or a promotion.
        series: Keep only these series.
        start: Keep nothing earlier.
        end: Keep nothing later.
        every: Gather rows into each "hour", "day", "week", "month", "quarter" or "year". Sales add up, and a
            level takes its last value.
        count: Count the rows, as for a log with one row a sign-up.
        where: Keep only rows whose columns hold these values, as in `{"mode": "Cars"}`.
        sheet: A workbook's sheet, an archive's file or a file's table, by name or by position from 1.
        decimal: The decimal mark, "." or ",".
        dates: "day-first" or "month-first".
        encoding: The text encoding.
        cells: Where the table is, with its header: "B5:K40", or "B5:" to its end. Text files too.
        header: How many rows the header has, from 0.
        across: Whether the periods run along the rows, with a column for each.
        time_format: A `strptime` pattern for the times, with %q for a quarter.
        missing: Words or numbers that mean no value.
        absent: What a period with no row is: "zero" or "missing".
        cohorts: True reads as `read_cohorts` does, and "auto" does so if the table plainly holds cohorts.
        size: As for `read_cohorts`.
        amount: As for `read_cohorts`.
        customer: As for `read_cohorts`.
        tenure: As for `read_cohorts`.
        churned: As for `read_cohorts`.
        since: As for `read_cohorts`.
        flows: The covariates that add up over a period, as spending does, or "(none)". The others are
            averaged, as a price is.

    Returns:
        `Data`. Its `notes` say what was inferred, and its `recipe` reads the source in the same way again.

    Examples:
        >>> jd.read(pd.DataFrame({"year": [2021, 2022, 2023], "sales": [4, 9, 7]})).kind
        'new'
    """
    keywords = {name: given for name, given in locals().items() if name != "source"}
    recipe = Recipe(**keywords).checked()
    is_file = isinstance(source, str | os.PathLike)
    if not is_file:
        unused("on a table that is already in memory", sheet=sheet, encoding=encoding)
        recipe = replace(recipe, sheet=None, encoding=None)
    journal = Journal()
    data = from_opened(opened(source, recipe.encoding, journal), recipe, journal)
    for doubt in data.doubts:
        warn(doubt.note)
    return replace(
        data, path=Path(source).expanduser().resolve() if isinstance(source, str | os.PathLike) else None
    )


def as_data(source: Data | Source) -> Data:
    """Let every entry point take what `read` takes."""
    return source if isinstance(source, Data) else read(source)


@dataclass
class Trail:
    """How far reading has got. It can be shown even if the source is then refused."""

    recipe: Recipe = field(default_factory=Recipe)
    cells: Cells | None = None
    table: Table | None = None
    matching_rows: pd.Index | None = None


def from_opened(source: Opened, recipe: Recipe, journal: Journal, trail: Trail | None = None) -> Data:
    """The data, or else a refusal whose advice has been tried."""
    fresh = journal.copy()

    def attempt(sheets: dict[str, Cells], mended: Recipe) -> Data:
        return from_sheets(sheets, mended, fresh.copy())

    given = recipe.keywords()
    try:
        recipe = propose_sheet(source.sheets, recipe, journal)  # once, and not again for each piece of advice
        data = from_sheets(source.sheets, recipe, journal, trail)
    except Refusal as refusal:
        raise advice.tried(refusal, source.sheets, recipe, attempt) from None
    keywords = data.recipe | ({"encoding": source.encoding} if source.encoding else {})
    return replace(data, recipe=keywords, guessed=tuple(name for name in keywords if name not in given))


@np.errstate(invalid="ignore")  # an infinite cell spoils only guesses, and is then named as a fault
def from_sheets(
    sheets: dict[str, Cells], recipe: Recipe, journal: Journal, trail: Trail | None = None
) -> Data:
    trail = trail or Trail()
    given = recipe
    recipe = trail.recipe = propose_sheet(sheets, recipe, journal)
    cells = trail.cells = sheet_named(sheets, recipe)
    with _showing(cells):
        recipe = trail.recipe = propose_layout(cells, recipe, journal)
    with _showing(cells, recipe):
        table = trail.table = laid_out(cells, recipe, journal)
    with _showing(table.frame), _showing(cells, recipe), _offering_cohorts(table, recipe):
        table = matching(table, recipe)
        trail.matching_rows = table.frame.index
        if recipe.cohorts == GUESS:
            recipe = replace(recipe, cohorts=bool(recipe.of_cohorts) or holds_cohorts(table, recipe) or None)
        data = (
            _cohorts(table, recipe, journal, trail)
            if recipe.cohorts
            else _series(table, recipe, journal, trail)
        )
    if not recipe.cohorts:
        check(data, given, journal)
    doubts = tuple(Doubt(text, tuple(for_json(remedies))) for text, remedies in journal.doubts)
    return replace(
        data,
        notes=(*journal.notes, *(doubt.note for doubt in doubts)),
        doubts=doubts,
        recipe=trail.recipe.keywords(),
    )


def _series(table: Table, recipe: Recipe, journal: Journal, trail: Trail) -> Data:
    if given := recipe.of_cohorts:
        raise Refusal(f"{given[0]} applies only to cohorts.", [{"cohorts": True}, dict.fromkeys(given)])
    recipe = trail.recipe = propose_roles(table, recipe, journal)
    table = without_closing_total(table, recipe, journal)
    recipe = propose_date_order(table, propose_decimal(table, recipe, journal), journal)
    selection = selected(table, tidy_rows(table, recipe, journal), recipe, journal)
    recipe = propose_kind(table, selection.rows, recipe, journal)
    recipe = trail.recipe = propose_absent(selection.rows, propose_flows(selection.rows, recipe))
    return built(table, selection, recipe, journal)


def _cohorts(table: Table, recipe: Recipe, journal: Journal, trail: Trail) -> Data:
    trail.recipe = recipe
    recipe = trail.recipe = propose_cohort_roles(table, recipe, journal)
    recipe = propose_date_order(table, propose_decimal(table, recipe, journal), journal)
    data, trail.recipe = cohorts_in(table, recipe, journal)
    return data


@contextmanager
def _offering_cohorts(table: Table, recipe: Recipe) -> Iterator[None]:
    """A list of customers that cannot be read as series is best read as what it is."""
    try:
        yield
    except Refusal as refusal:
        if recipe.cohorts is None and holds_cohorts(table, recipe):
            refusal.choices.insert(0, {"cohorts": True})
        raise


@contextmanager
def _showing(cells: Cells, recipe: Recipe | None = None) -> Iterator[None]:
    """Turn any error into a refusal that shows these cells, unless it shows some already."""
    try:
        yield
    except JaxdiffError as error:
        refusal = error if isinstance(error, Refusal) else Refusal(error.note)
        if recipe is not None and isinstance(cells, Sheet):
            refusal.top = cells.rows_above + Area.named(recipe.cells).top
        refusal.excerpt = refusal.excerpt or advice.excerpt(cells, refusal)
        raise refusal from None


# `read_cohorts`: `read`, with the columns of cohorts under their own names.


def read_cohorts(
    source: Source | Data,
    *,
    start: Hashable | None = None,
    end: Hashable | None = None,
    every: Unit | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    cohort: Hashable | None = None,
    age: Hashable | None = None,
    value: Hashable | Sequence[Hashable] | None = None,
    size: float | Hashable | Mapping[Hashable, float] | None = None,
    until: Any = None,
    amount: Hashable | None = None,
    since: Any = None,
    tenure: Hashable | None = None,
    churned: Hashable | None = None,
    customer: Hashable | None = None,
    time: Hashable | Sequence[Hashable] | None = None,
    **options: Any,
) -> Cohorts:
    """Read subscriptions, orders or a table of cohorts by age. Whatever is not given is inferred.

    Args:
        source: What `read` takes.
        start: In a list, the column of the dates on which customers joined.
        end: In a list, the column of the dates on which they left. It is empty for those still active.
        every: In a list, the length of a period, from "day" to "year".
        by: The column or columns that name the segments.
        cohort: In a table, the column that says when each cohort joined.
        age: In a table, the column of periods since joining, or of dates.
        value: In a table, the column of customers who remain, as counts or percentages; or several.
        size: How many joined each cohort: a column, a number, or a mapping by segment.
        until: The last time to read, such as the day on which the file was made.
        amount: The column of each subscription's recurring amount for one period, or "(none)". With
            `customer`, of each change in that amount, as in a log of MRR movements.
        since: In a list, the date from which leavers were recorded. Earlier customers enter late.
        tenure: In a snapshot with no dates, the column of periods that each customer has stayed.
        churned: In a snapshot, the column that says whether each has left.
        customer: In a log of orders or visits, the column that names the customer. A cohort is the period of
            a customer's first row, and a customer is active in each period with a row.
        time: In such a log, the column of dates.
        **options: Keywords of `read` that say how the file is written, such as `sheet`, `dates` and `where`.

    Returns:
        `Cohorts`, which `forecast`, `customer_equity` and the estimators take.

    Examples:
        >>> table = pd.DataFrame({"year": [0, 1, 2, 3], "customers": [1000, 631, 468, 382]})
        >>> list(jd.read_cohorts(table).to_frame())
        ['series', 'cohort', 'age', 'active']
    """
    is_list = start is not None or end is not None
    if is_list and (cohort is not None or age is not None):
        raise JaxdiffError("start and end are a list's columns, and cohort and age a table's. Give one pair.")
    if isinstance(source, Data):
        by = by or "series"
        source = source.to_frame()
    keywords: dict[str, Any] = {
        "cohorts": True,
        "every": every,
        "by": by,
        "value": value,
        "size": size,
        "end": until,
        "count": is_list or None,
        "amount": amount,
        "since": since,
        "tenure": tenure,
        "churned": churned,
        "customer": customer,
        "time": time,
    }
    if is_list or cohort is not None or age is not None:
        keywords["time"] = [start, end] if is_list else [cohort, age]
    given = {name: each for name, each in keywords.items() if each is not None}
    data = read(source, **options | given)
    assert isinstance(data, Cohorts)
    return data
