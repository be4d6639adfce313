"""A record with the weather of its basin, past and ahead, summed over the record's own steps."""

from dataclasses import replace
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Ensemble, Quantity, Reading, find_column, quantity_of
from torchhydro.reading.times.clocks import offset_name
from torchhydro.reading.values.quantities import quantity_by_name
from torchhydro.reading.values.units import convert
from torchhydro.reading.words import HIGHEST, LOWEST
from torchhydro.services import open_meteo
from torchhydro.services.gauges import DAY, HOUR, first_date
from torchhydro.services.session import Session

COLUMNS: dict[Quantity, tuple[str, str]] = {"rain": ("precip", "mm"), "temperature": ("temp", "C")}
"""The name and unit of each column that is added, unless `data.inputs` has another name for it."""


def weather_columns(reading: Reading, data: DataConfig, takes_all: bool) -> dict[Quantity, str]:
    """The column that each quantity wanted goes in: the record's own, to be carried on, or else a new one.

    Args:
        reading: The record.
        data: Its `inputs`, `rain` and `temperature` may name the columns.
        takes_all: Both are wanted if `data.inputs` is not set, as by the pretrained model.
    """
    inputs, columns = [entry.name for entry in data.inputs or []], {}
    for quantity, (usual, _) in COLUMNS.items():
        named = [name for name in inputs if quantity_by_name(name) == quantity]
        own = [name for name in reading.frame if quantity_of(reading, name) == quantity]
        names = [name for name in named or (own if takes_all and data.inputs is None else []) if _is_whole(name)]
        if given := getattr(data, quantity):
            columns[quantity] = _own_name(reading, given)
        elif len(names) == 1:
            columns[quantity] = _own_name(reading, names[0])
        elif not names and takes_all and data.inputs is None:
            columns[quantity] = usual
    return columns


def _is_whole(name: str) -> bool:
    """Whether a column is the quantity itself, and not its highest, its lowest or one member's."""
    return name not in HIGHEST and name not in LOWEST and "_member" not in name


def _own_name(reading: Reading, name: str) -> str:
    try:
        return find_column(reading.frame, name, "data.inputs")
    except TorchHydroError:
        return name


def with_weather(
    session: Session,
    reading: Reading,
    data: DataConfig,
    points: open_meteo.Points,
    columns: dict[Quantity, str],
    ahead: Literal["single", "ensemble", "none"],
) -> Reading:
    """The record with the weather in `columns`. A column that it has already is only carried on.

    `ahead` says which weather to add for the 16 days after its end.
    """
    frame, step = reading.frame, reading.frame.index.freq
    ends: list[Any] = [frame[name].last_valid_index() if name in frame else None for name in columns.values()]
    first = (
        max(frame.index[0], first_date(data, _is_daily(frame.index), frame.index[-1])) if None in ends else min(ends)
    )
    clock = record_clock(session, reading, data, points)
    last = frame.index[-1] + step + (open_meteo.DAYS_AHEAD + 1) * DAY
    hours = open_meteo.weather(session, points, first - 2 * DAY, last)

    times = pd.date_range(frame.index[0], last, freq=step, unit=frame.index.unit, name=frame.index.name)
    edges = step_edges(times, clock)
    members = open_meteo.ensemble(session, points) if ahead == "ensemble" and last > session.now + DAY else {}
    longer, units, scenarios = frame.reindex(times), dict(reading.units), {}
    for quantity, name in columns.items():
        values = over_steps(hours[[quantity]], edges, quantity == "rain")
        if members:
            values = _scenarios(values, hours[quantity], members[quantity], edges, quantity == "rain", session.now)
        values = _in_unit(session, values.round(3), name, COLUMNS[quantity][1], reading)
        values[times < first] = np.nan
        if name in frame and (end := frame[name].last_valid_index()) is not None:
            values[times <= end] = longer.loc[:end, [name]].to_numpy()
            session.notes.append(f"'{name}' is your own up to {end:%Y-%m-%d}, and Open-Meteo's after that.")
        else:
            units[name] = COLUMNS[quantity][1]
        longer[name] = np.where((values == values[:, :1]).all(1), values[:, 0], values.mean(1))
        scenarios[name] = pd.DataFrame(values, times)
    kept = max(len(frame), *(longer[name].notna().to_numpy().nonzero()[0].max(initial=0) + 1 for name in scenarios))
    ensemble, kept = reading.ensemble, len(frame) if ahead == "none" else kept
    if members:
        ensemble = Ensemble(members["rain"].shape[1], {name: own.iloc[:kept] for name, own in scenarios.items()})
    quantities = reading.quantities | {name: quantity for quantity, name in columns.items()}
    longer.attrs = frame.attrs
    return replace(reading, frame=longer.iloc[:kept], units=units, quantities=quantities, ensemble=ensemble)


def _is_daily(times: pd.DatetimeIndex) -> bool:
    """Whether the step is a day or more."""
    return times[0] + times.freq >= times[0] + DAY


def step_edges(times: pd.DatetimeIndex, clock: pd.Timedelta) -> pd.DatetimeIndex:
    """In UTC, where the steps begin and end. A day or more is dated by its start, and a shorter step by its end."""
    step = times.freq
    return (times.append(times[-1:] + step) if _is_daily(times) else (times[:1] - step).append(times)) - clock


def over_steps(hours: pd.DataFrame, edges: pd.DatetimeIndex, is_summed: bool) -> np.ndarray:
    """`(step, column)`: the sum or mean between each two edges. NaN for a step that lacks any of its hours.

    Each row of `hours` is of the hour before its time. An hour that an edge cuts is shared out evenly.
    """
    values = hours.reindex(pd.date_range(hours.index[0], hours.index[-1], freq="h")).to_numpy()
    position = ((edges - hours.index[0]) / HOUR).to_numpy() + 1

    def between_edges(column: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(position, np.arange(len(column) + 1), np.append(0, column.cumsum())))

    totals, known = (np.stack([*map(between_edges, part.T)], 1) for part in (np.nan_to_num(values), ~np.isnan(values)))
    lengths = np.diff(position)[:, None]
    return np.where(known > lengths - 1e-6, totals if is_summed else totals / lengths, np.nan)


def _scenarios(
    single: np.ndarray,
    hours: pd.Series,
    members: pd.DataFrame,
    edges: pd.DatetimeIndex,
    is_summed: bool,
    now: pd.Timestamp,
) -> np.ndarray:
    """`(step, member)`. The hours up to now are the same in all, and all end together."""
    ahead, parted = members[members.index > now].dropna(), max(edges.searchsorted(now, "right") - 1, 0)
    so_far = hours[(hours.index > edges[parted] - HOUR) & (hours.index <= now)]
    shared = pd.DataFrame(dict.fromkeys(members.columns, so_far))
    values = single.repeat(members.shape[1], 1)
    values[parted:] = over_steps(pd.concat([shared, ahead]), edges[parted:], is_summed) if len(ahead) else np.nan
    return values


def _in_unit(session: Session, values: np.ndarray, name: str, unit: str, reading: Reading) -> np.ndarray:
    """The weather in the unit of the column that it carries on, if there is one."""
    if name not in reading.frame:
        return values
    if (own := reading.units.get(name)) is None:
        session.notes.append(
            f"'{name}' has no unit, and was carried on in {unit}. If it differs, put it in the header."
        )
        return values
    index = reading.frame.index
    if (converted := convert(values, unit, own, step_days=(index[0] + index.freq - index[0]) / DAY)) is None:
        raise TorchHydroError(f"'{name}' is in {own}, so it cannot be carried on in {unit}. Set data.weather=none.")
    return converted


def record_clock(session: Session, reading: Reading, data: DataConfig, points: open_meteo.Points) -> pd.Timedelta:
    """The record's times, less UTC."""
    if (known := reading.title_offset if _is_daily(reading.frame.index) else reading.utc_offset) is not None:
        return known
    if data.timezone:
        local = session.now.tz_localize("UTC").tz_convert(ZoneInfo(data.timezone))
        return pd.Timedelta(local.utcoffset() - local.dst())
    guess = round(points[0][1] / 15) * HOUR
    session.notes.append(
        f"The record gives no time zone, so the weather was put on {offset_name(guess)}, going by the longitude. If "
        "that is wrong, set data.timezone."
    )
    return guess
