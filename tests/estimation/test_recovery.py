import numpy as np
import pytest

import jaxdiff as jd


@pytest.mark.parametrize("relative", [False, True])
def test_a_recovery_study_is_calibrated(relative):
    grid = {"p": [0.02, 0.04], "q": [0.3, 0.45], "delta": [0.05, 0.15]}
    table = jd.recovery(
        jd.Services(m=1), grid, np.arange(1, 26), noise=[0, 0.02], relative=relative, replicates=60
    )
    assert table.loc[0].bias.abs().max() < 1e-4
    assert not table.failed.any()
    assert table.loc[0.02].rejected.between(2, 8).all()
    assert (table.runs == 480).all()


def test_a_recovery_study_can_fit_another_model():
    cases = [{"N1": 50, "N2": 50, "a1": 0.4 - gap, "a2": 0.4 + gap, "c2": 0.02} for gap in (0.0, 0.3)]
    found = [
        jd.recovery(
            jd.NetworkGrowth(2),
            [case],
            np.arange(1, 26),
            noise=[0],
            fit_model=jd.Bass(m=100),
            truth=lambda _: {"q": 0.4, "p": 0.02},
        )
        for case in cases
    ]
    assert found[0].bias.abs().max() < 0.01
    assert found[1].bias.abs().max() > 10
