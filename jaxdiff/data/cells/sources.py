"""Opening a source as named sheets. Content decides the format, not the suffix."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxdiff import limits
from jaxdiff.data.cells import archives, excel, json_tables, opendocument, text
from jaxdiff.data.cells.frames import plain_frame
from jaxdiff.data.cells.sheets import SMALLER, Sheet
from jaxdiff.data.journal import Journal
from jaxdiff.errors import JaxdiffError

Cells: TypeAlias = Sheet | pd.DataFrame  # a frame, where the format names its own columns
IN_MEMORY = "the table"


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
        members = archives.unpacked(file_name, whole)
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
            return Opened({name: plain_frame(excel.parquet(content))})
        if content.startswith(archives.ZIP):
            is_open_document = opendocument.CONTENT in zipfile.ZipFile(io.BytesIO(content)).namelist()
            return Opened(dict((opendocument.spreadsheet if is_open_document else excel.workbook)(content)))
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            return Opened(dict(excel.old_workbook(content)))
    decoded, guessed_encoding = text.decode(content, encoding, journal)
    if json_tables.is_json(decoded):
        return Opened(json_tables.tables_in(name, decoded), guessed_encoding)
    return Opened({name: text.sheet_of(decoded, content)}, guessed_encoding)
