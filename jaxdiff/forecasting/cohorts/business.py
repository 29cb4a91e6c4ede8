"""A subscription business: its segments, ready to be followed into the future or valued."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.errors import JaxdiffError
from jaxdiff.estimation.fitting import fit
from jaxdiff.forecasting.cohorts.curve import FittedCurve
from jaxdiff.forecasting.cohorts.segment import Segment
from jaxdiff.models.retention import Retention
from jaxdiff.results.fit import Fit

_NOBODY_STAYS = "Nobody has stayed beyond the period in which they joined. Take shorter periods, with every=."


@dataclass(frozen=True, eq=False)
class Business:
    cohorts: Cohorts
    seasons: bool = True
    own_fit: Fit | None = None  # whose curves take the place of the usual ones

    def __post_init__(self) -> None:
        if not self.cohorts.triangle.is_aligned:
            unit = self.cohorts.unit
            raise JaxdiffError(
                f"These cohorts are not one {unit} apart, as their ages are, so their customers cannot be "
                f"added up by date. Give a cohort for each {unit}, or fit their curve with Retention "
                "(--model retention)."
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
