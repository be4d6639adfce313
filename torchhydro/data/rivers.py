"""The records that a config asks for: one frame per river, the target first, all at one step."""

import hashlib
import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.schema import DataConfig
from torchhydro.data.resampling import resample
from torchhydro.errors import TorchHydroError
from torchhydro.reading import choose_target, find_column, read_rivers

log = logging.getLogger("torchhydro")

_MOST_NOTES = 12
BUNDLE = Path(__file__).parent / "bundle"
_EXAMPLES = {
    "shenandoah": ("strasburg", ["cootes_store"], "ft3/s"),
    "johns_creek": ("flow", [], "m3/s"),
}


@dataclass(frozen=True)
class Rivers:
    frames: dict[str, pd.DataFrame]
    step: str
    units: dict[str, str] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return list(next(iter(self.frames.values())).columns)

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


def load_rivers(data: DataConfig, source: Any = None, step: str | None = None) -> Rivers:
    """Read `source`, or else `data.path`, or else the example. `step` is for files too short to show theirs."""
    if isinstance(source, Rivers):
        return source
    source = data.path if source is None else source
    target, inputs, example_unit = data.target, [entry.name for entry in data.inputs or []], None
    if source is None:
        source = BUNDLE / f"{data.example}.csv"
        example_target, example_inputs, example_unit = _EXAMPLES[data.example]
        target = target or example_target
        if data.inputs is None and target == example_target:
            inputs = example_inputs

    readings = read_rivers(source, data, None if data.resample else step)
    frames: dict[str, pd.DataFrame] = {}
    labels: list[str] = []
    units: dict[str, str] = {}
    notes = []
    for name, reading in readings.items():
        prefix = f"{name}: " if len(readings) > 1 else ""
        try:
            columns = [choose_target(reading, target)]
            columns += [find_column(reading.frame, column, "data.inputs") for column in inputs]
        except TorchHydroError as error:
            raise TorchHydroError(f"{prefix}{error}") from None
        _refuse_repeats(columns)
        if not labels:
            labels = columns
            units = {label: unit for label in labels if (unit := reading.units.get(label, example_unit))}
        frame = reading.frame[columns].set_axis(labels, axis=1)
        frames[name] = resample(frame, data.resample, data.aggregate, data.min_coverage) if data.resample else frame
        notes += [prefix + note for note in reading.notes]
    for note in notes[:_MOST_NOTES]:
        log.warning("%s", note)
    if len(notes) > _MOST_NOTES:
        log.warning("%d more notes on the files; `torchhydro inspect FILE` shows a file's.", len(notes) - _MOST_NOTES)
    return Rivers(frames, _common_step(frames), units)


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
