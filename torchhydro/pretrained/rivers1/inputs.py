"""What the network sees at an origin: the river's state, its signature, and the weather of each lead."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhydro.layers._roots import root
from torchhydro.layers.modwt import MODWT
from torchhydro.pretrained.rivers1.days import Days, possible_weather
from torchhydro.pretrained.rivers1.signature import PAST_TERMS, Signature, recession_terms, response_terms, waves
from torchhydro.pretrained.rivers1.stores import SNOW_DAYS, SOIL_DAYS, earlier, run_stores

LEADS = 10
WINDOW = SNOW_DAYS + SOIL_DAYS + 8
"""Beside the signature, nothing older than this many days reaches the network."""
FLOW_INPUTS, WEATHER_INPUTS, LEAD_INPUTS = 104, 117, 16
# Logs turn linear below this share of the mean, so zero flow is ordinary.
_KNEE = 0.02
_HAAR = MODWT("haar", levels=8, boundary="causal")


class Inputs(NamedTuple):
    """Each is `(..., origin, k)`, but `leads`, which is `(..., origin, lead, k)`."""

    flow: Tensor
    weather: Tensor
    """All zero where there is no past rain."""
    leads: Tensor
    """Its first feature says whether the lead has rain, and its second whether that is a forecast."""
    last: Tensor
    scale: Tensor
    """The size of a change at this flow, in the flow's unit."""

    def at(self, rows: Tensor | slice) -> "Inputs":
        return Inputs(*(field[rows] for field in self))


class Ahead(NamedTuple):
    """The weather of each lead, `(..., origin, lead)`, NaN where there is none."""

    rain: Tensor
    temperature: Tensor
    is_forecast: Tensor


def inputs_at(
    days: Days, origins: Tensor, signature: Signature, ahead: Ahead | None, day: Tensor, decompose: bool = True
) -> Inputs:
    """`day` counts each origin's days from the start of the record that gave the signature.

    Without `ahead` there are no leads. Without `decompose` the wavelet features are zero, which measures what they add.
    """

    def recent(series: Tensor, count: int) -> Tensor:
        """`(..., origin, lag)`, newest first, and zero before the record."""
        if count == 1:
            return series.index_select(-1, origins)[..., None]
        return pad(series, (count - 1, 0)).unfold(-1, count, 1).index_select(-2, origins).flip(-1)

    def before(series: Tensor, lag: int) -> Tensor:
        return earlier(series, lag - 1).index_select(-1, origins)

    last, mean, typical = recent(days.flow, 1), signature.mean, signature.change
    knee, season = _KNEE * mean, waves(day)
    scale = typical.sqrt() * (last + knee).sqrt()

    def log(flow: Tensor) -> Tensor:
        return ((flow.clamp(min=0) + knee) / mean).log()

    level, flows, paired = log(last), recent(days.flow, 33), recent(days.paired, 33)
    log_changes = -log(flows).diff(dim=-1) * paired[..., :-1]
    month = flows.where(recent(days.seen, 33), last)
    extremes = [month[..., :8].amin(-1), month.amin(-1), month[..., :8].amax(-1), month.amax(-1)]
    changes = recent(days.change, 4)
    (seen, smooth, restless, rising), (rain_seen, rains), (temperature_seen, warmth) = _trailing_means(
        origins,
        [days.seen, days.flow, days.relative_change.abs(), days.change.clamp(min=0)],
        [days.has_rain, days.rain],
        [days.has_temperature, days.temperature],
    )
    smooth = torch.cat([level, log(smooth)], -1)
    flow_bands = [
        (-5 * smooth.diff(dim=-1)).asinh(),
        smooth[..., 4::2],
        (restless[..., 1:6:2].clamp(min=0) + 0.005).log(),
        (20 * rising[..., 1::2] / typical).asinh(),
    ]
    flow = [
        level,
        (last / typical).asinh(),
        (last == 0).float(),
        level - log(signature.highest),
        (5 * (level - log(signature.lowest))).asinh(),
        recent(days.age, 1).clamp(max=8).float().sqrt(),
        paired[..., :3].float(),
        seen[..., 2::2],
        log_changes[..., :3],
        (20 * log_changes[..., :10]).asinh(),
        (changes / typical).asinh(),
        (20 * changes / scale).asinh(),
        # Dams release by the day of the week.
        (20 * log_changes[..., :28].unflatten(-1, (4, 7)).mean(-2)).asinh(),
        (5 * (level - log(torch.stack(extremes, -1)))).asinh(),
        *(band * decompose for band in flow_bands),
        _regress(signature.recession, recession_terms(days, before)).asinh(),
        _in_season(signature.flow_seasons, season),
        signature.flow_traits,
    ]

    stores, terms = days.stores, response_terms(days, before)
    rain, water, runoff = recent(days.rain, 7), recent(stores.water, 3), recent(stores.runoff, 4)
    melt, temperatures = recent(stores.melt, 3), recent(days.temperature, 4)
    snow, soil = stores.snow[..., origins].mT, stores.soil[..., origins].mT
    today = torch.stack([water[..., 0], runoff[..., 0], melt[..., 0]], -1)
    yesterday = response_terms(days, lambda series, lag: before(series, lag + 1))
    expected = _regress(signature.response, torch.cat([yesterday, today], -1))
    surprise = terms[..., :1] / signature.root_spread.clamp(min=1e-12) - expected
    weather = [
        torch.ones_like(last),
        recent(days.has_rain, 3).float(),
        recent(days.has_temperature, 1).float(),
        rain_seen[..., 3::2],
        temperature_seen[..., 6:7],
        *(root(amounts) / 2 for amounts in (rain, water, runoff, melt)),
        water / 15,
        runoff[..., :2] / 10,
        (snow / 5).asinh() / 2,
        2 * soil,
        temperatures / 10,
        (temperatures[..., :1] / 3).tanh(),
        temperatures.diff(dim=-1) / 4,
        root(rains[..., 2:].clamp(min=0) / signature.mean_rain) * decompose,
        warmth[..., 2::2] / 10 * decompose,
        _regress(signature.past_response, terms).asinh(),
        _regress(signature.response, pad(terms, (0, 3))).asinh(),
        expected.asinh(),
        surprise.clamp(-30, 30).asinh(),
        _in_season(signature.weather_seasons, season),
        signature.weather_traits,
    ]
    has_weather = rain_seen[..., 3:4] > 1e-3
    if ahead is None:
        leads = last.new_zeros(*last.shape[:-1], 0, LEAD_INPUTS)
    else:
        leads = _lead_inputs(ahead, signature, snow, soil, temperatures[..., :1])
    return Inputs(_joined(flow, last), _joined(weather, last) * has_weather, leads, last, scale)


def _trailing_means(origins: Tensor, *groups: list[Tensor]) -> list[list[Tensor]]:
    """A group is which days are valid, then some series. It gives their share, then each series' mean on them.

    Each is `(..., origin, span)`, over the last 2, 4, ... 256 days.
    """
    rows = [row for valid, *series in groups for row in (valid.float(), *(one * valid for one in series))]
    # The filter holds its first value before the record, so the record gets a missing day in front.
    bands = _HAAR.stream(pad(torch.stack(rows, -2), (1, 0))).index_select(-1, origins + 1).mT
    sums = bands.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    by_group = [group.unbind(-3) for group in sums.split([len(group) for group in groups], -3)]
    return [[share, *(total / share.clamp(min=1e-3) for total in totals)] for share, *totals in by_group]


def _lead_inputs(ahead: Ahead, signature: Signature, snow: Tensor, soil: Tensor, today: Tensor) -> Tensor:
    rain, temperature = possible_weather(ahead.rain.float(), ahead.temperature.float())
    has_rain, has_temperature = ~rain.isnan(), ~temperature.isnan()
    stores = run_stores(rain, temperature, snow, soil)
    rain, temperature = rain.nan_to_num(0.0), temperature.nan_to_num(0.0)
    slopes = signature.response
    response = sum(
        slopes[..., PAST_TERMS + at, None] * x for at, x in enumerate([stores.water, stores.runoff, stores.melt])
    )
    for lag in (1, 2, 3):
        for at, series in enumerate([stores.water, stores.runoff]):
            response = response + slopes[..., 2 + 2 * lag + at, None] * earlier(series, lag)
    features = [
        torch.ones_like(rain),
        ahead.is_forecast.float().expand_as(rain),
        has_temperature.float(),
        *(root(amounts) / 2 for amounts in (rain, stores.water, stores.runoff, stores.melt)),
        (stores.water / 40).asinh() * 3,
        (stores.runoff / 30).asinh() * 3,
        (rain / signature.mean_rain / 3).asinh(),
        temperature / 10,
        (temperature - today) / 5 * has_temperature,
        (temperature / 3).tanh(),
        stores.soil[..., 0, :],
        stores.soil[..., 1, :],
        torch.as_tensor(response).asinh().clamp(-6, 6),
    ]
    return torch.stack(features, -1) * has_rain[..., None]


def _regress(weights: Tensor, terms: Tensor) -> Tensor:
    return (weights[..., :-1] * terms).sum(-1, keepdim=True) + weights[..., -1:]


def _in_season(weights: Tensor, season: Tensor) -> Tensor:
    """Each series' usual departure from its mean at this time of year, and where that is heading."""
    cosines, sines = season.chunk(2, -1)
    number = torch.arange(1, sines.shape[-1] + 1, device=season.device)
    trend = torch.cat([-sines * number, cosines * number], -1) / 2
    weights = weights.unflatten(-1, (-1, season.shape[-1]))
    return (2 * torch.cat([(weights * wave[..., None, :]).sum(-1) for wave in (season, trend)], -1)).asinh()


def _joined(parts: list[Tensor], like: Tensor) -> Tensor:
    return torch.cat([part.expand(*like.shape[:-1], -1) for part in parts], -1).nan_to_num(0.0).clamp(-12, 12)
