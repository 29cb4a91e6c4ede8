"""`forecast`: the recommended route, with no model to choose."""

from typing import TYPE_CHECKING

from jaxdiff.batch import cluster
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, as_data
from jaxdiff.errors import JaxdiffError
from jaxdiff.forecasting.automatic.beliefs import Belief
from jaxdiff.forecasting.automatic.forecast import Automatic, automatic_forecast
from jaxdiff.forecasting.automatic.limits import Limit
from jaxdiff.forecasting.cohorts.forecast import customers_forecast
from jaxdiff.forecasting.cohorts.signups import Signups
from jaxdiff.notes import Note
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.intervals import Levels, checked_levels
from jaxdiff.results.scenario import Scenario

if TYPE_CHECKING:
    from distributed import Client


def forecast(
    data: Data | Source,
    horizon: int | None = None,
    level: Levels = (80, 95),
    pool: bool = True,
    *,
    seasons: bool = True,
    cap: Limit = None,
    floor: Limit = None,
    ceiling: Belief = None,
    covariates: Scenario | None = None,
    like: Data | Source | None = None,
    signups: Signups = None,
    client: "Client | None" = None,
) -> Forecast:
    """Forecast every series, with its ceiling and peak, from what thousands of earlier ones did next.

    Args:
        data: What `read` or `read_cohorts` returns, or anything that `read` takes.
        horizon: Steps ahead. The default is five for yearly data, eight for quarterly, and else twelve.
        level: The intervals' coverage in percent.
        pool: Also learn from the other series how growth depends on level and age, and how large errors are.
        seasons: Allow for a weekly pattern in daily data, and a yearly one in weekly to half-yearly data.
        cap: A known upper limit: a number, a mapping by series, or a Series by time. By default percentages
            are capped at 100, and `False` is no cap.
        floor: A known lower limit, given as `cap` is.
        ceiling: A belief about the highest level ever, or for sales the lifetime total: `Between(lo, hi)`,
            or a mapping of those by series.
        covariates: The future of each covariate that was read, as for `Fit.forecast`. By default each keeps
            its last value, and passing events end.
        like: Earlier or related series, matched by age, which teach and are not forecast. With them a series
            may have one point, or only a launch.
        signups: For cohorts, those who will join: a number, a value a step, or either by segment. By default
            they are forecast too.
        client: A Dask client to run on.

    Returns:
        A `Forecast`, with an `outlook` of ceilings and peaks. That of cohorts is of active customers.

    Examples:
        >>> len(jd.forecast(jd.datasets.load("facebook"), 24).to_frame())
        24
    """
    data = as_data(data)
    levels = checked_levels(level)
    with cluster.using(client):
        if isinstance(data, Cohorts):
            if any(
                each is not None and each is not False
                for each in (cap, floor, ceiling, covariates or None, like)
            ):
                raise JaxdiffError(
                    Note(
                        "A forecast of cohorts takes no limits, beliefs, drivers or predecessors. Forecast "
                        "the sign-ups with them, and pass that forecast on.",
                        "signups",
                    )
                )
            return customers_forecast(data, horizon, levels, signups, seasons)
        if signups is not None:
            raise JaxdiffError(Note("signups are for cohorts. Read the data as cohorts.", {"cohorts": True}))
        return automatic_forecast(
            data, horizon, levels, Automatic(pool, seasons, cap, floor, ceiling), like, covariates
        )
