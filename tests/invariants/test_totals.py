"""A total counts everything once, adds only what can be added, and agrees with every other route."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.cli.main import main
from jaxdiff.data.vocabulary import names_rate
from jaxdiff.report.findings import Findings
from tests.helpers import panel, reference, series

YEARS = np.arange(2000, 2020)
RATES = pd.concat(
    pd.DataFrame(
        {
            "country": f"Land {size}",
            "year": YEARS,
            "phones per 100 people": 120 / (1 + np.exp(5 + size / 3 - 0.5 * (YEARS - 2000))),
            "population": size * (YEARS - 1919.0),
        }
    )
    for size in range(1, 5)
)


def rates(table=RATES):
    return jd.forecast(jd.read(table, value="phones per 100 people", kind="active"), 3)


def quietly(table, **keywords):
    with pytest.warns(jd.JaxdiffWarning):
        return jd.read(table, **keywords)


@pytest.mark.parametrize("weights", ["population", {f"Land {size}": size for size in range(1, 5)}])
def test_weights_give_the_weighted_mean_of_the_past_and_of_every_path(weights):
    forecast = rates(RATES.sample(frac=1, random_state=0))
    mean = forecast.total(weights=weights)
    shares = {f"Land {size}": size / 10 for size in range(1, 5)}
    for ours, parts, keys in (
        (mean.data.to_frame(), forecast.data.to_frame(), ["time"]),
        (mean.paths(), forecast.paths(), ["draw", "time"]),
    ):
        expected = parts.assign(value=parts.value * parts.series.map(shares)).groupby(keys).value.sum()
        np.testing.assert_allclose(ours.value, expected)


def test_a_series_counts_towards_a_mean_only_once_it_has_begun():
    table = RATES.query("country != 'Land 4' or year >= 2010")
    first = table.query("year == 2000")
    expected = np.average(first["phones per 100 people"], weights=[1, 2, 3])
    assert rates(table).total(weights="population").data.values[0, 0, 0] == pytest.approx(expected)


def test_rates_without_weights_get_a_warning_and_bad_weights_an_error():
    with pytest.warns(jd.JaxdiffWarning, match="weights="):
        rates().total()
    with pytest.warns(jd.JaxdiffWarning, match="leaves out Land 3 and Land 4, with no weight"):
        rates().total(weights={"Land 1": 1, "Land 2": 1})
    for weights, message in (("area", "population"), ({"Land 1": -1}, "not negative"), (3, "must map")):
        with pytest.raises(jd.JaxdiffError, match=message):
            rates().total(weights=weights)


@pytest.mark.parametrize(
    ("label", "is_rate"),
    [
        *((each, True) for each in ("per_100_people", "Users per capita", "avgPrice", "sales per store")),
        *((each, False) for each in ("sales per month", "persons", "paper sold", "units_per_day")),
    ],
)
def test_a_rate_is_known_by_its_name(label, is_rate):
    assert names_rate(label) == is_rate


def test_the_flag(tmp_path, capsys):
    RATES.to_csv(tmp_path / "rates.csv", index=False)
    words = ["forecast", str(tmp_path / "rates.csv"), "--value", "phones per 100 people", "--kind", "active"]
    assert main([*words, "--weights", "population", "--out", str(tmp_path)]) == 0
    assert "The weighted mean stood at" in " ".join(capsys.readouterr().out.split())
    assert "<h2>Weighted mean" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("blank", ["none", "late", "never", "in turn"])
def test_a_whole_is_not_added_to_its_parts(blank):
    sizes = {"East": 90, "West": 60, "North": 40, "Lakes": 3, "Plains": 4}
    table = pd.DataFrame(
        {name: (size * 1.6 ** np.arange(8)).round() for name, size in sizes.items()}, YEARS[:8]
    )
    table["Freedonia"] = table.sum(axis=1)
    if blank in ("late", "never"):
        table.loc[:2003, "North"] = np.nan
    if blank == "never":
        table["Plains"] = np.nan
    if blank == "in turn":
        table.loc[:2003, "North"] = table.loc[2004:2006, "West"] = np.nan
    data = quietly(table.rename_axis("year").reset_index().melt("year", var_name="area"), kind="new")
    with pytest.warns(jd.JaxdiffWarning) as caught:
        total = jd.forecast(data, 1).total()
    assert any("leaves out Freedonia" in str(each.message) for each in caught)
    assert total.data.values[0, 0, -1] == pytest.approx(table.Freedonia.iloc[-1], rel=0.03)


@pytest.mark.parametrize(
    ("parts", "wholes"),
    [
        (
            ["Germany", "China", "South Africa", "Rest of the world"],
            ["World", "Europe", "EU27", "High income"],
        ),
        (["Europe", "China", "USA", "Other Asia"], ["World"]),
        (["Europe", "Asia", "Africa"], ["World"]),
    ],
)
def test_regions_are_not_added_to_their_countries(parts, wholes):
    with pytest.warns(jd.JaxdiffWarning):
        data = panel({name: np.arange(1.0, 9) for name in parts + wholes}, "new")
        total = jd.forecast(data, 1).total()
    assert total.data.values[0, 0, -1] == 8 * len(parts)


@pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
def test_the_world_banks_countries_have_about_the_mean_of_its_world():
    forecast = jd.forecast(jd.read(reference("world_bank.csv", "exports")), 2)
    people = pd.read_csv(reference("countries.csv")).query("year == 2015").set_index("iso3").population
    weights = pd.Series(forecast.data.attributes["Country Code"], forecast.data.names).map(people)
    last = forecast.total(weights=weights).data.to_frame().iloc[-1]
    assert last.time == 2015
    assert last.value == pytest.approx(
        forecast.data.to_frame().query("series == 'World'").value.iloc[-1], rel=0.02
    )


@pytest.mark.parametrize("last_year", [2013, 2020])
def test_one_series_that_ends_early_or_late_does_not_move_the_end_of_the_past(last_year):
    steady = {name: pd.Series(100.0, range(2000, 2020)) for name in "abc"}
    table = pd.concat(steady | {"d": pd.Series(50.0, range(2000, last_year + 1))}, names=["series", "time"])
    total = jd.forecast(jd.read(table.reset_index(), by="series", kind="active"), 3).total()
    assert total.to_frame().time.iloc[0] == 2020
    assert total.data.values[0, 0, -1] == pytest.approx(350, rel=0.02)
    assert "The data of d" in total.notes[0]


def test_nor_does_one_that_is_larger_than_all_the_others():
    steady = {name: pd.Series(100.0, range(2000, 2020)) for name in "ab"}
    table = pd.concat(steady | {"c": pd.Series(900.0, range(2000, 2015))}, names=["series", "time"])
    total = jd.forecast(jd.read(table.reset_index(), by="series", kind="active"), 3).total()
    assert total.to_frame().time.iloc[0] == 2020


def test_gaps_count_the_same_towards_a_target_a_total_and_a_ceiling():
    whole = jd.forecast(series(np.full(20, 100.0), "new", YEARS), 10)
    gappy = jd.forecast(series(np.full(16, 100.0), "new", np.delete(YEARS, range(5, 9))), 10)
    for target in (700, 2000, 2450):
        dates = [each.when(target, cumulative=True).estimate.item() for each in (whole, gappy, gappy.total())]
        assert len(set(dates)) == 1
    assert gappy.outlook.ceiling.item() == pytest.approx(whole.outlook.ceiling.item())


@pytest.mark.parametrize(("months", "first_year"), [(8, 2024), (20, 2025)])
def test_a_part_year_is_named_and_its_sales_count_towards_a_target(months, first_year):
    forecast = jd.forecast(
        series(np.full(months, 100.0), "new", pd.date_range("2024-03", periods=months, freq="MS")), 14
    )
    years = forecast.total(every="year")
    assert years.to_frame().time.dt.year.iloc[0] == first_year
    assert "The first year" in years.notes[0]
    target = 100 * (months + 2)
    chances = [each.probability(target, first_year, cumulative=True).item() for each in (forecast, years)]
    assert chances[0] == pytest.approx(chances[1], abs=0.07)


def test_a_gap_between_two_weekends_is_filled_with_weekdays_too():
    days = pd.date_range("2021-01-01", "2022-12-31")
    sales = pd.Series(np.where(days.day_of_week > 4, 20.0, 100.0), days)
    gappy = jd.read(sales.drop(pd.date_range("2022-06-06", "2022-09-02")), kind="new")
    history = jd.forecast(gappy, 365).total(every="year").data.to_frame()
    assert history.value.iloc[1] == pytest.approx(sales["2022"].sum())


def test_a_mean_says_when_a_series_joins_it_late():
    parts = {"a": pd.Series(100.0, range(2000, 2020)), "b": pd.Series(50.0, range(2010, 2020))}
    table = pd.concat(parts, names=["series", "time"]).reset_index()
    mean = jd.forecast(jd.read(table, by="series", kind="active"), 3).total(weights={"a": 1, "b": 1})
    assert any("The data of b begin after" in note for note in mean.notes)


@pytest.mark.parametrize(("months", "is_said"), [(24, True), (32, False)])
def test_what_is_sold_already_is_not_said_to_lie_ahead(months, is_said):
    sales = series(np.full(months, 100.0), "new", pd.date_range("2021-01", periods=months, freq="MS"))
    total = jd.forecast(sales, 24).total(every="year")
    assert ("Over the next" in " ".join(Findings(total).answer)) == is_said
