"""Forecasts as a NetCDF file of station time series, following the CF conventions."""

import re
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.data.units import convert, same_unit
from torchhydro.errors import TorchHydroError
from torchhydro.export.forecasts import ExportedForecast
from torchhydro.utils.extras import require

_STANDARD_NAMES = {
    "flow": ("water_volume_transport_in_river_channel", "m3/s"),
    "stage": ("water_surface_height_above_reference_datum", "m"),
}
# How UDUNITS spells the units that are kept. Any other is converted to the standard name's, if it can be.
_UDUNITS = {
    "m3/s": "m3 s-1", "ft3/s": "ft3 s-1", "l/s": "L s-1", "ML/d": "ML d-1", "m": "m", "cm": "cm", "mm": "mm",
    "ft": "ft", "mm/d": "mm d-1", "C": "degC",
}  # fmt: skip
_EPOCH, _SECOND = pd.Timestamp("1970-01-01"), pd.Timedelta(seconds=1)
_TIME = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "standard"}
_MISSING = -9999.0
_COORDINATES = "forecast_reference_time forecast_period lat lon station_id"


def write_netcdf(path: Path, forecasts: list[ExportedForecast], remarks: list[str]) -> None:
    """The mean, the quantiles, the chances and the traces of every river, on one time axis.

    Steps under a day are in UTC, if every river's zone is known. `remarks`, such as warnings and credits, go in the
    file's `comment`.
    """
    netcdf = require("netCDF4", "netcdf", "Writing NetCDF")
    # Built in memory, as the C library cannot spell every path.
    file = netcdf.Dataset("forecast.nc", "w", format="NETCDF4_CLASSIC", memory=4096)
    try:
        made = f"torchhydro {version('torchhydro-forecast')}"
        file.setncatts({"Conventions": "CF-1.8", "featureType": "timeSeries", "title": "River forecast"})
        file.setncatts({"source": made, "history": f"{pd.Timestamp.now('UTC'):%Y-%m-%dT%H:%M:%SZ} written by {made}"})
        file.setncatts({"comment": "\n".join(remarks)} if remarks else {})
        _add_stations(file, forecasts)
        _add_values(file, forecasts, _add_times(file, forecasts))
    finally:
        content = file.close()
    path.write_bytes(content)


def _add(file: Any, name: str, dims: tuple[str, ...], values: Any, has_gaps: bool = False, **attrs: str) -> None:
    values = np.asarray(values)
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    variable = file.createVariable(name, values.dtype, dims, fill_value=_MISSING if has_gaps else None)
    variable[:] = np.ma.masked_invalid(values) if has_gaps else values
    variable.setncatts(attrs)


def _add_stations(file: Any, forecasts: list[ExportedForecast]) -> None:
    def add_text(name: str, texts: list[str], **attrs: str) -> None:
        letters = np.array([text.encode() for text in texts])[:, None].view("S1")
        _add(file, name, ("station", f"{name}_length"), letters, False, **attrs, _Encoding="utf-8")

    add_text("station_id", [one.name for one in forecasts], cf_role="timeseries_id", long_name="station identifier")
    add_text("station_name", [one.station.title or one.name for one in forecasts], long_name="station name")
    for name, axis, unit in (("lat", "latitude", "degrees_north"), ("lon", "longitude", "degrees_east")):
        degrees = np.array([getattr(one.station, axis) for one in forecasts], float)
        _add(file, name, ("station",), degrees, True, standard_name=axis, long_name=axis, units=unit)


def _add_times(file: Any, forecasts: list[ExportedForecast]) -> list[np.ndarray]:
    """Returns where each river's leads are on the time axis, as the rivers' origins may differ."""
    first = forecasts[0]
    in_utc = not first.is_of_periods and all(one.utc_offset is not None for one in forecasts)

    def seconds(one: ExportedForecast, times: Any) -> Any:
        return np.asarray((times - (_EPOCH + one.utc_offset if in_utc else _EPOCH)) / _SECOND)

    starts, ends = ([seconds(one, times(one)) for one in forecasts] for times in (_starts, _ends))
    axis, found = np.unique(np.concatenate(starts), return_index=True)
    clock = {"time_zone": "UTC"} if in_utc else {"comment": "On the clock of each station's own record."}
    bounds = {"bounds": "time_bnds"} if first.is_of_periods else {}
    _add(
        file,
        "time",
        ("time",),
        axis,
        False,
        standard_name="time",
        long_name="time",
        axis="T",
        **_TIME,
        **clock,
        **bounds,
    )
    if bounds:
        _add(file, "time_bnds", ("time", "nv"), np.stack([axis, np.concatenate(ends)[found]], 1))
    issued = np.array([seconds(one, one.issued) for one in forecasts])
    reference, period = "forecast_reference_time", "forecast_period"
    _add(file, reference, ("station",), issued, False, standard_name=reference, long_name="end of the origin", **_TIME)
    _add(file, period, ("station", "time"), axis - issued[:, None], standard_name=period, long_name="lead", units="s")
    return [axis.searchsorted(own) for own in starts]


def _starts(forecast: ExportedForecast) -> pd.DatetimeIndex:
    return forecast.table.index


def _ends(forecast: ExportedForecast) -> pd.DatetimeIndex:
    return forecast.ends


def _add_values(file: Any, forecasts: list[ExportedForecast], positions: list[np.ndarray]) -> None:
    first, (unit, attrs) = forecasts[0], _unit_and_names(forecasts)
    name = first.quantity if first.quantity in _STANDARD_NAMES else "value"
    common = {"coordinates": _COORDINATES, "cell_methods": "time: mean" if first.is_of_periods else "time: point"}

    def gathered(values_of: Callable[[ExportedForecast], np.ndarray], is_chance: bool = False) -> np.ndarray:
        """`(any, station, time)`, from each river's `(any, lead)`."""
        whole = np.full((len(values_of(first)), len(forecasts), len(file.dimensions["time"])), np.nan)
        for at, (one, where) in enumerate(zip(forecasts, positions, strict=True)):
            values = values_of(one)
            whole[:, at, where] = values if is_chance or one.unit == unit else _converted(values, one, unit)
        return whole

    def columns(*names: str) -> Callable[[ExportedForecast], np.ndarray]:
        return lambda one: one.table.reindex(columns=list(names)).to_numpy().T

    dims, attrs = ("station", "time"), attrs | common
    _add(file, name, dims, gathered(columns("predicted"))[0], True, long_name=f"mean forecast of {name}", **attrs)
    if first.quantiles:
        names = sorted(first.quantiles, key=first.quantiles.__getitem__)
        probabilities = [first.quantiles[own] for own in names]
        _add(file, "quantile", ("quantile",), probabilities, long_name="probability of not being exceeded", units="1")
        file["quantile"].columns = " ".join(names)
        quantiles, title = gathered(columns(*names)), f"quantile of {name}"
        _add(file, f"{name}_quantile", ("quantile", *dims), quantiles, True, long_name=title, **attrs)
    if len(first.traces):
        numbers, title = np.arange(len(first.traces), dtype=np.int32), f"equally likely trace of {name}"
        _add(file, "realization", ("realization",), numbers, standard_name="realization", long_name="trace", units="1")
        traces = gathered(lambda one: one.traces)
        _add(file, f"{name}_trace", ("realization", *dims), traces, True, long_name=title, **attrs)
    for chance in dict.fromkeys(chance for one in forecasts for chance in one.chances):
        _, side, level = chance.split("_", 2)
        title, values = (
            f"chance of {name} {side} {level}, in the unit of the record",
            gathered(columns(chance), True)[0],
        )
        about = {"long_name": title, "units": "1", "column": chance, "coordinates": _COORDINATES}
        _add(file, re.sub(r"\W", "_", chance.replace("-", "minus_")), dims, values, True, **about)


def _unit_and_names(forecasts: list[ExportedForecast]) -> tuple[str | None, dict[str, str]]:
    """The unit to write in, and the attributes that state it. A standard name needs a unit that fits it."""
    first = forecasts[0]
    standard_name, standard_unit = _STANDARD_NAMES.get(first.quantity, ("", ""))
    is_standard = convert(1.0, first.unit, standard_unit) is not None
    if first.unit is None:
        return None, {}
    known = [unit for unit in _UDUNITS if same_unit(unit, first.unit, 2.0) and same_unit(unit, first.unit, 3.0)]
    if not known and not is_standard:
        return first.unit, {"comment": f"In {first.unit}."}
    unit = known[0] if known else standard_unit
    return unit, {"units": _UDUNITS[unit]} | ({"standard_name": standard_name} if is_standard else {})


def _converted(values: np.ndarray, forecast: ExportedForecast, unit: str | None) -> np.ndarray:
    if (converted := convert(values, forecast.unit, unit, step_days=step_days(forecast.step))) is None:
        raise TorchHydroError(
            f"A NetCDF file has one unit for all rivers, here {unit or 'none'}, and {forecast.name} is in "
            f"{forecast.unit or 'none that is known'}. Put the unit in each file's header, or write .csv or .xml."
        )
    return converted
