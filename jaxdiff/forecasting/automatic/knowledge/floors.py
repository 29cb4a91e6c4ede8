"""Known lower limits, such as the customers who are under contract."""

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.forecasting.automatic.knowledge.given_limits import Knots, Limit, refuse_crossing
from jaxdiff.numerics import ROUNDING_ERROR


def floors_for(data: Data, floor: Limit, caps: Knots | None) -> Knots | None:
    """Understand the user's `floor`, and refuse one that the data or the cap contradict."""
    if floor is False:
        return None
    if floor is not None:
        floors = Knots.given(data, floor, "floor")
    elif data.floors is not None:
        note = f"Kept the forecast above the column {data.floors.names[0]!r} (--floor overrides)."
        floors = Knots.of_column(data.floors, "floor", note)
    else:
        return None
    everyone = np.arange(len(data))
    limits = floors.at(everyone, data.times)
    refuse_crossing(data, data.values[:, -1] < limits * (1 - ROUNDING_ERROR), limits, "floor")
    if caps is not None:
        turns = np.hstack([floors.times, caps.times])
        above_cap = (floors.at(everyone, turns) > caps.at(everyone, turns)).any(axis=1)
        if above_cap.any():
            raise JaxdiffError(
                f"The floor of {data.names[above_cap][0]} rises above its cap. Change one of the two."
            )
    return floors
