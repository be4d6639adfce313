"""A fit's pretrained part: the weights that it starts from, the columns that it reads, and its adapted copy."""

import logging

import pandas as pd
import torch

from torchhydro.config import Config
from torchhydro.data.panel import Panel
from torchhydro.data.rivers import Rivers
from torchhydro.data.weather import UNIT_NAMES, Weather, find_weather, with_likely_units
from torchhydro.errors import TorchHydroError
from torchhydro.model.fitted import Model
from torchhydro.model.pretrained import PretrainedMember, PretrainedSpec
from torchhydro.pretrained.network import RiverNetwork
from torchhydro.pretrained.weights import read_weights

log = logging.getLogger("torchhydro")


def starting_point(config: Config, training: Rivers, base: Model | None) -> tuple[RiverNetwork, PretrainedSpec] | None:
    """The network to adapt, and how it reads these rivers. A model to fine-tune brings its own copy."""
    if not config.pretrained:
        return None
    if base is not None and base.pretrained is not None and base.config.pretrained == config.pretrained:
        network, name = base.pretrained.network.network, base.pretrained.spec.name
    else:
        # Building it draws random numbers, which must not change the other network's starting weights.
        with torch.random.fork_rng(devices=[]):
            network, name = read_weights(config.pretrained)
    return network, _spec_for(config, training, network, name)


def _spec_for(config: Config, training: Rivers, network: RiverNetwork, name: str) -> PretrainedSpec:
    inputs = [entry.name for entry in config.data.inputs or []]
    rain, temperature = _among(inputs, config.data.rain, "rain"), _among(inputs, config.data.temperature, "temperature")
    # A mean over a day's readings is not its depth of rain, so resampled weather is learnt like any other input.
    labelled = Weather() if config.data.resample else find_weather(inputs, training.units, rain, temperature, ask=False)
    weather = with_likely_units(
        labelled, pd.concat((frame[labelled.columns] for frame in training.frames.values()), ignore_index=True)
    )
    for column in weather.units.keys() - labelled.units.keys():
        log.warning("'%s' has no unit, and by its values is in %s.", column, UNIT_NAMES[weather.units[column]])
    return PretrainedSpec(name=name, sizes=network.settings, weather=weather, adapted=True)


def adapted(model: Model, panel: Panel, network: RiverNetwork, end: pd.Timestamp) -> PretrainedMember:
    """Tuned afresh on what was observed before `end`. It keeps the shares that validation gave the model's own."""
    from torchhydro.training.adaptation import adapt

    assert model.spec.pretrained is not None
    part = PretrainedMember.of(model.spec.pretrained, model.config, len(model.spec.rivers), network)
    adapt(part, panel, end)
    for name in ("mean_shares", "tuned_share", "own_share") if model.pretrained else ():
        part.network.get_buffer(name).copy_(model.pretrained.network.get_buffer(name))  # type: ignore[union-attr]
    return part


def _among(inputs: list[str], wanted: str | None, key: str) -> str | None:
    found = next((name for name in inputs if wanted and name.casefold().startswith(wanted.casefold())), None)
    if wanted and not found:
        raise TorchHydroError(f"data.{key} names '{wanted}', which is not among data.inputs. Add it there.")
    return wanted if wanted in inputs else found
