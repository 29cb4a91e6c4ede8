"""Weights for the members, from each series' own past errors."""

import numpy as np

from jaxdiff.forecasting.automatic.record import Record

_JUDGED_LEADS = 3
_MEMORY = 0.7
_REMEMBERED = 16


def past_errors(record: Record, forecasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each origin, the fading mean error a pace of the forecasts that had come due, and their count.

    `forecasts` are origins x leads x anything.
    """
    count = len(forecasts)
    due = np.zeros((count, forecasts.shape[-1] + 1))
    for lead in range(_JUDGED_LEADS):
        made = np.flatnonzero(record.series[: max(count - lead - 1, 0)] == record.series[lead + 1 :])
        error = np.abs(forecasts[made, lead] - record.actual[made, lead, None])
        error /= np.maximum(record.trial.leads[made, lead, None], 1)
        due[made + lead + 1] += np.nan_to_num(np.column_stack([error, 1 + 0 * error[:, 0]]))
    total = due.copy()
    for back in range(1, min(_REMEMBERED, count)):
        total[back:] += _MEMORY**back * due[:-back] * (record.series[back:] == record.series[:-back])[:, None]
    return total[:, :-1] / np.maximum(total[:, -1:], 1e-300), total[:, -1]


def member_weights(record: Record) -> np.ndarray:
    """Origins x members: equal at first, and as evidence gathers, the inverse cube of the error."""
    errors, evidence = past_errors(record, record.trial.members)
    relative = (errors + 1e-9) / (errors + 1e-9)[:, :-1].mean(axis=1, keepdims=True)
    weights = (relative + 0.05) ** (-3 * evidence / (evidence + 4))[:, None]
    # The other members share one estimate of the seasons, and its errors, so together they count as one.
    weights[:, -1] *= record.seasonal * (weights.shape[1] - 1)
    return weights / weights.sum(axis=1, keepdims=True)


def blended(members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("olm,om->ol", members, weights)
