"""Whatever the table and the flags, reading gives data or a `JaxdiffError`, and advice that works."""

import csv
import random
from contextlib import suppress

import pytest

import jaxdiff as jd
from jaxdiff.errors import Refusal
from jaxdiff.notes import MOST_CHOICES

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")

HEADERS = [
    *["date", "year", "month", "quarter", "day", "time", "start_date", "end_date", "cohort", "age", "tenure"],
    *["sales", "users", "y", "value", "price", "spend", "share %", "cap", "floor", "mrr", "size", "Total"],
    *["country", "id", "customer_id", "churned", "series", "unit", "2019", "2020", "2021-03", "", "(none)"],
]
ODD_CELLS = ["", "NA", "-", "inf", "1e999", "-5", "0", "1,5", "12%", "Total", "2020", "9999-12-31", "x", "Q5"]
COLUMNS = [
    lambda row: 2000 + row,
    lambda row: 2018 + row // 4,
    lambda row: f"Q{row % 4 + 1}",
    lambda row: row % 12 + 1,
    lambda row: row,
    lambda row: row % 2,
    lambda row: f"{2020 + row // 12}-{row % 12 + 1:02}-01",
    lambda row: f"2021-{row // 3 % 12 + 1:02}-{row * 7 % 28 + 1:02}",
    lambda row: f"{row % 12 + 1}/{row % 5 + 1}/2022",
    lambda row: f"2022-03-{row % 28 + 1:02}T{row * 5 % 24:02}:30:00+01:00",
    lambda row: 44000 + 31 * row,
    lambda row: "" if row % 3 else f"2023-{row % 12 + 1:02}-15",
    lambda row: (row + 1) ** 2,
    lambda row: round(50 + 40 * (-1) ** row / (row + 1), 2),
    lambda row: ["Kenya", "Peru", "Ghana"][row % 3],
    lambda row: ["yes", "no"][row % 2],
    lambda row: f"c{row}",
    lambda row: 7,
    lambda row: "",
]


def random_table(rng):
    width = rng.randint(1, 5)
    columns = rng.choices(COLUMNS, k=width)
    oddness = rng.choice([0, 0, 0.03, 0.3])
    rows = [
        [rng.choice(ODD_CELLS) if rng.random() < oddness else column(row) for column in columns]
        for row in range(rng.choice([0, 1, 2, 5, 14, 30]))
    ]
    table = [rng.choices(HEADERS, k=width), *rows]
    return list(zip(*table)) if rng.random() < 0.1 else table


def random_flags(rng, headers):
    def column():
        return str(rng.choice([*headers, *headers, "(none)", "(row)"]))

    def columns():
        return [column() for _ in range(rng.randint(1, 3))]

    def time():
        return rng.choice([2005, "2021-06", "2020-02-29", 3, -1e9, "soon", column()])

    options = {
        **dict.fromkeys(["time", "value", "by", "covariates", "flows"], rng.choice([column, columns])),
        **dict.fromkeys(["size", "amount", "customer", "tenure", "churned"], column),
        **dict.fromkeys(["start", "end", "since", "launch"], time),
        "where": lambda: {column(): rng.choice(["Kenya", 7, ""])},
    }
    choices = {
        "kind": ["new", "active", "cumulative"],
        "every": ["hour", "day", "week", "month", "quarter", "year"],
        "unit": ["day", "month", "year"],
        "count": [True],
        "cohorts": [True, "auto", "auto"],
        "across": [True, False],
        "header": [0, 1, 2, 5],
        "cells": ["A1:", "B2:C9", "A3:A", "Z9:"],
        "sheet": [1, "#2"],
        "series": ["Kenya", ["Peru", "sales"]],
        "absent": ["zero", "missing"],
        "missing": ["", 7, "Total"],
        "decimal": [",", "."],
        "dates": ["day-first", "month-first"],
        "time_format": ["%Y", "%Y %m", "%d/%m/%Y", "%Y Q%q"],
    }
    names = rng.sample(
        [*options, *choices, *["kind", "every", "cohorts"] * 3], rng.choice([0, 1, 1, 2, 3, 4])
    )
    return {name: options[name]() if name in options else rng.choice(choices[name]) for name in names}


def read_at_random(seed, path):
    rng = random.Random(seed)
    table = random_table(rng)
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(table)
    flags = random_flags(rng, table[0])
    with suppress(jd.JaxdiffError):
        try:
            data = jd.read(path, **flags)
        except Refusal as refusal:
            assert str(refusal) and len(refusal.choices) <= MOST_CHOICES
            return [flags | choice for choice, _ in zip(refusal.choices, refusal.outcomes)]
        assert data.describe() and "value" in data.as_series().to_frame()
    return []


@pytest.mark.parametrize("first_seed", [0, pytest.param(100, marks=pytest.mark.slow)])
def test_a_random_table_with_random_flags(first_seed, tmp_path):
    path = tmp_path / "table.csv"
    for seed in range(first_seed, first_seed + 100):
        for advised in read_at_random(seed, path):
            assert len(jd.read(path, **advised)), seed
