"""Which unit rain and air temperature are in, judged from their values. Every such limit is here.

The limits for rain were set on the basins of the pretraining corpus, in stretches of a month to five years.
"""

import re

import numpy as np

TENTHS_OF_MM, TENTHS_OF_C = "0.1 mm", "0.1 C"
UNIT_NAMES = {
    "F": "degrees Fahrenheit",
    "K": "kelvin",
    TENTHS_OF_C: "tenths of a degree Celsius",
    "in": "inches",
    "m": "metres",
    "kg/m2/s": "kg/m2/s",
    TENTHS_OF_MM: "tenths of a millimetre",
}

# By the days of record: the least `_typical_depth` that millimetres have. A drizzly summer looks like inches, so the
# shorter the record, the plainer the case must be.
_LIGHTEST_RAIN = {30: 0.6, 60: 1.0, 90: 1.6, 180: 2.0, 300: 3.0}
_FEWEST_WET_DAYS = 15
_NEARLY_A_YEAR = 300
# Means in mm a day: what few basins exceed in a year, what none does in a year, and what none does in a month.
_WET_CLIMATE, _WETTEST_YEAR, _WETTEST_MONTH = 13.0, 35.0, 100.0
# In degrees C: a day's mean that few basins often pass, one that none does, and the hottest moment.
_WARM_DAY, _HOTTEST_DAY, _HOTTEST_MOMENT = 33.0, 46.0, 57.0
_COLDEST_KELVIN, _HOTTEST_KELVIN = 200.0, 335.0
_HOTTEST_FAHRENHEIT = 125.0


def rain_unit(daily: np.ndarray, name: str = "", temperature_unit: str | None = None) -> str | None:
    """The unit of daily depths of rain that cannot be millimetres, as a key of `UNIT_NAMES`. None if they can be.

    Args:
        daily: A value for each day, with NaN where there is none.
        name: The column's name. NOAA's `PRCP` is in tenths where it has no decimals, and a model's `pr` is a rate.
        temperature_unit: That of the temperature in the same record. Fahrenheit goes with inches, and tenths with
            tenths.
    """
    known = _known_rain(daily)
    wet = known[known > 0]
    if not len(wet):
        return None
    typical = _typical_depth(wet)
    if _are_whole(wet):
        from_noaa = name.endswith("PRCP") and typical > 30
        is_tenths = temperature_unit == TENTHS_OF_C or from_noaa or is_too_wet(known, is_labelled=False)
        return TENTHS_OF_MM if is_tenths else None
    least = float(np.interp(len(known), list(_LIGHTEST_RAIN), list(_LIGHTEST_RAIN.values())))
    in_hundredths = _are_whole(100 * wet)
    if temperature_unit == "F":
        too_light = typical < _LIGHTEST_RAIN[_NEARLY_A_YEAR] and not (len(wet) > 5 and _are_whole(10 * wet))
    elif len(known) >= _NEARLY_A_YEAR:
        # One hurricane makes the typical inch look like a millimetre, but not the many small amounts.
        too_light = typical < least or (known.mean() < 0.4 and wet.max() < 15 and len(wet) > 0.15 * len(known))
    else:
        is_tiny = typical < 0.09 and not in_hundredths and (temperature_unit == "K" or len(wet) >= _FEWEST_WET_DAYS)
        too_light = is_tiny or (typical < least and len(known) >= 30 and len(wet) >= _FEWEST_WET_DAYS)
    if not too_light:
        return None
    if typical > 0.09 or in_hundredths or temperature_unit == "F":
        return "in"
    return "m" if typical > 0.002 and not re.fullmatch("(?i)pr|prate|mtpr|rainf.*", name) else "kg/m2/s"


def is_too_wet(daily: np.ndarray, is_labelled: bool) -> bool:
    """Whether daily depths are too large for millimetres. A label is believed until they are impossible."""
    known = _known_rain(daily)
    if len(known) >= _NEARLY_A_YEAR:
        return bool(known.mean() > (_WETTEST_YEAR if is_labelled else _WET_CLIMATE))
    return len(known) >= 30 and bool(known.mean() > (_WETTEST_MONTH if is_labelled else _WETTEST_YEAR))


def certain_rain_unit(mean: float, highest: float) -> str | None:
    """`mm` or `in`, where the mean and the wettest day of a year or more leave no doubt. Otherwise None."""
    # In centimetres the wettest day could pass for inches, but a wet climate's mean could not.
    if mean < 0.16 and 1 < highest < 15:
        return "in"
    return "mm" if 0.8 < mean < _WET_CLIMATE and 30 < highest < 350 else None


def temperature_unit(rows: np.ndarray, rain_unit: str | None = None, step_days: float = 1.0) -> str | None:
    """The unit of air temperatures that cannot be degrees C, as a key of `UNIT_NAMES`. None if they can be.

    Args:
        rows: `(day, column)`, with no NaN: the mean, or the lowest and the highest, which are judged together.
        rain_unit: That of the rain in the same record.
        step_days: The step of the record. Rows of a longer one than a day differ more from each other.
    """
    if not len(rows) or (rows.max() <= _WARM_DAY and not _are_whole(rows)):
        return None
    cold, warm = np.quantile(rows, [0.02, 0.98])
    could_be_kelvin = cold > _COLDEST_KELVIN and warm < _HOTTEST_KELVIN
    # In degrees of any kind, a night is not 45 colder than its day, nor is one day usually 9 from the next.
    jumpy = step_days <= 1 and len(rows) > 10 and np.median(np.abs(np.diff(rows, axis=0))) > 9
    wide = jumpy or np.ptp(rows, axis=1).mean() > 45
    beyond_degrees = warm > _HOTTEST_FAHRENHEIT and not could_be_kelvin
    if _are_whole(rows) and (wide or beyond_degrees or (rain_unit == TENTHS_OF_MM and warm > _HOTTEST_DAY)):
        return TENTHS_OF_C
    warm_days = np.quantile(rows.mean(axis=1), 0.9)
    if warm_days > _COLDEST_KELVIN:
        return "K"
    return "F" if warm_days > (_WARM_DAY if rain_unit == "in" else _HOTTEST_DAY) else None


def is_too_hot(values: np.ndarray, step_days: float) -> bool:
    """Whether more than a stray value is too high for the air in degrees C."""
    return bool(np.count_nonzero(values > (_HOTTEST_DAY if step_days >= 1 else _HOTTEST_MOMENT)) >= 2)


def certain_temperature_unit(warmest_month: float) -> str | None:
    """`C`, `F` or `K`, where the mean of the warmest month leaves no doubt. Otherwise None."""
    return (
        "C" if warmest_month < 35 else "F" if 50 < warmest_month < 105 else "K" if 270 < warmest_month < 315 else None
    )


def _known_rain(daily: np.ndarray) -> np.ndarray:
    return daily[(daily >= 0) & (daily < 9999)]


def _typical_depth(wet: np.ndarray) -> float:
    """The depth of the day on which the average drop fell. A drought changes it far less than it does the mean."""
    return float(np.square(wet).sum() / wet.sum())


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.abs(values - np.round(values)).max() < 1e-4 and np.abs(values).max() > 0.5)
