"""Opening a source, and choosing the one table in it that is meant. Content decides, not the suffix."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxdiff import limits
from jaxdiff.data.cells import archives, excel, text
from jaxdiff.data.cells.frames import table_of
from jaxdiff.data.cells.sheets import SMALLER, Sheet
from jaxdiff.data.layout import large
from jaxdiff.data.layout.tables import Table, find_table, split_tables
from jaxdiff.data.tidy.columns import contents
from jaxdiff.data.tidy.numbers import plain
from jaxdiff.errors import AmbiguityError, JaxdiffError, listing, unknown, unused

_LEAST_ROWS = 3


def open_table(source: Any, sheet: str | int | None, encoding: str | None, notes: list[str]) -> Table:
    if not isinstance(source, str | os.PathLike):
        unused("on a table that is already in memory", sheet=sheet, encoding=encoding)
        return table_of(source)
    path = Path(source).expanduser()
    with _naming_damage(path.name):
        members = archives.unpacked(path.name, _content(path))
    sheets: dict[str, Sheet | Table] = {}
    for name, content in members.items():
        found = _sheets_in(name, content, encoding, notes)
        sheets |= {
            f"{name}/{own}" if len(members) > 1 and own != name else own: each for own, each in found.items()
        }
    return _chosen(sheets, sheet, notes)


def _content(path: Path) -> bytes:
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
            f"{name} is damaged, encrypted, or not an archive, workbook or Parquet file ({error}). Export it "
            "again as .xlsx or CSV."
        ) from None


def _sheets_in(name: str, content: bytes, encoding: str | None, notes: list[str]) -> dict[str, Sheet | Table]:
    with _naming_damage(name):
        if content.startswith(b"PAR1"):
            return {name: table_of(excel.parquet(content))}
        for signature, reader in (
            (archives.ZIP, excel.workbook),
            (b"\xd0\xcf\x11\xe0", excel.old_workbook),
        ):
            if content.startswith(signature):
                return dict(reader(content))
    decoded = text.decode(content, encoding, notes)
    if len(content) > large.LARGE_BYTES:
        head = text.delimited(decoded[: decoded.rfind("\n", 0, large.HEAD_CHARACTERS)])
        text.check_size(decoded, head.delimiter or ",")
        utf8 = content if decoded.isascii() and len(decoded) == len(content) else decoded.encode()
        if table := large.large_table(utf8, head):
            return {name: table._replace(decimal=head.usual_decimal)}
    return {name: text.delimited(decoded)}


def _chosen(sheets: dict[str, Sheet | Table], wanted: str | int | None, notes: list[str]) -> Table:
    """`wanted` names a sheet or a file in an archive, or counts from one.

    "name#2" is the second table in it.
    """
    labels = {str(i): name for i, name in enumerate(sheets, 1)} | {plain(name): name for name in sheets}
    label, _, place = (
        plain(wanted).rpartition("#")
        if "#" in plain(wanted) and plain(wanted) not in labels
        else (plain(wanted), "", "")
    )
    if len(sheets) == 1 and label.isdecimal() and not place and label != plain(next(iter(sheets))):
        label, place = "", label
    if label and label not in labels:
        raise unknown("sheet", wanted, sheets)
    name = labels[label] if label else _only_sheet_with_data(sheets, notes)
    sheet = sheets[name]
    tables = [sheet] if isinstance(sheet, Table) else split_tables(sheet)
    if place and place not in map(str, range(1, len(tables) + 1)):
        raise JaxdiffError(f"Unknown sheet {wanted!r}: {name} holds {len(tables)} table(s).")
    if len(tables) > 1 and not place:
        second = "2" if len(sheets) == 1 else f"'{name}#2'"
        notes.append(f"Read the first of {len(tables)} tables in {name} (--sheet {second} reads the second).")
    return _as_table(tables[int(place or 1) - 1], notes)


def _as_table(sheet: Sheet | Table, notes: list[str]) -> Table:
    return (
        sheet if isinstance(sheet, Table) else find_table(sheet, notes)._replace(decimal=sheet.usual_decimal)
    )


def _only_sheet_with_data(sheets: dict[str, Sheet | Table], notes: list[str]) -> str:
    if len(sheets) == 1:
        return next(iter(sheets))
    with_data = []
    for name, sheet in sheets.items():
        with suppress(JaxdiffError):
            frame = _as_table(sheet, []).frame
            held = list(contents(frame).values())
            if (
                len(frame) >= _LEAST_ROWS
                and "number" in held
                and held.count("number") + held.count("date") >= 2
            ):
                with_data.append(name)
    if len(with_data) != 1:
        names = with_data or list(sheets)
        raise AmbiguityError(
            f"The file has sheets {listing(map(repr, names))}.", [{"sheet": name} for name in names]
        )
    notes.append(f"Read sheet {with_data[0]!r}, the only one with data (--sheet overrides).")
    return with_data[0]
