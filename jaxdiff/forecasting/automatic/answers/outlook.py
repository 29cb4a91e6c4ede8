"""How big, and when is the peak: read off each series' past and its paths over the whole life cycle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.data.container import Data, last_of
from jaxdiff.forecasting.automatic.answers import persistence
from jaxdiff.forecasting.automatic.answers.distribution import Distribution
from jaxdiff.forecasting.automatic.answers.peaks import Peak, past_growth_peak, past_peak
from jaxdiff.forecasting.automatic.answers.verdicts import verdicts
from jaxdiff.forecasting.automatic.past.features import frequency_of
from jaxdiff.forecasting.automatic.past.history import Histories

DRAWS = 200
# Paths are looked at on these leads only: every step at first, and then ever more sparsely.
_LEADS = np.unique(np.round(np.geomspace(1, 384, 32)))
_TAILS = [0.5, 0.025, 0.975]
# The stage is the way that the forecast heads over five years, eight quarters, or twelve shorter steps.
_STAGE_LEADS = np.array([5, 8, 12, 12])
# Experience expects any plateau to sag a little, and that is no decline yet.
_LEAST_RISE = 0.005
_LEAST_FALL = 0.02
_UNSURE_DRAWS = DRAWS // 10  # put at each end of the times that noise cannot tell from a past peak


class Outlook(NamedTuple):
    stage: np.ndarray
    peak_of: np.ndarray
    ceiling: np.ndarray  # series x (estimate, lo, hi)
    peak: np.ndarray  # the same, on the data's clock
    reached: np.ndarray  # the highest level so far, or for sales the total
    heading: np.ndarray  # 1 if the forecast rises, -1 if it falls, and 0 if it is flat


def outlook(data: Data, forecast: Distribution, restored: Callable[[np.ndarray], np.ndarray]) -> Outlook:
    """For each series of `data`, forecast from its end.

    `restored` takes values at `life_times` from shares of any moving cap to the data's units.
    """
    past = forecast.past
    sales = data.kind == "new"
    values = data.values[:, -1]
    leads = _life_leads(forecast)
    times = life_times(forecast)
    lasting = persistence.lasting_scores(forecast, leads, DRAWS, 0)
    noise = persistence.noise_share(forecast, leads)
    # Neither noise nor a season makes a peak.
    trends = restored(forecast.values(leads, lasting * np.sqrt(1 - noise), seasonal=False))
    in_cycle = np.arange(past.pattern.factors.shape[1]) < past.pattern.period[:, None]
    seasons = in_cycle * np.exp(past.pattern.factors)

    if sales:
        reached = np.nansum(values, axis=1)
        usual_season = seasons.sum(axis=1) / past.pattern.period
        periods = np.diff(times, prepend=past.time[:, None]) / data.steps[:, None]
        # Each lead stands for the periods since the one before, whose sales lie between the two.
        sold = (trends[..., 1:] + trends[..., :-1]) / 2 * periods[:, None, 1:]
        ahead = trends[..., 0] * periods[:, :1] + sold.sum(axis=-1)
        ceiling = _tails(reached[:, None] + usual_season[:, None] * ahead)
    else:
        reached = np.nanmax(values, axis=1)
        tops = trends
        if not forecast.cumulative:
            noisy = forecast.values(leads, persistence.with_noise(lasting, noise, 0), seasonal=False)
            tops = restored(
                np.minimum(noisy * seasons.max(axis=1)[:, None, None], forecast.cap[:, None, None])
            )
        # So few draws must not leave the ceiling below the forecast or its interval.
        highest = restored(forecast.quantiles(leads, _TAILS).swapaxes(0, 1)).max(axis=-1)
        ceiling = np.maximum(np.maximum(_tails(tops.max(axis=-1)), highest), reached[:, None])

    median = restored(forecast.values(leads, np.zeros((1, 1, 1)), seasonal=False))
    heading = _heading(forecast, median[:, 0])
    trends = np.hstack([trends, median])
    of_level = sales | (heading < 0)
    level_peak = _peak(past_peak(data.times, values, past.pattern.period), times, trends)
    peak = (
        level_peak
        if sales
        else np.where(of_level[:, None], level_peak, _growth_peak(data, past, times, trends))
    )
    gathering_pace = (heading > 0) & (sales | (peak[:, 0] >= past.time))
    return Outlook(
        stage=np.where(heading < 0, "declining", np.where(gathering_pace, "growing", "slowing")),
        peak_of=np.where(sales, "sales", np.where(of_level, "level", "growth")),
        ceiling=ceiling,
        peak=peak,
        reached=reached,
        heading=heading,
    )


def life_times(forecast: Distribution) -> np.ndarray:
    return forecast.past.time[:, None] + forecast.past.interval[:, None] * _life_leads(forecast)


def as_table(data: Data, found: Outlook) -> pd.DataFrame:
    peak = data.clock.labels(found.peak)
    columns = {
        "stage": found.stage,
        **dict(zip(["ceiling", "ceiling_lo", "ceiling_hi"], found.ceiling.T)),
        "peak_of": found.peak_of,
        **dict(zip(["peak", "peak_lo", "peak_hi"], peak.T)),
        "verdict": verdicts(data, found.peak_of, found.ceiling, found.peak, found.reached, found.heading),
    }
    return pd.DataFrame(columns, data.index)


def _life_leads(forecast: Distribution) -> np.ndarray:
    return np.minimum(_LEADS, forecast.life[:, None])


def _tails(draws: np.ndarray) -> np.ndarray:
    """The median and 95% interval. They are draws themselves, so a time stays one of the calendar's."""
    return np.sort(draws, axis=1)[:, [int(each * DRAWS) for each in _TAILS]]


def _heading(forecast: Distribution, median: np.ndarray) -> np.ndarray:
    later = np.searchsorted(_LEADS, _STAGE_LEADS[frequency_of(forecast.past.days)])
    first = median[:, 0]
    last = median[np.arange(len(median)), later]
    return 1 * (last > (1 + _LEAST_RISE) * first) - (last < (1 - _LEAST_FALL) * first)


def _peak(past: Peak, times: np.ndarray, futures: np.ndarray) -> np.ndarray:
    """In each path the peak is its own highest point, unless the past's was higher.

    The last of `futures` is the forecast itself. If that never passes the past, the estimate must not either.
    """
    behind = np.tile(past.time[:, None], DRAWS + 1)
    behind[:, :_UNSURE_DRAWS] = past.earliest[:, None]
    behind[:, _UNSURE_DRAWS : 2 * _UNSURE_DRAWS] = past.latest[:, None]
    ahead = np.take_along_axis(times, futures.argmax(axis=-1), axis=1)
    peaks = np.where(futures.max(axis=-1) > past.height[:, None], ahead, behind)
    median, lo, hi = _tails(peaks[:, :-1]).T
    estimate = np.where(futures[:, -1].max(axis=-1) > past.height, median, past.time)
    return np.column_stack([estimate, np.minimum(lo, estimate), np.maximum(hi, estimate)])


def _growth_peak(data: Data, past: Histories, times: np.ndarray, trends: np.ndarray) -> np.ndarray:
    behind = past_growth_peak(data, past.pattern.period)
    gaps = np.diff(times)[:, None]
    rates = np.diff(trends) / np.where(gaps > 0, gaps, np.inf)
    if data.kind == "cumulative":
        last_value = last_of(data.values[:, -1], data.lengths)[:, None]
        first = (trends[..., 0] - last_value) / (times[:, :1] - past.time[:, None])
        return _peak(behind, times, np.dstack([first, rates]))
    return _peak(behind, times[:, 1:], rates)
