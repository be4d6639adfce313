"""Rows in any order on to a regular time grid."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits
from torchhydro.reading.table import Table, counted, quoted

_SECOND = 1_000_000
_DAY = 86_400 * _SECOND
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_SPOKEN = {"hourly": "h", "daily": "D", "weekly": "7D", "monthly": "MS", "annual": "YS", "yearly": "YS", "w": "7D"}
_SPOKEN |= {"h": "h", "d": "D", "m": "MS", "me": "MS", "y": "YS", "ye": "YS", "a": "YS"}


@dataclass(frozen=True)
class Step:
    size: int
    """In months, or else in microseconds."""
    in_months: bool = False
    first_month: int | None = None
    """From 0, for steps of several months."""

    @property
    def frequency(self) -> str:
        if not self.in_months:
            units = ((_DAY, "D"), (3600 * _SECOND, "h"), (60 * _SECOND, "min"), (_SECOND, "s"), (1, "us"))
            length, unit = next(pair for pair in units if self.size % pair[0] == 0)
            return f"{self.size // length}{unit}"
        month = _MONTHS[self.first_month or 0]
        if self.size % 12 == 0:
            return f"{self.size // 12}YS-{month}"
        return f"QS-{month}" if self.size == 3 else f"{self.size}MS"


def parse_step(text: str) -> Step:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            offset = to_offset(_SPOKEN.get(text.strip().lower(), text))
        kind = re.sub("Begin|End", "", type(offset).__name__)
        if months := {"Month": 1, "Quarter": 3, "Year": 12}.get(kind):
            month = getattr(offset, "month", getattr(offset, "startingMonth", 1))
            first = (month - type(offset).__name__.endswith("Begin")) % 12 if months > 1 else None
            step = Step(months * offset.n, True, first)
        else:
            step = Step(offset.n * 7 * _DAY if kind == "Week" else offset.nanos // 1000)
        if 0 < step.size <= (1200 if step.in_months else 36_500 * _DAY):
            return step
    except (ValueError, OverflowError):
        pass
    raise TorchHydroError(f"data.step={text} is not a step. Use one such as 15min, h, D, 7D, MS, YS or YS-OCT.")


def shown(time: int | np.integer | pd.Timestamp) -> str:
    moment = time if isinstance(time, pd.Timestamp) else pd.Timestamp(np.datetime64(int(time), "us"))
    return str(moment).removesuffix(":00").removesuffix(" 00:00")


def regular(
    table: Table, times: np.ndarray, values: dict[str, np.ndarray], options: ReadOptions, hint: str | None
) -> pd.DataFrame:
    """`values` at `times`, one for each row of `table`, as a frame with a row for every step."""
    ticks = times.astype("datetime64[us]", copy=False).view(np.int64)
    rows, data = np.arange(len(ticks)), np.column_stack(list(values.values()))
    if not (ticks[1:] > ticks[:-1]).all():
        rows = np.argsort(ticks, kind="stable")
        ticks, rows, data = _merge_duplicates(table, ticks[rows], rows, data[rows], list(values), options)
    _refuse_stray_years(table, ticks, rows)
    step = parse_step(options.step) if options.step else _infer_step(table, ticks, hint)
    place = _month_slots if step.in_months else _fixed_slots
    step, slots, origin, off = place(table, ticks, step, options)
    if off.any():
        slots, rows, data = _settle_off_step(table, step, ticks, slots, off, rows, data, options)
    length = int(slots[-1] - slots[0]) + 1
    if length > limits.MAX_STEPS:
        gap = np.argmax(np.diff(slots))
        raise table.error(
            rows[gap + (2 * gap >= len(slots) - 1)],
            f"a step of {step.frequency} from {shown(ticks[0])} to {shown(ticks[-1])} makes {length:,} rows; the limit "
            f"is {limits.MAX_STEPS:,}. The longest gap is beside this row: check its year, or set a longer data.step.",
        )
    limits.check_shape(length, len(values), table.label)
    if length > len(slots):
        table.notes.append(f"{counted(length - len(slots), 'step')} of {length:,} had no row and became missing.")
        full = np.full((length, data.shape[1]), np.nan)
        full[slots - slots[0]] = data
        data = full
    start = np.datetime64(int(origin + slots[0] * step.size), "M" if step.in_months else "us")
    index = pd.date_range(start.astype("datetime64[us]"), periods=length, freq=step.frequency, unit="us", name="date")
    return pd.DataFrame(data, index, list(values), copy=False)


def _merge_duplicates(
    table: Table, ticks: np.ndarray, rows: np.ndarray, data: np.ndarray, names: list[str], options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


def _other_cause(table: Table, ticks: np.ndarray, starts: np.ndarray, at: int, rows: np.ndarray) -> str:
    if len(ticks) >= 1.3 * len(starts):
        for name, column in list(table.columns.items())[:30]:
            codes = column.take(rows).dictionary_encode(null_encoding="encode").indices.to_numpy()
            if 2 * codes.max() < len(ticks) and not pd.MultiIndex.from_arrays([ticks, codes]).has_duplicates:
                return f" If {quoted(name)} names the station, set data.station_column={quoted(name)} instead."
        return " If the file holds several stations, set data.station_column instead."
    if (ticks % _DAY).any() and ticks[at] % _DAY < _DAY // 6:
        return " If the clocks went back that night, name the zone instead, as in data.timezone=Europe/Berlin."
    return ""


def _refuse_stray_years(table: Table, ticks: np.ndarray, rows: np.ndarray) -> None:
    """A row or two, further from the record than the record is long, have a mistyped year."""
    if len(ticks) < 4:
        return
    gaps = np.diff(ticks)
    at = int(np.argmax(gaps))
    early = 2 * at < len(gaps)
    strays, rest = (at + 1, ticks[at + 1 :]) if early else (len(gaps) - at, ticks[: at + 1])
    if strays > 3 or 3 * strays > len(rest) or gaps[at] < 300 * _DAY or gaps[at] < 20 * np.median(gaps):
        return
    stray = at if early else at + 1
    problem = f"{shown(ticks[stray])} lies far from the other dates ({shown(rest[0])} to {shown(rest[-1])})."
    if gaps[at] > max(rest[-1] - rest[0], 5 * 365 * _DAY):
        raise table.error(rows[stray], f"{problem} Correct its year, or delete the row.")
    table.notes.append(f"On {table.place(rows[stray])}, {problem} Check its year.")


def _commonest(values: np.ndarray) -> int:
    if (values == values[0]).all():
        return int(values[0])
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _months(ticks: np.ndarray) -> np.ndarray:
    return ticks.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _infer_step(table: Table, ticks: np.ndarray, hint: str | None) -> Step:
    if len(ticks) < 3 and hint:
        expected = parse_step(hint)
        if len(ticks) == 1 or np.ptp(ticks) >= expected.size * (28 * _DAY if expected.in_months else 1):
            return expected
    if len(ticks) == 1:
        raise table.error(0, "there is only one row of data, so its step is unknown. Give more rows, or set data.step.")
    gaps = np.diff(ticks)
    if len(gaps) > 1 and gaps.min() == gaps.max() and gaps[0] % (60 * _SECOND) == 0 and gaps[0] < 28 * _DAY:
        return Step(int(gaps[0]))
    if 2 * np.count_nonzero(gaps >= 0.9 * _DAY) >= len(gaps) or _one_time_of_day(ticks):
        days = np.diff(ticks // _DAY)
        if np.median(days) >= 28 and np.mean((months := np.diff(_months(ticks))) > 0) > 0.9:
            day = pd.DatetimeIndex(ticks.astype("datetime64[us]")).day.to_numpy()
            if len(days) < 3 or np.ptp(days) > 0 or np.ptp(day) <= 3:  # unless every 28 or 30 days
                size = _finest(months[months > 0], 1)
                return Step(12 if 10 <= np.median(months) <= 14 and np.ptp(day) > 3 else size, True)
        return Step(_finest(days[days > 0], 1) * _DAY) if days.any() else Step(_DAY)
    unit = 60 * _SECOND if np.median(gaps) >= 290 * _SECOND else _SECOND  # loggers drift by seconds
    rounded = (gaps + unit // 2) // unit
    return Step(_finest(rounded[rounded > 0], 0) * unit if rounded.any() else _SECOND)


def _one_time_of_day(ticks: np.ndarray) -> bool:
    clock = ticks[:100] % _DAY
    return len(ticks) <= 100 and bool(np.mean(clock == _commonest(clock)) > 0.7)


def _finest(gaps: np.ndarray, natural: int) -> int:
    """The commonest gap, or a shorter one that divides it where part of the record has that step."""
    usual = _commonest(gaps)
    shorter, counts = np.unique(gaps[gaps < usual], return_counts=True)
    for gap, count in zip(shorter.tolist(), counts.tolist(), strict=True):
        if usual % gap == 0 and count >= max(0.05 * len(gaps), 1 if gap == natural else 3):
            return gap
    return usual


def _month_slots(
    table: Table, ticks: np.ndarray, step: Step, options: ReadOptions
) -> tuple[Step, np.ndarray, int, np.ndarray]:
    months = _months(ticks)
    at_ends = bool((_months(ticks + _DAY) > months).all())
    origin = step.first_month
    off = np.zeros(len(ticks), bool)
    if origin is None:  # a year that ends on 30 September starts on 1 October
        phase = _commonest(months % step.size)
        origin = (phase + at_ends) % step.size
        off = months % step.size != phase
    slots = (months - origin) // step.size
    off[1:] |= (np.diff(slots) == 0) & ~off[:-1]
    starts = (slots * step.size + origin).astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
    if (starts != ticks).any():
        table.notes.append(f"Each row is dated by the start of its period: {shown(ticks[0])} as {shown(starts[0])}.")
    return Step(step.size, True, origin % 12), slots, origin, off


def _fixed_slots(
    table: Table, ticks: np.ndarray, step: Step, options: ReadOptions
) -> tuple[Step, np.ndarray, int, np.ndarray]:
    if step.size % _DAY == 0:
        clock = ticks % _DAY
        days = ticks - clock
        origin = _commonest(days % step.size)
        shared = np.append(np.diff(days) == 0, False)
        shared |= np.roll(shared, 1)
        off = (days % step.size != origin) | (shared & (clock != _commonest(clock)))
        if clock.any() and not off.any():
            table.notes.append(f"The time of day was dropped: {shown(ticks[clock.argmax()])} stands for its date.")
        return step, (days - origin) // step.size, origin, off
    if np.ptp(np.diff(ticks, prepend=ticks[0] - step.size)) == 0 and ticks[0] % step.size == 0:
        return step, np.arange(len(ticks)), int(ticks[0]), np.zeros(len(ticks), bool)
    slack = min(step.size // 20, 60 * _SECOND)
    origin = _commonest(ticks % step.size)
    if min(origin, step.size - origin) <= slack or (options.step and options.off_step == "mean"):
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
    table: Table,
    step: Step,
    ticks: np.ndarray,
    slots: np.ndarray,
    off: np.ndarray,
    rows: np.ndarray,
    data: np.ndarray,
    options: ReadOptions,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    name = to_offset(step.frequency).freqstr
    if options.off_step == "error" or (options.off_step == "drop" and off.all()):
        at = np.argmax(off)
        clocks = " If the clocks change, set data.timezone." if (ticks % _DAY).any() and off.mean() > 0.2 else ""
        raise table.error(
            rows[at],
            f"{shown(ticks[at])} is off the record's step of {name} ({counted(off.sum(), 'irregular row')} in all). "
            f"Set data.off_step=drop or data.off_step=mean, or give another step with data.step.{clocks}",
        )
    if options.off_step == "drop":
        table.notes.append(f"Dropped {counted(off.sum(), 'row')} off the step of {name}.")
        return slots[~off], rows[~off], data[~off]
    table.notes.append(f"Averaged {counted(off.sum(), 'row')} off the step of {name} with the others in their step.")
    if not step.in_months and step.size < _DAY:
        slots = slots + off  # into the next step, so that no value is dated before it was measured
    means = pd.DataFrame(data).groupby(slots).mean()
    return means.index.to_numpy(), rows[np.unique(slots, return_index=True)[1]], means.to_numpy()
