"""Puts rows, in any order, on to a regular time grid.

Here `ticks` are times in microseconds since 1970, a row's slot is the number of its step on the grid, and `off` marks
the rows that fall between steps. Each `_*_slots` function returns the step, the slots, their origin, and `off`.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.reading import limits
from torchhydro.reading.record import column_labels
from torchhydro.reading.tables.table import RawTable, counted, quoted
from torchhydro.reading.times.steps import (
    DAY,
    SECOND,
    Step,
    commonest,
    days_of_month,
    infer_step,
    months_of,
    parse_step,
    step_offset,
)
from torchhydro.utils.shell import setting

_HOUR = 3600 * SECOND


def shown(time: int | np.integer | pd.Timestamp) -> str:
    """A time or a tick as text for a message, without trailing zeros."""
    moment = time if isinstance(time, pd.Timestamp) else pd.Timestamp(np.datetime64(int(time), "us"))
    return str(moment).removesuffix(":00").removesuffix(" 00:00")


def regular(
    table: RawTable,
    times: np.ndarray,
    values: dict[str, np.ndarray],
    options: ReadOptions,
    hint: str | None,
    summed: Sequence[str] = (),
) -> pd.DataFrame:
    """`values` at `times`, one for each row of `table`, as a frame with a row for every step.

    `hint` is the step to assume where the rows are too few to show theirs. Where `data.off_step=mean` puts several
    rows in one step, the columns in `summed` are added up and the others are averaged. Values that are `(row, member)`
    become that many columns of one name.
    """
    ticks = times.astype("datetime64[us]", copy=False).view(np.int64)
    rows, data = np.arange(len(ticks)), np.column_stack(list(values.values()))
    names = [name for name, own in values.items() for _ in range(own.size // len(ticks))]
    if not (ticks[1:] > ticks[:-1]).all():
        rows = np.argsort(ticks, kind="stable")
        ticks, rows, data = _merge_duplicates(table, ticks[rows], rows, data[rows], names, options)
    _refuse_stray_years(table, ticks, rows)
    step = parse_step(options.step) if options.step else infer_step(ticks, hint)
    if step is None:
        raise table.error(0, "there is only one row of data, so its step is unknown. Give more rows, or set data.step.")
    place = _part_slots if step.first_days else _month_slots if step.in_months else _fixed_slots
    step, slots, origin, off = place(table, ticks, step, options)
    if off.any():
        is_summed = np.array([name in summed for name in names])
        slots, rows, data = _settle_off_step(table, step, ticks, slots, off, rows, data, is_summed, options)
        if options.step and options.off_step == "mean" and len(slots) > 1 and _ends_early(ticks, step, slots, origin):
            table.notes.append(
                f"The step that the last row ({shown(ticks[-1])}) falls in is unfinished, and was dropped."
            )
            slots, rows, data = slots[:-1], rows[:-1], data[:-1]
    length = int(slots[-1] - slots[0]) + 1
    if length > limits.MAX_STEPS:
        gap = np.argmax(np.diff(slots))
        raise table.error(
            rows[gap + (2 * gap >= len(slots) - 1)],
            f"a step of {step.frequency} from {shown(ticks[0])} to {shown(ticks[-1])} makes {length:,} rows; the limit "
            f"is {limits.MAX_STEPS:,}. The longest gap is beside this row: check its year, or set a longer data.step.",
        )
    limits.check_shape(length, len(names), table.label)
    if length > len(slots):
        table.notes.append(f"{counted(length - len(slots), 'step')} of {length:,} had no row and became missing.")
        full = np.full((length, data.shape[1]), np.nan)
        full[slots - slots[0]] = data
        data = full
    start = step.start(int(slots[0]), origin)
    return pd.DataFrame(data, _time_axis(start, length, step.frequency)[:], column_labels(names), copy=False)


@lru_cache(maxsize=1)
def _time_axis(start: np.datetime64, length: int, frequency: str) -> pd.DatetimeIndex:
    """The rivers of a network often have the same dates, and then share one array of them."""
    return pd.date_range(start, periods=length, freq=step_offset(frequency), unit="us", name="date")


def _merge_duplicates(
    table: RawTable, ticks: np.ndarray, rows: np.ndarray, data: np.ndarray, names: list[str], options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Leave one row for each time, as `data.duplicates` says. Returns the new `ticks`, `rows` and `data`."""
    starts = np.flatnonzero(np.append(True, np.diff(ticks) > 0))
    if len(starts) == len(ticks):
        return ticks, rows, data
    lowest, highest = np.fmin.reduceat(data, starts), np.fmax.reduceat(data, starts)
    clashes = np.argwhere(lowest < highest)
    if not len(clashes):
        table.notes.append(f"Dropped {counted(len(ticks) - len(starts), 'duplicate row')}.")
        return ticks[starts], rows[starts], lowest
    if options.duplicates == "error":
        group, column = clashes[0]
        same = np.flatnonzero(ticks == ticks[starts[group]])
        first, second = sorted(same[[np.nanargmin(data[same, column]), np.nanargmax(data[same, column])]])
        raise table.error(
            rows[second],
            f"{shown(ticks[first])} is a duplicate of {table.place(rows[first])} with another value of "
            f"{quoted(names[column])} ({data[second, column]:.10g} against {data[first, column]:.10g}). "
            f"Set data.duplicates=first, last or mean.{_other_cause(table, ticks, starts, first, rows)}",
        )
    table.notes.append(
        f"Took the {options.duplicates} of the rows at {counted(len(set(clashes[:, 0])), 'duplicate time')}."
    )
    return ticks[starts], rows[starts], pd.DataFrame(data).groupby(ticks).agg(options.duplicates).to_numpy()


def _other_cause(table: RawTable, ticks: np.ndarray, starts: np.ndarray, at: int, rows: np.ndarray) -> str:
    """A sentence on another likely reason for duplicate times, such as several stations or a clock change."""
    if len(ticks) >= 1.3 * len(starts):
        for name, column in list(table.columns.items())[:30]:
            codes = column.take(rows).dictionary_encode(null_encoding="encode").indices.to_numpy()
            if 2 * codes.max() < len(ticks) and not pd.MultiIndex.from_arrays([ticks, codes]).has_duplicates:
                return f" If {quoted(name)} names the station, set {setting('data.station_column', name)} instead."
        return " If the file holds several stations, set data.station_column instead."
    if (ticks % DAY).any() and ticks[at] % DAY < DAY // 6:
        return " If the clocks went back that night, name the zone instead, as in data.timezone=Europe/Berlin."
    return ""


def _refuse_stray_years(table: RawTable, ticks: np.ndarray, rows: np.ndarray) -> None:
    """Refuse, or note, up to three rows that lie so far from the rest that their year is probably mistyped."""
    if len(ticks) < 4:
        return
    gaps = np.diff(ticks)
    at = int(np.argmax(gaps))
    early = 2 * at < len(gaps)
    strays, rest = (at + 1, ticks[at + 1 :]) if early else (len(gaps) - at, ticks[: at + 1])
    if strays > 3 or 3 * strays > len(rest) or gaps[at] < 300 * DAY or gaps[at] < 20 * np.median(gaps):
        return
    stray = at if early else at + 1
    problem = f"{shown(ticks[stray])} lies far from the other dates ({shown(rest[0])} to {shown(rest[-1])})."
    if gaps[at] > max(rest[-1] - rest[0], 5 * 365 * DAY):
        raise table.error(rows[stray], f"{problem} Correct its year, or delete the row.")
    table.notes.append(f"On {table.place(rows[stray])}, {problem} Check its year.")


def _part_slots(
    table: RawTable, ticks: np.ndarray, step: Step, options: ReadOptions
) -> tuple[Step, np.ndarray, int, np.ndarray]:
    if not 1500 < ticks[0] / DAY / 365.25 + 1970 <= ticks[-1] / DAY / 365.25 + 1970 < 2490:
        raise table.error(0, "parts of months are counted for the years 1500 to 2490 only. Check the years.")
    day = days_of_month(ticks)
    part = np.searchsorted(step.first_days, day, "right") - 1
    slots = months_of(ticks) * len(step.first_days) + part
    shared = np.append(np.diff(slots) == 0, False)
    usual = np.bincount(day)[day]
    off = np.zeros(len(ticks), bool)
    for row in np.flatnonzero(shared):  # of two rows in a period, the one on the rarer day is the stray
        off[row + (usual[row + 1] <= usual[row] or off[row])] = True
    if (moved := (day != np.take(step.first_days, part)) & ~off).any():
        row = moved.argmax()
        start = shown(pd.Timestamp(step.start(int(slots[row]), 0)))
        table.notes.append(f"Each row is dated by the start of its period: {shown(ticks[row])} as {start}.")
    return step, slots, 0, off


def _month_slots(
    table: RawTable, ticks: np.ndarray, step: Step, options: ReadOptions
) -> tuple[Step, np.ndarray, int, np.ndarray]:
    months = months_of(ticks)
    at_ends = bool((months_of(ticks + DAY) > months).all())
    origin = step.first_month
    off = np.zeros(len(ticks), bool)
    if origin is None:  # a year that ends on 30 September starts on 1 October
        phase = commonest(months % step.size)
        origin = (phase + at_ends) % step.size
        off = months % step.size != phase
    slots = (months - origin) // step.size
    off[1:] |= (np.diff(slots) == 0) & ~off[:-1]
    starts = (slots * step.size + origin).astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
    if (starts != ticks).any():
        table.notes.append(f"Each row is dated by the start of its period: {shown(ticks[0])} as {shown(starts[0])}.")
    return Step(step.size, True, origin % 12), slots, origin, off


def _fixed_slots(
    table: RawTable, ticks: np.ndarray, step: Step, options: ReadOptions
) -> tuple[Step, np.ndarray, int, np.ndarray]:
    if step.size % DAY == 0:
        clock = ticks % DAY
        days = ticks - clock
        origin = commonest(days % step.size)
        shared = np.append(np.diff(days) == 0, False)
        shared |= np.roll(shared, 1)
        off = (days % step.size != origin) | (shared & (clock != commonest(clock)))
        if clock.any() and not off.any():
            late = clock.max() in (22 * _HOUR, 23 * _HOUR) and not options.timezone
            mend = " If it is a local midnight in UTC, name the gauge's zone with data.timezone." if late else ""
            table.notes.append(
                f"The time of day was dropped: {shown(ticks[clock.argmax()])} stands for its date.{mend}"
            )
        return step, (days - origin) // step.size, origin, off
    if ticks[0] % step.size == 0 and (np.diff(ticks) == step.size).all():
        return step, np.arange(len(ticks)), int(ticks[0]), np.zeros(len(ticks), bool)
    slack = min(step.size // 20, 60 * SECOND)
    origin = commonest(ticks % step.size)
    if min(origin, step.size - origin) <= slack or (options.step and options.off_step in ("mean", "plain_mean")):
        origin = 0
    slots = (ticks - origin + slack) // step.size
    drift = ticks - origin - slots * step.size
    off = drift > slack
    for row in np.flatnonzero((np.diff(slots) == 0) & ~off[1:]):
        off[row + (abs(drift[row + 1]) >= abs(drift[row]))] = True
    if moved := np.count_nonzero(drift[~off]):
        table.notes.append(f"Moved {counted(moved, 'time')} by a minute or less, on to the step.")
    return step, slots, origin, off


def _settle_off_step(
    table: RawTable,
    step: Step,
    ticks: np.ndarray,
    slots: np.ndarray,
    off: np.ndarray,
    rows: np.ndarray,
    data: np.ndarray,
    is_summed: np.ndarray,
    options: ReadOptions,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refuse, drop or average the rows that are `off`, as `data.off_step` says. Returns `slots`, `rows` and `data`."""
    name = step_offset(step.frequency).freqstr
    if options.off_step == "error" or (options.off_step == "drop" and off.all()):
        at = np.argmax(off)
        clocks = " If the clocks change, set data.timezone." if (ticks % DAY).any() and off.mean() > 0.2 else ""
        raise table.error(
            rows[at],
            f"{shown(ticks[at])} is off the record's step of {name} ({counted(off.sum(), 'irregular row')} in all). "
            f"Set data.off_step=drop or data.off_step=mean, or give another step with data.step.{clocks}",
        )
    if options.off_step == "drop":
        table.notes.append(f"Dropped {counted(off.sum(), 'row')} off the step of {name}.")
        return slots[~off], rows[~off], data[~off]
    table.notes.append(
        f"Averaged {counted(off.sum(), 'row')} off the step of {name} with the others in their step."
        + (" Rain was summed." if is_summed.any() else "")
    )
    if not step.in_months and step.size < DAY:
        slots = slots + off  # into the next step, so that no value is dated before it was measured
    steps = pd.DataFrame(data).groupby(slots)
    filled, firsts = np.unique(slots, return_index=True)
    return filled, rows[firsts], np.where(is_summed, steps.sum(min_count=1), steps.mean())


def _ends_early(ticks: np.ndarray, step: Step, slots: np.ndarray, origin: int) -> bool:
    """Whether the last step, of a day or more, is unfinished: at the pace of the latest rows, more would fit in it."""
    if not step.in_months and step.size < DAY:
        return False
    end = step.start(int(slots[-1]) + 1, origin).astype(np.int64)
    return bool(ticks[-1] + 1.5 * np.median(np.diff(ticks[-50:])) < end)
