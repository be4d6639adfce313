"""A new file read as the rivers and columns that a fitted model knows."""

import logging
import re
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from torchhydro.config.reading import ReadOptions
from torchhydro.config.schema import DataConfig
from torchhydro.data.rivers import Rivers, load_rivers
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.model.fitted import Plan

log = logging.getLogger("torchhydro")

_FILE_KEYS = ["target", "inputs", *ReadOptions.model_fields]
_SAME_UNITS = {"cfs": "ft3/s", "cms": "m3/s", "cumecs": "m3/s"}


def read_for(plan: Plan, data: Any, series: str | None, options: dict[str, Any]) -> Rivers:
    """The model's own rivers out of `data`, in the model's order and under its names."""
    trained = plan.config.data
    if data is None and trained.path is None and trained.example not in plan.rivers:
        raise TorchHydroError("This model was fitted on data in memory. Give the record to forecast from.")
    name = series or (next(iter(plan.rivers)) if len(plan.rivers) == 1 else None)
    rivers = _load(plan, _file_settings(plan, options), data, name)
    if rivers.step != plan.step:
        raise TorchHydroError(
            f"The model was trained at the step {plan.step}, and this record's is {rivers.step}. "
            "Give one at the same step."
        )
    frames = rivers.frames
    if name is not None and len(frames) == 1:
        frames = dict.fromkeys([name], *frames.values())
    elif name is not None:
        if name not in frames:
            raise TorchHydroError(f"The data holds no river '{name}'. Give one river's record, or data.station=NAME.")
        frames = {name: frames[name]}
    strangers = [name for name in frames if name not in plan.rivers]
    if len(strangers) == len(frames):
        raise TorchHydroError(
            f"The model has no river '{strangers[0]}'. {did_you_mean(strangers[0], plan.rivers)} Say which it is with "
            "--series NAME, or fine-tune on a new river with training.start_from."
        )
    if strangers and not isinstance(data, Rivers):
        log.warning("Not forecast, as the model has not learnt them: %s.", ", ".join(strangers))

    labels = [str(trained.target), *(entry.name for entry in trained.inputs or [])]
    for label, column in zip(labels, rivers.columns, strict=False):
        learnt, given = plan.units.get(label), rivers.units.get(column)
        if learnt and given and _unit(learnt) != _unit(given):
            log.warning("'%s' is in %s, but the model learnt it in %s. Convert it first.", column, given, learnt)
    own = {name: frames[name].iloc[:, : len(labels)].set_axis(labels, axis=1) for name in plan.rivers if name in frames}
    return replace(rivers, frames=own)


def _file_settings(plan: Plan, options: dict[str, Any]) -> DataConfig:
    if unknown := sorted(set(options) - set(_FILE_KEYS)):
        raise TorchHydroError(f"'{unknown[0]}' is not about reading a file. {did_you_mean(unknown[0], _FILE_KEYS)}")
    settings = plan.config.updated({f"data.{key}": value for key, value in options.items()}).data
    inputs = [entry.name for entry in plan.config.data.inputs or []]
    if len(settings.inputs or []) != len(inputs):
        raise TorchHydroError(f"data.inputs must name this file's columns for: {', '.join(inputs) or 'no inputs'}.")
    return settings


def _load(plan: Plan, settings: DataConfig, data: Any, only: str | None) -> Rivers:
    pooled = len(plan.rivers) > 1

    def load(source: Any) -> Rivers:
        return load_rivers(settings, source, plan.step, pooled, lambda river: plan.utc_offsets.get(only or river))

    files = data if isinstance(data, list | tuple) and all(isinstance(file, str | PathLike) for file in data) else []
    if not (pooled and files and all(Path(file).stem in plan.rivers for file in files)):
        return load(data)
    # Files named after a pooled model's rivers are rivers, not columns to join.
    each = [load(file) for file in files]
    odd_one = next((rivers for rivers in each if rivers.step != plan.step), each[0])
    return replace(odd_one, frames={name: frame for rivers in each for name, frame in rivers.frames.items()})


def _unit(text: str) -> str:
    plain = re.sub(r"[\s^]", "", text.casefold().replace("³", "3"))
    return _SAME_UNITS.get(plain, plain)
