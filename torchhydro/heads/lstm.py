"""A recurrent head."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchhydro.heads.base import Head
from torchhydro.heads.mlp import MLP
from torchhydro.settings import Annotated, Field, SearchSpace, checked


class LSTM(Head):
    """A recurrent network that reads the past in time order. Small MLPs forecast from its last state and newest input.

    A config's defaults differ from this constructor's: `hidden=24, dropout=0.2, perceptrons=10`.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        hidden: The number of units in the LSTM's state.
        depth: The number of stacked LSTM layers.
        dropout: The share of the last state's units that is dropped at random in training.
        ensemble: The number of LSTMs, whose forecasts are averaged.
        perceptrons: The number of MLPs that read each LSTM, and whose forecasts are averaged. With 0, the forecast is
            a linear function of the LSTM's state.
    """

    search_space: ClassVar[SearchSpace] = {
        "hidden": {"low": 12, "high": 64, "log": True},
        "dropout": {"low": 0.0, "high": 0.4},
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
        perceptrons: Annotated[int, Field(ge=0, le=100)] = 0,
    ) -> None:
        super().__init__(features, outputs)
        self.cells = nn.ModuleList(nn.LSTM(features, hidden, depth, batch_first=True) for _ in range(ensemble))
        self.readouts = nn.ModuleList(
            MLP(hidden + features, outputs, ensemble=perceptrons) if perceptrons else nn.Linear(hidden, outputs)
            for _ in range(ensemble)
        )
        self.dropout = nn.Dropout(dropout)

    def config_defaults(self) -> dict[str, Any]:
        # The memory holds the slow changes, so further levels would only be more inputs to overfit.
        return {"model.memory": 180, "model.layers": [{"type": "modwt", "wavelet": "haar", "levels": 1}]}

    def use_river_embedding(self, embedding_size: int) -> None:
        for readout in self.readouts:
            if isinstance(readout, MLP):
                readout.use_river_embedding(embedding_size)

    def members(self, x: Tensor) -> Tensor:
        outputs = []
        for cell, readout in zip(self.cells, self.readouts, strict=True):
            state = self.dropout(cell(x)[0][:, -1])
            if isinstance(readout, MLP):
                # The newest step matters most. It bypasses the LSTM, which leaves the state free for older steps.
                outputs.append(readout.members(torch.cat([state, x[:, -1]], dim=1)))
            else:
                outputs.append(readout(state).unsqueeze(0))
        return torch.cat(outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.members(x).mean(0)
