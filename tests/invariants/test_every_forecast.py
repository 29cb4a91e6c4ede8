"""What must hold for every kind of data, every source of a forecast and every question."""

import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from tests.invariants.worlds import (
    AUTOMATIC,
    CALENDARS,
    FITTED,
    HORIZON,
    POINTS,
    SIZES,
    TOO_SLOW,
    WORLDS,
    fit_of,
    forecast_from,
    forecast_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxdiff.JaxdiffWarning")
BANDS = ["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]
DRAWS = 1000
CHANCE_ERROR = 0.07  # four standard errors of a difference between two shares of so many draws


def marks_of(world, source):
    """The quick tests take every source for sales, and the automatic forecast for every kind."""
    is_quick = world.kind == "new" or source == "automatic"
    return [pytest.mark.xdist_group(world.kind), *([] if is_quick else [pytest.mark.slow])]


def crossing(sources, worlds=WORLDS):
    return pytest.mark.parametrize(
        ("world", "source"),
        [
            pytest.param(world, source, id=f"{world}-{source}", marks=marks_of(world, source))
            for world in worlds
            for source in sources
            if (world.kind, source) not in TOO_SLOW
        ],
    )


EVERY_SOURCE = crossing([*AUTOMATIC, *FITTED])


def paths_of(forecast):
    """Series x draws x steps."""
    return forecast.paths(DRAWS).value.to_numpy().reshape(-1, DRAWS, HORIZON)


def last_values(forecast):
    return forecast.data.to_frame().groupby("series", sort=False).value.last().to_numpy()


def by_name(table):
    return table.sort_values(["series", "time"], ignore_index=True)


@EVERY_SOURCE
def test_every_series_gets_every_step_and_ordered_intervals(world, source):
    table = forecast_of(world, source).to_frame()
    assert table.groupby("series").size().to_dict() == dict.fromkeys(SIZES, HORIZON)
    assert table.time.min() > world.table().time.max()
    assert (np.diff(table[BANDS].to_numpy()) >= 0).all()


@EVERY_SOURCE
def test_nothing_is_negative_and_running_totals_never_fall(world, source):
    forecast = forecast_of(world, source)
    bands = forecast.to_frame()[BANDS].to_numpy().reshape(len(SIZES), HORIZON, -1).swapaxes(1, 2)
    for lines in (bands, paths_of(forecast)):
        assert lines.min() >= 0
        if world.kind == "cumulative":
            before = np.broadcast_to(last_values(forecast)[:, None, None], (*lines.shape[:2], 1))
            assert np.diff(lines, prepend=before).min() >= -1e-9


@crossing(["capped", "moving cap"])
def test_caps_hold(world, source):
    forecast = forecast_of(world, source)
    cap = (world.cap() if source == "capped" else world.moving_cap().max()) * (1 + 1e-12)
    assert max(forecast.to_frame().hi_95.max(), paths_of(forecast).max()) <= cap
    assert world.kind == "new" or forecast.outlook.ceiling_hi.max() <= cap


@EVERY_SOURCE
def test_a_forecast_lies_strictly_inside_its_interval_unless_it_rests_on_a_limit(world, source):
    forecast = forecast_of(world, source)
    table = forecast.to_frame()
    lowest = np.repeat(last_values(forecast) * (world.kind == "cumulative"), HORIZON)
    if source in ("floored", "all known"):
        lowest = np.maximum(lowest, world.floor().max())
    free = table[table.forecast > lowest]
    assert len(free) >= HORIZON
    assert ((free.lo_80 < free.forecast) & (free.forecast < free.hi_80)).all()


@crossing(["automatic", "unpooled"])
def test_a_limit_that_cannot_bind_changes_nothing(world, source):
    free = forecast_of(world, source)
    table = free.to_frame()
    history = free.data.to_frame().value
    top = max(table.hi_95.max(), history.max())
    ends = CALENDARS[world.calendar][[0, -1]]
    below_the_forecast = pd.Series([0, 0.99 * table.lo_95.min()], [ends[1], table.time.min()])
    for limit in (
        {"cap": 1.01 * top},
        {"cap": pd.Series([2 * top, 9 * top], ends)},
        {"floor": below_the_forecast},
    ):
        found = jd.forecast(free.data, HORIZON, pool=source == "automatic", **limit)
        pd.testing.assert_frame_equal(found.to_frame(), table, rtol=1e-9)
    distant = jd.forecast(free.data, HORIZON, pool=source == "automatic", cap=1e9 * top)
    pd.testing.assert_frame_equal(distant.outlook, free.outlook)


@crossing(["capped", "moving cap", "floored"])
def test_a_limit_never_pushes_a_forecast_towards_itself(world, source):
    free, limited = (forecast_of(world, each).to_frame()[BANDS] for each in ("automatic", source))
    away = limited - free if source == "floored" else free - limited
    assert (away >= -1e-9 * free).all(axis=None)


@crossing(["floored", "all known"])
def test_floors_hold(world, source):
    forecast = forecast_of(world, source)
    assert min(forecast.to_frame().lo_95.min(), paths_of(forecast).min()) >= world.floor().max()


@EVERY_SOURCE
def test_the_intervals_hold_as_many_paths_as_they_say(world, source):
    forecast = forecast_of(world, source)
    table = forecast.to_frame()
    lo, hi = (table[name].to_numpy().reshape(-1, 1, HORIZON) for name in ("lo_80", "hi_80"))
    paths = paths_of(forecast)
    slack = 0.01 * (hi - lo) + 1e-9 * hi
    assert (paths < lo - slack).mean(axis=1).max() < 0.1 + CHANCE_ERROR
    assert (paths > hi + slack).mean(axis=1).max() < 0.1 + CHANCE_ERROR


@EVERY_SOURCE
def test_a_chance_is_the_same_by_every_route(world, source):
    forecast = forecast_of(world, source)
    end = forecast.to_frame().time.max()
    history = forecast.data.to_frame().query("series == 'north'").set_index("time").value
    history = history.reindex(CALENDARS[world.calendar]).interpolate()
    paths = paths_of(forecast)[0]
    for cumulative in (False, True) if world.kind == "new" else (False,):
        lines = history.sum() + paths.cumsum(axis=-1) if cumulative else paths
        target = max(np.median(lines.max(axis=-1)), history.max() * 1.001)
        counted = (lines.max(axis=-1) >= target).mean()
        routes = [
            forecast.probability(target, end, cumulative=cumulative),
            forecast.when(target, cumulative=cumulative).chance,
            forecast.total("series").probability(target, end, cumulative=cumulative),
        ]
        if source in FITTED and source != "baseline":
            routes.append(fit_of(world, source).probability(target, end, cumulative=cumulative))
        np.testing.assert_allclose([each["north"] for each in routes], counted, atol=CHANCE_ERROR)


@crossing(["fitted", "bootstrapped"], [world for world in WORLDS if world.kind == "both"])
def test_a_cumulative_target_counts_adopters_and_not_active_users(world, source):
    fit = fit_of(world, source)
    adopters = fit.forecast(HORIZON, output="adopters").to_frame().query("series == 'north'").iloc[-1]
    for asked in (fit, forecast_of(world, source)):
        chances = [
            asked.probability(adopters[bound], adopters.time, cumulative=True)["north"]
            for bound in ("lo_95", "hi_95")
        ]
        assert chances[0] > 0.9
        assert chances[1] < 0.1


@EVERY_SOURCE
def test_a_total_is_the_sum_of_the_paths(world, source):
    forecast = forecast_of(world, source)
    total = forecast.total()
    summed = np.quantile(paths_of(forecast).sum(axis=0), [0.025, 0.1, 0.5, 0.9, 0.975], axis=0)
    np.testing.assert_allclose(total.to_frame()[BANDS], summed.T, rtol=1e-9)
    assert last_values(total) == pytest.approx(last_values(forecast).sum())
    assert world.gaps == any("Gaps" in note for note in total.notes)
    last_period = total.data.clock.text(total.to_frame().time.iloc[-1])
    assert total.probability(0, by=last_period).item() == 1


@crossing(AUTOMATIC)
def test_the_outlook_agrees_with_the_forecast_and_gaps_are_noted(world, source):
    forecast = forecast_of(world, source)
    table = forecast.to_frame().groupby("series", sort=False)
    history = forecast.data.to_frame().groupby("series", sort=False).value
    reached = history.sum() if world.kind == "new" else np.maximum(history.max(), table.forecast.max())
    assert (forecast.outlook.ceiling_hi >= reached * (1 - 1e-9)).all()
    assert (forecast.outlook.ceiling_lo <= forecast.outlook.ceiling).all()
    assert world.gaps == any("Gaps" in note for note in forecast.notes)


@crossing([*AUTOMATIC, "fitted", "baseline"])
def test_the_order_of_rows_does_not_matter(world, source):
    expected = forecast_of(world, source)
    found = forecast_from(world.table()[::-1], world, source)
    pd.testing.assert_frame_equal(by_name(found.to_frame()), by_name(expected.to_frame()), rtol=1e-6)
    if source in AUTOMATIC:
        pd.testing.assert_frame_equal(found.total().to_frame(), expected.total().to_frame(), rtol=1e-6)


@crossing(["unpooled", "fitted", "baseline"])
def test_without_pooling_the_other_series_do_not_matter(world, source):
    young = world.table().query("series == 'south'")[5:]
    together = forecast_from(
        pd.concat([young, world.table().query("series != 'south'")]), world, source
    ).to_frame()
    pd.testing.assert_frame_equal(
        together[:HORIZON], forecast_from(young, world, source).to_frame(), rtol=1e-6
    )


@crossing(
    ["automatic", "unpooled", "capped", "moving cap", "floored", "believed", "fitted", "baseline"],
    [each for each in WORLDS if not each.gaps],
)
def test_a_backtest_scores_what_a_user_would_have_got(world, source):
    entries = {
        "automatic": jd.Automatic(),
        "unpooled": jd.Automatic(pool=False),
        "capped": jd.Automatic(cap=world.cap()),
        "moving cap": jd.Automatic(cap=world.moving_cap()),
        "floored": jd.Automatic(floor=world.floor()),
        "believed": jd.Automatic(ceiling=world.beliefs()),
        "fitted": world.model(),
        "baseline": jd.DampedTrend(),
    }
    scored = jd.backtest(entries[source], world.read(), horizon=2, min_train=22, step=5).forecasts
    known = world.table().groupby("series").head(22)
    got = forecast_from(known, world, source).to_frame().groupby("series").head(2)
    np.testing.assert_allclose(
        by_name(scored)[BANDS], by_name(got)[BANDS], rtol=2e-3 if source == "fitted" else 1e-9
    )


@crossing(["fitted", "bootstrapped", "sampled", "drifting", "driven"])
def test_a_loaded_fit_gives_the_same_answers(world, source, tmp_path):
    fit_of(world, source).save(tmp_path / "fit")
    loaded = jd.load(tmp_path / "fit")
    assert loaded.data.recipe == fit_of(world, source).data.recipe
    pd.testing.assert_frame_equal(loaded.forecast(HORIZON).to_frame(), forecast_of(world, source).to_frame())
    pd.testing.assert_frame_equal(loaded.forecast(HORIZON).paths(20), forecast_of(world, source).paths(20))


@crossing(["automatic", "fitted"], [world for world in WORLDS if world.kind != "both"])
def test_the_adapter_gives_the_same_forecast(world, source):
    table = world.table().rename(columns={"series": "unique_id", "time": "ds", world.kind: "y"})
    model = world.model() if source == "fitted" else None
    found = jd.interop.nixtla_forecast(
        table[["unique_id", "ds", "y"]], HORIZON, [80], model=model, kind=world.kind
    )
    expected = forecast_of(world, source).to_frame()
    assert found.ds.tolist() == expected.time.tolist()
    np.testing.assert_allclose(found.iloc[:, 2:], expected[["forecast", "lo_80", "hi_80"]], rtol=1e-9)


@EVERY_SOURCE
def test_a_saved_forecast_opens_with_the_same_numbers_and_paths(world, source, tmp_path):
    forecast = forecast_of(world, source).adjust("+5%", series="south")
    forecast.save(tmp_path / "saved.jaxdiff")
    loaded = jd.load(tmp_path / "saved.jaxdiff")
    pd.testing.assert_frame_equal(loaded.to_frame(), forecast.to_frame())
    np.testing.assert_array_equal(paths_of(loaded), paths_of(forecast))
    assert loaded.notes == forecast.notes


@crossing(["automatic", "like", "fitted", "bootstrapped", "drifting", "baseline"], WORLDS[1::4])
def test_an_update_is_a_fresh_forecast_and_its_parts_add_up(world, source):
    table = world.table()
    earlier = table[table.time < table.time.max()].copy()
    earlier.loc[POINTS - 2, ["new", "cumulative", "active"]] *= 1.01
    updated = forecast_from(earlier, world, source).update(table)
    pd.testing.assert_frame_equal(updated.to_frame(), forecast_of(world, source).to_frame())
    changes = updated.changes
    np.testing.assert_allclose(
        changes.eval("revised_history + new_observations + other"), changes.eval("after - before")
    )
    assert list(changes.index[changes.revised_history != 0]) == ["north"]


@crossing(["automatic", "capped", "floored", "fitted"])
def test_no_adjustment_breaks_a_bound(world, source):
    forecast = forecast_of(world, source)
    lowest = world.floor().max() if source == "floored" else 0
    highest = world.cap() if source == "capped" else np.inf
    for change in ("+900%", -1e6):
        adjusted = forecast.adjust(change)
        bands = adjusted.to_frame()[BANDS].to_numpy()
        assert (np.diff(bands) >= -1e-9).all()
        for values in (bands, paths_of(adjusted)):
            assert lowest <= values.min() <= values.max() <= highest
        assert world.kind != "cumulative" or np.diff(paths_of(adjusted)).min() >= 0
