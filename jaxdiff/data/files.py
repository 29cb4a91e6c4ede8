"""From a file's bytes to rows of cells."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdiff import limits
from jaxdiff.errors import JaxdiffError

_SMALLER = "Save the part you need as a smaller file."
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "mac_roman", "cp850"]


@dataclass(frozen=True)
class Sheet:
    """The rows that hold anything, by line number."""

    rows: dict[int, list[Any]]
    delimiter: str | None = None


def open_file(path: Path, encoding: str | None, notes: list[str]) -> pd.DataFrame | dict[str, Sheet]:
    """Parquet gives a typed table; everything else gives sheets. Content decides, not the suffix."""
    try:
        if path.is_file():
            limits.at_most(path.stat().st_size, limits.FILE_BYTES, "bytes in one file", _SMALLER)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise JaxdiffError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    limits.at_most(len(content), limits.FILE_BYTES, "bytes in one file", _SMALLER)
    for signature, reader in (
        (b"PAR1", _parquet),
        (b"PK\x03\x04", _workbook),
        (b"\xd0\xcf\x11\xe0", _old_workbook),
    ):
        if content.startswith(signature):
            try:
                return reader(content)
            except JaxdiffError:
                raise
            except Exception as error:  # each library has its own many ways to reject a broken file
                raise JaxdiffError(
                    f"{path.name} is damaged, encrypted, or not a workbook or Parquet file ({error}). "
                    "Export it again as .xlsx or CSV."
                ) from None
    return {path.name: _delimited(_decode(content, encoding, notes))}


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding or marked:
            raise JaxdiffError(f"The file cannot be decoded ({error}). Check --encoding.") from None
        text = _guess_text(content, notes)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise JaxdiffError("The file is not text, a workbook or Parquet. Export it as CSV or .xlsx.")
    return text


def _guess_text(content: bytes, notes: list[str]) -> str:
    text = content.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    # Other encodings are rarely valid UTF-8 by chance, so mostly valid means a few stray bytes.
    if len(text) - len(text.encode("ascii", "ignore")) > 4 * broken:
        notes.append(
            f"The file is UTF-8 but for {broken} character(s), read as \ufffd (--encoding overrides)."
        )
        return text
    guess = _code_page(content)
    notes.append(f"The file is not UTF-8; read it as {guess} (--encoding overrides).")
    return content.decode(guess)


def _code_page(content: bytes) -> str:
    import charset_normalizer

    # A few accents cannot tell Latin code pages apart, and Western European is by far the commonest.
    unusual = re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", content)
    if not unusual:
        return "cp1252"
    words = b" ".join(dict.fromkeys(re.findall(rb"[^\d\s,;\"]+", content[:1_000_000])))
    for match in charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES):
        try:
            content.decode(match.encoding)
        except UnicodeError:
            continue
        return match.encoding
    raise JaxdiffError("The file's text encoding is unclear. Name it with --encoding, or save it as UTF-8.")


def _delimited(text: str) -> Sheet:
    limits.at_most(max(text.count("\n"), text.count("\r")) - 1, limits.ROWS, "rows", _SMALLER)
    try:
        declared = re.match(r'"?sep=(.)"?\s', text, re.IGNORECASE)
        delimiter = declared[1] if declared else _delimiter(text[:200_000])
        limits.at_most(text.count(delimiter), limits.CELLS, "cells", _SMALLER)
        if delimiter == " ":
            text = re.sub(r"(?m)^ +", "", text)
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=False
        )
        rows = _kept((reader.line_num, row) for row in reader if not (declared and reader.line_num == 1))
    except csv.Error as error:
        raise JaxdiffError(
            f"The file is not valid CSV ({error}). Look for an unclosed quotation mark."
        ) from None
    for line, row in rows.items() if '"' in text else ():
        if any(len(re.findall(rf"\n.*\d{re.escape(delimiter)}", cell)) for cell in row if "\n" in cell):
            raise JaxdiffError(f"An unclosed quotation mark swallows rows before line {line}. Remove it.")
    return Sheet(rows, delimiter)


def _delimiter(sample: str) -> str:
    def lines_split_alike(delimiter: str) -> int:
        rows = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    scores = {delimiter: lines_split_alike(delimiter) for delimiter in "\t;|, "}
    # Commas and spaces also occur inside values, so the rarer delimiters win a near tie.
    return next(delimiter for delimiter, score in scores.items() if score >= 0.6 * max(scores.values()))


def _kept(rows: Iterable[tuple[int, Iterable[Any]]]) -> dict[int, list[Any]]:
    kept, cells = {}, 0
    for line, raw in rows:
        row = [cell.strip() if isinstance(cell, str) else "" if cell is None else cell for cell in raw]
        cells += len(row) + 1
        limits.at_most(cells, limits.CELLS, "cells", _SMALLER)
        while row and row[-1] == "":
            row.pop()
        if row:
            kept[line] = row
    return kept


def _workbook(content: bytes) -> dict[str, Sheet]:
    import openpyxl

    # zipfile never reads past a member's declared size, so the declared sizes bound the work.
    unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    limits.at_most(unpacked, limits.FILE_BYTES, "bytes in the unpacked workbook", _SMALLER)

    def rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
        sheet.reset_dimensions()  # the recorded size is often wrong
        for line, row in enumerate(sheet.iter_rows(), 1):
            limits.at_most(line, limits.ROWS, "rows", _SMALLER)
            yield (
                line,
                [_as_shown(cell.value, cell.number_format) if cell.value else cell.value for cell in row],
            )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not affect values
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        return {sheet.title: Sheet(_kept(rows(sheet))) for sheet in book.worksheets}


def _old_workbook(content: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        form = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return None if cell.ctype == xlrd.XL_CELL_ERROR else _as_shown(cell.value, form)

    return {
        sheet.name: Sheet(_kept((line, map(value, row)) for line, row in enumerate(sheet.get_rows(), 1)))
        for sheet in book.sheets()
    }


def _as_shown(value: Any, number_format: str | None) -> Any:
    """A cell shown as 45% is 45, as it is once the sheet is saved as CSV."""
    percent = "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")
    return float(f"{value * 100:.15g}") if percent and isinstance(value, int | float) else value


def _parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    size = file.metadata
    limits.at_most(size.num_rows, limits.ROWS, "rows", _SMALLER)
    limits.at_most(size.num_rows * size.num_columns, limits.CELLS, "cells", _SMALLER)
    unpacked = sum(size.row_group(group).total_byte_size for group in range(size.num_row_groups))
    limits.at_most(unpacked, limits.FILE_BYTES, "bytes in the unpacked file", _SMALLER)
    return file.read().to_pandas()
