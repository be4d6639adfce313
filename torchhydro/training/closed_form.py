"""Everything that is learnt in one pass: component choice, feature scales, and heads that solve."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchhydro.data.selection import choose_components
from torchhydro.model.features import Features
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.series_heads import component_series, newest_components
from torchhydro.training.examples import Examples

_ROWS_FOR_STATISTICS = 50_000
_ROWS_PER_CHUNK = 4096


def _chunks(origins: Tensor) -> tuple[Tensor, ...]:
    return origins.split(_ROWS_PER_CHUNK)


@torch.no_grad()
def select_components(local: NetworkMember, features: Features, training: Examples) -> list[list[int]]:
    settings, panel = local.config.model, features.panel
    assert settings.select is not None
    origins = training[training.weight[:, 0] > 0].subsample(_ROWS_FOR_STATISTICS).origins
    next_value = np.empty(len(origins))
    for span, rows in panel.by_river(origins.numpy()):
        next_value[rows] = span.scale.scalers[0].scale(panel.observed[origins.numpy()[rows] + 1])
    chosen = []
    for at, encoder in enumerate(local.network.encoders):
        lagged = torch.cat([encoder.candidates(features.batch(chunk).stacks[at]) for chunk in _chunks(origins)])
        lagged = lagged[..., -encoder.lags :]
        chosen.append(choose_components(lagged.numpy(), next_value, settings.select, settings.select_share))
    return chosen


@torch.no_grad()
def standardize(local: NetworkMember, features: Features, training: Examples) -> None:
    network = local.network
    origins = training.subsample(_ROWS_FOR_STATISTICS).origins
    columns: list[list[Tensor]] = [[] for _ in network.encoders]
    contexts = []
    for chunk in _chunks(origins):
        batch = features.batch(chunk)
        contexts.append(batch.context)
        for parts, encoder, stack in zip(columns, network.encoders, batch.stacks, strict=True):
            parts.append(encoder.components(stack).transpose(1, 2).flatten(0, 1))
    for module, parts in zip([*network.encoders, network], [*columns, contexts], strict=True):
        values = torch.cat(parts)
        centre = values.mean(0)
        spread = (values - centre).square().mean(0).sqrt()
        module.centre.copy_(centre.view_as(module.centre))
        # A component that is empty but for rounding must not be blown up into a signal.
        module.spread.copy_(torch.where(spread > 1e-6, spread, 1).view_as(module.spread))


@torch.no_grad()
def learn_input_persistence(local: NetworkMember, features: Features, training: Examples) -> None:
    """How much of each input known ahead lasts from one step to the next: little of rain, most of a river's level."""
    network = local.network
    x = network.head_inputs(features.batch(training.subsample(_ROWS_PER_CHUNK).origins))[0].flatten(0, -2)
    for at in (network.first_lead == 1).nonzero()[:, 0].tolist():
        memory = torch.cosine_similarity(x[:, at - 1], x[:, at], dim=0)
        network.memory[at : at + network.lead_views - 1] = memory.clamp(0, 1)


@torch.no_grad()
def solve_heads(local: NetworkMember, features: Features, examples: Examples, end: pd.Timestamp) -> None:
    network, panel = local.network, features.panel
    for span, rows in panel.by_river(examples.origins.numpy()):
        heads, own = network.heads_of(span.river), examples[rows]
        if network.has_series_head:
            stop = span.start + int(panel.time[span.start : span.stop].searchsorted(end.to_datetime64()))
            _, components, seasons = component_series(network, features, span, stop)
            for head, series in zip(heads, components, strict=True):
                head.fit(series, seasons)
            continue
        targets = [own.target]
        if network.heads_per_river > 1:
            # Each component is learnt as it stood when its step was the newest, which is how it will be met.
            origins = own.origins.numpy()
            ahead = np.where(own.weight.numpy() > 0, panel.ahead_of(origins), origins[:, None])
            targets = list(newest_components(network, features, ahead.ravel()).T.unflatten(1, ahead.shape))
        inputs = zip(*(network.head_inputs(features.batch(chunk)) for chunk in _chunks(own.origins)), strict=True)
        # With no Huber loss to temper them, full weights would hand the fit to a few floods.
        weight = own.weight.sqrt()
        weight = weight * weight.count_nonzero(0) / weight.sum(0)
        for group, (x, target) in enumerate(zip(map(torch.cat, inputs), targets, strict=True)):
            for view, leads in enumerate(torch.arange(target.shape[1]).chunk(network.lead_views)):
                head = network.heads_of(span.river, view)[group]
                head.solve(network.mask_later_inputs(view, x), target[:, leads], weight[:, leads])
