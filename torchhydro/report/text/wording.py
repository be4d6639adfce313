"""Phrases that several pages share."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchhydro.data.calendar import show_time, step_days
from torchhydro.report.text.plain_text import number

_STEP_NAMES = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "month": 30.44, "quarter": 91.3, "year": 365.25}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _step_in_words(step: str | None) -> tuple[int, str]:
    if step is None:
        return 1, "step"
    if step == "dekad" or step.startswith("SMS"):
        return 1, "ten-day period" if step == "dekad" else "half-month"
    days = step_days(step)
    for name, length in reversed(_STEP_NAMES.items()):
        if (count := round(days / length)) and abs(days / length - count) < 0.004:
            return count, name
    return round(days * 86400), "second"


def duration(steps: int, step: str | None) -> str:
    """Such as "3 days" or "45 minutes"."""
    count, name = _step_in_words(step)
    count *= steps
    for small, large, size in [("minute", "hour", 60), ("hour", "day", 24)]:
        if name == small and count % size == 0:
            count, name = count // size, large
    return counted(count, name)


def moment(time: pd.Timestamp, step: str) -> str:
    """The step that starts at `time`."""
    days = step_days(step)
    if days < 1:
        return f"{time:%Y-%m-%d %H:%M}"
    if (time.day, _step_in_words(step)) == (1, (1, "month")):
        return f"{time.month_name()} {time.year}"
    if _step_in_words(step) == (1, "year") and time.day == 1:
        return str(time.year) if time.month == 1 else f"the year from {time.month_name()} {time.year}"
    return show_time(time)


def step_unit(step: str | None) -> str:
    count, name = _step_in_words(step)
    return f"{name}s" if count == 1 else f"steps of {counted(count, name)}"


def span(times: Sequence[Any]) -> str:
    return " to ".join(show_time(pd.Timestamp(time)) for time in times)


def amount(value: float, unit: str | None) -> str:
    return f"{number(value)} {unit or ''}".rstrip()


def ahead(horizon: int, step: str | None) -> str:
    return f"{'up to ' if horizon > 1 else ''}{duration(horizon, step)} ahead"


def place(rivers: list[str]) -> str:
    return rivers[0] if len(rivers) == 1 else counted(len(rivers), "river")


def between(difference: dict[str, Any]) -> str:
    if difference["low"] is None:
        return "undefined"
    return f"{number(difference['low'], ratio=True)} to {number(difference['high'], ratio=True)}"


def scored_rows(found: dict[str, Any]) -> str:
    words = f"{counted(found['rows'], 'test forecast')}, {ahead(found['horizon'], found.get('step'))}"
    return f"{words}, {span(found['scored']['test'])}" + (
        ". Scores are medians over rivers" if found["rivers"] > 1 else ""
    )
