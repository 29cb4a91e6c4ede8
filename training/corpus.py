"""Real histories from the corpus, cut into forecasting cases.

The corpus cannot be redistributed. It is read from JAXDIFF_DATA.
"""

import os
import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxdiff as jd

DATA = Path(os.environ.get("JAXDIFF_DATA", Path(__file__).parents[2] / "shared" / "data"))
CORPUS = DATA / "corpus"
NEAR_STEPS = {"yearly": 5, "quarterly": 8, "monthly": 12, "weekly": 8}
FAR_MULTIPLE = 4
LEAST_POINTS = 6
TITLES = {
    "us_household_tech": "US household technologies",
    "cigarettes": "Cigarettes",
    "icct_powertrain_share": "Car powertrains",
    "eurostat_household_internet": "Household internet",
    "social_networks_search": "Searches for social networks",
    "stackoverflow_tools_monthly": "Programming tools",
    "windows_safari_versions": "Windows and Safari versions",
    "dell_weekly": "Dell's products",
    "consoles_japan_weekly": "Consoles in Japan",
    "online_services": "Online services",
    "epa_car_technologies": "Technologies in US cars",
    "solar_australia_monthly": "Rooftop solar in Australia",
    "wikipedia_editors": "Wikipedia's editors",
    "car_services_nyc": "Car services in New York",
}
_PEAK_SMOOTHING = 3  # periods
_UNITS = {"yearly": "year", "quarterly": "quarter", "monthly": "month", "weekly": "week"}


class Family(NamedTuple):
    """The series of one technology. Each is indexed by whole steps, and is NaN in its gaps."""

    name: str
    kind: str
    frequency: str
    cap: float | None
    finished: bool  # whether most of its series have run their course
    histories: dict[str, pd.Series]

    @property
    def title(self) -> str:
        return TITLES.get(self.name, self.name)

    @property
    def near(self) -> int:
        return NEAR_STEPS[self.frequency]

    @property
    def size(self) -> str:
        """How a series' values give its ceiling."""
        return "sum" if self.kind == "new" else "max"

    @property
    def keywords(self) -> dict[str, str]:
        return {"kind": self.kind, "unit": _UNITS[self.frequency]}

    def read(self, histories: dict) -> jd.Data:
        table = pd.concat(histories, names=["series", "time"]).dropna().rename("value").reset_index()
        with warnings.catch_warnings(action="ignore", category=jd.JaxdiffWarning):
            return jd.read(table, time="time", value="value", by="series", **self.keywords)


class Case(NamedTuple):
    series: str
    past: pd.Series
    future: pd.Series  # to the end of the record

    def actual(self, steps: int) -> np.ndarray:
        return self.future.reindex(self.past.index[-1] + np.arange(1, steps + 1)).to_numpy()


def families(use: str) -> list[Family]:
    """Those to "learn" from, or those to "judge" by."""
    catalogue = pd.read_csv(CORPUS / "catalogue.csv").query("use == @use")
    return [
        Family(
            row.name,
            row.kind,
            row.frequency,
            None if pd.isna(row.cap) else float(row.cap),
            row.finished,
            _histories(pd.read_csv(CORPUS / use / f"{row.name}.csv", keep_default_na=False), row.frequency),
        )
        for row in catalogue.itertuples()
    ]


def origins(history: pd.Series, near: int) -> np.ndarray:
    """The places that follow an unbroken run of positive values, and have a near future."""
    run = (history > 0).rolling(LEAST_POINTS).sum().to_numpy()
    return np.flatnonzero(run[: max(len(history) - near, 0)] == LEAST_POINTS)


def lone_cases(family: Family, count: int = 150) -> list[Case]:
    """Random series at random origins. Young series are the likelier, as they are in practice."""
    rng = np.random.default_rng(zlib.crc32(family.name.encode()) + 1)
    usable = [
        (name, own) for name, each in family.histories.items() if len(own := origins(each, family.near))
    ]
    cases = {}
    for index in np.resize(rng.permutation(len(usable)), count):
        name, places = usable[index]
        end = 1 + rng.choice(places, p=1 / places / (1 / places).sum())
        cases[name, end] = Case(name, family.histories[name].iloc[:end], family.histories[name].iloc[end:])
    return list(cases.values())


def panel_cases(
    family: Family, most_series: int = 250, count: int = 4
) -> list[tuple[dict[str, pd.Series], list[Case]]]:
    """At a few cut-offs, all that was known of the family, and the series that could be forecast."""
    histories = dict(list(family.histories.items())[:: -(-len(family.histories) // most_series)])
    steps = {name: each.index[origins(each, family.near)] for name, each in histories.items()}
    cutoffs = np.quantile(
        np.concatenate(list(steps.values())), np.arange(1, count + 1) / (count + 1), method="nearest"
    )
    found = []
    for cutoff in np.unique(cutoffs):
        known = {name: each.loc[:cutoff] for name, each in histories.items() if each.index[0] <= cutoff}
        live = [name for name in known if cutoff in steps[name]]
        found.append((known, [Case(name, known[name], histories[name].loc[cutoff + 1 :]) for name in live]))
    return found


def true_peaks(cases: list[Case], subjects: Iterable[str]) -> np.ndarray:
    return np.array(
        [peak_of(pd.concat([case.past, case.future]), what) for case, what in zip(cases, subjects)]
    )


def peak_of(values: pd.Series, what: str) -> float:
    curve = values.interpolate().diff() if what == "growth" else values
    return curve.rolling(_PEAK_SMOOTHING, center=True, min_periods=1).mean().idxmax()


def _histories(rows: pd.DataFrame, frequency: str) -> dict[str, pd.Series]:
    """Each series from its first positive value."""
    if frequency != "yearly":
        code = {"quarterly": "Q", "monthly": "M", "weekly": "W"}[frequency]
        rows["time"] = pd.PeriodIndex(pd.to_datetime(rows.time), freq=code).asi8
    histories = {}
    for name, own in rows.drop_duplicates(["series", "time"]).groupby("series"):
        values = pd.Series(own.value.to_numpy(float), own.time.to_numpy()).sort_index()
        if (values > 0).any():
            histories[name] = values.reindex(np.arange((values > 0).idxmax(), values.index[-1] + 1))
    return histories
