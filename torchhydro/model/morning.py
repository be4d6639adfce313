"""The next forecast of each river, with all that a duty forecaster should be told about its data."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, step_days, time_grid
from torchhydro.data.faults import Fault, find_faults
from torchhydro.data.panel import Layout
from torchhydro.data.rivers import Rivers
from torchhydro.data.usual import quantities
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.intervals import quantile_name
from torchhydro.model import origin as origins
from torchhydro.model.ensemble import chance_name, member_table, mix
from torchhydro.model.fitted import Model, ModelSpec

log = logging.getLogger("torchhydro")

FAN = (0.05, 0.25, 0.75, 0.95)


@dataclass(frozen=True)
class Request:
    origin: pd.Timestamp | None
    quantiles: Sequence[float]
    levels: dict[str, list[float]]
    """Flood levels, by river."""
    max_age: pd.Timedelta | None = None


@dataclass(frozen=True)
class RiverForecast:
    name: str
    record: pd.DataFrame
    """Up to the last lead, with an ensemble's mean weather. The target is the first column."""
    table: pd.DataFrame
    """With the quantiles of `FAN` beside those asked for."""
    levels: list[float]
    zone: str | None

    @property
    def origin(self) -> pd.Timestamp:
        return self.table["origin"].iloc[0]

    def chances(self, level: float) -> np.ndarray:
        return self.table[chance_name(level)].to_numpy()


@dataclass(frozen=True)
class Morning:
    spec: ModelSpec
    rivers: list[RiverForecast]
    quantiles: list[str]
    """The names of the columns asked for."""
    members: int
    faults: list[Fault]

    @property
    def unasked(self) -> list[str]:
        return [name for name in map(quantile_name, FAN) if name not in self.quantiles]

    def table(self) -> pd.DataFrame:
        return pd.concat([river.table for river in self.rivers], ignore_index=True).drop(columns=self.unasked)


def forecast_morning(model: Model, members: list[Rivers], request: Request, faults: Sequence[Fault] = ()) -> Morning:
    """`members` holds the model's rivers under its names, once or for each member of an ensemble.

    `faults` are those that reading found. A river that cannot be forecast is left out; if none can, that is an error.
    """
    spec, first = model.spec, members[0]
    found, forecasts = list(faults), []
    for name in first.frames:
        own = [replace(member, frames={name: member.frames[name]}) for member in members if name in member.frames]
        try:
            forecast, river_faults = _forecast_river(model, spec.layout, own, request, len(first.frames) > 1)
        except origins.NoForecastError as problem:
            river_faults = [Fault("left_out", str(problem))]
        else:
            forecasts.append(forecast)
        found += [replace(fault, series=name) for fault in river_faults]
    if not forecasts:
        refusal = found[len(faults)]
        raise TorchHydroError(f"{refusal.series}: {refusal.message}" if len(first.frames) > 1 else refusal.message)
    found += _stopping_early(forecasts, first.utc_offsets)
    return Morning(spec, forecasts, [quantile_name(level) for level in request.quantiles], len(members), found)


def _forecast_river(
    model: Model, layout: Layout, members: list[Rivers], request: Request, named: bool
) -> tuple[RiverForecast, list[Fault]]:
    [(name, frame)] = members[0].frames.items()
    frames = [member.frames[name] for member in members]
    row = origins.next_origin(frame, layout, request.origin)
    time, utc_offset = frame.index[row], members[0].utc_offsets.get(name)
    if request.max_age is not None:
        origins.refuse_old(frame.iloc[: row + 1, 0], request.max_age, utc_offset)
    if any(time not in each.index or origins.next_origin(each, layout, request.origin) != row for each in frames):
        raise origins.NoForecastError(
            f"The ensemble's members differ in the dates on which '{frame.columns[0]}' has values. Give every member "
            "the same past, or leave the member empty on the rows of the past."
        )
    leads = min(origins.leads_covered(each, layout, row) for each in frames)
    levels, quantiles = request.levels[name], [*request.quantiles, *FAN]
    tables, faults = [], []
    for member, each in zip(members, frames, strict=True):
        whole = origins.with_usual_weather(each, layout, row, model.spec.rivers[name])
        panel = model.panel(replace(member, frames={name: whole}))
        if not panel.usable[row]:
            raise origins.NoForecastError(origins.explain_unusable(whole, layout, row))
        features = model.features(panel, np.array([row]))
        tables.append(member_table(model, features, row, quantiles, levels, len(members) > 1).head(leads))
        faults += _gaps(each, layout, row) + _check(model.spec, name, each, layout, row)
    if leads < layout.horizon:
        log.warning("%s%s", f"{name}: " if named else "", origins.explain_short(frames, layout, row))
    by_clock = request.max_age is not None
    if request.origin is None and (moved := origins.moved_back(frame, layout, row, by_clock, utc_offset)):
        faults.append(Fault("origin_moved", moved, frame.columns[0]))

    table = mix(tables, quantiles, levels) if len(tables) > 1 else tables[0]
    times = time_grid(frame.index[0], periods=row + leads + 1, step=model.spec.step).as_unit(frame.index.unit)
    record = frame.reindex(times)
    for column in layout.columns:
        if column.ahead:
            record.loc[record.index[row + 1 :], column.name] = np.mean(
                [each[column.name].reindex(times[row + 1 :]) for each in frames], axis=0
            )
    once = {(fault.kind, fault.column): fault for fault in reversed(faults)}
    return RiverForecast(name, record, table, levels, members[0].zone(name)), list(once.values())[::-1]


def _stopping_early(forecasts: list[RiverForecast], utc_offsets: dict[str, int]) -> list[Fault]:
    zoned = all(each.zone for each in forecasts)
    ends = [each.origin - pd.Timedelta(minutes=utc_offsets[each.name] if zoned else 0) for each in forecasts]
    newest = max(ends)
    return [
        Fault(
            "stops_early",
            f"Its data stop on {show_time(each.origin)}, and another river's go on to "
            f"{show_time(each.origin + (newest - end))}. The likely cause is a gauge or a download that failed.",
            series=each.name,
        )
        for each, end in zip(forecasts, ends, strict=True)
        if end < newest
    ]


def _gaps(frame: pd.DataFrame, layout: Layout, row: int) -> list[Fault]:
    when = show_time(frame.index[row])
    instead = {False: "the value before the gap stands in", True: "the forecast does without it"}
    faults = [
        Fault("gap", f"{column.name} is missing on {when}; {instead[column.optional]}.", column.name)
        for column in layout.columns
        if np.isnan(frame[column.name].iloc[row]) and frame[column.name].count()
    ]
    for column in (column for column in layout.columns if column.optional):
        # Weather that stops early is usual; a hole in it is not, and may be the day of the storm.
        later = frame[column.name].iloc[row + 1 : row + 1 + column.ahead + column.later]
        if len(holes := later.index[later.isna() & later.bfill().notna()]):
            message = f"{column.name} is missing on {show_time(holes[0])}, but not on later days; {instead[True]}."
            faults.append(Fault("gap", message, column.name))
    return faults


def _check(spec: ModelSpec, river: str, frame: pd.DataFrame, layout: Layout, row: int) -> list[Fault]:
    """Of what the forecast can see, and nothing later."""
    seen = frame.iloc[: row + layout.horizon + 1].copy()
    seen.loc[seen.index[row + 1 :], [column.name for column in layout.columns if not column.ahead]] = np.nan
    kinds = quantities(spec.config.data, spec.units)
    scalers = dict(zip(kinds, spec.rivers[river].scalers, strict=True)) if spec.is_fitted else {}
    usual = spec.usual.get(river, {})
    return find_faults(seen, kinds, step_days(spec.step), layout.window, usual, spec.units, scalers)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collects what this thread logs, and lets each note through once, however many members repeat it."""
    notes: list[str] = []
    thread = threading.get_ident()

    def first_time(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        if new := record.getMessage() not in notes:
            notes.append(record.getMessage())
        return new

    log.addFilter(first_time)
    try:
        yield notes
    finally:
        log.removeFilter(first_time)
