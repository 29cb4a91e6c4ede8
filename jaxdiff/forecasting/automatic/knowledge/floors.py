"""Known lower limits, such as the customers who are under contract."""

from dataclasses import dataclass

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.forecasting.automatic.knowledge.caps import Caps
from jaxdiff.forecasting.automatic.knowledge.given_limits import Knots, Limit, refuse_crossing
from jaxdiff.numerics import ROUNDING_ERROR, TINY


@dataclass(frozen=True, eq=False)
class Floors:
    knots: Knots
    notes: tuple[str, ...] = ()

    def take(self, series: np.ndarray) -> "Floors":
        return Floors(self.knots.take(series), self.notes)

    def lifted(
        self, series: np.ndarray, times: np.ndarray, last: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Origins x draws x times. What would have fallen towards zero falls towards the floor.

        Values above the `last` one stay. Those below are bent by a power that leaves no kink there.
        """
        floor = np.nan_to_num(self.knots.at(series, times))[:, None]
        pivot = np.maximum(last[:, None, None], floor) + TINY
        room = np.maximum(pivot - floor, ROUNDING_ERROR * pivot)
        bent = floor + (pivot - floor) * (np.clip(values, 0, pivot) / pivot) ** (pivot / room)
        return np.where((values < pivot) & (floor > 0), bent, values)


def floors_for(data: Data, floor: Limit, caps: Caps) -> Floors | None:
    """Understand the user's `floor`, and refuse one that the data or the cap contradict."""
    if floor is False:
        return None
    if floor is not None:
        floors = Floors(Knots.given(data, floor, "floor"))
    elif data.floors is not None:
        note = f"Kept the forecast above the column {data.floors.names[0]!r} (--floor overrides)."
        floors = Floors(Knots.of_column(data.floors, "floor"), (note,))
    else:
        return None
    everyone = np.arange(len(data))
    limits = floors.knots.at(everyone, data.times)
    refuse_crossing(data, data.values[:, -1] < limits * (1 - ROUNDING_ERROR), limits, "floor")
    turns = floors.knots.times if caps.moving is None else np.hstack([floors.knots.times, caps.moving.times])
    above_cap = floors.knots.at(everyone, turns) > caps.fixed[:, None] * caps.scale(everyone, turns)
    if above_cap.any():
        raise JaxdiffError(
            f"The floor of {data.names[above_cap.any(axis=1)][0]} rises above its cap. Change one of the two."
        )
    return floors
