"""A NetCDF file of forecasts into a long table."""

from typing import Any

import numpy as np
import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits, words
from torchhydro.reading.forecasts import names
from torchhydro.reading.forecasts.agency_files import own_netcdf_forecasts
from torchhydro.reading.sources.frames import from_frame
from torchhydro.reading.sources.netcdf import open_netcdf
from torchhydro.reading.sources.workbooks import cell_text, opened_as
from torchhydro.reading.stations.members import MEMBER
from torchhydro.reading.tables.table import RawTable, tidy
from torchhydro.utils.extras import require

_ROLES = {
    "issued": ("forecast_reference_time", names.ISSUED),
    "lead": ("forecast_period", names.LEAD),
    "member": ("realization", MEMBER),
    "station": ("platform_id", words.STATION),
}


def read_netcdf_forecasts(data: bytes, label: str) -> RawTable:
    """A row for each issue, lead, member and station in the file whose bytes are `data`."""
    xarray = require("xarray", "netcdf", "Reading NetCDF")
    with opened_as("NetCDF", label):
        store = xarray.backends.NetCDF4DataStore(open_netcdf(data))
        with xarray.open_dataset(store, decode_timedelta=False) as dataset:
            limits.check_bytes(dataset.nbytes // 2, f"{label}, unpacked,")
            is_ours = str(dataset.attrs.get("source")).startswith("torchhydro ")
            return own_netcdf_forecasts(dataset, label) if is_ours else _table(dataset, label)


def _table(dataset: Any, label: str) -> RawTable:
    axes = _axes(dataset)
    along = dataset[axes.get("time") or axes.get("lead") or _refuse(dataset, label)].dims
    series = [
        str(name)
        for name, values in dataset.data_vars.items()
        if name not in axes.values()
        and values.dtype.kind in "iuf"
        and set(along) <= set(values.dims)
        and not str(name).endswith(("_bnds", "_bounds"))
    ]
    known = {dim for name in axes.values() for dim in dataset[name].dims}
    if not series or any(size > 1 and dim not in known for dim, size in dataset[series].sizes.items()):
        _refuse(dataset, label)
    sizes = {dim: dataset.sizes[dim] for dim in dataset.sizes if dim in known or dim in dataset[series].dims}
    limits.check_shape(int(np.prod(list(sizes.values()))), len(series), label)

    def flat(values: Any) -> np.ndarray:
        return values.variable.set_dims(sizes).to_numpy().ravel()

    columns: dict[str, Any] = {}
    for role, name in axes.items():
        values = dataset[name]
        if role == "station":
            labels = [tidy(cell_text(one)) for one in values.to_numpy().ravel().tolist()]
            values = values.copy(data=np.array(labels, object).reshape(values.shape))
        unit = role == "lead" and (names.lead_unit(str(values.attrs.get("units", ""))) or names.lead_unit(name))
        if role == "lead" and str(values.attrs.get("units", "")).startswith("s"):
            values, unit = values / 60, "min"
        columns[f"lead ({unit})" if unit else role] = flat(values)
    stated = next((value for key, value in dataset.attrs.items() if key in names.ISSUED), None)
    if "issued" not in columns and stated is not None:
        columns["issued"] = str(stated)
    table = from_frame(pd.DataFrame(columns | {name: flat(dataset[name]) for name in series}, copy=False), label)
    table.units = {name: tidy(str(dataset[name].attrs["units"])) for name in series if "units" in dataset[name].attrs}
    return table


def _axes(dataset: Any) -> dict[str, str]:
    """By role, the variable or bare dimension that says which issue, time, lead, member or station a value is of."""
    every = {str(name): dataset[name] for name in [*dataset.variables, *dataset.dims]}
    dated = [name for name, own in every.items() if own.dtype.kind == "M" and not name.endswith(("_bnds", "_bounds"))]
    axes = {}
    for role, (standard_name, vocabulary) in _ROLES.items():
        # A bare dimension counts from 0, which says nothing of a lead.
        offered = dated if role == "issued" else [name for name in every if name in dataset.variables or role != "lead"]
        declared = [name for name in offered if every[name].attrs.get("standard_name") == standard_name]
        declared += [name for name in offered if role == "station" and "cf_role" in every[name].attrs]
        if found := declared or [name for name in offered if name in vocabulary]:
            axes[role] = found[0]
    times = sorted((name for name in dated if name != axes.get("issued")), key=lambda name: every[name].ndim)
    # Files made from GRIB call the issue time `time`, and have a lead on another axis.
    if "issued" not in axes and times and "lead" in axes and every[times[0]].dims != every[axes["lead"]].dims:
        axes["issued"] = times.pop(0)
    return axes | ({"time": times[-1]} if times else {})


def _refuse(dataset: Any, label: str) -> Any:
    raise TorchHydroError(
        f"{label} does not hold forecasts for a point: its variables must run over a valid time or a lead, and may run "
        f"over a reference time, members and stations. Its dimensions are {', '.join(map(str, dataset.dims))}. "
        "Average it over the catchment, or extract the point that you need."
    )
