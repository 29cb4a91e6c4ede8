"""Giving every column its role: as the user said, and by a guess where they did not."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.columns import (
    CLEAR,
    DECISIVE,
    Notation,
    Scores,
    as_list,
    content,
    contents,
    is_blank,
    score_columns,
    some_distinct,
)
from jaxdiff.data.date_parts import ROW
from jaxdiff.data.dates import parse_times
from jaxdiff.data.guesses.times import (
    EVENLY_SPACED,
    IN_ORDER,
    ages_of_cohorts,
    guess_date_parts,
    guess_end_dates,
    guess_time,
)
from jaxdiff.data.journal import Journal
from jaxdiff.data.recipe import NO_COLUMN, Recipe
from jaxdiff.data.table import Table
from jaxdiff.data.tidy import limit_columns, time_cells
from jaxdiff.errors import JaxdiffError, Refusal, closest, listing
from jaxdiff.notes import Choice, Note

_ROWS_TO_JUDGE_A_LOG = 50_000
_SYMBOL = 2  # letters: a header such as x says nothing against being the time

_LEAST_REPEATS_IN_A_LOG = 0.6  # the share of rows whose label was seen before
_IDS_LOOKED_AT = 200
_FEW_IDS = 10  # so few are no list of customers
_SAME_GAP = 0.12  # February is that much shorter than March
_LEAST_REGULAR = 0.5  # the share of an id's rows that follow in step
_LEAST_ROWS = 3
_MANY_TIMES = 10
_TIME = ("the time",)  # no column has this name

_COUNTING: Choice = {"count": True, "every": "month"}
_MAY_BE_MEASURED = ("a yes or no", "part of a date")
_MILD_OBJECTIONS = ("constant", "row numbers", "formulas with no stored value")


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
                Note(
                    f"{name!r} holds different measures, each read as a series. You can keep just one.",
                    "where",
                )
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
                Note(
                    f"No column is headed as a time, so {time!r} was taken for it. If it is not, name the "
                    "time.",
                    "time",
                )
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


# Which columns name the series.


def guess_series(
    frame: pd.DataFrame, held: dict[Hashable, str], times: pd.Series, notation: Notation, log: bool
) -> list[Hashable]:
    """The fewest label columns that leave each series with one row a period.

    In a `log`, rows may share a time anyway, so labels that do not fully separate them name nothing.
    """
    scores = score_columns(frame, held)
    labels = [name for name in held if scores[name].series]
    titled = [name for name in labels if scores[name].series >= CLEAR]
    # Where the time is an age, dates name the cohorts.
    if "date" in held.values() and content(times, Notation()) != "date":
        labels = [name for name in held if name in labels or held[name] == "date"]
    keys = pd.DataFrame({place: pd.factorize(frame[name])[0] for place, name in enumerate(labels)})
    keys[len(labels)] = pd.factorize(times)[0]
    keys = keys.set_axis(pd.Index([*labels, _TIME], object, tupleize_cols=False), axis=1)
    if log and keys.duplicated([_TIME]).sum() < len(keys) / 3:
        return []
    labels = [name for name in labels if held[name] != "number" or keys[name].nunique() * 2 <= len(keys)]
    labels = [
        name for name in labels if not scores[name].identifier or _recurs_in_step(keys[name], times, notation)
    ]
    varying = [name for name in labels if keys[name].nunique() > 1]
    chosen, repeats = _separating(keys, varying, titled)
    in_words = [name for name in varying if not _holds_codes(frame[name])]
    if not set(chosen) <= set(in_words):
        # Labels are better names than codes, where they make the same series.
        plainer = _separating(keys, in_words, titled)[0]
        if plainer and _count(keys, plainer) == _count(keys, chosen) == _count(keys, [*{*plainer, *chosen}]):
            chosen = plainer
    # A level with blanks, such as a province, needs the level above it to name those rows.
    if chosen and all(is_blank(frame[name]).any() for name in chosen):
        chosen += [name for name in varying if name in titled and not is_blank(frame[name]).any()][:1]
    # A log's rows stay apart only by chance, once they are split by enough traits.
    if len(chosen) > 1 and _is_sparse(keys, chosen):
        return []
    # A column that differs on nearly every row, such as a row id, separates nothing that is worth fitting.
    recurs = chosen and keys.duplicated(chosen).mean() > (_LEAST_REPEATS_IN_A_LOG if log else 0)
    if recurs and not (log and repeats):
        return [name for name in labels if name in chosen]
    if log:
        return []
    lasting = [name for name in labels if name in titled and keys[name].nunique() * 2 <= len(keys)]
    return sorted(lasting, key=lambda name: _holds_codes(frame[name]))[:1]


def _recurs_in_step(ids: pd.Series, times: pd.Series, notation: Notation) -> bool:
    """A product's id recurs in period after period. A customer's turns up now and then."""
    if ids.max() < _FEW_IDS:
        return True
    some = np.flatnonzero(ids.to_numpy() < _IDS_LOOKED_AT)
    some = some[~is_blank(times.iloc[some])]
    try:
        parsed = parse_times(times.iloc[some], notation, Journal()).values
    except JaxdiffError:
        return True  # the times' own fault is told later
    owners, moments = np.unique([ids.iloc[some], parsed.astype(float)], axis=1)
    gaps = np.diff(moments)[np.diff(owners) == 0]
    if not len(gaps):
        return True
    usual = np.quantile(gaps, 0.5, method="lower")
    in_step = np.isclose(gaps, usual, rtol=_SAME_GAP) | np.isclose(gaps, np.roll(gaps, 1), rtol=_SAME_GAP)
    return bool(in_step.mean() >= _LEAST_REGULAR)


def _separating(
    keys: pd.DataFrame, candidates: list[Hashable], titled: list[Hashable]
) -> tuple[list[Hashable], int]:
    """Columns added one by one while they tell apart rows of the same time, and how many such rows remain."""
    chosen: list[Hashable] = []
    repeats = keys.duplicated([_TIME]).sum()
    while repeats and len(chosen) < len(candidates):
        left = {
            name: keys.duplicated([_TIME, *chosen, name]).sum() for name in candidates if name not in chosen
        }
        best = min(left, key=lambda name: (left[name], vocabulary.names_identifier(name), name not in titled))
        if left[best] == repeats:
            break
        chosen.append(best)
        repeats = left[best]
    return chosen, repeats


def _is_sparse(keys: pd.DataFrame, chosen: list[Hashable]) -> bool:
    """Whether most of these series would be too short to use, though there are many times."""
    lengths = keys.groupby(chosen).size()
    return bool(lengths.median() < _LEAST_ROWS and keys[_TIME].nunique() > _MANY_TIMES)


def _holds_codes(column: pd.Series) -> bool:
    return vocabulary.names_identifier(column.name) or vocabulary.are_codes(some_distinct(column))


def _count(keys: pd.DataFrame, columns: list[Hashable]) -> int:
    return int((~keys.duplicated(columns)).sum())


# Which columns hold the values.


def guess_values(
    frame: pd.DataFrame, held: dict[Hashable, str], by: list[Hashable], journal: Journal
) -> list[Hashable]:
    """The one column of measurements, or several where their headers name series and not measures."""
    scores = score_columns(frame, {name: content for name, content in held.items() if content == "number"})
    candidates = _measurements(frame, scores, by, journal)
    # A product that is not yet launched has a column, but nothing in it.
    candidates = candidates or [name for name, content in held.items() if content == "empty"][:1]
    if not candidates:
        raise Refusal(
            Note(
                f"Found no column of numbers to fit among {listing(map(repr, frame.columns))}. Name it, "
                "or if each row is one event, count them.",
                "value",
            ),
            [_COUNTING],
        )
    if len(candidates) == 1:
        return candidates

    ranked = sorted(candidates, key=lambda name: (scores[name].is_driver, -scores[name].outcome))
    best = scores[ranked[0]]
    is_target = best.outcome == DECISIVE and scores[ranked[1]].outcome < CLEAR and "z" not in scores
    drivers = [name for name in ranked[1:] if is_target or scores[name].is_driver]
    if best.outcome >= CLEAR and not best.is_driver and drivers:
        journal.note(
            Note(f"Did not read {listing(map(repr, drivers), 8)}, which may be drivers.", "covariates")
        )
        candidates = [name for name in candidates if name not in drivers]
    rates = [name for name in candidates if vocabulary.names_rate(name) or vocabulary.names_percentage(name)]
    if best.outcome >= CLEAR and rates and set(candidates) - set(rates) == {ranked[0]}:
        journal.note(f"Did not read {listing(map(repr, rates), 8)}, as rates beside {ranked[0]!r}.")
        candidates = [name for name in candidates if name not in rates]
    if len(candidates) > 1 and (by or not _are_alike(candidates)):
        choices: list[Choice] = [{"value": name} for name in ranked]
        if drivers:
            choices.insert(1 if best.outcome >= CLEAR else 2, {"value": ranked[0], "covariates": drivers})
        raise Refusal(
            f"Several columns could hold the values: {listing(map(repr, ranked))}. List several to read "
            f"each as a series.",
            choices,
        )
    return candidates


def _measurements(
    frame: pd.DataFrame, scores: dict[Hashable, Scores], by: list[Hashable], journal: Journal
) -> list[Hashable]:
    reasons = {
        name: own.objection or ("constant" if len(scores) > 1 and _is_constant(frame, name, by) else "")
        for name, own in scores.items()
    }
    kept = [name for name, reason in reasons.items() if not reason]
    kept = kept or [name for name, reason in reasons.items() if reason in _MILD_OBJECTIONS]
    others = [name for name, reason in reasons.items() if reason and name not in kept]
    if not others:
        return kept
    left_out = listing(f"{name!r} ({reasons[name]})" for name in others)
    if not kept:
        raise Refusal(
            f"Found nothing to forecast in {left_out}. If each row is one event, such as a sign-up, "
            f"count them. Otherwise name the column.",
            [_COUNTING, *({"value": name} for name in others if reasons[name] in _MAY_BE_MEASURED)],
        )
    journal.note(f"Did not read {left_out}.")
    if events := [name for name in others if reasons[name] == "a yes or no"]:
        journal.note(
            Note(f"{listing(map(repr, events))} may mark events that drive the values.", "covariates")
        )
    return kept


def _is_constant(frame: pd.DataFrame, name: Hashable, by: list[Hashable]) -> bool:
    most = frame.groupby(by, dropna=False)[name].nunique().max() if by else frame[name].nunique()
    if most != 1:
        return False
    numbers = pd.to_numeric(frame[name], errors="coerce").dropna()
    return len(numbers) > 2 and bool(numbers.any())


def _are_alike(headers: list[Hashable]) -> bool:
    """Whether they name one measure, or none, as "Kenya" and "Ghana" do."""
    telling = vocabulary.MEASURE - {"share"} | {"quantity"}
    measures = {frozenset(vocabulary.words(name) & telling) for name in headers}
    is_unnamed = any(str(name).isdigit() for name in headers)
    return not is_unnamed and len(measures) == 1 and measures != {frozenset(["value"])}
