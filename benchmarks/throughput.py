"""Many fits at once, against loops of SciPy."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxdiff as jd
from benchmarks import scipy_peer
from benchmarks.measuring import Result, Timing, bass_sales, long_table, once, warm


def panel(values: np.ndarray, kind: str) -> jd.Data:
    return jd.read(long_table(values), time="time", value="value", by="series", kind=kind, launch=0)


def against(work: str, ours: Timing, peer_seconds: float, accuracy: str) -> Result:
    detail = f"{ours.seconds:.3f} s against {peer_seconds:.3g} s; {accuracy}"
    return Result(work, peer_seconds / ours.seconds, "x SciPy", detail, ours.compile_seconds)


def same_spread(ours: jd.Fit, peers: np.ndarray) -> str:
    widths = [
        np.diff(np.quantile(draws, [0.05, 0.95], axis=0), axis=0) for draws in (ours.draws.to_numpy(), peers)
    ]
    gap = np.abs(widths[0] / widths[1] - 1).max()
    return f"interval widths within {gap:.0%}, {ours.stats.failed.sum()} failed"


def resampled(fit: jd.Fit, count: int) -> np.ndarray:
    curve = fit.fitted.fitted.to_numpy()
    residuals = fit.fitted.residual.to_numpy()
    inflation = np.sqrt(len(curve) / (len(curve) - fit.params.shape[1]))
    return curve + inflation * np.random.default_rng(0).choice(
        residuals - residuals.mean(), (count, len(curve))
    )


def bass_bootstrap() -> Iterator[Result]:
    fit = jd.fit(jd.Bass(), panel(bass_sales(1), "new"))
    ours = warm(lambda: jd.bootstrap(fit, 10_000, scheme="residual"), 15)
    start = fit.params.to_numpy()[0]
    peers, seconds = once(
        lambda: [
            scipy_peer.fit_increments(scipy_peer.bass, sales, start)[0] for sales in resampled(fit, 10_000)
        ]
    )
    yield against(
        "10,000 bootstrap refits of Bass, 67 points",
        ours,
        seconds,
        same_spread(ours.value, np.array(peers)),
    )


def bass_panel() -> Iterator[Result]:
    sales = bass_sales(10_000)
    data = panel(sales, "new")
    ours = warm(lambda: jd.fit(jd.Bass(), data), 9)
    peers, seconds = once(lambda: [scipy_peer.fit_increments(scipy_peer.bass, own)[1] for own in sales])
    as_low = (ours.value.stats.sse <= np.array(peers) * (1 + 1e-6)).mean()
    yield against("10,000 Bass series from default starts", ours, seconds, f"SSE as low on {as_low:.2%}")

    with jax.enable_x64(True):
        curves = jax.jit(
            jax.vmap(
                lambda p, q: jd.solve(jd.Bass(), {"m": 1.0, "p": p, "q": q}, np.arange(68.0))["adopters"]
            )
        )
        p, q = (ours.value.params[name].to_numpy() for name in "pq")
        bare = warm(lambda: curves(p, q).block_until_ready(), 25).seconds
    yield Result(
        "The same, against one evaluation of every curve",
        ours.seconds / bare,
        "x",
        detail=f"one evaluation takes {bare * 1e3:.1f} ms",
    )


def rejection_bootstrap() -> Iterator[Result]:
    t = np.arange(1.0, 41)
    truth = (100, 0.01, 0.45, 0.5, 0.06)
    active = scipy_peer.active_users(t, *truth) + 0.3 * np.random.default_rng(0).standard_normal(len(t))
    fit = jd.fit(jd.Rejection(3), panel(active[None], "active"))
    ours = warm(lambda: jd.bootstrap(fit, 1000, scheme="residual"))
    start = fit.params.to_numpy()[0]
    peers, seconds = once(lambda: [scipy_peer.fit_rejection(t, own, start) for own in resampled(fit, 1000)])
    yield against(
        "1,000 bootstrap refits of Rejection 3, 40 points",
        ours,
        seconds,
        same_spread(ours.value, np.array(peers)),
    )


def backtest() -> Iterator[Result]:
    sales = bass_sales(200)
    data = panel(sales.cumsum(axis=1), "cumulative")
    totals = sales.cumsum(axis=1)
    models = [jd.Bass(), jd.ShiftedGompertz(), jd.GammaShiftedGompertz(alpha=0.5), jd.GammaShiftedGompertz()]
    ours = warm(lambda: jd.backtest(models, data, horizon=18, min_train=32, level=()).forecasts, 3)

    def peer(share: scipy_peer.Share, extra: int) -> np.ndarray:
        errors = []
        for own, total in zip(sales, totals):
            for cut in range(32, 67):
                m, *shape = scipy_peer.fit_increments(share, own[:cut], extra=extra)[0]
                actual = total[cut : cut + 18]
                errors.append(m * share(cut + 1.0 + np.arange(len(actual)), *shape) / actual - 1)
        return np.concatenate(errors)

    shares = [
        (scipy_peer.bass, 0),
        (scipy_peer.shifted_gompertz, 0),
        *((scipy_peer.gamma_shifted_gompertz, extra) for extra in (0, 1)),
    ]
    errors, seconds = once(lambda: np.concatenate([peer(*each) for each in shares]))
    agree = (np.abs(ours.value.forecast / ours.value.actual - 1 - errors) < 1e-3).mean()
    yield against(
        "Backtest of four curves, 35 windows, 200 series",
        ours,
        seconds,
        f"{agree:.1%} of forecasts agree to 0.1%",
    )
