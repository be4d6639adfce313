"""Records unlike any that rivers-1 learnt from, brought back to what it knows. Ordinary records pass unchanged."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhydro.pretrained.rivers1.days import Days
from torchhydro.pretrained.rivers1.inputs import FLOW_INPUTS
from torchhydro.pretrained.rivers1.signature import SIGNATURE_DAYS, Signature
from torchhydro.pretrained.rivers1.stores import earlier

_FEWEST_MOVES = 10
_FEWEST_HELD_DAYS = 45
_FEWEST_RAIN_DAYS = 30
_USUAL_RAIN = 2.8  # mm a day
# Until a record shows otherwise, a day's change is this share of the flow. That belief counts as a few days.
_USUAL_CHANGE, _USUAL_CHANGE_DAYS = 0.5, 5
_LONGEST_SPACING = 15
_MOST_PAIRED = 0.25
_DOUBT_POWER = 0.2
_SPACING_DAYS, _FEWEST_SPACINGS = 60, 6
# Over so many days, the network's squared error may be this many times persistence's. At the last figure it yields.
_LOSING_A_LITTLE = (365, 1.2, 1.8)
_LOSING_BY_FAR = ((365, 10.0, 20.0), (90, 200.0, 400.0))
_FEWEST_ERROR_DAYS = 45
# Revision 1 keeps its forecasts but where they are plainly wrong: this far beyond a record of this many years.
_PLAINLY_BEYOND, _PLAINLY_YEARS = 1.5, 2.0
_GENTLE_POWER = 0.6


def with_usual_traits(signature: Signature, days: Days, ends: Tensor, origins: Tensor, centre: Tensor) -> Signature:
    """Signatures in which an average river's traits stand in for those that the record is too thin to give.

    Args:
        signature: One for each origin.
        days: The record.
        ends: The last day that each signature was made from.
        origins: The days forecast from. The flow up to then gives the river its size, where the signature has none.
        centre: The network's mean inputs, which end with the traits.
    """
    flowing, moves = days.seen & (days.flow > 0), days.change != 0
    pairs = _trailing_sum(flowing & days.paired, origins)
    # A river that has long been held at one flow is no average river.
    is_held = (pairs >= _FEWEST_HELD_DAYS) & (_trailing_sum(moves, origins) == 0)
    no_flow = ((_trailing_sum(moves, ends) < _FEWEST_MOVES) & ~is_held)[:, None]
    no_weather = no_flow | (_trailing_sum(days.has_rain & days.paired, ends) < _FEWEST_RAIN_DAYS)[:, None]
    if not no_flow.any() and not (no_weather.any() and days.has_rain.any()):
        return signature
    count = _trailing_sum(flowing, origins)
    mean = (_trailing_sum(days.flow * flowing, origins) / count.clamp(min=1)).clamp(min=1e-12)
    belief = _USUAL_CHANGE_DAYS / (pairs + _USUAL_CHANGE_DAYS)
    seen = _trailing_sum(days.change.square(), origins) / (pairs + _USUAL_CHANGE_DAYS)
    change = (seen + (belief * _USUAL_CHANGE * mean).square()).sqrt()
    mean, change = mean.float()[:, None], change.float()[:, None]
    flow_traits, weather_traits = (traits.shape[-1] for traits in (signature.flow_traits, signature.weather_traits))
    of_flow: dict[str, Tensor | float] = {
        "mean": mean,
        "change": change,
        "highest": mean + 20 * change,
        "lowest": signature.lowest.minimum(0.1 * mean),
        "flow_traits": centre[FLOW_INPUTS - flow_traits : FLOW_INPUTS],
        **dict.fromkeys(["recession", "flow_seasons"], 0.0),
    }
    signature = signature._replace(
        **{name: torch.where(no_flow, usual, getattr(signature, name)) for name, usual in of_flow.items()}
    )
    of_weather: dict[str, Tensor | float] = {
        "mean_rain": _USUAL_RAIN,
        "weather_traits": centre[-weather_traits:],
        "root_spread": 0.25 * signature.change / signature.mean.sqrt(),
        **dict.fromkeys(["past_response", "response", "weather_seasons"], 0.0),
    }
    return signature._replace(
        **{name: torch.where(no_weather, usual, getattr(signature, name)) for name, usual in of_weather.items()}
    )


def for_flood(signature: Signature, last: Tensor, revision: int) -> Signature:
    """The signature of a river so much larger that the `(..., origin, 1)` latest flow is a flood that it has known.

    Beyond the highest flow that it has seen, the network takes a larger flood for a fault, and forecasts a lower one.
    """
    gain = (last / signature.highest.clamp(min=1e-12)).clamp(min=1)
    if revision == 1:
        is_long = signature.flow_traits[..., :1] >= math.log(_PLAINLY_YEARS)
        gain = torch.where(is_long, (gain / _PLAINLY_BEYOND).clamp(min=1), 1.0)
    else:
        # Just enough to keep the median rising. More would overstate the record floods that really happen.
        gain = (gain**_GENTLE_POWER).maximum(gain / _PLAINLY_BEYOND)

    def scaled(weights: Tensor, terms: int, by: Tensor) -> Tensor:
        """Regression weights whose first so many terms have grown."""
        return weights * torch.where(torch.arange(weights.shape[-1], device=last.device) < terms, 1 / by, 1.0)

    sizes = {name: getattr(signature, name) * gain for name in ("mean", "change", "highest", "lowest")}
    return signature._replace(
        **sizes,
        recession=scaled(signature.recession, signature.recession.shape[-1] - 1, gain),
        past_response=scaled(signature.past_response, 4, gain.sqrt()),
        response=scaled(signature.response, 4, gain.sqrt()),
        root_spread=signature.root_spread * gain.sqrt(),
    )


class Readings(NamedTuple):
    """A record that has been read less often than daily, in part at least."""

    filled: Tensor
    """The flow, with lines drawn between such readings."""
    is_between: Tensor
    """The days after such a reading and before the next. From them the line is not yet known."""
    doubt: Tensor
    """By day, how many times wider the range is for what the river may have done between readings."""


def sparse_readings(flow: Tensor) -> Readings | None:
    """For a single record. None if it has always been read about daily, and for an export's batch of records."""
    if flow.dim() > 1:
        return None
    values = flow.numpy()
    read = np.flatnonzero(~np.isnan(values))
    spacing, number = np.diff(read), np.arange(len(read))
    # Each reading is judged by the spacing of those before it, so that no later one changes an earlier forecast.
    first = np.minimum(read.searchsorted(read - _SPACING_DAYS), number - _FEWEST_SPACINGS).clip(min=0)
    paired = np.concatenate([[0], np.cumsum(spacing == 1)])[: len(read)]
    is_sparse = (number >= _FEWEST_SPACINGS) & (paired - paired[first] <= _MOST_PAIRED * (number - first))
    if not is_sparse.any():
        return None
    days = read[0] + np.flatnonzero((is_sparse[:-1] & (spacing <= _LONGEST_SPACING)).repeat(spacing))
    filled, is_between = values.copy(), np.zeros(len(values), bool)
    filled[days] = np.square(np.interp(days, read, np.sqrt(values[read].clip(min=0))))
    doubt, until_next = np.ones(len(values), np.float32), np.diff(read, append=len(values))
    is_between[read[0] :] = is_sparse.repeat(until_next)
    usual_spacing = ((read - read[first]) / np.maximum(number - first, 1)).clip(1, _LONGEST_SPACING)
    doubt[read[0] :] = np.where(is_sparse, usual_spacing**_DOUBT_POWER, 1).repeat(until_next)
    return Readings(*map(torch.from_numpy, (filled, is_between & np.isnan(values), doubt)))


def trust(means: Tensor, last: Tensor, observed: Tensor) -> Tensor:
    """`(..., day, lead, copy)`: the share of a forecast change to keep. It is 1 unless persistence has done far better.

    That happens where a dam or a drought has quietened a river, whose old storms the network goes on adding. A drought
    ends with a real storm, so a large forecast is kept unless the river has flowed throughout and the loss is great.

    Args:
        means: `(..., day, lead, copy)`, from consecutive days.
        last: `(..., day, 1)`: the flow on each.
        observed: `(..., day, lead)`: what followed, NaN where it is not to count.
    """
    counted = ~observed.isnan()[..., None]
    came = (observed.nan_to_num(0.0) - last)[..., None].double() * counted
    forecast = (means - last[..., None]).double() * counted
    dry = ((last[..., None] <= 0) & counted).double()
    terms = torch.stack(
        torch.broadcast_tensors(forecast.square(), forecast * came, came.square(), counted.double(), dry)
    )
    totals = terms.movedim(-3, -1).cumsum(-1)
    # Each lead is judged together with those before it.
    known = torch.stack([earlier(total, lead) for lead, total in enumerate(totals.unbind(-3), 1)], -3).cumsum(-3)
    change = (means - last[..., None]).movedim(-3, -1).abs()
    shares: list[Tensor] = []
    for days, harmless, harmful in [_LOSING_A_LITTLE, *_LOSING_BY_FAR]:
        squares, products, persistence_error, count, dry_days = (known - earlier(known, days)).unbind(0)
        ratio = (squares - 2 * products + persistence_error) / persistence_error.where(persistence_error > 0, 1)
        weight = (ratio.clamp(harmless, harmful) - harmless) / (harmful - harmless)
        weight = weight * (count[..., :1, :, :] >= _FEWEST_ERROR_DAYS) * (persistence_error > 0)
        squares = squares.where(squares > 0, 1)
        if shares:
            weight = weight * (dry_days <= 0.02 * count)
        else:
            weight = weight * (2 - change / (2 * (squares / count.clamp(min=1)).sqrt())).clamp(0, 1)
        shares.append(1 - weight * (1 - (products / squares).clamp(0, 1)))
    return torch.stack(shares).amin(0).movedim(-1, -3).float()


def _trailing_sum(values: Tensor, days: Tensor) -> Tensor:
    """Over as many days as a signature covers, up to each of `days`."""
    total = values.double().cumsum(-1)
    return (total - earlier(total, SIGNATURE_DAYS))[days]
