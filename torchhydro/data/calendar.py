"""Steps and the time of year."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.reading.times.steps import parse_step, step_offset

_DAYS_PER_YEAR = 365.25


def time_grid(start: Any, end: Any = None, *, step: str, **options: Any) -> pd.DatetimeIndex:
    """`pd.date_range` at a record's step, which may be one that pandas has no name for."""
    return pd.date_range(start, end, freq=step_offset(step), **options)


@cache
def step_days(step: str) -> float:
    """The length of a step. Months and years are averaged over a leap cycle."""
    if parts := parse_step(step).first_days:
        return _DAYS_PER_YEAR / 12 / len(parts)
    times = time_grid("2001-01-01", step=step, periods=49 if step_offset(step).n < 4 else 2)
    return float((times[-1] - times[0]) / pd.Timedelta(days=1) / (len(times) - 1))


def step_number(minutes: Any, step: str) -> Any:
    """Which step, counted from 1970, holds a time that is so many `minutes` after that. It takes arrays and tensors."""
    # The odd margin keeps the starts, middles and ends of uneven months well away from any boundary.
    return (minutes / (1440 * step_days(step)) + 0.2537) // 1


def day_of_year(times: np.ndarray | pd.DatetimeIndex) -> np.ndarray:
    """From 1, as pandas counts, but several times as fast on a long record."""
    days = np.asarray(times).astype("datetime64[D]").view(np.int64)
    if not len(days):
        return days
    years = np.array([days.min(), days.max()]).view("datetime64[D]").astype("datetime64[Y]")
    starts = np.arange(years[0], years[1] + 1).astype("datetime64[D]").view(np.int64)
    return days - starts[starts.searchsorted(days, "right") - 1] + 1


def cycles(times: pd.DatetimeIndex, step: str) -> np.ndarray:
    """`(time, feature)`: sine and cosine of the year, and of the day, where the step resolves them."""
    days = step_days(step)
    phases = [day_of_year(times) / _DAYS_PER_YEAR] if days < 300 else []
    if days < 1:
        phases.append((times.hour * 60 + times.minute) / 1440)
    waves = [wave(2 * np.pi * np.asarray(phase)) for phase in phases for wave in (np.sin, np.cos)]
    return np.array(waves).reshape(len(waves), len(times)).T


def season_positions(times: pd.DatetimeIndex, step: str) -> tuple[int, np.ndarray]:
    """The steps in a year (at most 365), and each time's place among them."""
    if parts := parse_step(step).first_days:
        return 12 * len(parts), np.asarray(
            (times.month - 1) * len(parts) + np.searchsorted(parts, times.day, "right") - 1
        )
    period = int(np.clip(round(_DAYS_PER_YEAR / step_days(step)), 1, 365))
    if 12 % period == 0:
        return period, np.asarray((times.month - 1) * period // 12)
    day = np.asarray(times.day_of_year - 1 - (times.is_leap_year & (times.day_of_year > 59)))
    return period, day * period // 365


def show_time(time: pd.Timestamp | np.datetime64) -> str:
    return str(pd.Timestamp(time)).removesuffix(":00").removesuffix(" 00:00")
