"""From the network's knots to any quantile, widened or narrowed by the errors already observed."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softshrink

from torchhydro.pretrained.records1.network import KNOTS, MEDIAN, quantiles_above_floor
from torchhydro.pretrained.records1.record import RECENT
from torchhydro.pretrained.records1.series import at, last_reading, trailing_sum

_TAIL = 0.05
_LOW, _HIGH = KNOTS.index(_TAIL), KNOTS.index(0.95)
# The network's own word counts as this many independent errors, so that one flood cannot decide.
_PRIOR_ERRORS = 60
_FACTORS = (0.8, 2.0)
# Misses call for a stretch of this logarithm by chance alone, and following them makes ranges worse.
_CHANCE_STRETCH = 0.08
# A miss is counted by degrees within this share of the range, so that rounding cannot decide it.
_SOFTNESS = 0.01
_LONGEST_OUTAGE = 128
_OUTAGE_FACTORS = (1.25, 4.0)


def widening(knots: Tensor, room: Tensor, outcomes: Tensor, rows: Tensor) -> Tensor:
    """`(batch, row, lead, side)`: how far to stretch each side, for the errors that were known at each of `rows`.

    Args:
        knots: `(batch, origin, lead, knot)`, for consecutive origins and for every lead from 1.
        room: `(batch, origin, lead)`, as `above_floor` takes it.
        outcomes: The changes that came, in the same shape and units, with NaN where an error is not to count.
        rows: Which of the origins are wanted.
    """
    low, high = (quantiles_above_floor(knots[..., knot], knots[..., MEDIAN], room) for knot in (_LOW, _HIGH))
    beyond = torch.stack([low - outcomes.nan_to_num(0.0), outcomes.nan_to_num(0.0) - high], -1)
    # A dry bed cannot fall, and its many sure steps would narrow the wet season's ranges.
    counted = torch.stack([low > -room, room > 0], -1) & ~outcomes.isnan()[..., None]
    misses = (beyond / (_SOFTNESS * (high - low + 1e-6))[..., None] - 2).sigmoid() * counted
    totals = pad(torch.stack([misses.double(), counted.double()]).cumsum(2), (0, 0, 0, 0, 1, 0))
    lead = torch.arange(knots.shape[2], device=rows.device)
    newest = rows[:, None] - lead
    recent = totals[:, :, newest.clamp(min=0), lead] - totals[:, :, (newest - RECENT).clamp(min=0), lead]
    # Each lead draws on those before it, which keeps the fan smooth. Errors that overlap count for less.
    steps = (lead + 1).double()
    nearness = (steps / steps[:, None]).square().tril()
    missed, errors = (nearness / nearness.sum(1, keepdim=True) / steps[:, None].sqrt()) @ recent
    rate = (missed + _TAIL * _PRIOR_ERRORS) / (errors + _PRIOR_ERRORS)
    # Tails are near exponential, so this stretch would have given the right rate.
    stretch = math.log(2 * _TAIL) / (2 * rate.clamp(max=0.4)).log()
    return softshrink(stretch.log(), _CHANCE_STRETCH).exp().clamp(*_FACTORS)


def outage_widening(gauges: Tensor, origins: Tensor, regression_error: Tensor) -> Tensor:
    """`(batch, origin, lead)`: how far to stretch a range for gauges that have gone out, which look calm but are not.

    Args:
        gauges: `(batch, gauge, step)`
        origins: `(batch, origin)`
        regression_error: `(batch, origin, lead)`: the logarithm of the share of variance that the regression has
            lately left unexplained. The more it explained, the more a gauge is missed.
    """
    seen = ~gauges.isnan()
    latest = at(last_reading(seen), origins)
    age = origins[:, None] - latest
    # The network knows what to make of a gauge that is always read less often, or that has long been gone.
    was_regular = trailing_sum(seen.double(), 16).gather(-1, latest.clamp(min=0)) > 13
    is_out = (was_regular & (age > 0) & (age <= _LONGEST_OUTAGE)).double()
    share = (is_out * (age / 3).clamp(max=1)).sum(1) / was_regular.sum(1).clamp(min=1)
    return 1 + share[..., None] * ((-regression_error / 2).exp().clamp(*_OUTAGE_FACTORS) - 1)


def widened(knots: Tensor, factors: Tensor) -> Tensor:
    """`(..., knot)` stretched about the median by `(..., side)` factors."""
    median = knots[..., MEDIAN, None].double()
    offsets = knots.double() - median
    return median + offsets * torch.where(offsets < 0, factors[..., :1], factors[..., 1:])


def envelope(measured: Tensor, forecast: Tensor) -> Tensor:
    """Doubt about the inputs ahead widens each side, and leaves the median with those inputs as they were given."""
    side = torch.arange(len(KNOTS), device=measured.device) - MEDIAN
    return measured.minimum(forecast).where(side < 0, measured.maximum(forecast).where(side > 0, measured))


def between_knots(probabilities: np.ndarray, knots: Tensor) -> Tensor:
    """`(..., probability)`: straight lines in log odds between the `(..., knot)` knots, and beyond their ends."""
    given, wanted = (np.log(chances / (1 - chances)) for chances in (np.array(KNOTS), probabilities))
    below = np.clip(given.searchsorted(wanted) - 1, 0, len(given) - 2)
    share = torch.tensor((wanted - given[below]) / np.diff(given)[below], device=knots.device)
    lower, upper = (knots.index_select(-1, torch.tensor(at, device=knots.device)) for at in (below, below + 1))
    return lower + share * (upper - lower)
