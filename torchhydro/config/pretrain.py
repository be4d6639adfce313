"""The settings of `torchhydro pretrain`. Epochs, batches, rates and devices come from `training`."""

from typing import Annotated, Literal

from pydantic import Field

from torchhydro.config.section import ConfigSection


class PretrainConfig(ConfigSection):
    name: str = "custom"
    """The name that is stored in the new weights, and shown with their forecasts."""
    family: Literal["rivers-1", "records-1"] | None = None
    """The kind of network to make. By default `rivers-1` for daily flow, and `records-1` for any other records."""
    simulated: Annotated[float, Field(ge=0, le=1)] = 0.42
    """For `records-1`, the share of training that is on made-up rivers, most of them hourly."""
    width: Annotated[int, Field(ge=8, le=2048)] = 256
    """The number of units in each hidden layer of the network."""
    blocks: Annotated[int, Field(ge=1, le=32)] = 4
    """The number of residual blocks in the part of the network that reads the past."""
    memory: Annotated[int, Field(ge=4, le=1024)] = 64
    """The number of units in the part that reads the leads: the LSTM of `rivers-1`, the last block of `records-1`."""
    decompose: bool = True
    """Give the network wavelet components of its inputs: Haar's for `rivers-1`, and learnt ones for `records-1`. Turn
    it off to measure what they add."""
    held_out: Annotated[float, Field(ge=0, lt=1)] = 0.08
    """The share of the rivers to set aside for validation. A hash of each river's name picks them, so the choice is
    repeatable."""
