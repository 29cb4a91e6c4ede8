from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxdiff as jd
from benchmarks import cohorts as study
from benchmarks.businesses import business
from jaxdiff.cli.main import main
from tests.helpers import INPUTS, reference

pytestmark = pytest.mark.xdist_group("cohorts")
ALPHA = 0.8
BETA = 4.0


def remaining(ages):
    return np.exp(special.betaln(ALPHA, BETA + np.asarray(ages)) - special.betaln(ALPHA, BETA))


def exact(periods=18, size=100_000, oldest=99):
    cohorts, ages = np.nonzero(np.add.outer(range(periods), range(periods)) < periods)
    table = pd.DataFrame({"cohort": cohorts, "age": ages, "users": (size * remaining(ages)).round()})
    return table[table.age <= oldest]


@cache
def usual():
    return jd.forecast(jd.read_cohorts(exact()), 6, signups=50_000)


def test_customers_are_the_sum_over_cohorts():
    parts = usual().parts
    existing = [100_000 * remaining(np.arange(18) + step).sum() for step in range(1, 7)]
    np.testing.assert_allclose(parts.existing, existing, rtol=3e-3)
    np.testing.assert_allclose(parts.new, 50_000 * remaining(range(6)).cumsum(), rtol=5e-3)
    assert usual().data.to_frame().value.iloc[-1] == pytest.approx(
        100_000 * remaining(range(18)).sum(), rel=1e-5
    )


def test_the_signups_that_a_target_needs_reach_it():
    needed = usual().signups_needed(1_200_000).iloc[0]
    for signups, chance in ((needed.estimate, 0.5), (needed.hi, 0.9)):
        last = jd.forecast(jd.read_cohorts(exact()), 6, signups=signups).paths().query("time == 23")
        assert (last.value >= 1_200_000).mean() == pytest.approx(chance, abs=0.06)
    assert usual().signups_needed(1, by=40).hi.item() == 0


def test_a_young_cohort_borrows_and_an_unusual_one_keeps_its_own_churn():
    table = exact(size=3000)
    table.loc[table.cohort == 12, "users"] = (3000 * remaining(range(6)) ** 2).round()
    kept = jd.forecast(jd.read_cohorts(table), 1, signups=0)._usual_future(0).by_cohort[:, 0]
    last = table.groupby("cohort").users.last().to_numpy()
    assert kept[17] / last[17] == pytest.approx(remaining(1), abs=0.02)
    assert kept[12] / last[12] < remaining(6) / remaining(5) - 0.03


def test_cohorts_that_the_table_stops_following_go_on_by_the_curve():
    forecast = jd.forecast(jd.read_cohorts(exact(oldest=8)), 6, signups=50_000)
    assert any("not followed until now" in note for note in forecast.notes)
    np.testing.assert_allclose(forecast.data.values, usual().data.values, rtol=2e-3)
    np.testing.assert_allclose(forecast.to_frame().forecast, usual().to_frame().forecast, rtol=0.01)


def test_year_twelve_is_within_two_points():
    year_12 = jd.forecast(jd.datasets.load("retention", end=7), 5).to_frame().query("time == 12")
    np.testing.assert_allclose(year_12.forecast, [17.3, 39.4], atol=2)


def test_a_list_has_its_true_history_with_those_who_left_at_once():
    table = pd.read_csv(INPUTS / "start_and_end_dates.csv")
    brief = pd.DataFrame(
        {"start_date": ["2023-03-02", "2023-12-02"], "end_date": ["2023-03-09", "2023-12-09"]}
    )
    history = jd.forecast(jd.read_cohorts(pd.concat([table, brief]))).data.to_frame()
    assert history.value.tolist() == [8, 15, 20, 23, 27, 31, 34, 38, 42, 46, 49, 53]


def test_signups_that_stopped_stay_stopped_and_a_schedule_ends():
    cohorts = jd.read_cohorts(business("stop", "alike", np.random.default_rng(0)).table())
    assert jd.forecast(cohorts, 6).parts.signups.max() <= 1
    with pytest.raises(jd.JaxdiffError, match="longer horizon"):
        jd.forecast(cohorts, signups=[5, 6, 7]).probability(1, by="2030-01")


def test_the_value_of_customers():
    money = {"margin": 10, "acquisition_cost": 15, "discount": np.log(1.1)}
    published = jd.customer_equity(jd.datasets.load("retention", end=7), **money)
    assert published.new_customer["high_end"] == pytest.approx(59.2, abs=0.05)

    cohorts = jd.read_cohorts(exact())
    payments = special.hyp2f1(1, BETA + np.arange(18), ALPHA + BETA + np.arange(18), 1 / 1.1)
    tenures = jd.customer_equity(cohorts, **money, by_tenure=True)
    np.testing.assert_allclose(tenures.estimate, 10 * payments, rtol=1e-3)
    whole = jd.customer_equity(
        jd.bootstrap(jd.fit(jd.Retention(), cohorts), 100), **money, signups=1000
    ).iloc[0]
    assert whole.present == pytest.approx(10 * (payments - 1) @ (100_000 * remaining(range(18))), rel=1e-3)
    assert whole.future == pytest.approx(1000 * (10 * payments[0] - 15) / 0.1, rel=1e-3)
    assert whole.lo < whole.estimate < whole.hi


@pytest.mark.parametrize("kind", ["forecast", "cohorts", "retention", "triangle"])
def test_pictures(kind):
    panel = usual().plot(kind=kind).axes[0]
    assert len(panel.lines) + len(panel.collections) + len(panel.images) >= {
        "cohorts": 7,
        "retention": 19,
    }.get(kind, 1)


def test_the_command_recognises_a_list_and_reports_it(tmp_path, capsys):
    source = str(INPUTS / "start_and_end_dates.csv")
    assert main(["forecast", source, "--target", "150", "--out", str(tmp_path)]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "Active customers stood at 53 in Dec 2023" in printed
    assert "must join each month" in printed
    report = (tmp_path / "report.html").read_text()
    assert all(
        part in report for part in ('class="area', 'class="triangle"', "Who stays", "12 cohorts of 90")
    )
    assert list(pd.read_csv(tmp_path / "parts.csv")) == [
        "series",
        "time",
        "forecast",
        "existing",
        "new",
        "signups",
    ]
    assert main(["forecast", source, "--start", "start_date", "--end", "end_date", "--signups", "0"]) == 0
    assert (
        main(["forecast", str(INPUTS / "pivot_cohorts.csv"), "--model", "retention", "--out", str(tmp_path)])
        == 0
    )
    assert main(["backtest", "retention"]) == 0
    assert "retention-ageing" in capsys.readouterr().out


@pytest.mark.slow
def test_simulated_businesses_are_covered_and_changes_followed():
    table = study.summarised(study.simulated(replicates=8), "sign-ups")
    assert 74 <= table["80% covers"]["all"] <= 88
    assert table["against the totals alone"][["jump", "drop", "stop"]].mean() <= 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
def test_real_curves_beat_constant_churn():
    reference("retention_drugs.csv")
    errors = study.real_curves().loc["mean"]
    assert max(errors["Retention"], errors["forecast"]) < errors["constant churn"] / 2
