"""Forecasts of real launches from the products that had ended before them: `python -m
benchmarks.launches`.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import markdown
from training import corpus
from training.corpus import Family

FAMILIES = ("dell_weekly", "consoles_japan_weekly", "windows_safari_versions")
AGES = (0, 1, 3, 6, 12)
STEPS = 17
_LEAST_PREDECESSORS = 3
_FLOOR = 0.01  # of a product's highest value; errors below it do not count
_GROUPS = 6  # of origins, which share their predecessors so that Bass can be fitted in batches


def origins(family: Family, age: int) -> Iterator[tuple[dict, dict]]:
    """Some products, cut at this age, and the products that had ended by the earliest of their origins."""
    histories = {name: each for name, each in family.histories.items() if len(each) > age}
    ends = np.sort([each.index[-1] for each in family.histories.values()])
    origin = pd.Series({name: each.index[0] - 1 + age for name, each in histories.items()}).sort_values()
    origin = origin[origin >= ends[_LEAST_PREDECESSORS - 1]]
    for names in filter(len, np.array_split(origin.index.to_numpy(), _GROUPS)):
        ended = {name: each for name, each in family.histories.items() if each.index[-1] <= origin[names[0]]}
        yield {name: histories[name] for name in names}, ended


def by_age(history: pd.Series, steps: int) -> np.ndarray:
    return history.reindex(history.index[0] + np.arange(steps)).to_numpy()


def scaled_mean_curve(products: dict, ended: dict, age: int) -> np.ndarray:
    mean = pd.DataFrame([by_age(each, age + STEPS) for each in ended.values()]).mean().ffill().to_numpy()
    scales = [np.nansum(by_age(each, age)) / mean[:age].sum() if age else 1 for each in products.values()]
    return np.outer(scales, mean[age:])


def known_at(family: Family, products: dict, age: int) -> jd.Data:
    """Before launch, the only row is a zero at the launch itself."""
    return family.read(
        {
            name: each.iloc[:age].ffill() if age else pd.Series(0.0, each.index[:1] - 1)
            for name, each in products.items()
        }
    )


def forecasts(family: Family, age: int, with_bass: bool) -> Iterator[pd.DataFrame]:
    for products, ended in origins(family, age):
        data = known_at(family, products, age)
        earlier = family.read(ended)
        table = jd.forecast(data, STEPS, pool=False, cap=family.cap or False, like=earlier).to_frame()
        table = table.assign(
            actual=np.concatenate([by_age(each, age + STEPS)[age:] for each in products.values()]),
            floor=np.repeat([_FLOOR * each.max() for each in products.values()], STEPS),
            mean_curve=scaled_mean_curve(products, ended, age).ravel(),
        )
        if with_bass and age >= 3:
            model = jd.analogy(jd.fit(jd.Bass(), earlier, default_priors=True))
            bass = jd.fit(model, data, drift=True).forecast(STEPS, ()).to_frame()
            table = table.merge(bass.rename(columns={"forecast": "bass"}), how="left")
            table = table.assign(
                alone=jd.forecast(data, STEPS, pool=False, cap=family.cap or False).to_frame().forecast
            )
        yield table


def score(family: Family, age: int, with_bass: bool = True) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        table = pd.concat(forecasts(family, age, with_bass)).dropna(subset="actual")

    def error(column: str) -> float:
        if column not in table:
            return np.nan
        return np.abs(
            np.log(np.maximum(table[column], table.floor) / np.maximum(table.actual, table.floor))
        ).mean()

    rivals = {
        "against the mean curve": "mean_curve",
        "against Bass": "bass",
        "against no predecessors": "alone",
    }
    return {
        "products": table.series.nunique(),
        "error": error("forecast"),
        **{title: error("forecast") / error(column) for title, column in rivals.items()},
        "80% covers": round(100 * table.actual.between(table.lo_80, table.hi_80).mean()),
    }


if __name__ == "__main__":
    families = [family for family in corpus.families("judge") if family.name in FAMILIES]
    rows = {(family.title, age): score(family, age) for family in families for age in AGES}
    print(markdown(pd.DataFrame(rows).T.rename_axis(["family", "age"]).round(2)).replace("nan", ""))
