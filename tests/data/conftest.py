import pytest

import jaxdiff as jd


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file. Vertical bars in text stand for line ends."""

    def from_content(content, name="file.csv", **options):
        (tmp_path / name).write_bytes(
            content if isinstance(content, bytes) else content.replace("|", "\n").encode()
        )
        return jd.read(tmp_path / name, **options)

    return from_content
