"""The period of a total: the next so many days or months, a season such as April to July, or two dates."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days, time_grid
from torchhydro.errors import TorchHydroError

Periods: TypeAlias = str | timedelta | Sequence[str | timedelta] | None

_UNITS = {"h|hours?": "hours", "d|days?": "days", "w|weeks?": "weeks", "m|mo|ms|months?": "months"}
_MONTHS = [name.lower() for name in calendar.month_name[1:]]
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Period:
    """Exactly one of `length`, `months` and `dates` is given."""

    text: str
    """As the user wrote it."""
    label: str
    """Such as "the next 7 days" or "April to July"."""
    length: pd.DateOffset | pd.Timedelta | None = None
    months: tuple[int, int] | None = None
    """The first and the last, from 1."""
    dates: tuple[pd.Timestamp, pd.Timestamp] | None = None
    """The start, and the first time after the end."""

    def bounds(self, first_step: pd.Timestamp) -> tuple[pd.Timestamp, pd.Timestamp]:
        """Its start and the first time after it, for a forecast that begins at `first_step`.

        A season is the one that is under way, or else the next.
        """
        if self.length is not None:
            return first_step, first_step + self.length
        if self.months is not None:
            first, last = self.months
            end = pd.Timestamp(first_step.year + (first_step.month > last), last, 1) + pd.DateOffset(months=1)
            return end - pd.DateOffset(months=(last - first) % 12 + 1), end
        assert self.dates is not None
        return self.dates

    def steps_needed(self, origin: pd.Timestamp, step: str) -> int:
        """The horizon that reaches its end. It is 0 if the period is over."""
        first_step = time_grid(origin, periods=2, step=step)[1]
        end = self.bounds(first_step)[1]
        roughly = max(int((end - first_step) / _DAY / step_days(step)), 0)
        if roughly > 10_000:
            return roughly
        return int(np.sum(time_grid(first_step, periods=roughly + 3, step=step) < end))


def parse_periods(given: Periods) -> list[Period]:
    listed = [] if given is None else [given] if isinstance(given, str) or not isinstance(given, Sequence) else given
    return list({period.text: period for period in map(_parse, listed)}.values())


def _parse(given: str | timedelta) -> Period:
    if isinstance(given, timedelta):
        hours = given / timedelta(hours=1)
        given = f"{hours / 24:g}D" if hours % 24 == 0 else f"{hours:g}h"
    text = str(given).strip()
    words = text.lower()
    for spellings, unit in _UNITS.items():
        if (found := re.fullmatch(rf"([1-9]\d{{0,2}}) ?(?:{spellings})", words)) is not None:
            count = int(found[1])
            label = f"the next {count} {unit}" if count > 1 else f"the next {unit[:-1]}"
            return Period(text, label, length=pd.DateOffset(**{unit: count}))
    ends = re.split(r"\s*(?:\.\.|/|\bto\b|(?<=[a-z])[-:](?=[a-z]))\s*", words)
    months = [at for end in ends for at, name in enumerate(_MONTHS, 1) if len(end) > 2 and name.startswith(end)]
    if len(months) == len(ends) <= 2:
        label = " to ".join(dict.fromkeys(_MONTHS[month - 1].title() for month in months))
        return Period(text, label, months=(months[0], months[-1]))
    if len(ends) == 2 and all(re.fullmatch(r"(19|20|21)\d\d-\d\d-\d\d", end) for end in ends):
        first, last = pd.to_datetime(ends, format="ISO8601", errors="coerce")
        if first <= last:
            return Period(text, " to ".join(ends), dates=(first, last + _DAY))
    raise TorchHydroError(
        f"'{text}' is not a period to total over. Write it as 24h, 7D, 3months, Apr-Jul or 2025-04-01..2025-07-31."
    )
