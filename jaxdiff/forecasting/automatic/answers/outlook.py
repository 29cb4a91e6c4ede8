"""How big, and when is the peak: read off each series' past and its paths over the whole life cycle."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdiff.batch.runner import where
from jaxdiff.data.container import Data, last_of
from jaxdiff.forecasting.automatic.answers import stages
from jaxdiff.forecasting.automatic.answers.futures import Futures
from jaxdiff.forecasting.automatic.answers.life_cycle import LifeCycle
from jaxdiff.forecasting.automatic.answers.peak_chance import Contest, chance_passed, contest_of, dates
from jaxdiff.forecasting.automatic.answers.peaks import past_growth_peak, past_peak
from jaxdiff.forecasting.automatic.answers.verdicts import PROBABLY, verdicts

_TAILS = [0.5, 0.025, 0.975]


class Outlook(NamedTuple):
    stage: np.ndarray
    peak_of: np.ndarray
    ceiling: np.ndarray  # series x (estimate, lo, hi)
    peak: np.ndarray  # the same, on the data's clock
    passed: np.ndarray  # the chance that the peak is past
    left_behind: np.ndarray  # the time of the highest point so far, or NaN if that is the latest
    signs: np.ndarray  # from which that was judged
    reached: np.ndarray  # the highest level so far, or for sales the total
    heading: np.ndarray  # 1 if the forecast rises, -1 if it falls, and 0 if it is flat


def outlook(futures: Futures) -> Outlook:
    life = futures.life
    sales = life.data.kind == "new"
    lasting, middle = futures.life_scores()
    trends = life.trends(lasting)
    ceiling = _tails(life.tops(lasting, trends))
    # So few draws must not leave the ceiling's interval narrower than the forecast's own allows.
    if sales:
        least, most = futures.extreme_totals().T
        ceiling[:, 1:] = np.column_stack([np.fmin(ceiling[:, 1], least), np.fmax(ceiling[:, 2], most)])
    else:
        highest = life.restored(futures.quantiles(life.leads, _TAILS)).max(axis=-1)
        ceiling = np.maximum(np.maximum(ceiling, highest), life.reached[:, None])

    median = life.trends(middle)
    heading = stages.heading(life, median[:, 0])
    is_steady = stages.is_steady(life, median[:, 0])
    of_level = sales | (heading < 0)
    contest = _contest(life, np.hstack([trends, median]), of_level)

    # The chance is learnt apart from the forecast, and must not contradict it.
    passed = chance_passed(contest)
    goes_higher = contest.is_surpassed if sales else highest[:, 0] > life.reached
    is_declining = (heading < 0) & ~goes_higher
    passed = np.where(of_level & goes_higher & (heading != 0), np.minimum(passed, 1 - PROBABLY), passed)
    passed = np.where(is_declining, np.maximum(passed, PROBABLY), passed)
    if not sales:
        ceiling[is_declining, :2] = life.reached[is_declining, None]
    is_growing = (heading > 0) & (passed < 0.5)
    return Outlook(
        stage=np.select([is_steady, is_declining, is_growing], ["steady", "declining", "growing"], "slowing"),
        peak_of=np.where(sales, "sales", np.where(of_level, "level", "growth")),
        ceiling=ceiling,
        peak=dates(contest, passed, life.forecast.past),
        passed=passed,
        left_behind=np.where(contest.past.time < life.forecast.past.time, contest.past.time, np.nan),
        signs=contest.signs,
        reached=life.reached,
        heading=heading,
    )


def as_table(data: Data, found: Outlook, is_believed: bool) -> pd.DataFrame:
    peak = data.clock.labels(found.peak)
    if data.may_not_add_up:
        found = found._replace(ceiling=np.full_like(found.ceiling, np.nan))
    columns = {
        "stage": found.stage,
        **dict(zip(["ceiling", "ceiling_lo", "ceiling_hi"], found.ceiling.T)),
        "peak_of": found.peak_of,
        **dict(zip(["peak", "peak_lo", "peak_hi"], peak.T)),
        "verdict": verdicts(
            data,
            found.stage,
            found.peak_of,
            found.ceiling,
            found.peak,
            found.passed,
            found.left_behind,
            found.reached,
            found.heading,
            is_believed,
        ),
        "peak_passed": found.passed,
    }
    return pd.DataFrame(columns, data.index)


def _tails(draws: np.ndarray) -> np.ndarray:
    """The median and 95% interval. They are draws themselves, so a time stays one of the calendar's."""
    return np.sort(draws, axis=1)[:, [int(each * draws.shape[1]) for each in _TAILS]]


def _contest(life: LifeCycle, trends: np.ndarray, of_level: np.ndarray) -> Contest:
    """For the peak of the level, or else of growth."""
    data = life.data
    past = life.forecast.past
    values = data.values[:, -1]
    times = life.times
    level = contest_of(
        past_peak(data.times, values, past.pattern.period), past, times, trends, of_growth=False
    )
    if of_level.all():
        return level
    gaps = np.diff(times)[:, None]
    rates = np.diff(trends) / np.where(gaps > 0, gaps, np.inf)
    if data.kind == "cumulative":
        first = (trends[..., 0] - last_of(values, data.lengths)[:, None]) / (
            times[:, :1] - past.time[:, None]
        )
        rates = np.dstack([first, rates])
    behind = past_growth_peak(data, past.pattern.period)
    growth = contest_of(behind, past, times[:, -rates.shape[-1] :], rates, of_growth=True)
    return where(of_level, level, growth)
