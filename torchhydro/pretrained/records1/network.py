"""The network: residual perceptrons read the origin, and a gated one, shared by all leads, weighs the guides."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, pad, silu, softplus

from torchhydro.layers import LearnableWavelet
from torchhydro.pretrained.records1.features import WINDOW, Features
from torchhydro.pretrained.records1.series import ratio

KNOTS = (0.005, 0.025, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.975, 0.995)
"""The quantiles that the network gives. Others are read between them."""
MEDIAN = KNOTS.index(0.5)
# How many of each `features_at` gives.
ORIGIN_FEATURES, LEAD_FEATURES, GUIDES, WINDOWS = 83, 54, 12, 3
_BANK_LEVELS = 3
_BANK_LAGS = (0, 1, 2, 3, 5, 8, 12, 17)
# Room to fall, in units, that stands for no floor at all.
_NO_FLOOR = 1e4


class Inputs(NamedTuple):
    """`Features` as float32 matrices. Each has a first axis of rows, one for each origin of each record."""

    windows: Tensor
    """`(row, window, WINDOW)`"""
    origin: Tensor
    """`(row, feature)`"""
    lead: Tensor
    """`(row, lead, feature)`"""
    guides: Tensor
    """`(row, lead, guide)`"""
    room: Tensor
    """`(row, lead)`: how many units the target can fall."""

    @classmethod
    def of(cls, features: Features) -> "Inputs":
        windows, origin, lead, guides = (
            torch.stack([value.float() for value in named.values()]).movedim(0, axis)
            for named, axis in zip(features[:4], (2, 2, 3, 3), strict=True)
        )
        room = ratio(features.last[..., None], features.unit).clamp(max=_NO_FLOOR)
        room = room.where(features.has_floor[..., None], _NO_FLOOR).float()
        fields = (windows.clamp(-300, 300), origin.clamp(-8, 8), lead.clamp(-8, 8), guides, room)
        return cls(*(field.flatten(0, 1) for field in fields))

    def at(self, rows: Tensor | slice) -> "Inputs":
        return Inputs(*(field[rows] for field in self))


class Changes(NamedTuple):
    """Forecasts of the change from the origin, in units, before `above_floor` bends a fall."""

    mean: Tensor
    """`(row, lead)`"""
    knots: Tensor
    """`(row, lead, knot)`, increasing."""


class RecordNetwork(nn.Module):
    """Forecasts a mean and quantiles at any lead.

    Args:
        width: Units in the perceptrons that read the origin.
        blocks: How many of those there are.
        lead_width: Units in the perceptron that reads each lead.
        encoder: Whether the latest steps are read as they are, or through a learnable causal filter bank.
    """

    def __init__(
        self, width: int, blocks: int, lead_width: int, encoder: Literal["lags", "filter_bank"] = "lags"
    ) -> None:
        super().__init__()
        self.settings = {"width": width, "blocks": blocks, "lead_width": lead_width, "encoder": encoder}
        self.encoder = FilterBank() if encoder == "filter_bank" else nn.Identity()
        self.entry = nn.Linear(WINDOWS * WINDOW + ORIGIN_FEATURES, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)) for _ in range(blocks)
        )
        self.handover = nn.Linear(width, 3 * lead_width)
        self.lead_entry = nn.Linear(LEAD_FEATURES, lead_width)
        self.lead_block = nn.Linear(lead_width, lead_width)
        self.readout = nn.Linear(lead_width, GUIDES + 3 + len(KNOTS))
        with torch.no_grad():
            self.readout.weight.mul_(0.05)
            self.readout.bias.zero_()

    def forward(self, inputs: Inputs) -> Changes:
        with torch.autocast(inputs.origin.device.type, enabled=False):
            windows = _squashed(self.encoder(inputs.windows.float())).flatten(1)
        state = self.entry(torch.cat([windows.to(inputs.origin.dtype), inputs.origin], -1))
        for block in self.blocks:
            state = state + block(layer_norm(state, state.shape[-1:]))
        shift, gate, second_shift = self.handover(layer_norm(state, state.shape[-1:]))[:, None].chunk(3, -1)
        hidden = silu(self.lead_entry(inputs.lead) + shift) * (1 + gate)
        hidden = hidden + silu(self.lead_block(hidden) + second_shift)
        return _changes(self.readout(hidden).float(), inputs.guides.float())


class FilterBank(nn.Module):
    """Each window's learnable wavelet bands at a few lags: as many values as the window has, over the same span."""

    def __init__(self) -> None:
        super().__init__()
        self.banks = nn.ModuleList(LearnableWavelet("haar", _BANK_LEVELS, "causal") for _ in range(WINDOWS))

    def forward(self, windows: Tensor) -> Tensor:
        # A bank is linear, so its response to each impulse gives it as one small matrix.
        impulses, steps = torch.eye(WINDOW, device=windows.device), [WINDOW - 1 - lag for lag in _BANK_LAGS]
        matrices = torch.stack([bank(impulses)[..., steps].flatten(1) for bank in self.banks])
        return 2 * (windows.transpose(0, 1) @ matrices).transpose(0, 1)


def above_floor(change: Tensor, room: Tensor) -> Tensor:
    """Bends a fall so that it tends to a little below the floor, which lets a dry bed have a chance of its own."""
    depth = 1.01 * room + 0.003
    return change.clamp(min=0) + depth * (change.clamp(max=0) / depth).expm1()


def quantiles_above_floor(changes: Tensor, median: Tensor, room: Tensor) -> Tensor:
    """The same for quantiles. Where the median is a rise, the bend starts there, as a skewed flow's low tail does."""
    pivot = median.clamp(min=0)
    return pivot + above_floor(changes - pivot, room + pivot)


def _squashed(values: Tensor) -> Tensor:
    """Linear near zero, and a square root far from it."""
    return 1.5 * values * (1 + values.abs()).rsqrt()


def _changes(outputs: Tensor, guides: Tensor) -> Changes:
    weights, (rise, share, width, centre), gaps = (
        outputs[..., :GUIDES],
        outputs[..., GUIDES : GUIDES + 4].unbind(-1),
        outputs[..., GUIDES + 4 :],
    )
    # Until it has learnt better, the network takes a third of each regression.
    mean = 0.5 * (weights * guides).sum(-1) + guides[..., :2].sum(-1) / 3 + 0.3 * _sinh(rise)
    steps = pad(softplus(gaps - 0.5), (1, 0)).cumsum(-1)
    offsets = _sinh(steps - steps[..., MEDIAN, None] + centre[..., None])
    return Changes(mean, (mean * (1 + share))[..., None] + 0.25 * width.clamp(-6, 6).exp()[..., None] * offsets)


def _sinh(values: Tensor) -> Tensor:
    grown = values.clamp(-9, 9).exp()
    return (grown - 1 / grown) / 2
