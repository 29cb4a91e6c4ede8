"""Whether totals' intervals and targets' chances hold on real series: `python -m benchmarks.totals`."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import markdown
from training import corpus
from training.corpus import Case, Family

_YEAR = {"yearly": 1, "quarterly": 4, "monthly": 12, "weekly": 52}
_CUTOFFS = 10
_MOST_SERIES = 60
_DRAWS = 300
CHANCES = (0.2, 0.5, 0.8)


def futures(family: Family, known: dict, cases: list[Case]) -> tuple[np.ndarray, np.ndarray]:
    """Paths as cases x draws x steps, and what then happened."""
    steps = max(family.near, _YEAR[family.frequency])
    with warnings.catch_warnings(action="ignore"):
        paths = jd.forecast(family.read(known), steps, cap=family.cap or False).paths(_DRAWS)
    by_series = paths.value.to_numpy().reshape(-1, _DRAWS, steps)
    places = pd.Index(paths.series.unique()).get_indexer([case.series for case in cases])
    return by_series[places], np.array([case.actual(steps) for case in cases])


def covered(draws: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Whether the 80% interval of draws, along the last axis, holds each value that is known."""
    lo, hi = np.quantile(draws, [0.1, 0.9], axis=-1)
    return ((lo <= actual) & (actual <= hi))[~np.isnan(actual)]


def outcomes(family: Family) -> Iterator[tuple[str, np.ndarray]]:
    year = _YEAR[family.frequency]
    near = family.near
    for known, cases in corpus.panel_cases(family, _MOST_SERIES, _CUTOFFS):
        paths, actual = futures(family, known, cases)
        if year > 1:
            yield "a year's total", covered(paths[..., :year].sum(axis=-1), actual[:, :year].sum(axis=-1))
        whole = ~np.isnan(actual[:, :near]).any(axis=1)
        paths = paths[whole, :, :near]
        actual = actual[whole, :near]
        if whole.sum() > 1:
            yield "the panel's total", covered(paths.sum(axis=0).T, actual.sum(axis=0))
        for chance in CHANCES:
            # The target that is given this chance of being reached within the near horizon.
            target = np.quantile(paths.max(axis=-1), 1 - chance, axis=1)
            stated = (paths.max(axis=-1) >= target[:, None]).mean(axis=1)
            yield f"events given {chance:.0%}", (actual.max(axis=1) >= target)[np.abs(stated - chance) < 0.05]


def study(use: str = "judge", names: tuple[str, ...] = ()) -> pd.DataFrame:
    rows = {}
    for family in (each for each in corpus.families(use) if not names or each.name in names):
        found = pd.DataFrame(outcomes(family), columns=["what", "hits"]).groupby("what", sort=False).hits
        rows[family.title] = found.apply(lambda hits: 100 * np.concatenate(list(hits)).mean())
    table = pd.DataFrame(rows).T.rename_axis("family").sort_index(axis=1)
    table.loc["mean"] = table.mean()
    return table


if __name__ == "__main__":
    print(markdown(study().round()).replace("nan", ""))
