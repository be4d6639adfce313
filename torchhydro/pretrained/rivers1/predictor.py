"""rivers-1 as it was shipped, from a record to forecasts whose ranges follow the last year's errors."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhydro.pretrained.family import Future, Output, Predictor, QuantileFunction, Record
from torchhydro.pretrained.rivers1.days import Days
from torchhydro.pretrained.rivers1.inputs import WINDOW, Ahead, Inputs, inputs_at
from torchhydro.pretrained.rivers1.intervals import ERROR_DAYS, envelope, quantiles_at, widened, widening
from torchhydro.pretrained.rivers1.network import Forecast, RiverNetwork, to_forecast
from torchhydro.pretrained.rivers1.odd_records import for_flood, sparse_readings, trust, with_usual_traits
from torchhydro.pretrained.rivers1.signature import BLOCK, Signature, signatures

# Few enough for the activations to stay in the processor's cache.
_ROWS_PER_CHUNK = 768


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

        runs = [(days, self.ahead_of(record, days))]
        if first_origin == last_origin and record.target.dim() == 1:
            runs = [(days, _reaching_as_far_as_today(runs[0][1]))]
        if future is not None:
            runs.append((days[rows], self.ahead_of(record, days[rows], future)))
        if allows_for_errors := is_forecast and self.setup.rain_ahead:
            runs.append((days[rows], self.ahead_of(record, days[rows], future, is_forecast=True)))
        others = None if future is None else future.others.repeat(len(runs) - 1, 1, 1)
        ahead = Ahead(*(torch.cat(fields, -2) for fields in zip(*(ahead for _, ahead in runs), strict=True)))
        forecasts = self._forecasts(record, torch.cat([run_days for run_days, _ in runs]), river, ahead, others)

        past = forecasts.at(slice(len(days)))
        now = past.at(rows) if future is None else forecasts.at(slice(len(days), len(days) + len(rows)))
        if allows_for_errors:
            now = now._replace(knots=envelope(now.knots, forecasts.at(slice(-len(rows), None)).knots))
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

    def first_day_read(self, first_origin: int, first_flow: int) -> int:
        """Where the record is cut. The signature counts its blocks from the first flow."""
        return first_flow

    def inputs(
        self, record: Record, origins: Tensor, river: Tensor, ahead: Ahead, others_ahead: Tensor | None = None
    ) -> RiverInputs:
        """A row for each origin. `others_ahead` stands in for the record's later rows at the last so many origins."""
        nothing = origins.new_zeros(len(origins), 0)
        inputs = self.network_inputs(record, origins, river, ahead)
        return RiverInputs(inputs, nothing, nothing, river.expand(len(origins)))

    def network_inputs(self, record: Record, origins: Tensor, river: Tensor, ahead: Ahead) -> Inputs:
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
            mended = for_flood(signature, days.flow[..., origins, None], self.setup.revision)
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
        self, record: Record, origins: Tensor, river: Tensor, ahead: Ahead, others_ahead: Tensor | None
    ) -> _Forecasts:
        rows = self.inputs(record, origins, river, ahead, others_ahead)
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
