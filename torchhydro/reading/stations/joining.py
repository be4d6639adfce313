"""Joins several records of one river on their times, such as a file of flow and a file of weather."""

from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits
from torchhydro.reading.record import Quantity, Reading
from torchhydro.reading.stations.coarsening import coarsen, fits_into
from torchhydro.reading.stations.members import joined_ensemble
from torchhydro.reading.tables.table import distinct_names, quoted
from torchhydro.reading.times.clocks import offset_name
from torchhydro.reading.times.grid import shown
from torchhydro.reading.times.steps import DAY, parse_step, step_offset
from torchhydro.reading.values.quantities import quantity_of
from torchhydro.reading.values.units import are_spellings

# A forecast or a live feed repeats at most this much of the record that it carries on.
_LONGEST_OVERLAP = pd.Timedelta(days=100)


def join(parts: list[tuple[str, Reading]], options: ReadOptions) -> Reading:
    """One record from several, each given with a label for messages.

    They are put on one clock and on the longest of their steps. Columns then stand side by side, and the pieces of a
    column that several parts hold stand end to end.
    """
    if len(parts) == 1:
        return parts[0][1]
    labels = distinct_names([label for label, _ in parts], [])
    on_one_clock, clock_notes = _on_one_clock([reading for _, reading in parts])
    readings = _at_one_step(labels, on_one_clock, options)
    notes = _merged(labels, [reading.notes for reading in readings]) + clock_notes
    frames = [reading.frame for reading in readings]
    index = _common_index(labels, frames)
    holders: dict[str, list[tuple[int, str]]] = {}
    for part, frame in enumerate(frames):
        spellings = Counter(name.casefold() for name in frame.columns)
        for name in frame.columns:
            holders.setdefault(name.casefold() if spellings[name.casefold()] == 1 else name, []).append((part, name))
    columns: dict[str, pd.Series] = {}
    sources: dict[str, list[tuple[int, str]]] = {}
    for held in holders.values():
        name = held[0][1]
        if len(held) == 1:
            columns[name], sources[name] = frames[held[0][0]][name].reindex(index), held
            continue
        pieces = pd.DataFrame({part: frames[part][own].reindex(index) for part, own in held})
        why = _why_not_one_series(readings, held)
        values = pieces.to_numpy().T
        clashes = np.zeros(1, bool) if why else np.fmax.reduce(values) > np.fmin.reduce(values)
        if clashes.any() and options.duplicates == "error":
            is_weather = quantity_of(readings[held[0][0]], name) in ("rain", "temperature", "other")
            was_coarsened = any(readings[part] is not on_one_clock[part] for part, _ in held)
            if (is_weather or was_coarsened) and (order := in_succession(pieces)):
                columns[name] = _combined(pieces[order], "first")
                sources[name] = sorted(held, key=lambda source: order.index(source[0]))
                end = shown(pieces[order[0]].last_valid_index())
                notes.append(
                    f"{quoted(name)} is from {labels[order[0]]} up to {end}, and then from {labels[order[1]]}."
                )
                continue
            why = f"with different values at {shown(index[clashes.argmax()])}"
        if why:
            apart = {f"{labels[part]}_{own}": (part, own) for part, own in held}
            columns |= {new: pieces[part] for new, (part, _) in apart.items()}
            sources |= {new: [source] for new, source in apart.items()}
            mend = " If these are one series, set data.duplicates=first, last or mean." if clashes.any() else ""
            listed = ", ".join(map(quoted, apart))
            notes.append(f"{quoted(name)} is given more than once, {why}, so it was kept apart as {listed}.{mend}")
            continue
        columns[name], sources[name] = _combined(pieces, options.duplicates), held
        notes.append(f"{quoted(name)} was put together from {', '.join(labels[part] for part, _ in held)}.")
    joined = pd.DataFrame(columns, index)
    spoiled = [name for frame in frames for name in frame.attrs["spoiled"]]
    left_out = {name: why for frame in frames for name, why in frame.attrs["left_out"].items()}
    left_out |= {name: frame.attrs["left_out"][name] for frame in frames for name in frame.attrs["spoiled"]}
    if lost := [name for name in spoiled if name in columns]:
        raise TorchHydroError(f"The column {quoted(lost[0])} cannot be read: {left_out[lost[0]]}.")
    joined.attrs = {"left_out": {n: why for n, why in left_out.items() if n not in columns}, "spoiled": spoiled}
    units: dict[str, str] = {}
    quantities: dict[str, Quantity] = {}
    for name, held in sources.items():
        for part, own in held:
            if unit := readings[part].units.get(own):
                units.setdefault(name, unit)
            # The label in front of a column that was kept apart must not change what its name says.
            named = quantity_of(readings[part], own) if name.casefold() != own.casefold() else None
            if quantity := readings[part].quantities.get(own) or named:
                quantities.setdefault(name, quantity)
    offset = next((reading.utc_offset for reading in readings if reading.utc_offset is not None), None)
    layout = _merged(labels, [reading.layout for reading in readings])
    ensemble, first = joined_ensemble(readings, sources, index), readings[0]
    files = {name: labels[held[0][0]] for name, held in sources.items()}
    return Reading(
        joined, notes, units, layout, offset, quantities, first.title_offset, ensemble, first.station, files=files
    )


def in_succession(pieces: pd.DataFrame) -> list[Any] | None:
    """The columns in order of time, if each carries on from the one before, as a forecast does from a record.

    None if any two are mostly for the same times, as two gauges are.
    """
    spans = {name: (own.first_valid_index(), own.last_valid_index()) for name, own in pieces.items()}
    if any(start is None for start, _ in spans.values()):
        return None
    order = sorted(spans, key=spans.__getitem__)
    for (start, end), (next_start, next_end) in pairwise(spans[name] for name in order):
        if next_end <= end or end - next_start > min(_LONGEST_OVERLAP, (end - start) * 0.9):
            return None
    return order


def _why_not_one_series(readings: list[Reading], held: list[tuple[int, str]]) -> str | None:
    """A phrase on why same-named columns cannot be joined end to end, or None. `held` is each one's part and name."""
    units = [unit for part, own in held if (unit := readings[part].units.get(own))]
    if not all(are_spellings(unit, units[0]) for unit in units):
        return "in different units"
    quantities = {quantity_of(readings[part], own) for part, own in held} - {None}
    return "for different quantities" if len(quantities) > 1 else None


def _on_one_clock(readings: list[Reading]) -> tuple[list[Reading], list[str]]:
    """The readings with their times in one zone, and a note that names it if they were not so already.

    It is the zone of a daily record's days, if that is given. Otherwise times that carry their own zone, as a gauge's
    do, count for more than a zone in a title.
    """
    zoned = [reading for reading in readings if reading.utc_offset is not None]
    if not zoned:
        return readings, []
    of_days = [reading.title_offset for reading in readings if reading.utc_offset is None and reading.title_offset]
    own = [reading for reading in zoned if reading.title_offset is None] or zoned[:1]
    offset = of_days[0] if of_days else min(reading.utc_offset for reading in own if reading.utc_offset is not None)
    moved = [reading.shifted(offset) for reading in readings]
    if all(reading.utc_offset == offset for reading in readings):
        return moved, []
    return moved, [f"Times are in {offset_name(offset)}; any without a zone were taken to be so already."]


def _at_one_step(labels: list[str], readings: list[Reading], options: ReadOptions) -> list[Reading]:
    """Each reading at the longest of their steps; or, if all are shorter, at the day or hour of `data.resample`."""
    names = [reading.frame.index.freqstr for reading in readings]
    steps = [parse_step(name) for name in names]
    if isinstance(options, DataConfig) and options.resample:
        wanted = parse_step("h" if options.resample == "hourly" else "D")
        if all(fits_into(step, wanted) for step in steps):
            phases = {reading.frame.index[0].value // 1000 % steps[0].size for reading in readings}
            if len(set(names)) > 1 or len(phases) > 1:
                return [coarsen(reading, wanted, pd.Timestamp(0), options) for reading in readings]
    if len(set(names)) == 1:
        return readings
    longest = max(range(len(steps)), key=lambda part: pd.Timestamp("2001") + 12 * step_offset(names[part]))
    for label, name, step in zip(labels, names, steps, strict=True):
        if name != names[longest] and not fits_into(step, steps[longest]):
            common = "MS" if step.in_months or steps[longest].in_months or step.size > DAY else "D"
            raise TorchHydroError(
                f"{label} has a step of {name}, which does not fit into the {names[longest]} of {labels[longest]}, so "
                f"they cannot be joined. Bring both to a longer step, as in data.step={common} data.off_step=mean."
            )
    start = readings[longest].frame.index[0]
    return [
        reading if name == names[longest] else coarsen(reading, steps[longest], start, options)
        for name, reading in zip(names, readings, strict=True)
    ]


def _combined(pieces: pd.DataFrame, rule: str) -> pd.Series:
    """One series from the columns of `pieces`. Where they overlap, `rule` takes the first, the last or the mean."""
    if rule == "mean":
        return pieces.mean(axis=1)
    ordered = [pieces[part] for part in pieces.columns][:: -1 if rule == "last" else 1]
    combined = ordered[0]
    for piece in ordered[1:]:
        combined = combined.fillna(piece)
    return combined


def _merged(labels: list[str], remarks: list[list[str]]) -> list[str]:
    """The `remarks` of all parts in one list. Each is prefixed with its part's label, unless all the parts have it."""
    times = Counter(remark for own in remarks for remark in set(own))
    merged = (
        remark if times[remark] == len(labels) else f"{label}: {remark}"
        for label, own in zip(labels, remarks, strict=True)
        for remark in own
    )
    return list(dict.fromkeys(merged))


def _common_index(labels: list[str], frames: list[pd.DataFrame]) -> pd.DatetimeIndex:
    frequency = frames[0].index.freqstr
    start, end = min(frame.index[0] for frame in frames), max(frame.index[-1] for frame in frames)
    step = parse_step(frequency)
    if not step.in_months:
        steps = int((end.to_numpy() - start.to_numpy()) / np.timedelta64(step.size, "us")) + 1
        span = f"The record joined from {shown(start)} to {shown(end)}"
        limits.check_shape(steps, sum(frame.shape[1] for frame in frames), span)
    index = pd.date_range(start, end, freq=step_offset(frequency), unit="us", name="date")
    for label, frame in zip(labels, frames, strict=True):
        if frame.index[0] not in index:
            raise TorchHydroError(
                f"The times of {label} ({shown(frame.index[0])}, ...) fall between those of the others "
                f"({shown(start)}, ...). Bring all to a longer step, as in data.step=D data.off_step=mean."
            )
    return index
