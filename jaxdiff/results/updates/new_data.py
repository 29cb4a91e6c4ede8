"""Reading the grown file as the first was read, and finding how it differs."""

import os
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.clock import ROUNDING, Clock
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Covariates, Data, last_of
from jaxdiff.data.reading import Source, read
from jaxdiff.data.recipe import NO_COLUMN, for_json
from jaxdiff.data.sheets import Area
from jaxdiff.errors import JaxdiffError, held_warnings, listing, unused, warn
from jaxdiff.numerics import ROUNDING_ERROR
from jaxdiff.results.paths import SAME_TIME

_TIME_DIGITS = 5
_VALUES, _AMOUNTS = -1, -2  # what an observation measures, unless it is the place of a covariate
# Values have changed their unit if this share of a series' old ones are now near the same power of ten times
# as large. The slack allows for rounding, and for a revision at the same time.
_RESCALED_SHARE = 0.8
_RESCALED_SLACK = 0.05  # of a power of ten
_LEAST_RESCALED = 3  # values, unless the series has no more
_PLACE = {"cells", "header"}  # the keywords that say where the table is
_START_AGAIN = "or start a new forecast from this file"


def read_like(source: Data | Source, saved: Data, **given: Any) -> Data:
    """The `given` keywords replace the recipe's."""

    def reader(**keywords: Any) -> Data:
        if not isinstance(source, str | os.PathLike):
            of_files = {"sheet", "encoding"} | (_PLACE & set(saved.guessed))
            keywords = {name: value for name, value in keywords.items() if name not in of_files}
        return read(source, **keywords | given)  # type: ignore[arg-type]

    if isinstance(source, Data):
        unused("on data that have been read already", **given)
    data = source if isinstance(source, Data) else read_again(reader, saved)
    is_first_data = len(saved) == len(data) == 1 and _is_before_launch(saved)
    return replace(data, names=saved.names) if is_first_data else data


def read_again(reader: Callable[..., Data], saved: Data) -> Data:
    """With the saved recipe, but to the table's new end, and with any new columns of series."""
    keywords = {name: value for name, value in saved.recipe.items() if name != "end"}
    attempts = _ways_to_read(keywords, saved)
    refusals = []
    for attempt in attempts:
        try:
            with held_warnings() as doubts:
                data = reader(**attempt)
        except JaxdiffError as error:
            refusals.append((attempt != keywords, error.note))
            continue
        is_same_table = names_of(saved).isin(names_of(data)).any() or _is_before_launch(saved)
        if is_same_table or attempt == keywords:
            for doubt in doubts:
                warn(doubt)
            return replace(
                data, guessed=saved.guessed, kind_is_guessed=saved.kind_is_guessed, source=saved.source
            )
    _, reason = min(refusals, key=itemgetter(0))
    raise JaxdiffError(
        f"The new file cannot be read as the first one was. {reason.text} Give it the first one's "
        f"layout, {_START_AGAIN}."
    )


def _is_before_launch(data: Data) -> bool:
    return not data.positive.any()


def _ways_to_read(keywords: dict[str, Any], saved: Data) -> list[dict[str, Any]]:
    """The likeliest first."""
    if not keywords:
        return [_keywords_without_a_recipe(saved)]
    grown = {
        name: value for name, value in keywords.items() if name != "encoding" or name not in saved.guessed
    }
    has_a_column_a_series = (
        not keywords.get("across")
        and keywords.get("by", NO_COLUMN) == NO_COLUMN
        and not isinstance(saved, Cohorts)
    )
    if "value" in saved.guessed and has_a_column_a_series:
        del grown["value"]
    if "cells" in keywords:
        area = Area.named(keywords["cells"])
        grown["cells"] = str(area._replace(bottom=None, right=None if keywords.get("across") else area.right))
    moved = {
        name: value for name, value in keywords.items() if name not in _PLACE or name not in saved.guessed
    }
    ways = [grown, keywords, moved]
    if _is_before_launch(saved):
        ways.append(_keywords_without_a_recipe(saved))
    return [way for place, way in enumerate(ways) if way not in ways[:place]]


def _keywords_without_a_recipe(saved: Data) -> dict[str, Any]:
    """As for a forecast that was made before launch, from no file."""
    if isinstance(saved, Cohorts):
        return {"cohorts": True}
    keywords: dict[str, Any] = {} if saved.kind == "both" else {"kind": saved.kind}
    if len(saved) == 1 and np.isfinite(saved.launches[0]):
        keywords["launch"] = for_json(saved.clock.labels(saved.launches)[0])
    return keywords | {"unit": saved.unit, "covariates": saved.covariates and list(saved.covariates.names)}


def clock_of(data: Data) -> Clock:
    return data.triangle.calendar if isinstance(data, Cohorts) else data.clock


def ends_of(data: Data) -> np.ndarray:
    """Each series' last time, on the calendar."""
    if isinstance(data, Cohorts):
        return data.triangle.times(data.triangle.now)
    return last_of(data.times, data.lengths)


def steps_elapsed(saved: Data, data: Data) -> int:
    """From the end of the saved data, or else from their launch, to the end of the new."""
    before = np.fmax.reduce(np.where(np.isnan(ends_of(saved)), saved.launches, ends_of(saved)))
    step = saved.triangle.step if isinstance(saved, Cohorts) else np.median(saved.forecast_steps)
    return round(float(np.nan_to_num((np.fmax.reduce(ends_of(data)) - before) / step)))


def names_of(data: Data) -> pd.Index:
    """As text, which is how series are matched from one file to the next."""
    return pd.Index(map(str, data.names), dtype=object)


def check_continues(saved: Data, data: Data) -> None:
    """Refuse data that are not a later version of the saved ones."""
    if isinstance(saved, Cohorts) != isinstance(data, Cohorts) or saved.kind != data.kind:
        was, now = ("cohorts" if isinstance(each, Cohorts) else repr(each.kind) for each in (saved, data))
        raise JaxdiffError(
            f"The saved data are {was}, and the new are {now}. Read them alike, {_START_AGAIN}."
        )
    shares_no_series = not names_of(saved).isin(names_of(data)).any()
    if shares_no_series and len(saved) == 1 and _is_before_launch(saved):
        raise JaxdiffError(
            f"The saved forecast is of one new product, and the file has {len(data)} series "
            f"({listing(data.names, 3)}). Update it with a file that holds only the new product's sales."
        )
    if shares_no_series:
        raise JaxdiffError(
            f"None of the saved series ({listing(saved.names, 3)}) is among the new "
            f"({listing(data.names, 3)}). Check that it is the right file, {_START_AGAIN}."
        )
    if data.lengths.max() < 2 and not isinstance(data, Cohorts):  # one date does not show the periods
        return
    _check_periods(saved, data)
    if steps_elapsed(saved, data) < 0:
        was, now = (clock_of(each).text_at(np.fmax.reduce(ends_of(each))) for each in (saved, data))
        raise JaxdiffError(
            f"The new data end in {now}, before the saved ones, which end in {was}. Use the latest file."
        )
    _check_units(saved, data)


def _check_periods(saved: Data, data: Data) -> None:
    before, after = clock_of(saved), clock_of(data)
    steps = [
        each.triangle.step if isinstance(each, Cohorts) else np.median(each.steps) for each in (saved, data)
    ]
    # A level can be compared at any time, but sales only over periods of one length.
    steps_matter = (saved.kind == "new" and saved.lengths.max() > 1) or isinstance(saved, Cohorts)
    is_same_clock = before.ticks == after.ticks and (before.unit == after.unit or not before.dated)
    if not is_same_clock or (steps_matter and abs(steps[1] / steps[0] - 1) > ROUNDING):
        was, now = (
            f"{step:g} {clock.unit if clock.dated else 'numbered period'}(s)"
            for clock, step in zip((before, after), steps)
        )
        raise JaxdiffError(
            f"The saved data have a value every {was}, and the new every {now}. "
            f"Give the same periods, {_START_AGAIN}."
        )


def _check_units(saved: Data, data: Data) -> None:
    both = _side_by_side(saved, data).query("old > 0 and new > 0")
    groups = [both.series, both.measure]
    powers = np.log10(both.new / both.old)
    usual = powers.groupby(groups).transform("median").round()
    is_rescaled = (usual != 0) & ((powers - usual).abs() < _RESCALED_SLACK)
    counts = is_rescaled.groupby(groups).transform("sum")
    sizes = is_rescaled.groupby(groups).transform("size")
    needed = np.maximum(_RESCALED_SHARE * sizes, min(_LEAST_RESCALED, sizes.max()))
    if len(rescaled := both[is_rescaled & (counts >= needed)]):
        first = rescaled.iloc[0]
        measure = int(first.measure)
        names = saved.covariates.names if saved.covariates else ()
        what = {_VALUES: "values", _AMOUNTS: "amounts"}.get(measure) or f"values of {names[measure]}"
        whose = f" of {listing(saved.names[rescaled.series.unique()], 3)}" if len(saved) > 1 else ""
        raise JaxdiffError(
            f"The unit seems to have changed: the old {what}{whose} are now "
            f"{10.0 ** usual[first.name]:,g} times as large. Caps, adjustments and earlier forecasts "
            f"are in the old unit. Convert the file back, {_START_AGAIN}."
        )


class Differences(NamedTuple):
    """Arrays have a place for each series of the new data."""

    saved_rows: np.ndarray  # its place in the saved data, or -1
    revised: np.ndarray  # how many of its old values differ, are gone, or are there only now
    added: np.ndarray  # how many values follow its old end
    vanished: np.ndarray  # places in the saved data
    others_differ: bool  # covariates, limits or amounts

    @classmethod
    def between(cls, saved: Data, data: Data) -> Differences:
        saved_rows = names_of(saved).get_indexer(names_of(data))
        both = _side_by_side(saved, data)
        is_later = ~(both.time <= ends_of(saved)[both.series] + 10.0**-_TIME_DIGITS)
        differs = ~np.isclose(both.old, both.new, rtol=ROUNDING_ERROR, atol=0)

        def count(is_counted: Any) -> np.ndarray:
            by_saved_row = np.bincount(both.series[is_counted], minlength=len(saved))
            return np.where(saved_rows >= 0, by_saved_row[saved_rows], 0)

        vanished = np.flatnonzero(~names_of(saved).isin(names_of(data)))
        others_differ = len(saved) == len(data) and _others_differ(saved.take(saved_rows), data)
        return cls(
            saved_rows,
            count(differs & ~is_later),
            count(is_later & (both.measure == _VALUES)),
            vanished,
            others_differ,
        )

    @property
    def is_empty(self) -> bool:
        has_other_series = len(self.vanished) or (self.saved_rows < 0).any()
        return not (self.revised.any() or self.added.any() or has_other_series or self.others_differ)


def as_known_then(saved: Data, data: Data, saved_rows: np.ndarray) -> Data:
    """The saved series as the new file has them, without anything that follows their old end."""
    kept = np.flatnonzero(saved_rows >= 0)
    ends = ends_of(saved)[saved_rows[kept]]
    common = data.take(kept)
    if isinstance(common, Cohorts):
        triangle = common.triangle
        return common.with_triangle(triangle.until(round((ends.max() - triangle.first) / triangle.step)))
    cut = data.take(kept, ends + SAME_TIME)
    return replace(
        cut, covariates=common.covariates, caps=common.caps, floors=common.floors, are_windows=False
    )


def _side_by_side(saved: Data, data: Data) -> pd.DataFrame:
    """The `old` and `new` value of everything that either holds of the series that they share."""
    saved_rows = names_of(saved).get_indexer(names_of(data))
    old = _observations(saved).rename(columns={"value": "old"})
    new = _observations(data).rename(columns={"value": "new"})
    new["series"] = saved_rows[new.series]
    return old[old.series.isin(saved_rows)].merge(
        new[new.series >= 0], how="outer", on=["series", "measure", "part", "time"]
    )


def _observations(data: Data) -> pd.DataFrame:
    """`part` is a cohort's age, or which of two kinds of value it is."""

    def listed(measure: int, times: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        """`values` are series x parts x points, and `times` broadcast to that."""
        times = np.broadcast_to(times, values.shape)
        places = np.nonzero(~np.isnan(values) & ~np.isnan(times))
        columns = {"series": places[0], "part": places[1], "time": times[places].round(_TIME_DIGITS)}
        return pd.DataFrame(columns | {"measure": measure, "value": values[places]})

    if isinstance(data, Cohorts):
        triangle = data.triangle
        times = np.where((triangle.joined > 0)[..., None], triangle.times(triangle.periods), np.nan)
        measured = {_VALUES: triangle.active}
        if triangle.tiers is not None:
            measured[_AMOUNTS] = triangle.tiers.revenue.sum(axis=1)
        tables = [
            listed(name, times.swapaxes(1, 2), values.swapaxes(1, 2)) for name, values in measured.items()
        ]
    else:
        tables = [listed(_VALUES, data.times[:, None], data.values)]
    if (drivers := data.covariates) is not None:
        tables += [
            listed(place, drivers.times[:, None], drivers.values[:, None, :, place])
            for place in range(len(drivers.names))
        ]
    return pd.concat(tables, ignore_index=True)


def _others_differ(saved: Data, data: Data) -> bool:
    def arrays(own: Data) -> list[np.ndarray]:
        columns: list[Covariates | None] = [own.covariates, own.caps, own.floors]
        tiers = own.triangle.tiers if isinstance(own, Cohorts) else None
        return [*(each.values for each in columns if each), *(tiers or ()), own.launches]

    before, after = arrays(saved), arrays(data)
    return len(before) != len(after) or not all(
        old.shape == new.shape and np.allclose(old, new, atol=0, equal_nan=True)
        for old, new in zip(before, after)
    )
