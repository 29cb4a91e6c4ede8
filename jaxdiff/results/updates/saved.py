"""The saved forecast. docs/saved-fits.md defines the format."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import __version__, limits
from jaxdiff.data.container import Data
from jaxdiff.notes import Note, as_note
from jaxdiff.results import archive
from jaxdiff.results.adjustments import Adjustment
from jaxdiff.results.archive import Arrays, Document, File, under, within
from jaxdiff.results.encoding import (
    decode_data,
    decode_setting,
    decode_table,
    encode_data,
    encode_setting,
    encode_table,
)
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import checked_levels
from jaxdiff.results.paths import Bands
from jaxdiff.results.storage import Estimators, OwnModel, decode_fit, encode_fit
from jaxdiff.results.updates.request import Settings


@dataclass(frozen=True, eq=False)
class History:
    """What a forecast carries from one update to the next."""

    issued: pd.DataFrame | None = None  # every earlier forecast
    changes: pd.DataFrame | None = None  # by the last update
    news: tuple[Note, ...] = ()  # the same in words
    questions: Mapping[str, Any] = field(default_factory=dict)  # of the command or the app, such as a target
    set_aside: Mapping[str, Settings] = field(default_factory=dict)  # the limits of series that have vanished


class Saved(NamedTuple):
    data: Data
    settings: Settings
    levels: tuple[float, ...]
    inference: Inference | None
    rule: tuple[str, dict[str, Any]] | None  # a baseline's class and options
    bands: dict[str, Bands]  # without adjustments: the "forecast", and any "revenue"
    adjusted_bands: dict[str, Bands]  # the same with them, if there are any
    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    adjustments: tuple[Adjustment, ...]
    history: History
    release: str = __version__


def write(saved: Saved, file: File) -> None:
    archive.refuse_to_overwrite(saved.data, file, archive.FORECAST)
    settings = dict(saved.settings)
    history = saved.history
    tables = saved.tables | {"issued": history.issued, "changes": history.changes}
    parts = {f"tables/{name}": encode_table(table) for name, table in tables.items() if table is not None}
    if saved.inference is None:
        parts["data"] = encode_data(saved.data)
    else:
        parts["fit"] = encode_fit(saved.inference)
    if (like := settings.pop("like", None)) is not None:
        archive.refuse_to_overwrite(like, file, archive.FORECAST)
        parts["like"] = encode_data(like)
    document: Document = {
        "format": archive.FORMAT,
        "release": saved.release,
        "settings": {name: encode_setting(value) for name, value in settings.items()},
        "levels": saved.levels,
        "rule": saved.rule,
        "notes": [as_note(note).to_json() for note in saved.notes],
        "adjustments": list(map(asdict, saved.adjustments)),
        "news": [note.to_json() for note in history.news],
        "questions": {name: encode_setting(value) for name, value in history.questions.items()},
        "set_aside": encode_setting(history.set_aside),
        "bands": list(saved.bands),
        "parts": {name: described for name, (described, _) in parts.items()},
    }
    arrays: Arrays = {}
    for name, (_, own) in parts.items():
        arrays |= under(name, own)
    for folder, every_band in (("bands", saved.bands), ("adjusted", saved.adjusted_bands)):
        for name, bands in every_band.items():
            arrays |= under(f"{folder}/{name}", bands._asdict())
    archive.write(file, archive.FORECAST, document, arrays)


def has_been_updated(file: File) -> bool:
    if archive.layout_of(file) is not archive.FORECAST:
        return False
    with archive.opened(file, archive.FORECAST) as (document, _):
        return "tables/issued" in document["parts"]


def decode(document: Document, arrays: Arrays, model: OwnModel, estimators: Estimators) -> Saved:
    parts = {name: (described, within(name, arrays)) for name, described in document["parts"].items()}
    inference = decode_fit(*parts["fit"], model, estimators) if "fit" in parts else None
    data = decode_data(*parts["data"]) if inference is None else inference.problem.data
    settings = {name: decode_setting(value) for name, value in document["settings"].items()}
    if "like" in parts:
        settings["like"] = decode_data(*parts["like"])
    for own in (data, settings.get("like", data)):
        limits.at_most(len(own), limits.SERIES, "series", "It is not a file that jaxdiff wrote.")
        limits.at_most(own.values.size, limits.CELLS, "values", "It is not a file that jaxdiff wrote.")
    tables = {
        name.removeprefix("tables/"): decode_table(*own)
        for name, own in parts.items()
        if name.startswith("tables/")
    }
    levels = checked_levels(document["levels"])
    history = History(
        tables.pop("issued", None),
        tables.pop("changes", None),
        tuple(map(Note.from_json, document["news"])),
        {name: decode_setting(value) for name, value in document["questions"].items()},
        decode_setting(document["set_aside"]),
    )

    def every_band(folder: str) -> dict[str, Bands]:
        return {
            name: _checked(Bands(**within(f"{folder}/{name}", arrays)), data, levels)
            for name in document["bands"]
        }

    return Saved(
        data,
        settings,
        levels,
        inference,
        document["rule"],
        every_band("bands"),
        every_band("adjusted") if document["adjustments"] else {},
        tables,
        tuple(map(Note.from_json, document["notes"])),
        tuple(map(_adjustment, document["adjustments"])),
        history,
        str(document["release"]),
    )


def _checked(bands: Bands, data: Data, levels: tuple[float, ...]) -> Bands:
    shape = len(data), bands.times.shape[1]
    if [array.shape for array in bands] != [shape, shape, (2 * len(levels), *shape)]:
        raise ValueError("its forecast does not match its data")
    return bands


def _adjustment(fields: Document) -> Adjustment:
    return Adjustment(
        float(fields["size"]),
        bool(fields["is_percent"]),
        float(fields["start"]),
        None if fields["end"] is None else float(fields["end"]),
        fields["series"] and tuple(map(str, fields["series"])),
        str(fields["reason"]),
        tuple((str(name), float(time)) for name, time in fields["known_until"]),
        tuple((str(name), float(time), float(value)) for name, time, value in fields["expected"]),
    )


def onto_saved(remade: Bands, saved: Bands, series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Today's paths of some series, moved so that their quantiles are the saved ones.

    Between two quantiles the shift runs in a straight line. Beyond the outermost, and beyond the horizon, it
    holds.
    """
    steps = np.minimum(np.arange(values.shape[-1]), saved.point.shape[1] - 1)
    now, then = (
        np.sort(np.stack([bands.point, *bands.bounds])[:, series][..., steps], axis=0)[:, :, None]
        for bands in (remade, saved)
    )
    shifts = np.nan_to_num(then - now)
    moved = values + shifts[0]
    for lower, upper, gain in zip(now[:-1], now[1:], np.diff(shifts, axis=0)):
        share = np.divide(values - lower, upper - lower, out=1.0 * (values > lower), where=upper > lower)
        moved = moved + gain * np.clip(share, 0, 1)
    return moved
