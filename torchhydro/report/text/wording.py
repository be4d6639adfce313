"""Phrases for counts, durations, times and amounts. A `step` is a record's time step, as a pandas frequency."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchhydro.data.calendar import show_time, step_days
from torchhydro.report.text.plain_text import number

_STEP_NAMES = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "month": 30.44, "quarter": 91.3, "year": 365.25}


def counted(count: int, noun: str) -> str:
    """A phrase such as "1 river" or "1,200 rivers"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _step_in_words(step: str | None) -> tuple[int, str]:
    """The step as a count and a unit, such as `(15, "minute")`."""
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
    """The length of this many `steps` in words, such as "3 days" or "45 minutes"."""
    count, name = _step_in_words(step)
    count *= steps
    for small, large, size in [("minute", "hour", 60), ("hour", "day", 24)]:
        if name == small and count % size == 0:
            count, name = count // size, large
    return counted(count, name)


def moment(time: pd.Timestamp, step: str) -> str:
    """A name for the step that starts at `time`, such as "March 2007" in a monthly record."""
    days = step_days(step)
    if days < 1:
        return f"{time:%Y-%m-%d %H:%M}"
    if (time.day, _step_in_words(step)) == (1, (1, "month")):
        return f"{time.month_name()} {time.year}"
    if _step_in_words(step) == (1, "year") and time.day == 1:
        return str(time.year) if time.month == 1 else f"the year from {time.month_name()} {time.year}"
    return show_time(time)


def step_unit(step: str | None) -> str:
    """The unit for an axis that counts steps, such as "days" or "steps of 15 minutes"."""
    count, name = _step_in_words(step)
    return f"{name}s" if count == 1 else f"steps of {counted(count, name)}"


def span(times: Sequence[Any]) -> str:
    """A pair of `times` as "2001-01-01 to 2004-12-31"."""
    return " to ".join(show_time(pd.Timestamp(time)) for time in times)


def amount(value: float, unit: str | None) -> str:
    return f"{number(value)} {unit or ''}".rstrip()


def ahead(horizon: int, step: str | None) -> str:
    """A phrase such as "up to 3 days ahead"."""
    return f"{'up to ' if horizon > 1 else ''}{duration(horizon, step)} ahead"


def place(rivers: list[str]) -> str:
    """The river's name if there is only one, or else a count such as "12 rivers"."""
    return rivers[0] if len(rivers) == 1 else counted(len(rivers), "river")


def between(difference: dict[str, Any]) -> str:
    """The 95% interval of a `difference` in NSE, as "0.012 to 0.034"."""
    if difference["low"] is None:
        return "undefined"
    return f"{number(difference['low'], ratio=True)} to {number(difference['high'], ratio=True)}"


def scored_rows(result: dict[str, Any]) -> str:
    """A phrase on the rows that were scored, from the content of `comparison.json` or `audit.json`."""
    held_out = ", on rivers held out from training" if result.get("held_out") else ""
    words = f"{counted(result['rows'], 'test forecast')}, {ahead(result['horizon'], result.get('step'))}"
    return f"{words}, {span(result['scored']['test'])}{held_out}" + (
        ". Scores are medians over rivers" if result["rivers"] > 1 else ""
    )
