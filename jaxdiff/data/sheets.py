"""`Sheet`: rows of raw cells, ranges of them, and how a text file is split into them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxdiff import limits
from jaxdiff.data.journal import Journal
from jaxdiff.errors import JaxdiffError, Refusal, listing
from jaxdiff.notes import Note

SMALLER = "Save the part you need as a smaller file."
Row = list[Any]

_RANGE = re.compile(r"([A-Z]{1,3})(\d{0,9})(?::([A-Z]{0,3})(\d{0,9}))?")
_LETTERS = 26

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORDS_TO_TELL_A_CODE_PAGE = 30
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "mac_roman", "cp850"]
# Each guess looks at only so many characters from the start, to stay quick on a large file.
_FOR_UTF_16 = 2000
_FOR_ACCENTS = 100_000
_FOR_DELIMITER = 200_000
_FOR_CODE_PAGE = 1_000_000
_NEAR_TIE = 0.6
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\s', re.IGNORECASE)
_SHOWN = 40  # characters
LARGE_BYTES = 4_000_000
HEAD_CHARACTERS = 100_000


@dataclass(frozen=True)
class Sheet:
    rows: dict[int, Row]  # those that hold anything, by their number from 1
    delimiter: str | None = None
    whole_text: bytes | None = None  # a long file as UTF-8, of which `rows` are only the first
    rows_above: int = 0  # for one of several tables, whose ranges count from its own first row

    @property
    def usual_decimal(self) -> str | None:
        """Semicolons are used where the comma is the decimal mark, but not only there."""
        return None if self.delimiter == ";" else "."


def kept_rows(rows: Iterable[tuple[int, Iterable[Any]]]) -> dict[int, Row]:
    kept = {}
    cells = 0
    for line, raw in rows:
        row = [cell.strip() if type(cell) is str else "" if cell is None else cell for cell in raw]
        cells += len(row) + 1
        limits.at_most(cells, limits.CELLS, "cells", SMALLER)
        while row and row[-1] == "":
            row.pop()
        limits.at_most(
            len(row), limits.COLUMNS, "columns", "Save it as a long table, with a row for each value."
        )
        if row:
            kept[line] = row
    return kept


def cell_at(row: Row, column: int) -> Any:
    """Rows end at their last cell that holds anything."""
    return row[column] if column < len(row) else ""


# Ranges of cells, written as in a spreadsheet.


class Area(NamedTuple):
    """Rows and columns count from 1, and both ends are included. None runs to the end."""

    top: int = 1
    left: int = 1
    bottom: int | None = None
    right: int | None = None

    @classmethod
    def named(cls, cells: object) -> Area:
        if cells is None:
            return cls()
        if match := _RANGE.fullmatch(re.sub(r"[$\s]", "", str(cells)).upper()):
            left, top, right, bottom = match.groups()
            area = cls(
                top=int(top or 1),
                left=_column_number(left),
                bottom=int(bottom) if bottom else None,
                right=_column_number(right) if right else None,
            )
            rows_in_order = area.top >= 1 and (area.bottom is None or area.top <= area.bottom)
            if rows_in_order and area.left <= (area.right or area.left):
                return area
        raise JaxdiffError(
            f"cells must run from the top left to the bottom right, as 'B5:K40', or as 'B5:' to the end, "
            f"not {cells!r}."
        )

    def __str__(self) -> str:
        return f"{column_letters(self.left)}{self.top}:{column_letters(self.right or 0)}{self.bottom or ''}"

    def cut_from(self, sheet: Sheet) -> Sheet:
        """The rows keep their numbers."""
        top = sheet.rows_above + self.top
        bottom = float("inf") if self.bottom is None else sheet.rows_above + self.bottom
        rows = {line: row for line, row in sheet.rows.items() if top <= line <= bottom}
        if self.left > 1 or self.right:
            rows = kept_rows((line, row[self.left - 1 : self.right]) for line, row in rows.items())
        return replace(sheet, rows=rows)


def column_letters(number: int) -> str:
    letters = ""
    while number:
        number, place = divmod(number - 1, _LETTERS)
        letters = chr(ord("A") + place) + letters
    return letters


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters:
        number = _LETTERS * number + ord(letter) - ord("A") + 1
    return number


# From a text file's bytes to rows of cells.


def decode(content: bytes, encoding: str | None, journal: Journal) -> tuple[str, str | None]:
    """The text, and its encoding if that had to be guessed."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    head = content[:_FOR_UTF_16]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    guessed = None
    try:
        text = content.decode(encoding or marked or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding or marked:
            choices = [{"encoding": None}] if encoding else []
            raise Refusal(
                Note(f"The file cannot be decoded ({error}). Check its encoding.", "encoding"), choices
            ) from None
        text, guessed = _guess_text(content, journal)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise JaxdiffError("The file is not text, a workbook or Parquet. Export it as CSV or .xlsx.")
    return text, guessed


def _guess_text(content: bytes, journal: Journal) -> tuple[str, str | None]:
    text = content.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    # Other encodings are rarely valid UTF-8 by chance, so mostly valid means a few stray bytes.
    if len(text) - len(text.encode("ascii", "ignore")) > 4 * broken:
        journal.note(
            Note(
                f"The file is UTF-8 but for {broken} character(s), read as \ufffd.",
                "encoding",
                kind="assumption",
            )
        )
        return text, None
    guess = _code_page(content)
    journal.note(Note(f"The file is not UTF-8; read it as {guess}.", "encoding", kind="assumption"))
    text = content.decode(guess)
    accented = dict.fromkeys(re.findall(r"[^\s,;\"]*[^\x00-\x7f€£¥\xa0][^\s,;\"]*", text[:_FOR_ACCENTS]))
    if 0 < len(accented) < _WORDS_TO_TELL_A_CODE_PAGE:
        journal.doubt(
            Note(
                f"The file has too little text to be sure that it is {guess}, so names such as "
                f"{listing(map(repr, accented), 3)} may be garbled. If they are, name its encoding.",
                "encoding",
            )
        )
    return text, guess


def _code_page(content: bytes) -> str:
    import charset_normalizer

    # A few accents cannot tell Latin code pages apart, and Western European is by far the commonest.
    unusual = re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", content)
    if not unusual:
        return "cp1252"
    words = b" ".join(dict.fromkeys(re.findall(rb"[^\d\s,;\"]+", content[:_FOR_CODE_PAGE])))
    for match in charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES):
        try:
            content.decode(match.encoding)
        except UnicodeError:
            continue
        return match.encoding
    raise Refusal(
        "The file's text encoding is unclear. Name it, or save as UTF-8.", [{"encoding": "latin-1"}]
    )


def sheet_of(text: str, content: bytes) -> Sheet:
    """Of a long file only the first rows are split into cells, which is enough to find its layout."""
    declared = _DECLARED_DELIMITER.match(text)
    delimiter = declared[1] if declared else _delimiter(text[:_FOR_DELIMITER])
    limits.at_most(max(text.count("\n"), text.count("\r")) - 1, limits.ROWS, "rows", SMALLER)
    limits.at_most(text.count(delimiter), limits.CELLS, "cells", SMALLER)
    head = text[: text.rfind("\n", 0, HEAD_CHARACTERS) + 1]
    if len(content) <= LARGE_BYTES or not head:
        return _delimited(text, delimiter)
    utf8 = content if text.isascii() and len(text) == len(content) else text.encode()
    return Sheet(dict(list(_split(head, delimiter).items())[:-1]), delimiter, utf8)


def in_full(sheet: Sheet) -> Sheet:
    return (
        sheet if sheet.whole_text is None else _delimited(sheet.whole_text.decode(), sheet.delimiter or ",")
    )


def _delimited(text: str, delimiter: str) -> Sheet:
    try:
        return Sheet(_split(text, delimiter, strict=True), delimiter)
    except Refusal:
        rows = _split(text, delimiter)
    # Stray quotation marks do no harm, unless one of them runs on over rows of data.
    row_of_data = re.compile(rf"\n.*(\d{re.escape(delimiter)}|{re.escape(delimiter)}\d)")
    for line, row in rows.items():
        if any(map(row_of_data.search, row)):
            raise JaxdiffError(
                f"An unclosed quotation mark swallows the rows after row {line}, which begins "
                f"{delimiter.join(row)[:_SHOWN]!r}. Remove it."
            )
    return Sheet(rows, delimiter)


def _split(text: str, delimiter: str, strict: bool = False) -> dict[int, Row]:
    """Rows are numbered as a spreadsheet would show them, so a cell with line breaks is in one row."""
    declared = _DECLARED_DELIMITER.match(text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +", "", text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    try:
        return kept_rows((line, row) for line, row in enumerate(reader, 1) if not (declared and line == 1))
    except csv.Error as error:
        raise Refusal(
            f"The file is not valid CSV ({error}). Look for an unclosed quotation mark before line "
            f"{reader.line_num}."
        ) from None


def _delimiter(sample: str) -> str:
    def lines_split_alike(delimiter: str) -> int:
        rows = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    scores = {delimiter: lines_split_alike(delimiter) for delimiter in "\t;|, "}
    if scores["|"] < scores[","]:  # bars are more often inside cells than between them
        scores["|"] = 0
    # Commas and spaces also occur inside values, so the rarer delimiters win a near tie.
    return next(delimiter for delimiter, score in scores.items() if score >= _NEAR_TIE * max(scores.values()))
