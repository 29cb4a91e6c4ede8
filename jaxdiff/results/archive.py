"""What every saved file is: a zip of one JSON document and NumPy arrays, which holds no code."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxdiff import limits
from jaxdiff.atomic import replacing
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError

FORMAT = 5  # the newest
SUFFIX = ".jaxdiff"
type Arrays = dict[str, np.ndarray]
type Document = dict[str, Any]
type File = str | os.PathLike | BinaryIO  # an open file is named by its `name`

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    ArithmeticError,
    AttributeError,
    RuntimeError,
)


class Layout(NamedTuple):
    """Of one kind of saved file."""

    noun: str
    most_bytes: int  # once it is unpacked

    @property
    def document(self) -> str:
        return f"{self.noun}.json"


# A fit has room for the largest draws in float64, and twice as much for the rest.
FIT = Layout("fit", 3 * 8 * limits.RESULT_VALUES)
FORECAST = Layout("forecast", 2 * limits.FILE_BYTES)
_MOST_DOCUMENT_BYTES = limits.FILE_BYTES // 2  # JSON takes many times its size in memory


def refuse_to_overwrite(data: Data, file: File, layout: Layout) -> None:
    if not isinstance(file, str | os.PathLike) or data.path is None:
        return
    target = Path(file).expanduser()
    if target.exists() and data.path.exists() and data.path.samefile(target):
        raise JaxdiffError(
            f"{str(file)!r} is the file that the data came from. Save the {layout.noun} under another name."
        )


def write(file: File, layout: Layout, document: Document, arrays: Arrays) -> None:
    """A crash leaves any earlier file whole."""
    text = json.dumps(document, indent=1)
    size = len(text) + sum(array.nbytes for array in arrays.values())
    limits.at_most(size, layout.most_bytes, f"bytes in a saved {layout.noun}", "Save fewer series at a time.")
    if isinstance(file, str | os.PathLike):
        with replacing(file) as partial:
            _pack(partial, layout, text, arrays)
    else:
        _pack(file, layout, text, arrays)


@contextmanager
def opened(file: File, layout: Layout) -> Iterator[tuple[Document, Arrays]]:
    """Whatever fails while the contents are used is reported as damage to the file."""
    name = repr(str(file) if isinstance(file, str | os.PathLike) else getattr(file, "name", "The file"))
    try:
        with zipfile.ZipFile(_expanded(file)) as archive:
            remedy = "It is not one that jaxdiff wrote."
            unpacked = sum(member.file_size for member in archive.infolist())
            limits.at_most(unpacked, layout.most_bytes, f"bytes in a saved {layout.noun}", remedy)
            text_bytes = archive.getinfo(layout.document).file_size
            limits.at_most(
                text_bytes, _MOST_DOCUMENT_BYTES, f"bytes of text in a saved {layout.noun}", remedy
            )
            document = json.loads(archive.read(layout.document))
            if document["format"] > FORMAT:
                raise JaxdiffError(
                    f"{name} has format {document['format']}, which is newer than this jaxdiff reads "
                    f"({FORMAT}). Upgrade jaxdiff."
                )
            members = [member for member in archive.namelist() if member.endswith(".npy")]
            arrays = {member.removesuffix(".npy"): _array(archive, member) for member in members}
        yield document, arrays
    except JaxdiffError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise JaxdiffError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    except _DAMAGE as error:
        raise JaxdiffError(
            f"{name} is damaged or is not a saved fit or forecast ({error}). Restore it, or make it again."
        ) from None


def layout_of(file: File) -> Layout:
    """A file that cannot be opened counts as a fit, so that `opened` says what is wrong with it."""
    try:
        with zipfile.ZipFile(_expanded(file)) as archive:
            return FORECAST if FORECAST.document in archive.namelist() else FIT
    except _DAMAGE:
        return FIT


def under(folder: str, arrays: Arrays) -> Arrays:
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def within(folder: str, arrays: Arrays) -> dict[str, Any]:
    prefix = f"{folder}/"
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _expanded(file: File) -> Path | BinaryIO:
    return Path(file).expanduser() if isinstance(file, str | os.PathLike) else file


def _pack(file: BinaryIO, layout: Layout, text: str, arrays: Arrays) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(layout.document, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        content = member.read()  # reading to the end verifies the checksum
    if dtype.kind not in "fib" or math.prod(shape) * dtype.itemsize != len(content):
        raise ValueError(f"{name} is not a whole numeric array")
    return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran else "C").copy()
