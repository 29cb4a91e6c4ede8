"""The automatic forecast over whole life cycles, on technologies that it did not learn from.

`python -m benchmarks.skill`. docs/evidence/accuracy.md defines the scores.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import markdown
from training import corpus
from training.corpus import FAR_MULTIPLE, Case, Family

QUANTILES = {"lo_95": 0.025, "lo_80": 0.1, "forecast": 0.5, "hi_80": 0.9, "hi_95": 0.975}
_FLOOR = 0.01  # of the highest value so far; errors below it do not count
_ROUNDING = 1.001


class Answers(NamedTuple):
    cases: list[Case]
    quantiles: np.ndarray  # cases x steps x QUANTILES
    outlook: pd.DataFrame


def answers(family: Family, known: dict, cases: dict, pool: bool, ceiling: dict | None = None) -> Answers:
    with warnings.catch_warnings(action="ignore"):
        result = jd.forecast(
            family.read(known),
            FAR_MULTIPLE * family.near,
            pool=pool,
            cap=family.cap or False,
            ceiling=ceiling,
        )
    table = result.to_frame().set_index("series").loc[list(cases), list(QUANTILES)]
    quantiles = table.to_numpy().reshape(len(cases), -1, len(QUANTILES))
    return Answers(list(cases.values()), quantiles, result.outlook.loc[list(cases)])


def alone(family: Family, count: int = 150) -> Answers:
    cases = dict(enumerate(corpus.lone_cases(family, count)))
    return answers(family, {i: case.past for i, case in cases.items()}, cases, pool=False)


def together(family: Family, pool: bool = True) -> Answers:
    parts = [
        answers(family, known, {case.series: case for case in cases}, pool)
        for known, cases in corpus.panel_cases(family)
    ]
    cases, quantiles, outlooks = zip(*parts)
    return Answers(sum(cases, []), np.concatenate(quantiles), pd.concat(outlooks))


def path_scores(family: Family, cases: list[Case], quantiles: np.ndarray) -> dict[str, float]:
    steps = quantiles.shape[1]
    actual = np.array([case.actual(steps) for case in cases])
    floor, last, earlier = np.array([(_FLOOR * c.past.max(), *c.past.iloc[[-1, -3]]) for c in cases]).T[
        ..., None
    ]
    seen = ~np.isnan(actual)
    near = np.arange(steps) < family.near

    def miss(forecast: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(actual, floor) / np.clip(forecast, floor, family.cap or np.inf))

    trend = last + (last - earlier) / 2 * np.cumsum(0.9 ** np.arange(1, steps + 1))

    def against_naive(loss: np.ndarray, among: np.ndarray) -> float:
        return loss[among].mean() / min(np.abs(miss(rule))[among].mean() for rule in (last, trend))

    misses = np.dstack([miss(quantiles[..., i]) for i in range(5)])
    shares = np.array(list(QUANTILES.values()))
    return {
        "near": against_naive(np.abs(misses[..., 2]), seen & near),
        "far": against_naive(np.abs(misses[..., 2]), seen & ~near),
        "pinball": against_naive(2 * (misses * (shares - (misses < 0))).mean(axis=-1), seen),
        "80% covers": 100 * ((misses[..., 1] >= 0) & (misses[..., 3] <= 0))[seen].mean(),
        "95% covers": 100 * ((misses[..., 0] >= 0) & (misses[..., 4] <= 0))[seen].mean(),
    }


def outlook_scores(family: Family, cases: list[Case], outlook: pd.DataFrame) -> dict[str, float]:
    size = family.size
    whole = [pd.concat([c.past, c.future]) for c in cases]
    top, reached = np.array([(life.agg(size), case.past.agg(size)) for life, case in zip(whole, cases)]).T
    scores = {"ceilings broken": 100 * (top > _ROUNDING * outlook.ceiling_hi).mean()}
    if not family.finished:
        return scores
    ours, *guesses = (
        np.abs(np.log(np.minimum(each, family.cap or np.inf) / top)).mean()
        for each in (outlook.ceiling, reached, 2 * reached)
    )
    peak = corpus.true_peaks(cases, outlook.peak_of)
    so_far = np.array([corpus.peak_of(case.past, what) for case, what in zip(cases, outlook.peak_of)])
    now = np.array([case.past.index[-1] for case in cases])
    return scores | {
        "ceiling error": ours,
        "ceiling guess": min(guesses),
        "ceiling covered": 100
        * ((outlook.ceiling_lo <= _ROUNDING * top) & (top <= _ROUNDING * outlook.ceiling_hi)).mean(),
        "peak error": np.abs(outlook.peak - peak).mean(),
        "peak guess": min(np.abs(guess - peak).mean() for guess in (so_far, now, now + family.near)),
        # The true peak is of a smoothed curve, so it is known only to a step.
        "peak covered": 100 * ((outlook.peak_lo - 1 <= peak) & (peak <= outlook.peak_hi + 1)).mean(),
    }


def study(pool: bool) -> pd.DataFrame:
    rows = {}
    for family in corpus.families("judge"):
        cases, quantiles, outlook = together(family) if pool else alone(family)
        rows[family.title] = path_scores(family, cases, quantiles) | outlook_scores(family, cases, outlook)
    table = pd.DataFrame(rows).T.rename_axis("family")
    table.loc["mean"] = table.mean()
    return table


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    return table.round(
        {name: 0 if "cover" in name or "broken" in name else 1 if "peak" in name else 2 for name in table}
    )


if __name__ == "__main__":
    tables = {"Alone": rounded(study(pool=False)), "Together": rounded(study(pool=True))}
    outlooks = pd.DataFrame({name: table.loc["mean", "ceilings broken":] for name, table in tables.items()}).T
    for table in (*(each.loc[:, :"95% covers"] for each in tables.values()), outlooks.rename_axis("series")):
        print(markdown(table), end="\n\n")
