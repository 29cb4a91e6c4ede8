"""What customers pay: how it moves with their tenure, and since when sign-ups have paid today's prices."""

import numpy as np

from jaxdiff.numerics import TINY

_FEWEST_CELLS = 3  # whose scatter can show whether a rise is more than chance
_BEYOND_CHANCE = 4.0  # standard errors, since every possible date of a change is tried
_LEAST_SCATTER = 0.01  # of the mean amount. A smaller change is not worth forgetting the earlier cohorts for
_FEWEST_SINCE = 2  # cohorts. One alone may be a special offer, or one large account
_NORMAL_PER_MEDIAN = 1.048  # a normal deviation, over the median size of the difference of two draws


def rises_by_age(customers: np.ndarray, revenue: np.ndarray) -> np.ndarray:
    """Tiers x ages: how much more a customer pays than at age 0. The inputs are tiers x cohorts x ages.

    Trials end, customers upgrade, and within a tier the dearer ones stay longer. Ages are pooled in spans
    that double, and each span's mean step is shrunk towards none by its own scatter (James and Stein).
    """
    steps = np.diff(revenue / np.maximum(customers, TINY))
    weights = np.nan_to_num(customers[..., 1:])
    steps = np.where(weights > 0, steps, 0)
    spans = np.ceil(np.log2(np.arange(1, steps.shape[-1] + 1))).astype(int)
    found = np.zeros((len(steps), steps.shape[-1] + 1))
    for tier, span in np.ndindex(len(steps), spans.max(initial=-1) + 1):
        own, weight = steps[tier][:, spans == span], weights[tier][:, spans == span]
        if (count := np.count_nonzero(weight)) >= _FEWEST_CELLS:
            mean = np.average(own, weights=weight)
            variance = ((weight * (own - mean)) ** 2).sum() / weight.sum() ** 2 * count / (count - 1)
            found[tier, 1:][spans == span] = mean * max(1 - variance / max(mean**2, TINY), 0)
    return found.cumsum(axis=1)


def since_last_change(amounts: np.ndarray) -> int:
    """Among cohorts' mean amounts at joining, the place of the first one after a change of prices, or 0."""
    if len(amounts) <= 2 * _FEWEST_SINCE:
        return 0
    scatter = max(
        _NORMAL_PER_MEDIAN * np.median(np.abs(np.diff(amounts))), _LEAST_SCATTER * amounts.mean(), TINY
    )

    def evidence(first: int) -> float:
        before, after = amounts[:first], amounts[first:]
        gaps = after - np.median(before)
        # Every later cohort must show the change, and not only one with a large account.
        gap = min(abs(after.mean() - before.mean()), 2 * np.abs(gaps).min())
        return gap / (scatter * np.sqrt(1 / len(before) + 1 / len(after)))

    first = max(range(1, len(amounts) - _FEWEST_SINCE + 1), key=evidence)
    return first if evidence(first) > _BEYOND_CHANCE else 0
