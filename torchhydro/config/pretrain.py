"""The settings of `torchhydro pretrain`. Epochs, batches, rates and devices come from `training`."""

from typing import Annotated

from pydantic import Field

from torchhydro.config.section import ConfigSection


class PretrainConfig(ConfigSection):
    name: str = "custom"
    """The version name that the weights carry."""
    width: Annotated[int, Field(ge=8, le=2048)] = 256
    """Units in each perceptron."""
    blocks: Annotated[int, Field(ge=1, le=32)] = 4
    """Residual perceptrons that read the past."""
    memory: Annotated[int, Field(ge=4, le=1024)] = 64
    """Units in the LSTM that reads the weather ahead."""
    decompose: bool = True
    """Give the network the Haar bands of flow and weather. Turn it off to measure what they add."""
    held_out: Annotated[float, Field(ge=0, lt=1)] = 0.08
    """The share of rivers that is set aside for validation, picked by a hash of their names."""
