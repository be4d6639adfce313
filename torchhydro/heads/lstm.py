"""A recurrent head."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchhydro.heads.base import Head
from torchhydro.settings import Annotated, Field, SearchSpace, checked


class LSTM(Head):
    """Reads the lags in time order and forecasts from its last state.

    Args:
        features: The width of its input.
        outputs: The number of leads.
        hidden: Units in the state.
        depth: Stacked layers.
        dropout: The share of the last state that is dropped in training.
        ensemble: Networks to average.
    """

    search_space: ClassVar[SearchSpace] = {
        "hidden": {"low": 16, "high": 128, "log": True},
        "dropout": {"low": 0.0, "high": 0.5},
    }
    reads_sequence = True

    @checked
    def __init__(
        self,
        features: int,
        outputs: int,
        hidden: Annotated[int, Field(ge=1, le=4096)] = 48,
        depth: Annotated[int, Field(ge=1, le=16)] = 1,
        dropout: Annotated[float, Field(ge=0, lt=1)] = 0.1,
        ensemble: Annotated[int, Field(ge=1, le=100)] = 1,
    ) -> None:
        super().__init__(features, outputs)
        self.cells = nn.ModuleList(nn.LSTM(features, hidden, depth, batch_first=True) for _ in range(ensemble))
        self.readouts = nn.ModuleList(nn.Linear(hidden, outputs) for _ in range(ensemble))
        self.dropout = nn.Dropout(dropout)

    def config_defaults(self) -> dict[str, Any]:
        return {"data.lags": 10}

    def members(self, x: Tensor) -> Tensor:
        pairs = zip(self.cells, self.readouts, strict=True)
        return torch.stack([readout(self.dropout(cell(x)[0][:, -1])) for cell, readout in pairs])

    def forward(self, x: Tensor) -> Tensor:
        return self.members(x).mean(0)
