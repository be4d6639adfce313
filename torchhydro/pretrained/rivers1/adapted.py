"""rivers-1 beside a copy of it that is tuned to particular rivers, and that can read any other input."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchhydro.heads import MLP
from torchhydro.pretrained.family import Record, Setup, Tuning
from torchhydro.pretrained.rivers1.days import Days
from torchhydro.pretrained.rivers1.inputs import WINDOW, Ahead, Inputs
from torchhydro.pretrained.rivers1.loss import Targets, persistence_spread, river_loss, sampling_chance
from torchhydro.pretrained.rivers1.network import Forecast, RiverNetwork
from torchhydro.pretrained.rivers1.odd_records import sparse_readings, with_usual_traits
from torchhydro.pretrained.rivers1.predictor import DailyPredictor, RiverInputs
from torchhydro.pretrained.rivers1.signature import BLOCK, SIGNATURE_DAYS, SIGNATURE_WIDTHS, Signature, signatures
from torchhydro.pretrained.rivers1.stores import earlier
from torchhydro.pretrained.rivers1.weather_errors import as_forecast

_OTHER_FEATURES = 10
_OTHER_LAGS = 3
_PASSES = 6
_BATCH_SIZE = 256
_MOST_ROWS = 200_000
_LEARNING_RATE = 3e-4
# Weights that start from nothing have further to go.
_RIVERS_RATE = 1e-2
_OTHERS_RATE = 3e-2
# This share of the rows has errors put into its weather ahead, so the copy still tells a forecast from a measurement.
_SHARE_FORECAST = 0.15


class _TuningRows(NamedTuple):
    inputs: RiverInputs
    targets: Targets


class AdaptedPredictor(DailyPredictor):
    """Keeps each river's signature as it was learnt, so that a morning's file need not hold ten years.

    In the names of the weights, which run folders hold, `extras` are the inputs of `Record.others`.
    """

    signature: Tensor
    first_day: Tensor
    """The day before 1 January, as the signature counts days."""
    extra_sizes: Tensor
    """`(river, column, 3)`: the mean, the spread and the root mean square change."""

    def __init__(self, network: RiverNetwork, setup: Setup, rivers: int) -> None:
        super().__init__(deepcopy(network).requires_grad_(False), setup)
        width, columns = network.entry.out_features, len(setup.others_ahead)
        self.tuned = deepcopy(network).requires_grad_(True)
        # What is new starts by changing nothing.
        self.rivers = nn.Parameter(torch.zeros(rivers, width))
        self.extras = nn.Parameter(torch.zeros(columns * _OTHER_FEATURES, width))
        self.extras_ahead = None
        if known := sum(setup.others_ahead):
            outputs = network.readout.out_features
            self.extras_ahead = MLP(known * _OTHER_FEATURES, outputs, depth=1, dropout=0, ensemble=1)
        self.register_buffer("signature", torch.zeros(rivers, sum(SIGNATURE_WIDTHS)))
        self.register_buffer("first_day", torch.zeros(rivers))
        self.register_buffer("extra_sizes", torch.ones(rivers, columns, 3))

    @property
    def usual_shares(self) -> tuple[float, ...]:
        # The network as shipped cannot read the other inputs.
        return (0.2, 0.4, 0.4) if self.setup.others_ahead else (0.38, 0.42, 0.2)

    def first_day_read(self, first_origin: int, first_flow: int) -> int:
        return max(first_origin - WINDOW, 0)

    def inputs(
        self,
        record: Record,
        origins: Tensor,
        river: Tensor,
        ahead: Ahead,
        others_ahead: Tensor | None = None,
        scaled: Tensor | None = None,
    ) -> RiverInputs:
        inputs, signature = self.network_inputs(record, origins, river, ahead, scaled), self._signature(river)
        features, gain = self._other_features(record.others.float(), river), signature.change / inputs.scale
        known = [at for at, is_known in enumerate(self.setup.others_ahead) if is_known]
        later = self.following(features[..., known, :, :], origins).movedim((-4, -3), (-2, -1))
        if others_ahead is not None and known:
            latest = (origins[-len(others_ahead) :, None] + torch.arange(-_OTHER_LAGS, 1)).clamp(min=0)
            windows = torch.cat([record.others[:, latest].movedim(1, 0), others_ahead], -1).float()
            given = self._other_features(windows, river)[:, known, :, _OTHER_LAGS + 1 :].movedim(-1, 1)
            later = torch.cat([later[: -len(given)], given])
        fields = [
            *inputs,
            _squashed(features[..., origins].movedim(-1, -3), gain[..., None]),
            _squashed(later, gain[..., None, None]),
            river[..., None].expand(inputs.last.shape[:-1]),
        ]
        *flat, others, others_later, rivers = (field.flatten(0, river.dim()) for field in fields)
        return RiverInputs(Inputs(*flat), others, others_later, rivers)

    def signatures(
        self, record: Record, days: Days, origins: Tensor, known_until: Tensor, river: Tensor
    ) -> tuple[Signature, Tensor]:
        return self._signature(river), record.day_of_year[..., origins] + self.first_day[river][..., None]

    def highest_flow(self, flow: Tensor, origins: Tensor, river: Tensor) -> Tensor:
        return self._signature(river).highest[0]

    def copies(self, rows: RiverInputs) -> list[Forecast]:
        return [*super().copies(rows), self.tuned_forecast(rows)]

    def tuned_forecast(self, rows: RiverInputs) -> Forecast:
        state = self.tuned.embed(rows.inputs) + nn.functional.embedding(rows.river, self.rivers)
        if len(self.extras):
            state = state + rows.others @ self.extras
        more: Tensor | float = 0.0
        if self.extras_ahead is not None:
            more = self.extras_ahead(rows.others_ahead.flatten(0, 1)).unflatten(0, (-1, self.setup.horizon))
        return self.forecast(self.tuned, state, rows.inputs, more)

    def joint_knots(self, knots: Tensor, tuned_share: Tensor) -> Tensor:
        shipped, tuned = knots.unbind(-2)
        return shipped.lerp(tuned, tuned_share[..., None, None, None])

    def ceiling(self, means: Tensor, last: Tensor, river: Tensor) -> Tensor:
        # Only a network that has met other rivers' floods may forecast one beyond this river's own.
        return means.amax(-1).maximum(last).maximum(self._signature(river).highest)

    @torch.no_grad()
    def tuning(self, records: Iterator[Record], lengths: list[int], epochs: int, seed: int) -> Tuning:
        random, most = np.random.default_rng(seed), ceil(_MOST_ROWS / len(lengths))
        room = sum(min(most, length) for length in lengths)
        rows: Any = None
        draws, filled = [], 0
        # The rivers' rows are written in place, as joining them would hold them twice.
        for river, record in enumerate(records):
            piece, drawn = self._tuning_rows(river, record, min(_PASSES, epochs), most, random)
            rows = rows or _each(lambda tensor: tensor.new_empty(room, *tensor.shape[1:]), piece)
            _each(lambda whole, part, start=filled: whole[start : start + len(part)].copy_(part), rows, piece)
            draws.append(filled + drawn)
            filled += len(piece.targets.flow)
        order = torch.from_numpy(random.permutation(np.concatenate(draws)))

        def loss(chosen: Tensor) -> Tensor:
            batch = rows.inputs.at(chosen)
            forecast = self.tuned_forecast(batch)
            return river_loss(forecast, batch.inputs.last, batch.inputs.scale, rows.targets.at(chosen)).mean()

        others = [self.extras, *(self.extras_ahead.parameters() if self.extras_ahead else [])]
        groups: list[dict[str, Any]] = [
            {"params": list(self.tuned.parameters()), "lr": _LEARNING_RATE},
            {"params": [self.rivers], "lr": _RIVERS_RATE},
            {"params": others, "lr": _OTHERS_RATE},
        ]
        return Tuning(list(order.tensor_split(ceil(len(order) / _BATCH_SIZE))), loss, groups)

    def _tuning_rows(
        self, river: int, record: Record, passes: int, most: int, random: np.random.Generator
    ) -> tuple[_TuningRows, np.ndarray]:
        """Learns the river's signature. Returns its rows, and their numbers as often as each is drawn."""
        days = torch.arange(len(record.target) - self.setup.horizon)
        readings = sparse_readings(record.target)
        filled = record.target if readings is None else readings.filled
        self._learn_river(river, record._replace(target=filled).between(0, len(days)))

        flow, following = record.target[days].float(), self.following(record.target, days).float()
        spread = torch.from_numpy(persistence_spread(filled[days].float().numpy(), self.setup.horizon)).float()
        change = flow.diff(prepend=flow[:1]).nan_to_num(0.0)
        chance = sampling_chance(change / spread[0], (following - flow[:, None]) / spread)
        chance = chance * (flow.isfinite() & following.isfinite().any(1))
        # Evenly spaced draws give each row its due to within one.
        edges = chance.numpy().cumsum(dtype=float)
        count = min(ceil(passes * edges[-1]), most)
        drawn, draws = np.unique(edges.searchsorted((np.arange(count) + 0.5) / count * edges[-1]), return_inverse=True)
        origins = torch.from_numpy(drawn)

        inputs = self.inputs(record, origins, torch.tensor(river), _with_errors(self.ahead_of(record, origins), random))
        targets = Targets(following[origins], spread.expand(len(origins), -1), 1 / chance[origins, None])
        return _TuningRows(inputs, targets), draws

    def _learn_river(self, river: int, record: Record) -> None:
        latest = [series[-SIGNATURE_DAYS - WINDOW :] for series in record[:3]]
        whole_blocks = [pad(series, (-len(series) % BLOCK, 0), value=torch.nan) for series in latest]
        days, end = Days.of(*whole_blocks), torch.tensor([len(whole_blocks[0]) - 1])
        signature = with_usual_traits(signatures(days, first=-1), days, end, end, self.network.centre)
        self.signature[river] = torch.cat(signature, -1)[0]
        self.first_day[river] = len(whole_blocks[0]) - 1 - record.day_of_year[-1]
        mean = record.others.nanmean(-1, keepdim=True)
        sizes = [values.square().nanmean(-1).sqrt() for values in (record.others - mean, record.others.diff())]
        self.extra_sizes[river] = torch.stack([mean[:, 0], *(size.where(size > 0, 1) for size in sizes)], -1)

    def _signature(self, river: Tensor) -> Signature:
        return Signature(*self.signature[river][..., None, :].split(list(SIGNATURE_WIDTHS), -1))

    def _other_features(self, others: Tensor, river: Tensor) -> Tensor:
        """`(..., column, feature, day)`: the level, and the last three changes in typical and in relative terms."""
        mean, spread, typical = self.extra_sizes[river][..., None].unbind(-2)
        seen, day = ~others.isnan(), torch.arange(others.shape[-1], device=others.device)
        filled = others.where(seen, mean).gather(-1, torch.where(seen, day, 0).cummax(-1).values)
        change = (filled - earlier(filled, 1)) * (seen & earlier(seen, 1))
        height = filled
        if self.setup.revision > 1:
            from_zero = torch.tensor(self.setup.others_from_zero, dtype=torch.bool, device=others.device)
            height = torch.where(from_zero[:, None], filled, filled - mean + 2 * spread)
        relative = change / (height.abs() + (height - change).abs() + 0.04 * spread)
        changes = [earlier(series, lag) for series in (change / typical, relative) for lag in range(_OTHER_LAGS)]
        return torch.stack([(filled - mean) / spread, *changes], -2)


def _squashed(features: Tensor, gain: Tensor) -> Tensor:
    """`(..., column, feature)` as one axis. `gain` turns a typical change into one at the river's present flow."""
    level, typical, relative = features.split([1, 3, 3], -1)
    return torch.cat([2 * level, typical, 3 * typical * gain, 20 * relative], -1).asinh().flatten(-2)


def _with_errors(ahead: Ahead, random: np.random.Generator) -> Ahead:
    """The weather ahead, with a few of its rows made into forecasts and marked so."""
    rain, temperature = ahead.rain.numpy(), ahead.temperature.numpy()
    wrong = as_forecast(rain, temperature, random.permutation(rain), random)
    chosen = random.random((len(rain), 1)) < _SHARE_FORECAST
    values = [np.where(chosen, *pair) for pair in zip(wrong, (rain, temperature), strict=True)]
    return Ahead(*map(torch.from_numpy, (*values, chosen)))


def _each(function: Callable[..., Tensor], *batches: Any) -> Any:
    """Applies a function to the matching tensors of named tuples, however nested."""
    if isinstance(batches[0], Tensor):
        return function(*batches)
    return type(batches[0])(*(_each(function, *fields) for fields in zip(*batches, strict=True)))
