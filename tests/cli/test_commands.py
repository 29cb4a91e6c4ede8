import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.cli.main import main
from jaxdiff.models.catalogue import CATALOGUE
from tests.helpers import bass, reference
from tests.models.cases import CASES

COMMAND = [sys.executable, "-m", "jaxdiff"]


def test_forecast_in_each_format(run):
    expected = jd.forecast(jd.datasets.load("facebook"), 3).to_frame()
    np.testing.assert_allclose(
        run("forecast facebook --horizon 3 --format csv").iloc[:, 2:], expected.iloc[:, 2:]
    )
    assert [
        row["forecast"] for row in json.loads(run("forecast facebook --horizon 3 --format json"))
    ] == pytest.approx(list(expected.forecast))
    assert all(
        words in run("forecast facebook")
        for words in ("stood at 1,110 in Mar 2013", "Blended from", "naive trend")
    )


@pytest.mark.parametrize("uncertainty", ["wald", "bootstrap", "bayes"])
def test_fit_with_settings(run, uncertainty):
    table = run(
        f"fit televisions --model bass --set m=1e8 --set q=0.2..0.6 --uncertainty {uncertainty} --format csv"
    )
    assert table.estimate[0] == 1e8
    assert table.lo[2] < 0.27 < table.hi[2]
    assert ("r_hat" in table) == (uncertainty == "bayes")


def test_forecast_with_a_model_a_baseline_and_a_saved_fit(run, tmp_path):
    table = run(
        "forecast televisions --model bass --format csv --out", tmp_path, "--plot", tmp_path / "chart.png"
    )
    np.testing.assert_allclose(
        table.forecast, np.diff(bass(np.arange(15, 21), 99_976_751, 0.020487, 0.256688)), rtol=1e-3
    )
    pd.testing.assert_frame_equal(run("forecast --format csv", tmp_path / "fit.jaxdiff"), table)
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    assert run("forecast televisions --model last-value --format csv --out", tmp_path).forecast.nunique() == 1


def test_covariates_need_a_stated_future(run, tmp_path):
    CASES["generalized-bass"].frame().to_csv(tmp_path / "sales.csv", index=False)
    line = "forecast --model generalized-bass --value adopters --covariates price"
    assert "--future price=hold" in run(line, tmp_path / "sales.csv", status=2)
    flat, cut = (
        run(f"{line} --format csv --future price={path}", tmp_path / "sales.csv", "--out", tmp_path / "out")
        for path in ("hold", "-10%")
    )
    assert (cut.forecast > flat.forecast).all()


def test_joint_models_and_their_options(run, tmp_path):
    CASES["norton-bass"].frame().to_csv(tmp_path / "users.csv", index=False)
    line = "fit --model norton-bass --value active --set shared=p,q m[s_2]=60 --launch s_2=10 --format csv"
    table = run(line, tmp_path / "users.csv", "--out", tmp_path / "out")
    np.testing.assert_allclose(table.estimate, [100, 0.02, 0.4, 60, 0.02, 0.4], rtol=1e-4)


def test_backtest(run, tmp_path):
    table = run(
        "backtest televisions --models bass,linear-trend --set m=1e8 --horizon 2 --scores-by step "
        "--format csv --out",
        tmp_path,
    )
    expected = jd.backtest(
        [jd.Bass(m=1e8), jd.LinearTrend()], jd.datasets.load("televisions"), horizon=2
    ).scores("step")
    np.testing.assert_allclose(table.mdape, expected.mdape)
    assert len(pd.read_csv(tmp_path / "backtest.csv")) == table.n.sum()
    assert "Jun 2013" not in run("backtest facebook --models auto --scores-by cutoff")


def test_simulate_and_the_lists(run):
    table = run("simulate --model bass --set m=100 p=0.01 q=0.3 --times 0..5:0.5 --format csv")
    np.testing.assert_allclose(table.adopters, bass(np.arange(11) / 2), atol=1e-12)
    assert set(CATALOGUE) < set(run("models --format csv").model)
    assert "Associated Press" in " ".join(run("datasets").split())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast facebok", "neither a file nor a bundled set"),
        ("forecast missing.csv", "missing.csv"),
        ("forecast facebook --horizon 0", "horizon"),
        ("forecast facebook --uncertainty bayes", "--model"),
        ("forecast facebook --plot chart.doc", ".png"),
        ("forecast facebook --set m=3", "no setting m"),
        ("fit facebook --model bas", "Did you mean 'bass'"),
        ("fit facebook --model bass --set m", "NAME=VALUE"),
        ("fit facebook --model bass --set m=big", "must be a number"),
        ("fit facebook --model bass --set q=0.6..0.2", "the lower first"),
        ("fit facebook --model bass --set m=5", "below the largest"),
        ("fit facebook --model bass --pool", "--uncertainty bayes"),
        ("fit facebook --model rejection-3 --set variant=4 floor=maybe", "floor"),
        ("fit facebook --model generalized-bass --set cycle=long seasons=4", "cycle"),
        ("backtest facebook --set z=1", "setting z"),
        ("simulate --model bass --set m=1", "needs a value for p and q"),
        ("simulate --model bass --set m=1 p=1 q=1 --times 0..5:0", "--times"),
    ],
)
def test_bad_input_exits_two_with_a_plain_message(run, line, message):
    assert message in run(line, status=2)


def test_the_input_is_never_overwritten(run, tmp_path):
    content = "year,users\n1,1\n2,3\n3,4\n"
    (tmp_path / "forecast.csv").write_text(content)
    assert "overwrite the input" in run("forecast", tmp_path / "forecast.csv", "--out", tmp_path, status=2)
    assert (tmp_path / "forecast.csv").read_text() == content


@pytest.mark.slow
@pytest.mark.parametrize("name", ["world_bank.csv", "eurostat.tsv", "google_trends.csv", "statista.xlsx"])
def test_downloads_become_reports(run, tmp_path, name):
    run(
        "forecast --kind",
        "new" if name == "statista.xlsx" else "active",
        reference(name, "exports"),
        "--out",
        tmp_path,
    )
    assert pd.read_csv(tmp_path / "forecast.csv").iloc[:, 1:].notna().all(axis=None)
    assert "<svg" in (tmp_path / "report.html").read_text()
    assert len(jd.load(tmp_path / "fit.jaxdiff").params)


def test_help_loads_no_heavy_library():
    found = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in found.stderr.splitlines()}
    assert "forecast" in found.stdout
    assert "argparse" in imported
    assert not imported & {"jax", "pandas", "numpy"}


@pytest.mark.slow
def test_the_cache_is_used_mended_and_optional(tmp_path):
    def simulate(cache, *flags):
        line = ["simulate", "--model", "bass", "--set", "m=1", "p=0.1", "q=0.3"]
        found = subprocess.run(
            [*COMMAND, *line, *flags],
            env={"PATH": os.environ["PATH"], "JAXDIFF_CACHE": str(cache)},
            capture_output=True,
            check=True,
        )
        assert not found.stderr
        return found.stdout

    expected = simulate(tmp_path, "--no-cache")
    assert not list(tmp_path.iterdir())
    assert simulate(tmp_path) == expected
    (entry,) = tmp_path.glob("executables/_simulate-*")
    entry.write_bytes(b"damaged")
    assert simulate(tmp_path) == expected
    assert not entry.exists() or entry.read_bytes() != b"damaged"
    (tmp_path / "file").touch()
    assert simulate(tmp_path / "file" / "cannot be made") == expected


def test_no_cache_ends_with_its_command():
    before = os.environ["JAXDIFF_CACHE"]
    assert main(["simulate", "--model", "bass", "--set", "m=1", "p=0.1", "q=0.3", "--no-cache"]) == 0
    assert os.environ["JAXDIFF_CACHE"] == before != "off"


def test_ctrl_c_stops_long_work():
    line = ["fit", "facebook", "--model", "rejection-3", "--uncertainty", "bootstrap", "--draws", "5000000"]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731 - background jobs inherit it ignored
    with subprocess.Popen(
        [*COMMAND, *line], stderr=subprocess.PIPE, text=True, preexec_fn=restore
    ) as process:
        try:
            process.stderr.readline()
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
            assert process.stderr.read() == "Interrupted.\n"
        finally:
            process.kill()


def test_targets_and_totals(run, tmp_path):
    months = pd.date_range("2021-01", periods=30, freq="MS")
    rows = [
        pd.DataFrame({"shop": shop, "region": region, "month": months, "sales": size + np.arange(30) % 5})
        for shop, region, size in (("a", "north", 100), ("b", "north", 200), ("c", "south", 400))
    ]
    pd.concat(rows).to_csv(source := tmp_path / "shops.csv", index=False)
    assert run("forecast --total --format csv", source).forecast[0] == pytest.approx(706, rel=0.03)
    years = run(
        "forecast --total-by region --total-every year --horizon 18 --format csv",
        source,
        "--out",
        tmp_path / "out",
    )
    assert years.series.tolist() == ["north", "north", "south", "south"]
    assert years.time[0] == "2023-01-01"
    np.testing.assert_allclose(years.forecast[::2], [12 * 304, 12 * 402], rtol=0.03)
    assert "Total: south" in (tmp_path / "out" / "report.html").read_text()
    assert "already reached 500, in Jul 2010" in run("forecast facebook --target 500")
    assert "The chance of reaching 1,200 by Mar 2014" in run("forecast facebook --target 1200")
    assert "region" in run("forecast --total-by continent", source, status=2)


def test_a_launch_from_its_predecessors(run, tmp_path):
    (tmp_path / "new.csv").write_text("year,sales\n2030,\n")
    line = "forecast --like seven_innovations --launch 2030 --horizon 4 --format csv --out"
    assert run(line, tmp_path / "out", tmp_path / "new.csv").time.tolist() == [2031, 2032, 2033, 2034]
    assert len(pd.read_csv(tmp_path / "out" / "predecessors.csv")) == 3
    assert "same kind" in run("forecast facebook --like televisions", status=2)


@pytest.mark.slow
def test_a_backtest_takes_its_uncertainty(run):
    found = run("backtest televisions --models bass --horizon 1 --uncertainty bootstrap --format csv")
    expected = jd.backtest(jd.Bass(), jd.datasets.load("televisions"), horizon=1, uncertainty="bootstrap")
    np.testing.assert_allclose(found.interval_score_80, expected.leaderboard().interval_score_80)


@pytest.mark.slow
@pytest.mark.optimised
def test_devices_compares_precisions(run):
    found = run("devices --series 8 --work fit --format csv")
    assert found["dtype"].tolist() == ["float64", "float32"] and (found["agreeing, %"] == 100).all()


def test_a_models_total_says_why_it_is_not_the_sum_of_its_rows(capsys):
    assert main(["forecast", "televisions", "--model", "bass", "--horizon", "10"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "They are the fitted curve" in printed and "median" not in printed


def test_the_list_of_models_is_whole(capsys):
    assert main(["models"]) == 0
    printed = capsys.readouterr().out
    assert "damped-trend" in printed and "more rows" not in printed
