"""A discount rate, as people state it."""

import numbers
import re

import numpy as np

from jaxdiff.data.clock import DAYS
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError

_PERCENT_A_PERIOD = re.compile(rf"\s*(\d+\.?\d*)\s*%\s*(?:/|per |a )\s*({'|'.join(DAYS)})\s*")


def discount_rate(discount: float | str, data: Data, may_be_zero: bool = False) -> float:
    """The continuous rate for one time unit of the data, which for cohorts is one of their periods."""
    rate = discount
    if isinstance(discount, str) and (stated := _PERCENT_A_PERIOD.fullmatch(discount)):
        days = data.triangle.period_days if isinstance(data, Cohorts) else data.unit and DAYS[data.unit]
        if not days:
            raise JaxdiffError(f"A discount of {discount} needs the data's time unit. Read it with unit=...")
        rate = float(np.log1p(float(stated[1]) / 100) * days / DAYS[stated[2]])
    is_number = isinstance(rate, numbers.Real) and not isinstance(rate, bool)
    if not is_number or not 0 <= float(rate) < 1 or (rate == 0 and not may_be_zero):
        least = "from 0" if may_be_zero else "above 0"
        raise JaxdiffError(
            f'discount is a rate such as "10%/year", or a number {least} and below 1 for each '
            f"{data.unit or 'time unit'} of the data (0.1 for 10% in each), not {discount!r}."
        )
    return float(rate)
