"""NetCDF files of station records into tables, as the CF conventions describe them."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits, words
from torchhydro.reading.sources.frames import from_frame
from torchhydro.reading.sources.workbooks import cell_text, opened_as
from torchhydro.reading.tables.table import RawTable, counted, quoted, tidy
from torchhydro.reading.values.quantities import quantity_by_name
from torchhydro.utils.extras import require

# As in 'days since 2000-01-01 00:00:00 +1000', or '... -6:00'. After a time of day the sign may be left out.
_ZONED_UNITS = re.compile(
    r"(?P<units>.* since \d+-\d+-\d+(?:[ T]\d+(?::[\d:.]+)?)?)"
    r"(?: ?(?:UTC|GMT)? ?(?P<sign>[+-])|(?<=:\d\d) )(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
)


def read_netcdf(data: bytes, label: str, options: ReadOptions) -> list[RawTable]:
    """A table for each station in the file whose bytes are `data`."""
    xarray = require("xarray", "netcdf", "Reading NetCDF")
    with opened_as("NetCDF", label):
        file = open_netcdf(data)
        with xarray.open_dataset(xarray.backends.NetCDF4DataStore(file), decode_cf=False) as stored:
            limits.check_bytes(stored.nbytes // 2, f"{label}, unpacked,")
            zones = {name: _take_zone(variable) for name, variable in stored.variables.items()}
            dataset = xarray.decode_cf(stored, decode_timedelta=False)
            notes = _mask_invalid_values(stored, dataset)
            time = _time_variable(dataset, label, options)
            times = _times(dataset, time, zones[time], notes)
            return [
                _table(dataset, {time: times[rows]} | columns, station, label, notes)
                for station, rows, columns in _stations(dataset, time, label, options)
            ]


def open_netcdf(data: bytes) -> Any:
    """Opened from memory, a file may have been gzipped, and needs no path that the C library can spell."""
    netcdf = require("netCDF4", "netcdf", "Reading NetCDF")
    try:
        return netcdf.Dataset("record.nc", memory=data)
    except PermissionError:  # the header of a classic file is read in blocks, which may pass the end of a small one
        return netcdf.Dataset("record.nc", memory=data + bytes(4096))


def _take_zone(variable: Any) -> datetime.timezone | None:
    """Take the offset from UTC out of a variable's units, so that its times are decoded as the local clock showed."""
    if not (found := _ZONED_UNITS.fullmatch(str(variable.attrs.get("units", "")).strip())):
        return None
    variable.attrs["units"] = found["units"]
    offset = datetime.timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
    return datetime.timezone(-offset if found["sign"] == "-" else offset) if offset else None


def _mask_invalid_values(stored: Any, dataset: Any) -> list[str]:
    """Make the values of `dataset` that lie outside their valid range missing, and say how many there were."""
    notes = []
    for name in list(dataset.data_vars):
        attrs = stored[name].attrs
        given = attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)])
        bounds = np.array(re.findall(r"[-+\d.eE]+", given) if isinstance(given, str) else given, float).ravel()
        if len(bounds) != 2 or np.isinf(bounds).all() or dataset[name].dtype.kind not in "iuf":
            continue
        # The range is that of the numbers as stored, unless those are packed into integers and it is not.
        kinds = {np.asarray(value).dtype.kind for key, value in attrs.items() if key.startswith("valid_")}
        values = (dataset if stored[name].dtype.kind in "iu" and "f" in kinds else stored)[name].to_numpy()
        invalid = ((values < bounds[0]) | (values > bounds[1])) & dataset[name].notnull().to_numpy()
        if invalid.any():
            dataset[name] = dataset[name].where(~invalid)
            notes.append(f"{quoted(name)}: {counted(invalid.sum(), 'value')} outside its valid range read as missing.")
    return notes


def _time_variable(dataset: Any, label: str, options: ReadOptions) -> str:
    bounds = _bounds(dataset)
    found = {str(name): own for name, own in dataset.variables.items() if own.ndim in (1, 2) and name not in bounds}
    if options.date_column in found:
        return options.date_column
    dated = [name for name, own in found.items() if own.dtype.kind == "M"]
    times = (
        [name for name in dated if name in dataset.dims]
        or [name for name in dated if found[name].attrs.get("standard_name") == "time" or name in words.DATE]
        or [name for name, own in found.items() if own.ndim == 1 and words.names_time(name)]
        or dated
    )
    if len(times) != 1:
        choices = ", ".join(times or found)
        raise TorchHydroError(f"{label} has no single time axis. Set data.date_column to one of: {choices}.")
    return times[0]


def _bounds(dataset: Any) -> set[str]:
    """The variables that hold the edges of another's cells."""
    named = {str(own.attrs["bounds"]) for own in dataset.variables.values() if "bounds" in own.attrs}
    return named | {str(name) for name in dataset.variables if str(name).endswith(("_bnds", "_bounds"))}


def _times(dataset: Any, time: str, zone: datetime.timezone | None, notes: list[str]) -> pd.Index:
    """Every time of the file, in one row. A value for a day or more is dated by the start of its bounds."""
    times = _as_dates(dataset[time].to_numpy()).ravel()
    if times.dtype.kind != "M":
        return pd.Index(times)
    names = [dataset[time].attrs.get("bounds"), f"{time}_bnds", f"{time}_bounds"]
    bounds = next((_as_dates(dataset[name].to_numpy()) for name in names if name in dataset.variables), None)
    if bounds is not None and bounds.dtype.kind == "M" and bounds.shape == (*dataset[time].shape, 2):
        starts, ends = np.sort(bounds.reshape(-1, 2)).T
        if not (ends - starts < np.timedelta64(23, "h")).any():
            # A day from 09:00 goes by the date on which it starts, and one from 23:00 by the next.
            days = (starts + np.timedelta64(719, "m")).astype("datetime64[D]").astype(times.dtype)
            if len(moved := np.flatnonzero((days != times.astype("datetime64[D]")) & ~np.isnat(days))):
                stamp, day = np.datetime_as_string([times[moved[0]], days[moved[0]]], "D")
                notes.append(f"Each value is dated by the start of its time bounds: {stamp} as {day}.")
            return pd.DatetimeIndex(days)
    return pd.DatetimeIndex(times).tz_localize(zone)


def _as_dates(times: np.ndarray) -> np.ndarray:
    """The times of a model's calendar, such as `noleap`, as ordinary dates. They stay as they are if any is none."""
    try:
        return (
            np.vectorize(lambda time: np.datetime64(time.isoformat(), "us"))(times) if times.dtype == object else times
        )
    except (AttributeError, ValueError):
        return times


def _stations(
    dataset: Any, time: str, label: str, options: ReadOptions
) -> list[tuple[str | None, np.ndarray, dict[str, np.ndarray]]]:
    """For each station: its name, the positions of its times among all the file's, and its columns."""
    dims, attrs = dataset[time].dims, {name: own.attrs for name, own in dataset.variables.items()}
    counts = next((name for name in attrs if attrs[name].get("sample_dimension") == dims[-1]), None)
    owners = next((name for name in attrs if "instance_dimension" in attrs[name] and dataset[name].dims == dims), None)
    no_series = {time, owners, *_bounds(dataset), *(name for name in attrs if "flag_meanings" in attrs[name])}
    series = {
        str(name): values
        for name, values in dataset.data_vars.items()
        if set(dims) <= set(values.dims) and name not in no_series
    }
    # A forecast's quantiles and traces stand beside its mean.
    series = {name: own for name, own in series.items() if not {"quantile", "realization"} & set(own.dims)} or series
    others = {dim for values in series.values() for dim in values.dims if dim not in dims and values.sizes[dim] > 1}
    if not series or len(others) > (len(dims) == 1 and not counts and not owners):
        raise TorchHydroError(
            f"{label} does not hold gauge records: its variables must run over time, or over time and station "
            f"(its dimensions are {', '.join(map(str, dataset.dims))}). Extract the series that you need."
        )
    size = dataset[time].size
    limits.check_shape(size, len(series), label)
    arrays = {name: values.transpose(*dims, ...).to_numpy().reshape(size, -1) for name, values in series.items()}
    positions = np.arange(size)
    if counts:  # each station's rows follow those of the one before
        across = dataset[counts].dims[0]
        rows = np.split(positions, np.cumsum(dataset[counts].fillna(0).to_numpy().astype(int)))[:-1]
    elif owners:  # each row gives the number of its station
        across = attrs[owners]["instance_dimension"]
        rows = [positions[dataset[owners].to_numpy() == number] for number in range(dataset.sizes[across])]
    elif len(dims) == 2:  # each station has its own times, padded to one length
        across = _station_dimension(dataset, dims)
        rows = list(np.moveaxis(positions.reshape(dataset[time].shape), dims.index(across), 0))
    else:
        across = others.pop() if others else None
        rows = [positions] * (dataset.sizes[across] if across else 1)
    if counts or owners or len(dims) == 2:
        timed = dataset[time].notnull().to_numpy().ravel()
        rows = [own[timed[own]] for own in rows]
    names = _station_names(dataset, across, options) if across else [None]
    return [
        (name, own, {column: array[own, min(at, array.shape[1] - 1)] for column, array in arrays.items()})
        for at, (name, own) in enumerate(zip(names, rows, strict=True))
        if len(own)
    ]


def _identifiers(dataset: Any, across: str) -> list[str]:
    """The variables that could name the stations along a dimension, the declared one first."""
    along = {str(name): own for name, own in dataset.variables.items() if own.dims == (across,)}
    declared = [name for name, own in along.items() if "cf_role" in own.attrs]
    return declared + [name for name in along if name in words.STATION]


def _station_dimension(dataset: Any, dims: tuple[str, ...]) -> str:
    return next((dim for dim in dims if _identifiers(dataset, dim) or dim in words.STATION), dims[0])


def _station_names(dataset: Any, across: str, options: ReadOptions) -> list[str | None]:
    known = _identifiers(dataset, across)
    chosen = options.station_column if options.station_column in known else None
    chosen = chosen or (across if across in dataset.variables or not known else known[0])
    return [tidy(cell_text(name)) for name in dataset[chosen].to_numpy().tolist()]


def _table(dataset: Any, columns: dict[str, Any], station: str | None, label: str, notes: list[str]) -> RawTable:
    table = from_frame(pd.DataFrame(columns), label)
    table.station, table.layout = station, ["NetCDF"]
    table.notes += notes
    for name in list(columns)[1:]:
        attrs = dataset[name].attrs
        if "units" in attrs:
            table.units[name] = tidy(str(attrs["units"]))
        described = [quantity_by_name(str(attrs.get(key, ""))) for key in ("standard_name", "long_name")]
        if (quantity := described[0] or described[1]) and (quantity_by_name(name) is None or len(name) <= 3):
            table.quantities[name] = quantity
    return table
