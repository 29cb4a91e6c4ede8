"""A forecast that is saved, and updated as its data grow."""

import json
import subprocess
import sys
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from benchmarks import subscriptions
from jaxdiff.forecasting.automatic import forecaster
from jaxdiff.options import planned_product
from tests.helpers import ROOT, bass, reference

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning"),
    pytest.mark.xdist_group("updates"),
]
FIXTURES = ROOT / "tests" / "fixtures"
PARTS = ["revised_history", "new_observations", "other"]
BANDS = ["forecast", "lo_80", "hi_80", "lo_95", "hi_95"]
MONTHS = pd.date_range("2021-01-01", periods=30, freq="MS")


def sales(months, names=("north", "south", "west")):
    parts = []
    for place, name in enumerate(names):
        noise = np.random.default_rng(place).lognormal(0, 0.05, len(MONTHS))
        values = np.diff(bass(np.arange(len(MONTHS) + 1), 9000 * (place + 1), 0.005, 0.1)) * noise
        parts.append(pd.DataFrame({"region": name, "month": MONTHS, "sales": values})[:months])
    return pd.concat(parts, ignore_index=True)


def one(months):
    return sales(months, ["north"]).drop(columns="region")


def with_last(table, factor, rows=-1):
    table = table.copy()
    table.loc[table.index[rows], "sales"] *= factor
    return table


@cache
def panel_forecast():
    return jd.forecast(sales(20), 6)


def reopened(forecast, folder):
    forecast.save(folder / "saved.jaxdiff")
    return jd.load(folder / "saved.jaxdiff")


@pytest.mark.slow
def test_two_years_of_a_real_panel_an_update_at_a_time(tmp_path):
    whole = pd.read_csv(reference("carsales_monthly_units.csv", "corpus/learn"), parse_dates=["time"])
    months = pd.date_range("2020-01-01", periods=25, freq="MS")
    complete = (
        whole[whole.time.between("2017-01-01", months[-1])]
        .groupby("series")
        .filter(lambda own: (own.value > 0).sum() == 61)
    )
    names = complete.series.unique()[:9]
    whole = complete[complete.series.isin(names)]
    late, revised = names[-1], names[0]

    def export(month):
        table = whole[(whole.time <= month) & ((whole.series != late) | (month >= months[8]))].copy()
        if month < months[14]:
            table.loc[(table.series == revised) & (table.time == months[12]), "value"] *= 0.5
        table.to_csv(tmp_path / "export.csv", index=False)
        return tmp_path / "export.csv"

    path = tmp_path / "saved.jaxdiff"
    jd.forecast(jd.read(export(months[0]), kind="new"), 6).save(path)
    sizes = []
    for month in months[1:]:
        before = jd.load(path)
        latest = before.update(export(month))
        latest.save(path)
        sizes.append(path.stat().st_size)
        fresh = jd.forecast(jd.read(export(month), kind="new"), 6)
        pd.testing.assert_frame_equal(latest.to_frame(), fresh.to_frame())
        changes = latest.changes.dropna(subset="before")
        old, new = (each.to_frame().set_index(["series", "time"]).forecast for each in (before, fresh))
        places = list(zip(changes.index, changes.time))
        np.testing.assert_allclose(
            changes[PARTS].sum(axis=1), new[places].to_numpy() - old[places].to_numpy()
        )
        assert list(changes.index[changes.revised_history != 0]) == [revised] * (month == months[14])
        assert list(latest.changes.query("status == 'new'").index) == [late] * (month == months[8])
    assert sizes[23] - sizes[15] < 1.3 * (sizes[15] - sizes[7]) + 2000

    # A backtest knows only the final file, which the forecasts from the revision onwards had too.
    keys = ["series", "cutoff", "time"]
    backtest = jd.backtest(jd.Automatic(), jd.read(export(months[-1]), kind="new"), horizon=6, min_train=51)
    record = jd.load(path).track_record
    assert len(record) == 8 * 129 + 81
    since = record[record.cutoff >= months[14]]
    pd.testing.assert_frame_equal(
        since.set_index(keys)[["actual", *BANDS]], backtest.forecasts.set_index(keys)[["actual", *BANDS]]
    )


def test_the_track_record_and_its_scores_are_a_backtests(tmp_path):
    forecast = jd.forecast(sales(16), 3)
    for months in range(17, 21):
        forecast = reopened(forecast, tmp_path).update(sales(months))
    backtest = jd.backtest(jd.Automatic(), sales(20), horizon=3, min_train=16)
    columns = ["series", "cutoff", "time", "step", "actual", *BANDS]
    pd.testing.assert_frame_equal(forecast.track_record[columns], backtest.forecasts[columns])
    scores = ["step", "n", "mdape", "bias", "cover_80", "cover_95"]
    pd.testing.assert_frame_equal(forecast.track_scores("step")[scores], backtest.scores("step")[scores])
    assert len(forecast.plot(kind="track_record").axes) == 3


def test_each_part_of_a_change_is_the_difference_between_two_fresh_forecasts():
    revised = with_last(one(20), 1.2)
    grown = pd.concat([revised, one(22)[20:]])
    row = jd.forecast(one(20), 6).update(grown).changes.iloc[0]
    before, between, after = (
        jd.forecast(table, 6).to_frame().set_index("time").forecast[MONTHS[25]]
        for table in (one(20), revised, grown)
    )
    assert row.time == MONTHS[25]
    assert list(row[["before", "after", *PARTS]]) == pytest.approx(
        [before, after, between - before, after - between, 0]
    )


def test_what_other_series_teach_is_neither_revision_nor_observation():
    grown = pd.concat([sales(20), sales(23).query("region == 'west'")[20:]])
    changes = panel_forecast().update(grown).changes
    assert changes.status.to_dict() == {"west": "updated", "north": "unchanged", "south": "unchanged"}
    assert changes.other.north == changes.change.north != 0
    assert abs(changes.new_observations.west) > abs(changes.other.west)


def test_a_new_setting_counts_as_everything_else():
    saved = jd.forecast(one(20), 6)
    capped = saved.update(one(20), cap=one(20).sales.max())
    row = capped.changes.iloc[0]
    assert row.other == row.change < 0
    assert capped.update(one(20)).to_frame().equals(capped.to_frame())
    with pytest.raises(jd.JaxdiffError, match="Did you mean 'cap'"):
        saved.update(one(21), caps=3)


def test_a_value_outside_the_interval_is_a_surprise():
    saved = jd.forecast(one(20), 6)
    with pytest.warns(jd.JaxdiffWarning, match="below the 95% prediction interval"):
        fallen = saved.update(with_last(one(21), 0.5))
    assert fallen.changes.surprise.item()
    assert "fell from" in repr(fallen)
    assert not saved.update(one(21)).changes.surprise.item()


def test_in_a_panel_one_miss_in_twenty_is_no_surprise_but_a_collapse_or_a_common_fall_is():
    names = [f"shop {place}" for place in range(60)]
    saved = jd.forecast(sales(20, names), 3)
    ahead = saved.to_frame().groupby("series", sort=False).first()

    def updated(values):
        rows = pd.DataFrame({"region": names, "month": MONTHS[20], "sales": values})
        return saved.update(pd.concat([sales(20, names), rows])).changes

    usual = np.where(np.arange(60) < 3, 0.98 * ahead.lo_95, ahead.forecast)
    assert list(updated(usual)[["outside", "surprise"]].sum()) == [3, 0]
    collapse = updated(np.where(np.arange(60) == 40, 1, usual))
    assert list(collapse.index[collapse.surprise]) == [collapse.index[0]] == ["shop 40"]
    assert updated(0.98 * ahead.lo_95.to_numpy()).surprise.all()


def test_new_and_vanished_series_are_named_and_their_settings_do_not_fail(tmp_path):
    saved = jd.forecast(sales(20), 6, cap={"west": 9000, "north": 5000})
    with pytest.warns(jd.JaxdiffWarning, match="No longer in the data.*west"):
        updated = reopened(saved.update(sales(21, ["north", "south", "east"])), tmp_path)
    assert updated.changes.status[["west", "east"]].tolist() == ["vanished", "new"]
    assert "Took the cap to be 5,000 for north." in updated.notes


def test_a_vanished_series_keeps_its_cap_when_another_is_given_one(tmp_path):
    saved = jd.forecast(sales(20), 6, cap={"west": 9000}).update(sales(21, ["north", "south"]))
    capped = reopened(saved.update(cap={"north": 5000}), tmp_path)
    notes = " ".join(capped.update(sales(22)).notes)
    assert "9,000 for west" in notes
    assert "5,000 for north" in notes


def test_a_launch_is_updated_from_its_own_sales_alone():
    planned = jd.forecast(planned_product(jd.read(sales(30)), "2021-01"), 6, like=jd.read(sales(30)))
    with pytest.raises(jd.JaxdiffError, match="only the new product's sales"):
        planned.update(sales(2))


def test_a_new_column_of_a_wide_file_is_a_new_series_unless_columns_were_chosen():
    before, after = (
        table.pivot(index="month", columns="region", values="sales").reset_index()
        for table in (sales(20, ["north", "south"]), sales(21))
    )
    assert list(jd.forecast(before, 3).update(after).data.names) == ["north", "south", "west"]
    assert len(jd.forecast(before.drop(columns="south"), 3).update(after).data) == 3
    chosen = jd.read(before, value=["north", "south"])
    assert list(jd.forecast(chosen, 3).update(after).data.names) == ["north", "south"]


@pytest.mark.parametrize("choice", [{"end": "2022-08"}, {"cells": "A1:B21"}])
def test_an_update_reads_past_the_old_end(tmp_path, choice):
    one(22).to_csv(tmp_path / "sales.csv", index=False)
    saved = jd.forecast(jd.read(tmp_path / "sales.csv", **choice), 3)
    assert len(saved.update(tmp_path / "sales.csv").track_record) == 2


def test_an_export_may_lose_its_title(tmp_path):
    path = tmp_path / "sales.csv"
    path.write_text("Sales report\nMade today\n" + one(20).to_csv(index=False))
    saved = jd.forecast(path, 3)
    path.write_text(one(21).to_csv(index=False))
    assert saved.update(path).changes.status.item() == "updated"
    path.write_text(one(21).rename(columns={"month": "when"}).to_csv(index=False))
    with pytest.raises(jd.JaxdiffError, match="cannot be read as the first one was"):
        saved.update(path)


def test_a_file_with_nothing_new_changes_nothing():
    saved = panel_forecast().update(sales(21))
    with pytest.warns(jd.JaxdiffWarning, match="nothing new"):
        again = saved.update(sales(21)[::-1])
    assert again.to_frame().equals(saved.to_frame())
    assert again.track_record.equals(saved.track_record)
    assert (again.changes.change == 0).all()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (sales(21).eval("sales = sales / 1000"), "now 0.001 times as large"),
        (with_last(sales(21), 100, slice(21, 42)), "of south are now 100 times"),
        (sales(19), "before the saved ones"),
        (sales(21, ["a", "b"]), "None of the saved series"),
        (jd.read(sales(21), every="quarter"), "every 1 month.*every 1 quarter"),
        (jd.read(sales(21), kind="active"), "are 'new', and the new are 'active'"),
    ],
)
def test_data_that_do_not_continue_the_saved_ones_are_refused(source, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        panel_forecast().update(source)


def test_planned_values_keep_their_dates(tmp_path):
    def table(months):
        is_on = np.arange(months) % 4 == 1
        return one(months).assign(promotion=1.0 * is_on).eval("sales = sales * (1 + promotion / 2)")

    saved = jd.forecast(jd.read(table(20), covariates="promotion"), 4, covariates={"promotion": [0, 1, 0, 0]})
    fresh = jd.forecast(jd.read(table(21), covariates="promotion"), 4, covariates={"promotion": [1, 0, 0, 0]})
    pd.testing.assert_frame_equal(reopened(saved, tmp_path).update(table(21)).to_frame(), fresh.to_frame())
    restated = table(21)
    restated.loc[17, "promotion"] = 0
    changes = saved.update(restated).changes
    assert changes.status.item() == "revised"
    assert changes.revised_history.item() != 0


def test_a_forecast_from_before_launch_meets_its_first_sales(tmp_path):
    planned = jd.read(pd.DataFrame({"month": ["2020-12"], "sales": [None]}), launch="2020-12")
    like = sales(30, ["a", "b", "c"])
    updated = reopened(jd.forecast(planned, 6, like=like), tmp_path).update(one(2))
    pd.testing.assert_frame_equal(updated.to_frame(), jd.forecast(one(2), 6, like=like).to_frame())
    assert list(updated.track_record.step) == [1, 2]


def test_a_forecast_of_cohorts_is_saved_and_updated_with_its_revenue(tmp_path):
    truth = subscriptions.business("unlike customers", np.random.default_rng(0), customers=2000)
    listed = truth.listed().assign(amount=7.0)
    earlier = pd.Timestamp(truth.today) - pd.offsets.MonthEnd(2)
    saved = jd.forecast(jd.read_cohorts(listed, amount="amount", until=earlier), 4, signups=[10, 20, 30, 40])
    loaded = reopened(saved, tmp_path)
    pd.testing.assert_frame_equal(loaded.revenue.to_frame(), saved.revenue.to_frame())
    now = jd.read_cohorts(listed, amount="amount", until=truth.today)
    updated = loaded.update(now)
    pd.testing.assert_frame_equal(updated.parts, jd.forecast(now, 4, signups=[30, 40, 40, 40]).parts)
    assert (updated.changes.status.item(), len(updated.track_record)) == ("updated", 2)
    with pytest.raises(jd.JaxdiffError, match="old amounts are now 100 times"):
        loaded.update(listed.assign(amount=700.0), end=truth.today)
    with pytest.warns(jd.JaxdiffWarning, match="has ended, because its first period is now in the data"):
        assert loaded.adjust("+10%").update(now).adjustments.empty
    higher = updated.adjust("+10%")
    np.testing.assert_allclose(higher.revenue.to_frame().forecast, 1.1 * updated.revenue.to_frame().forecast)
    np.testing.assert_allclose(higher.parts.existing, 1.1 * updated.parts.existing)


def test_a_saved_fit_is_estimated_again_with_its_own_settings(tmp_path):
    def estimate(table):
        return jd.bootstrap(jd.fit(jd.Bass(q=jd.Between(0.05, 0.2)), table, noise="lognormal"), 50, seed=3)

    updated = reopened(estimate(one(20)), tmp_path).forecast(3).update(one(21))
    pd.testing.assert_frame_equal(updated.to_frame(), estimate(one(21)).forecast(3).to_frame())


def test_saved_numbers_outlast_a_retrained_forecaster(tmp_path, monkeypatch):
    saved = jd.forecast(one(20), 6)
    saved.save(tmp_path / "saved.jaxdiff")
    learnt = forecaster.quantile_moves
    monkeypatch.setattr(forecaster, "quantile_moves", lambda *given: 1.5 * learnt(*given) + 0.2)
    assert (jd.forecast(one(20), 6).to_frame().forecast > 1.05 * saved.to_frame().forecast).all()
    loaded = jd.load(tmp_path / "saved.jaxdiff")
    pd.testing.assert_frame_equal(loaded.to_frame(), saved.to_frame())
    pd.testing.assert_frame_equal(loaded.outlook, saved.outlook)
    np.testing.assert_allclose(loaded.total("series").to_frame()[BANDS], saved.to_frame()[BANDS], rtol=0.01)
    assert "this release would give others" in loaded.notes[-1]
    row = loaded.update(one(21)).changes.iloc[0]
    assert row.other == pytest.approx(jd.forecast(one(20), 6).to_frame().forecast.iloc[-1] - row.before)


def test_a_total_is_not_saved_in_place_of_its_series(tmp_path):
    with pytest.raises(jd.JaxdiffError, match="only that one can be saved"):
        panel_forecast().total().save(tmp_path / "total.jaxdiff")


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "forecast.json":
                document = json.loads(content)
                change(document)
                content = json.dumps(document)
            new.writestr(name, content)
    return target


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document: document.update(format=99), "Upgrade"),
        (lambda document: document.update(levels=[50]), "damaged"),
        (lambda document: document["settings"].update(client="somewhere"), "damaged"),
        (lambda document: document["parts"]["data"]["data"]["names"].pop(), "damaged"),
        (lambda document: document["parts"].pop("tables/status"), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.load(rewritten(FIXTURES / "format5_panel.jaxdiff", tmp_path / "bad.jaxdiff", change))


@pytest.mark.parametrize("name", ["panel", "model", "cohorts"])
def test_format_5_still_opens(name):
    """These files were written when the format was introduced, and must never be regenerated."""
    forecast = jd.load(FIXTURES / f"format5_{name}.jaxdiff")
    expected = pd.read_csv(FIXTURES / "format5_forecasts.csv").query("fixture == @name")
    np.testing.assert_allclose(forecast.to_frame()[BANDS], expected[BANDS], rtol=1e-12)
    assert len(forecast.track_record) == expected.checked.iloc[0] > 0
    assert forecast.adjustments.reason.item() == "new distributor"


@pytest.mark.slow
def test_an_update_that_is_killed_as_it_writes_loses_nothing(tmp_path):
    panel_forecast().save(tmp_path / "saved.jaxdiff")
    earlier = (tmp_path / "saved.jaxdiff").read_bytes()
    sales(21).to_csv(tmp_path / "sales.csv", index=False)
    script = (
        "import os, numpy, jaxdiff.cli.main as cli; "
        "numpy.lib.format.write_array = lambda *_, **__: os.kill(os.getpid(), 9); "
        "cli.main(['update', 'saved.jaxdiff', 'sales.csv'])"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    assert (tmp_path / "saved.jaxdiff").read_bytes() == earlier
