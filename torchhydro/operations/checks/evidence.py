"""Warnings that a record, though it may be right, gives a model too little to go on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, step_days
from torchhydro.data.rivers import Fault
from torchhydro.model.spec import ModelSpec
from torchhydro.operations.checks.unit_shifts import rough

_REMEMBERED_DAYS = 3660
_FEWEST_MOVES = 10
_LATEST_READINGS = 7
_LONG_GAP = 60
_FEWEST_RAIN_DAYS = 45
_FLOOD_DAYS = 15
_BEYOND_RECORD = 2.0
_QUIETER = 0.05


def thin_evidence(spec: ModelSpec, river: str, frame: pd.DataFrame, row: int) -> Iterator[Fault]:
    """The reasons why a forecast from `row` of a river's record is less sure than most."""
    target, days = spec.target, step_days(spec.step)
    values = frame[target].to_numpy()[: row + 1]
    read = np.flatnonzero(~np.isnan(values))
    if message := _few_readings(spec, values, read, frame.index, days):
        yield Fault("thin_record", f"{message} The forecast is a rough one: do not rely on its range.", target)
    elif message := _unlike_the_past(spec, river, values, days):
        yield Fault("unlike_record", message, target)
    if spec.learnt_until is None and (rain := spec.rain):
        has_rain = ~np.isnan(frame[rain].to_numpy())
        past = int(has_rain[: row + 1].sum())
        if has_rain.any() and past * days < _FEWEST_RAIN_DAYS and 2 * past < len(read):
            yield Fault(
                "thin_record",
                f"'{rain}' has only {past} values up to {show_time(frame.index[row])}, too few to show how this river "
                "answers rain, so it is taken to answer as an average river does. Add a year or more of past weather.",
                rain,
            )


def _few_readings(
    spec: ModelSpec, values: np.ndarray, read: np.ndarray, times: pd.DatetimeIndex, days: float
) -> str | None:
    spacing = np.diff(read[-_LATEST_READINGS:])
    if len(spacing) and spacing.max() > _LONG_GAP:
        resumed = read[-len(spacing) :][spacing.argmax()]
        return (
            f"'{spec.target}' began again on {show_time(times[resumed])} after a gap of {spacing.max() - 1} steps, so "
            "little is known of the river as it is today."
        )
    if len(spacing) > 2 and (spacing > 1).mean() > 0.75:
        return (
            f"'{spec.target}' has lately been read only every {np.median(spacing):g} steps, so rises between the "
            "readings go unseen. Give every reading, or forecast at a longer step with data.resample."
        )
    remembered = values[read[read >= len(values) - max(_REMEMBERED_DAYS / days, 100)]]
    if spec.learnt_until is None and (moves := np.count_nonzero(np.diff(remembered))) < _FEWEST_MOVES:
        return (
            f"'{spec.target}' has changed only {moves} times in this record, too few to show how the river rises and "
            "falls. Give a longer record, with some floods in it."
        )
    return None


def _unlike_the_past(spec: ModelSpec, river: str, values: np.ndarray, days: float) -> str | None:
    last, usual = values[~np.isnan(values)][-1], spec.usual.get(river, {}).get(spec.target)
    before = values[: -max(round(min(_FLOOD_DAYS / days, len(values) / 4)), 2)]
    known = [usual.low, usual.high] if usual else before[~np.isnan(before)]
    if len(known):
        low, high = 0.0 if spec.is_flow else np.min(known), np.max(known)
        if last - low > _BEYOND_RECORD * (high - low):
            return (
                f"'{spec.target}' is {rough(last)}, far above {rough(high)}, the highest that the model has seen of "
                "this river. If the value is right, the forecast is an extrapolation, and its range may not hold."
            )
    year, changes = round(365 / days), np.diff(values)
    lately, earlier = (part[~np.isnan(part)] for part in (changes[-year:], changes[:-year]))
    if len(lately) >= max(year // 2, 6) and len(earlier) >= 2 * year:
        lately, earlier = np.sqrt(np.mean(lately**2)), np.sqrt(np.mean(earlier**2))
        if lately < _QUIETER * earlier:
            return (
                f"In the last year '{spec.target}' has moved by {rough(lately)} in a typical step, against "
                f"{rough(earlier)} before. If a dam or a diversion has changed the river, cut the record to the time "
                "since. In a drought, the forecast may expect storms that do not come."
            )
    return None
