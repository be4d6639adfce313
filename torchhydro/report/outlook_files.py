"""The next forecast in the formats that agencies' systems read."""

from pathlib import Path

import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.export.forecasts import ExportedForecast
from torchhydro.export.netcdf import write_netcdf
from torchhydro.export.pi_xml import write_pi_xml
from torchhydro.operations.issue import IssuedForecast, RiverForecast
from torchhydro.operations.traces import traces_of
from torchhydro.report.pages.outlook_page import credits, worded
from torchhydro.utils.folders import atomic_file


def save_for_agencies(issued: IssuedForecast, path: Path, traces: int, seed: int) -> None:
    """Write CF-NetCDF if `path` ends in `.nc`, and otherwise PI-XML, with so many traces of each river."""
    forecasts = [_exported(river, issued, traces, seed) for river in issued.rivers]
    remarks = [*(f"Warning: {worded(fault, issued)}" for fault in issued.warnings), *credits(issued)]
    with atomic_file(path) as draft:
        (write_netcdf if path.suffix.lower() == ".nc" else write_pi_xml)(draft, forecasts, remarks)


def _exported(river: RiverForecast, issued: IssuedForecast, traces: int, seed: int) -> ExportedForecast:
    spec, day_offset = river.spec, river.station.day_offset
    table = river.table.set_index("time")
    chances = [name for name in table if name.startswith("p_")]
    minutes = river.river.utc_offsets.get(river.name)
    offset = None if minutes is None else pd.Timedelta(minutes=minutes)
    if step_days(spec.step) >= 1 and day_offset is not None:
        offset = day_offset
    return ExportedForecast(
        name=river.name,
        station=river.station,
        quantity=spec.variables[spec.target].quantity,
        unit=river.unit,
        step=spec.step,
        origin=river.origin,
        utc_offset=offset,
        table=table[["predicted", *issued.quantiles, *chances]],
        quantiles={name: round(float(name.removeprefix("q")) / 100, 8) for name in issued.quantiles},
        traces=traces_of(river, traces, seed),
    )
