"""Several records of one river, joined on time."""

from collections import Counter

import numpy as np
import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits
from torchhydro.reading.record import Reading
from torchhydro.reading.tables.table import distinct_names, quoted
from torchhydro.reading.times.clocks import offset_name
from torchhydro.reading.times.grid import shown
from torchhydro.reading.times.steps import parse_step, step_offset


def join(parts: list[tuple[str, Reading]], options: ReadOptions) -> Reading:
    """Columns side by side, and the pieces of a column that several parts hold end to end."""
    if len(parts) == 1:
        return parts[0][1]
    labels = distinct_names([label for label, _ in parts], [])
    readings = [reading for _, reading in parts]
    notes = _merged(labels, [reading.notes for reading in readings])
    offset = min((r.utc_offset for r in readings if r.utc_offset is not None), default=None)
    frames = [
        r.frame if r.utc_offset in (None, offset) else r.frame.shift(freq=offset - r.utc_offset) for r in readings
    ]
    if offset is not None and any(reading.utc_offset != offset for reading in readings):
        notes.append(f"Times are in {offset_name(offset)}; any without a zone were taken to be so already.")
    index = _common_index(labels, frames)
    holders: dict[str, list[tuple[int, str]]] = {}
    for part, frame in enumerate(frames):
        spellings = Counter(name.casefold() for name in frame.columns)
        for name in frame.columns:
            holders.setdefault(name.casefold() if spellings[name.casefold()] == 1 else name, []).append((part, name))
    columns: dict[str, pd.Series] = {}
    units: dict[str, str] = {}
    for held in holders.values():
        name = held[0][1]
        pieces = pd.DataFrame({part: frames[part][own].reindex(index) for part, own in held})
        given = {unit for part, own in held if (unit := readings[part].units.get(own))}
        differ = pieces.max(axis=1) > pieces.min(axis=1) if len(held) > 1 else np.zeros(1, bool)
        if len(given) > 1 or (differ.any() and options.duplicates == "error"):
            apart = {f"{labels[part]}_{own}": (part, own) for part, own in held}
            columns |= {new: pieces[part] for new, (part, _) in apart.items()}
            units |= {new: unit for new, (part, own) in apart.items() if (unit := readings[part].units.get(own))}
            why = (
                "in different units" if len(given) > 1 else f"with different values at {shown(index[differ.argmax()])}"
            )
            mend = "" if len(given) > 1 else " If these are one series, set data.duplicates=first, last or mean."
            listed = ", ".join(map(quoted, apart))
            notes.append(f"{quoted(name)} is given more than once, {why}, so it was kept apart as {listed}.{mend}")
            continue
        columns[name] = _combined(pieces, options.duplicates)
        units |= dict.fromkeys([name] if given else [], next(iter(given), ""))
        if len(held) > 1:
            notes.append(f"{quoted(name)} was put together from {', '.join(labels[part] for part, _ in held)}.")
    joined = pd.DataFrame(columns, index)
    spoiled = [name for frame in frames for name in frame.attrs["spoiled"]]
    left_out = {name: why for frame in frames for name, why in frame.attrs["left_out"].items()}
    left_out |= {name: frame.attrs["left_out"][name] for frame in frames for name in frame.attrs["spoiled"]}
    if lost := [name for name in spoiled if name in columns]:
        raise TorchHydroError(f"The column {quoted(lost[0])} cannot be read: {left_out[lost[0]]}.")
    joined.attrs = {"left_out": {n: why for n, why in left_out.items() if n not in columns}, "spoiled": spoiled}
    return Reading(joined, notes, units, _merged(labels, [reading.layout for reading in readings]), offset)


def _combined(pieces: pd.DataFrame, rule: str) -> pd.Series:
    if rule == "mean":
        return pieces.mean(axis=1)
    ordered = [pieces[part] for part in pieces.columns][:: -1 if rule == "last" else 1]
    combined = ordered[0]
    for piece in ordered[1:]:
        combined = combined.fillna(piece)
    return combined


def _merged(labels: list[str], remarks: list[list[str]]) -> list[str]:
    """Each remark with the part that it is about, or once if it is about all."""
    times = Counter(remark for own in remarks for remark in set(own))
    merged = (
        remark if times[remark] == len(labels) else f"{label}: {remark}"
        for label, own in zip(labels, remarks, strict=True)
        for remark in own
    )
    return list(dict.fromkeys(merged))


def _common_index(labels: list[str], frames: list[pd.DataFrame]) -> pd.DatetimeIndex:
    frequency = frames[0].index.freqstr
    for label, frame in zip(labels, frames, strict=True):
        if frame.index.freqstr != frequency:
            raise TorchHydroError(
                f"{labels[0]} has a step of {frequency} and {label} one of {frame.index.freqstr}, so they cannot be "
                "joined. Bring both to the longer step, as in data.step=D data.off_step=mean."
            )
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
