import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiff as jd
from tests.helpers import bass, noisy_totals, panel, reference, series

BASELINES = [jd.LastValue(), jd.LinearTrend(), jd.DampedTrend(), jd.SeasonalDrift(4)]
TOTALS = noisy_totals(12)


@pytest.mark.slow
def test_the_published_backtest():
    curves = [jd.Bass(), jd.ShiftedGompertz(), jd.GammaShiftedGompertz(alpha=0.5), jd.GammaShiftedGompertz()]
    data = jd.read(reference("msn_synthetic.csv"), kind="cumulative")
    result = jd.backtest([*curves, jd.LinearTrend()], data, horizon=18, min_train=32, level=())
    published = pd.read_csv(reference("msn_synthetic_ape.csv"), skiprows=1).iloc[:18, 1:11].to_numpy(float)
    ours = result.scores(by="step")[["mdape", "gmape"]].to_numpy().reshape(5, 18, 2)
    np.testing.assert_allclose(np.hstack(ours), published, rtol=0.005)
    np.testing.assert_allclose(
        result.scores().loc[0, ["n", "mdape", "gmape"]].astype(float), [477, 0.51985, 0.45471], rtol=1e-3
    )


@pytest.mark.parametrize("window", [None, 8])
def test_changing_the_future_moves_no_forecast(window):
    changed = TOTALS.copy()
    changed[:, 13:] *= np.random.default_rng(0).uniform(2, 50, (12, 7)).cumsum(axis=1)
    entries = [jd.Bass(), jd.Automatic(), jd.Automatic(pool=False), *BASELINES]
    before, after = (
        jd.backtest(
            entries, panel(values, unit="quarter"), horizon=4, min_train=8, window=window, default_priors=True
        ).forecasts
        for values in (TOTALS, changed)
    )
    past = before.cutoff <= 13
    pd.testing.assert_frame_equal(
        before[past].drop(columns="actual"), after[past].drop(columns="actual"), check_exact=True
    )
    assert (before.forecast[~past] != after.forecast[~past]).all()


@pytest.mark.parametrize("entry", [jd.Bass(), jd.Automatic(), *BASELINES], ids=lambda entry: entry.name)
def test_a_window_equals_a_forecast_from_the_cut_data(entry):
    tested = jd.backtest(entry, panel(TOTALS), horizon=3, min_train=12).forecasts.query("cutoff == 15")
    cut = panel(TOTALS[:, :15])
    direct = (
        jd.forecast(cut, 3) if isinstance(entry, jd.Automatic) else jd.fit(entry, cut).forecast(3)
    ).to_frame()
    np.testing.assert_allclose(tested[direct.columns], direct, rtol=1e-4)


def test_a_sliding_window_forgets_and_keeps_the_launch():
    values = bass(np.arange(1, 25)) + 5 * (np.arange(24) == 2)
    table = jd.backtest([jd.Bass(), jd.LinearTrend()], series(values), horizon=2, window=8).forecasts.query(
        "cutoff == 15"
    )
    np.testing.assert_allclose(
        table.forecast,
        [*values[15:17], *(values[14] + (values[14] - values[7]) / 7 * np.array([1, 2]))],
        rtol=1e-5,
    )


def test_baselines_by_hand():
    data = series([1, 5, 2, 4, 3, 9, 4, 6, 7], "new")
    expected = [
        [7] * 5,
        7 + 0.75 * np.arange(1, 6),
        7 + 1.5 * np.cumsum(0.9 ** np.arange(1, 6)),
        np.array([9, 4, 6, 7, 11.8]) + 2.8,
    ]
    for baseline, values in zip(BASELINES, expected):
        np.testing.assert_allclose(jd.fit(baseline, data).forecast(5).to_frame().forecast, values)


def test_scores_by_hand():
    result = jd.backtest(
        {"naive": jd.LastValue()}, series([1, 2, 4, 5, 10], "active"), horizon=1, min_train=3, level=50
    )
    row = result.scores().iloc[0]
    table = result.forecasts
    expected = {
        "n": 2,
        "mdape": 35,
        "gmape": 1000**0.5,
        "mape": 35,
        "mase": (1 / 1.5 + 5 / (4 / 3)) / 2,
        "rmse": 13**0.5,
        "bias": -35,
        "cover_50": 50,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    penalties = table.hi_50 - table.lo_50 + 4 * (table.actual - table.hi_50).clip(lower=0)
    assert row.interval_score_50 == pytest.approx((penalties / [1.5, 4 / 3]).mean())
    assert result.scores(by=["series", "step"]).columns[:4].tolist() == ["model", "series", "step", "n"]


def test_uneven_observations_are_met_where_they_fall():
    t = np.random.default_rng(0).uniform(0.5, 2, 9).cumsum()
    table = jd.backtest(jd.LinearTrend(), series(3 * t, "active", t), horizon=3, min_train=3).forecasts
    reach = {t[i]: t[i] + 3 * np.median(np.diff(t[: i + 1])) for i in range(2, 8)}
    expected = [later for cutoff, end in reach.items() for later in t if cutoff < later <= end]
    np.testing.assert_allclose(table.actual, 3 * np.array(expected))
    np.testing.assert_allclose(table.forecast, table.actual)


def test_failed_origins_are_reported_and_scored_for_nobody():
    with pytest.warns(jd.JaxdiffWarning, match="Bass could not forecast from 2 of 18"):
        result = jd.backtest(["bass", "last-value"], series(TOTALS[0]), horizon=1, min_train=2)
    assert result.scores().n.tolist() == [16, 16]
    assert result.leaderboard().index[0] == "Bass"
    assert len(result.plot().axes[0].lines) == 2


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([], {}, "one or more"),
        (["bas"], {}, "Did you mean 'bass'"),
        ("bass", {"min_train": 20}, "nothing to forecast"),
        ("bass", {"step": 0}, "step"),
    ],
)
def test_bad_arguments(models, options, message):
    with pytest.raises(jd.JaxdiffError, match=message):
        jd.backtest(models, series(TOTALS[0]), **options)


@settings(max_examples=12)
@given(
    gaps=st.lists(st.sampled_from([0.25, 0.4, 1, 1, 3]), min_size=1, max_size=5),
    factor=st.floats(1, 9),
    kind=st.sampled_from(["cumulative", "active"]),
)
@pytest.mark.slow
def test_nothing_after_a_cutoff_changes_its_forecast_not_even_times(gaps, factor, kind):
    entries = [jd.Bass(), jd.Automatic(), jd.DampedTrend()]
    longer = np.hstack([TOTALS[:3, :14], factor * TOTALS[:3, 14 : 14 + len(gaps)]])
    before, after = (
        jd.backtest(entries, data, horizon=2, min_train=10, default_priors=True).forecasts.query("time <= 14")
        for data in (
            panel(TOTALS[:3, :14], kind),
            panel(longer, kind, np.append(np.arange(1, 15), 14 + np.cumsum(gaps))),
        )
    )
    np.testing.assert_allclose(
        after.iloc[:, 2:].to_numpy(float), before.iloc[:, 2:].to_numpy(float), rtol=1e-9
    )
