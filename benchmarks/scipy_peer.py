"""The same fits as a practised SciPy user writes them: formulas in NumPy, log parameters, scaled data."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import leastsq

Share = Callable[..., np.ndarray]


def bass(t: np.ndarray, p: float, q: float) -> np.ndarray:
    decay = np.exp(-(p + q) * t)
    return (1 - decay) / (1 + q / p * decay)


def active_users(t: np.ndarray, m: float, p: float, q: float, w: float, v: float) -> np.ndarray:
    """Rejection, variant 3."""

    def field(state: np.ndarray, _: float) -> tuple[float, float]:
        adopted, left = state
        return max(p + q * adopted - w * left, 0) * (1 - adopted), v * (adopted - left)

    adopted, left = odeint(field, (0, 0), np.append(0, t))[1:].T
    return m * (adopted - left)


def fit_rejection(t: np.ndarray, active: np.ndarray, start: np.ndarray) -> np.ndarray:
    return np.exp(leastsq(lambda logs: active_users(t, *np.exp(logs)) - active, np.log(start))[0])


# For a country's yearly levels, scaled to a top of one.

BASS_START = (2, 0.003, 0.5)
REJECTION_START = (*BASS_START, 0.1, 0.05)
SIR_START = (2, 0.6, 0.003, 0.05)


def _fit_scaled(curve: Share, levels: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    t = np.arange(1.0, len(levels) + 1)
    top = levels.max()
    target = levels / top
    found = np.exp(leastsq(lambda logs: curve(t, *np.exp(logs)) - target, np.log(start))[0])
    error = curve(t, *found) - target
    found[0] *= top
    return found, float(error @ error) * top**2


def fit_levels(levels: np.ndarray, start: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    """Bass's parameters, m first, and the sum of squares."""
    scaled = np.array(BASS_START) if start is None else start / [levels.max(), 1, 1]
    return _fit_scaled(lambda t, m, p, q: m * bass(t, p, q), levels, scaled)


def fit_rejection_levels(levels: np.ndarray) -> tuple[np.ndarray, float]:
    return _fit_scaled(active_users, levels, np.array(REJECTION_START))


def rejection_squares(levels: np.ndarray) -> float:
    return fit_rejection_levels(levels)[1]


def infected(t: np.ndarray, m: float, beta: float, first: float, gamma: float) -> np.ndarray:
    """SIR. `first` is the odds of the share infected at launch."""

    def field(state: np.ndarray, _: float) -> tuple[float, float]:
        sick, recovered = state
        return beta * sick * (1 - sick - recovered) - gamma * sick, gamma * sick

    return m * odeint(field, (first / (1 + first), 0), np.append(0, t))[1:, 0]


def sir_squares(levels: np.ndarray) -> float:
    return _fit_scaled(infected, levels, np.array(SIR_START))[1]
