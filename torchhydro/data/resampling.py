"""From a fine step to a coarser one, with a rule for incomplete periods."""

from typing import Literal

import pandas as pd

from torchhydro.errors import TorchHydroError, did_you_mean

# The pandas frequency of each period, and the most days that one lasts.
_PERIODS = {
    "hourly": ("h", 1 / 24),
    "daily": ("D", 1),
    "monthly": ("MS", 31),
    "annual": ("YS", 366),
    "water_year": ("YS-OCT", 366),
}
_SUMMARIES = ("mean", "sum", "max", "min")


def resample(
    frame: pd.DataFrame,
    to: Literal["hourly", "daily", "monthly", "annual", "water_year"],
    how: Literal["mean", "sum", "max", "min"],
    min_coverage: float,
) -> pd.DataFrame:
    """One row per period, stamped at its start. A water year starts on 1 October.

    A period with values on under `min_coverage` of its steps is NaN, and a sum is scaled up for the steps it lacks. A
    last period that the record has not finished is dropped, since later rows would change it.
    """
    for word, choices in ((to, tuple(_PERIODS)), (how, _SUMMARIES)):
        if word not in choices:
            raise TorchHydroError(f"Cannot resample by '{word}'. {did_you_mean(word, choices)}")
    if not 0 <= min_coverage <= 1:
        raise TorchHydroError(f"min_coverage cannot be {min_coverage}. Give a share from 0 to 1, such as 0.8.")
    step = getattr(frame.index, "freq", None)
    if step is None or frame.empty:
        raise TorchHydroError("Only a record with rows at a regular step can be resampled. Read it with read_record.")
    rule, days = _PERIODS[to]
    first, following = frame.index[0], frame.index[-1] + step
    if (first + step).tz_localize(None) - first.tz_localize(None) > pd.Timedelta(days=days).round("s"):
        raise TorchHydroError(
            f"The record's step ({step.freqstr}) is longer than the {to} step asked for. "
            "Resample to a longer step, or not at all."
        )

    # The grid is carried back over the whole first period, and on by one step, which falls in an unfinished period.
    earlier = pd.date_range(first, first - pd.Timedelta(days=days + 1), freq=-step, unit=frame.index.unit)
    grid = pd.date_range(earlier[-1], following, freq=step, unit=frame.index.unit, name=frame.index.name)
    periods = frame.reindex(grid).resample(rule)
    coverage = periods.count().div(periods.size(), axis=0)
    summary = periods.agg(how) / coverage if how == "sum" else periods.agg(how)
    summary = summary.where((coverage >= min_coverage) & (coverage > 0))
    finished = summary.iloc[summary.index.searchsorted(first, side="right") - 1 : -1]
    if finished.empty:
        raise TorchHydroError(
            f"The record, {first:%Y-%m-%d} to {frame.index[-1]:%Y-%m-%d}, does not finish one {to} period. "
            "Give a longer record, or resample to a shorter step."
        )
    return finished
