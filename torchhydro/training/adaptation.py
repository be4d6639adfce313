"""Tuning a copy of the pretrained network to the rivers at hand."""

from collections.abc import Callable
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchhydro.data.panel import Panel, RiverSpan
from torchhydro.model.pretrained import PretrainedMember
from torchhydro.pretrained.adapted import Adapted, RiverInputs
from torchhydro.pretrained.inputs import Ahead
from torchhydro.training.pretraining.variations import as_forecast
from torchhydro.training.river_loss import Targets, persistence_spread, river_loss, sampling_chance
from torchhydro.training.trainer import run_trainer

_PASSES = 6
_BATCH_SIZE = 256
_MOST_ROWS = 200_000
_LEARNING_RATE = 3e-4
# Weights that start from nothing have further to go.
_RIVERS_RATE = 1e-2
_EXTRAS_RATE = 3e-2
_WARM_UP_STEPS = 5
# These keep the network able to tell a forecast of the weather from a measurement.
_SHARE_FORECAST = 0.15


class AdaptationBatch(NamedTuple):
    inputs: RiverInputs
    targets: Targets


class AdaptationModule(pl.LightningModule):
    def __init__(self, network: Adapted, steps: int) -> None:
        super().__init__()
        self.network, self.steps = network.train(), steps

    def configure_optimizers(self) -> Any:
        network = self.network
        extras = [network.extras, *(network.extras_ahead.parameters() if network.extras_ahead else [])]
        groups: list[dict[str, Any]] = [
            {"params": list(network.tuned.parameters())},
            {"params": [network.rivers], "lr": _RIVERS_RATE},
            {"params": extras, "lr": _EXTRAS_RATE},
        ]
        optimizer = torch.optim.Adam(groups, lr=_LEARNING_RATE, betas=(0.9, 0.99), fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / _WARM_UP_STEPS, 1 - step / self.steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, rows: AdaptationBatch, _: int) -> Tensor:
        inputs = rows.inputs.inputs
        return river_loss(self.network.tuned_forecast(rows.inputs), inputs.last, inputs.scale, rows.targets).mean()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)


def adapt(part: PretrainedMember, panel: Panel, end: pd.Timestamp) -> None:
    """Tune the part's network on what was observed before `end`."""
    network, settings = part.network, part.config.training
    assert isinstance(network, Adapted)
    random = np.random.default_rng(part.config.seed)
    rows, draws = _all_rows(part, panel, end, random)
    order = random.permutation(draws)
    batches = torch.from_numpy(order).tensor_split(ceil(len(order) / _BATCH_SIZE))
    loader: torch.utils.data.DataLoader[AdaptationBatch] = torch.utils.data.DataLoader(
        batches,  # type: ignore[arg-type]
        batch_size=None,
        collate_fn=lambda chosen: AdaptationBatch(rows.inputs.at(chosen), rows.targets.at(chosen)),  # type: ignore[arg-type]
    )
    # It takes seconds, so it has no use for other devices, and the same command simply does it again.
    run_trainer(
        AdaptationModule(network, len(batches)),
        settings,
        loader,
        accelerator="cpu",
        devices=1,
        num_nodes=1,
        max_epochs=1,
        show_progress=False,
    )
    network.eval().zero_grad()


@torch.no_grad()
def _all_rows(
    part: PretrainedMember, panel: Panel, end: pd.Timestamp, random: np.random.Generator
) -> tuple[AdaptationBatch, np.ndarray]:
    """`_river_rows` of each river, end to end. They are written in place, as joining would hold them twice."""
    passes, most = min(_PASSES, part.config.training.epochs), ceil(_MOST_ROWS / len(panel.spans))
    room = sum(min(most, len(frame)) for frame in panel.frames.values())
    rows: Any = None
    draws, filled = [], 0
    for span in panel.spans:
        own, drawn = _river_rows(part, panel, span, end, passes, most, random)
        rows = rows or _each(lambda tensor: tensor.new_empty(room, *tensor.shape[1:]), own)
        _each(lambda whole, piece, start=filled: whole[start : start + len(piece)].copy_(piece), rows, own)
        draws.append(filled + drawn)
        filled += len(own.targets.flow)
    return rows, np.concatenate(draws)


def _river_rows(
    part: PretrainedMember,
    panel: Panel,
    span: RiverSpan,
    end: pd.Timestamp,
    passes: int,
    most: int,
    random: np.random.Generator,
) -> tuple[AdaptationBatch, np.ndarray]:
    """Learns the river's signature. Returns its rows, and their numbers as often as each is drawn."""
    network, frame = part.network, panel.frames[span.name]
    assert isinstance(network, Adapted)
    frame = frame.iloc[: frame.index.searchsorted(end)]
    frame = frame.loc[: frame.iloc[:, 0].last_valid_index()]
    record, days = part.record(frame), torch.arange(len(frame))
    network.learn_river(span.river, type(record)(*(series[..., : len(frame)] for series in record)))

    flow, following = record.flow[days].float(), network.following(record.flow, days).float()
    spread = torch.from_numpy(persistence_spread(flow.numpy(), part.config.horizon)).float()
    change = flow.diff(prepend=flow[:1]).nan_to_num(0.0)
    chance = sampling_chance(change / spread[0], (following - flow[:, None]) / spread)
    chance = chance * (flow.isfinite() & following.isfinite().any(1))
    # Evenly spaced draws give each row its due to within one.
    edges = chance.numpy().cumsum(dtype=float)
    count = min(ceil(passes * edges[-1]), most)
    drawn, draws = np.unique(edges.searchsorted((np.arange(count) + 0.5) / count * edges[-1]), return_inverse=True)
    origins = torch.from_numpy(drawn)

    ahead = _with_errors(network.ahead_of(record, origins), random)
    inputs = network.inputs(record, origins, torch.tensor(span.river), ahead)
    return AdaptationBatch(
        inputs, Targets(following[origins], spread.expand(len(origins), -1), 1 / chance[origins, None])
    ), draws


def _with_errors(ahead: Ahead, random: np.random.Generator) -> Ahead:
    rain, temperature = ahead.rain.numpy(), ahead.temperature.numpy()
    wrong = as_forecast(rain, temperature, random.permutation(rain), random)
    chosen = random.random((len(rain), 1)) < _SHARE_FORECAST
    values = [np.where(chosen, *pair) for pair in zip(wrong, (rain, temperature), strict=True)]
    return Ahead(*map(torch.from_numpy, (*values, chosen)))


def _each(function: Callable[..., Tensor], *batches: Any) -> Any:
    """Applies it to the matching tensors of named tuples, however nested."""
    if isinstance(batches[0], Tensor):
        return function(*batches)
    return type(batches[0])(*(_each(function, *fields) for fields in zip(*batches, strict=True)))
