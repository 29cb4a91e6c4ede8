"""Writing a file so that a crash leaves either the old one or the new one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxdiff.errors import JaxdiffError


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    final = Path(path).expanduser().resolve()
    partial = final.parent / f".{final.name[:100]}.{secrets.token_hex(4)}.partial"
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(final)
    except OSError as error:
        raise JaxdiffError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another place.") from None
    finally:
        with suppress(OSError):
            partial.unlink()
