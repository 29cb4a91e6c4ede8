"""Drivers and plans from the command."""

import numpy as np
import pytest

import jaxdiff as jd
from benchmarks import drivers, marketing
from benchmarks.marketing import Market

pytestmark = [pytest.mark.xdist_group("driven"), pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")]
DRIVEN = "--kind new --value value --drive pace=log(price) --drive p=spend(ads)"


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, past = drivers.simulated(Market(m=2000.0, q=0.1), 1, 20)
    table = data.to_frame()[["time", "value"]].assign(price=past["price"][0], ads=past["ads"][0])
    table.to_csv("sales.csv", index=False)
    return jd.fit(
        marketing.model(), jd.read("sales.csv", value="value", kind="new", covariates=["price", "ads"])
    )


@pytest.mark.slow
def test_a_plan_equals_the_librarys_and_has_a_report(run, fit, tmp_path):
    asked = "--decide price=7..14 --decide ads=0..20 --unit-cost 4 --budget 30 --horizon 6 --format csv"
    table = run(f"plan sales.csv {DRIVEN} {asked} --out plan --plot plan.png")
    best = jd.plan(fit, {"price": (7, 14), "ads": (0, 20)}, jd.Profit(unit_cost=4), 6, budget=30)
    np.testing.assert_allclose(table[["price", "ads"]], best.schedule, atol=1e-6)
    assert "need not be a cause" in (tmp_path / "plan" / "report.html").read_text()
    assert run(f"plan plan/fit.jaxdiff {asked}").equals(table)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_goal_and_the_drivers_are_in_the_report(run, fit, tmp_path):
    future = "--future price=hold --future ads=0 --horizon 4"
    goal = "--target 1300 --cumulative --change price"
    printed = run(f"forecast sales.csv {DRIVEN} {future} {goal} --out report")
    needed = jd.goal_seek(fit, 1300, 24, "price", cumulative=True, covariates={"ads": 0}).estimate.item()
    assert f"price must be {needed:.3g} from now on" in " ".join(printed.split())
    page = (tmp_path / "report" / "report.html").read_text()
    assert "added by ads" in page
    assert "share of the uncertainty" in page


@pytest.mark.slow
def test_a_backtest_sets_a_model_against_itself_with_drivers(run, fit):
    rivals = "--models bass --drive pace=log(price) --set b_pace_price=-2..-1 --future actual"
    scores = run(
        f"backtest sales.csv --kind new --value value {rivals} --horizon 2 --min-train 15 --format csv"
    )
    assert list(scores.model) == ["bass, driven", "bass"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--decide price=1..2", "--drive pace=price"),
        ("--drive price --decide price=1..2", "PARAMETER=COLUMN"),
        (f"{DRIVEN} --decide price=3", "LOWEST..HIGHEST"),
        (f"{DRIVEN} --decide price=3..9 --unit-cost cost", "cost"),
        (f"{DRIVEN} --decide price=3..9 --unit-cost 1..2", "finite number"),
    ],
)
def test_mistakes_are_named(run, fit, flags, words):
    assert words in run(f"plan sales.csv {flags}", status=2)
