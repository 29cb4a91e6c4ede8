"""Data, tables and settings as JSON and arrays, for saved fits and saved forecasts alike."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.data.clock import Clock
from jaxdiff.data.cohorts.container import Cohorts, Tiers, Triangle
from jaxdiff.data.container import Covariates, Data
from jaxdiff.data.journal import Doubt
from jaxdiff.models.driven import Log
from jaxdiff.models.parameters import Between
from jaxdiff.notes import Note, as_note
from jaxdiff.results.archive import Arrays, Document, under, within

_DATA_ARRAYS = ("times", "values", "steps", "launches")
_TRIANGLE_ARRAYS = ("active", "brief", "now")
_MOMENTS = "datetime64[us]"


def plain(label: Any) -> Any:
    """A name that is neither text nor a number is saved as text."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def encode_data(data: Data) -> tuple[Document, Arrays]:
    document = {
        "percent": data.percent,
        "percentages": None if data.percentages is None else data.percentages.tolist(),
        "recipe": data.recipe,
        "guessed": data.guessed,
        "doubts": data.doubts,
        "notes": [as_note(note).to_json() for note in data.notes],
        "kind_is_guessed": data.kind_is_guessed,
        "attributes": {name: list(map(plain, column)) for name, column in data.attributes.items()},
        "latest": {name: list(map(plain, column)) for name, column in data.latest.items()},
        "data": {
            "names": list(map(plain, data.names)),
            "faults": list(data.faults),
            "clock": asdict(data.clock),
            "covariates": data.covariates and data.covariates.names,
            **{name: getattr(data, name) for name in ("kind", "estimate_launch", "label", "source", "notes")},
        },
    }
    arrays = under("data", {name: getattr(data, name) for name in _DATA_ARRAYS})
    for name in ("covariates", "caps", "floors"):
        if columns := getattr(data, name):
            arrays |= under(name, {"times": columns.times, "values": columns.values})
    if isinstance(data, Cohorts):
        document["cohorts"], of_cohorts = _encode_cohorts(data)
        arrays |= under("cohorts", of_cohorts)
    return document, arrays


def decode_data(document: Document, arrays: Arrays) -> Data:
    fields = dict(document["data"])
    fields |= {name: np.array(fields[name], object) for name in ("names", "faults")}
    fields |= {"clock": Clock(**fields["clock"]), "notes": tuple(fields["notes"])}
    percentages = document.get("percentages") or [document.get("percent", False)] * len(fields["names"])
    fields["percentages"] = np.array(percentages, bool) if any(percentages) else None
    fields["kind_is_guessed"] = document.get("kind_is_guessed", False)
    if "notes" in document:
        fields["notes"] = tuple(map(Note.from_json, document["notes"]))
    fields["recipe"] = document.get("recipe", {})
    fields["guessed"] = tuple(document.get("guessed", ()))
    fields["doubts"] = tuple(Doubt(text, tuple(remedies)) for text, remedies in document.get("doubts", ()))
    for columns, dtype in (("attributes", object), ("latest", float)):
        fields[columns] = {name: np.array(each, dtype) for name, each in document.get(columns, {}).items()}
    for limit in ("cap", "floor"):
        if column := within(f"{limit}s", arrays):
            fields[f"{limit}s"] = Covariates((limit,), **column)
    if fields["covariates"]:
        fields["covariates"] = Covariates(tuple(fields["covariates"]), **within("covariates", arrays))
    fields |= within("data", arrays)
    if "cohorts" in document:
        return Cohorts(**fields, **_decode_cohorts(document["cohorts"], within("cohorts", arrays)))
    return Data(**fields)


def _encode_cohorts(cohorts: Cohorts) -> tuple[Document, Arrays]:
    """What they hold beyond their retention curves."""
    triangle = cohorts.triangle
    document = {
        "calendar": asdict(triangle.calendar),
        "first": float(triangle.first),
        "step": float(triangle.step),
        "is_aligned": triangle.is_aligned,
        "sizes_are_known": cohorts.sizes_are_known,
        "entry": triangle.entry,
        "is_snapshot": triangle.is_snapshot,
    }
    arrays: dict[str, Any] = {name: getattr(triangle, name) for name in _TRIANGLE_ARRAYS}
    if triangle.tiers is not None:
        arrays |= under("tiers", triangle.tiers._asdict())
    arrays["at_risk"] = cohorts.at_risk
    return document, arrays


def _decode_cohorts(document: Document, arrays: dict[str, Any]) -> dict[str, Any]:
    """Fields of `Cohorts`."""
    tiers = within("tiers", arrays)
    triangle = Triangle(
        **{name: arrays[name] for name in _TRIANGLE_ARRAYS},
        **{name: document[name] for name in ("first", "step", "is_aligned")},
        calendar=Clock(**document["calendar"]),
        entry=document.get("entry", 0),
        is_snapshot=document.get("is_snapshot", False),
        tiers=Tiers(**tiers) if tiers else None,
    )
    return {
        "triangle": triangle,
        "at_risk": arrays["at_risk"],
        "sizes_are_known": document["sizes_are_known"],
    }


def encode_table(table: pd.DataFrame) -> tuple[Document, Arrays]:
    """An array for each column. Text is stored once, and the array holds its place."""
    index = [name for name in table.index.names if name is not None]
    columns = []
    arrays = {}
    for place, (name, column) in enumerate((table.reset_index() if index else table).items()):
        described: Document = {"name": name}
        if column.dtype.kind in "fib":
            array = column.to_numpy()
        elif column.dtype.kind == "M":
            array = column.to_numpy(_MOMENTS).view("int64")
            described["is_dated"] = True
        else:
            array, texts = pd.factorize(column.to_numpy(object))
            described["texts"] = [
                encode_setting(each) if isinstance(each, Note) else plain(each) for each in texts
            ]
        columns.append(described)
        arrays[str(place)] = array
    return {"index": index, "columns": columns}, arrays


def decode_table(document: Document, arrays: Arrays) -> pd.DataFrame:
    columns = {}
    for place, described in enumerate(document["columns"]):
        array = arrays[str(place)]
        if "texts" in described:
            texts = np.array([*map(decode_setting, described["texts"]), np.nan], object)
            column = pd.Series(texts[array], dtype=object)
            has_notes = any(isinstance(each, Note) for each in texts)
            columns[described["name"]] = column if has_notes else column.infer_objects()
        else:
            columns[described["name"]] = pd.Series(array.view(_MOMENTS) if "is_dated" in described else array)
    table = pd.DataFrame(columns)
    return table.set_index(document["index"]) if document["index"] else table


def encode_setting(value: Any) -> Any:
    """A keyword of `forecast` or of an estimator."""
    if isinstance(value, Note):
        return {"note": value.to_json()}
    if isinstance(value, Between):
        return {"between": [float(value.lo), float(value.hi)]}
    if isinstance(value, Log):
        return {"log": value.name}
    if isinstance(value, pd.Series):
        labels = value.index.start_time if isinstance(value.index, pd.PeriodIndex) else value.index
        form = "by_date" if isinstance(labels, pd.DatetimeIndex) else "by_label"
        return {form: [[plain(label), encode_setting(each)] for label, each in zip(labels, value)]}
    if isinstance(value, Mapping):
        return {"mapping": [[plain(key), encode_setting(each)] for key, each in value.items()]}
    if hasattr(value, "tolist"):
        return encode_setting(value.tolist())
    return list(map(encode_setting, value)) if isinstance(value, list | tuple | range) else plain(value)


def decode_setting(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(decode_setting, value))
    if not isinstance(value, dict):
        return value
    ((form, content),) = value.items()
    if form == "note":
        return Note.from_json(content)
    if form == "between":
        return Between(*content)
    if form == "log":
        return Log(content)
    pairs = {key: decode_setting(each) for key, each in content}
    if form == "by_date":
        return pd.Series(list(pairs.values()), pd.to_datetime(list(pairs)))
    return pd.Series(pairs) if form == "by_label" else pairs
