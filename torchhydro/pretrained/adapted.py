"""The pretrained network on particular rivers: as it is, or beside a copy that has been tuned to them."""

from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchhydro.heads import MLP
from torchhydro.pretrained.days import Days
from torchhydro.pretrained.inputs import WINDOW, Ahead, Inputs, inputs_at
from torchhydro.pretrained.intervals import envelope, widened, widening
from torchhydro.pretrained.network import Forecast, RiverNetwork, to_forecast
from torchhydro.pretrained.signature import BLOCK, SIGNATURE_DAYS, SIGNATURE_WIDTHS, Signature, signatures
from torchhydro.pretrained.stores import earlier

_EXTRA_FEATURES = 10
# Few enough for the activations to stay in the processor's cache.
_ROWS_PER_CHUNK = 768


class Record(NamedTuple):
    """Each is `(..., day)` with NaN in gaps, and runs on for the horizon after the last origin."""

    flow: Tensor
    rain: Tensor
    temperature: Tensor
    extras: Tensor
    """`(..., column, day)`: inputs that pretraining never saw, such as an upstream gauge."""
    day_of_year: Tensor


class Setup(NamedTuple):
    """What is known at the origin for the whole horizon."""

    horizon: int
    rain_ahead: bool
    temperature_ahead: bool
    extras_ahead: list[bool]

    @property
    def usual_shares(self) -> tuple[float, float, float]:
        """Of the untouched network, the tuned one and a model trained from nothing, until validation shows better."""
        # The untouched network cannot read the extra inputs.
        return (0.2, 0.4, 0.4) if self.extras_ahead else (0.38, 0.42, 0.2)


class RiverInputs(NamedTuple):
    """Each has a first axis of rows."""

    inputs: Inputs
    extras: Tensor
    extras_ahead: Tensor
    river: Tensor

    def at(self, rows: Tensor | slice) -> "RiverInputs":
        return RiverInputs(self.inputs.at(rows), self.extras[rows], self.extras_ahead[rows], self.river[rows])


class Distribution(NamedTuple):
    means: Tensor
    """`(..., origin, lead, member)`"""
    knots: Tensor
    """`(..., origin, lead, member, knot)`"""
    last: Tensor
    scale: Tensor

    def at(self, rows: Tensor | slice) -> "Distribution":
        means, knots, last, scale = self
        return Distribution(means[..., rows, :, :], knots[..., rows, :, :, :], last[..., rows, :], scale[..., rows, :])


class Pass(NamedTuple):
    past: Distribution
    observed: Tensor
    """`(..., day, lead)`: what followed each day of `past`."""
    rows: Tensor
    """Which of those days are the origins."""
    now: Distribution
    """Of the origins."""


class Unadapted(nn.Module):
    """Reads the river's signature from the record, as it stood at each origin. The record starts with a flow."""

    def __init__(self, network: RiverNetwork, setup: Setup) -> None:
        super().__init__()
        self.network, self.setup = network.requires_grad_(False), setup

    def inputs(self, record: Record, origins: Tensor, river: Tensor, ahead: Ahead) -> RiverInputs:
        days = Days.of(record.flow, record.rain, record.temperature)
        blocks = ((origins + 1) // BLOCK - 1).clamp(min=0)
        first_block, start = int(blocks.min()), max(int(origins.min()) - WINDOW, 0)
        signature = signatures(days, first_block).at(blocks - first_block)
        nothing = origins.new_zeros(len(origins), 0)
        inputs = self._inputs_at(days.since(start), origins - start, signature, ahead, origins)
        return RiverInputs(inputs, nothing, nothing, river.expand(len(origins)))

    def _inputs_at(self, days: Days, origins: Tensor, signature: Signature, ahead: Ahead, day: Tensor) -> Inputs:
        return inputs_at(
            days, origins, signature, ahead if self.setup.rain_ahead else None, day, self.network.decompose
        )

    def members(self, rows: RiverInputs) -> list[Forecast]:
        return [self._forecast(self.network, self.network.embed(rows.inputs), rows.inputs)]

    def mean(self, distribution: Distribution, own: Tensor, river: Tensor) -> Tensor:
        """`(..., origin, lead)`: the members' means and `own`, that of a model trained from nothing, as one."""
        return distribution.means[..., 0].double()

    def quantiles(self, pretrained: Tensor, own: Tensor, river: Tensor) -> Tensor:
        """`(..., origin, lead, level)`: the same for quantiles."""
        return pretrained

    def knots(self, distribution: Distribution, river: Tensor) -> Tensor:
        """`(..., origin, lead, knot)`: the members' as one."""
        return distribution.knots[..., 0, :]

    def ahead_of(self, record: Record, origins: Tensor, doubted: int = 0) -> Ahead:
        """The weather of the last `doubted` origins is marked as a forecast."""
        rain, temperature = (self.following(series, origins) for series in (record.rain, record.temperature))
        unknown = torch.full_like(rain, torch.nan)
        return Ahead(
            rain if self.setup.rain_ahead else unknown,
            temperature if self.setup.temperature_ahead else unknown,
            (torch.arange(len(origins), device=origins.device) >= len(origins) - doubted)[:, None],
        )

    def following(self, series: Tensor, origins: Tensor) -> Tensor:
        """`(..., origin, lead)`"""
        return series[..., origins[:, None] + torch.arange(1, self.setup.horizon + 1, device=origins.device)]

    def forward(self, record: Record, days: Tensor, rows: Tensor, river: Tensor, is_forecast: bool) -> Pass:
        """Forecast from consecutive `days`, whose errors adapt the intervals of the origins `days[rows]`."""
        again = days[rows] if is_forecast and self.setup.rain_ahead else days[:0]
        every = self._distribution(record, torch.cat([days, again]), river, len(again))
        past = every.at(slice(len(days)))
        now = past.at(rows)
        if len(again):
            now = now._replace(knots=envelope(now.knots, every.at(slice(len(days), None)).knots))
        seen = ~record.flow.isnan()
        # The first weeks of a file show what a short file costs, not what the river does.
        settled = (seen & (seen.cumsum(-1) > 2 * BLOCK))[..., days, None]
        return Pass(past, self.following(record.flow, days).float().where(settled, torch.nan), rows, now)

    def _distribution(self, record: Record, origins: Tensor, river: Tensor, doubted: int) -> Distribution:
        rows = self.inputs(record, origins, river, self.ahead_of(record, origins, doubted))
        # An export cannot cut a batch of unknown size into chunks.
        starts = range(0, len(origins), _ROWS_PER_CHUNK) if record.flow.dim() == 1 else []
        chunks = [self.members(rows.at(slice(at, at + _ROWS_PER_CHUNK))) for at in starts] or [self.members(rows)]
        means = torch.cat([torch.stack([member.mean for member in members], 2) for members in chunks])
        knots = torch.cat([torch.stack([member.knots for member in members], 2) for members in chunks])
        fields = (means, knots, rows.inputs.last, rows.inputs.scale)
        return Distribution(*(field.unflatten(0, (*record.flow.shape[:-1], len(origins))) for field in fields))

    def widened_knots(self, found: Pass, river: Tensor) -> Tensor:
        """The origins' knots, adapted to the errors that each had seen."""
        past = found.past
        factors = widening(self.knots(past, river), past.last, past.scale, found.observed)
        return widened(self.knots(found.now, river), factors[..., found.rows, :, :])

    def _forecast(self, network: RiverNetwork, state: Tensor, inputs: Inputs, more: Tensor | float = 0.0) -> Forecast:
        state = network.encode(state)
        outputs = network.without_weather_ahead(state)[:, : self.setup.horizon] + more
        if self.setup.rain_ahead:
            outputs = outputs + network.with_weather_ahead(state, inputs.leads)
        return to_forecast(outputs, inputs.last, inputs.scale)


class Adapted(Unadapted):
    """Keeps each river's signature as it was learnt, so that a morning's file need not hold ten years."""

    signature: Tensor
    first_day: Tensor
    """The day before 1 January, as the signature counts days."""
    extra_sizes: Tensor
    """`(river, column, 3)`: the mean, the spread and the root mean square change."""
    tuned_share: Tensor
    """`(river,)`: the tuned copy's weight in the knots."""
    own_share: Tensor
    """`(river,)`: the weight in the quantiles of the model trained from nothing."""
    mean_shares: Tensor
    """`(river, lead, member)`: weights in the mean. The model trained from nothing has the rest."""

    def __init__(self, network: RiverNetwork, setup: Setup, rivers: int) -> None:
        tuned = deepcopy(network).requires_grad_(True)
        super().__init__(network, setup)
        width, columns = network.entry.out_features, len(setup.extras_ahead)
        self.tuned = tuned
        # What is new starts by changing nothing.
        self.rivers = nn.Parameter(torch.zeros(rivers, width))
        self.extras = nn.Parameter(torch.zeros(columns * _EXTRA_FEATURES, width))
        self.extras_ahead = None
        if known := sum(setup.extras_ahead):
            self.extras_ahead = MLP(
                known * _EXTRA_FEATURES, network.readout.out_features, depth=1, dropout=0, ensemble=1
            )
        self.register_buffer("signature", torch.zeros(rivers, sum(SIGNATURE_WIDTHS)))
        self.register_buffer("first_day", torch.zeros(rivers))
        self.register_buffer("extra_sizes", torch.ones(rivers, columns, 3))
        self.register_buffer("tuned_share", torch.full((rivers,), 0.5))
        self.register_buffer("own_share", torch.zeros(rivers))
        self.register_buffer("mean_shares", torch.tensor(setup.usual_shares[:2]).repeat(rivers, setup.horizon, 1))

    def learn_river(self, river: int, record: Record) -> None:
        """From a record that ends with the last flow that may be learnt from."""
        latest = [series[-SIGNATURE_DAYS - WINDOW :] for series in record[:3]]
        whole_blocks = [pad(series, (-len(series) % BLOCK, 0), value=torch.nan) for series in latest]
        self.signature[river] = torch.cat(signatures(Days.of(*whole_blocks), first=-1), -1)[0]
        self.first_day[river] = len(whole_blocks[0]) - 1 - record.day_of_year[-1]
        mean = record.extras.nanmean(-1, keepdim=True)
        sizes = [values.square().nanmean(-1).sqrt() for values in (record.extras - mean, record.extras.diff())]
        self.extra_sizes[river] = torch.stack([mean[:, 0], *(size.where(size > 0, 1) for size in sizes)], -1)

    def inputs(self, record: Record, origins: Tensor, river: Tensor, ahead: Ahead) -> RiverInputs:
        """`river` has the record's leading axes."""
        days = Days.of(record.flow, record.rain, record.temperature)
        signature = self._signature(river)
        day = record.day_of_year[..., origins] + self.first_day[river][..., None]
        inputs = self._inputs_at(days, origins, signature, ahead, day)
        features, gain = self._extra_features(record.extras.float(), river), signature.change / inputs.scale
        known = [at for at, is_known in enumerate(self.setup.extras_ahead) if is_known]
        later = self.following(features[..., known, :, :], origins).movedim((-4, -3), (-2, -1))
        fields = [
            *inputs,
            _squashed(features[..., origins].movedim(-1, -3), gain[..., None]),
            _squashed(later, gain[..., None, None]),
            river[..., None].expand(inputs.last.shape[:-1]),
        ]
        *flat, extras, extras_ahead, rivers = (field.flatten(0, river.dim()) for field in fields)
        return RiverInputs(Inputs(*flat), extras, extras_ahead, rivers)

    def members(self, rows: RiverInputs) -> list[Forecast]:
        return [*super().members(rows), self.tuned_forecast(rows)]

    def tuned_forecast(self, rows: RiverInputs) -> Forecast:
        state = self.tuned.embed(rows.inputs) + nn.functional.embedding(rows.river, self.rivers)
        if len(self.extras):
            state = state + rows.extras @ self.extras
        more: Tensor | float = 0.0
        if self.extras_ahead is not None:
            more = self.extras_ahead(rows.extras_ahead.flatten(0, 1)).unflatten(0, (-1, self.setup.horizon))
        return self._forecast(self.tuned, state, rows.inputs, more)

    def mean(self, distribution: Distribution, own: Tensor, river: Tensor) -> Tensor:
        shares = self.mean_shares[river][..., None, :, :].double()
        # Only the members that have met other rivers' floods may forecast one beyond this river's own.
        highest = distribution.means.amax(-1).maximum(distribution.last).maximum(self._signature(river).highest)
        own = own.minimum(highest.double())
        return own + ((distribution.means - own[..., None]) * shares).sum(-1)

    def quantiles(self, pretrained: Tensor, own: Tensor, river: Tensor) -> Tensor:
        share = self.own_share[river][..., None, None, None].double()
        return (1 - share) * pretrained + share * own

    def knots(self, distribution: Distribution, river: Tensor) -> Tensor:
        untouched, tuned = distribution.knots.unbind(-2)
        return untouched.lerp(tuned, self.tuned_share[river][..., None, None, None])

    def _signature(self, river: Tensor) -> Signature:
        return Signature(*self.signature[river][..., None, :].split(list(SIGNATURE_WIDTHS), -1))

    def _extra_features(self, extras: Tensor, river: Tensor) -> Tensor:
        """`(..., column, feature, day)`: the level, and the last three changes in typical and in relative terms."""
        mean, spread, typical = self.extra_sizes[river][..., None].unbind(-2)
        seen, day = ~extras.isnan(), torch.arange(extras.shape[-1], device=extras.device)
        filled = extras.where(seen, mean).gather(-1, torch.where(seen, day, 0).cummax(-1).values)
        change = (filled - earlier(filled, 1)) * (seen & earlier(seen, 1))
        relative = change / (filled.abs() + (filled - change).abs() + 0.04 * spread)
        changes = [earlier(series, lag) for series in (change / typical, relative) for lag in range(3)]
        return torch.stack([(filled - mean) / spread, *changes], -2)


def _squashed(features: Tensor, gain: Tensor) -> Tensor:
    """`(..., column, feature)` as one axis. `gain` turns a typical change into one at the river's present flow."""
    level, typical, relative = features.split([1, 3, 3], -1)
    return torch.cat([2 * level, typical, 3 * typical * gain, 20 * relative], -1).asinh().flatten(-2)
