"""Faults in the latest data: another unit or datum, a dropout, a spike, a code for a missing value, a stuck sensor.

The limits were set on rivers of the pretraining corpus, so that real floods and droughts pass.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.data.column_stats import (
    DRY,
    ColumnStats,
    bend,
    expected_unit,
    falls,
    level_range,
    run_lengths,
    seasonal,
    shifts,
    spans,
    spikes,
    wetness,
)
from torchhydro.data.rivers import Fault
from torchhydro.data.scaling import Scaler
from torchhydro.data.units import convert
from torchhydro.data.variables import Quantity
from torchhydro.operations.checks import unit_shifts
from torchhydro.operations.checks.unit_shifts import Seen, doubt, likely_unit, rough

# An event that is over matters for about this many steps.
_RECENT = 8
# In units of `wetness`.
_NO_STORM, _GREAT_STORM = 7.0, 20.0
_CODE = re.compile(r"-(9+|99+\.9+|9\.9+|777+|888+|999+8|3276[78])|999+(\.9+)?|8888+|32767|65535")
_BLANK_IT = "Correct it, or leave the cell empty."
_REJOIN_IT = "Correct the values from then on."


def find_faults(
    frame: pd.DataFrame,
    kinds: dict[str, Quantity],
    days: float,
    window: int,
    usual: dict[str, ColumnStats],
    units: dict[str, str],
    scalers: dict[str, Scaler],
) -> list[Fault]:
    """At most one fault for each column of one river.

    Args:
        frame: The record, empty wherever the forecast cannot see it.
        kinds: What each column measures.
        days: The length of a step.
        window: How many of the latest steps the model reads.
        usual: What the model learnt from. A column that is not there is compared with its own past.
        units: The units that the model expects, where they are known.
        scalers: The model's scaling, which also serves a column that is not in `usual`.
    """
    expected = {name: expected_unit(units.get(name), usual.get(name), days) for name in kinds}
    wet, found = wetness(frame, kinds, days), []
    for name in (name for name, quantity in kinds.items() if quantity == "temperature"):
        if wet is not None and (celsius := convert(frame[name], expected[name], "C")) is not None:
            # Melting snow is water that the rain column does not show.
            wet = np.where(_thawing(celsius, days), np.nan, wet)
    for name, quantity in kinds.items():
        values = frame[name].to_numpy()
        if not (stop := np.flatnonzero(~np.isnan(values))[-1:].sum() + 1) or np.isnan(values[stop - 1]):
            continue
        learnt = usual.get(name)
        reference = "the data that the model learnt from" if learnt else "the record before"
        quantity = learnt.quantity if learnt else quantity
        seen = Seen(name, values[:stop], frame.index[:stop], quantity, days, reference, expected[name])
        own_wet = None if wet is None else wet[:stop]
        for kind, message in _checks(seen, learnt, window, own_wet, scalers.get(name)):
            if message:
                found.append(Fault(kind, message, name))
                break
    return found


def _thawing(celsius: pd.Series, days: float) -> np.ndarray:
    """Above freezing in the last two days, after a hard frost in the last two weeks."""
    frost = celsius.rolling(round(14 / days), min_periods=1).min() < -5
    return (frost & (celsius.rolling(round(2 / days), min_periods=1).max() > 0)).to_numpy()


def _checks(
    seen: Seen, learnt: ColumnStats | None, window: int, wet: np.ndarray | None, scaler: Scaler | None
) -> Iterator[tuple[str, str | None]]:
    """The surest evidence first."""
    usual = learnt or _own_past(seen, wet)
    yield "missing_code", _code(seen, usual, max(window, _RECENT))
    if learnt:
        yield "units", unit_shifts.rescaled(seen, learnt)
    else:
        yield "units", unit_shifts.unphysical(seen)
    if usual and usual.quantity in ("flow", "stage"):
        yield from _breaks(seen, usual, wet)
    if usual:
        # One absurd depth of rain would pass for a change of level.
        spike = "spike", _out_of_range(seen, usual, max(window, _RECENT))
        level = "units", unit_shifts.off_level(seen, usual, own_past=not learnt)
        yield from (spike, level) if usual.quantity == "rain" else (level, spike)
    yield "stuck", _stuck(seen, usual)
    if scaler and not learnt:
        yield "units", unit_shifts.off_scale(replace(seen, reference="the data that the model learnt from"), scaler)


def _own_past(seen: Seen, wet: np.ndarray | None) -> ColumnStats | None:
    """Learnt without the steps that each check looks at."""
    stop = max(len(seen.values) - max(_RECENT, run_lengths(seen.known)[-1]), 0)
    if not stop:
        return None
    past = pd.Series(seen.values[:stop], seen.times[:stop])
    usual = ColumnStats.learn(past, seen.quantity, seen.days, None if wet is None else wet[:stop], with_levels=False)
    if usual is None:
        return None
    departures = (seen.values - seasonal(usual.seasons, seen.times))[~np.isnan(seen.values)]
    count = np.count_nonzero(~np.isnan(seen.values[:stop]))
    ranges = {
        span: level_range(departures[:-span], usual.quantity, span) for span in spans(seen.days) if 2 * span <= count
    }
    return usual.model_copy(update={"levels": {span: found for span, found in ranges.items() if found}})


def _code(seen: Seen, usual: ColumnStats | None, steps: int) -> str | None:
    latest = seen.values[-steps:]
    quantity = usual.quantity if usual else seen.quantity
    suspects = np.flatnonzero((latest < 0) | (latest >= 999))
    for value in dict.fromkeys(latest[suspects[::-1]]):
        impossible = value < 0 and quantity in ("flow", "rain")
        if impossible or (_CODE.fullmatch(f"{value:.10g}") and _stands_apart(value, seen, usual)):
            when = show_time(seen.times[-steps:][latest == value][-1])
            return (
                f"'{seen.name}' is {value:.10g} on {when}. If that is a code for a missing value, "
                f"add data.missing=[{value:.10g}]."
            )
    return None


def _stands_apart(value: float, seen: Seen, usual: ColumnStats | None) -> bool:
    """A river can run at 999 and a night can be at -9, but not among values that are far from it."""
    known = seen.known
    last = np.flatnonzero(known == value)[-1]
    before = known[:last][known[:last] != value][-_RECENT:]
    if not len(before):
        return False
    if seen.quantity == "flow":
        return bool(value > before.max() * (1.5 if value > 1000 else 6))
    if seen.quantity == "temperature" and -90 < value < 0:
        return False
    spread = max(np.ptp(before), usual.high - usual.low if usual else abs(value) / 2)
    return bool(np.abs(value - before).min() > spread)


def _breaks(seen: Seen, usual: ColumnStats, wet: np.ndarray | None) -> Iterator[tuple[str, str | None]]:
    """Moves that a river does not make, if they are recent or it has not come back from them."""
    steps = max(round(365 / seen.days), 4 * _RECENT)
    values, times = seen.values[-steps:], seen.times[-steps:]
    bent, wide = bend(values, usual.quantity, usual.mean), doubt(usual)
    flow, extent = usual.quantity == "flow", usual.high - usual.low

    def limit(learnt: float, ratio: float, share: float) -> float:
        return wide * (max(1.3 * learnt, np.log(ratio)) if flow else max(2.5 * learnt, share * extent))

    def latest(flagged: np.ndarray, lasts: Callable[[int], bool] = lambda at: False) -> int | None:
        rows = map(int, np.flatnonzero(flagged)[::-1])
        return next((at for at in rows if at >= len(bent) - _RECENT or lasts(at)), None)

    def move(at: int, verb: str) -> tuple[float, str]:
        before = values[:at][~np.isnan(values[:at])][-1]
        return before, f"'{seen.name}' {verb} from {before:,.6g} to {values[at]:,.6g} on {show_time(times[at])}"

    fall = falls(bent)
    # Near zero a ratio hides a dead sensor, but a river that has never been dry gives it away.
    dead = (values == 0) & (usual.low > 0) & (fall > max(usual.fall, 0.3 if flow else 0.1 * extent))
    # After a long flood a river has far to fall.
    high_water = np.log(2) * (values > usual.mean) if flow else 0.6 * np.maximum(bent + fall - usual.mean, 0)
    sharp = fall > limit(usual.fall, 2.5, 0.1) + high_water
    # The first rows of a file may be the end of a flood.
    sharp[: min(_RECENT, len(sharp) // 2)] = False

    def stays_down(at: int) -> bool:
        # A gate that closes or a drought cuts a flow severalfold for months; no common unit differs by so little.
        if flow and 12 * values[at] > move(at, "falls")[0]:
            return False
        return bool(np.nanquantile(bent[at:], 0.7) < bent[at] + fall[at] / 2)

    if (at := latest(sharp | dead, stays_down)) is not None:
        before, words = move(at, "falls")
        words += f", far more sharply than is usual in {seen.reference}. The likely cause is a sensor that dropped out"
        if values[at] == 0 or not stays_down(at):
            yield "dropout", f"{words}. {_BLANK_IT}"
        yield "dropout", f"{words}, or {likely_unit(usual.quantity, before, values[at])}. {_REJOIN_IT}"

    shift, rise = shifts(bent), np.diff(bent, prepend=np.nan)

    def stays_up(at: int) -> bool:
        if shift[at] > limit(usual.shift, 6, 0.1):
            return bool(np.nanmin(bent[at:]) > bent[at] - shift[at] / 2)
        # Storms may hide the plateaus, but low water has risen by as much as the step.
        lifted = np.nanmin(bent[at:]) - np.nanmin(bent[max(at - 2 * _RECENT, 0) : at]) > 0.85 * rise[at]
        return bool(
            lifted
            and len(bent) - at >= max(2 * _RECENT, 14 / seen.days)
            and np.nanmin(values[at:]) > 2 * usual.mean - usual.low
        )

    # The storm that ends a drought lifts low water too.
    stormy = np.zeros(len(bent), bool) if wet is None else wet[-steps:] > _GREAT_STORM
    steps_up = (shift > limit(usual.shift, 6, 0.1)) | ((rise > (np.log(15) if flow else 0.5 * extent)) & ~stormy)
    if (at := next(filter(stays_up, map(int, np.flatnonzero(steps_up)[::-1])), None)) is not None:
        before, words = move(at, "steps up")
        cause = likely_unit(usual.quantity, before, values[at])
        yield "units", f"{words} and stays there, with no recession. The likely cause is {cause}. {_REJOIN_IT}"

    spike = f"The likely cause is a spike or a typing error. {_BLANK_IT}"
    if (at := latest(spikes(bent) > limit(usual.spike, 4, 0.45))) is not None:
        yield "spike", f"{move(at, 'jumps')[1]} and falls straight back, with no recession. {spike}"
    if wet is not None:
        unexplained = (wet[-steps:] <= DRY) & (rise > limit(0.9 * usual.dry_rise, 4, 0.3)) & (values > usual.mean)
        if (at := latest(unexplained)) is not None:
            yield "spike", f"{move(at, 'jumps')[1]}, with next to no rain in the three days up to then. {spike}"
    # A flood may well break the record, but not in one step without a storm, nor, short of a great one,
    # much faster than any before it.
    sudden = (rise > limit(0.9 * usual.rise, 12, 1)) & ~stormy
    if wet is not None:
        sudden |= (wet[-steps:] <= _NO_STORM) & (rise > limit(0, 6, 0.5))
    if (at := latest(sudden & (values > usual.high + (wide - 0.8) * extent))) is not None:
        words = f"{move(at, 'jumps')[1]}, in one step; the highest in {seen.reference} is {rough(usual.high)}"
        yield "spike", f"{words}. Unless that flood is real, it is a spike or another unit. {_BLANK_IT}"


def _out_of_range(seen: Seen, usual: ColumnStats, steps: int) -> str | None:
    season = np.broadcast_to(seasonal(usual.seasons, seen.times[-steps:]), seen.values[-steps:].shape)
    departures = seen.values[-steps:] - season
    ranges = {"flow": 10, "rain": 4, "temperature": 0.35 if usual.seasons else 1.0}.get(usual.quantity, 3)
    margin = ranges * doubt(usual) ** (1 if usual.quantity == "temperature" else 3) * (usual.high - usual.low)
    if usual.quantity == "temperature" and not usual.seasons:
        margin = max(margin, 1.5 * unit_shifts.SEASON_DEGREES)
    outside = np.flatnonzero((departures < usual.low - margin) | (departures > usual.high + margin))
    if not margin or not len(outside):
        return None
    at = outside[-1]
    value, when = seen.values[-steps:][at], show_time(seen.times[-steps:][at])
    unit = likely_unit(usual.quantity, season[at] if usual.seasons else usual.mean, value)
    return (
        f"'{seen.name}' is {rough(value)} on {when}, against {rough(usual.low + season[at])} to "
        f"{rough(usual.high + season[at])} {'for the season ' if usual.seasons else ''}in {seen.reference}. "
        f"The likely cause is a spike, a code for a missing value, or {unit}. {_BLANK_IT}"
    )


def _stuck(seen: Seen, usual: ColumnStats | None) -> str | None:
    known = seen.known
    value, length = known[-1], int(run_lengths(known)[-1])
    # A dry river stands at zero, and a gate or a pump wherever it was set.
    if seen.quantity == "other" or (value == 0 and seen.quantity == "flow"):
        return None
    dry_spell = seen.quantity == "rain" and value == 0
    shortest = 60 / seen.days if dry_spell else max(4, 0.25 / seen.days)
    if usual:
        rare = next((steps for edge, steps in usual.runs if value <= edge), usual.runs[-1][1])
        longest = doubt(usual) * max(shortest, (2 if dry_spell else 1.2) * rare)
        against = f"; in {seen.reference} such a value rarely lasts more than {max(rare, 1)}"
    else:
        # The run fills the file, so nothing says what is usual.
        longest, against = max(5 * shortest, 30 / seen.days), ""
    if length <= longest:
        return None
    since = show_time(seen.times[~np.isnan(seen.values)][-length])
    return (
        f"'{seen.name}' has been exactly {value:.6g} for {length} steps, since {since}{against}. "
        "The likely cause is a stuck sensor, or a value copied forward."
    )
