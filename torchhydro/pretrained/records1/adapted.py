"""records-1 beside a copy of it that is tuned to a model's rivers."""

from collections.abc import Iterator
from copy import deepcopy
from math import ceil

import numpy as np
import torch
from torch import Tensor

from torchhydro.pretrained import family
from torchhydro.pretrained.family import Setup, Tuning
from torchhydro.pretrained.records1.loss import record_loss
from torchhydro.pretrained.records1.network import RecordNetwork
from torchhydro.pretrained.records1.predictor import RecordPredictor
from torchhydro.pretrained.records1.record import Ahead, Record
from torchhydro.pretrained.records1.rows import Rows, as_forecast, changes_after, draw_origins, rows_at
from torchhydro.pretrained.records1.series import at

# The regressions have already learnt much of the river, and a copy that is tuned harder forecasts worse.
_PASSES = 2
_BATCH_SIZE = 256
_LEARNING_RATE = 1.5e-4
_MOST_ROWS = 20_000
_MOST_LEADS = 8
_MOST_KEPT_VALUES = 2_000_000
# These keep the copy able to do without the inputs ahead, and to tell a forecast of them from a measurement.
_SHARE_UNKNOWN = 0.1
_SHARE_FORECAST = 0.15


class AdaptedPredictor(RecordPredictor):
    """Keeps the end of each river's training record, so that a morning's file need not hold years."""

    kept: Tensor
    """`(river, column, step)`: the target, rain, temperature and other inputs."""
    is_kept: Tensor
    """Which of those are readings, since saved weights hold no NaN."""
    kept_from: Tensor
    """`(river,)`: the number of the first of those steps."""
    record_high: Tensor

    def __init__(self, network: RecordNetwork, setup: Setup, rivers: int) -> None:
        tuned = deepcopy(network).requires_grad_(True)
        super().__init__(network.requires_grad_(False), setup)
        self.tuned = tuned
        columns = 3 + max(len(setup.others_ahead), 1)
        steps = max(min(self.memory, _MOST_KEPT_VALUES // (rivers * columns)), 1024)
        self.register_buffer("kept", torch.zeros(rivers, columns, steps, dtype=torch.float64))
        self.register_buffer("is_kept", torch.zeros(rivers, columns, steps, dtype=torch.bool))
        self.register_buffer("record_high", torch.zeros(rivers, dtype=torch.float64))
        self.register_buffer("kept_from", torch.zeros(rivers, dtype=torch.int64))

    @property
    def copies(self) -> list[RecordNetwork]:
        return [self.network, self.tuned]

    @property
    def usual_shares(self) -> tuple[float, ...]:
        # A network trained from nothing has the least to add where a record holds few floods for its length.
        return (0.45, 0.4, 0.15) if self.setup.step_days < 1 else (0.4, 0.35, 0.25)

    def highest(self, river: Tensor) -> Tensor:
        return self.record_high[river]

    def steps_before(self, record: family.Record, river: Tensor) -> int:
        return max(int(record.step_number[0] - self.kept_from[river]), 0)

    def own_record(self, record: family.Record, river: Tensor) -> Record:
        """What was kept stands in for the steps before the target's first reading."""
        given = super().own_record(record, river)
        place = record.step_number - self.kept_from[river][:, None]
        inside = place.clamp(0, self.kept.shape[-1] - 1)
        is_used = (place == inside) & ((~given.target.isnan()).cumsum(-1) == 0)
        columns = at(self.kept[river], inside).where(
            at(self.is_kept[river], inside) & is_used[:, None], _columns(given)
        )
        return Record(columns[:, 0], columns[:, 1], columns[:, 2], columns[:, 3:], *given[4:])

    @torch.no_grad()
    def tuning(self, records: Iterator[family.Record], lengths: list[int], epochs: int, seed: int) -> Tuning | None:
        random, parts = np.random.default_rng(seed), []
        for river, padded in enumerate(records):
            observed = padded.between(0, padded.target.shape[-1] - self.setup.horizon)
            record = super().own_record(family.Record(*(series[None] for series in observed)), torch.tensor([river]))
            self._keep(river, record)
            parts += self._rows(record, ceil(_MOST_ROWS / len(lengths) ** 0.6), random)
        rows = Rows.joined(parts)
        if not rows.size:
            return None
        order = np.concatenate([random.permutation(rows.size) for _ in range(min(_PASSES, epochs))])

        def loss(chosen: Tensor) -> Tensor:
            inputs, targets = rows.at(chosen)
            return record_loss(self.tuned(inputs), inputs.room, targets).mean()

        batches = list(torch.from_numpy(order).tensor_split(ceil(len(order) / _BATCH_SIZE)))
        return Tuning(batches, loss, [{"params": list(self.tuned.parameters()), "lr": _LEARNING_RATE}])

    def _keep(self, river: int, record: Record) -> None:
        latest = _columns(record)[0, :, -self.kept.shape[-1] :]
        self.kept[river, :, : latest.shape[1]] = latest.nan_to_num(0.0)
        self.is_kept[river, :, : latest.shape[1]] = ~latest.isnan()
        self.record_high[river] = record.target.nan_to_num(-torch.inf).max()
        self.kept_from[river] = record.first_step[0] + record.target.shape[1] - latest.shape[1]

    def _rows(self, record: Record, most: int, random: np.random.Generator) -> list[Rows]:
        """At most `most` rows of one river, from pieces as long as a forecast's memory."""
        horizon, length = self.setup.horizon, record.target.shape[1]
        spaced = np.geomspace(1, horizon, _MOST_LEADS).round().astype(int)
        leads = np.maximum(spaced, np.arange(1, _MOST_LEADS + 1))[:horizon]
        changes = changes_after(record.target[0].numpy(), leads)
        drawn, weights = draw_origins(changes, min(most, length), random)
        parts = []
        for piece in np.unique(drawn // self.memory):
            start, stop = max(piece - 1, 0) * self.memory, (piece + 1) * self.memory + horizon
            series = (values[..., start:stop] for values in record[:4])
            part = Record(*series, record.first_step + start, *record[5:])  # type: ignore[call-arg,arg-type]
            is_inside = drawn // self.memory == piece
            origins = drawn[None, is_inside] - start
            ahead = self._with_errors(part, torch.from_numpy(origins), random)
            parts.append(
                rows_at(
                    part, origins, leads, ahead, changes[None, start:stop], weights[None, is_inside], int(origins.min())
                )
            )
        return parts

    def _with_errors(self, record: Record, origins: Tensor, random: np.random.Generator) -> Ahead:
        rain, temperature, gauges = self.inputs_ahead(record, origins, 0 * origins, self.setup.horizon)
        chance = torch.from_numpy(random.random((*origins.shape, 1)))
        is_forecast, is_known = (chance < _SHARE_FORECAST) & self.setup.rain_ahead, chance < 1 - _SHARE_UNKNOWN
        rain = torch.from_numpy(as_forecast(rain.numpy(), record.step_hours, random)).where(is_forecast, rain)
        weather = [values.where(is_known, torch.nan) for values in (rain, temperature)]
        return Ahead(*weather, gauges.where(is_known[:, None], torch.nan), is_forecast[..., 0])  # type: ignore[call-arg]


def _columns(record: Record) -> Tensor:
    """`(batch, column, step)`"""
    return torch.cat([torch.stack([record.target, record.rain, record.temperature], 1), record.gauges], 1)
