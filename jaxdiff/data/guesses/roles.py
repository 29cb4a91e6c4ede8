"""Giving every column its role: as the user said, and by a guess where they did not."""

from collections.abc import Hashable
from dataclasses import replace

import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.dates.parts import ROW
from jaxdiff.data.guesses.date_parts import guess_date_parts
from jaxdiff.data.guesses.scores import score_columns
from jaxdiff.data.guesses.series import guess_series
from jaxdiff.data.guesses.times import EVENLY_SPACED, IN_ORDER, ages_of_cohorts, guess_end_dates, guess_time
from jaxdiff.data.guesses.values import guess_values
from jaxdiff.data.journal import Journal
from jaxdiff.data.layout.table import Table
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.tidy.columns import as_list, contents
from jaxdiff.data.tidy.rows import limit_columns, time_cells
from jaxdiff.errors import JaxdiffError, Refusal, closest, listing

_ROWS_TO_JUDGE_A_LOG = 50_000
_SYMBOL = 2  # letters: a header such as x says nothing against being the time


def propose_roles(table: Table, recipe: Recipe, journal: Journal) -> Recipe:
    recipe = with_columns_found(table, recipe)
    frame = table.frame.iloc[:_ROWS_TO_JUDGE_A_LOG] if recipe.gathers else table.frame
    held = contents(frame.drop(columns=recipe.named_columns, errors="ignore"), recipe.notation)
    guessed: list[str] = []
    limits = limit_columns(table, recipe)
    if not recipe.value_columns and list(held.values()).count("number") <= len(limits):
        limits = {}
    for name in limits.values():
        del held[name]

    recipe = _with_time(frame, held, recipe, guessed, journal)
    held = {name: content for name, content in held.items() if name not in recipe.named_columns}
    if not as_list(recipe.by):
        by = []
        if not recipe.count:
            times = time_cells(frame, recipe, Journal())
            by = guess_series(frame, held, times, recipe.notation, recipe.gathers)
        recipe = replace(recipe, by=by or NO_COLUMN)
        guessed += [f"series from {listing(map(repr, by))}"] if by else []
        for name in (name for name in by if vocabulary.words(name) & vocabulary.WHAT_IS_MEASURED):
            journal.note(
                f"{name!r} holds different measures, each read as a series (--where '{name}=...' keeps one)."
            )
    if not recipe.value_columns and not recipe.count:
        held = {name: content for name, content in held.items() if name not in recipe.name_columns}
        values = guess_values(frame, held, recipe.name_columns, journal)
        recipe = replace(recipe, value=values)
        guessed.append(
            f"{'values' if len(values) == 1 else 'a series each'} from {listing(map(repr, values), 5)}"
        )
    guessed += [
        f"the {what} from {name!r}" for what, name in limits.items() if name not in recipe.named_columns
    ]
    if guessed and not recipe.across:  # there, the columns are not the file's own
        journal.note(f"Took {'; '.join(guessed)}.")
    elif guessed and recipe.name_columns:
        journal.note(f"Took the series from {listing(map(repr, recipe.name_columns))}.")
    return recipe


def _with_time(
    frame: pd.DataFrame, held: dict[Hashable, str], recipe: Recipe, guessed: list[str], journal: Journal
) -> Recipe:
    stated = recipe.time_columns
    if len(stated) > 1 or stated == [ROW]:
        return recipe
    free = frame[[name for name in frame if name in held or name in stated]]
    if recipe.time_format is None and (parts := guess_date_parts(free, held, next(iter(stated), None))):
        guessed.append(f"time from {listing(map(repr, parts))}")
        return replace(recipe, time=parts)
    if stated:
        time = stated[0]
    else:
        time, reason = guess_time(
            frame,
            held,
            score_columns(frame, held),
            bool(recipe.value_columns or recipe.count),
            bool(recipe.name_columns),
        )
        if not recipe.gathers and not recipe.name_columns and (ages := ages_of_cohorts(frame, held, time)):
            guessed.append(f"ages from {ages!r}, and a series for each cohort in {time!r}")
            return replace(recipe, time=ages, by=time)
        guessed.append(f"time from {'the row labels' if time == ROW else repr(time)}, {reason}")
        if (
            reason in (EVENLY_SPACED, IN_ORDER)
            and len(max(vocabulary.words(time), key=len, default="")) > _SYMBOL
        ):
            journal.doubt(
                f"No column is headed as a time, so {time!r} was taken for it. If it is not, give --time."
            )
    if recipe.count and (ends := guess_end_dates(frame, held, time)) is not None:
        if recipe.kind == "active" and not stated:
            guessed.append(f"the end of each row from {ends!r}")
            return replace(recipe, time=[time, ends])
        if recipe.kind != "new":
            journal.doubt(
                f"Rows are counted by {time!r} alone, so the end dates in {ends!r} are ignored. You may want "
                "the number that are active.",
                {"time": [time, ends], "kind": "active"},
            )
    return replace(recipe, time=time)


def with_columns_found(table: Table, recipe: Recipe) -> Recipe:
    """The columns that the user named, as the table spells them."""

    def found(keyword: str, names: list[Hashable]) -> list[Hashable]:
        stand_ins = {"by": [NO_COLUMN], "flows": [NO_COLUMN], "time": [ROW] if len(names) == 1 else []}
        if recipe.cohorts:
            stand_ins["time"] = [NO_COLUMN] if names[-1:] != [NO_COLUMN] else []
        columns = []
        for name in names:
            try:
                columns.append(name if name in stand_ins.get(keyword, ()) else table.column_named(name))
            except JaxdiffError as error:
                mended = [
                    [close if each == name else each for each in names]
                    for close in closest(name, table.frame)
                ]
                choices = [{keyword: each[0] if len(each) == 1 else each} for each in mended]
                raise Refusal(str(error), choices if not recipe.observes_both else []) from None
        return columns

    values = found("value", recipe.value_columns)
    recipe = replace(
        recipe,
        time=found("time", recipe.time_columns) or None,
        value=dict(zip(("adopters", "active"), values)) if recipe.observes_both else values or None,
        by=found("by", as_list(recipe.by)) or None,
        covariates=found("covariates", recipe.covariate_columns) or None,
        flows=None if recipe.flows is None else found("flows", as_list(recipe.flows)) or NO_COLUMN,
    )
    if others := [name for name in recipe.flow_columns if name not in recipe.covariate_columns]:
        raise Refusal(
            f"flows names the covariates that add up, and {others[0]!r} is not a covariate.",
            [{"covariates": [*recipe.covariate_columns, *others]}, {"flows": None}],
        )
    if len(set(recipe.named_columns)) < len(recipe.named_columns):
        raise Refusal("A column is given two roles. Name different ones for time, value, by and covariates.")
    return recipe
