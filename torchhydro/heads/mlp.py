"""A multilayer perceptron, as an ensemble of seeds that train together."""

from itertools import pairwise
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchhydro.heads.base import Head
from torchhydro.settings import Annotated, Field, Literal, SearchSpace, checked

_ACTIVATIONS = {"relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh, "sigmoid": nn.Sigmoid}


class MLP(Head):
    """The mean of several small neural networks (multilayer perceptrons) that start from different weights.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        hidden: The number of units in each hidden layer.
        depth: The number of hidden layers.
        activation: The activation function of the hidden units.
        dropout: The share of the last hidden layer's units that is dropped at random in training.
        ensemble: The number of networks, whose forecasts are averaged.
    """

    search_space: ClassVar[SearchSpace] = {
        "hidden": {"low": 24, "high": 64, "log": True},
        "depth": {"low": 2, "high": 3},
        "dropout": {"low": 0.0, "high": 0.2},
    }

    @checked
    def __init__(
        self,
        features: int,
        outputs: int,
        hidden: Annotated[int, Field(ge=1, le=4096)] = 32,
        depth: Annotated[int, Field(ge=1, le=16)] = 2,
        activation: Literal["relu", "silu", "tanh", "sigmoid"] = "relu",
        dropout: Annotated[float, Field(ge=0, lt=1)] = 0.1,
        ensemble: Annotated[int, Field(ge=1, le=100)] = 10,
    ) -> None:
        super().__init__(features, outputs)
        sizes = list(pairwise([features, *[hidden] * depth, outputs]))
        weights = [torch.empty(ensemble, into, out).uniform_(-1, 1) / into**0.5 for into, out in sizes]
        # A small last layer starts the forecast near persistence.
        self.weights = nn.ParameterList([*weights[:-1], 0.1 * weights[-1]])
        self.biases = nn.ParameterList([torch.zeros(ensemble, out) for _, out in sizes])
        self.activation = _ACTIVATIONS[activation]()
        self.dropout = nn.Dropout(dropout)
        self.gains: nn.Parameter | None = None

    def use_river_embedding(self, embedding_size: int) -> None:
        # As an input, a river's embedding can only shift the first layer's units. These gains let it scale them too.
        seeds, _, hidden = self.weights[0].shape
        self.gains = nn.Parameter(self.weights[0].new_zeros(seeds, embedding_size, hidden))

    def members(self, x: Tensor) -> Tensor:
        *hidden_layers, (last_weight, last_bias) = zip(self.weights, self.biases, strict=True)
        x = inputs = x.expand(len(last_weight), -1, -1)
        for depth, (weight, bias) in enumerate(hidden_layers):
            x = self.activation(torch.baddbmm(bias.unsqueeze(1), x, weight))
            if depth == 0 and self.gains is not None:
                x = x * torch.baddbmm(x.new_ones(1), inputs[..., -self.gains.shape[1] :], self.gains)
        if self.training and self.dropout.p:
            # Drawing random numbers costs as much as a layer, so the networks share one mask.
            x = x * self.dropout(torch.ones_like(x[0]))
        return torch.baddbmm(last_bias.unsqueeze(1), x, last_weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.members(x).mean(0)
