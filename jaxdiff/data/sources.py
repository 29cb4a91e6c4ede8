"""Stage 1, cells: opening a source as named sheets. Content decides the format, not the suffix."""

import bz2
import decimal
import gzip
import io
import json
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data import spreadsheets
from jaxdiff.data.date_labels import looks_like_date, year_in
from jaxdiff.data.journal import Journal
from jaxdiff.data.sheets import SMALLER, Sheet, decode, kept_rows, sheet_of
from jaxdiff.errors import JaxdiffError

type Cells = Sheet | pd.DataFrame  # a frame, where the format names its own columns
IN_MEMORY = "the table"
_LEAST_POINTS_IN_A_ROW = 3  # fewer are more likely a time and a value

_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_WORKBOOK_PARTS = {"[Content_Types].xml", spreadsheets.CONTENT}
_ZIP = b"PK\x03\x04"
_NOT_DATA = (".md", ".pdf", ".xml", ".html", ".png", ".jpg", ".doc", ".docx")

# A table whose first header is "[date]" is not JSON.
_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]"]|\[\s*-?[\d.]+\s*,)')
_SPACE = re.compile(r"\s*")
_LONGEST_INTEGER = 18  # digits, beyond which it would overflow an array
_FLATTEN = "Save the records as one flat array."
_KEYS_LOOKED_AT = 5


class Opened(NamedTuple):
    sheets: dict[str, Cells]
    encoding: str | None = None  # where it had to be guessed


def opened(source: Any, encoding: str | None, journal: Journal) -> Opened:
    if not isinstance(source, str | os.PathLike):
        return Opened({IN_MEMORY: plain_frame(source)})
    path = Path(source).expanduser()
    return opened_content(path.name, content_of(path), encoding, journal)


def opened_content(file_name: str, whole: bytes, encoding: str | None, journal: Journal) -> Opened:
    journal.file_name = Path(file_name).name
    with _naming_damage(file_name):
        members = _unpacked(file_name, whole)
    sheets: dict[str, Cells] = {}
    encodings = set()
    for member, content in members.items():
        found = _opened_file(member, content, encoding, journal)
        encodings.add(found.encoding)
        for name, cells in found.sheets.items():
            sheets[f"{member}/{name}" if len(members) > 1 and name != member else name] = cells
    return Opened(sheets, encodings.pop() if len(encodings) == 1 else None)


def content_of(path: Path) -> bytes:
    try:
        if path.is_file():
            limits.at_most(path.stat().st_size, limits.FILE_BYTES, "bytes in one file", SMALLER)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise JaxdiffError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    limits.at_most(len(content), limits.FILE_BYTES, "bytes in one file", SMALLER)
    return content


@contextmanager
def _naming_damage(name: str) -> Iterator[None]:
    try:
        yield
    except JaxdiffError:
        raise
    except Exception as error:  # each library has its own many ways to reject a broken file
        raise JaxdiffError(
            f"{name} is damaged, encrypted, or not an archive, spreadsheet or Parquet file ({error}). "
            "Export it again as .xlsx or CSV."
        ) from None


def _opened_file(name: str, content: bytes, encoding: str | None, journal: Journal) -> Opened:
    with _naming_damage(name):
        if content.startswith(b"PAR1"):
            return Opened({name: plain_frame(spreadsheets.parquet(content))})
        if content.startswith(_ZIP):
            is_open_document = spreadsheets.CONTENT in zipfile.ZipFile(io.BytesIO(content)).namelist()
            return Opened(
                dict((spreadsheets.spreadsheet if is_open_document else spreadsheets.workbook)(content))
            )
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            return Opened(dict(spreadsheets.old_workbook(content)))
    decoded, guessed_encoding = decode(content, encoding, journal)
    if _is_json(decoded):
        return Opened(_tables_in(name, decoded), guessed_encoding)
    return Opened({name: sheet_of(decoded, content)}, guessed_encoding)


# Compressed files, unpacked no further than the size limit.


def _unpacked(name: str, content: bytes) -> dict[str, bytes]:
    """The files in an archive by name, or else the file itself."""
    for signature, opener in _STREAMS.items():
        if content.startswith(signature):
            with opener(io.BytesIO(content)) as stream:
                return {name: _at_most(stream, limits.FILE_BYTES)}
    if not content.startswith(_ZIP):
        return {name: content}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return {name: content}
        members: dict[str, bytes] = {}
        files = list(filter(_may_hold_data, archive.infolist()))
        # Beside a table, JSON is its metadata.
        tables = [member for member in files if not member.filename.lower().endswith(".json")]
        for member in tables or files:
            with archive.open(member) as stream:
                members[member.filename] = _at_most(
                    stream, limits.FILE_BYTES - sum(map(len, members.values()))
                )
    if not members:
        raise ValueError("the archive holds no data file")
    return members


def _may_hold_data(member: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(member.filename.lower())
    aside = (
        path.name.startswith((".", "readme", "license", "licence", "metadata_")) or "__macosx" in path.parts
    )
    return not (member.is_dir() or aside or path.suffix in _NOT_DATA)


def _at_most(stream: IO[bytes], room: int) -> bytes:
    content = stream.read(room + 1)
    limits.at_most(
        limits.FILE_BYTES - room + len(content), limits.FILE_BYTES, "or more unpacked bytes", SMALLER
    )
    return content


# Tables in memory, from pandas, Polars, PyArrow or anything else that Narwhals knows.


def plain_frame(source: Any) -> pd.DataFrame:
    frame = source if isinstance(source, pd.DataFrame | pd.Series) else _converted(source)
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if frame.empty:
        raise JaxdiffError("The data is empty. It needs rows with a time and a value.")
    if frame.columns.has_duplicates or frame.columns.nlevels > 1:
        raise JaxdiffError("Columns must have one level of distinct names. Rename them.")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    elif frame.index.nlevels > 1 or not pd.api.types.is_numeric_dtype(frame.index):
        frame = frame.reset_index(drop=any(name in frame.columns for name in frame.index.names))
    return pd.DataFrame({name: _plain_column(column) for name, column in frame.items()}, frame.index)


def _converted(source: Any) -> pd.DataFrame | pd.Series:
    import narwhals.stable.v2 as narwhals

    table = narwhals.from_native(source, pass_through=True, allow_series=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame | narwhals.Series):
        if isinstance(source, list | tuple) or hasattr(source, "__array__"):
            return _from_array(source)
        raise JaxdiffError(
            f"Cannot read a {type(source).__name__}. Pass a path, an array, or a table from pandas, Polars "
            "or PyArrow."
        )
    return table.to_pandas()


def _from_array(source: Any) -> pd.DataFrame:
    """One series, or one in each row, at the times 1, 2 and so on."""
    try:
        values: np.ndarray = np.ma.filled(np.ma.asarray(source, float), np.nan)
    except TypeError, ValueError:
        raise JaxdiffError(
            f"Cannot read this {type(source).__name__} as numbers. Within jit, grad or vmap, use "
            f"jaxdiff.core."
        ) from None
    if values.ndim not in (1, 2) or (values.ndim == 2 and values.shape[1] < _LEAST_POINTS_IN_A_ROW):
        raise JaxdiffError(
            f"An array must hold one series, or a series in each row, and this has the shape {values.shape}. "
            "For times beside the values, pass a DataFrame."
        )
    times = np.arange(1, values.shape[-1] + 1)
    if values.ndim == 1:
        return pd.DataFrame({"time": times, "value": values})
    series = np.repeat(np.arange(len(values)), len(times))
    return pd.DataFrame({"series": series, "time": np.tile(times, len(values)), "value": values.ravel()})


def _plain_column(column: pd.Series) -> Any:
    """Nullable, categorical and Arrow columns as the NumPy ones that the rest of the reader expects."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        converted = pyarrow.array(column).to_pandas(date_as_object=False)
        column = converted.set_axis(column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    nullable = getattr(column.dtype, "na_value", None) is pd.NA
    if nullable and column.dtype.kind in "iuf":
        return (
            column.to_numpy(float, na_value=np.nan)
            if column.hasnans
            else column.to_numpy(column.dtype.numpy_dtype)
        )
    if nullable or column.dtype == object:
        cells = column.to_numpy(object, na_value=None)
        first = next((cell for cell in cells if cell is not None), None)
        return cells.astype(float) if isinstance(first, decimal.Decimal) else cells
    return column.array


# JSON and JSON Lines: the arrays in them that are tables, each named by the keys that lead to it.


def _is_json(text: str) -> bool:
    return bool(_OPENING.match(text))


def _tables_in(name: str, text: str) -> dict[str, Sheet | pd.DataFrame]:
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
    header = members.get("columns")
    rows = members.get("data")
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
