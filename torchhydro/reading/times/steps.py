"""Parses and infers a record's time step: a fixed length, a number of months, or a part of a month.

`ticks` here are times as whole microseconds since 1970.
"""

import re
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from torchhydro.errors import TorchHydroError

SECOND = 1_000_000
DAY = 86_400 * SECOND
DEKAD = "dekad"
DEKAD_DAYS, HALF_MONTH_DAYS = (1, 11, 21), (1, 16)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_SPOKEN = {"hourly": "h", "daily": "D", "weekly": "7D", "monthly": "MS", "annual": "YS", "yearly": "YS", "w": "7D"}
_SPOKEN |= {"h": "h", "d": "D", "m": "MS", "me": "MS", "y": "YS", "ye": "YS", "a": "YS"}
_SPOKEN |= {DEKAD: DEKAD, "half_month": "SMS-16"}


@cache
def _dekad_calendar() -> np.busdaycalendar:
    days = np.arange("1500", "2500", dtype="datetime64[D]")
    day = (days - days.astype("datetime64[M]")).astype(int) + 1
    return np.busdaycalendar("1111111", days[~np.isin(day, DEKAD_DAYS)])


class Dekad(pd.offsets.CustomBusinessDay):
    """Ten-day periods, from the 1st, 11th and 21st of each month.

    pandas has no such frequency, and its one public way to define another is a calendar of working days.
    """

    def __init__(self, n: int = 1, normalize: bool = False, **_: Any) -> None:
        calendar = _dekad_calendar()
        # Given no holidays, pandas would copy all of the calendar's into every instance.
        super().__init__(n, normalize, holidays=tuple(calendar.holidays[:1]), calendar=calendar)

    @property
    def freqstr(self) -> str:
        return DEKAD if self.n == 1 else f"{self.n}{DEKAD}"

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self.n,)


def step_offset(step: str) -> pd.offsets.BaseOffset:
    """A record's step as a pandas offset, to use as `freq`."""
    return Dekad() if step == DEKAD else to_offset(step)


@dataclass(frozen=True)
class Step:
    size: int
    """The length of the step: in months if `in_months` is true, and otherwise in microseconds."""
    in_months: bool = False
    first_month: int | None = None
    """For steps of several months, the month in which one starts, with January as 0."""
    first_days: tuple[int, ...] = ()
    """For parts of a month, the day on which each starts."""

    @property
    def frequency(self) -> str:
        """The step as a pandas frequency, or "dekad"."""
        if self.first_days:
            return DEKAD if self.first_days == DEKAD_DAYS else f"SMS-{self.first_days[1]}"
        if not self.in_months:
            units = ((DAY, "D"), (3600 * SECOND, "h"), (60 * SECOND, "min"), (SECOND, "s"), (1, "us"))
            length, unit = next(pair for pair in units if self.size % pair[0] == 0)
            return f"{self.size // length}{unit}"
        month = _MONTHS[self.first_month or 0]
        if self.size % 12 == 0:
            return f"{self.size // 12}YS-{month}"
        return f"QS-{month}" if self.size == 3 else f"{self.size}MS"

    def start(self, slot: int, origin: int) -> np.datetime64:
        """The first moment of the period that is `slot` steps after `origin`."""
        if self.first_days:
            month, part = divmod(slot, len(self.first_days))
            return np.datetime64(month, "M").astype("datetime64[us]") + np.timedelta64(self.first_days[part] - 1, "D")
        return np.datetime64(origin + slot * self.size, "M" if self.in_months else "us").astype("datetime64[us]")


def parse_step(text: str) -> Step:
    """The step that `text`, the value of `data.step`, names."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            offset = step_offset(_SPOKEN.get(text.strip().lower(), text))
        kind = re.sub("Begin|End", "", type(offset).__name__)
        if kind == "Dekad":
            return Step(1, True, first_days=DEKAD_DAYS)
        if kind == "SemiMonth" and offset.n == 1:
            return Step(1, True, first_days=(1, offset.day_of_month + isinstance(offset, pd.offsets.SemiMonthEnd)))
        if months := {"Month": 1, "Quarter": 3, "Year": 12}.get(kind):
            month = getattr(offset, "month", getattr(offset, "startingMonth", 1))
            first = (month - type(offset).__name__.endswith("Begin")) % 12 if months > 1 else None
            step = Step(months * offset.n, True, first)
        else:
            step = Step(offset.n * 7 * DAY if kind == "Week" else offset.nanos // 1000)
        if 0 < step.size <= (1200 if step.in_months else 36_500 * DAY):
            return step
    except (ValueError, OverflowError):
        pass
    raise TorchHydroError(
        f"data.step={text} is not a step. Use one such as 15min, h, D, 7D, dekad, half_month, MS, YS or YS-OCT."
    )


def commonest(values: np.ndarray) -> int:
    if (values == values[0]).all():
        return int(values[0])
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def months_of(ticks: np.ndarray) -> np.ndarray:
    """The months since January 1970, of times in microseconds since then."""
    return ticks.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def days_of_month(ticks: np.ndarray) -> np.ndarray:
    """From 1 to 31, of times in microseconds since 1970."""
    return pd.DatetimeIndex(ticks.astype("datetime64[us]")).day.to_numpy()


def infer_step(ticks: np.ndarray, hint: str | None) -> Step | None:
    """The step of sorted, distinct `ticks`, or None for a single time. `hint` is used if they are too few to show
    it."""
    if len(ticks) < 7 and hint:
        expected = parse_step(hint)
        if expected.first_days:  # up to six dekads in a row may be exactly ten days apart
            if len(ticks) == 1 or 8 * DAY <= np.diff(ticks).min() <= 33 * DAY / len(expected.first_days):
                return expected
        elif len(ticks) == 1 or (
            len(ticks) == 2 and np.ptp(ticks) >= expected.size * (28 * DAY if expected.in_months else 1)
        ):
            return expected
    if len(ticks) == 1:
        return None
    gaps = np.diff(ticks)
    if len(gaps) > 1 and gaps.min() == gaps.max() and gaps[0] % (60 * SECOND) == 0 and gaps[0] < 28 * DAY:
        return Step(int(gaps[0]))
    if 2 * np.count_nonzero(gaps >= 0.9 * DAY) >= len(gaps) or _one_time_of_day(ticks):
        days = np.diff(ticks // DAY)
        usual = np.median(days)
        if usual >= 28 and np.mean((months := np.diff(months_of(ticks))) > 0) > 0.9:
            day = days_of_month(ticks)
            if len(days) < 3 or np.ptp(days) > 0 or np.ptp(day) <= 3:  # unless every 28 or 30 days
                size = _finest(months[months > 0], 1)
                return Step(12 if 10 <= np.median(months) <= 14 and np.ptp(day) > 3 else size, True)
        if 9 <= usual <= 21 and (days % commonest(days[days > 0])).any() and (first_days := _parts_of_month(ticks)):
            return Step(1, True, first_days=first_days)
        return Step(_finest(days[days > 0], 1) * DAY) if days.any() else Step(DAY)
    unit = 60 * SECOND if np.median(gaps) >= 290 * SECOND else SECOND  # loggers drift by seconds
    rounded = (gaps + unit // 2) // unit
    return Step(_finest(rounded[rounded > 0], 0) * unit if rounded.any() else SECOND)


def _parts_of_month(ticks: np.ndarray) -> tuple[int, ...] | None:
    """The first day of each half or third of a month, if the rows keep to one day in each; otherwise None."""
    day = days_of_month(ticks)
    counts = np.bincount(np.where(day > 21, np.where(day < 28, 25, 30), day), minlength=31)  # months differ in length
    for first_days in (HALF_MONTH_DAYS, (1, 15), DEKAD_DAYS):
        kept = np.maximum.reduceat(counts, first_days)
        if kept.sum() >= 0.9 * len(ticks) and 3 * kept.min() >= kept.max():
            return first_days
    return None


def _one_time_of_day(ticks: np.ndarray) -> bool:
    clock = ticks[:100] % DAY
    return len(ticks) <= 100 and bool(np.mean(clock == commonest(clock)) > 0.7)


def _finest(gaps: np.ndarray, natural: int) -> int:
    """The commonest of `gaps`, or a shorter gap that divides it if enough of the record has that one.

    The `natural` gap, such as one day, needs fewer occurrences to count.
    """
    usual = commonest(gaps)
    shorter, counts = np.unique(gaps[gaps < usual], return_counts=True)
    for gap, count in zip(shorter.tolist(), counts.tolist(), strict=True):
        if usual % gap == 0 and count >= max(0.05 * len(gaps), 1 if gap == natural else 3):
            return gap
    return usual
