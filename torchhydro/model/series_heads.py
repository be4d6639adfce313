"""A record as the statistical heads read it: each component as one long series."""

import numpy as np
import pandas as pd
import torch

from torchhydro.data.calendar import season_positions
from torchhydro.data.panel import RiverSpan
from torchhydro.heads.base import Seasons
from torchhydro.model.features import Features
from torchhydro.model.network import Network

_ROWS_PER_CHUNK = 4096


@torch.no_grad()
def newest_components(network: Network, features: Features, positions: np.ndarray) -> torch.Tensor:
    """`(position, component)`: the target's components as they stood at each position."""
    chunks = torch.from_numpy(positions).split(_ROWS_PER_CHUNK)
    return torch.cat([network.encoders[0].components(features.batch(chunk).stacks[0])[..., -1] for chunk in chunks])


def component_series(
    network: Network, features: Features, span: RiverSpan, stop: int
) -> tuple[int, np.ndarray, Seasons]:
    """A river's first whole window, its `(component, time)` from there up to `stop` with NaN in gaps, and seasons."""
    panel = features.panel
    start = span.start + panel.layout.window - 1
    values = newest_components(network, features, np.arange(start, stop)).numpy().T
    times = pd.DatetimeIndex(panel.time[start : stop + panel.layout.horizon])
    seasons = Seasons(*season_positions(times, panel.step))
    return start, np.where(np.isnan(panel.observed[start:stop]), np.nan, values), seasons


def series_output(network: Network, features: Features, span: RiverSpan, origins: np.ndarray) -> np.ndarray:
    """`(origin, lead)`: the sum of the heads' raw forecasts of their components."""
    start, values, seasons = component_series(network, features, span, origins[-1] + 1)
    pairs = zip(network.heads_of(span.river), values, strict=True)
    return np.sum([head.roll(series, seasons)[origins - start] for head, series in pairs], axis=0)
