"""Tables in memory, from pandas, Polars, PyArrow or anything else that Narwhals knows."""

import decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.errors import JaxdiffError


def plain_frame(source: Any) -> pd.DataFrame:
    frame = source if isinstance(source, pd.DataFrame | pd.Series) else _converted(source)
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if frame.empty:
        raise JaxdiffError("The data is empty. It needs rows with a time and a value.")
    if frame.columns.has_duplicates or frame.columns.nlevels > 1:
        raise JaxdiffError("Columns must have one level of distinct names. Rename them.")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    elif frame.index.nlevels > 1 or not pd.api.types.is_numeric_dtype(frame.index):
        frame = frame.reset_index(drop=any(name in frame.columns for name in frame.index.names))
    return pd.DataFrame({name: _plain_column(column) for name, column in frame.items()}, frame.index)


def _converted(source: Any) -> pd.DataFrame | pd.Series:
    import narwhals.stable.v2 as narwhals

    table = narwhals.from_native(source, pass_through=True, allow_series=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame | narwhals.Series):
        raise JaxdiffError(
            f"Cannot read a {type(source).__name__}. Pass a path, or a table from pandas, Polars or PyArrow."
        )
    return table.to_pandas()


def _plain_column(column: pd.Series) -> Any:
    """Nullable, categorical and Arrow columns as the NumPy ones that the rest of the reader expects."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        converted = pyarrow.array(column).to_pandas(date_as_object=False)
        column = converted.set_axis(column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    nullable = getattr(column.dtype, "na_value", None) is pd.NA
    if nullable and column.dtype.kind in "iuf":
        return (
            column.to_numpy(float, na_value=np.nan)
            if column.hasnans
            else column.to_numpy(column.dtype.numpy_dtype)
        )
    if nullable or column.dtype == object:
        cells = column.to_numpy(object, na_value=None)
        first = next((cell for cell in cells if cell is not None), None)
        return cells.astype(float) if isinstance(first, decimal.Decimal) else cells
    return column.array
