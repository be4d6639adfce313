"""What kind of river this is, from up to ten years of its own past. Nothing here depends on a unit or a calendar."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchhydro.layers import _roots
from torchhydro.pretrained.rivers1.days import Days
from torchhydro.pretrained.rivers1.stores import earlier

BLOCK = 15
"""Days between updates, counted from the record's first."""
_BLOCKS = 244
SIGNATURE_DAYS = _BLOCKS * BLOCK
SIGNATURE_WIDTHS = (1, 1, 1, 1, 1, 35, 53, 7, 13, 16, 1, 18, 18)
"""Of the fields of `Signature`."""
_YEAR = 365.25
_HARMONICS = 3
_TINY = 1e-12
PAST_TERMS = 12
"""The first so many of `response_terms` need no weather of the day being forecast."""

Lagged = Callable[[Tensor, int], Tensor]


class Signature(NamedTuple):
    """Each is `(..., origin, k)`."""

    mean: Tensor
    change: Tensor
    """The root mean square daily change."""
    highest: Tensor
    lowest: Tensor
    mean_rain: Tensor
    flow_traits: Tensor
    weather_traits: Tensor
    recession: Tensor
    """A regression of tomorrow's change on `recession_terms`, over that change's spread. The intercept is last."""
    past_response: Tensor
    """The same for the change in root flow, on the first `PAST_TERMS` of `response_terms`."""
    response: Tensor
    """The same on all of them."""
    root_spread: Tensor
    flow_seasons: Tensor
    """The weights of `waves` for three series."""
    weather_seasons: Tensor

    def at(self, rows: Tensor | slice) -> "Signature":
        return Signature(*(field[..., rows, :] for field in self))


def recession_terms(days: Days, before: Lagged) -> Tensor:
    """`(..., term)`. `before(x, n)` is x on the nth day before the one being forecast."""
    changes = [before(days.change, lag) for lag in (1, 2)]
    rises = [change.clamp(min=0) for change in changes]
    return torch.stack([*changes, *rises, before(days.change, 7), before(days.flow, 1)], -1)


def response_terms(days: Days, before: Lagged) -> Tensor:
    """The first `PAST_TERMS`; the rest are that day's water, runoff and melt."""
    stores, change = days.stores, before(days.root_change, 1)
    terms = [change, change.clamp(min=0), before(days.root_change, 2), _roots.root(before(days.flow, 1))]
    terms += [before(series, lag) for lag in (1, 2, 3) for series in (stores.water, stores.runoff)]
    return torch.stack([*terms, before(stores.melt, 1), before(stores.melt, 2)], -1)


def waves(day: Tensor) -> Tensor:
    """`(..., 2 * harmonic)`: the cosines, then the sines, of the year."""
    angle = (day.double() / _YEAR).frac().float()[..., None] * (2 * math.pi)
    angle = angle * torch.arange(1, _HARMONICS + 1, device=day.device)
    return torch.cat([angle.cos(), angle.sin()], -1)


def signatures(days: Days, first: int = 0) -> Signature:
    """One for the end of each whole block of a single record. Day t may use number `(t + 1) // BLOCK - 1`.

    Those before number `first` are left out.
    """
    flow, change, relative, stores = days.flow, days.change, days.relative_change, days.stores
    count, means = _means(first, days.seen, [flow, flow.sqrt(), flow.square(), flow == 0])
    mean = means[0].clamp(min=_TINY)
    seen = days.seen
    spans = [((flow - earlier(flow, lag)) * (seen & earlier(seen, lag))).square() for lag in (1, 3, 7)]
    falling = change < 0
    sizes = [change.abs(), change.double() ** 3, flow * falling, change * falling]
    shares = [change > 0, change == 0, relative.abs(), relative.square(), relative * falling]
    _, moves = _means(first, days.paired, [*spans, *sizes, *shares])
    typical = moves[0].sqrt().maximum(1e-3 * mean)
    highest = trailing_highest(first, flow.where(seen, 0))
    lowest = (-trailing_highest(first, (-flow).where(seen, -1e30))).minimum(highest)

    raw = _Moments(first, days.paired, torch.cat([change[:, None], recession_terms(days, earlier)], -1))
    recession, recession_traits = raw.regression(6)
    memory = _Moments(first, days.paired, torch.stack([earlier(relative, lag) for lag in (0, 1, 2, 3, 7, 14)], -1))
    flow_traits = [
        (count / 365).clamp(min=0.05).log(),
        (typical / mean).log(),
        4 * (1 - means[1] / mean.sqrt()),
        ((means[2] / mean.square() - 1).clamp(min=0) + 1e-3).log() / 2,
        means[3].sqrt(),
        (highest / mean + 0.02).log(),
        (lowest / mean + 0.02).log(),
        *((span.sqrt() / typical + 0.1).log() for span in moves[1:3]),
        (moves[3] / typical + 0.01).log(),
        (moves[4] / typical**3).asinh(),
        (0.003 - moves[6] / moves[5].clamp(min=_TINY)).log().clamp(max=2),
        *(4 * share for share in moves[7:9]),
        (moves[9] + 0.003).log(),
        (moves[10].sqrt() + 0.003).log(),
        (0.003 - moves[11]).log(),
    ]

    today = torch.stack([stores.water, stores.runoff, stores.melt], -1)
    warming = (days.temperature - earlier(days.temperature, 1)) * (
        days.has_temperature & earlier(days.has_temperature, 1)
    )
    others = torch.stack([earlier(stores.water, 4), earlier(stores.water, 6), warming, earlier(warming, 1)], -1)
    wet = _Moments(
        first,
        days.paired & days.has_rain,
        torch.cat([days.root_change[:, None], response_terms(days, earlier), today, others], -1),
    )
    past_response, past_traits = wet.regression(PAST_TERMS)
    response, response_traits = wet.regression(PAST_TERMS + 3)
    rain = days.rain
    rain_days, rains = _means(first, days.has_rain, [rain, rain.square(), rain > 1, stores.melt, stores.runoff])
    _, temperatures = _means(first, days.has_temperature, [days.temperature, days.temperature < 0])
    mean_rain = rains[0].clamp(min=0.1)
    root_spread = wet.spread[:, 0]
    weather_traits = [
        (rain_days / 365).clamp(min=0.05).log(),
        mean_rain.log(),
        (rains[1].sqrt() / mean_rain + 0.1).log(),
        3 * rains[2],
        *((2 * series / mean_rain).clamp(max=4) for series in rains[3:]),
        temperatures[0] / 10,
        3 * temperatures[1],
        (root_spread / mean.sqrt() + 0.003).log(),
    ]

    root, rise = flow.sqrt(), days.root_change.clamp(min=0)
    flow_seasons = _seasons(first, days.paired, [root, rise, relative], [mean.sqrt(), None, torch.ones_like(mean) / 20])
    weather_seasons = [
        _seasons(first, days.has_rain, [rain, stores.runoff], [mean_rain, mean_rain]),
        _seasons(first, days.has_temperature, [days.temperature], [torch.full_like(mean, 10)]),
    ]
    fields = [
        *(number[:, None] for number in (mean, typical, highest, lowest, mean_rain)),
        torch.cat([torch.stack(flow_traits, -1), recession_traits, raw.correlations, memory.correlations], -1),
        torch.cat([torch.stack(weather_traits, -1), past_traits, response_traits, wet.correlations[:, 4:]], -1),
        recession,
        past_response,
        response,
        root_spread[:, None],
        flow_seasons,
        torch.cat(weather_seasons, -1),
    ]
    return Signature(*(field.float() for field in fields))


class _Moments:
    """The trailing covariances of `(day, variable)` values, whose first variable is the one to explain."""

    def __init__(self, first: int, valid: Tensor, values: Tensor) -> None:
        blocks = _blocks(pad(values, (0, 1), value=1.0) * valid[:, None]).double()
        sums = _trailing(first, blocks.mT @ blocks)
        self.count = sums[:, -1, -1].clamp(min=1)
        products = sums[:, :-1, :-1] / self.count[:, None, None]
        self.mean = sums[:, -1, :-1] / self.count[:, None]
        covariance = products - self.mean[:, :, None] * self.mean[:, None]
        variance = covariance.diagonal(dim1=1, dim2=2)
        varies = variance > 1e-6 * products.diagonal(dim1=1, dim2=2) + 1e-24
        self.spread = variance.clamp(min=0).sqrt() * varies
        self.inverse = torch.where(varies, 1 / self.spread, 0)
        self.matrix = covariance * self.inverse[:, :, None] * self.inverse[:, None]
        self.correlations = 3 * self.matrix[:, 0, 1:]

    def regression(self, terms: int) -> tuple[Tensor, Tensor]:
        """Ridge weights for raw terms, and as traits the standardized weights and the share explained."""
        used = slice(1, terms + 1)
        ridge = (0.01 + 15 / self.count)[:, None, None] * torch.eye(terms, device=self.count.device)
        weights = torch.linalg.solve(self.matrix[:, used, used] + ridge, self.matrix[:, 0, used])
        slopes = weights * self.inverse[:, used]
        intercept = self.mean[:, 0] * self.inverse[:, 0] - (slopes * self.mean[:, used]).sum(-1)
        explained = (weights * self.matrix[:, 0, used]).sum(-1, keepdim=True)
        return torch.cat([slopes, intercept[:, None]], -1), 3 * torch.cat([weights, explained], -1)


def _blocks(values: Tensor) -> Tensor:
    return values[: len(values) // BLOCK * BLOCK].unflatten(0, (-1, BLOCK))


def _trailing(first: int, sums: Tensor) -> Tensor:
    total, first = sums.cumsum(0), first % max(len(sums), 1)
    full = max(first, _BLOCKS)
    return torch.cat([total[first:_BLOCKS], total[full:] - total[full - _BLOCKS : max(len(total) - _BLOCKS, 0)]])


def _means(first: int, valid: Tensor, series: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The count of valid days, and `(series, block)` means over them."""
    values = torch.stack([valid.double(), *(one.double() for one in series)]) * valid
    sums = _trailing(first, _blocks(values.T).sum(1)).T
    return sums[0], sums[1:] / sums[0].clamp(min=1)


def trailing_highest(first: int, values: Tensor) -> Tensor:
    """For each whole block from number `first` on, the highest value in the days that its signature covers."""
    highest = pad(_blocks(values).amax(1), (_BLOCKS - 1, 0), value=-torch.inf)
    return max_pool1d(highest[None], _BLOCKS, 1)[0, first:].double()


def _seasons(first: int, valid: Tensor, series: list[Tensor], scales: list[Tensor | None]) -> Tensor:
    """Each series' yearly harmonics over its scale, which is by default its mean. Zero within the first year."""
    left = _blocks(torch.stack([*series, torch.ones_like(series[0])], -1) * valid[:, None])
    right = _blocks(pad(waves(torch.arange(len(valid), device=valid.device)), (0, 1), value=1.0))
    sums = _trailing(first, left.double().mT @ right.double())
    count = sums[:, -1:, -1:]
    means = sums / count.clamp(min=1)
    weights = 2 * (means[:, :-1, :-1] - means[:, :-1, -1:] * means[:, -1:, :-1]) * (count >= 350)
    sizes = torch.stack([means[:, at, -1] if scale is None else scale for at, scale in enumerate(scales)], 1)
    return (weights / sizes.clamp(min=_TINY)[..., None]).flatten(1)
