"""A belief about the ceiling, and the chance that the peak is past."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdiff as jd
from tests.helpers import noisy_sales, noisy_totals, panel, series

FACEBOOK = jd.datasets.load("facebook")


def tops(forecast, how="max"):
    return forecast.paths().groupby("draw").value.agg(how).to_numpy()


def test_the_ceiling_follows_bayes_rule():
    """The plain paths' ceilings, weighed by the belief's density, are the outside truth."""
    data = series(noisy_totals(1)[0, :9])
    plain = tops(jd.forecast(data, 64))
    lo, hi = np.quantile(plain, [0.6, 0.85])
    scale = np.log(hi / lo) / 2 / stats.t.ppf(0.95, 4)
    weights = stats.t.pdf(np.log(plain), 4, np.log(lo * hi) / 2, scale)
    expected = np.quantile(plain, [0.5, 0.025, 0.975], weights=weights, method="inverted_cdf")
    believed = jd.forecast(data, 64, ceiling=jd.Between(lo, hi))
    np.testing.assert_allclose(
        believed.outlook[["ceiling", "ceiling_lo", "ceiling_hi"]].iloc[0], expected, rtol=0.06
    )
    np.testing.assert_allclose(np.quantile(tops(believed), [0.5, 0.025, 0.975]), expected, rtol=0.06)


def test_a_belief_narrows_the_far_future_more_than_the_near():
    plain, believed = (jd.forecast(FACEBOOK, 81, ceiling=each) for each in (None, jd.Between(2000, 4000)))
    before, after = (np.log(each.to_frame().eval("hi_80 / lo_80")) for each in (plain, believed))
    assert after.iloc[0] > 0.8 * before.iloc[0]
    assert after.iloc[-1] < 0.7 * before.iloc[-1]
    assert 1500 < believed.outlook.ceiling_lo.item() < believed.outlook.ceiling_hi.item() < 5000
    assert "cannot tell" in plain.outlook.verdict.item()
    assert "cannot tell" not in believed.outlook.verdict.item()


def test_for_sales_it_is_the_lifetime_total_and_moves_the_peak():
    sales = noisy_sales(10, 0.15)
    small, large = (
        jd.forecast(series(sales, "new"), 64, ceiling=jd.Between(lo, 1.2 * lo)) for lo in (110, 400)
    )
    assert 110 < sales.sum() + np.median(tops(small, "sum")) < 132
    assert 380 < sales.sum() + np.median(tops(large, "sum")) < 500
    assert small.outlook.peak_passed.item() > 2 * large.outlook.peak_passed.item()
    assert small.outlook.peak.item() < large.outlook.peak.item()


@pytest.mark.parametrize("belief", [jd.Between(2, 4), jd.Between(2e9, 4e9)])
def test_a_belief_in_the_wrong_units_is_warned_of(belief):
    with pytest.warns(jd.JaxdiffWarning, match="disagrees with the data"):
        result = jd.forecast(FACEBOOK, ceiling=belief)
    assert 1110 <= result.outlook.ceiling.item() < 1e5


def test_a_series_without_a_belief_is_left_as_it_was():
    data = panel(noisy_totals(2, 10))
    plain, mixed = (
        jd.forecast(data, 5, ceiling=each).to_frame() for each in (None, {0: jd.Between(150, 200)})
    )
    pd.testing.assert_frame_equal(plain[5:], mixed[5:])
    assert not np.allclose(plain.hi_80[:5], mixed.hi_80[:5])


@pytest.mark.parametrize("belief", [3000, (2000, 4000), jd.Between(-1, 4), {"nobody": jd.Between(1, 2)}])
def test_mistakes_are_named(belief):
    with pytest.raises(jd.JaxdiffError, match=r"Between\(2000, 4000\)|series"):
        jd.forecast(FACEBOOK, ceiling=belief)


@pytest.mark.parametrize("kind", ["new", "cumulative"])
def test_the_peak_is_told_in_words(kind):
    sales = noisy_sales(20, 0.1)
    values = sales if kind == "new" else sales.cumsum()
    early, late = (jd.forecast(series(values[:count], kind)).outlook.iloc[0] for count in (6, 20))
    assert early.peak_passed < 0.35
    assert "probably still to come" in early.verdict
    assert late.peak_passed > 0.8
    assert f"probably past ({late.peak_passed:.0%}), in {late.peak:g}" in late.verdict
    assert abs(late.peak - 11.5) < 1


def test_a_peak_that_may_be_past_is_dated_even_if_another_is_likelier():
    slowing, rising = (
        jd.forecast(series(np.array(users), "active")).outlook.verdict.item()
        for users in ([10, 25, 60, 120, 190, 240, 262], [10, 25, 60, 120, 190, 270, 360])
    )
    assert "was in 5" in slowing
    assert "if not" not in rising


def test_before_launch_the_paths_keep_to_the_believed_lifetime_total():
    planned = jd.read(pd.DataFrame({"year": [2030], "sales": [None]}), launch=2030)
    earlier = jd.datasets.load("seven_innovations")
    forecast = jd.forecast(planned, 10, like=earlier, ceiling=jd.Between(9000, 11000))
    outlook = forecast.outlook.iloc[0]
    assert 8000 < outlook.ceiling_lo < outlook.ceiling_hi < 12500
    assert np.quantile(tops(forecast, "sum"), 0.975) < outlook.ceiling_hi


def test_users_that_have_halved_are_past_the_peak_of_their_level():
    outlook = jd.forecast(jd.datasets.load("warcraft")).outlook.iloc[0]
    assert (outlook.stage, outlook.peak_of, outlook.peak.year) == ("declining", "level", 2010)
