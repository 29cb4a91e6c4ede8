"""The README, docs and notebooks run, link to what exists, and name the whole interface."""

import doctest
import inspect
import re

import pandas as pd
import pytest

import jaxdiff as jd
from docs.tools import examples, figures
from docs.tools.examples import PAGES
from jaxdiff.models.catalogue import CATALOGUE
from notebooks.refresh import executed
from tests.helpers import ROOT, reference

INTERNAL_METHODS = ("structure", "with_settings", "elements", "tree_flatten")
# Users are given these, and do not make them.
RESULTS = ("Data", "Cohorts", "Fit", "Forecast", "Backtest", "Plan", "JaxdiffError", "JaxdiffWarning")
FIRST_READ = ("README", "getting-started")
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?")


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
def test_examples_run_and_print_what_is_shown(page, empty_folder):
    if examples.DOWNLOAD in page.read_text():
        reference(examples.DOWNLOAD)
    for example, printed, warned in examples.outcomes_of(page):
        assert words_and_numbers(warned)[0] == words_and_numbers(example["warned"] or "")[0], (
            "Run `make examples`."
        )
        if example["printed"] is not None:
            (words, numbers), (shown_words, shown_numbers) = map(
                words_and_numbers, (printed, example["printed"])
            )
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


def public_objects():
    """Every public function and class, and the methods that the reference or the manual names."""
    found = {name: getattr(jd, name) for name in jd.__all__}
    found |= {"datasets": jd.datasets.load, "interop": jd.interop.nixtla_forecast}
    del found["core"]
    found |= {f"core.{name}": getattr(jd.core, name) for name in jd.core.__all__}
    for owner in (jd.Fit, jd.Forecast, jd.Backtest, jd.Plan, jd.Model, jd.Data, jd.Cohorts):
        for name, member in vars(owner).items():
            is_internal = name in INTERNAL_METHODS or (issubclass(owner, jd.Data) and name != "to_frame")
            if inspect.isfunction(member) and not name.startswith("_") and not is_internal:
                found[f"{owner.__name__}.{name}"] = member
    return found


@pytest.mark.parametrize("name", public_objects())
def test_help_explains_every_argument_and_what_is_returned(name):
    public = public_objects()[name]
    text = inspect.getdoc(public)
    if inspect.isfunction(public):
        assert "Returns:" in text or inspect.signature(public).return_annotation is None
    if name in RESULTS or "arguments of `Size`" in text:
        return
    arguments = [each for each in inspect.signature(public).parameters if each != "self"]
    assert [each for each in arguments if not re.search(rf"^ +\**{each}: \S", text, re.MULTILINE)] == []


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_models_help_gives_its_equation_parameters_and_source(name):
    model = CATALOGUE[name]()
    text = inspect.getdoc(model)
    assert re.search(r"^    \S+ = ", text, re.MULTILINE) and "Source: " in text
    assert [
        each for each in model.parameters if each not in text and each.rstrip("0123456789") not in text
    ] == []


@pytest.mark.slow
@pytest.mark.xdist_group("docstrings")
@pytest.mark.parametrize("name", public_objects())
def test_the_examples_in_help_run(name, empty_folder):
    text = inspect.getdoc(public_objects()[name])
    example = doctest.DocTestParser().get_doctest(text, {"jd": jd, "pd": pd}, name, None, 0)
    assert example.examples or "." in name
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
