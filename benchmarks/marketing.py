"""A market with a price on its pace and advertising on its innovation, written in NumPy alone."""

from typing import Any, NamedTuple

import numpy as np

import jaxdiff as jd


class Market(NamedTuple):
    """Each is a number, or one for each draw. The names are those of `model`."""

    m: Any = 1000.0
    p: Any = 0.005
    q: Any = 0.15
    b_pace_price: Any = -1.5
    b_p_ads: Any = 0.8
    carry_ads: Any = 0.4
    scale_ads: Any = 4.0
    b_m_income: Any = 0.0

    def sales(
        self, price: np.ndarray, ads: np.ndarray, income: Any = 0.0, first_price: Any = None
    ) -> np.ndarray:
        """Draws x periods. Within a period the parameters are constant, so Bass's closed form holds."""
        first_price = price[..., 0] if first_price is None else first_price
        income = np.broadcast_to(income, price.shape)
        adopters = stock = 0.0
        sales = []
        for period in range(price.shape[-1]):
            stock = ads[..., period] + self.carry_ads * stock
            pace = (price[..., period] / first_price) ** self.b_pace_price
            p = self.p * (1 + stock / self.scale_ads) ** self.b_p_ads
            size = np.maximum(self.m * np.exp(self.b_m_income * income[..., period]), adopters)
            left = 1 - adopters / size
            hazard = p + self.q * adopters / size
            decay = np.exp(-(p + self.q) * pace)
            still_left = (p + self.q) * left * decay / (hazard + self.q * left * decay)
            sales.append(size * (left - still_left))
            adopters = adopters + sales[-1]
        return np.stack(sales, axis=-1)


def model(**settings: Any) -> jd.Driven:
    return jd.Driven(jd.Bass(), {"pace": jd.Log("price"), "p": jd.Spend("ads")}, **settings)


def histories(count: int, points: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Prices that vary, advertising in bursts, and an income that rises unevenly."""
    shape = (count, points)
    return {
        "price": 10 * np.exp(0.2 * rng.standard_normal(shape)),
        "ads": rng.exponential(6, shape) * (rng.random(shape) < 0.6),
        "income": np.linspace(0, 1, points) + 0.2 * rng.standard_normal(shape),
    }
