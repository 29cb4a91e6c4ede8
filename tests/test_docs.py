"""The README, docs and notebooks run, link to what exists, and name the whole interface."""

import doctest
import inspect
import re

import pandas as pd
import pytest

import jaxdiff as jd
from docs.tools import examples, figures
from docs.tools.examples import PAGES
from notebooks.refresh import executed
from tests.helpers import ROOT, reference

FIRST_READ = ("README", "getting-started")
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?")


@pytest.fixture
def readers_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.write_readers_files()


def words_and_numbers(text):
    return NUMBER.sub("#", text).split(), [float(each.replace(",", "")) for each in NUMBER.findall(text)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem in FIRST_READ else pytest.mark.slow)
        for page in PAGES
        if examples.has_examples(page)
    ],
)
def test_examples_run_and_print_what_is_shown(page, readers_files):
    if examples.DOWNLOAD in page.read_text():
        reference(examples.DOWNLOAD)
    for example, printed in examples.outputs_of(page):
        if example[3] is not None:
            (words, numbers), (shown_words, shown_numbers) = map(words_and_numbers, (printed, example[3]))
            assert words == shown_words, "Run `make examples`."
            # Another processor rounds differently, which a sampler's draws magnify.
            assert numbers == pytest.approx(shown_numbers, rel=0.05, abs=0.03), "Run `make examples`."


def test_every_table_of_figures_names_a_study():
    marks = [mark for page in PAGES for mark in figures.MARKED_TABLE.findall(page.read_text())]
    assert len(marks) == len(set(marks)) > 15
    assert all((ROOT / "benchmarks" / f"{study}.py").exists() for study, _ in marks)


def test_the_citation_has_the_packages_version():
    for name, line in (("CITATION.cff", "version: {}"), ("pyproject.toml", 'version = "{}"')):
        assert line.format(jd.__version__) in (ROOT / name).read_text().splitlines()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert f"# {anchor}\n".replace("-", " ") in target.read_text().lower().replace("-", " "), anchor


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
