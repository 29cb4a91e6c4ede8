"""How many of the corpus's series the reader has a doubt about. They are good data, so it should be few."""

import warnings
from collections import Counter

import pandas as pd

import jaxdiff as jd
from training.corpus import CORPUS

# Each kind is read under a header that suggests it, so that the check of kinds runs too.
_HEADERS = {"new": "sales", "active": "users", "cumulative": "cumulative"}


def doubted(table: pd.DataFrame, kind: str) -> list[str]:
    with warnings.catch_warnings(action="ignore", category=jd.JaxdiffWarning):
        data = jd.read(table.rename(columns={"value": _HEADERS[kind]}), time="time", by="series")
    return [doubt.text for doubt in data.doubts]


def main() -> None:
    count = 0
    alone: Counter[str] = Counter()
    for family in pd.read_csv(CORPUS / "catalogue.csv").itertuples():
        table = pd.read_csv(CORPUS / family.use / f"{family.name}.csv", keep_default_na=False)
        table = table.drop_duplicates(["series", "time"])
        for text in doubted(table, family.kind):
            print(f"{family.name}, together: {text}")
        for _, own in table.groupby("series"):
            count += 1
            if texts := doubted(own, family.kind):
                alone[f"{family.name}: {texts[0][:32]}"] += 1
    for name, number in alone.most_common():
        print(f"{number:5} alone in {name}")
    print(f"Read alone, {alone.total():,} of {count:,} series are doubted: {alone.total() / count:.2%}.")


if __name__ == "__main__":
    main()
