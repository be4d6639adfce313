"""The settings of `torchhydro pretrain`. Epochs, batches, rates and devices come from `training`."""

from typing import Annotated

from pydantic import Field

from torchhydro.config.section import ConfigSection


class PretrainConfig(ConfigSection):
    name: str = "custom"
    """The name that is stored in the new weights, and shown with their forecasts."""
    width: Annotated[int, Field(ge=8, le=2048)] = 256
    """The number of units in each hidden layer of the network."""
    blocks: Annotated[int, Field(ge=1, le=32)] = 4
    """The number of residual blocks in the part of the network that reads the past."""
    memory: Annotated[int, Field(ge=4, le=1024)] = 64
    """The number of units in the LSTM that reads the weather forecast."""
    decompose: bool = True
    """Give the network the Haar wavelet components of flow and weather. Turn it off to measure what they add."""
    held_out: Annotated[float, Field(ge=0, lt=1)] = 0.08
    """The share of the rivers to set aside for validation. A hash of each river's name picks them, so the choice is
    repeatable."""
