"""The frozen layers' output for every origin, computed once and sliced into batches. The protocol is enforced here."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchhydro.config import Config
from torchhydro.data.calendar import cycles
from torchhydro.data.panel import Panel
from torchhydro.errors import TorchHydroError
from torchhydro.model.cache import DECOMPOSITIONS
from torchhydro.model.chain import Chain, ChainStep, through, total_lookback

_STEPS_PER_CHUNK = 2**18
_MAX_TABLE_BYTES = 4 * 2**30
# Keeping a few more steps than were asked for lets models with other lags share a decomposition.
_SHARED_STEPS = 16


class Batch(NamedTuple):
    stacks: list[Tensor]
    """Per column, `(rows, component, time)`, ending at the origin."""
    context: Tensor
    """`(rows, feature)`: the time of year, the latest moves, and what is known ahead at each lead."""
    river: Tensor


@dataclass(frozen=True)
class _ComponentStore:
    stacks: Tensor
    """`(slot, component, time)`"""
    slots: Tensor | None = None
    """The slot of each position; None where `stacks` is a sliding view of whole records."""

    def at(self, origins: Tensor) -> Tensor:
        return self.stacks[origins - self.stacks.shape[-1] + 1 if self.slots is None else self.slots[origins]]


class Features:
    """Serves the sorted positions in `origins`. Every column's chain has the same frozen layers as `chain`."""

    def __init__(self, panel: Panel, origins: np.ndarray, chain: Chain, config: Config, dtype: torch.dtype) -> None:
        self.panel = panel
        self._context = _context(panel, config, dtype)
        self._river = torch.from_numpy(panel.river)
        self._tables = []
        layout, links = panel.layout, chain.frozen
        # These pass no layer, since most layers would spread a value over the steps before it.
        self._later = [
            torch.tensor(values, dtype=dtype).unfold(0, layout.horizon, 1)
            for column, values in zip(layout.columns, panel.values, strict=True)
            if column.later
        ]
        lookback = total_lookback([link.layer for link in links])
        whole_series = config.protocol == "whole_series"
        keys = [getattr(link.layer, "cache_key", None) for link in links]
        recipe = ((config.model.layers or [])[: len(links)], config.model.combine == "joint", dtype, keys)
        for column, values in zip(layout.columns, panel.values, strict=True):
            steps = layout.window if chain.learning else column.lags
            # Filters that fit inside the window give the same values in one pass over the record.
            if whole_series or (lookback is not None and lookback + steps <= layout.window):
                spans = np.array([(stretch.start, stretch.stop) for stretch in panel.spans])
                compute = partial(_over_records, links, values, spans, not whole_series, dtype)
                streams = DECOMPOSITIONS.get((recipe, whole_series), [values, spans], compute)
                self._tables.append(_ComponentStore(streams.unfold(0, steps, 1)))
            else:
                kept = min(max(steps, _SHARED_STEPS), layout.window)
                compute = partial(_over_windows, links, values, origins, layout.window, kept, dtype)
                stacks = DECOMPOSITIONS.get((recipe, layout.window, kept), [values, origins], compute)
                slots = torch.full((len(values),), len(origins))
                slots[origins] = torch.arange(len(origins))
                self._tables.append(_ComponentStore(stacks[..., -steps:], slots))

    def batch(self, origins: Tensor | np.ndarray) -> Batch:
        origins = torch.as_tensor(origins)
        context = torch.cat([part[origins] for part in (self._context, *self._later)], dim=1)
        return Batch([table.at(origins) for table in self._tables], context, self._river[origins])


def season_features(config: Config, times: pd.DatetimeIndex, step: str) -> np.ndarray:
    """`(time, feature)`: the cycles that `model.season` asks for. The year's two come first."""
    waves = cycles(times, step)
    return waves[:, 2:] if config.model.season == "day" else waves if config.model.season else waves[:, :0]


def context_width(config: Config, step: str) -> int:
    season = season_features(config, pd.DatetimeIndex([]), step).shape[1]
    return season + (2 * config.model.moves + 1 if config.model.moves else 0)


def _context(panel: Panel, config: Config, dtype: torch.dtype) -> Tensor:
    context = torch.zeros(len(panel.time), context_width(config, panel.step), dtype=dtype)
    for stretch in panel.spans:
        positions = np.arange(stretch.start, stretch.stop)
        parts = [season_features(config, pd.DatetimeIndex(panel.time[positions]), panel.step)]
        if config.model.moves:
            parts.append(stretch.scale.moves(panel.history(stretch, positions, config.model.moves + 1)))
        context[stretch.start : stretch.stop] = torch.from_numpy(np.concatenate(parts, axis=1))
    return context


@torch.no_grad()
def _over_records(
    links: list[ChainStep], values: np.ndarray, spans: np.ndarray, stream: bool, dtype: torch.dtype
) -> Tensor:
    streams = torch.zeros(len(values), len(links[-1].names) if links else 1, dtype=dtype)
    for start, stop in spans:
        if stop > start:
            streams[start:stop] = through(links, torch.tensor(values[None, start:stop]), stream).T
    return streams


@torch.no_grad()
def _over_windows(
    links: list[ChainStep], values: np.ndarray, origins: np.ndarray, window: int, kept: int, dtype: torch.dtype
) -> Tensor:
    shape = (len(origins), len(links[-1].names), kept)
    if (size := np.prod(shape) * dtype.itemsize) > _MAX_TABLE_BYTES:
        raise TorchHydroError(
            f"These layers need {size / 2**30:.0f} GB for the windows of this record, and the limit is 4 GB. "
            "Use fewer rivers, data.resample, or wavelet layers (modwt, atrous), which need no windows."
        )
    windows = torch.tensor(values).unfold(0, window, 1)
    stacks = torch.empty(shape, dtype=dtype)
    rows = max(1, _STEPS_PER_CHUNK // window)
    for first in range(0, len(origins), rows):
        chunk = windows[origins[first : first + rows] - window + 1]
        stacks[first : first + rows] = through(links, chunk.unsqueeze(-2))[..., -kept:]
    return stacks
