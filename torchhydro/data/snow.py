"""A degree-day estimate of the snow that lies on a basin."""

import numpy as np

# The basin's mean temperature, in degrees C, below which precipitation counts as snow and above which snow melts.
_FREEZING = 0.5
_MELT_PER_DEGREE_DAY = 3.0


def falls_as_snow(temperature: np.ndarray) -> np.ndarray:
    return temperature < _FREEZING


def snowpack(rain: np.ndarray, temperature: np.ndarray, step_days: float) -> np.ndarray:
    """The water in the snow at the end of each step, in mm, from precipitation in mm a step and degrees C."""
    melt = _MELT_PER_DEGREE_DAY * step_days * (temperature - _FREEZING)
    balance = np.nan_to_num(np.where(falls_as_snow(temperature), rain, -melt)).cumsum()
    # Melt stops when the snow is gone.
    return balance - np.minimum.accumulate(np.minimum(balance, 0))
