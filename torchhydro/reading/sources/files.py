"""Each kind of source into tables. A file's kind is told from its content, not its name."""

import gzip
import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits, words
from torchhydro.reading.sources.text import read_text
from torchhydro.reading.sources.workbooks import cell_text, opened_as, read_workbook
from torchhydro.reading.tables.table import RawTable, distinct_names, tidy
from torchhydro.utils.extras import require


def read_file(path: Path, options: ReadOptions) -> list[RawTable]:
    label = tidy(str(path))
    try:
        limits.check_bytes(path.stat().st_size, label)
        with path.open("rb") as file:
            data = file.read(limits.MAX_BYTES + 1) if not path.is_file() else file.read()
    except FileNotFoundError:
        raise TorchHydroError(f"There is no file or folder {label}. Check the path (data.path).") from None
    except OSError as error:
        raise TorchHydroError(f"{label} cannot be opened: {error.strerror}. Check the path (data.path).") from None
    if data.startswith(b"\x1f\x8b"):
        with opened_as("gzip", label):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MAX_BYTES + 1)
    limits.check_bytes(len(data), label)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(data, label, options)
    if data.startswith(b"PAR1"):
        return [_read_parquet(data, label)]
    if data.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return _read_netcdf(path, label, options)
    return read_text(data, label, options)


def from_frame(frame: pd.DataFrame, label: str) -> RawTable:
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
    return RawTable(label, columns, np.arange(1, len(frame) + 1), "row", units=units, notes=notes)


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


def _read_parquet(data: bytes, label: str) -> RawTable:
    from pyarrow import parquet

    with opened_as("Parquet", label):
        file = parquet.ParquetFile(pa.BufferReader(data))
        limits.check_shape(file.metadata.num_rows, file.metadata.num_columns, label)
        table = from_frame(file.read().to_pandas(date_as_object=False), label)
    table.layout.append("Parquet")
    return table


def _read_netcdf(path: Path, label: str, options: ReadOptions) -> list[RawTable]:
    xarray = require("xarray", "netcdf", "Reading NetCDF")
    with opened_as("NetCDF", label):
        require("netCDF4", "netcdf", "Reading NetCDF")
        with xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False) as dataset:
            return _dataset_tables(dataset, label, options)


def _dataset_tables(dataset: Any, label: str, options: ReadOptions) -> list[RawTable]:
    axes = {str(name): axis for name, axis in dataset.variables.items() if axis.ndim == 1}
    times = [name for name, axis in axes.items() if axis.dtype.kind == "M" and name in dataset.dims]
    times = times or [name for name in axes if words.names_time(name)]
    if options.date_column in axes:
        times = [options.date_column]
    if len(times) != 1:
        raise TorchHydroError(f"{label} has no single time axis. Set data.date_column to one of: {', '.join(axes)}.")
    [time], [along] = times, axes[times[0]].dims
    series = {str(name): values for name, values in dataset.data_vars.items() if along in values.dims and name != time}
    series = {name: values for name, values in series.items() if not name.endswith(("_bnds", "_bounds"))}
    others = {str(dim) for values in series.values() for dim in values.dims if dim != along and values.sizes[dim] > 1}
    if len(others) > 1 or not series:
        raise TorchHydroError(
            f"{label} does not hold gauge records: its variables must run over time, or over time and station "
            f"(its dimensions are {', '.join(map(str, dataset.dims))}). Extract the series that you need."
        )
    across = others.pop() if others else None
    stations: list[str | None] = [None]
    if across:
        ids = [
            n for n, axis in axes.items() if axis.dims == (across,) and (n in words.STATION or "cf_role" in axis.attrs)
        ]
        chosen = options.station_column if options.station_column in ids else across if across in axes else None
        stations = [tidy(cell_text(name)) for name in dataset[chosen or next(iter(ids), across)].to_numpy().tolist()]
    limits.check_shape(dataset.sizes[along], len(series), label)
    limits.check_bytes(sum(values.nbytes for values in series.values()) // 2, f"{label}, unpacked,")
    arrays = {
        name: values.transpose(along, ...).to_numpy().reshape(dataset.sizes[along], -1)
        for name, values in series.items()
    }
    dates, tables = axes[time].to_numpy(), []
    for position, station in enumerate(stations):
        columns = {name: array[:, min(position, array.shape[1] - 1)] for name, array in arrays.items()}
        table = from_frame(pd.DataFrame({time: dates} | columns), label)
        table.station, table.layout = station, ["NetCDF"]
        table.units = {name: tidy(str(v.attrs["units"])) for name, v in series.items() if "units" in v.attrs}
        tables.append(table)
    return tables
