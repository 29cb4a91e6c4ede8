import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import jaxdiff as jd
from tests.helpers import noisy_totals, panel


def test_a_pooled_forecast_neither_depends_on_nor_changes_the_callers_blas_threads():
    data = panel(noisy_totals(40))
    tables = []
    for threads in (1, 2, 4):
        with threadpool_limits(threads, "blas"):
            before = threadpool_info()
            tables.append(jd.forecast(data, 2).to_frame().iloc[:, -5:])
            assert all(library in threadpool_info() for library in before)
    for table in tables[1:]:
        np.testing.assert_array_equal(table, tables[0])
