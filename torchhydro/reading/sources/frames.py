"""A pandas DataFrame into a table."""

from typing import get_args

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits, words
from torchhydro.reading.record import Quantity
from torchhydro.reading.sources.workbooks import cell_text
from torchhydro.reading.tables.table import RawTable, distinct_names, tidy


def from_frame(frame: pd.DataFrame, label: str) -> RawTable:
    """The index becomes a column, unless it only numbers the rows. `label` names the frame in messages."""
    if frame.empty:
        raise TorchHydroError(f"{label} is empty: it needs rows with a date and a value.")
    limits.check_shape(len(frame), frame.shape[1], label)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    values = [frame.iloc[:, position] for position in range(frame.shape[1])]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        numbers_rows = index.name is None and index.dtype.kind in "iu"
        if numbers_rows and (any(map(words.names_time, names)) or index.min() < 1500):
            continue
        name = str(index.name or ("date" if index.dtype.kind == "M" or frame.index.nlevels == 1 else "index"))
        if name not in names:
            names.insert(0, name)
            values.insert(0, pd.Series(index))
        elif index.dtype.kind == "M":
            values[names.index(name)] = pd.Series(index)
    notes: list[str] = []
    columns = dict(zip(distinct_names(names, notes), map(_to_arrow, values), strict=True))
    stated = frame.attrs.get("units")
    units = {tidy(str(name)): tidy(str(unit)) for name, unit in stated.items()} if isinstance(stated, dict) else {}
    table = RawTable(label, columns, np.arange(1, len(frame) + 1), "row", units=units, notes=notes)
    if isinstance(quantities := frame.attrs.get("quantities"), dict):
        table.quantities = {name: own for name, own in quantities.items() if own in get_args(Quantity)}
    return table


def _to_arrow(values: pd.Series) -> pa.Array:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if values.dtype.kind in "iuf":
        return pa.array(values.to_numpy(np.float64, na_value=np.nan), from_pandas=True)
    if values.dtype.kind == "M" and not isinstance(values.dtype, pd.ArrowDtype):
        return pa.array(values.dt.as_unit("us"))
    if isinstance(values.dtype, pd.StringDtype):
        text = pa.array(values)
        text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    else:
        text = pa.array(map(cell_text, values.astype(object).where(values.notna(), None)), pa.large_string())
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), None, text)
