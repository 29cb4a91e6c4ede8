import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import bass, reference

DURABLE = {"m": 100.0, "p": 0.01, "q": 0.3, "lifetime": 5.0, "r": 1.0}


def sales_rate(model, times):
    after, before = (jd.simulate(model, DURABLE, times + side).adopters.to_numpy() for side in (1e-3, -1e-3))
    return (after - before) / 2e-3


def test_with_one_stage_sales_are_first_purchases_plus_a_share_of_the_stock():
    t = np.arange(1.0, 30)
    first_purchases = (bass(t + 1e-3) - bass(t - 1e-3)) / 2e-3
    np.testing.assert_allclose(sales_rate(jd.Replacement(1), t), first_purchases + bass(t) / 5, rtol=1e-4)


def test_sales_tend_to_the_market_over_the_lifetime():
    assert sales_rate(jd.Replacement(6), np.array([200.0])) == pytest.approx(20, rel=1e-4)


def test_the_stock_runs_down_unless_every_unit_is_replaced():
    end = jd.simulate(jd.Replacement(), DURABLE | {"r": 0.5}, [400]).iloc[0]
    assert end.active == pytest.approx(0, abs=1e-6)
    assert [end.first_purchases, end.replacements, end.adopters] == pytest.approx([100, 100, 200])


@pytest.mark.slow
def test_it_fits_the_iphone():
    quarters = pd.read_csv(reference("iphone.csv"))
    years = quarters.groupby(quarters.fiscal_quarter.str[:4].astype(int)).units_millions.sum()
    assert jd.fit(jd.Replacement(), jd.read(years, kind="new")).stats.r2.item() > 0.98
