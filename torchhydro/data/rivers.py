"""The records that a config asks for: one frame per river, the target first, all at one step."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.schema import DataConfig
from torchhydro.data.bundled import EXAMPLES, read_example
from torchhydro.data.calendar import step_days
from torchhydro.data.resampling import resample
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading, choose_target, find_column, read_rivers
from torchhydro.reading.stations.jumps import unit_change_notes
from torchhydro.reading.times.clocks import offset_name
from torchhydro.reading.words import FLOW_OR_STAGE, STAGE

log = logging.getLogger("torchhydro")

_MOST_NOTES = 12
_MINUTE = pd.Timedelta(minutes=1)


@dataclass(frozen=True)
class Rivers:
    frames: dict[str, pd.DataFrame]
    step: str
    units: dict[str, str] = field(default_factory=dict)
    utc_offsets: dict[str, int] = field(default_factory=dict)
    """Minutes ahead of UTC, for the rivers whose files give a zone."""
    units_by_river: dict[str, dict[str, str]] = field(default_factory=dict)
    """Each river's own, where `units` are the first's."""

    @property
    def columns(self) -> list[str]:
        return list(next(iter(self.frames.values())).columns)

    def zone(self, river: str) -> str | None:
        """The clock of a river's times, such as `UTC+01:00`, where its file gave one and the step is under a day."""
        if river not in self.utc_offsets or step_days(self.step) >= 1:
            return None
        return offset_name(self.utc_offsets[river] * _MINUTE)

    def before(self, time: pd.Timestamp) -> "Rivers":
        cut = {name: frame.iloc[: frame.index.searchsorted(time)] for name, frame in self.frames.items()}
        return replace(self, frames={name: frame for name, frame in cut.items() if len(frame)})

    def fingerprint(self) -> str:
        """A hash of the values and times, whatever file they came from."""
        digest = hashlib.sha256(self.step.encode())
        for name, frame in self.frames.items():
            digest.update(repr((name, list(frame.columns), frame.index[0].isoformat())).encode())
            digest.update(np.nan_to_num(frame.to_numpy(), nan=np.inf, posinf=np.inf).tobytes())
        return digest.hexdigest()


def load_rivers(
    data: DataConfig,
    source: Any = None,
    step: str | None = None,
    one_of_many: bool = False,
    utc_offset_of: Callable[[str], int | None] = lambda river: None,
) -> Rivers:
    """Read `source`, or else `data.path`, or else the example.

    `step` is for files too short to show theirs; `one_of_many` says that a lone river is one of many;
    `utc_offset_of` gives the clock to put a river on.
    """
    if isinstance(source, Rivers):
        return source
    readings, target, inputs = read_source(data, source, step)
    readings = {name: _on_clock(reading, utc_offset_of(name)) for name, reading in readings.items()}
    return choose_columns(readings, data, target, inputs, one_of_many)


def read_source(
    data: DataConfig, source: Any, step: str | None = None
) -> tuple[dict[str, Reading], str | None, list[str]]:
    """Each river as it was read, and the target and inputs to take from it."""
    source = data.path if source is None else source
    target, inputs = data.target, [entry.name for entry in data.inputs or []]
    step = None if data.resample else step
    if source is not None:
        return read_rivers(source, data, step), target, inputs
    if data.example is None:
        raise TorchHydroError("This config was used on a table given in Python. Give it again, or a file as data.path.")
    usual_target, *usual_inputs = EXAMPLES[data.example]
    target = target or usual_target
    if data.inputs is None and target == usual_target:
        inputs = usual_inputs
    return read_example(data.example, data, step), target, inputs


def choose_columns(
    readings: dict[str, Reading], data: DataConfig, target: str | None, inputs: list[str], one_of_many: bool
) -> Rivers:
    """Empties `readings`, so that a large network is not held twice."""
    offsets = {
        name: reading.utc_offset // _MINUTE for name, reading in readings.items() if reading.utc_offset is not None
    }
    chosen: dict[str, list[str]] = {}
    notes: list[str] = []
    for name, reading in readings.items():
        prefix = f"{name}: " if len(readings) > 1 else ""
        try:
            columns = [target_of(reading, target, one_of_many or len(readings) > 1)]
            columns += [find_column(reading.frame, column, "data.inputs") for column in inputs]
        except TorchHydroError as error:
            raise TorchHydroError(f"{prefix}{error}") from None
        _refuse_repeats(columns)
        chosen[name] = columns
        # These come first, as only so many notes are shown.
        notes[:0] = [prefix + note for column in columns for note in unit_change_notes(reading.frame[column])]
        notes += [prefix + note for note in reading.notes]

    first = next(iter(readings))
    labels = [_common_target({name: columns[0] for name, columns in chosen.items()}), *chosen[first][1:]]
    units = {
        name: {
            label: unit
            for label, column in zip(labels, columns, strict=True)
            if (unit := readings[name].units.get(column))
        }
        for name, columns in chosen.items()
    }
    frames = {name: readings.pop(name).frame[columns].set_axis(labels, axis=1) for name, columns in chosen.items()}
    if data.resample:
        frames = {name: resample(frames[name], data.resample, data.aggregate, data.min_coverage) for name in frames}
    for note in notes[:_MOST_NOTES]:
        log.warning("%s", note)
    if len(notes) > _MOST_NOTES:
        log.warning("%d more notes on the files; `torchhydro inspect FILE` shows a file's.", len(notes) - _MOST_NOTES)
    return Rivers(frames, _common_step(frames), units[first], offsets, units)


def kind_by_name(column: str) -> str:
    return "stage" if STAGE.search(column) else "flow"


def _on_clock(reading: Reading, minutes: int | None) -> Reading:
    if minutes is None or reading.utc_offset is None or reading.utc_offset == minutes * _MINUTE:
        return reading
    offset = minutes * _MINUTE
    note = f"Times were put on the model's clock, {offset_name(offset)}."
    frame = reading.frame.shift(freq=offset - reading.utc_offset)
    return replace(reading, frame=frame, notes=[*reading.notes, note], utc_offset=offset)


def target_of(reading: Reading, target: str | None, one_of_many: bool) -> str:
    """An agency may name each river's column differently, so among many, `flow` and `stage` stand for any such."""
    try:
        return choose_target(reading, target)
    except TorchHydroError:
        likely = [name for name in reading.frame if name in FLOW_OR_STAGE and kind_by_name(name) == target]
        if one_of_many and len(likely) == 1:
            return likely[0]
        raise


def _common_target(targets: dict[str, str]) -> str:
    if len({column.casefold() for column in targets.values()}) == 1:
        return next(iter(targets.values()))
    kinds = {kind_by_name(column) for column in targets.values() if column in FLOW_OR_STAGE}
    if len(kinds) != 1 or not all(column in FLOW_OR_STAGE for column in targets.values()):
        examples = {column: name for name, column in targets.items()}
        listed = ", ".join(f"'{column}' in {name}" for column, name in list(examples.items())[:5])
        raise TorchHydroError(f"The rivers' targets differ: {listed}. Pool only flow or only stage, named alike.")
    return kinds.pop()


def _refuse_repeats(columns: list[str]) -> None:
    for position, column in enumerate(columns):
        if column in columns[:position]:
            why = "is the target, whose past is always used" if column == columns[0] else "is listed twice"
            raise TorchHydroError(f"data.inputs: '{column}' {why}. Take it out of the list.")


def _common_step(frames: dict[str, pd.DataFrame]) -> str:
    by_step = {frame.index.freqstr: name for name, frame in frames.items()}
    if len(by_step) > 1:
        examples = ", ".join(f"{name} has {step}" for step, name in by_step.items())
        raise TorchHydroError(f"The rivers have different steps: {examples}. Set data.resample, or train them apart.")
    return next(iter(by_step))
