"""jaxdiff's drift filter for Bass on levels, written out in NumPy with SciPy's integrator.

The state is the share adopted and the logs of m, p and q. Arrays have a leading axis over filters, so that a
series' whole bank can be run at once, or one filter at a time.
"""

import numpy as np
from scipy.integrate import odeint

_SURPRISE = 3.0
_BREAK_SHARE = 0.7
_PARAMETERS = [1, 2, 3]


def _rates(flat: np.ndarray, _: float, p: np.ndarray, q: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The share's rate, and that of its row of the covariance. The other rows grow linearly."""
    share, own, with_m, with_p, with_q, mm, mp, mq, pp, pq, qq = flat.reshape(11, -1)
    size, pace, period, level = variances
    gain = (p + q * share) * (1 - share)
    by_share = q - p - 2 * q * share
    by_p = p * (1 - share)
    by_q = q * share * (1 - share)
    zero = 0 * share
    return np.concatenate(
        [
            gain,
            2 * (by_share * own + by_p * with_p + by_q * with_q)
            + (size + level) * share**2
            + period * gain**2,
            by_share * with_m + by_p * mp + by_q * mq - size * share,
            by_share * with_p + by_p * pp + by_q * pq,
            by_share * with_q + by_p * pq + by_q * qq,
            *(size, zero, zero, pace, zero, pace),
        ]
    )


def _level_slopes(mean: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    m = np.exp(mean[:, 1])
    level = mean[:, 0] * np.exp(mean[:, 1])
    return np.column_stack([m, level, 0 * m, 0 * m]) / np.hypot(level, threshold)[:, None]


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None]


def bass_filters(
    times: np.ndarray, values: np.ndarray, volatility: np.ndarray, logs: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Each filter's last state.

    `times` count steps from a known launch, and `logs` are starting m, p and q.
    """
    count = len(logs)
    upper = np.triu_indices(4)
    mean = np.column_stack([np.zeros(count), logs])
    covariance = np.tile(np.diag([0, *spread**2]), (count, 1, 1))
    variances = volatility[:, :4].T ** 2
    threshold = volatility[:, 6] * values.max()
    first = np.eye(4)[0]
    for start, end, value in zip(np.append(0, times), times, values):
        flat = np.vstack([mean[:, 0], covariance[:, *upper].T]).ravel()
        rates = (*np.exp(mean[:, 2:]).T, variances)
        # A diagonal band keeps a stiff filter from forcing a full Jacobian on the whole bank.
        solved = odeint(_rates, flat, [start, end], rates, rtol=1e-4, atol=1e-12, ml=0, mu=0)[1].reshape(
            11, -1
        )
        mean[:, 0], covariance[:, *upper], covariance[:, *upper[::-1]] = solved[0], solved[1:].T, solved[1:].T

        before = _level_slopes(mean, threshold)
        predicted = np.arcsinh(mean[:, 0] * np.exp(mean[:, 1]) / threshold)
        error = np.arcsinh(value / threshold) - predicted
        noise = volatility[:, 4] ** 2
        variance = np.einsum("fi,fij,fj->f", before, covariance, before) + noise
        excess = np.maximum((error / _SURPRISE) ** 2 - variance, 0)
        covariance[:, 0, 0] += _BREAK_SHARE * excess / before[:, 0] ** 2
        gain = np.einsum("fij,fj->fi", covariance, before) / (variance + excess)[:, None]
        kept = np.eye(4) - _outer(gain, before)
        noise = noise + (1 - _BREAK_SHARE) * excess
        covariance = kept @ covariance @ kept.swapaxes(1, 2) + noise[:, None, None] * _outer(gain, gain)
        mean += gain * error[:, None]
        mean[:, 1] += volatility[:, 5] * (end - start)
        mean[:, 0] = threshold * np.sinh(predicted + (before * gain).sum(axis=1) * error) / np.exp(mean[:, 1])

        shrink = np.ones((count, 4))
        after = _level_slopes(mean, threshold)
        shrink[:, 1:] = np.minimum(spread / np.sqrt(covariance[:, _PARAMETERS, _PARAMETERS]), 1)
        transport = np.eye(4) * shrink[:, None] + _outer(first / after[:, :1], before - after * shrink)
        covariance = transport @ covariance @ transport.swapaxes(1, 2)
    return mean
