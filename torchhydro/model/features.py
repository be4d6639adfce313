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
from torchhydro.data.panel import Panel, RiverSpan
from torchhydro.errors import TorchHydroError
from torchhydro.model.cache import DECOMPOSITIONS
from torchhydro.model.chain import Chain, ChainStep, apply_layers, total_lookback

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
    last: Tensor | None = None
    """`(rows, 1)`: the latest observation, in the target's units. Losses need it, and the network does not."""


@dataclass(frozen=True)
class _Streams:
    values: Tensor
    """`(position, component)`"""
    steps: int

    def at(self, origins: Tensor) -> Tensor:
        positions = origins[:, None] + torch.arange(1 - self.steps, 1)
        return self.values.index_select(0, positions.flatten()).unflatten(0, positions.shape).mT


@dataclass(frozen=True)
class _Windows:
    stacks: Tensor
    """`(slot, component, time)`"""
    slots: Tensor
    """The slot of each position."""

    def at(self, origins: Tensor) -> Tensor:
        return self.stacks[self.slots[origins]]


class Features:
    """Serves the sorted positions in `origins`. Every column's chain has the same frozen layers as `chain`.

    With `compact`, what is known to be of modest size is kept in half precision.
    """

    def __init__(
        self, panel: Panel, origins: np.ndarray, chain: Chain, config: Config, dtype: torch.dtype, compact: bool = False
    ) -> None:
        self.panel, self._dtype, self._links = panel, dtype, chain.frozen
        layout, links, memory = panel.layout, chain.frozen, config.model.memory or 0
        served = [(span, origins[rows.start], origins[rows.stop - 1] + 1) for span, rows in panel.by_river(origins)]
        small = torch.float16 if compact and dtype == torch.float32 else dtype
        self._context = _context(panel, served, config, small)
        self._river = torch.from_numpy(panel.river)
        self._last = torch.from_numpy(panel.last)
        self._later: list[Tensor] = []
        self._tables: list[_Streams | _Windows] = []
        lookback = total_lookback([link.layer for link in links])
        keys = [getattr(link.layer, "cache_key", None) for link in links]
        recipe = ([link.config for link in links], config.model.combine == "joint", dtype, keys)
        for at, column in enumerate(layout.columns):
            values, steps = panel.scaled(at), chain.steps_read(column.lags + memory, layout.window)
            if column.later:
                # These pass no layer, since most layers would spread a value over the steps before it.
                self._later.append(torch.tensor(values, dtype=dtype).unfold(0, layout.horizon, 1))
            if config.protocol == "whole_series":
                spans = np.array([(span.start, span.stop) for span in panel.spans])
                compute = partial(_over_records, links, values, spans, False, dtype)
                self._tables.append(_Streams(DECOMPOSITIONS.get(recipe, [values, spans], compute), steps))
            elif lookback is not None and lookback + steps <= layout.window:
                # Filters that fit inside the window give the same values in one pass, which costs less than a look-up.
                spans = np.array([(max(first + 1 - layout.window, span.start), stop) for span, first, stop in served])
                is_scaled = panel.spans[0].scale.scalers[at].kind != "none"
                streams = _over_records(links, values, spans, True, small if is_scaled else dtype)
                self._tables.append(_Streams(streams, steps))
            else:
                kept = min(max(steps, _SHARED_STEPS), layout.window)
                compute = partial(_over_windows, links, values, origins, layout.window, kept, dtype)
                stacks = DECOMPOSITIONS.get((recipe, layout.window, kept), [values, origins], compute)
                slots = torch.full((len(values),), len(origins))
                slots[origins] = torch.arange(len(origins))
                self._tables.append(_Windows(stacks[..., -steps:], slots))

    def batch(self, origins: Tensor | np.ndarray) -> Batch:
        origins = torch.as_tensor(origins)
        context = [self._context.index_select(0, origins).to(self._dtype), *(part[origins] for part in self._later)]
        stacks = [table.at(origins).to(self._dtype) for table in self._tables]
        last = self._last[origins, None].to(self._dtype)
        return Batch(stacks, torch.cat(context, dim=1), self._river[origins], last)

    @torch.no_grad()
    def batch_with_future(self, span: RiverSpan, origins: np.ndarray, future: dict[str, np.ndarray]) -> Batch:
        """A batch of one river whose inputs known ahead come from `future`, which holds `(row, lead)` raw values."""
        batch, layout = self.batch(origins), self.panel.layout
        stacks, later = list(batch.stacks), []
        for at, column in enumerate(layout.columns):
            if column.ahead:
                recorded = self.panel.scaled(at)[origins[:, None] + np.arange(1 - layout.window, 1 + column.later)]
                given = span.scale.scalers[at].scale(future[column.name][:, : column.ahead + column.later])
                ahead = slice(-given.shape[1], None)
                recorded[:, ahead] = given
                # What the record holds for those steps may have been measured later, so it never stands in. Rain goes
                # back to its usual depth, and anything else stays where it was.
                is_rain = span.scale.scalers[at].kind == "sqrt"
                for step in range(ahead.start, 0) if np.isnan(given).any() else []:
                    unknown = np.isnan(recorded[:, step])
                    recorded[unknown, step] = 0 if is_rain else recorded[unknown, step - 1]
                values, steps = torch.from_numpy(recorded), stacks[at].shape[-1]
                stacks[at] = apply_layers(self._links, values[:, None, : layout.window])[..., -steps:].to(self._dtype)
                later += [values[:, -layout.horizon :].to(self._dtype)] if column.later else []
        return Batch(stacks, torch.cat([batch.context[:, : self._context.shape[1]], *later], dim=1), batch.river)


def season_features(config: Config, times: pd.DatetimeIndex, step: str) -> np.ndarray:
    """`(time, feature)`: the cycles that `model.season` asks for. The year's two come first."""
    waves = cycles(times, step)
    return waves[:, 2:] if config.model.season == "day" else waves if config.model.season else waves[:, :0]


def context_width(config: Config, step: str) -> int:
    season = season_features(config, pd.DatetimeIndex([]), step).shape[1]
    return season + (2 * config.model.moves + 1 if config.model.moves else 0)


def _context(panel: Panel, served: list[tuple[RiverSpan, int, int]], config: Config, dtype: torch.dtype) -> Tensor:
    context = torch.zeros(len(panel.time), context_width(config, panel.step), dtype=dtype)
    for span, first, stop in served:
        parts = [season_features(config, pd.DatetimeIndex(panel.time[first:stop]), panel.step)]
        if config.model.moves:
            parts.append(span.scale.moves(panel.history(span, np.arange(first, stop), config.model.moves + 1)))
        context[first:stop] = torch.from_numpy(np.concatenate(parts, axis=1))
    return context


@torch.no_grad()
def _over_records(
    links: list[ChainStep], values: np.ndarray, spans: np.ndarray, stream: bool, dtype: torch.dtype
) -> Tensor:
    streams = torch.zeros(len(values), len(links[-1].names) if links else 1, dtype=dtype)
    for start, stop in spans:
        if stop > start:
            streams[start:stop] = apply_layers(links, torch.tensor(values[None, start:stop]), stream).T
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
        stacks[first : first + rows] = apply_layers(links, chunk.unsqueeze(-2))[..., -kept:]
    return stacks
