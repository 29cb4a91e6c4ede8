"""What the automatic forecast gains from what a user knows: events, a belief about the ceiling, and panels.

`python -m benchmarks.knowledge`. The real series are those that the forecaster did not learn from.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks import scipy_peer, skill
from benchmarks.measuring import markdown
from training import corpus
from training.corpus import FAR_MULTIPLE, Case, Family

_LIFT = 1.5
_PROMOTED_SHARE = 0.15  # of the periods
_LEAST_HISTORY = 12
_BELIEF_SPAN = 3.0
_CHANCE_BINS = np.linspace(0, 1, 6)


def promotions(family: Family, count: int = 60) -> dict[str, float]:
    """From nearby errors of single series, with promotions added to their past and their future."""
    rng = np.random.default_rng(0)
    cases = [case for case in corpus.lone_cases(family, 4 * count) if case.past.count() >= _LEAST_HISTORY]
    tables = []
    for name, case in enumerate(cases[:count]):
        values = pd.concat([case.past, case.future[: family.near]])
        is_on = 1.0 * (rng.random(len(values)) < _PROMOTED_SHARE)
        columns = {"series": name, "time": values.index, "plain": values, "promoted": values * _LIFT**is_on}
        drivers = {"promotion": is_on, "noise": rng.standard_normal(len(values))}
        known = {"is_past": values.index <= case.past.index[-1], "floor": case.past.max() / 100}
        tables.append(pd.DataFrame(columns | drivers | known))
    table = pd.concat(tables, ignore_index=True)

    def error(value: str, driver: str | None) -> float:
        shown = table.assign(value=table[value].where(table.is_past))[
            ["series", "time", "value", *filter(None, [driver])]
        ]
        data = jd.read(shown, time="time", value="value", by="series", covariates=driver, **family.keywords)
        both = jd.forecast(data, family.near, (), pool=False).to_frame().merge(table)
        return np.abs(
            np.log(np.maximum(both.forecast, both.floor) / np.maximum(both[value], both.floor))
        ).mean()

    plain = error("plain", None)
    unknown = error("promoted", None)
    return {
        "added error that knowing the dates removes, %": 100
        * (unknown - error("promoted", "promotion"))
        / (unknown - plain),
        "cost of a driver that is noise, %": 100 * (error("plain", "noise") / plain - 1),
    }


def beliefs(family: Family, count: int = 80) -> dict[str, float]:
    """With a belief that spans a factor of three, and is right nine times in ten."""
    cases = corpus.lone_cases(family, count)
    tops = np.array([pd.concat([case.past, case.future]).agg(family.size) for case in cases])
    half = np.log(_BELIEF_SPAN) / 2
    centres = tops * np.exp(half / 1.645 * np.random.default_rng(0).standard_normal(len(tops)))
    ranges = {i: jd.Between(centre / np.exp(half), centre * np.exp(half)) for i, centre in enumerate(centres)}
    numbered = dict(enumerate(cases))
    found = {}
    for label, ceiling in (("alone", None), ("with the belief", ranges)):
        answers = skill.answers(
            family, {i: case.past for i, case in numbered.items()}, numbered, False, ceiling
        )
        scores = skill.path_scores(family, cases, answers.quantiles)
        scores |= skill.outlook_scores(family, cases, answers.outlook)
        found |= {f"{name}, {label}": scores[name] for name in ("far", "80% covers", "ceiling covered")}
    return found


def peak_chances() -> tuple[pd.DataFrame, float]:
    """How often the peak was past, by the chance that was given; and the Brier score over the base rate's."""
    tables = []
    for family in corpus.families("judge"):
        for cases, _, outlook in (skill.alone(family), skill.together(family)) if family.finished else ():
            passed = corpus.true_peaks(cases, outlook.peak_of) <= [case.past.index[-1] for case in cases]
            tables.append(
                pd.DataFrame({"said": outlook.peak_passed, "was": passed, "weight": 1 / len(cases)})
            )
    table = pd.concat(tables, ignore_index=True)
    base_rate = np.average(table.was, weights=table.weight)
    brier = np.average((table.said - table.was) ** 2, weights=table.weight) / (base_rate * (1 - base_rate))
    bins = table.groupby(pd.cut(table.said, _CHANCE_BINS).rename("chance"), observed=True)
    shares = bins.apply(
        lambda own: 100 * own[["said", "was"]].mul(own.weight, axis=0).sum() / own.weight.sum()
    )
    return shares.assign(cases=bins.size()).rename(
        index=lambda own: f"{own.left:.0%} to {own.right:.0%}"
    ), brier


def smooth_totals(rng: np.random.Generator, count: int = 40) -> Family:
    """Bass curves with little noise, launched over twenty years."""
    histories = {}
    for name in range(count):
        curve = scipy_peer.bass(np.arange(46.0), 0.005 * rng.lognormal(0, 0.6), 0.3 * rng.lognormal(0, 0.3))
        totals = rng.lognormal(5, 1) * np.cumsum(np.diff(curve) * rng.lognormal(0, 0.03, 45))
        histories[str(name)] = pd.Series(totals, rng.integers(20) + np.arange(45))
    return Family("Simulated smooth totals", "cumulative", "yearly", None, True, histories)


def small_panels(rng: np.random.Generator, family: Family, count: int = 6) -> Iterator[Family]:
    for _ in range(count):
        names = rng.permutation(list(family.histories))[: rng.integers(3, 11)]
        histories = {name: family.histories[name] for name in names}
        if any(len(corpus.origins(each, family.near)) for each in histories.values()):
            yield family._replace(histories=histories)


def pooled_against_apart(panels: list[Family]) -> float:
    """The ratio of the pinball losses."""
    losses = []
    for pool in (True, False):
        answers = [skill.together(panel, pool) for panel in panels]
        cases: list[Case] = sum((each.cases for each in answers), [])
        quantiles = np.concatenate([each.quantiles for each in answers])
        losses.append(
            skill.path_scores(panels[0], cases, quantiles[:, : FAR_MULTIPLE * panels[0].near])["pinball"]
        )
    return losses[0] / losses[1]


def _by_family(study: Callable[[Family], dict], families: list[Family]) -> pd.DataFrame:
    table = pd.DataFrame({family.title: study(family) for family in families}).T.rename_axis("family")
    table.loc["mean"] = table.mean()
    return table


def pooling(family: Family) -> dict[str, float]:
    small = list(small_panels(np.random.default_rng(0), family))
    return {"whole family": pooled_against_apart([family]), "3 to 10 series": pooled_against_apart(small)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    judged = corpus.families("judge")
    chances, brier_ratio = peak_chances()
    for found in (
        _by_family(pooling, [*judged, smooth_totals(np.random.default_rng(0))]).round(2),
        _by_family(promotions, judged).round(),
        _by_family(beliefs, [family for family in judged if family.finished]).pipe(skill.rounded),
        chances.round(),
        pd.DataFrame(
            {"value": [round(brier_ratio, 2)]}, pd.Index(["Brier score, over the base rate's"], name="score")
        ),
    ):
        print(markdown(found), end="\n\n")
