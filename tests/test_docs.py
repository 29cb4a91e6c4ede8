"""The README, docs and notebooks run, link to what exists, and name the whole interface."""

import doctest
import inspect
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from benchmarks.marketing import Market
from jaxdiff.cli.main import main
from notebooks.refresh import executed
from tests.helpers import ROOT, noisy_totals

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FIRST_READ = ("README", "getting-started")


@pytest.fixture
def readers_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    years = np.arange(2001, 2021)
    users = pd.DataFrame(
        noisy_totals(3), pd.Index(["Kenya", "Ghana", "Peru"], name="country"), pd.Index(years, name="year")
    )
    users.stack().rename("users").to_csv("users.csv")
    price = 10 * np.exp(0.2 * np.sin(years))
    advertising = np.maximum(12 * np.cos(2.2 * years), 0)
    sales = Market(m=1600.0, q=0.25).sales(price, advertising) + 2 * np.cos(3 * years)
    columns = {"year": years, "sales": sales, "price": price, "advertising": advertising}
    pd.DataFrame(columns).round(1).to_csv("sales.csv", index=False)
    rng = np.random.default_rng(0)
    starts = np.datetime64("2023-01-01") + rng.integers(0, 731, 2000)
    ends = starts + 30 * rng.geometric(rng.beta(1.5, 12, 2000))
    ends[ends > starts.max()] = np.datetime64("NaT")
    plans = rng.choice(["basic", "pro"], 2000)
    pd.DataFrame({"start": starts, "end": ends, "plan": plans}).to_csv("subscriptions.csv", index=False)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem in FIRST_READ else pytest.mark.slow)
        for page in PAGES
        if re.search("```(python|sh)", page.read_text())
    ],
)
def test_examples_run(page, readers_files):
    names = {"__name__": "example"}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            assert [main(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * len(code.splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower(), anchor


@pytest.mark.slow
@pytest.mark.xdist_group("docstrings")
@pytest.mark.parametrize("name", jd.__all__)
def test_each_function_explains_its_arguments_and_its_example_runs(name, readers_files):
    functions = {"datasets": jd.datasets.load, "interop": jd.interop.nixtla_forecast}
    if not inspect.isfunction(function := functions.get(name, getattr(jd, name))):
        assert function.__doc__
        return
    text = inspect.getdoc(function)
    assert [each for each in inspect.signature(function).parameters if f"{each}:" not in text] == []
    example = doctest.DocTestParser().get_doctest(text, {"jd": jd, "pd": pd}, name, None, 0)
    assert "Returns:" in text
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed


def test_the_reference_names_the_whole_interface():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in jd.__all__ if not re.search(rf"`{name}[`(.]", text)] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_show_their_figures(path):
    assert "image/png" in path.read_text()
    assert any(
        "image/png" in output.get("data", {})
        for cell in executed(path).cells
        for output in cell.get("outputs", ())
    )
