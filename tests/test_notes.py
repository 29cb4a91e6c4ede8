import ast
import pickle
import re

import pandas as pd
import pytest

import jaxdiff as jd
from jaxdiff.notes import Note, for_app, for_command, joined
from tests.helpers import ROOT

FRONT_ENDS = {"cli", "app", "options.py", "notes.py"}


def test_each_audience_has_the_remedy_in_its_own_words():
    data = jd.read(pd.DataFrame({"year": [2021, 2022, 2023], "sales": [4, 9, 7]}))
    (note,) = (note for note in data.notes if note.remedies == ({"kind": ...},))
    assert note == "Took the values as new, from 'sales' (kind= overrides)."
    assert for_command(note) == "Took the values as new, from 'sales' (--kind overrides)."
    assert for_app(note) == "Took the values as new, from 'sales'."


def test_a_warning_names_the_series_that_it_concerns():
    table = pd.DataFrame({"year": range(2001, 2009), "Kenya": [1, 2, 4, 8, 15, 25, 38, 50], "Peru": 0})
    with pytest.warns(jd.JaxdiffWarning) as caught:
        jd.forecast(jd.read(table, kind="active"))
    notes = [warning.message.args[0] for warning in caught]
    assert [note.series for note in notes if note.kind == "no_forecast"] == [("Peru",)]


def test_a_note_keeps_its_parts_when_it_is_pickled_or_joined():
    note = Note("Pick fewer.", "series", {"every": "month"}, kind="warning", series=["Peru"])
    again = pickle.loads(pickle.dumps(note))
    assert again == note and vars(again) == vars(note)
    assert for_command(joined("Too many.", note)) == "Too many. Pick fewer (--series or --every month)."


def test_no_library_file_names_a_flag():
    for path in ROOT.glob("jaxdiff/**/*.py"):
        if not FRONT_ENDS & set(path.relative_to(ROOT / "jaxdiff").parts):
            constants = [
                node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)
            ]
            assert not [
                each.value for each in constants if re.search(r"(?<![-\w])--[a-z]", str(each.value))
            ], path


def test_a_saved_fit_keeps_its_notes_remedies(tmp_path):
    data = jd.read(pd.DataFrame({"year": range(2018, 2024), "sales": [4, 9, 16, 19, 17, 11]}))
    jd.fit(jd.Bass(), data).save(tmp_path / "fit.jaxdiff")
    notes = jd.load(tmp_path / "fit.jaxdiff").data.notes
    assert list(map(for_command, notes)) == list(map(for_command, data.notes))
