"""Fine-tuning: a fitted model as the start for other rivers."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchhydro.config import Config
from torchhydro.data.calendar import show_time, step_days
from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import Periods
from torchhydro.errors import TorchHydroError
from torchhydro.model.checkpoint import read_model
from torchhydro.model.config_defaults import layout_of
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.model import TrainedModel

log = logging.getLogger("torchhydro")


def read_base(config: Config) -> TrainedModel | None:
    if config.training.start_from is None:
        return None
    base = read_model(Path(config.training.start_from).expanduser())
    if not base.local.network.has_neural_head or base.config.protocol != "causal" or config.protocol != "causal":
        raise TorchHydroError(
            f"Only a causal MLP or LSTM run can be fine-tuned, under the causal protocol; {config.training.start_from} "
            f"is {base.config.protocol} {base.config.model.head.type}. Leave training.start_from out."
        )
    return base


def inherit(config: Config, base: TrainedModel | None) -> Config:
    """`config` with the keys that fix the network's shape taken from `base`. Inputs may go by other names."""
    if base is None:
        return config
    config, theirs = config.at_step(step_days(base.spec.step)), base.config.model_dump()
    inputs = theirs["data"]["inputs"]
    if config.data.inputs is not None:
        if len(config.data.inputs) != len(inputs):
            names = ", ".join(entry["name"] for entry in inputs) or "none"
            raise TorchHydroError(f"The model to fine-tune has these inputs: {names}. Give data.inputs in that order.")
        inputs = [entry | {"name": own.name} for entry, own in zip(inputs, config.data.inputs, strict=True)]
    taken = {"horizon": theirs["horizon"], "model": theirs["model"], "data.inputs": inputs}
    taken |= {f"data.{key}": theirs["data"][key] for key in ("lags", "scaling", "attributes")}
    result = config.updated(taken)
    asked = config.model_dump(exclude_unset=True, exclude_none=True)
    for_every_input = {
        own: asked["data"][key]
        for key, own in (("known_ahead", "known_ahead"), ("input_lags", "lags"))
        if key in asked.get("data", {}) and config.data.inputs is None
    }
    if for_every_input:
        asked["data"]["inputs"] = [for_every_input] * len(inputs)
    if key := _first_difference(asked, result.model_dump(), ""):
        raise TorchHydroError(f"{key} differs from the model to fine-tune, which fixes it. Leave that key out.")
    return result


def _first_difference(asked: Any, taken: Any, key: str) -> str | None:
    if isinstance(asked, list) and isinstance(taken, list) and len(asked) == len(taken):
        asked, taken = dict(enumerate(asked)), dict(enumerate(taken))
    if not (isinstance(asked, dict) and isinstance(taken, dict)):
        return None if asked == taken else key.lstrip(".")
    differences = (_first_difference(value, taken.get(name), f"{key}.{name}") for name, value in asked.items())
    return next(filter(None, differences), None)


def learnt_until(base: TrainedModel) -> dict[str, str]:
    """Per river, the first time that neither `base` nor any model before it has learnt from."""
    own, earlier = base.spec.periods["test"], base.spec.inherited
    return earlier | {name: max(own, earlier.get(name, own)) for name in base.spec.rivers}


def check_base(base: TrainedModel, rivers: Rivers, periods: Periods) -> None:
    if base.spec.step != rivers.step:
        raise TorchHydroError(
            f"The model to fine-tune has the step {base.spec.step} and this record {rivers.step}. Set data.resample."
        )
    if base.spec.layout != layout_of(base.config):
        log.warning(
            "The model to fine-tune shows every lead the inputs of the whole horizon, and so will this one. Train it "
            "again for leads that ignore inputs dated after them."
        )
    seen = {name: pd.Timestamp(time) for name, time in learnt_until(base).items()}
    for name in sorted(rivers.frames.keys() & seen.keys()):
        if periods.test < min(seen[name], periods.end):
            mend = show_time(seen[name]).replace(" ", "T") if seen[name] < periods.end else 0
            raise TorchHydroError(
                f"The model to fine-tune learnt from rows inside this test period of {name}. Set split.test={mend}."
            )
    if any(periods.validation < min(seen.get(name, periods.start), periods.test) for name in rivers.frames):
        log.warning("The model to fine-tune has learnt these validation rows, so scores and intervals flatter it.")
    if periods.test < min(max(seen.values()), periods.end):
        log.warning(
            "The model to fine-tune learnt other rivers during this test period. Rivers nearby share their floods, so "
            "scores may flatter it."
        )


def start_from(base: TrainedModel, local: NetworkMember, rivers: Rivers) -> None:
    """A river that `base` has not met starts from its attributes, or else as the average of the rivers it has."""
    state = base.local.network.state_dict()
    if base.local.network.rivers is not None:
        known = dict(zip(base.spec.rivers, state["rivers"], strict=True))
        state["rivers"] = torch.stack([known.get(name, state["rivers"].mean(0)) for name in local.spec.rivers])
    if base.local.network.attributes is not None:
        state["attributes.values"] = torch.tensor([rivers.attributes[name] for name in local.spec.rivers])
    local.network.load_state_dict(state)
