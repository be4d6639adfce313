"""From the network's knots to any quantile, widened or narrowed by the errors already observed."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchhydro.pretrained.rivers1.network import KNOTS, compress, expand
from torchhydro.pretrained.rivers1.stores import earlier

ERROR_DAYS = 365
_TAIL = 0.05
_LOW, _MEDIAN, _HIGH = (KNOTS.index(level) for level in (_TAIL, 0.5, 1 - _TAIL))
# The network's own word counts as this many days, so that one flood or one season cannot decide.
_PRIOR_DAYS = 150
_FACTORS = (0.8, 2.0)
# A year's misses call for a stretch of this logarithm by chance alone, and following them makes intervals worse.
_CHANCE_STRETCH = 0.1
# A miss is counted by degrees within this distance of the bound, so that rounding cannot decide it.
_SOFTNESS = 0.02
_POOLED_LEADS = 4.0


def widening(knots: Tensor, last: Tensor, scale: Tensor, observed: Tensor, pools_leads: bool) -> Tensor:
    """`(..., origin, lead, side)`: how far to stretch each side, for the errors that were known at the origin.

    Origins are consecutive days. `observed` is `(..., origin, lead)`, and NaN where an error is not to count. With
    `pools_leads` each lead also counts the errors of the leads before it, so that chance does not make the fan ragged.
    """
    outcome = compress(observed.nan_to_num(0.0), last, scale)
    low, high = knots[..., _LOW], knots[..., _HIGH]
    # A dry bed cannot fall, and its many sure days would narrow the wet season's intervals.
    counted = torch.stack([expand(low, last, scale) > 0, (last > 0).expand_as(low)], -1) & ~observed.isnan()[..., None]
    misses = (torch.stack([low - outcome, outcome - high], -1) / _SOFTNESS).sigmoid() * counted
    totals = torch.stack([misses.double(), counted.double()]).movedim(-3, -1).cumsum(-1)
    known = torch.stack([earlier(total, lead) for lead, total in enumerate(totals.unbind(-3), 1)], -3)
    missed, days = (known - earlier(known, ERROR_DAYS)).movedim(-1, -3).unbind(0)
    if pools_leads:
        lead = torch.arange(missed.shape[-2], dtype=missed.dtype, device=missed.device)
        # Never those of later leads, which depend on how far the weather ahead reaches.
        weights = (lead / _POOLED_LEADS).where(lead <= lead[:, None], -torch.inf).softmax(-1)
        missed, days = weights @ missed, weights @ days
    rate = (missed + _TAIL * _PRIOR_DAYS) / (days + _PRIOR_DAYS)
    # Tails are near exponential on the knots' scale, so this stretch would have given the right rate.
    stretch = math.log(2 * _TAIL) / (2 * rate.clamp(max=0.4)).log()
    return softshrink(stretch.log(), _CHANCE_STRETCH).exp().clamp(*_FACTORS)


def widened(knots: Tensor, factors: Tensor) -> Tensor:
    median = knots[..., _MEDIAN : _MEDIAN + 1].double()
    offsets = knots.double() - median
    return median + offsets * torch.where(offsets < 0, factors[..., :1], factors[..., 1:])


def envelope(measured: Tensor, forecast: Tensor) -> Tensor:
    """Doubt about the weather ahead widens each side, and leaves the median with the weather as it was given."""
    low, high = slice(_MEDIAN), slice(_MEDIAN + 1, None)
    sides = [measured[..., low].minimum(forecast[..., low]), measured[..., high].maximum(forecast[..., high])]
    return torch.cat([sides[0], measured[..., _MEDIAN, None], sides[1]], -1)


def quantiles_at(levels: np.ndarray, knots: Tensor, last: Tensor, scale: Tensor) -> Tensor:
    """`(..., lead, level)` in the flow's unit: straight lines in log odds between the knots, and beyond the ends."""
    given, wanted = (np.log(odds / (1 - odds)) for odds in (np.array(KNOTS), levels))
    below = np.clip(given.searchsorted(wanted) - 1, 0, len(given) - 2)
    share = torch.tensor((wanted - given[below]) / np.diff(given)[below], device=knots.device)
    lower, upper = (knots.index_select(-1, torch.tensor(at, device=knots.device)) for at in (below, below + 1))
    return expand(lower + share * (upper - lower), last[..., None], scale[..., None]).clamp(min=0)
