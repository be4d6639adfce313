"""A record brought to a longer step, with each column combined as its quantity requires."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading.record import Reading
from torchhydro.reading.stations.members import scenario_mean
from torchhydro.reading.tables.table import quoted
from torchhydro.reading.times.grid import shown
from torchhydro.reading.times.steps import DAY, Step, days_of_month, months_of, parse_step, step_offset
from torchhydro.reading.values.quantities import how_to_combine, quantity_of
from torchhydro.reading.values.rain import rain_of_running_total, without_running_total

_VERBS = {"sum": "summed", "mean": "averaged", "max": "given its highest value", "min": "given its lowest value"}


def fits_into(short: Step, long: Step) -> bool:
    """Whether each period of the step `long` is made of several whole periods of the step `short`."""
    if not short.in_months:
        return DAY % short.size == 0 if long.in_months else long.size > short.size and long.size % short.size == 0
    if not long.in_months or long.first_days:
        return False
    return bool(short.first_days) or (long.size > short.size and long.size % short.size == 0)


def coarsen(
    reading: Reading, step: Step, start: pd.Timestamp, options: ReadOptions, *, any_reading_will_do: bool = False
) -> Reading:
    """`reading` at a longer step. Rain is summed, most else is averaged, and an unfinished last period is dropped.

    Args:
        reading: A record whose step fits into `step`.
        step: The longer step. A day or more is dated by its start. A shorter period is dated by its end, so that no
            value is dated before it was measured.
        start: The date of any one of the new rows, which fixes the others.
        options: If they are a whole `DataConfig`, its `aggregate` and `min_coverage` are followed.
        any_reading_will_do: Give a mean even for a period that lacks most of its readings.
    """
    data = options if isinstance(options, DataConfig) else DataConfig()
    under_a_day = not step.in_months and step.size < DAY
    frame, notes = reading.frame, []
    rules = {name: how_to_combine(reading, name) or (data.aggregate if data.resample else "mean") for name in frame}

    # The rows are carried back over the whole first period, and on by one, which shows whether the last is finished.
    own, offset = frame.index.freq, step_offset(step.frequency)
    earlier = pd.date_range(frame.index[0], frame.index[0] - 2 * offset, freq=-own, unit="us")
    times = pd.date_range(earlier[-1], frame.index[-1] + own, freq=own, unit="us")
    slots, origin = _slots(times, step, start)
    first = int(slots[len(earlier) - 1])
    index = pd.date_range(step.start(first, origin), periods=slots[-1] - first, freq=offset, unit="us", name="date")

    columns = {}
    for name, rule in rules.items():
        values = reading.ensemble.columns.get(name, frame[[name]]) if reading.ensemble else frame[[name]]
        if quantity_of(reading, name) == "rain" and rain_of_running_total(frame[name]) is not None:
            values = values.apply(without_running_total, for_days=not under_a_day)
            notes.append(f"{quoted(name)} is a running total, so the rain of each step was taken from its rise.")
        least = 0 if any_reading_will_do and rule != "sum" else data.min_coverage
        columns[name] = _periods(values.reindex(times), slots, rule, least).loc[first : slots[-1] - 1].set_axis(index)
    combined = pd.DataFrame({name: scenario_mean(values.to_numpy()) for name, values in columns.items()}, index)
    if ensemble := reading.ensemble:
        ensemble = replace(ensemble, columns={name: columns[name] for name in ensemble.columns})
    if not combined.count().any():
        raise TorchHydroError(
            f"The rows from {shown(frame.index[0])} to {shown(frame.index[-1])} do not fill one step of "
            f"{offset.freqstr}. Give a longer record, or accept steps with few rows by setting data.min_coverage=0.1."
        )
    combined.attrs = reading.frame.attrs

    done = [
        f"{_listed([n for n in rules if rules[n] == rule])} {_VERBS[rule]}" for rule in dict.fromkeys(rules.values())
    ]
    notes.append(f"Rows at a step of {frame.index.freqstr} were brought to {offset.freqstr}: {'; '.join(done)}.")
    if slots[-2] == slots[-1]:
        notes.append(f"The step that the last row ({shown(frame.index[-1])}) falls in is unfinished, and was dropped.")
    clock = reading.utc_offset if under_a_day else None
    return replace(reading, frame=combined, notes=[*reading.notes, *notes], utc_offset=clock, ensemble=ensemble)


def _periods(values: pd.DataFrame, slots: np.ndarray, rule: str, least_coverage: float) -> pd.DataFrame:
    """A row for each of the `slots`. It is missing where too few values are, and where the values stop partway."""
    periods = values.groupby(slots)
    coverage = periods.count().div(periods.size(), axis=0)
    combined = periods.agg(rule) / coverage if rule == "sum" else periods.agg(rule)
    after_last = np.flatnonzero(values.notna().any(axis=1)).max(initial=-1) + 1
    return combined.where((coverage >= least_coverage) & (combined.index.to_numpy()[:, None] < slots[after_last]))


def _slots(times: pd.DatetimeIndex, step: Step, start: pd.Timestamp) -> tuple[np.ndarray, int]:
    """The number of the period that each time falls in, and the origin of those numbers as `Step.start` takes it."""
    ticks = times.to_numpy().view(np.int64)
    origin = int(start.as_unit("us").to_numpy().view(np.int64))
    if step.first_days:
        part = np.searchsorted(step.first_days, days_of_month(ticks), "right") - 1
        return months_of(ticks) * len(step.first_days) + part, 0
    if step.in_months:
        origin = int(months_of(np.array([origin]))[0])
        return (months_of(ticks) - origin) // step.size, origin
    return (-((origin - ticks) // step.size) if step.size < DAY else (ticks - origin) // step.size), origin


def first_period(frame: pd.DataFrame, step_name: str) -> pd.Timestamp:
    """The date of a period of `data.step`, for a record that is joined to no other."""
    step, first = parse_step(step_name), frame.index[0].normalize()
    if step.in_months:
        return first.replace(month=(step.first_month or 0) + 1, day=1)
    return first if step.size >= DAY else pd.Timestamp(0)


def _listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:6])) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
