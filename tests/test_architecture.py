"""The architecture page names what exists, and what a fit and a forecast really run."""

import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text()
# In a process of its own, since a program that is already compiled is not traced again.
TRACING = """
import sys, threading, jaxdiff as jd
from jaxdiff.batch import program_cache
data, model, _ = jd.datasets.load("televisions"), jd.Bass(), (jd.fit, jd.forecast)
called = set()
def record(frame, event, _):
    called.add((frame.f_code.co_filename, frame.f_code.co_name))
threading.setprofile(record)
sys.setprofile(record)
with program_cache.switched_off():
    {call}
sys.setprofile(None)
print(*(f"{{path}}:{{name}}" for path, name in called), sep="\\n")
"""


def test_every_path_on_the_page_exists():
    folders = [ROOT, ROOT / "jaxdiff", *ROOT.glob("jaxdiff/*/"), ROOT / "jaxdiff/forecasting/automatic"]
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", PAGE)
    assert len(paths) > 40
    assert [path for path in paths if not any((folder / path).exists() for folder in folders)] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "title, call", [("a fit", "jd.fit(model, data).params"), ("an automatic forecast", "jd.forecast(data)")]
)
def test_each_step_is_really_taken(title, call):
    section = PAGE.split(f"## The path of {title}\n")[1].split("\n## ")[0]
    steps = re.findall(r"^\| `(\S+\.py)` \| `(\w+)`", section, re.MULTILINE)
    called = subprocess.check_output([sys.executable, "-c", TRACING.format(call=call)], text=True)
    assert 8 <= len(steps) <= 12
    assert [step for step in steps if "jaxdiff/{}:{}\n".format(*step) not in called] == []
