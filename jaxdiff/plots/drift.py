"""How a drifting fit's estimates moved as the data came in."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.plots.canvas import BLUE, INK, TALLEST, legend, rows_of, time_grid

_MOST_PANELS = 12


def estimates(data: Data, names: list[Hashable], history: pd.DataFrame, sizes: list[str], model: str) -> Any:
    """A panel for each series and parameter. The observed level is drawn under a ceiling."""
    parameters = list(history.parameter.unique())
    pairs = [(name, each) for name in names[: max(_MOST_PANELS // len(parameters), 1)] for each in parameters]
    titles = [each if len(data) == 1 else f"{name}: {each}" for name, each in pairs]
    figure, panels = time_grid(data, [], f"{model}: estimates as the data came in", "", titles)
    observations = data.as_series().to_frame()
    for panel, (name, parameter) in zip(panels, pairs):
        own = rows_of(history, name).query("parameter == @parameter")
        panel.fill_between(
            own.time, own.lo, own.hi, color=BLUE, alpha=0.18, linewidth=0, label="80% interval"
        )
        panel.plot(own.time, own.estimate, color=BLUE, label="estimate")
        if parameter in sizes:
            past = rows_of(observations, name)
            level = past.value.cumsum() if data.kind == "new" else past.value
            panel.plot(past.time, level, "o", color=INK, markersize=3, label="observed level")
        # The first intervals are the prior's, and would flatten the rest.
        top = min(own.hi.max(), TALLEST * own.estimate.max())
        if own.lo.min() >= 0:
            panel.set_ylim(0, top)
    return legend(figure)
