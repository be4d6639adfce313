"""rivers-1 as it was shipped, from a record to forecasts whose ranges follow the last year's errors."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhydro.pretrained.family import Future, Output, Predictor, QuantileFunction, Record
from torchhydro.pretrained.rivers1.days import Days
from torchhydro.pretrained.rivers1.inputs import WINDOW, Ahead, Inputs, inputs_at
from torchhydro.pretrained.rivers1.intervals import ERROR_DAYS, envelope, quantiles_at, widened, widening
from torchhydro.pretrained.rivers1.network import KNOTS, Forecast, RiverNetwork, expand, to_forecast
from torchhydro.pretrained.rivers1.odd_records import for_flood, sparse_readings, trust, with_usual_traits
from torchhydro.pretrained.rivers1.signature import BLOCK, Signature, signatures, trailing_highest

# Few enough for the activations to stay in the processor's cache.
_ROWS_PER_CHUNK = 768
# Where the river is taken to be this much larger or more, its mean is held between these quantiles.
_GAIN_FOR_MEAN, _MEAN_WITHIN = 1.5, (0.15, 0.85)


class RiverInputs(NamedTuple):
    """All that the network and its tuned copy read. Each field has a first axis of rows."""

    inputs: Inputs
    others: Tensor
    """Features of the inputs that pretraining never saw, at the origin."""
    others_ahead: Tensor
    """The same at each lead, for those that are known ahead."""
    river: Tensor

    def at(self, rows: Tensor | slice) -> "RiverInputs":
        return RiverInputs(self.inputs.at(rows), self.others[rows], self.others_ahead[rows], self.river[rows])


class _Forecasts(NamedTuple):
    means: Tensor
    """`(..., origin, lead, copy)`"""
    knots: Tensor
    """`(..., origin, lead, copy, knot)`"""
    last: Tensor
    scale: Tensor

    def at(self, rows: Tensor | slice) -> "_Forecasts":
        means, knots, last, scale = self
        return _Forecasts(means[..., rows, :, :], knots[..., rows, :, :, :], last[..., rows, :], scale[..., rows, :])


class DailyPredictor(Predictor):
    """Reads the river's signature from the record, as it stood at each origin."""

    network: RiverNetwork

    @property
    def export_steps(self) -> int:
        return WINDOW + ERROR_DAYS + 2 * self.setup.horizon + 1

    def forward(
        self, record: Record, origins: np.ndarray, river: Tensor, future: Future | None, is_forecast: bool
    ) -> Output:
        horizon, first_origin, last_origin = self.setup.horizon, int(origins[0]), int(origins[-1])
        first_flow = int(record.target.isnan().int().argmin()) if record.target.dim() == 1 else 0
        first_day = max(first_origin - ERROR_DAYS - horizon, first_flow)
        start = self.first_day_read(first_day, first_flow)
        record = record.between(start, last_origin + horizon + 1)
        # The network also forecasts from each day of the last year, since those errors adapt the ranges.
        days, rows = torch.arange(first_day, last_origin + 1) - start, torch.tensor(origins - first_day)

        past_ahead = self.ahead_of(record, days)
        if first_origin == last_origin and record.target.dim() == 1:
            past_ahead = _reaching_as_far_as_today(past_ahead)
        past, now = self._past_and_now(record, days, past_ahead, rows, river, future, is_forecast)
        seen = ~record.target.isnan()
        # The first weeks of a file show what a short file costs, not what the river does.
        settled = (seen & (seen.cumsum(-1) > 2 * BLOCK))[..., days, None]
        observed = self.following(record.target, days).float().where(settled, torch.nan)

        if self.setup.revision > 1:
            kept = trust(past.means, past.last, observed)
            past = past._replace(means=past.last[..., None].lerp(past.means, kept))
            now = now._replace(means=now.last[..., None].lerp(now.means, kept[..., rows, :, :]))

        def distribution(tuned_share: Tensor) -> QuantileFunction:
            past_knots, pools_leads = self.joint_knots(past.knots, tuned_share), self.setup.revision > 1
            factors = widening(past_knots, past.last, past.scale, observed, pools_leads)
            knots = widened(self.joint_knots(now.knots, tuned_share), factors[..., rows, :, :])
            return lambda probabilities, some: quantiles_at(
                probabilities, knots[..., some, :, :], now.last[..., some, :], now.scale[..., some, :]
            )

        return Output(now.means, distribution, self.ceiling(now.means, now.last, river), past.means[..., 0])

    def _past_and_now(
        self,
        record: Record,
        days: Tensor,
        past_ahead: Ahead,
        rows: Tensor,
        river: Tensor,
        future: Future | None,
        is_forecast: bool,
    ) -> tuple[_Forecasts, _Forecasts]:
        """The forecasts from consecutive `days`, and those from the origins `days[rows]`, in one pass of the network.

        An origin is run again for a future of its own, for errors in the weather ahead, and for a record flood.
        """
        every = torch.arange(len(rows))
        floods = every if record.target.dim() > 1 else every[self.is_beyond_record(record, days[rows], river)]
        doubts = [False, True] if is_forecast and self.setup.rain_ahead else [False]
        # Each is which origins, whether their weather is doubted, and whether the river is scaled to the flood.
        reruns = [(every, doubted, False) for doubted in doubts if doubted or future is not None]
        reruns += [(floods, doubted, True) for doubted in doubts if len(floods)]
        origins, aheads, others = [days], [past_ahead], []
        for some, doubted, _ in reruns:
            given = None if future is None else Future(*(values[some] for values in future))
            origins.append(days[rows[some]])
            aheads.append(self.ahead_of(record, origins[-1], given, doubted))
            others += [] if given is None else [given.others]
        scaled = [torch.zeros(len(days), dtype=torch.bool), *(torch.full((len(one),), to) for one, _, to in reruns)]
        ahead = Ahead(*(torch.cat(fields, -2) for fields in zip(*aheads, strict=True)))
        others_ahead = torch.cat(others) if others else None
        forecasts = self._forecasts(record, torch.cat(origins), river, ahead, others_ahead, torch.cat(scaled))
        past, *parts = (forecasts.at(slice(*ends)) for ends in pairwise(accumulate(map(len, origins), initial=0)))

        def with_doubt(trusted: _Forecasts) -> _Forecasts:
            return trusted._replace(knots=envelope(trusted.knots, parts.pop(0).knots)) if len(doubts) > 1 else trusted

        now = with_doubt(past.at(rows) if future is None else parts.pop(0))
        if len(floods):
            larger, plain = with_doubt(parts.pop(0)), now.at(floods)
            # In real record floods the network's own mean is the better one, so it stays unless the quantiles deny it.
            low, high = (
                expand(larger.knots[..., KNOTS.index(one)], larger.last[..., None], larger.scale[..., None])
                for one in _MEAN_WITHIN
            )
            is_far = ((larger.scale / plain.scale).square() > _GAIN_FOR_MEAN)[..., None]
            means = torch.where(is_far, plain.means.maximum(low).minimum(high).clamp(min=0), plain.means)
            now = now._replace(
                means=now.means.index_copy(-3, floods, means),
                knots=now.knots.index_copy(-4, floods, larger.knots),
                scale=now.scale.index_copy(-2, floods, larger.scale),
            )
        return past, now

    def is_beyond_record(self, record: Record, origins: Tensor, river: Tensor) -> Tensor:
        """`(origin,)`: whether a single record's latest flow is above the highest that the river's signature holds."""
        flow = record.target.nan_to_num(0.0)
        latest = torch.where(record.target.isnan(), 0, torch.arange(len(flow))).cummax(0).values
        return flow[latest[origins]] > self.highest_flow(flow, origins, river)

    def highest_flow(self, flow: Tensor, origins: Tensor, river: Tensor) -> Tensor:
        """That of each origin's signature."""
        return trailing_highest(0, flow)[((origins + 1) // BLOCK - 1).clamp(min=0)]

    def first_day_read(self, first_origin: int, first_flow: int) -> int:
        """Where the record is cut. The signature counts its blocks from the first flow."""
        return first_flow

    def inputs(
        self,
        record: Record,
        origins: Tensor,
        river: Tensor,
        ahead: Ahead,
        others_ahead: Tensor | None = None,
        scaled: Tensor | None = None,
    ) -> RiverInputs:
        """A row for each origin.

        `others_ahead` stands in for the record's later rows at the last so many origins. `scaled` marks the origins at
        which a river beyond its record is to be taken for a larger one.
        """
        nothing = origins.new_zeros(len(origins), 0)
        inputs = self.network_inputs(record, origins, river, ahead, scaled)
        return RiverInputs(inputs, nothing, nothing, river.expand(len(origins)))

    def network_inputs(
        self, record: Record, origins: Tensor, river: Tensor, ahead: Ahead, scaled: Tensor | None
    ) -> Inputs:
        """What the network as shipped reads at each origin."""
        readings = sparse_readings(record.target)
        days = Days.of(record.target if readings is None else readings.filled, record.rain, record.temperature)
        known_until = origins
        if readings is not None:
            as_read = Days.of(record.target, record.rain, record.temperature)
            known_until = origins - as_read.age[origins] * readings.is_between[origins]
        signature, day = self.signatures(record, days, origins, known_until, river)
        start = max(int(origins.min()) - WINDOW, 0) if record.target.dim() == 1 else 0

        def inputs_from(days: Days) -> Inputs:
            mended = signature
            if scaled is not None:
                mended = for_flood(signature, days.flow[..., origins, None] * scaled[:, None], self.setup.revision)
            known_ahead = ahead if self.setup.rain_ahead else None
            return inputs_at(days.since(start), origins - start, mended, known_ahead, day, self.network.decompose)

        inputs = inputs_from(days)
        if readings is not None and (between := readings.is_between[origins]).any():
            for field, unfilled in zip(inputs, inputs_from(as_read), strict=True):
                field[between] = unfilled[between]
        return inputs

    def signatures(
        self, record: Record, days: Days, origins: Tensor, known_until: Tensor, river: Tensor
    ) -> tuple[Signature, Tensor]:
        """Each origin's signature, from the days up to `known_until`, and its day as that signature counts them."""
        blocks = ((known_until + 1) // BLOCK - 1).clamp(min=0)
        first_block = int(blocks.min())
        signature = signatures(days, first_block).at(blocks - first_block)
        ends = (blocks + 1) * BLOCK - 1
        return with_usual_traits(signature, days, ends, known_until, self.network.centre), origins

    def copies(self, rows: RiverInputs) -> list[Forecast]:
        """The forecast of each copy of the network."""
        return [self.forecast(self.network, self.network.embed(rows.inputs), rows.inputs)]

    def joint_knots(self, knots: Tensor, tuned_share: Tensor) -> Tensor:
        """From `(..., origin, lead, copy, knot)` to one set of knots for all the copies."""
        return knots[..., 0, :]

    def ceiling(self, means: Tensor, last: Tensor, river: Tensor) -> Tensor | None:
        """See `Output.ceiling`."""
        return None

    def ahead_of(
        self, record: Record, origins: Tensor, future: Future | None = None, is_forecast: bool = False
    ) -> Ahead:
        """The weather of each origin's leads, from `future` or else the record, as far as it is known ahead."""
        weather = future[:2] if future else [self.following(series, origins) for series in record[1:3]]
        unknown = torch.full_like(weather[0], torch.nan)
        return Ahead(
            weather[0] if self.setup.rain_ahead else unknown,
            weather[1] if self.setup.temperature_ahead else unknown,
            torch.full((len(origins), 1), is_forecast, device=origins.device),
        )

    def following(self, series: Tensor, origins: Tensor) -> Tensor:
        """`(..., origin, lead)`: the values of a `(..., day)` series on the days being forecast."""
        return series[..., origins[:, None] + torch.arange(1, self.setup.horizon + 1, device=origins.device)]

    def forecast(self, network: RiverNetwork, state: Tensor, inputs: Inputs, more: Tensor | float = 0.0) -> Forecast:
        """From the embedded inputs, `state`. `more` is added to the network's raw outputs."""
        state = network.encode(state)
        outputs = network.without_weather_ahead(state)[:, : self.setup.horizon] + more
        if self.setup.rain_ahead:
            outputs = outputs + network.with_weather_ahead(state, inputs.leads)
        return to_forecast(outputs, inputs.last, inputs.scale)

    def _forecasts(
        self, record: Record, origins: Tensor, river: Tensor, ahead: Ahead, others_ahead: Tensor | None, scaled: Tensor
    ) -> _Forecasts:
        rows = self.inputs(record, origins, river, ahead, others_ahead, scaled)
        # An export cannot cut a batch of unknown size into chunks.
        starts = range(0, len(origins), _ROWS_PER_CHUNK) if record.target.dim() == 1 else []
        chunks = [self.copies(rows.at(slice(at, at + _ROWS_PER_CHUNK))) for at in starts] or [self.copies(rows)]
        means = torch.cat([torch.stack([copy.mean for copy in copies], 2) for copies in chunks])
        knots = torch.cat([torch.stack([copy.knots for copy in copies], 2) for copies in chunks])
        if readings := sparse_readings(record.target):
            knots = widened(knots, readings.doubt[origins, None, None, None].expand(-1, 1, 1, 2)).float()
        fields = (means, knots, rows.inputs.last, rows.inputs.scale)
        return _Forecasts(*(field.unflatten(0, (*record.target.shape[:-1], len(origins))) for field in fields))


def _reaching_as_far_as_today(ahead: Ahead) -> Ahead:
    """Every origin's weather cut to the leads that the last one has, so that past errors are of such forecasts."""
    rain, temperature = (
        series.where(series[-1].isfinite().flip(0).cummax(0).values.flip(0), torch.nan) for series in ahead[:2]
    )
    return Ahead(rain, temperature, ahead.is_forecast)
