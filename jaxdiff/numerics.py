"""Small numbers that guard arithmetic, and the separate streams of random numbers that one seed gives."""

from enum import IntEnum

import numpy as np

TINY = 1e-300  # keeps a divisor or a logarithm's argument above zero
ROUNDING_ERROR = 1e-9  # a relative difference that is put down to floating point
LEAST_SHARE = 1e-30  # of a curve's scale, where it must be positive. Single precision can hold it too
LARGEST_EXPONENT = 50  # keeps an exponential finite through the products that follow it


class Stream(IntEnum):
    """What random numbers are for. Changing a value changes the draws that users get from their seeds."""

    CURVES = 1
    NOISE = 2
    DRIFT = 3
    COMMON_ORDER = 4
    OWN_ORDER = 5
    VOLATILITY = 6
    FILTERED_STATE = 7
    LASTING_ERRORS = 8
    PASSING_ERRORS = 9
    SHUFFLE = 10
    OTHER_OPTIMA = 11
    CUSTOMERS = 12
    SIGNUPS = 13
    NEWCOMERS = 14
    PREDICTIVE = 15
    PARTICLES = 16

    def generator(self, seed: int, *keys: int) -> np.random.Generator:
        """`keys`, such as a series' place, split the stream further."""
        return np.random.default_rng([seed, self.value, *keys])
