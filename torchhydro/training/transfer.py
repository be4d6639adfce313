"""Fine-tuning: a fitted model as the start for other rivers."""

import logging
from pathlib import Path

import pandas as pd
import torch

from torchhydro.config import Config
from torchhydro.data.calendar import show_time
from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import Periods
from torchhydro.errors import TorchHydroError
from torchhydro.model.files import read_model
from torchhydro.model.fitted import Model

log = logging.getLogger("torchhydro")


def read_base(config: Config) -> Model | None:
    if config.training.start_from is None:
        return None
    base = read_model(Path(config.training.start_from))
    if not base.network.pooled or base.config.protocol != "causal" or config.protocol != "causal":
        raise TorchHydroError(
            f"Only a causal MLP or LSTM run can be fine-tuned, under the causal protocol; {config.training.start_from} "
            f"is {base.config.protocol} {base.config.model.head.type}. Leave training.start_from out."
        )
    return base


def inherit(config: Config, base: Model | None) -> Config:
    """`config` with the keys that fix the network's shape taken from `base`. Inputs may go by other names."""
    if base is None:
        return config
    theirs = base.config.model_dump()
    inputs = theirs["data"]["inputs"]
    if config.data.inputs is not None:
        if len(config.data.inputs) != len(inputs):
            names = ", ".join(entry["name"] for entry in inputs) or "none"
            raise TorchHydroError(f"The model to fine-tune has these inputs: {names}. Give data.inputs in that order.")
        inputs = [entry | {"name": own.name} for entry, own in zip(inputs, config.data.inputs, strict=True)]
    data = {f"data.{key}": theirs["data"][key] for key in ("lags", "scaling")}
    return config.updated({"model": theirs["model"], "horizon": theirs["horizon"], "data.inputs": inputs, **data})


def check_base(base: Model, rivers: Rivers, periods: Periods) -> None:
    if base.plan.step != rivers.step:
        raise TorchHydroError(
            f"The model to fine-tune has the step {base.plan.step} and this record {rivers.step}. Set data.resample."
        )
    seen_until = pd.Timestamp(base.plan.periods["test"])
    if seen_until > periods.test and periods.test < periods.end:
        overlap = f"learnt from rows up to {show_time(seen_until)}, inside this test period"
        if shared := set(rivers.frames) & set(base.plan.rivers):
            raise TorchHydroError(f"The model to fine-tune {overlap} of {min(shared)}. Set split.test to that date.")
        log.warning("The model to fine-tune %s. Rivers nearby share their floods, so scores may flatter.", overlap)


def start_from(base: Model, model: Model) -> None:
    """A river that `base` has not met starts as the average of those it has."""
    state = base.network.state_dict()
    if base.network.rivers is not None:
        known = dict(zip(base.plan.rivers, state["rivers"], strict=True))
        state["rivers"] = torch.stack([known.get(name, state["rivers"].mean(0)) for name in model.plan.rivers])
    model.network.load_state_dict(state)
