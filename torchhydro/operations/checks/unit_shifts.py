"""Whether a column as a whole lies where it should, or is in another unit or on another datum."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchhydro.data import weather_units
from torchhydro.data.column_stats import ColumnStats, bend, level, seasonal, spans
from torchhydro.data.scaling import Scaler
from torchhydro.data.units import same_unit
from torchhydro.data.variables import Quantity

_FACTORS: dict[str, dict[float, tuple[str, str]]] = {
    "flow": {35.315: ("ft3/s", "m3/s"), 1000.0: ("l/s", "m3/s")},
    "stage": {3.281: ("feet", "metres"), 100.0: ("centimetres", "metres"), 1000.0: ("millimetres", "metres")},
    "rain": {
        25.4: ("millimetres", "inches"),
        10.0: ("tenths of a millimetre", "millimetres"),
        1000.0: ("millimetres", "metres"),
    },
}
SEASON_DEGREES = 25.0
"""How far a season that a short record lacks may lie from those that it has."""


@dataclass(frozen=True)
class Seen:
    """A column up to the newest value that the forecast uses."""

    name: str
    values: np.ndarray
    times: pd.DatetimeIndex
    quantity: Quantity
    days: float
    """The length of a step."""
    reference: str
    """What it is compared with, in words."""
    unit: str | None
    """The unit that the model expects."""

    @property
    def unit_mend(self) -> str:
        """For a whole column. A label helps only if there is a unit to convert it to."""
        if self.unit:
            return f"Convert it to {self.unit}, or give its unit in the file's header."
        return f"Convert it to match {self.reference}."

    @property
    def known(self) -> np.ndarray:
        return self.values[~np.isnan(self.values)]

    def period(self, steps: int) -> str:
        return f"{steps * self.days:.0f} days" if self.days <= 1 else f"{steps} steps"


def rough(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"


def doubt(usual: ColumnStats) -> float:
    """A short record has seen little of what a river can do, so its limits are this much wider."""
    return min(1 + 0.7 / np.sqrt(usual.years), 3.0)


def rescaled(seen: Seen, usual: ColumnStats) -> str | None:
    """Times that the model learnt from are in the file, with values that differ by one factor and offset."""
    rows = seen.times.get_indexer(np.array(list(usual.samples), dtype="datetime64[us]"))
    shared = (rows >= 0) & ~np.isnan(seen.values[rows])
    then, now = np.array(list(usual.samples.values()))[shared], seen.values[rows][shared]
    if len(set(then)) < 4 or np.abs(now - then).max() < 0.05 * np.ptp(then):
        return None
    factor, offset = np.polyfit(then, now, 1)
    if factor <= 0 or np.abs(factor * then + offset - now).max() > 0.01 * np.ptp(now):
        return None
    evidence = f"On dates that the model learnt from, '{seen.name}' is now"
    if abs(factor - 1) < 0.02:
        return f"{evidence} {rough(abs(offset))} {'higher' if offset > 0 else 'lower'}. {_cause(seen, then, now)}"
    plus = f", plus {rough(offset)}" if abs(offset) > 0.02 * np.ptp(now) else ""
    return f"{evidence} {rough(factor)} times what it was{plus}. {_cause(seen, then, now)}"


def unphysical(seen: Seen) -> str | None:
    """Weather that cannot be in the unit that the model expects, wherever on earth it is from."""
    known = seen.known[-max(round(365 / seen.days), 3) :]
    is_celsius = seen.quantity == "temperature" and same_unit(seen.unit or "", "C")
    if is_celsius and weather_units.is_too_hot(known, seen.days):
        # Where only the latest values are in another unit, the highest show which.
        unit = weather_units.temperature_unit(known[:, None], step_days=seen.days)
        unit = unit or weather_units.temperature_unit(np.sort(known)[-2:, None]) or "F"
        return (
            f"'{seen.name}' reaches {rough(known.max())}, too hot for degrees Celsius. "
            f"It is probably in {weather_units.UNIT_NAMES[unit]}. {seen.unit_mend}"
        )
    if seen.quantity == "rain" and seen.days == 1 and same_unit(seen.unit or "", "mm"):
        if (unit := weather_units.rain_unit(known) or "") not in ("", weather_units.TENTHS_OF_MM):
            return (
                f"'{seen.name}' adds up to only {rough(known.sum())} in {seen.period(len(known))}, with at most "
                f"{rough(known.max())} in a day: too little for millimetres. It is probably in "
                f"{weather_units.UNIT_NAMES[unit]}. {seen.unit_mend}"
            )
        if weather_units.is_too_wet(known, is_labelled=True):
            return (
                f"'{seen.name}' averages {rough(known.mean())} a day over {seen.period(len(known))}: too much for "
                f"millimetres. It is probably in tenths of them, or a running total. {seen.unit_mend}"
            )
    return None


def off_level(seen: Seen, usual: ColumnStats, own_past: bool) -> str | None:
    """The latest weeks or months lie well outside all that went before."""
    present = np.flatnonzero(~np.isnan(seen.values))
    known = seen.values[present]
    fitting = sorted((span for span in usual.levels if span <= len(known)), reverse=True)
    for span in fitting:
        season = seasonal(usual.seasons, seen.times[present[-span:]]) if usual.seasons else 0.0
        now, (low, high) = float(level(known[-span:] - season, usual.quantity)), usual.levels[span]
        if usual.quantity == "rain" and now > high:
            # A great storm fills a day or two, and another unit all of them.
            now = float(level(np.sort(known[-span:])[: -max(round(2 / seen.days), 1)], "rain"))
            now = max(now, high)
        # A dry season may be new to a short record, and fill its longest span.
        longest = span == fitting[0] and (not own_past or span * seen.days > 300)
        if not _outside(now, low, high, usual, span * seen.days, longest):
            continue
        if usual.quantity == "flow" and span * seen.days > 180 and _usual_peaks(known[-span:], usual, now > high):
            continue
        throughout = span == fitting[0] and not own_past
        if throughout or usual.quantity not in ("flow", "stage") or _leapt(known[-2 * span :], usual, now > high):
            shift = float(np.mean(season))
            return _level_words(seen, span, now + shift, low + shift, high + shift)
    return None


def off_scale(seen: Seen, scaler: Scaler) -> str | None:
    """For a model that kept no more of its data than their centre and spread."""
    known = seen.known
    span = max((span for span in spans(seen.days) if span <= len(known)), default=0)
    if not span or scaler.kind in ("none", "minmax") or seen.quantity == "other":
        return None
    whole_year = span * seen.days > 300
    if seen.quantity == "rain":
        mean = scaler.centre**2 + scaler.spread**2 if scaler.kind == "sqrt" else float(scaler.unscale(np.zeros(1))[0])
        # The average drop falls in a few times the mean depth, and in far more where rain is rare.
        low, high = (0.8 if whole_year else 0.35) * mean, (40 * mean if whole_year and seen.days >= 1 else np.inf)
    else:
        low, high = scaler.unscale(np.array([-1, 1]) * (2.5 if whole_year else 3.5))
    now = float(level(known[-span:], seen.quantity))
    if not (now < low or now > high):
        return None
    centre = float(scaler.unscale(np.zeros(1))[0]) if seen.quantity != "rain" else 5 * mean
    return _level_words(seen, span, now, centre, centre)


def _outside(now: float, low: float, high: float, usual: ColumnStats, days: float, longest: bool) -> bool:
    if usual.quantity == "rain":
        factor = 2.5 ** (doubt(usual) * (1 if longest else 2))
        return days >= 60 and (now < low / factor or now > high * factor)
    # A median is steady enough for ratios to mean something nearer zero.
    now, low, high = bend(np.array([now, low, high]), usual.quantity, usual.mean / 10)
    extent, unseen = usual.high - usual.low, min(1.8 / usual.years**0.75, 2.3)
    if usual.quantity == "flow":
        margin = max(np.log(2), 0.2 * (high - low)) + unseen
    elif usual.quantity == "temperature":
        margin = doubt(usual) * 0.15 * (extent + high - low) if usual.seasons else max(high - low, SEASON_DEGREES)
    else:
        margin = max(0.1 * extent, 0.5 * (high - low)) * (1 + 2 * unseen) * (4 if usual.quantity == "other" else 1)
    # A flood or a drought can fill a few weeks.
    margin *= 1 if usual.quantity == "temperature" or days >= 60 else 1.3
    return bool(now < low - margin or now > high + margin)


def _usual_peaks(known: np.ndarray, usual: ColumnStats, upward: bool) -> bool:
    """A wet or a dry year can move a flashy river's median as far as a unit does, but not its floods as well."""
    return bool(known.max() < 1.5 * usual.high if upward else known.max() > usual.high / 20)


def _leapt(known: np.ndarray, usual: ColumnStats, upward: bool) -> bool:
    """Whether one step could be a change of unit or datum. A wet or a dry year comes on by degrees."""
    moves = np.diff(bend(known, usual.quantity, usual.mean)) * (1 if upward else -1)
    least = np.log(12) if usual.quantity == "flow" else 0.3 * (usual.high - usual.low)
    return usual.years >= 3 and bool((moves > least).any())


def _level_words(seen: Seen, span: int, now: float, low: float, high: float) -> str:
    measure = f"a typical wet {'day' if seen.days == 1 else 'step'} of" if seen.quantity == "rain" else "a median of"
    usual = f"{rough(low)} to {rough(high)}" if high > low else f"about {rough(low)}"
    middle = np.sqrt(low * high) if low > 0 and seen.quantity != "temperature" else (low + high) / 2
    return (
        f"'{seen.name}' has {measure} {rough(now)} over its last {seen.period(span)}, against {usual} in "
        f"{seen.reference}. {_cause(seen, np.array([middle]), np.array([now]))}"
    )


def _cause(seen: Seen, then: np.ndarray, now: np.ndarray) -> str:
    return f"The likely cause is {likely_unit(seen.quantity, float(then.mean()), float(now.mean()))}. {seen.unit_mend}"


def likely_unit(quantity: Quantity, then: float, now: float) -> str:
    """What turns the one value into the other, in words."""
    general = "another datum or unit" if quantity == "stage" else "another unit"
    if quantity == "temperature":
        if max(then, now) > 200:
            return f"{general}, such as {'kelvin for Celsius' if now > then else 'Celsius for kelvin'}"
        return f"{general}, such as {'Fahrenheit for Celsius' if now > then else 'Celsius for Fahrenheit'}"
    if min(then, now) > 0 and quantity in _FACTORS:
        miss, factor = min((abs(abs(np.log(now / then)) - np.log(factor)), factor) for factor in _FACTORS[quantity])
        if miss < min(0.3 * np.log(factor), np.log(3)):
            small, large = _FACTORS[quantity][factor]
            return f"{general}, such as {f'{small} for {large}' if now > then else f'{large} for {small}'}"
    return general
