"""Calendar periods that rows or forecasts are gathered into."""

import numpy as np

from jaxdiff.data.clock import DAYS
from jaxdiff.errors import unknown

_NUMPY_UNITS = {"hour": "h", "day": "D", "week": "D", "month": "M", "quarter": "M", "year": "Y"}
_ADJECTIVES = {
    "hourly": "hour",
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "quarterly": "quarter",
    "yearly": "year",
}
_THURSDAY = 3  # days are counted from one


def period_named(every: object) -> str:
    name = str(every).lower()
    name = _ADJECTIVES.get(name, name.removesuffix("s"))
    if name not in DAYS:
        raise unknown("period", every, DAYS)
    return name


def period_starts(stamps: np.ndarray, every: str, ahead: int | np.ndarray = 0) -> np.ndarray:
    """The start of the period that holds each time, or of the one `ahead` of that. Weeks begin on Monday."""
    unit = f"datetime64[{_NUMPY_UNITS[every]}]"
    ticks = stamps.astype(unit).astype("int64")
    length = {"week": 7, "quarter": 3}.get(every, 1)
    into_period = (ticks + _THURSDAY * (every == "week")) % length
    return (ticks - into_period + ahead * length).astype(unit).astype("datetime64[us]")
