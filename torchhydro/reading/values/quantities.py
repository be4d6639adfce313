"""What a column measures, from its name, its unit, and what the file says of it."""

from functools import lru_cache
from typing import Literal

from torchhydro.reading import words
from torchhydro.reading.record import Quantity, Reading
from torchhydro.reading.values.rain import behaves_like_rain, is_never_dry
from torchhydro.reading.values.units import is_rate, unit_kind

# Names of rain that are also total phosphorus, pressure, humidity or radiation, so the values must agree.
_MAYBE_RAIN = words.Vocabulary("p|pr|pp|tp|ptot|rr|rs|rd|ppt")
_DEPTH_PER_STEP = words.Vocabulary(
    "pe|pet|et|et0|eto", within="snow ?fall|new snow|showers|(snow)?melt|evap\\w*|pet|et0|runoff"
)


@lru_cache(maxsize=8192)
def quantity_by_name(name: str) -> Quantity | None:
    """What a column's name, or a short description of it, says that it measures. None if it does not say."""
    if name in words.RAIN:
        return "other" if name in words.NOT_A_DEPTH_OF_RAIN else "rain"
    if name in words.TEMPERATURE:
        return "other" if name in words.NOT_OF_THE_AIR else "temperature"
    if name in words.WEATHER:
        return "other"
    if name in words.FLOW_OR_STAGE:
        return "stage" if words.STAGE.search(name) else "flow"
    return None


def quantity_of(reading: Reading, column: str) -> Quantity | None:
    """What a column measures, from all the evidence, or None if nothing shows it.

    What the file states (in a parameter column, a title or a legend) counts for more than the column's name. A unit
    that fits only one quantity counts for more than either, and the values settle names such as `TP`.
    """
    said = reading.quantities.get(column) or quantity_by_name(column)
    kind = unit_kind(reading.units.get(column))
    if kind == "volume":
        return "flow"
    if kind == "concentration":
        return "other"
    if (said is not None and said != "rain") or column not in reading.frame:
        return said
    if said == "rain" and column in _MAYBE_RAIN and column not in reading.quantities:
        fits = kind in ("depth", "height") or not is_never_dry(reading.frame[column])
        return "rain" if fits else "other"
    if said is None and kind == "depth":  # a river's runoff is given in millimetres too
        return "rain" if column in words.VALUE and behaves_like_rain(reading.frame[column]) else None
    if said is None and kind == "height":
        return "stage"
    # A temperature that is not said to be the air's may be the water's.
    return "other" if said is None and kind == "temperature" else said


def how_to_combine(reading: Reading, column: str) -> Literal["sum", "mean", "max", "min"] | None:
    """How a column of weather is brought to a longer step. None for a river's flow or stage, and for the unknown."""
    quantity, unit = quantity_of(reading, column), reading.units.get(column)
    is_amount = quantity == "rain" or (quantity == "other" and column in _DEPTH_PER_STEP)
    if is_amount or (quantity is None and behaves_like_rain(reading.frame[column])):
        return "mean" if is_rate(unit) else "sum"
    if quantity in ("temperature", "other"):
        return "max" if column in words.HIGHEST else "min" if column in words.LOWEST else "mean"
    return None
