"""The loss of records-1: what skill and the interval score measure, with a term that keeps quiet rows honest too."""

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from torchhydro.pretrained.records1.network import KNOTS, MEDIAN, Changes, above_floor, quantiles_above_floor
from torchhydro.pretrained.records1.rows import Targets

# In errors of persistence. Beyond it, one flood's error stops growing as a square.
_HUBER = 4.0
_QUANTILE_WEIGHT = 2.0
_LOW_KNOTS = 4
_LOW_TAIL_WEIGHT = 1.5
_QUIET_WEIGHT = 0.35


def record_loss(changes: Changes, room: Tensor, targets: Targets) -> Tensor:
    """`(row, lead)`, weighted."""
    change, gain, weight = targets
    room = room.float()
    error = (above_floor(changes.mean, room) - change) * gain
    of_mean = huber_loss(error, torch.zeros_like(error), reduction="none", delta=_HUBER)
    # A dry bed is placed below the floor, so that a quantile can be exactly zero.
    outcome = change - 0.001 * (change <= -room * 0.999)
    outcome, room = outcome[..., None], room[..., None]
    knots = quantiles_above_floor(changes.knots, changes.knots[..., MEDIAN, None], room)
    levels = knots.new_tensor(KNOTS)
    # The tails' pinball losses are small by nature, and would otherwise be learnt last.
    emphasis = 0.5 / (levels * (1 - levels)).sqrt() / len(KNOTS)
    of_knots = _pinball(outcome - knots, levels) @ emphasis * (gain + _QUIET_WEIGHT * (1 - gain).clamp(min=0))
    # Near the floor, a low quantile is judged by its ratio to the outcome.
    low, seen = (_log_above_floor(values, room) for values in (knots[..., :_LOW_KNOTS], outcome))
    of_low_tail = _pinball(seen - low, levels[:_LOW_KNOTS]) @ emphasis[:_LOW_KNOTS]
    return weight * (of_mean + _QUANTILE_WEIGHT * of_knots + _LOW_TAIL_WEIGHT * of_low_tail)


def _pinball(miss: Tensor, levels: Tensor) -> Tensor:
    return miss * levels - miss.clamp(max=0)


def _log_above_floor(change: Tensor, room: Tensor) -> Tensor:
    """It goes on as a straight line below the floor."""
    share = (change + room) / (0.1 * room + 0.01)
    return share.clamp(min=0).log1p() + share.clamp(min=-3, max=0)
