"""JSON and JSON Lines: the arrays in them that are tables, each named by the keys that lead to it."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxdiff import limits
from jaxdiff.data.cells.sheets import SMALLER, Sheet, kept_rows
from jaxdiff.data.dates.labels import looks_like_date, year_in
from jaxdiff.errors import JaxdiffError

# A table whose first header is "[date]" is not JSON.
_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]"]|\[\s*-?[\d.]+\s*,)')
_SPACE = re.compile(r"\s*")
_LONGEST_INTEGER = 18  # digits, beyond which it would overflow an array
_FLATTEN = "Save the records as one flat array."
_KEYS_LOOKED_AT = 5


def is_json(text: str) -> bool:
    return bool(_OPENING.match(text))


def tables_in(name: str, text: str) -> dict[str, Sheet | pd.DataFrame]:
    # Each value follows one of these marks, so this bounds the memory before any is used.
    limits.at_most(sum(map(text.count, ",[{")), limits.NESTED_VALUES, "values in one JSON file", SMALLER)
    tables = dict(_tables(_parsed(name, text), ()))
    if not tables:
        raise JaxdiffError(
            f"{name} holds no table. It needs an array of records, an array of rows, or an array for each "
            "column."
        )
    return {path or name: table for path, table in tables.items()}


def _parsed(name: str, text: str) -> Any:
    """One document, or for JSON Lines the list of them."""
    decoder = json.JSONDecoder(
        parse_int=lambda digits: int(digits) if len(digits) <= _LONGEST_INTEGER else float(digits)
    )
    documents = []
    place = _after_space(text, 0)
    try:
        while place < len(text):
            document, end = decoder.raw_decode(text, place)
            documents.append(document)
            place = _after_space(text, end)
    except RecursionError:
        raise JaxdiffError(
            f"{name} is nested beyond the limit of {limits.DEPTH} levels. {_FLATTEN}"
        ) from None
    except json.JSONDecodeError as error:
        raise JaxdiffError(
            f"{name} is not valid JSON at line {error.lineno}, near {text[error.pos :][:30]!r} "
            f"({error.msg}). Correct it, or export it again."
        ) from None
    return documents[0] if len(documents) == 1 else documents


def _after_space(text: str, place: int) -> int:
    match = _SPACE.match(text, place)
    return match.end() if match else place


def _tables(node: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Sheet | pd.DataFrame]]:
    if not isinstance(node, dict | list) or not node:
        return
    limits.at_most(len(path), limits.DEPTH, "levels of nesting", _FLATTEN)
    table = _of_array(node) if isinstance(node, list) else _of_object(node)
    if table is not None:
        yield ".".join(path), table
        return
    for key, child in node.items() if isinstance(node, dict) else enumerate(node, 1):
        yield from _tables(child, (*path, str(key)))


def _of_array(items: list) -> Sheet | pd.DataFrame | None:
    if len(items) > 1 and all(isinstance(item, dict) for item in items):
        return _frame([record for item in items for record in _records(item)])
    if all(isinstance(item, list) and _are_cells(item) for item in items):
        return Sheet(kept_rows(enumerate(items, 1)))
    return None


def _of_object(members: dict) -> Sheet | pd.DataFrame | None:
    header, rows = (members.get(key) for key in ("columns", "data"))
    if isinstance(header, list) and isinstance(rows, list) and len(members.get("index", rows)) == len(rows):
        if "index" in members and all(isinstance(row, list) for row in rows):
            return _of_array(
                [["index", *header], *([label, *row] for label, row in zip(members["index"], rows))]
            )
        if (sheet := _of_array([header, *rows])) is not None:
            return sheet
    columns = {
        key: each for key, each in members.items() if isinstance(each, list) and each and _are_cells(each)
    }
    if (
        len(columns) > 1
        and len(set(map(len, columns.values()))) == 1
        and not any(map(_holds_records, members.values()))
    ):
        return _frame([dict(zip(columns, row)) for row in zip(*columns.values())])
    keys = list(members)[:_KEYS_LOOKED_AT]
    if all(looks_like_date(key) or year_in(key) for key in keys) and not any(
        isinstance(each, list) for each in members.values()
    ):
        return _frame(
            [
                {"time": key} | _flat(each, "" if isinstance(each, dict) else "value")
                for key, each in members.items()
            ]
        )
    # Columns as pandas writes them: each maps the rows' labels to its cells.
    first = next(iter(members.values()))
    labelled = all(
        isinstance(each, dict) and len(each) > 2 and _are_cells(each.values()) for each in members.values()
    )
    if labelled and all(each.keys() == first.keys() for each in members.values()):
        return _frame(
            [{"index": label} | {key: each[label] for key, each in members.items()} for label in first]
        )
    return None


def _are_cells(items: Any) -> bool:
    return not any(isinstance(item, dict | list) for item in items)


def _holds_records(node: Any) -> bool:
    return isinstance(node, list) and len(node) > 2 and all(isinstance(item, dict) for item in node)


def _records(record: dict) -> list[dict[str, Any]]:
    """A record, or the records of its one array, each with its other fields."""
    arrays = [key for key, value in record.items() if _holds_records(value)]
    own = _flat(record)
    return [own | _flat(item) for item in record[arrays[0]]] if len(arrays) == 1 else [own]


def _flat(node: Any, name: str = "", depth: int = 0) -> dict[str, Any]:
    """Objects within a record become columns such as "country.name". Arrays within it are left out."""
    if not isinstance(node, dict):
        return {} if isinstance(node, list) else {name: node}
    if not name and _are_cells(node.values()):
        return node
    limits.at_most(depth, limits.DEPTH, "levels of nesting", _FLATTEN)
    parts = (_flat(value, f"{name}.{key}" if name else key, depth + 1) for key, value in node.items())
    return {key: cell for part in parts for key, cell in part.items()}


def _frame(records: list[dict[str, Any]]) -> pd.DataFrame | None:
    names = dict.fromkeys(key for record in records for key in record)
    limits.at_most(len(records) * len(names), limits.NESTED_VALUES, "cells", SMALLER)
    frame = pd.DataFrame(records, range(1, len(records) + 1), list(names))
    return None if frame.empty else frame
