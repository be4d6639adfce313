"""records-1 as it was shipped, from a record to forecasts whose ranges follow its recent errors."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhydro.pretrained import family
from torchhydro.pretrained.family import Future, Output, Predictor, QuantileFunction
from torchhydro.pretrained.records1.features import features_at
from torchhydro.pretrained.records1.guides import following
from torchhydro.pretrained.records1.network import MEDIAN, Inputs, RecordNetwork, quantiles_above_floor
from torchhydro.pretrained.records1.ranges import between_knots, envelope, outage_widening, widened, widening
from torchhydro.pretrained.records1.record import DAY, RECENT, WEEK, Ahead, Record
from torchhydro.pretrained.records1.series import LONGEST_BRIDGE, at, last_reading, ratio

# Bounds on the origins times leads that are worked on at once: for memory, and to stay in the processor's cache.
_VALUES_PER_PASS = 200_000
_VALUES_PER_CHUNK = 6000
# The errors of a record's first steps show what a short file costs, not what the river does.
_SETTLING_STEPS = 32
# By the month, the network's own ranges are a little too narrow on rivers that it has not met.
_LONG_STEP_STRETCH = 1.15


class _Forecasts(NamedTuple):
    """Each starts with the axes `(batch, origin, lead)`. Changes are in units."""

    means: Tensor
    """`(..., copy)`"""
    knots: Tensor
    """`(..., copy, knot)`"""
    room: Tensor
    unit: Tensor
    last: Tensor
    floor: Tensor

    def at(self, rows: Tensor | slice) -> "_Forecasts":
        return _Forecasts(*(field[:, rows] for field in self))

    def values(self, changes: Tensor, median: Tensor | None = None) -> Tensor:
        """`(batch, origin, lead, any)` changes as values of the target. Quantiles come with their `median`."""
        median = torch.zeros_like(changes) if median is None else median
        room, unit, last, floor = (field[..., None] for field in self[2:])
        return (last + unit * quantiles_above_floor(changes.double(), median.double(), room.double())).maximum(floor)


class _Pass(NamedTuple):
    """Forecasts from some origins, and from the steps before them whose errors adapt their ranges."""

    now: _Forecasts
    past: _Forecasts
    outcomes: Tensor
    """`(batch, step, lead)`: the changes that followed the steps of `past`."""
    rows: Tensor
    """Which of those steps are the origins."""

    def knots(self, shares: Tensor) -> Tensor:
        """The origins' widened knots, from the copies' `(batch, copy)` shares."""
        past, now = ((part.knots * shares[:, None, None, :, None]).sum(-2) for part in (self.past, self.now))
        return widened(now, widening(past, self.past.room, self.outcomes, self.rows))


class RecordPredictor(Predictor):
    """Learns what it needs of a river from the record, as it stood at each origin."""

    network: RecordNetwork

    @property
    def memory(self) -> int:
        """A forecast reads at least so many steps, if the record has them, and at most half as many again."""
        return 16_384 if self.setup.step_days <= 1 else 2048

    @property
    def export_steps(self) -> int:
        return self.memory * 3 // 2 + self.setup.horizon

    @property
    def needs_time(self) -> bool:
        return True

    @property
    def copies(self) -> list[RecordNetwork]:
        """The networks that forecast side by side."""
        return [self.network]

    def forward(
        self, record: family.Record, origins: np.ndarray, river: Tensor, future: Future | None, is_forecast: bool
    ) -> Output:
        is_batch = record.target.dim() > 1
        if is_batch:
            # An export has one origin, at a fixed place, so what lies before its memory is blanked and not cut.
            is_read = record.step_number >= self._first_read(record.step_number[:, origins[-1], None])
            blanked = [series.where(is_read, torch.nan) for series in record[:3]]
            others = record.others.where(is_read[:, None], torch.nan)
            whole = self.own_record(family.Record(*blanked, others, *record[4:]), river)  # type: ignore[call-arg]
            passes = [self._pass(whole, origins, None, is_forecast, LONGEST_BRIDGE)]
        else:
            passes = [
                self._pass_of_one(
                    record, origins[rows], river, future and Future(*(f[rows] for f in future)), is_forecast
                )
                for rows in self._groups(record, origins)
            ]
        now = _Forecasts(*(torch.cat(fields, 1) for fields in zip(*(one.now for one in passes), strict=True)))

        def unbatched(values: Tensor) -> Tensor:
            return values if is_batch else values[0]

        def distribution(tuned_share: Tensor) -> QuantileFunction:
            share = tuned_share.reshape(-1, 1)
            shares = torch.cat([1 - share, share], 1) if len(self.copies) > 1 else torch.ones_like(share)
            knots = torch.cat([one.knots(shares) for one in passes], 1)
            return lambda probabilities, some: unbatched(
                now.at(some).values(between_knots(probabilities, knots[:, some]), knots[:, some, :, MEDIAN, None])
            )

        past = passes[-1].past
        past_means = None if is_batch else past.values(past.means)[0, ..., 0]
        means = now.values(now.means)
        ceiling = means.amax(-1).maximum(now.last).maximum(self.highest(river).reshape(-1, 1, 1))
        return Output(unbatched(means), distribution, unbatched(ceiling), past_means)

    def highest(self, river: Tensor) -> Tensor:
        """The highest value that was learnt from. Only networks that have met other rivers' floods may go beyond it."""
        return torch.full_like(river, torch.inf, dtype=torch.float64)

    def own_record(self, record: family.Record, river: Tensor) -> Record:
        """A batch of records as the features read them."""
        target, rain, temperature, others = (series.double() for series in record[:4])
        gauges = others if others.shape[1] else torch.full_like(target, torch.nan)[:, None]
        is_flow = torch.full_like(record.step_number[:, 0], self.setup.is_flow, dtype=torch.bool)
        return Record(
            target, rain, temperature, gauges, record.step_number[:, 0], is_flow, round(self.setup.step_days * DAY, 6)
        )

    def steps_before(self, record: family.Record, river: Tensor) -> int:
        """How many steps before the first of one river's record `own_record` can fill in."""
        return 0

    def _first_read(self, step_number: Tensor) -> Tensor:
        """Memory is cut at fixed dates, so that a forecast is the same however many others are made with it."""
        half = self.memory // 2
        return (step_number // half - 2) * half

    def _groups(self, record: family.Record, origins: np.ndarray) -> list[slice]:
        """Runs of origins that read the same steps, and are near enough to be worked on together."""
        starts = self._first_read(record.step_number[torch.tensor(origins)]).cpu().numpy()
        reach = max(_VALUES_PER_PASS // self.setup.horizon, RECENT)
        is_new = (np.diff(starts) != 0) | (np.diff((origins - origins[0]) // reach) != 0)
        edges = [0, *(np.flatnonzero(is_new) + 1), len(origins)]
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def _pass_of_one(
        self, record: family.Record, origins: np.ndarray, river: Tensor, future: Future | None, is_forecast: bool
    ) -> _Pass:
        first_step, stop = int(record.step_number[0]), int(origins[-1]) + self.setup.horizon + 1
        start = int(self._first_read(record.step_number[origins[0]])) - first_step
        start = max(start, -self.steps_before(record, river))
        series = [
            pad(values[None, ..., max(start, 0) : stop], (max(-start, 0), 0), value=torch.nan) for values in record[:4]
        ]
        steps = first_step + torch.arange(start, stop, device=record.target.device)[None]
        whole = self.own_record(family.Record(*series, steps, steps), river[None])  # type: ignore[call-arg]
        ages = origins - start - last_reading(~whole.target[0].isnan()).cpu().numpy()[origins - start]
        return self._pass(whole, origins - start, future, is_forecast, min(int(ages.max()), LONGEST_BRIDGE))

    def _pass(
        self, record: Record, origins: np.ndarray, future: Future | None, is_forecast: bool, oldest: int
    ) -> _Pass:
        """`oldest` is the most steps by which the target's latest reading may precede an origin."""
        horizon, device = self.setup.horizon, record.target.device
        first = max(int(origins[0]) - RECENT - horizon, 0)
        steps = torch.arange(first, int(origins[-1]) + 1, device=device)
        rows = torch.tensor(origins - first, device=device)
        is_doubted = is_forecast and (self.setup.rain_ahead or any(self.setup.others_ahead))
        # After the steps come the origins again: with their own future, and once more with it marked as a forecast.
        repeats = (future is not None) + is_doubted
        every = torch.cat([steps, *[steps[rows]] * repeats])
        is_marked = torch.arange(len(every), device=device) >= len(every) - is_doubted * len(rows)
        forecasts = self._forecasts(record, every, future, repeats, is_marked, first, oldest, origins[0] == origins[-1])
        past = forecasts.at(slice(len(steps)))
        now = past.at(rows) if future is None else forecasts.at(slice(len(steps), len(steps) + len(rows)))
        if is_doubted:
            now = now._replace(knots=envelope(now.knots, forecasts.knots[:, -len(rows) :]))
        seen = ~record.target.isnan()
        leads = torch.arange(1, horizon + 1, device=device)
        changes = following(record.target[:, first:], leads)[..., : len(steps)].mT
        counts = (seen & (seen.cumsum(-1) > _SETTLING_STEPS))[:, steps, None] & (past.unit > 0) & ~changes.isnan()
        return _Pass(now, past, ratio(changes.nan_to_num(0.0), past.unit).where(counts, torch.nan), rows)

    def _forecasts(
        self,
        record: Record,
        origins: Tensor,
        future: Future | None,
        repeats: int,
        is_marked: Tensor,
        first: int,
        oldest: int,
        is_one_origin: bool,
    ) -> _Forecasts:
        """Run every copy from the steps `origins`, none of which is before `first`. See `_pass` for the rest.

        Where an origin has no reading, the forecast is that of the latest reading, at leads as much longer.
        """
        horizon, origins = self.setup.horizon, origins.expand(record.target.shape[0], -1)
        read = at(last_reading(~record.target.isnan()), origins).clamp(min=first)
        age = (origins - read).clamp(max=oldest)
        leads = torch.arange(1, horizon + oldest + 1, device=origins.device)
        known = self.inputs_ahead(record, origins, age, len(leads), future, repeats)
        if is_one_origin:
            # Past errors are to be those of forecasts like today's, whose inputs may end before the horizon.
            reaches = [values[..., -1:, :].isfinite().flip(-1).cummax(-1).values.flip(-1) for values in known]
            known = [values.where(reach, torch.nan) for values, reach in zip(known, reaches, strict=True)]
        ahead = Ahead(known[0], known[1], known[2], is_marked.expand_as(origins))
        features = features_at(record, read, leads, ahead, first)
        inputs = Inputs.of(features)
        chunks, size = [inputs], max(_VALUES_PER_CHUNK // len(leads), 1)
        # An export cannot cut a batch of unknown size into chunks.
        if not torch.compiler.is_exporting():
            chunks = [inputs.at(slice(row, row + size)) for row in range(0, len(inputs.room), size)]
        by_copy = [[torch.cat(field) for field in zip(*map(copy, chunks), strict=True)] for copy in self.copies]
        means, knots = (torch.stack(field, 2).unflatten(0, origins.shape) for field in zip(*by_copy, strict=True))
        stretch = outage_widening(record.gauges, read, features.lead[f"regression_error_{RECENT}"])
        stretch = stretch * (_LONG_STEP_STRETCH if record.step_hours >= WEEK else 1.0)
        knots = widened(knots, stretch[..., None, None].expand(-1, -1, -1, 1, 2)).float()
        fields = [means, knots, inputs.room.unflatten(0, origins.shape), features.unit]
        if oldest:
            wanted = age[..., None] + torch.arange(horizon, device=age.device)
            fields = [
                field.gather(2, wanted[(..., *[None] * (field.dim() - 3))].expand(-1, -1, -1, *field.shape[3:]))
                for field in fields
            ]
        floor = torch.zeros_like(features.last).where(features.has_floor, -torch.inf)
        return _Forecasts(*fields, features.last[..., None], floor[..., None])  # type: ignore[call-arg]

    def inputs_ahead(
        self, record: Record, origins: Tensor, age: Tensor, steps: int, future: Future | None = None, repeats: int = 0
    ) -> list[Tensor]:
        """Rain, temperature and gauges, as `Ahead` has them, for `steps` steps from `age` steps before each origin.

        The origins end with `repeats` copies of those that `future` is for.
        """
        setup = self.setup
        columns = pad(
            torch.cat([record.rain[:, None], record.temperature[:, None], record.gauges], 1),
            (0, steps),
            value=torch.nan,
        )
        lead = torch.arange(1, steps + 1, device=origins.device) - age[..., None]
        values = at(columns, (origins[..., None] + lead).flatten(1)).unflatten(-1, (-1, steps))
        if future is not None:
            others = future.others if future.others.shape[1] else torch.full_like(future.rain, torch.nan)[:, None]
            given = torch.cat([future.rain[:, None], future.temperature[:, None], others], 1).repeat(repeats, 1, 1)
            own, given = lead[:, None, -len(given) :], given.transpose(0, 1)[None].double()
            given = given.gather(-1, (own - 1).clamp(0, setup.horizon - 1).expand(-1, given.shape[1], -1, -1))
            earlier, replaced = values.tensor_split([-own.shape[2]], 2)
            values = torch.cat([earlier, given.where(own > 0, replaced)], 2)
        is_ahead = [setup.rain_ahead, setup.temperature_ahead, *(setup.others_ahead or [False])]
        reach = setup.horizon * torch.tensor(is_ahead, device=origins.device)
        values = values.where(lead[:, None] <= reach[:, None, None], torch.nan)
        return [values[:, 0], values[:, 1], values[:, 2:]]
