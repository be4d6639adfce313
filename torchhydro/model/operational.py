"""The next forecast of each river, with all that a duty forecaster should be told about its data."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, step_days, time_grid
from torchhydro.data.faults import Fault, find_faults
from torchhydro.data.panel import InputLayout
from torchhydro.data.rivers import Rivers
from torchhydro.data.usual import quantities
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.intervals import quantile_name
from torchhydro.model import origin as origins
from torchhydro.model.ensemble import chance_name, member_table, mix
from torchhydro.model.features import Features
from torchhydro.model.fitted import Model, ModelSpec

log = logging.getLogger("torchhydro")

FAN = (0.05, 0.25, 0.75, 0.95)
_YEAR = 365
_FEWEST_SCORED = 30


@dataclass(frozen=True)
class Request:
    origin: pd.Timestamp | None
    quantiles: Sequence[float]
    levels: dict[str, list[float]]
    """Flood levels, by river."""
    max_age: pd.Timedelta | None = None


class RecentSkill(NamedTuple):
    days: int
    skill: np.ndarray
    """`(lead,)`: over persistence."""


@dataclass(frozen=True)
class RiverForecast:
    name: str
    record: pd.DataFrame
    """Up to the last lead, with an ensemble's mean weather. The target is the first column."""
    table: pd.DataFrame
    """With the quantiles of `FAN` beside those asked for."""
    levels: list[float]
    zone: str | None
    last_year: RecentSkill | None
    """Of the pretrained model as shipped, which has no test period to show."""

    @property
    def origin(self) -> pd.Timestamp:
        return self.table["origin"].iloc[0]

    def chances(self, level: float) -> np.ndarray:
        return self.table[chance_name(level)].to_numpy()


@dataclass(frozen=True)
class IssuedForecast:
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


def issue_forecast(
    model: Model, members: list[Rivers], request: Request, faults: Sequence[Fault] = ()
) -> IssuedForecast:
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
    return IssuedForecast(spec, forecasts, [quantile_name(level) for level in request.quantiles], len(members), found)


def _forecast_river(
    model: Model, layout: InputLayout, members: list[Rivers], request: Request, named: bool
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
    tables, faults, last_year = [], [], None
    for member, each in zip(members, frames, strict=True):
        whole = origins.with_usual_weather(each, layout, row, model.spec.rivers[name])
        panel = model.panel(replace(member, frames={name: whole}))
        if not panel.usable[row]:
            raise origins.NoForecastError(origins.explain_unusable(whole, layout, row))
        features = model.features(panel, np.array([row]))
        tables.append(member_table(model, features, row, quantiles, levels, len(members) > 1).head(leads))
        if member is members[0] and not model.spec.is_fitted:
            last_year = _last_year(model, features, row)
        faults += _gaps(each, layout, row) + _check(model.spec, name, each, layout, row)
    if leads < layout.horizon:
        log.warning("%s%s", f"{name}: " if named else "", origins.explain_short(frames, layout, row))
    by_clock = request.max_age is not None
    if request.origin is None and (moved := origins.moved_back(frame, layout, row, by_clock, utc_offset)):
        faults.append(Fault("origin_moved", moved, frame.columns[0]))

    table = mix(tables, quantiles, levels) if len(tables) > 1 else tables[0]
    times = time_grid(frame.index[0], periods=row + leads + 1, step=model.spec.step).as_unit(frame.index.unit)
    values = _rows_up_to(frame, len(times))
    for column in (column for column in layout.columns if column.ahead):
        at = frame.columns.get_loc(column.name)
        values[row + 1 :, at] = np.mean([_rows_up_to(each, len(times))[row + 1 :, at] for each in frames], axis=0)
    record = pd.DataFrame(values, times, frame.columns, copy=False)
    once = {(fault.kind, fault.column): fault for fault in reversed(faults)}
    return RiverForecast(name, record, table, levels, members[0].zone(name), last_year), list(once.values())[::-1]


def _rows_up_to(frame: pd.DataFrame, rows: int) -> np.ndarray:
    """A copy of the first rows, with empty ones where the frame is shorter."""
    values = np.full((rows, frame.shape[1]), np.nan, order="F")
    values[: len(frame)] = frame.to_numpy()[:rows]
    return values


def _last_year(model: Model, features: Features, row: int) -> RecentSkill | None:
    """The pretrained network has just run through these days, for its intervals."""
    panel = features.panel
    end = pd.Timestamp(panel.time[row + 1])
    past = panel.origins(pd.Timestamp(panel.time[max(row + 1 - _YEAR, 0)]), end)
    observed = panel.targets(past, end)
    if (days := int(np.isfinite(observed[:, 0]).sum())) < _FEWEST_SCORED:
        return None
    forecasts = model.forecast(features, panel.spans[0], past), panel.last[past, None]
    error, naive = (np.nansum((values - observed) ** 2, axis=0) for values in forecasts)
    return RecentSkill(days, 1 - error / naive) if naive.all() else None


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


def _check(spec: ModelSpec, river: str, frame: pd.DataFrame, layout: InputLayout, row: int) -> list[Fault]:
    """Of what the forecast can see, and nothing later."""
    times = frame.index[: row + layout.horizon + 1]
    values = _rows_up_to(frame, len(times))
    values[row + 1 :, [frame.columns.get_loc(column.name) for column in layout.columns if not column.ahead]] = np.nan
    seen = pd.DataFrame(values, times, frame.columns, copy=False)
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
