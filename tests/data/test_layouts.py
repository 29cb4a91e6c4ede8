"""Known series, written in random layouts and formats, and read back."""

import csv
import json
import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.data.sheets import column_letters
from tests.data.spreadsheets import write_ods

NAMES = ["Peru", "Côte d'Ivoire", "Korea, Rep.", "NA", "Gen 10"]
PATTERNS = {
    "YS": ["%Y", "%Y年", "Year %Y", "season of %Y"],
    "QS": ["%YQ%q", "Q%q %Y", "%q/%Y kv", "%Y-%m-%d"],
    "MS": ["%Y-%m", "%b %Y", "%Y%m", "%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%y|%m", "%Y年%m月"],
    "7D": ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %B %Y", "%d%m%Y"],
}
UNUSUAL = {"season of %Y", "%q/%Y kv", "%y|%m", "%d%m%Y", "later", "-999"}


@dataclass(frozen=True)
class Case:
    names: list
    frequency: str
    periods: int
    pattern: str
    shape: str
    header: int
    top: int
    left: int
    suffix: str
    delimiter: str
    missing: str
    extras: frozenset

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)

        def pick(options):
            return options[rng.integers(len(options))]

        shape = pick(["long", "down", "across"])
        frequency = pick(list(PATTERNS))
        return cls(
            names=[NAMES[i] for i in rng.permutation(len(NAMES))[: rng.integers(1, 4)]],
            frequency=frequency,
            periods=int(rng.integers(6, 20)),
            pattern=pick(PATTERNS[frequency]),
            shape=shape,
            header=pick({"long": [0, 1, 1, 2], "down": [1, 1, 2, 3], "across": [1, 1, 2]}[shape]),
            top=pick([0, 0, 2, 4]),
            left=pick([0, 0, 1, 3]),
            suffix=pick(["csv", "csv", "csv", "xlsx", "ods", "json"]),
            delimiter=pick([",", ";", "\t"]),
            missing=pick(["", "n/a", "Not Available", "later", "-999"]),
            extras=frozenset(
                each for each in ("footnote", "second table", "newest first") if rng.random() < 0.3
            ),
        )

    @property
    def truth(self):
        times = pd.date_range("2011-01-01", periods=self.periods, freq=self.frequency)
        rows = [
            (name, time, round(7.3 * 3**place * (step + 2) ** 1.4 + 0.25, 2))
            for place, name in enumerate(self.names)
            for step, time in enumerate(times)
            if (place, step) != (0, 3)
        ]
        return pd.DataFrame(rows, columns=["series", "time", "value"])

    def table(self):
        wide = self.truth.pivot(index="time", columns="series", values="value")[self.names]
        wide = wide.reindex(pd.date_range("2011-01-01", periods=self.periods, freq=self.frequency))
        wide = wide[::-1] if "newest first" in self.extras else wide
        labels = [time.strftime(self.pattern.replace("%q", str(time.quarter))) for time in wide.index]
        cells = [[self.cell(value) for value in row] for row in wide.to_numpy()]
        if self.shape == "across":
            groups = [["", "Users", *[""] * (len(labels) - 1)]][: self.header - 1]
            return [
                *groups,
                ["country", *labels],
                *([name, *row] for name, row in zip(self.names, zip(*cells))),
            ]
        if self.shape == "down":
            header = [
                ["period", *self.names],
                ["Series code", *(f"AB{i}C" for i in range(len(self.names)))],
                ["", *["(thousands)"] * len(self.names)],
            ]
            return header[: self.header] + [[label, *row] for label, row in zip(labels, cells)]
        header = [["country", "period", "users"], ["", "", "(thousands)"]][: self.header]
        return header + [
            [name, label, row[i]] for i, name in enumerate(self.names) for label, row in zip(labels, cells)
        ]

    def cell(self, value):
        if np.isnan(value):
            return self.missing
        return float(value) if self.suffix != "csv" else str(value).replace(".", self.decimal)

    @property
    def decimal(self):
        return "," if self.suffix == "csv" and self.delimiter == ";" else "."

    def write(self, folder):
        rows = [["Our users"], ["Exported for the board"], [], []][: self.top]
        rows += [[""] * self.left + row for row in self.table()]
        rows += [[], ["Source: our own count"]] * ("footnote" in self.extras)
        second = [[], ["Visits"], ["page", "views"], ["a", 1], ["b", 2], ["c", 5]]
        rows += [[""] * self.left * (len(row) > 1) + row for row in second] * ("second table" in self.extras)
        path = folder / f"export.{self.suffix}"
        if self.suffix == "csv":
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file, delimiter=self.delimiter).writerows(rows)
        elif self.suffix == "json":
            path.write_text(json.dumps({"status": "ok", "rows": rows}))
        elif self.suffix == "ods":
            write_ods(path, rows)
        else:
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(path)
        return path

    def keywords(self):
        table = self.table()
        corner = f"{column_letters(self.left + len(table[-1]))}{self.top + len(table)}"
        roles = {
            "across": {"by": "country"},
            "down": {"time": "period", "value": self.names},
            "long": dict(zip(("by", "time", "value"), table[0] if self.header else "123")),
        }
        return roles[self.shape] | {
            "cells": f"{column_letters(self.left + 1)}{self.top + 1}:{corner}",
            "header": self.header,
            "across": self.shape == "across",
            "time_format": self.pattern,
            "missing": self.missing,
            "decimal": self.decimal,
            "kind": "active",
        }

    def is_read_as(self, data):
        found = data.to_frame()
        if not data.clock.dated:
            found["time"] = pd.to_datetime(found.time.astype(str), format="%Y", errors="coerce")
        if len(data) == 1:  # a lone series may be named after its column
            found["series"] = self.names[0]
        return sorted(found.to_numpy().tolist()) == sorted(self.truth.to_numpy().tolist())


SEEDS = [
    pytest.param(seeds, marks=pytest.mark.slow if seeds[0] >= 200 else ())
    for seeds in np.arange(400).reshape(8, -1).tolist()
]


@pytest.mark.parametrize("seeds", SEEDS, ids=lambda seeds: str(seeds[0]))
def test_keywords_always_recover_the_series(tmp_path, seeds):
    for case in map(Case.drawn, seeds):
        assert case.is_read_as(jd.read(case.write(tmp_path), **case.keywords())), case


@pytest.mark.parametrize("seeds", SEEDS, ids=lambda seeds: str(seeds[0]))
def test_guesses_are_right_or_say_that_they_may_not_be(tmp_path, seeds):
    for case in map(Case.drawn, seeds):
        with warnings.catch_warnings(record=True, action="always") as objections:
            try:
                is_right = case.is_read_as(jd.read(case.write(tmp_path), kind="active"))
            except jd.JaxdiffError as refusal:
                is_right = False
                objections.append(refusal)
        needs_a_keyword = bool({case.pattern, case.missing} & UNUSUAL)
        could_be_days = case.frequency == "MS" and case.periods <= 12 and "/" in case.pattern
        assert is_right or (objections and (needs_a_keyword or could_be_days)), case


@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
@pytest.mark.parametrize("seeds", SEEDS, ids=lambda seeds: str(seeds[0]))
def test_a_recipe_reads_the_grown_file_with_nothing_guessed(tmp_path, seeds):
    for case in map(Case.drawn, seeds):
        keywords = {name: case.keywords()[name] for name in ("time_format", "missing", "kind")}
        first = jd.read(case.write(tmp_path), **keywords)
        assert case.is_read_as(first), case
        grown = replace(case, periods=case.periods + 5)
        again = jd.read(grown.write(tmp_path), **json.loads(json.dumps(first.recipe)))
        assert grown.is_read_as(again), case
        assert again.recipe == first.recipe
        assert not [note for note in again.notes if re.search("^Took|overrides", note)]
