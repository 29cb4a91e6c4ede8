"""Earlier forecasts, against what then happened."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdiff.data.clock import ROUNDING
from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data, last_of
from jaxdiff.errors import unknown
from jaxdiff.results.paths import Bands, band_names
from jaxdiff.results.updates.new_data import names_of

_GROUPINGS = ("step", "series", "cutoff")


def as_issued(data: Data, bands: Bands, levels: tuple[float, ...], unadjusted: np.ndarray) -> pd.DataFrame:
    """A forecast as it is kept: with its series' names as text, and its times on the data's clock."""
    rows, steps = np.nonzero(~np.isnan(bands.times))
    ends = last_of(data.times, data.lengths)
    cutoffs = np.where(np.isnan(ends), bands.times[:, 0] - data.forecast_steps, ends)
    columns = {
        "series": names_of(data)[rows],
        "cutoff": cutoffs[rows],
        "time": bands.times[rows, steps],
        "step": steps + 1,
        "forecast": bands.point[rows, steps],
        **dict(zip(band_names(levels), bands.bounds[:, rows, steps])),
        "unadjusted": unadjusted[rows, steps],
    }
    return pd.DataFrame(columns)


def with_one_more(earlier: pd.DataFrame | None, latest: pd.DataFrame) -> pd.DataFrame:
    """A forecast replaces any that was made from the same cut-off, as before a revision."""
    if earlier is None:
        return latest
    latest_cutoffs = earlier.series.map(latest.groupby("series").cutoff.first())
    return pd.concat(
        [earlier[~np.isclose(earlier.cutoff, latest_cutoffs, rtol=0)], latest], ignore_index=True
    )


def against_actuals(issued: pd.DataFrame, data: Data) -> pd.DataFrame:
    """Those of the forecasts whose time is now observed, with the `actual` and the series' `row`."""
    rows, points = np.nonzero(~np.isnan(data.values[:, -1]))
    observed = pd.DataFrame(
        {"row": rows, "time": data.times[rows, points], "actual": data.values[rows, -1, points]}
    )
    wanted = issued.assign(row=names_of(data).get_indexer(issued.series))
    met = pd.merge_asof(
        wanted.sort_values("time"),
        observed.sort_values("time"),
        on="time",
        by="row",
        direction="nearest",
        tolerance=ROUNDING * float(data.steps.min()),
    )
    return met.dropna(subset="actual").sort_values(["row", "cutoff", "time"], ignore_index=True)


def track_record(issued: pd.DataFrame, data: Data) -> pd.DataFrame:
    met = against_actuals(issued, data)
    table = met.assign(
        series=data.index[met.pop("row")],
        cutoff=data.clock.labels(met.cutoff.to_numpy()),
        time=data.clock.labels(met.time.to_numpy()),
    )
    table.insert(table.columns.get_loc("forecast") + 1, "actual", table.pop("actual"))
    table["error"] = table.forecast - table.actual
    was_adjusted = (issued.unadjusted != issued.forecast)[issued.forecast.notna()].any()
    return table if was_adjusted else table.drop(columns="unadjusted")


def scores(record: pd.DataFrame, levels: tuple[float, ...], by: str | Sequence[str] | None) -> pd.DataFrame:
    """As a backtest's. The last columns compare the adjusted values alone with their plain ones."""
    for key in set(as_list(by)) - set(_GROUPINGS):
        raise unknown("grouping", key, _GROUPINGS)

    def percent_error(column: str) -> pd.Series:
        return 100 * (record[column] - record.actual) / record.actual.abs().replace(0, np.nan)

    keys = [record[key] for key in as_list(by)] or [np.zeros(len(record), int)]
    errors = percent_error("forecast")
    table = {
        "n": errors.groupby(keys).size(),
        "mdape": errors.abs().groupby(keys).median(),
        "bias": errors.groupby(keys).mean(),
    }
    for level in levels:
        lo, hi = (record[name] for name in band_names((level,)))
        table[f"cover_{level:g}"] = (
            (100.0 * record.actual.between(lo, hi)).where(lo.notna()).groupby(keys).mean()
        )
    if "unadjusted" in record:
        is_adjusted = record.unadjusted != record.forecast
        table["n_adjusted"] = is_adjusted.groupby(keys).sum()
        for name, column in (("mdape_adjusted", "forecast"), ("mdape_unadjusted", "unadjusted")):
            table[name] = percent_error(column).abs().where(is_adjusted).groupby(keys).median()
    return pd.DataFrame(table).reset_index(drop=not as_list(by))
