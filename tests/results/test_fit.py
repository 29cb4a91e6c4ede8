import io

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import bass, noisy_sales, panel, series

NAMES = ["$\\frac$ and $x$", "_hidden", "<b>bold</b>"]


@pytest.fixture(scope="module")
def fit():
    return jd.fit(
        jd.Bass(), series(noisy_sales(16).cumsum(), times=pd.date_range("2020-01-01", periods=16, freq="MS"))
    )


def test_the_forecast_is_the_curve_with_widening_intervals(fit):
    future = fit.forecast(6).to_frame()
    assert list(future) == ["series", "time", "forecast", "lo_80", "hi_80", "lo_95", "hi_95"]
    np.testing.assert_allclose(future.forecast, bass(np.arange(17, 23), *fit.params.iloc[0]))
    assert (np.diff(future[["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]]) >= 0).all()
    assert (future.hi_95 - future.lo_95).is_monotonic_increasing


@pytest.mark.parametrize("kind", ["new", "cumulative", "active"])
def test_asymptotic_intervals_cover_future_observations(kind):
    noise = 0.3 * np.random.default_rng(0).standard_normal((600, 21))
    sales = np.diff(bass(np.arange(22), p=0.02))
    values = {
        "new": sales + noise,
        "cumulative": (sales + noise).cumsum(axis=1),
        "active": sales.cumsum() + noise,
    }[kind]
    last = (
        jd.fit(jd.Bass(), panel(values[:, :18], kind, launch=0))
        .forecast(3, 90)
        .to_frame()
        .query("time == 21")
    )
    assert 0.86 < ((last.lo_90 <= values[:, -1]) & (values[:, -1] <= last.hi_90)).mean() < 0.96


def test_milestones_have_intervals_and_dates(fit):
    _, p, q = fit.params.iloc[0]
    for each in (fit, jd.bootstrap(fit, 200)):
        peak = each.milestones().xs("peak_time", level=1).iloc[0]
        assert peak.lo < peak.estimate == pytest.approx(np.log(q / p) / (p + q), rel=1e-5)
        assert peak.estimate < peak.hi
        assert peak.date_lo < peak.date < peak.date_hi
        assert (peak.date.year, peak.date.month) in [
            (2020, 10),
            (2020, 11),
        ]


def test_the_chance_of_reaching_a_bound_is_its_tail(fit):
    boot = jd.bootstrap(fit, 2000)
    end = boot.forecast(4).to_frame().iloc[-1]
    assert boot.probability(end.hi_80, by=end.time).item() == pytest.approx(0.1, abs=0.02)
    assert boot.probability(10, by="2020-12").item() == 1
    assert boot.probability(1e4, by="2025").item() == 0


def test_comparison_ranks_the_true_model_first(fit):
    table = jd.compare([jd.fit(jd.ShiftedGompertz(), fit.data), fit])
    assert table.index.get_level_values("model").tolist() == ["Bass", "ShiftedGompertz"]
    assert table.delta_bic.iloc[0] == 0
    with pytest.raises(jd.JaxdiffError, match="same data and scale"):
        jd.compare([fit, jd.fit(jd.ShiftedGompertz(), fit.data, on="levels")])


@pytest.mark.parametrize("kind", ["fit", "components", "hazard", "residuals"])
def test_plots_show_names_as_text(kind):
    fit = jd.fit(jd.Bass(), panel({name: noisy_sales(seed=i) for i, name in enumerate(NAMES)}, "new"))
    figure = fit.plot(kind=kind)
    figure.savefig(io.BytesIO())  # mathematics would fail to typeset here
    assert [axes.get_title("left").replace("\\$", "$").strip() for axes in figure.axes] == NAMES
    assert "<b>" not in fit._repr_html_() + fit.forecast(1)._repr_html_() + fit.data._repr_html_()


def test_leavers_are_drawn():
    figure = jd.fit(jd.Rejection(3), jd.datasets.load("facebook_thesis")).plot()
    assert {"total adopters", "inactive", "forecast", "95% interval"} <= {
        text.get_text() for text in figure.legends[0].texts
    }


@pytest.mark.parametrize(("horizon", "level"), [(0, 80), (2.5, 80), (10**7, 80), (3, 0.8), (3, 100)])
def test_bad_forecast_arguments(fit, horizon, level):
    with pytest.raises(jd.JaxdiffError, match="horizon|level"):
        fit.forecast(horizon, level)
