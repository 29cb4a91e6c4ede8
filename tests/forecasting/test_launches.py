import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import bass, panel, series

RNG = np.random.default_rng(0)
AGES = np.arange(41)


def life(m, q):
    return np.diff(bass(AGES, m, 0.01, q)) * RNG.lognormal(0, 0.05, 40)


EARLIER = {
    f"model {i}": life(1000 * RNG.lognormal(0, 0.3), q) for i, q in enumerate(np.linspace(0.2, 0.4, 12))
}
LIKE = panel(EARLIER, "new", 1950 + AGES[1:])


def miss(result, truth):
    return np.abs(np.log(result.to_frame().forecast / truth)).mean()


def test_before_launch_it_is_the_typical_predecessor():
    empty = jd.read(pd.DataFrame({"year": [2030], "sales": [np.nan]}), launch=2030)
    for data in (empty, series([0.0], "new", [2030])):
        result = jd.forecast(data, 15, like=LIKE)
        assert result.to_frame().time.tolist() == list(range(2031, 2046))
        assert miss(result, np.median(list(EARLIER.values()), axis=0)[:15]) < 0.15
        assert result.outlook.ceiling.item() == pytest.approx(1000, rel=0.25)
        assert 2038 < result.outlook.peak.item() < 2045


def test_it_moves_to_the_products_own_data():
    new = life(8000, 0.36)
    misses = [
        miss(jd.forecast(series(np.append(0, new[:age]), "new"), 6, like=LIKE), new[age : age + 6])
        for age in (0, 1, 6)
    ]
    assert misses[0] > 1.5
    assert misses[1] < 0.5
    assert misses[2] < 0.2
    assert misses[2] < 0.6 * miss(jd.forecast(series(new[:6], "new"), 6), new[6:12])


def test_the_closest_are_named_and_drawn():
    result = jd.forecast(series(3 * EARLIER["model 9"][:12], "new"), 5, like=LIKE)
    first = result.predecessors.iloc[0]
    assert first.predecessor == "model 9"
    assert first.scale == pytest.approx(3)
    assert "model 9" in result.notes[0]
    assert "model 9" in [text.get_text() for text in result.plot().axes[0].texts]


def test_only_age_matters_and_not_the_calendar_or_the_unit():
    new = life(900, 0.3)[:4]
    plain = jd.forecast(series(new, "new"), 5, like=LIKE).to_frame()
    shifted = panel(
        {
            name: 1e3 * np.append(np.zeros(i), each)[: 40 + i]
            for i, (name, each) in enumerate(EARLIER.items())
        },
        "new",
    )
    moved = jd.forecast(series(1e3 * new, "new", [2001, 2002, 2003, 2004]), 5, like=shifted).to_frame()
    np.testing.assert_allclose(moved.iloc[:, 2:] / 1e3, plain.iloc[:, 2:], rtol=1e-6)


@pytest.mark.parametrize("kind", ["cumulative", "active"])
def test_levels_and_a_single_predecessor(kind):
    new = bass(AGES[1:], 500, 0.01, 0.3)
    table = jd.forecast(
        series(new[:2], kind), 10, like=series(bass(AGES[1:], 200, 0.012, 0.28), kind)
    ).to_frame()
    np.testing.assert_allclose(table.forecast, new[2:12], rtol=0.35)
    assert ((table.lo_80 < new[2:12]) & (new[2:12] < table.hi_80)).all()


def test_one_date_takes_the_predecessors_periods():
    weekly = panel(EARLIER, "new", pd.date_range("2020-01-06", periods=40, freq="7D"))
    table = jd.forecast(series([12.0], "new", pd.to_datetime(["2027-01-04"])), 2, like=weekly).to_frame()
    assert table.time.tolist() == list(pd.to_datetime(["2027-01-11", "2027-01-18"]))


def test_kinds_or_periods_that_differ_are_refused():
    with pytest.raises(jd.JaxdiffError, match="same kind"):
        jd.forecast(series([1, 2, 3], "active"), like=LIKE)
    with pytest.raises(jd.JaxdiffError, match="every 1 month.* every 1 year"):
        jd.forecast(series([1, 2, 3], "new", pd.date_range("2020-01", periods=3, freq="MS")), like=LIKE)
