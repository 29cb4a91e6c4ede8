"""What is said agrees with the numbers, and is no surer than they are."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.cli.main import main
from jaxdiff.report.findings import Findings
from jaxdiff.report.sections import highlights
from jaxdiff.report.sentences import outlook_of
from jaxdiff.wording import number
from tests.helpers import INPUTS, panel, reference
from tests.invariants.worlds import AUTOMATIC, WORLDS, forecast_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")


@cache
def wandering(kind, unit):
    """Lives of every shape, cut at every age."""
    rng = np.random.default_rng(0)
    growth = rng.normal(0.05, 0.1, (150, 1)) + 0.03 * rng.standard_normal((150, 40)).cumsum(axis=1)
    values = np.exp(growth.cumsum(axis=1) + rng.uniform(0, 0.3, (150, 1)) * rng.standard_normal((150, 40)))
    values = values.cumsum(axis=1) if kind == "cumulative" else values
    return jd.forecast(panel([own[: rng.integers(4, 41)] for own in values], kind, unit=unit))


def assert_one_judgement(forecast):
    outlook = forecast.outlook
    history = forecast.data.to_frame().groupby("series", sort=False)
    is_past = outlook.peak_passed >= 0.5
    assert not is_past[outlook.stage == "growing"].any()
    assert is_past[outlook.stage == "declining"].all()
    assert (is_past == (outlook.peak <= history.time.last()[outlook.index])).all()
    assert ((outlook.peak_lo <= outlook.peak) & (outlook.peak <= outlook.peak_hi)).all()
    assert ((outlook.ceiling_lo <= outlook.ceiling) & (outlook.ceiling <= outlook.ceiling_hi)).all()
    assert outlook.verdict[outlook.stage == "declining"].str.contains("probably past").all()
    has_topped_out = outlook[is_past & (outlook.peak_of == "level") & (outlook.stage == "declining")]
    assert not has_topped_out.verdict.str.contains("top out|cannot tell").any()
    assert not outlook.verdict[outlook.stage == "steady"].str.contains("top out").any()


@pytest.mark.parametrize("unit", ["year", "month"])
@pytest.mark.parametrize("kind", ["new", "active", "cumulative"])
def test_stage_peak_chance_and_ceiling_agree(kind, unit):
    assert_one_judgement(wandering(kind, unit))


@pytest.mark.parametrize("source", AUTOMATIC)
@pytest.mark.parametrize(
    "world", [pytest.param(each, id=str(each), marks=pytest.mark.xdist_group(each.kind)) for each in WORLDS]
)
def test_they_agree_whatever_is_known(world, source):
    assert_one_judgement(forecast_of(world, source))


def test_they_agree_in_the_world_banks_export():
    assert_one_judgement(jd.forecast(jd.read(reference("world_bank.csv", "exports"))))


@pytest.mark.parametrize("kind", ["new", "active", "cumulative"])
def test_no_table_card_or_sentence_has_a_bare_ceiling(kind):
    findings = Findings(wandering(kind, "year"))
    what = "lifetime total" if kind == "new" else "highest level"
    cells = findings.overview[f"{what} (95% interval)"]
    assert "ceiling" not in findings.overview
    assert cells.astype(str).str.fullmatch(r"not yet known|no end in sight|\S+ \(\S+ to \S+\)").all()
    unknown = cells.index[cells == "not yet known"]
    assert len(unknown) > 10
    for name in unknown[:10]:
        outlook = findings.outlook.loc[name]
        assert (what.capitalize(), "Not yet known", "") in highlights(findings, name)
        assert not re.search(rf"(about|near|is) {re.escape(number(outlook.ceiling, 3))}\b", outlook.verdict)


def test_a_panel_does_not_lift_a_ceiling_out_of_proportion():
    data = jd.read(INPUTS / "yearly_panel.csv")
    together, apart = (jd.forecast(data, pool=pool).outlook for pool in (True, False))
    assert (together.ceiling / apart.ceiling).between(1 / 3, 3).all()
    assert "cannot tell the lifetime total of Scooters sold" in together.verdict["Land A"]


def printed(capsys, *words):
    assert main(list(map(str, words))) == 0
    return " ".join("".join(capsys.readouterr()).split())


@pytest.mark.parametrize("model", ["auto", "last-value"])
def test_a_change_compares_like_seasons(model, capsys):
    text = printed(capsys, "forecast", INPUTS / "ends_on_saturday.csv", "--model", model, "--horizon", 14)
    assert "same day of the week" in text
    if model == "auto":
        assert abs(int(re.search(r"median change is ([-+]\d+)%", text)[1])) <= 5
        assert "2 steady" in text


def test_sales_lead_with_their_total_in_their_own_noun(capsys):
    source = INPUTS / "ends_on_saturday.csv"
    text = printed(capsys, "forecast", source, "--series", "birch")
    totals = jd.forecast(jd.read(source, series="birch")).paths().groupby("draw").value.sum()
    assert text.startswith(
        f"Over the next 12 days, the total of downloads is forecast to be {number(totals.median(), 3)}"
    )
    assert "in 2023-07-20, the same day of the week" in text
    assert "sales" not in text


def test_a_long_table_has_the_largest_series_first():
    assert Findings(wandering("active", "year")).overview.latest.is_monotonic_decreasing


def test_a_report_states_what_shaped_it(tmp_path, capsys):
    table = pd.DataFrame({"year": range(2010, 2022), "users": np.arange(5, 65, 5), "price": [9, 8, 10] * 4})
    table.to_csv(tmp_path / "users.csv", index=False)
    flags = (
        "--value users --kind active --covariates price --cap 900 --floor 2 --ceiling 100..300 --horizon 2"
    )
    printed(
        capsys, "forecast", tmp_path / "users.csv", *flags.split(), "--future", "price=7,6", "--out", tmp_path
    )
    report = (tmp_path / "report.html").read_text()
    stated = (
        "cap to be 900",
        "floor to be 2",
        "between 100 and 300",
        "price: 7 and 6",
        "only describes the history",
    )
    assert [words for words in stated if words not in report] == []


def test_a_lost_backtest_and_narrow_intervals_are_owned_up_to(tmp_path, capsys):
    text = printed(capsys, "forecast", "warcraft", "--model", "bass", "--out", tmp_path)
    for page in (text, (tmp_path / "report.html").read_text()):
        assert "lost to the naive trend" in page
        assert re.search("too narrow.*drift", page)
    assert re.search("Bass's 80% intervals.*too narrow.*drift", printed(capsys, "backtest", "warcraft"))
    assert "lost to" not in printed(capsys, "forecast", "facebook")


def test_what_keeps_growing_is_not_called_steady():
    rng = np.random.default_rng(0)
    sales = 1000 * 1.18 ** (np.arange(48) / 12) * rng.lognormal(0, 0.15, (30, 48))
    forecast = jd.forecast(panel(sales, "new", unit="month"), 12)
    change = forecast.to_frame().forecast.to_numpy().reshape(30, 12).sum(axis=1) / sales[:, -12:].sum(axis=1)
    assert (change > 1.15).any()
    assert not (forecast.outlook.stage[change > 1.15] == "steady").any()


def test_a_belief_that_was_given_is_not_advised():
    young = panel([[1, 2.5, 6, 14, 33]], "new")
    assert "A belief about" in jd.forecast(young).outlook.verdict.item()
    verdict = jd.forecast(young, ceiling=jd.Between(100, 1e5)).outlook.verdict.item()
    assert "very wide" in verdict
    assert "A belief about" not in verdict


def test_a_models_lifetime_total_is_no_less_than_what_was_sold():
    sales = 100 * np.random.default_rng(0).lognormal(0, 0.3, 30)
    fit = jd.fit(jd.Bass(), panel([sales], "new"))
    assert fit.milestones().xs("ceiling", level=1).lo.item() < sales.sum()
    assert outlook_of(fit).ceiling_lo.item() == pytest.approx(sales.sum())
