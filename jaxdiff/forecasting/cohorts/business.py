"""A subscription business: its segments, ready to be followed into the future or valued."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxdiff.data.clock import DAYS
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.errors import JaxdiffError
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.cohorts.churn import Odds, mean_shift
from jaxdiff.forecasting.cohorts.mixed_model import FittedCurve
from jaxdiff.forecasting.cohorts.segment import Segment
from jaxdiff.models.retention import Retention
from jaxdiff.notes import Note
from jaxdiff.results.fit import Fit

_NOBODY_STAYS = "Nobody has stayed beyond the period in which they joined. Take shorter periods, with every=."

LIFETIME_YEARS = 30  # an expected lifetime counts no further, since some curves never end
_LEAST_PERIODS = 120  # that are followed one by one. Beyond them, each cohort's churn stays as it is
_DRAWS = (100, 500)
_WORK = 2e7  # draws times tiers times cohorts times periods
_BETTER_RETENTION = 1.01
_EXACT_ROWS = 2


@dataclass(frozen=True, eq=False)
class Business:
    cohorts: Cohorts
    seasons: bool = True
    own_fit: Fit | None = None  # whose curves take the place of the usual ones

    def __post_init__(self) -> None:
        if not self.cohorts.triangle.is_aligned:
            unit = self.cohorts.unit
            raise JaxdiffError(
                Note(
                    f"These cohorts are not one {unit} apart, as their ages are, so their customers cannot "
                    f"be added up by date. Give a cohort for each {unit}, or fit their curve with the "
                    "retention model.",
                    {"model": "retention"},
                )
            )

    @cached_property
    def fit(self) -> Fit:
        return self.own_fit or fit(Retention(), self.cohorts, default_priors=True)

    @cached_property
    def faults(self) -> np.ndarray:
        """Why each segment cannot be followed, or nothing."""
        triangle = self.cohorts.triangle
        begin = triangle.recorded[..., :-1].copy()
        begin[..., 0] -= triangle.brief
        is_followed = (begin > 0) & (
            np.cumsum(~np.isnan(triangle.recorded[..., :0:-1]), axis=-1)[..., ::-1] > 0
        )
        own = np.where(is_followed.any(axis=(1, 2)), "", _NOBODY_STAYS)
        return np.where(self.cohorts.faults != "", self.cohorts.faults, own)

    @cached_property
    def segments(self) -> dict[int, Segment]:
        return {int(place): self._segment(int(place)) for place in np.flatnonzero(self.faults == "")}

    def _segment(self, place: int) -> Segment:
        def dispersion() -> float:
            return self.fit._solved().estimate.dispersion[place]

        curve = None if self.own_fit is None else FittedCurve(self.own_fit._solved(), place)
        return Segment(self.cohorts, place, dispersion, self.seasons, curve)


# What a segment's customers will pay, discounted: its futures, followed until nothing is left to count.
#
# A customer pays for a period if still there at its end, so the sums are those of the forecast's own paths.


class Payments(NamedTuple):
    """The first axis has the estimate, the same if 1% more stayed in each period, and then draws."""

    customers: np.ndarray  # today's, as rows x tiers x cohorts, in the data's units
    each: np.ndarray  # rows x tiers x cohorts: the discounted periods that one will pay, after this one
    luck: np.ndarray  # the same shape: how far the sum over a cohort's customers strays from that, by chance
    of_new: np.ndarray  # rows x tiers: the same for one sign-up, weighted by the tier's share of them
    new_staying: np.ndarray  # tiers x ages from 0: the estimated share of sign-ups who are there
    leaving: np.ndarray  # tiers x cohorts: the estimated chance of leaving in the next period
    # As `each`, `of_new` and `new_staying`, for what a customer's amount rises by with tenure:
    each_rise: np.ndarray
    rise_of_new: np.ndarray
    new_rising: np.ndarray


def payments_of(segment: Segment, discount: float) -> Payments:
    """`discount` is the continuous rate for one period."""
    steps = max(lifetime_periods(segment), _LEAST_PERIODS)
    old = segment.now + 1
    tiers = segment.churn.tiers
    draws = int(np.clip(_WORK / (tiers * old * steps), *_DRAWS))
    rng = segment.generator(0)
    central = segment.churn.central(old + steps + 1)
    drawn = segment.churn.drawn(old + steps + 1, draws, rng)
    stacked = {
        name: np.vstack([own, own, getattr(drawn, name)])
        for name, own in central._asdict().items()
        if name != "fading"
    }
    odds = Odds(**stacked, fading=central.fading)
    usual, random = segment.newcomers(None, 1), segment.newcomers(rng, draws)
    joining = np.vstack([usual.mix * usual.staying] * _EXACT_ROWS + [random.mix * random.staying])
    odds = odds._replace(by_age=odds.by_age + mean_shift(segment.churn.usual_odds, odds.noise[..., None]))

    factor = np.exp(-discount)
    existing = _followed(segment, odds, np.arange(old), old, steps, factor)
    new = _followed(segment, odds, np.array([old]), old + 1, steps, factor)
    customers = segment.today(odds)
    luck = np.sqrt(customers * existing.variance) * rng.standard_normal(customers.shape)
    luck[:_EXACT_ROWS] = 0
    staying = joining[0, :, None] * np.insert(new.estimated_staying[:, 0], 0, 1, axis=-1)
    return Payments(
        customers / segment.per_unit,
        existing.mean,
        luck / segment.per_unit,
        joining * (1 + new.mean[..., 0]),
        staying,
        1 - existing.estimated_staying[..., 0],
        existing.rise,
        joining * new.rise[..., 0],
        staying * np.hstack([segment.rises(np.array([old]), old + age) for age in range(steps + 1)]),
    )


def lifetime_periods(segment: Segment) -> int:
    return round(LIFETIME_YEARS * DAYS["year"] / (segment.cohorts.triangle.period_days or DAYS["month"]))


class _Followed(NamedTuple):
    """Of one customer's discounted number of payments, as rows x tiers x cohorts."""

    mean: np.ndarray
    variance: np.ndarray
    estimated_staying: np.ndarray  # tiers x cohorts x steps
    rise: np.ndarray  # the mean, with each payment weighted by how far the amount has risen


def _followed(
    segment: Segment, odds: Odds, cohorts: np.ndarray, first: int, steps: int, factor: float
) -> _Followed:
    shape = (*odds.by_age.shape[:2], len(cohorts))
    staying = np.ones(shape)
    mean, square, rise = np.zeros((3, *shape))
    estimated = np.empty((*shape[1:], steps))
    worth = factor ** np.arange(1, steps + 1)
    late_kept = np.zeros(shape)
    late_steps = steps // 10  # a year or more, over which renewals and seasons even out
    for step, so_far in enumerate(worth.cumsum()):
        kept = expit(-odds.of(cohorts, first + step))
        kept[1] = np.minimum(_BETTER_RETENTION * kept[1], 1)
        staying *= kept
        mean += worth[step] * staying
        risen = segment.rises(cohorts, first + step)
        rise += worth[step] * risen * staying
        square += worth[step] * (2 * so_far - worth[step]) * staying
        estimated[..., step] = staying[0]
        if step >= steps - late_steps:
            late_kept += kept / late_steps
    variance = np.maximum(square - mean**2, 0)
    afterwards = worth[-1] * staying * factor * late_kept / (1 - factor * late_kept)
    return _Followed(mean + afterwards, variance, estimated, rise + risen * afterwards)
