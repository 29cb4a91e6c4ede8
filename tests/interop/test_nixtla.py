import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import noisy_totals

statsforecast = pytest.importorskip("statsforecast", reason="run by `make test-interop`")
YEARS = pd.date_range("2001", periods=20, freq="YS")
TABLE = pd.concat(
    pd.DataFrame({"unique_id": f"s{i}", "ds": YEARS, "y": values}) for i, values in enumerate(noisy_totals(8))
).reset_index(drop=True)


def ours(**options):
    return jd.forecast(jd.read(TABLE, by="unique_id", kind="cumulative"), 3, 80, **options).to_frame()


def runner(*models):
    return statsforecast.StatsForecast(list(models), freq="YS")


def test_statsforecast_gets_our_forecast_of_each_series_alone():
    both = runner(jd.interop.NixtlaModel(kind="cumulative", unit="year"))
    for found in (both.forecast(df=TABLE, h=3, level=[80]), both.fit(TABLE).predict(3, level=[80])):
        columns = ["jaxdiff", "jaxdiff-lo-80", "jaxdiff-hi-80"]
        np.testing.assert_allclose(found[columns], ours(pool=False).iloc[:, 2:], rtol=1e-5)


def test_cross_validation_runs_with_a_model_and_with_no_arguments():
    models = jd.interop.NixtlaModel(), jd.interop.NixtlaModel(jd.Bass(), "cumulative", alias="bass")
    found = runner(*models).cross_validation(df=TABLE, h=2, n_windows=2, level=[80, 95])
    np.testing.assert_allclose(found[["jaxdiff", "bass"]], found[["y", "y"]], rtol=0.15)
    assert (found["bass-lo-95"] <= found["bass-lo-80"]).all()


def test_a_whole_table_is_pooled_and_has_their_layout():
    found = jd.interop.nixtla_forecast(TABLE, 3, [80], kind="cumulative")
    theirs = runner(jd.interop.NixtlaModel()).forecast(df=TABLE, h=3, level=[80])
    assert list(found) == list(theirs)
    assert (found.ds == theirs.ds).all()
    np.testing.assert_allclose(found.jaxdiff, ours().forecast)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("frequency", ["YE", "QS", "MS", "BME", "SMS", "W-WED", "D", "B", "h"])
def test_the_dates_are_those_of_statsforecasts_own_models(frequency, zone):
    from statsforecast.models import Naive

    dates = pd.date_range(end="2021-03-26", periods=16, freq=frequency, tz=zone)
    table = pd.DataFrame({"unique_id": "a", "ds": dates, "y": 100.0 + 5 * np.arange(16)})
    theirs = statsforecast.StatsForecast([Naive()], freq=frequency).forecast(df=table, h=4)
    assert jd.interop.nixtla_forecast(table, 4, kind="active").ds.tolist() == theirs.ds.tolist()
