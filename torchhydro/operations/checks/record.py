"""All the checks of one river's record, on just what the forecast can see of it."""

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, step_days
from torchhydro.data.future import FutureInputs
from torchhydro.data.panel import InputLayout
from torchhydro.data.rivers import Fault
from torchhydro.model.spec import ModelSpec
from torchhydro.operations.checks.faults import find_faults
from torchhydro.operations.checks.thin_records import thin_evidence


def check_record(spec: ModelSpec, river: str, future: FutureInputs, row: int) -> list[Fault]:
    """The warnings for a forecast from `row` of `future.record`: at most one of each kind for a column."""
    frame, layout = future.record, spec.layout
    times = frame.index[: row + layout.horizon + 1]
    values = first_rows(frame, len(times))
    for name, scenarios in (future.ensemble.columns if future.ensemble else {}).items():
        values[:, frame.columns.get_loc(name)] = _oddest_scenario(scenarios.to_numpy()[: len(times)])
    values[row + 1 :, [frame.columns.get_loc(column.name) for column in layout.columns if not column.ahead]] = np.nan
    seen = pd.DataFrame(values, times, frame.columns, copy=False)

    kinds = {name: variable.quantity for name, variable in spec.variables.items()}
    units = {name: variable.unit for name, variable in spec.variables.items() if variable.unit}
    usual, scalers = spec.usual.get(river, {}), spec.scalers(river)
    faults = _gaps(seen, layout, row)
    faults += find_faults(seen, kinds, step_days(spec.step), layout.window, usual, units, scalers)
    faults += thin_evidence(seen, row, kinds, step_days(spec.step), usual.get(spec.target))
    first_of_each: dict[tuple[str, str | None], Fault] = {}
    for fault in faults:
        first_of_each.setdefault((fault.kind, fault.column), fault)
    return list(first_of_each.values())


def first_rows(frame: pd.DataFrame, rows: int) -> np.ndarray:
    """A copy of the first so many rows, with empty ones where the frame is shorter."""
    values = np.full((rows, frame.shape[1]), np.nan, order="F")
    values[: len(frame)] = frame.to_numpy()[:rows]
    return values


def _oddest_scenario(values: np.ndarray) -> np.ndarray:
    """Of `(time, scenario)` values, the one likeliest to hold a fault: alone below zero, or furthest from the rest."""
    differing = np.nan_to_num(values[(values != values[:, :1]).any(1)])
    if not len(differing):
        return values[:, 0]
    usual = np.median(differing, axis=1, keepdims=True)
    is_alone_below_zero = (differing < 0).any(0) & (np.nanquantile(values[:, 0], 0.05) >= 0)
    return values[:, np.lexsort([np.abs(differing - usual).max(0), is_alone_below_zero])[-1]]


def _gaps(frame: pd.DataFrame, layout: InputLayout, row: int) -> list[Fault]:
    instead = {False: "the value before the gap stands in", True: "the forecast does without it"}
    values, faults, holes = dict(zip(frame.columns, frame.to_numpy().T, strict=True)), [], []
    for column in layout.columns:
        name, missing = column.name, np.isnan(values[column.name])
        if missing[row] and not missing.all():
            message = f"{name} is missing on {show_time(frame.index[row])}; {instead[column.optional]}."
            faults.append(Fault("gap", message, name))
        # Weather that stops early is usual; a hole in it is not, and may be the day of the storm.
        later = missing[row + 1 : row + 1 + column.ahead + column.later]
        if column.optional and later.any() and not later[later.argmax() :].all():
            when = show_time(frame.index[row + 1 + later.argmax()])
            holes.append(Fault("gap", f"{name} is missing on {when}, but not on later days; {instead[True]}.", name))
    return faults + holes
