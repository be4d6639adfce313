"""Everything that is learnt in one pass: component choice, feature scales, the references, and heads that solve."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchhydro.baselines.naive import Climatology
from torchhydro.data.calendar import season_positions
from torchhydro.data.selection import choose_components
from torchhydro.heads.base import Seasons
from torchhydro.model.defaults import AR_ORDER
from torchhydro.model.features import Features
from torchhydro.model.fitted import Model
from torchhydro.training.examples import Examples

_ROWS_FOR_STATISTICS = 50_000
_ROWS_PER_CHUNK = 4096


def _chunks(origins: Tensor) -> tuple[Tensor, ...]:
    return origins.split(_ROWS_PER_CHUNK)


@torch.no_grad()
def select_components(model: Model, features: Features, training: Examples) -> list[list[int]]:
    settings, panel = model.config.model, features.panel
    assert settings.select is not None
    origins = training[training.weight[:, 0] > 0].subsample(_ROWS_FOR_STATISTICS).origins
    next_value = np.empty(len(origins))
    for span, rows in panel.by_river(origins.numpy()):
        next_value[rows] = span.scale.scalers[0].scale(panel.observed[origins.numpy()[rows] + 1])
    chosen = []
    for at, encoder in enumerate(model.network.encoders):
        lagged = torch.cat([encoder.candidates(features.batch(chunk).stacks[at]) for chunk in _chunks(origins)])
        lagged = lagged[..., -encoder.lags :]
        chosen.append(choose_components(lagged.numpy(), next_value, settings.select, settings.select_share))
    return chosen


@torch.no_grad()
def standardize(model: Model, features: Features, training: Examples) -> None:
    network = model.network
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
def learn_input_persistence(model: Model, features: Features, training: Examples) -> None:
    """How much of each input known ahead lasts from one step to the next: little of rain, most of a river's level."""
    network = model.network
    x = network.head_inputs(features.batch(training.subsample(_ROWS_PER_CHUNK).origins))[0].flatten(0, -2)
    for at in (network.first_lead == 1).nonzero()[:, 0].tolist():
        memory = torch.cosine_similarity(x[:, at - 1], x[:, at], dim=0)
        network.memory[at : at + network.lead_views - 1] = memory.clamp(0, 1)


def fit_references(model: Model, features: Features, examples: Examples, end: pd.Timestamp) -> None:
    _fit_autoregression(model, features, examples, end)
    panel, normals = features.panel, []
    for span in panel.spans:
        times = pd.DatetimeIndex(panel.time[span.start : span.stop])
        observed = panel.observed[span.start : span.stop][times < end]
        climatology = Climatology(1, 1)
        climatology.fit(observed, Seasons(*season_positions(times, panel.step)))
        normals.append(climatology.normals.numpy())
    model.references["normals"] = model.clip(np.stack(normals))


def fit_references_before(model: Model, features: Features, start: pd.Timestamp) -> None:
    """For a model that was never fitted. With few rows, AR is persistence and climatology is left out."""
    examples, panel = Examples.between(model, features, None, start), features.panel
    enough = (
        np.bincount(panel.river[examples.origins.numpy()], minlength=len(model.spec.rivers)) >= 8 * model.config.horizon
    )
    model.autoregression[..., -2] = 1
    fit = fit_references if enough.all() else _fit_autoregression
    fit(model, features, examples[torch.from_numpy(enough[panel.river[examples.origins.numpy()]])], start)


def _fit_autoregression(model: Model, features: Features, examples: Examples, end: pd.Timestamp) -> None:
    panel, origins = features.panel, examples.origins.numpy()
    for span, rows in panel.by_river(origins):
        order = int(np.clip((rows.stop - rows.start) // 8, 1, AR_ORDER))
        history = panel.history(span, origins[rows], order)
        centre = history.mean()
        design = np.column_stack([history - centre, np.ones(len(history))])
        for lead, observed in enumerate(panel.targets(origins[rows], end).T):
            known = ~np.isnan(observed)
            weights = np.linalg.lstsq(design[known], observed[known] - centre)[0]
            weights[-1] += centre * (1 - weights[:-1].sum())
            model.autoregression[span.river, lead] = np.pad(weights, (AR_ORDER - order, 0))


@torch.no_grad()
def solve_heads(model: Model, features: Features, examples: Examples, end: pd.Timestamp) -> None:
    network, panel = model.network, features.panel
    for span, rows in panel.by_river(examples.origins.numpy()):
        heads, own = network.heads_of(span.river), examples[rows]
        if model.has_series_head:
            stop = span.start + int(panel.time[span.start : span.stop].searchsorted(end.to_datetime64()))
            _, components, seasons = model.series(features, span, stop)
            for head, series in zip(heads, components, strict=True):
                head.fit(series, seasons)
            continue
        targets = [own.target]
        if network.heads_per_river > 1:
            # Each component is learnt as it stood when its step was the newest, which is how it will be met.
            origins = own.origins.numpy()
            ahead = np.where(own.weight.numpy() > 0, panel.ahead_of(origins), origins[:, None])
            targets = list(model.newest_components(features, ahead.ravel()).T.unflatten(1, ahead.shape))
        inputs = zip(*(network.head_inputs(features.batch(chunk)) for chunk in _chunks(own.origins)), strict=True)
        # With no Huber loss to temper them, full weights would hand the fit to a few floods.
        weight = own.weight.sqrt()
        weight = weight * weight.count_nonzero(0) / weight.sum(0)
        for group, (x, target) in enumerate(zip(map(torch.cat, inputs), targets, strict=True)):
            for view, leads in enumerate(torch.arange(target.shape[1]).chunk(network.lead_views)):
                head = network.heads_of(span.river, view)[group]
                head.solve(network.mask_later_inputs(view, x), target[:, leads], weight[:, leads])
