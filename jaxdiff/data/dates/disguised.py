"""Dates that are written as plain numbers: 20190331, 201903, Unix times and Excel's day counts."""

import re

import numpy as np
import pandas as pd

from jaxdiff.data.clock import DAYS
from jaxdiff.data.dates.labels import FIRST_YEAR, LAST_YEAR, WHOLE_YEAR
from jaxdiff.data.dates.patterns import likely_patterns
from jaxdiff.data.dates.times import Times
from jaxdiff.data.journal import Journal
from jaxdiff.errors import Refusal

_EXCEL_EPOCH = "1899-12-30"
NO_EXCEL_DATE = (0, 2_958_465)  # the day numbers of an empty date, and of the end of 9999
_EXCEL_DAYS = (10_000, 73_000)  # 1927 to 2099. Smaller numbers are years or counts
_UNIX_SECONDS = (3e8, 4e9)  # 1979 to 2096
_LOOKED_AT = 200
_UNIX_HEADER = re.compile("stamp|epoch|unix|creat|date|^ts$")
_CALENDAR_HEADER = re.compile("date|month|quarter|year|week|^start$|^end$")


def dates_in_disguise(numbers: np.ndarray, header: str, journal: Journal) -> Times:
    """Other numbers are left alone."""
    if not np.isfinite(numbers).all():
        raise Refusal(f"Column {header!r} has a time that is not finite. Correct or remove that row.")
    low = numbers.min()
    high = numbers.max()

    def found(stamps: pd.DatetimeIndex, form: str) -> Times:
        journal.note(f"Read numbers such as {low:.0f} in {header!r} as {form}.")
        values = stamps.to_numpy("datetime64[us]")
        return Times(values, values)

    if low < _EXCEL_DAYS[0] or (numbers % 1).any():
        return Times(numbers, numbers)
    whole = numbers.astype("int64") if high < np.iinfo("int64").max else np.zeros(len(numbers), "int64")
    if low >= FIRST_YEAR * 100 and high < LAST_YEAR * 100:
        if "week" in header.lower() and not (stamps := _stamps(whole * 10 + 1, "%G%V%u")).hasnans:
            return found(stamps, "years and weeks")
        is_total = np.isin(whole % 100, (0, WHOLE_YEAR))
        stamps = _stamps(np.where(is_total, whole // 100 * 100 + 1, whole), "%Y%m")
        if not stamps.hasnans:
            return found(stamps, "dates").with_lengths(np.where(is_total, 12, 1))
    if (
        low >= FIRST_YEAR * 10_000
        and high < LAST_YEAR * 10_000
        and not (stamps := _stamps(whole, "%Y%m%d")).hasnans
    ):
        return found(stamps, "dates")
    for per_second, unit in ((1, "s"), (1000, "ms")):
        in_range = _UNIX_SECONDS[0] < low / per_second and high / per_second < _UNIX_SECONDS[1]
        if in_range and _UNIX_HEADER.search(header.lower()):
            return found(pd.to_datetime(whole, unit=unit), "Unix times")
    if high < _EXCEL_DAYS[1] and _CALENDAR_HEADER.search(header.lower()):
        gaps = np.diff(np.unique(numbers))
        if re.search("date|start|end", header.lower()) or (len(gaps) and gaps.min() >= DAYS["week"]):
            return found(pd.to_datetime(numbers, unit="D", origin=_EXCEL_EPOCH), "Excel dates")
    distinct = np.unique(whole)[:_LOOKED_AT]
    gaps = np.diff(distinct)
    if len(gaps) > 1 and gaps.max() > gaps.min():
        digits = len(str(distinct[-1]))
        patterns = likely_patterns([f"{number:0{digits + digits % 2}}" for number in distinct])
        if patterns:
            text = (
                f"The times in {header!r} are large and uneven numbers, such as {low:.0f}. They may be dates."
            )
            journal.doubt(text, *({"time_format": pattern} for pattern in patterns))
    return Times(numbers, numbers)


def _stamps(numbers: np.ndarray, pattern: str) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(numbers)
    return pd.to_datetime(distinct.astype(str), format=pattern, errors="coerce")[codes]
