"""Are drivers' effects recovered, do plans keep their promises, and do drivers help on real series?"""

import warnings

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxdiff as jd
from benchmarks import marketing
from benchmarks.marketing import Market
from benchmarks.measuring import long_table, markdown
from training.corpus import DATA

_POINTS = 30
_DRIFTS = (0.02, 0.1)  # the least and most that the logs of the size and the pace move in a period
_NOISE = 2.0  # sales are some 30 a period


def simulated(
    market: Market, count: int, points: int, seed: int = 0
) -> tuple[jd.Data, dict[str, np.ndarray]]:
    rng = np.random.default_rng(seed)
    drivers = marketing.histories(count, points, rng)
    sales = market.sales(**drivers) + _NOISE * rng.standard_normal((count, points))
    table = long_table(sales).assign(**{name: values.ravel() for name, values in drivers.items()})
    return jd.read(
        table, time="time", value="value", by="series", kind="new", covariates=list(drivers)
    ), drivers


def effects_covered(count: int = 300) -> pd.Series:
    """The percentage of 90% intervals that hold each true effect, in a market whose size is driven too."""
    rng = np.random.default_rng(1)
    market = Market(
        b_pace_price=rng.uniform(-2.5, -0.5, count),
        b_p_ads=rng.uniform(0, 1.2, count),
        carry_ads=rng.uniform(0.1, 0.7, count),
        scale_ads=rng.lognormal(2, 1, count),
        b_m_income=rng.uniform(0, 0.6, count),
    )
    summary = jd.fit(marketing.model(m="income"), simulated(market, count, _POINTS)[0]).summary(90)
    effects = [name for name in Market._fields if name.startswith("b_")]
    return pd.Series({name: _covered(summary.xs(name, level=1), getattr(market, name)) for name in effects})


def rivals_covered(count: int = 200, equal_noise: bool = False) -> pd.Series:
    """The same for two firms, each of whose prices moves its own innovation.

    A joint fit takes each firm's noise to be in proportion to its largest value. `equal_noise` breaks that.
    """
    rng = np.random.default_rng(0)
    effects = np.array([-1.0, -2.0])
    model = jd.Driven(jd.Competition(shared=("q",), delta=0, c=0), p=jd.Log("price"))
    summaries = []
    for _ in range(count):
        prices = 10 * np.exp(0.3 * rng.standard_normal((2, _POINTS)))
        sales = _two_firms(np.array([[0.01], [0.015]]) * (prices / prices[:, :1]) ** effects[:, None])
        noise = _NOISE if equal_noise else _NOISE * sales.max(axis=1, keepdims=True) / sales.max()
        table = long_table(sales + noise * rng.standard_normal(sales.shape)).assign(price=prices.ravel())
        data = jd.read(table, time="time", value="value", by="series", kind="new", covariates="price")
        summaries.append(jd.fit(model, data).summary(90).xs("b_p_price", level=1))
    firms = pd.concat(summaries)
    return pd.Series({f"price of firm {i + 1}": _covered(firms.loc[i], effects[i]) for i in range(2)})


def promises_kept(count: int = 200, points: int = 20, horizon: int = 8) -> pd.Series:
    """Plans are made from fits to noisy sales, and then carried out in the true market."""
    market = Market(m=2000.0, q=0.1)
    data, past = simulated(market, count, points)
    fit = jd.fit(marketing.model(), data, default_priors=True)
    best = jd.plan(fit, {"price": (7, 14), "ads": (0, 20)}, jd.Profit(unit_cost=4), horizon, draws=200)

    def earned(price: np.ndarray, ads: np.ndarray) -> np.ndarray:
        sales = market.sales(np.hstack([past["price"], price]), np.hstack([past["ads"], ads]))
        return ((price - 4) * sales[:, points:] - ads).sum(axis=1)

    planned = (best.schedule[name].to_numpy().reshape(count, horizon) for name in ("price", "ads"))
    held = (past[name][:, -1:].repeat(horizon, axis=1) for name in ("price", "ads"))
    gain = earned(*planned) - earned(*held)
    return pd.Series(
        {
            "gain in its 80% interval": _covered(best.gain, gain),
            "gain, against what was promised": 100 * gain.sum() / best.gain.estimate.sum(),
        }
    )


def promises_under_drift(count: int = 200, points: int = 30, horizon: int = 8, drift: bool = True) -> float:
    """The same where each market's size and pace take random walks, which go on under the plan."""
    rng = np.random.default_rng(2)
    past = marketing.histories(count, points, rng)
    steps = rng.uniform(*_DRIFTS, (count, 1))
    size, pace = np.exp(steps * rng.standard_normal((2, count, points + horizon)).cumsum(axis=-1))
    market = Market(m=3000.0, p=0.004, q=0.07, b_m_income=1.0)

    def sales(price: np.ndarray, ads: np.ndarray) -> np.ndarray:
        own = np.s_[:, : price.shape[1]]
        # This price gives the pace that the true price and the walk give together.
        as_price = price * pace[own] ** (1 / market.b_pace_price)
        return market.sales(as_price, ads, np.log(size[own]), first_price=price[:, 0])

    observed = sales(past["price"], past["ads"]) + _NOISE * rng.standard_normal((count, points))
    table = long_table(observed).assign(price=past["price"].ravel(), ads=past["ads"].ravel())
    data = jd.read(table, time="time", value="value", by="series", kind="new", covariates=["price", "ads"])

    def earned(price: np.ndarray, ads: np.ndarray) -> np.ndarray:
        whole = sales(np.hstack([past["price"], price]), np.hstack([past["ads"], ads]))
        return ((price - 4) * whole[:, points:] - ads).sum(axis=1)

    usual = earned(np.full((count, horizon), 10.0), np.full((count, horizon), 4.0))
    fit = jd.fit(marketing.model(), data, drift=drift, default_priors=True)
    decide = {"price": (7, 14), "ads": (0, 20)}
    best = jd.plan(fit, decide, jd.Profit(unit_cost=4), horizon, baseline={"price": 10, "ads": 4}, draws=100)
    planned = (best.schedule[name].unstack().reindex(range(count)).to_numpy() for name in decide)
    return _covered(best.gain, (earned(*planned) - usual)[best.gain.index])


def real_series() -> dict[str, tuple[jd.Data, dict, int]]:
    """Each with its drivers and a horizon. Those were set before any result was seen."""

    def read(name: str, **keywords: object) -> jd.Data:
        return jd.read(DATA / "reference" / f"{name}.csv", **keywords)

    def priced(name: str, value: str, price: str, kind: str = "new") -> tuple[jd.Data, dict]:
        return read(name, value=value, covariates=price, kind=kind), {"pace": jd.Log(price)}

    marketed = ["coupon_stock", "advertising_stock", "promotion_percent_acv"]
    drink = read(
        "kiwi_bubbles", time="week", value="first_buyers", by="market", kind="new", covariates=marketed
    )
    dryers = read("dryer_advertising", time="time", value="sales", kind="new", covariates="advertising")
    return {
        "iPods, with price": (*priced("ipod_price", "units_millions", "avg_price_usd"), 4),
        "Solar capacity, with cost": (
            *priced("solar_price", "cumulative_capacity", "unit_cost", "cumulative"),
            3,
        ),
        "Colour televisions, with price": (*priced("colour_tv_price", "sales", "price"), 3),
        "Dryers, with advertising": (dryers, {"pace": jd.Log("advertising")}, 3),
        "A drink, with coupons, advertising and promotion": (drink, {"pace": marketed}, 8),
        "Solar roofs in New South Wales, with its subsidy": (_subsidised(), {"pace": "tariff"}, 6),
    }


def real_errors() -> pd.DataFrame:
    """Median percentage errors over every origin, of Bass and the automatic forecast."""
    rows = {}
    for name, (data, drivers, horizon) in real_series().items():
        row = {}
        for future, label in (("hold", "held"), ("actual", "known")):
            entries = {f"Bass, drivers {label}": jd.Driven(jd.Bass(), **drivers)}
            if future == "hold":
                entries = {"Bass": jd.Bass()} | entries
            tested = jd.backtest(
                entries, data, horizon=horizon, covariates=future, default_priors=True, level=()
            )
            row |= tested.leaderboard().mdape.reindex(entries).to_dict()
        rows[name] = row
    return pd.DataFrame(rows).T.rename_axis("Series").round(1)


def _subsidised() -> jd.Data:
    """The tariff for new customers in cents, from the dates in solar_australia_events.csv."""
    table = pd.read_csv(DATA / "reference" / "solar_australia_states.csv", parse_dates=["time"])
    table = table.query("state == 'NSW' and time < '2015'")
    changes = pd.to_datetime(["2010-01-01", "2010-11-01", "2011-05-01"])
    tariff = np.array([0, 60, 20, 0])[changes.searchsorted(table.time, side="right")]
    return jd.read(
        table.assign(tariff=tariff), time="time", value="installations", kind="new", covariates="tariff"
    )


def _two_firms(innovation: np.ndarray, size: float = 1500, q: float = 0.15) -> np.ndarray:
    adopters = [np.zeros(2)]
    for p in innovation.T:

        def field(_: float, own: np.ndarray, p: np.ndarray = p) -> np.ndarray:
            return (p + q * own / size) * (size - own.sum())

        adopters.append(solve_ivp(field, (0, 1), adopters[-1], rtol=1e-8).y[:, -1])
    return np.diff(adopters, axis=0).T


def _covered(intervals: pd.DataFrame, truth: float | np.ndarray) -> float:
    return 100 * ((intervals.lo <= truth) & (truth <= intervals.hi)).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    unequal = rivals_covered(equal_noise=True).add_suffix(", with equal noise")
    drifting = pd.Series(
        {
            "gain in its 80% interval, with drift": promises_under_drift(),
            "the same, from a fit without drift": promises_under_drift(drift=False),
        }
    )
    figures = pd.concat([effects_covered(), rivals_covered(), unequal, promises_kept(), drifting]).round()
    print(markdown(figures.rename_axis("Simulated").to_frame("%")), end="\n\n", flush=True)
    print(markdown(real_errors()))
