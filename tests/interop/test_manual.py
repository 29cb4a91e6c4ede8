import re

import pytest

from tests.helpers import ROOT

pytest.importorskip("statsforecast", reason="run by `make test-interop`")


def test_the_examples_run():
    examples = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "interop.md").read_text(), re.DOTALL)
    assert examples
    exec("\n".join(examples), {})
