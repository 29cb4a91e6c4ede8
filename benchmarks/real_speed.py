"""Fits, bootstraps and backtests of real countries' histories, beside their peers."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

import jaxdiff as jd
from benchmarks import optimistix_peer, scipy_peer
from benchmarks.measuring import Result, Timing, once, warm
from training.corpus import CORPUS

PANELS = {"wdi_mobile": "mobile phones", "wdi_broadband": "broadband"}
CUTS = (12, 16, 20, 24)
_PEERS_SHARE = 3  # a slow peer gets one window in so many, and its time is scaled up
_FIRST_CUT = 8
_HORIZON = 3
_SAMPLED_WINDOWS = 80
_LONG_RUN = 3000  # draws in each of four chains
_QUANTILES = ["lo_80", "forecast", "hi_80"]


def histories(name: str, years: int = CUTS[-1]) -> np.ndarray:
    """Countries x years: the first positive years of each country that has so many with no gap."""
    table = pd.read_csv(CORPUS / "learn" / f"{name}.csv")
    found = []
    for _, own in table[table.value > 0].groupby("series"):
        if len(own) >= years and (np.diff(own.time) == 1).all():
            found.append(own.value.to_numpy()[:years])
    return np.array(found)


def windows(name: str) -> np.ndarray:
    """Each history at four lengths, padded with NaN."""
    whole = histories(name)
    return np.concatenate([cut_at(whole, np.full(len(whole), cut)) for cut in CUTS])


def cut_at(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    return np.where(np.arange(values.shape[1]) < cuts[:, None], values, np.nan)


def as_data(values: np.ndarray, kind: str = "active") -> jd.Data:
    return jd.read(values, kind=kind, launch=0)


def against(work: str, ours: Timing, peer_seconds: float, accuracy: str) -> Result:
    detail = f"{ours.seconds:.3f} s against {peer_seconds:.3g} s; {accuracy}"
    return Result(work, peer_seconds / ours.seconds, "x SciPy", detail, ours.compile_seconds)


def width_gap(ours: np.ndarray, peers: np.ndarray) -> float:
    """The largest relative difference between the 90% intervals of two samples' columns."""
    widths = [np.diff(np.quantile(draws, [0.05, 0.95], axis=0), axis=0) for draws in (ours, peers)]
    return np.abs(widths[0] / widths[1] - 1).max()


def same_spread(ours: jd.Fit, peers: np.ndarray) -> str:
    gap = width_gap(ours.draws.to_numpy(), peers)
    return f"{ours.stats.failed.sum()} failed; parameters' interval widths within {gap:.0%}"


def resampled(fit: jd.Fit, count: int) -> np.ndarray:
    curve = fit.fitted.fitted.to_numpy()
    residuals = fit.fitted.residual.to_numpy()
    inflation = np.sqrt(len(curve) / (len(curve) - fit.params.shape[1]))
    return curve + inflation * np.random.default_rng(0).choice(
        residuals - residuals.mean(), (count, len(curve))
    )


def _as_low(ours: np.ndarray, peers: np.ndarray) -> str:
    share = (ours <= 1.01 * np.nan_to_num(peers, nan=np.inf)).mean()
    return f"SSE within 1% or lower in {share:.1%}"


def _fits(model: jd.Model, label: str, name: str, peer: Callable[[np.ndarray], float], share: int) -> Result:
    values = windows(name)
    data = as_data(values)
    ours = warm(lambda: jd.fit(model, data).stats.sse.to_numpy(), 3 if share > 1 else 15)
    peers, seconds = once(lambda: [peer(own[np.isfinite(own)]) for own in values[::share]])
    work = f"{label} on {len(values)} windows of {PANELS[name]}"
    return against(work, ours, share * seconds, _as_low(ours.value[::share], np.array(peers)))


def real_odes() -> Iterator[Result]:
    for name in PANELS:
        yield _fits(jd.Rejection(3), "Rejection 3", name, scipy_peer.rejection_squares, _PEERS_SHARE)
    yield _fits(jd.SIR(), "SIR", "wdi_mobile", scipy_peer.sir_squares, _PEERS_SHARE)


def real_optimistix() -> Iterator[Result]:
    values = windows("wdi_mobile")
    data = as_data(values)
    ours = warm(lambda: jd.fit(jd.Rejection(3), data).stats.sse.to_numpy(), 1)
    peers = warm(lambda: optimistix_peer.rejection_squares(values), 1)
    work = f"Rejection 3 on {len(values)} windows of mobile phones"
    result = against(work, ours, peers.seconds, _as_low(ours.value, peers.value))
    yield result._replace(unit="x Optimistix")


def real_bass() -> Iterator[Result]:
    for name in PANELS:
        yield _fits(jd.Bass(), "Bass", name, lambda own: scipy_peer.fit_levels(own)[1], 1)
    for name in PANELS:
        yield _bass_backtest(name)


def _bass_backtest(name: str) -> Result:
    whole = histories(name)
    data = as_data(whole)
    ours = warm(
        lambda: jd.backtest(jd.Bass(), data, horizon=_HORIZON, min_train=_FIRST_CUT, level=()).forecasts
    )

    def peer(own: np.ndarray, cut: int) -> np.ndarray:
        m, p, q = scipy_peer.fit_levels(own[:cut])[0]
        return m * scipy_peer.bass(np.arange(1.0, len(own) + 1)[cut : cut + _HORIZON], p, q)

    cuts = range(_FIRST_CUT, whole.shape[1])
    peers, seconds = once(lambda: np.concatenate([peer(own, cut) for own in whole for cut in cuts]))
    agree = (np.abs(ours.value.forecast / peers - 1) < 0.01).mean()
    work = f"Backtest of Bass, {len(whole) * len(cuts):,} windows of {PANELS[name]}"
    return against(work, ours, seconds, f"{agree:.1%} of forecasts agree to 1%")


def real_bootstrap() -> Iterator[Result]:
    fit = jd.fit(jd.Bass(), as_data(histories("wdi_mobile")[:1]))
    ours = warm(lambda: jd.bootstrap(fit, 10_000, scheme="residual"), 15)
    start = fit.params.to_numpy()[0]
    peers, seconds = once(lambda: [scipy_peer.fit_levels(own, start)[0] for own in resampled(fit, 10_000)])
    work = "10,000 bootstrap refits of Bass, one country's mobile phones"
    yield against(work, ours, seconds, same_spread(ours.value, np.array(peers)))


def real_ode_bootstrap() -> Iterator[Result]:
    """The parameters lie on a ridge, along which optimisers stop apart, so the curves are compared too."""
    fit = jd.fit(jd.Rejection(3), jd.datasets.load("warcraft"))
    ours = warm(lambda: jd.bootstrap(fit, 1000, scheme="residual"))
    seen = fit._inference.problem.seen
    t = seen.times[0, 1 : seen.lengths[0] + 1]
    start = fit.params.to_numpy()[0]
    replicates = resampled(fit, 1000)
    peers, seconds = once(lambda: [scipy_peer.fit_rejection(t, own, start) for own in replicates])
    curves = [
        np.array([scipy_peer.active_users(t, *draw) for draw in draws])
        for draws in (ours.value.draws.to_numpy(), peers)
    ]
    accuracy = f"{same_spread(ours.value, np.array(peers))}, and the curve's within {width_gap(*curves):.0%}"
    work = "1,000 bootstrap refits of Rejection 3, World of Warcraft's subscribers"
    yield against(work, ours, seconds, accuracy)


def real_ode_backtest() -> Iterator[Result]:
    whole = histories("wdi_mobile")
    data = as_data(whole)
    settings = {"horizon": _HORIZON, "min_train": CUTS[0], "step": CUTS[1] - CUTS[0], "level": ()}
    ours = warm(lambda: jd.backtest(jd.Rejection(3), data, **settings).forecasts, 3)

    def peer(own: np.ndarray, cut: int) -> np.ndarray:
        found = scipy_peer.fit_rejection_levels(own[:cut])[0]
        return scipy_peer.active_users(np.arange(1.0, cut + _HORIZON + 1), *found)[cut:]

    some = whole[::_PEERS_SHARE]
    peers, seconds = once(lambda: np.concatenate([peer(own, cut) for own in some for cut in CUTS[:-1]]))
    same = ours.value[ours.value.series.astype(int) % _PEERS_SHARE == 0]
    errors = [np.nanmedian(np.abs(each / same.actual - 1)) for each in (same.forecast, peers)]
    work = f"Backtest of Rejection 3, {len(whole) * len(CUTS[:-1])} windows of mobile phones"
    accuracy = f"median error {errors[0]:.1%} against {errors[1]:.1%}"
    yield against(work, ours, seconds * len(whole) / len(some), accuracy)


def bayesian_backtest() -> Iterator[Result]:
    whole = histories("wdi_mobile", 18)[:200]

    def backtest(values: np.ndarray) -> pd.DataFrame:
        settings = {"horizon": _HORIZON, "min_train": _FIRST_CUT, "level": 80}
        return jd.backtest(jd.Bass(), as_data(values), uncertainty="bayes", **settings).forecasts

    compile_seconds = warm(lambda: backtest(whole[:20]), 1).compile_seconds
    ours, seconds = once(lambda: backtest(whole))
    rng = np.random.default_rng(0)
    series = rng.choice(len(whole), _SAMPLED_WINDOWS, replace=False)
    cuts = rng.integers(_FIRST_CUT, whole.shape[1], _SAMPLED_WINDOWS)
    chosen = cut_at(whole[series], cuts)
    long = jd.sample(jd.Bass(), as_data(chosen), draws=_LONG_RUN).forecast(1, level=80).to_frame()
    count = len(whole) * (whole.shape[1] - _FIRST_CUT)
    afresh = once(lambda: jd.sample(jd.Bass(), as_data(chosen)))[1] * count / _SAMPLED_WINDOWS

    first = ours[ours.step == 1].astype({"series": int, "cutoff": int}).set_index(["series", "cutoff"])
    own = first.reindex(list(zip(series, cuts)))[_QUANTILES].to_numpy()
    deviation = (long.hi_80 - long.lo_80).to_numpy() / (2 * ndtri(0.9))
    gaps = np.abs(own - long[_QUANTILES].to_numpy()).max(axis=1) / deviation
    detail = (
        f"{seconds:.0f} s against {afresh:.0f} s; {count - len(first)} did not converge; "
        f"quantiles within 0.25 sd of long NUTS runs in {(gaps < 0.25).mean():.0%}"
    )
    work = f"Bayesian backtest of Bass, {count:,} windows of {len(whole)} countries"
    yield Result(work, afresh / seconds, "x sampling each afresh", detail, compile_seconds)


def single_precision() -> Iterator[Result]:
    values = windows("wdi_mobile")
    data = as_data(values)
    years = np.arange(1, values.shape[1] + 1)
    for model in (jd.Bass(), jd.Gompertz()):
        double = jd.fit(model, data)
        single = jd.fit(model, data, dtype="float32")
        is_identified = (double.status == "ok").to_numpy()
        ratios = np.divide(
            *(each.forecast(5, ()).to_frame().forecast.to_numpy() for each in (single, double))
        )
        agrees = (np.abs(ratios - 1) < 0.01).reshape(len(values), -1).all(axis=1)
        worse = (single.stats.loglik < double.stats.loglik - 0.01).sum()
        core = jax.vmap(partial(jd.core.fit, model, years, kind="active"))(values.astype("float32"))
        detail = (
            f"of {is_identified.sum()} identified fits; {worse} of all {len(values)} are worse; "
            f"the core converges in {np.asarray(core.converged)[is_identified].mean():.1%} of those "
            f"identified"
        )
        work = f"{model.name} in float32: five years' forecasts within 1% of float64's"
        yield Result(work, 100 * agrees[is_identified].mean(), "%", detail)
