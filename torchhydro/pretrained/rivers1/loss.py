"""The pretrained network's loss, in pretraining and in adaptation."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from torchhydro.pretrained.rivers1.inputs import LEADS
from torchhydro.pretrained.rivers1.network import KNOTS, Forecast, compress, expansion

_LEAD_WEIGHTS = (4.0, 1.5, 1.0, 1.0, 0.8, 0.8, 0.8, 0.3, 0.3, 0.3)
_HUBER = 6.0
# At 1 the pinball loss is in real units and only floods count; at 0 every day counts alike.
_FLOOD_EMPHASIS = 0.7


class Targets(NamedTuple):
    flow: Tensor
    """`(row, lead)`, NaN where missing."""
    spread: Tensor
    """`(row, lead)`: persistence's root mean square error on the row's river."""
    weight: Tensor
    """`(row, 1)`: one over the chance that the row was drawn."""

    def at(self, rows: Tensor | slice) -> "Targets":
        return Targets(*(field[rows] for field in self))


def persistence_spread(flow: np.ndarray, leads: int = LEADS) -> np.ndarray:
    squares = [np.square(flow[lead:] - flow[:-lead]) for lead in range(1, leads + 1)]
    spread = np.sqrt([np.nansum(one) / max(np.isfinite(one).sum(), 1) for one in squares])
    return np.maximum(spread, max(1e-3 * np.nanmean(np.abs(flow)), 1e-12))


def sampling_chance(recent_change: Tensor, changes: Tensor) -> Tensor:
    """From changes over `Targets.spread`. A few large ones hold most of the error, so they are drawn more often."""
    changes = changes.nan_to_num(0.0).abs()
    size = 0.5 * changes[:, 0] + 0.2 * changes.square().mean(1).sqrt() + 0.15 * recent_change.abs()
    return (0.08 + size).clamp(max=1)


def river_loss(forecast: Forecast, last: Tensor, scale: Tensor, targets: Targets) -> Tensor:
    """`(row,)`: Huber's loss on the mean, plus the pinball loss of the quantiles."""
    known = ~targets.flow.isnan()
    observed = targets.flow.where(known, last)
    error = (forecast.mean - observed) / targets.spread
    loss = huber_loss(error, torch.zeros_like(error), reduction="none", delta=_HUBER)

    # A quantile is the same on any rising scale, and a weight that ignores the outcome does not move it.
    miss = compress(observed, last, scale)[..., None] - forecast.knots
    slope = 3 * expansion(forecast.knots.detach(), last[..., None], scale[..., None]) / targets.spread[..., None]
    weight = (slope.log() * _FLOOD_EMPHASIS).exp().clamp(max=12) * (miss.new_tensor(KNOTS) - (miss < 0).float())
    loss = loss + (weight * miss).mean(-1)

    leads = loss.new_tensor(_LEAD_WEIGHTS[: loss.shape[1]])
    return (loss * known * targets.weight) @ (leads / leads.sum())
