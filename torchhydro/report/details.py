"""What a report shows of a model and its record beyond the scores, as JSON values. It is saved as `details.json`."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchhydro.data.panel import Panel, RiverSpan
from torchhydro.data.rivers import Rivers
from torchhydro.layers.ssa import SSA
from torchhydro.model.chain import ChainStep, apply_layers
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.model import TrainedModel
from torchhydro.model.network import make_chain

_COMPONENT_STEPS = 365
_SPECTRUM_STEPS = 4096
_MOST_LEARNT = 6


@torch.no_grad()
def model_details(model: TrainedModel, rivers: Rivers, shown: list[str]) -> dict[str, Any]:
    """The latest values of every river, and the components of those in `shown`."""
    steps = min(30 + 4 * model.config.horizon, 400)
    details: dict[str, Any] = {
        "recent": {name: _recent(rivers.frames[name].iloc[:, 0], steps) for name in model.spec.rivers},
        "step": model.spec.step,
        "learnt": learnt_quantities(model.local),
    }
    if model.config.model.layers:
        panel = model.panel(rivers.only(shown))
        details["components"] = _components(model, panel)
        details["spectra"] = {span.name: _spectrum(model, panel, span) for span in panel.spans}
    return details


def _listed(values: Any) -> list[Any]:
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in np.ravel(values).tolist()]


def _recent(target: pd.Series, steps: int) -> dict[str, Any]:
    latest = target.loc[: target.last_valid_index()].iloc[-steps:]
    return {"start": latest.index[0].isoformat(), "values": _listed(latest)}


def _components(model: TrainedModel, panel: Panel) -> dict[str, Any]:
    known = np.flatnonzero(panel.complete & ~np.isnan(panel.observed))
    latest = {}
    for span, rows in panel.by_river(known):
        latest[span.name] = known[rows][known[rows] > known[rows][-1] - _COMPONENT_STEPS]
    if not latest:
        return {}
    features, chain = (
        model.local.features(panel, np.concatenate(list(latest.values()))),
        model.local.network.encoders[0].chain,
    )
    found = {}
    for name, positions in latest.items():
        values = np.full((len(chain.names), positions[-1] - positions[0] + 1), np.nan)
        values[:, positions - positions[0]] = apply_layers(chain.trainable, features.batch(positions).stacks[0])[
            ..., -1
        ].T
        found[name] = {
            "start": pd.Timestamp(panel.time[positions[0]]).isoformat(),
            "observed": _listed(panel.observed[positions[0] : positions[-1] + 1]),
            "names": chain.names,
            "values": [_listed(component) for component in values],
        }
    return found


def _spectrum(model: TrainedModel, panel: Panel, span: RiverSpan) -> dict[str, Any] | None:
    """Of what the first SSA layer is given, over the latest training rows."""
    links: list[ChainStep] = list(model.local.network.encoders[0].chain.links)
    for at, link in enumerate(links):
        if isinstance(layer := link.layer, SSA):
            rows = slice(span.start, span.stop)
            training = panel.scaled(0)[rows][panel.time[rows] < np.datetime64(model.spec.periods["validation"])]
            if len(training) <= layer.window:
                return None
            signal = apply_layers(links[:at], torch.tensor(training[None, -max(_SPECTRUM_STEPS, 2 * layer.window) :]))
            power = torch.linalg.svdvals(signal[link.acts_on[0]].unfold(0, layer.window, 1)).square()
            ranked = [] if layer.share else list(range(1, layer.rank + 1))
            kept = [number for group in layer.groups for number in group] if layer.groups else ranked
            return {"shares": _listed((power / power.sum()).numpy()), "kept": kept} if power.sum() else None
    return None


def learnt_quantities(local: NetworkMember) -> list[dict[str, Any]]:
    """What each learnable layer of each column holds, beside what it started from."""
    config, columns = local.config, list(local.spec.variables)
    with torch.random.fork_rng(devices=[]):
        untrained = make_chain(config).trainable
    return [
        {
            "column": column,
            "layer": type(link.layer).__name__,
            "values": {name: _listed(value.numpy()) for name, value in link.layer.learnt().items()},
            "start": {name: _listed(value.numpy()) for name, value in start.layer.learnt().items()},
        }
        for column, encoder in zip(columns, local.network.encoders, strict=True)
        for link, start in zip(encoder.chain.trainable, untrained, strict=True)
        if link.layer.learnt()
    ][:_MOST_LEARNT]
