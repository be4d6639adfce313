"""The pretrained network: perceptrons read the past, and an LSTM walks through the weather of the leads."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, pad, softplus

from torchhydro.heads import LSTM, MLP
from torchhydro.pretrained.rivers1.inputs import FLOW_INPUTS, LEAD_INPUTS, LEADS, WEATHER_INPUTS, Inputs

KNOTS = (0.005, 0.025, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.975, 0.995)
"""The quantiles that the network gives. Others are read between them."""
_MEDIAN = KNOTS.index(0.5)
_OUTPUTS = 3 + len(KNOTS)
_CONTEXT = 16
# Quantiles are changes on an asinh scale, which is linear below this share of `Inputs.scale`.
_LINEAR_SHARE = 0.1
# A dry bed stands this far below the least flow on that scale, so that a quantile can be exactly zero.
_DRY_STEP = 0.5


class Forecast(NamedTuple):
    mean: Tensor
    """`(row, lead)`, in the flow's unit."""
    knots: Tensor
    """`(row, lead, knot)`, increasing, on the scale of `compress`."""


class RiverNetwork(nn.Module):
    """Args:
    width: Units in the residual stream.
    blocks: Residual perceptrons.
    memory: Units in the LSTM's state.
    decompose: Whether its inputs include the wavelet bands.
    """

    centre: Tensor
    spread: Tensor

    def __init__(self, width: int, blocks: int, memory: int, decompose: bool = True) -> None:
        super().__init__()
        self.settings = {"width": width, "blocks": blocks, "memory": memory, "decompose": decompose}
        self.decompose = decompose
        self.register_buffer("centre", torch.zeros(FLOW_INPUTS + WEATHER_INPUTS))
        self.register_buffer("spread", torch.ones(FLOW_INPUTS + WEATHER_INPUTS))
        self.entry = nn.Linear(FLOW_INPUTS + WEATHER_INPUTS, width)
        self.blocks = nn.ModuleList(_perceptron(width, width, width) for _ in range(blocks))
        self.outlook = nn.Linear(width, LEADS * _OUTPUTS)
        self.handover = nn.Linear(width, 3 * memory + _CONTEXT)
        self.lstm = LSTM(LEAD_INPUTS + _CONTEXT, memory, hidden=memory, dropout=0.0, perceptrons=0)
        self.readout = nn.Linear(memory, _OUTPUTS)
        with torch.no_grad():
            for last in (self.outlook, self.readout):
                last.weight.mul_(0.1)

    def standardize(self, inputs: Inputs) -> None:
        """Learn each input's centre and spread. Those of the weather come from rows that have it."""
        weather = inputs.weather[inputs.weather[:, 0] > 0]
        parts = [inputs.flow, weather if len(weather) > 1 else inputs.weather]
        self.centre.copy_(torch.cat([part.mean(0) for part in parts]))
        self.spread.copy_(torch.cat([part.std(0) for part in parts]).clamp(min=0.3))
        self.centre[FLOW_INPUTS], self.spread[FLOW_INPUTS] = 0, 1

    def embed(self, inputs: Inputs) -> Tensor:
        values = (torch.cat([inputs.flow, inputs.weather], -1) - self.centre) / self.spread
        has_weather = inputs.weather[:, :1]
        return self.entry(torch.cat([values[:, :FLOW_INPUTS], values[:, FLOW_INPUTS:] * has_weather], -1))

    def encode(self, state: Tensor) -> Tensor:
        for block in self.blocks:
            state = state + cast(MLP, block).members(layer_norm(state, state.shape[-1:])).squeeze(0)
        return state

    def without_weather_ahead(self, state: Tensor) -> Tensor:
        """`(row, lead, output)`"""
        return self.outlook(state).unflatten(-1, (LEADS, _OUTPUTS))

    def with_weather_ahead(self, state: Tensor, leads: Tensor) -> Tensor:
        """What to add to `without_weather_ahead`. The LSTM runs forward, so no lead sees a later one's weather."""
        memory = self.readout.in_features
        hidden, cell, gate, context = self.handover(state).split([memory, memory, memory, _CONTEXT], -1)
        steps = torch.cat([leads, context[:, None].expand(-1, leads.shape[1], -1)], -1)
        states = self.lstm.cells[0](steps, (hidden[None].contiguous(), cell[None].contiguous()))[0]
        change = self.readout(nn.functional.silu(self.lstm.readouts[0](states) + gate[:, None]))
        return change * leads[..., :1].cummax(1).values

    def outputs(self, state: Tensor, leads: Tensor) -> Tensor:
        return self.without_weather_ahead(state)[:, : leads.shape[1]] + self.with_weather_ahead(state, leads)

    def forward(self, inputs: Inputs) -> Forecast:
        return to_forecast(self.outputs(self.encode(self.embed(inputs)), inputs.leads), inputs.last, inputs.scale)


def to_forecast(outputs: Tensor, last: Tensor, scale: Tensor) -> Forecast:
    """The mean is a fall that cannot pass zero, plus a rise that cannot grow exponentially."""
    fall, rise, gain = softplus(outputs[..., :3] - 1).unbind(-1)
    mean = last - last * (scale * fall / (last + 1e-3 * scale)).tanh() + scale * rise * (1 + gain)
    gaps = softplus(outputs[..., 4:] - 0.5)
    steps = pad(gaps, (1, 0)).cumsum(-1)
    return Forecast(mean, 2 * outputs[..., 3:4] + steps - steps[..., _MEDIAN : _MEDIAN + 1])


def compress(flow: Tensor, last: Tensor, scale: Tensor) -> Tensor:
    """The knots' scale. A fall counts by its ratio: from a flood, baseflow and a dry bed are much the same change."""
    change, height = flow.clamp(min=0) - last, _height(last, scale)
    change = change.clamp(min=0) + height * (change.clamp(max=0) / height).log1p()
    return (change / (_LINEAR_SHARE * scale)).asinh() - _DRY_STEP * (flow <= 0)


def expand(compressed: Tensor, last: Tensor, scale: Tensor) -> Tensor:
    """The inverse of `compress`. It is below zero for a dry bed."""
    change, height = _LINEAR_SHARE * scale * compressed.clamp(-14, 14).sinh(), _height(last, scale)
    return last + change.clamp(min=0) + height * (change.clamp(max=0) / height).expm1()


def expansion(compressed: Tensor, last: Tensor, scale: Tensor) -> Tensor:
    """About the slope of `expand`."""
    compressed = compressed.clamp(-9, 9)
    fall = (_LINEAR_SHARE * scale * compressed.sinh()).clamp(max=0) / _height(last, scale)
    return _LINEAR_SHARE * scale * (1 + compressed.abs().exp()) / 2 * fall.clamp(min=-3).exp()


def _height(last: Tensor, scale: Tensor) -> Tensor:
    """Of the last flow above the level that a fall tends to, which is a little below zero."""
    return 1.005 * last + 0.01 * scale


def _perceptron(features: int, outputs: int, hidden: int) -> MLP:
    return MLP(features, outputs, hidden=hidden, depth=1, activation="silu", dropout=0.0, ensemble=1)
