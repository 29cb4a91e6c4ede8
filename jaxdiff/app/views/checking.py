"""Step 2: how the file was understood, and the ways to correct that."""

from collections.abc import Mapping
from typing import Any

from jaxdiff.app.choices import KINDS
from jaxdiff.app.estimation import FORMS, MOVED
from jaxdiff.app.grid import USUAL_ROWS, Grid
from jaxdiff.app.jobs import Reply
from jaxdiff.app.menus import menu
from jaxdiff.app.rendering import rendered
from jaxdiff.app.sources import Reading
from jaxdiff.data.clock import DAYS
from jaxdiff.data.layout import split_tables
from jaxdiff.data.sheets import Sheet
from jaxdiff.forecasting.automatic.forecast import usual_horizon
from jaxdiff.report import chart
from jaxdiff.wording import measure


def check(reading: Reading, request: Mapping[str, Any]) -> Reply:
    data = reading.data
    recipe = reading.trail.recipe.keywords() if data is None else data.recipe
    page = rendered(
        "check",
        reading=reading,
        recipe=recipe | reading.choices,
        grid=Grid(reading, int(request.get("rows") or USUAL_ROWS)) if reading.sheets else None,
        sheets=_sheet_names(reading),
        chart=data and chart.lines(data),
        label=data and measure(data.label),
        kinds=KINDS,
        periods=[(period, f"{period}s") for period in DAYS],
    )
    facts = data and {
        "horizon": usual_horizon(data),
        "kind": data.kind,
        "series": len(data),
        "cohorts": reading.are_cohorts,
    }
    names = data.covariates.names if data and data.covariates else ()
    controls = {
        part: rendered(part, names=names, moved=MOVED, forms=FORMS) for part in ("drivers", "futures")
    }
    controls["weights"] = rendered("weights", names=data.latest if data else ())
    return {"parts": {"check": page}, "controls": controls, "choices": reading.choices, "facts": facts}


def corrections(reading: Reading, request: Mapping[str, Any]) -> Reply:
    line, column = (None if request.get(name) is None else int(request[name]) for name in ("row", "column"))
    return {"parts": {"corrections": rendered("corrections", groups=menu(Grid(reading), line, column))}}


def _sheet_names(reading: Reading) -> list[str]:
    """Every sheet, or in place of the one that was read, each of its tables."""
    chosen, mark, _ = str(reading.trail.recipe.sheet or "").rpartition("#")
    names = []
    for name, cells in reading.sheets.items():
        if mark and chosen in (name, "") and isinstance(cells, Sheet):
            count = len(split_tables(cells, reading.trail.recipe.notation))
            names += [f"{chosen}#{place}" for place in range(1, count + 1)]
        else:
            names.append(name)
    return names
