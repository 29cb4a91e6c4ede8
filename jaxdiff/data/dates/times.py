"""`Times`: when each row is."""

from typing import NamedTuple

import numpy as np

from jaxdiff.data.journal import Journal


class Times(NamedTuple):
    values: np.ndarray  # floats, or timestamps that run steadily through a change of the clocks
    local: np.ndarray  # as the clock on the wall showed them
    unit: str | None = None  # where the labels name it
    months: np.ndarray | None = None  # the length of each row's period, where they differ; 0 for a date

    @property
    def dated(self) -> bool:
        return self.values.dtype.kind == "M"

    def kept(self, rows: np.ndarray) -> "Times":
        values = self.values[rows]
        local = values if self.local is self.values else self.local[rows]
        return Times(values, local, self.unit, None if self.months is None else self.months[rows])

    def with_lengths(self, months: np.ndarray) -> "Times":
        return self._replace(months=months) if months.min() < months.max() else self


def steady(local: np.ndarray, offsets: np.ndarray, journal: Journal) -> Times:
    """Days keep their date when the clocks change. Times within a day must keep their spacing instead."""
    if offsets.min() == offsets.max() or _at_one_time_of_day(local):
        return Times(local, local)
    instants = local - offsets
    if _at_one_time_of_day(instants):
        days = local.astype("datetime64[D]").astype("datetime64[us]")
        return Times(days, days)
    latest = offsets[instants.argmax()]
    journal.note(
        f"The clocks change within the data, so all times are at UTC{latest / np.timedelta64(1, 'h'):+g}."
    )
    return Times(instants + latest, local)


def _at_one_time_of_day(stamps: np.ndarray) -> bool:
    return bool(np.ptp(stamps - stamps.astype("datetime64[D]")) == np.timedelta64(0))
