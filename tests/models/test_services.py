"""Libai, Muller and Peres (2009), with the closed form for firms rederived."""

import numpy as np
import pytest

import jaxdiff as jd
from tests.helpers import reference, series

CATEGORY = {"m": 1, "p": 0.03, "q": 0.38, "delta": 0.1}
FIRMS = CATEGORY | {"p": [0.005, 0.01, 0.015], "c": 0.08}


def test_the_category():
    active = jd.simulate(jd.Services(), CATEGORY, [1, 5, 10, 20]).active
    np.testing.assert_allclose(active, [0.03329061, 0.23327159, 0.52524856, 0.72376810], atol=1e-8)


def test_firms():
    at_ten = jd.simulate(jd.Competition(), FIRMS, [10]).iloc[0]
    np.testing.assert_allclose(
        at_ten[["active_1", "active_2", "active_3"]], [0.13463671, 0.17508285, 0.21552900], atol=1e-8
    )
    assert at_ten.active == pytest.approx(0.52524856, abs=1e-8)


@pytest.mark.parametrize("churn", ["equal", "size"])
def test_switchers_are_conserved_and_late_entrants_wait(churn):
    curves = jd.simulate(jd.Competition(churn=churn), FIRMS | {"entry": [0, 0, 6]}, np.arange(1, 21))
    np.testing.assert_allclose(curves.switched_in, curves.switched_out, atol=1e-9)
    np.testing.assert_allclose(
        curves.adopters - curves.disadoption - curves.switched_out, curves.active, atol=1e-9
    )
    assert (curves.active_3.loc[:6].abs() < 1e-12).all()
    assert curves.active_3[7] > 0


def test_churn_by_size_favours_the_larger_rival():
    equal, by_size = (
        jd.simulate(jd.Competition(churn=rule), FIRMS, [10]).iloc[0] for rule in ("equal", "size")
    )
    assert by_size.active_3 > equal.active_3
    assert by_size.active_1 < equal.active_1


def test_counts_alone_cannot_identify_attrition():
    data = series(jd.simulate(jd.Services(), CATEGORY, np.arange(1, 26)).active.to_numpy(), "active")
    free = jd.fit(jd.Services(), data).stats.iloc[0]
    assert free.status == "weakly_identified"
    assert all(word in free.message for word in ("m, ", "delta", "Fix one", "gross additions"))
    fixed = jd.fit(jd.Services(m=1), data)
    assert fixed.status.item() == "ok"
    assert fixed.params.delta.item() == pytest.approx(0.1, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "end"), [("germany_pay_tv", None), ("uk_broadband", None), ("nigeria_operators", "2023")]
)
def test_real_markets(name, end):
    fit = jd.fit(jd.Competition(), jd.read(reference(f"{name}.csv"), kind="active", end=end))
    table = fit.fitted
    assert fit.status.isin(["ok", "weakly_identified"]).all()
    assert table.residual.abs().sum() < 0.08 * table.observed.sum()
