"""What a column's values show about rain: whether they could be rain at all, and whether they are a running total."""

import numpy as np
import pandas as pd

_FEWEST_VALUES = 20
_DAY = pd.Timedelta(days=1)


def steps_per_day(series: pd.Series) -> float:
    """How many rows of a regular series make a day. Under 1 for a longer step."""
    index = series.index
    return float(_DAY / (index[1] - index[0])) if len(index) > 1 else 1.0


def is_never_dry(series: pd.Series) -> bool:
    """Whether a column cannot be rain, as it stays well above zero. A week or a month may do that, but days do not."""
    known = series.dropna().to_numpy()
    if steps_per_day(series) < 1 or len(known) < _FEWEST_VALUES * steps_per_day(series):
        return False
    return bool(np.quantile(known, 0.05) > 0.1 * known.mean())


def behaves_like_rain(series: pd.Series) -> bool:
    """Whether a column is often zero, never negative, and says little about its own value a day later.

    A river that runs dry is often zero too, but it recedes slowly.
    """
    values, lag = series.to_numpy(), round(steps_per_day(series))
    known = values[~np.isnan(values)]
    if lag < 1 or len(known) < _FEWEST_VALUES or known.min() < -0.001 * known.max():
        return False
    wet = known[known > 0.05 * known.mean()]
    if len(wet) > 0.8 * len(known) or len(np.unique(wet)) < 5:
        return False
    # Roots, so that one storm does not decide.
    roots = np.sqrt(values.clip(min=0))
    roots -= np.nanmean(roots)
    return bool(np.nansum(roots[lag:] * roots[:-lag]) < 0.6 * np.nansum(roots**2))


def rain_of_running_total(series: pd.Series, for_days: bool = False) -> pd.Series | None:
    """The rain of each step, if `series` adds it up through each day, month or season; otherwise None.

    `for_days` says that the result will be summed by day. A total at 00:00 that closes the day before then counts
    towards that day, and the last day has the total that it has reached.
    """
    values = series.to_numpy()
    changes = np.diff(values, prepend=np.nan)
    noise = 1e-4 * np.fmax.reduce(np.abs(values), initial=0)  # of numbers that were packed or rounded
    rises, falls = changes > noise, changes < -noise
    if rises.sum() < 6:
        return None
    if (restarts := _daily_restarts(series, rises, falls)) is not None:
        rain = np.where(restarts | falls, values, changes).clip(min=0)
        after_midnight = series.index[restarts.argmax()] - series.index.freq
        if not for_days or after_midnight != after_midnight.normalize():
            return pd.Series(rain, series.index, name=series.name)
        return pd.Series(np.append(rain[1:], 0 * rain[-1]), series.index, name=series.name)
    restarts = falls & (values < -changes)  # down by more than half
    wobble = -changes[falls & ~restarts].sum()
    stays_up = np.count_nonzero((np.abs(changes) <= noise) & (values > noise)) + rises.sum()
    if wobble > 0.2 * changes[rises].sum() or 3 * restarts.sum() > rises.sum():
        return None
    if stays_up < 0.7 * np.count_nonzero(~np.isnan(changes)):
        return None
    # A weighing gauge sinks a little between storms. What it then regains is no new rain.
    highest = series.groupby(np.cumsum(restarts)).cummax()
    return highest.diff().where(~restarts, series)


def without_running_total(series: pd.Series, for_days: bool) -> pd.Series:
    """The rain of each step, whether or not `series` is a running total. `for_days` is passed on."""
    rain = rain_of_running_total(series, for_days)
    return series if rain is None else rain


def _daily_restarts(series: pd.Series, rises: np.ndarray, falls: np.ndarray) -> np.ndarray | None:
    """The rows at which a total starts afresh, if it falls at one time of day only and rises at the others."""
    per_day = round(steps_per_day(series))
    if per_day < 3 or falls.sum() < 3:
        return None
    time_of_day = np.arange(len(series)) % per_day
    counts = np.bincount(time_of_day[falls], minlength=per_day)
    usual = counts.argmax()
    # With daylight saving it restarts an hour earlier or later for part of the year.
    hour = per_day // 24
    in_summer = max(counts[usual - hour], counts[(usual + hour) % per_day]) if hour else 0
    restarts = time_of_day == usual
    if counts[usual] + in_summer < 0.97 * falls.sum() or np.count_nonzero(rises & ~restarts) < 6:
        return None
    if in_summer > 1 or counts[usual] < 0.97 * falls.sum():
        return falls
    # Showers at the same hours of each day also fall at one time, but they do not last until midnight or the morning.
    return restarts if series.index[usual].hour <= 10 else None
