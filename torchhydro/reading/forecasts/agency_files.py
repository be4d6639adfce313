"""Forecasts in PI-XML, in a saved reply of NWPS, or in the NetCDF that `--out` writes, into long tables."""

import json
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.reading.forecasts.names import QUANTILE
from torchhydro.reading.sources.frames import from_frame
from torchhydro.reading.sources.replies import nwps_rows
from torchhydro.reading.sources.workbooks import opened_as
from torchhydro.reading.sources.xml_series import PI_NAMESPACE, PiSeries, parse_xml, pi_quantity, pi_series
from torchhydro.reading.tables.table import RawTable

_NAMES = {"flow": "flow", "stage": "stage", "rain": "precip", "temperature": "temp"}


def pi_xml_forecasts(data: bytes, label: str) -> list[RawTable]:
    """The series that have a `forecastDate`. Empty if there are none."""
    with opened_as("XML", label):
        root = parse_xml(data, label)
        found = [one for one in pi_series(root) if one.forecast_time] if PI_NAMESPACE in root.tag else []
    # Our own files have the mean and its quantiles, from which their traces and chances follow.
    found = [one for one in found if one.qualifier != "trace" and not one.qualifier.startswith("p_")]
    if not found:
        return []
    kinds = {(one.parameter, one.qualifier) for one in found if not QUANTILE.fullmatch(one.qualifier)}
    quantities = [pi_quantity(parameter) for parameter, _ in kinds]
    by_name: dict[str, list[pd.Series]] = {}
    units: dict[str, str] = {}
    for one in found:
        quantity = pi_quantity(one.parameter)
        if QUANTILE.fullmatch(one.qualifier):
            name = one.qualifier
        elif quantity and quantities.count(quantity) == 1:
            name = _NAMES[quantity]
        else:
            name = "_".join(filter(None, [one.parameter, one.qualifier]))
        by_name.setdefault(name, []).append(_keyed(one))
        units |= {name: one.unit} if one.unit else {}
    columns = {name: pd.concat(parts).groupby(level=[0, 1, 2, 3]).last() for name, parts in by_name.items()}
    return [_table(pd.DataFrame(columns).reset_index(), units, label)]


def _keyed(series: PiSeries) -> pd.Series:
    times, issued = series.values.index, pd.DatetimeIndex([series.forecast_time] * len(series.values))
    if series.is_dated_by_start:
        issued = _within_its_day(issued)
    else:
        times, issued = times.tz_localize(series.zone), issued.tz_localize(series.zone)
    keys = pd.DataFrame({"issued": issued, "time": times, "station": series.location, "member": series.member})
    return series.values.set_axis(pd.MultiIndex.from_frame(keys))


def _within_its_day(issued: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """A forecast of whole days that is made at midnight belongs to the day that has just ended."""
    return issued.where(issued != issued.normalize(), issued - pd.Timedelta(days=1))


def nwps_forecast(data: bytes, label: str) -> list[RawTable]:
    """Empty for any other JSON."""
    with opened_as("JSON", label):
        reply = json.loads(data)
        if "issuedTime" not in reply or (rows := nwps_rows(reply)).empty:
            return []
        frame = rows.pivot(index="time", columns="name", values="value").reset_index()
        return [_table(frame.assign(issued=reply["issuedTime"]), dict(rows[["name", "unit"]].to_numpy()), label)]


def own_netcdf_forecasts(dataset: Any, label: str) -> RawTable:
    """The mean and the quantiles in an xarray dataset that torchhydro wrote."""
    name = next(name for name in ("flow", "stage", "value") if name in dataset)
    mean = dataset[name].transpose("station", "time")
    stations, steps = mean.shape
    issued = pd.DatetimeIndex(dataset["forecast_reference_time"].to_numpy().repeat(steps))
    times = pd.DatetimeIndex(np.tile(dataset["time"].to_numpy(), stations))
    if "time_bnds" in dataset:
        issued = _within_its_day(issued)
    elif zone := dataset["time"].attrs.get("time_zone"):
        issued, times = issued.tz_localize(zone), times.tz_localize(zone)
    values = {name: mean.to_numpy().ravel()}
    if (quantiles := dataset.get(f"{name}_quantile")) is not None:
        columns = dataset["quantile"].attrs["columns"].split()
        values |= dict(zip(columns, quantiles.to_numpy().reshape(len(columns), -1), strict=True))
    keys = {"issued": issued, "time": times, "station": dataset["station_id"].to_numpy().repeat(steps)}
    units = dict.fromkeys(values, mean.attrs["units"]) if "units" in mean.attrs else {}
    return _table(pd.DataFrame(keys | values).dropna(subset=name), units, label)


def _table(frame: pd.DataFrame, units: dict[str, str], label: str) -> RawTable:
    frame = frame.reset_index(drop=True)
    frame.attrs["units"] = units
    return from_frame(frame, label)
