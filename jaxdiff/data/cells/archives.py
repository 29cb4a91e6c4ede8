"""Compressed files, unpacked no further than the size limit."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from jaxdiff import limits
from jaxdiff.data.cells import opendocument
from jaxdiff.data.cells.sheets import SMALLER

_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_WORKBOOK_PARTS = {"[Content_Types].xml", opendocument.CONTENT}
ZIP = b"PK\x03\x04"
_NOT_DATA = (".md", ".pdf", ".xml", ".html", ".png", ".jpg", ".doc", ".docx")


def unpacked(name: str, content: bytes) -> dict[str, bytes]:
    """The files in an archive by name, or else the file itself."""
    for signature, opener in _STREAMS.items():
        if content.startswith(signature):
            with opener(io.BytesIO(content)) as stream:
                return {name: _at_most(stream, limits.FILE_BYTES)}
    if not content.startswith(ZIP):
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
