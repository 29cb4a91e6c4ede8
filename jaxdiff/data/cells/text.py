"""From a text file's bytes to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter

from jaxdiff import limits
from jaxdiff.data.cells.sheets import SMALLER, Row, Sheet, kept_rows
from jaxdiff.data.journal import Journal
from jaxdiff.errors import JaxdiffError, Refusal, listing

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
            raise Refusal(f"The file cannot be decoded ({error}). Check --encoding.", choices) from None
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
            f"The file is UTF-8 but for {broken} character(s), read as \ufffd (--encoding overrides)."
        )
        return text, None
    guess = _code_page(content)
    journal.note(f"The file is not UTF-8; read it as {guess} (--encoding overrides).")
    text = content.decode(guess)
    accented = dict.fromkeys(re.findall(r"[^\s,;\"]*[^\x00-\x7f€£¥\xa0][^\s,;\"]*", text[:_FOR_ACCENTS]))
    if 0 < len(accented) < _WORDS_TO_TELL_A_CODE_PAGE:
        journal.doubt(
            f"The file has too little text to be sure that it is {guess}, so names such as "
            f"{listing(map(repr, accented), 3)} may be garbled. If they are, name its encoding with "
            f"--encoding."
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
