import io

import pandas as pd
import pytest

from jaxdiff.cli.main import main


@pytest.fixture
def run(capsys):
    def call(line, *more, status=0):
        found = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert found == status, err
        return pd.read_csv(io.StringIO(out)) if "--format csv" in line else out if status == 0 else err

    return call
