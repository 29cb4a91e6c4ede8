"""Order quantities for real launches, against ordering the forecast: `python -m benchmarks.orders`."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.launches import STEPS, by_age, known_at, origins
from benchmarks.measuring import markdown
from training import corpus
from training.corpus import Family

TITLES = {
    "dell_weekly": "Dell's products",
    "consoles_japan_weekly": "Consoles in Japan",
    "films_taiwan_weekly": "Films in Taiwan",
}
AGES = (0, 3)
TERMS = ((3, 1), (1, 1), (1, 3))  # the margin, and the cost of a unit left over


def orders(family: Family, age: int) -> Iterator[pd.DataFrame]:
    for products, ended in origins(family, age):
        forecast = jd.forecast(known_at(family, products, age), STEPS, pool=False, like=family.read(ended))
        demand = pd.Series(
            {name: np.nansum(by_age(each, age + STEPS)[age:]) for name, each in products.items()}
        )
        point = forecast.to_frame().groupby("series").forecast.sum()
        for margin, cost in TERMS:
            yield forecast.order_quantity(margin, cost).assign(
                demand=demand, point=point, margin=margin, cost=cost
            )


def score(table: pd.DataFrame) -> dict[str, float]:
    """Profits are in percent of what perfect foresight would have earned."""

    def profit(quantity: pd.Series) -> float:
        sold = np.minimum(quantity, table.demand)
        earned = table.margin * sold - table.cost * (quantity - sold)
        return round(100 * earned.sum() / (table.margin * table.demand).sum())

    return {
        "products": len(table),
        "profit": profit(table.quantity),
        "profit from the forecast": profit(table.point),
        "sold out, %": round(100 * (table.demand > table.quantity).mean()),
        "expected to, %": round(100 * table.chance_of_selling_out.mean()),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    families = {each.name: each for use in ("judge", "learn") for each in corpus.families(use)}
    rows = {}
    for name, title in TITLES.items():
        for age in AGES:
            for (margin, cost), own in pd.concat(orders(families[name], age)).groupby(["margin", "cost"]):
                rows[title, age, f"{margin} to {cost}"] = score(own)
    print(markdown(pd.DataFrame(rows).T.rename_axis(["family", "weeks seen", "margin to cost"])))
