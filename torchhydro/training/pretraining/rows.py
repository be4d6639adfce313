"""Rows to pretrain on, drawn afresh each epoch from pieces of the records."""

from typing import NamedTuple

import numpy as np
import torch

from torchhydro.pretrained.rivers1.days import Days
from torchhydro.pretrained.rivers1.inputs import LEADS, Ahead, Inputs, inputs_at
from torchhydro.pretrained.rivers1.loss import Targets, persistence_spread, sampling_chance
from torchhydro.pretrained.rivers1.signature import BLOCK, signatures
from torchhydro.pretrained.rivers1.weather_errors import as_forecast
from torchhydro.training.pretraining.variations import varied_flow, varied_weather, with_gaps

_FIRST_ORIGIN = 4 * BLOCK - 1
_LONGEST_GAP = 5
_SHARE_WITHOUT_WEATHER = 0.17
_SHARE_FORECAST = 0.2
_SHARE_CUT_SHORT = 0.08
_VALIDATION_DAYS = 6000


class PretrainingBatch(NamedTuple):
    inputs: Inputs
    targets: Targets

    def at(self, rows: torch.Tensor | slice) -> "PretrainingBatch":
        return PretrainingBatch(self.inputs.at(rows), self.targets.at(rows))

    def first_leads(self, count: int) -> "PretrainingBatch":
        inputs, (flow, spread, weight) = self
        return PretrainingBatch(
            inputs._replace(leads=inputs.leads[:, :count]), Targets(flow[:, :count], spread[:, :count], weight)
        )

    @property
    def size(self) -> int:
        return len(self.inputs.last)

    @classmethod
    def joined(cls, pieces: list["PretrainingBatch"]) -> "PretrainingBatch":
        inputs, targets = zip(*pieces, strict=True)
        return cls(
            Inputs(*map(torch.cat, zip(*inputs, strict=True))), Targets(*map(torch.cat, zip(*targets, strict=True)))
        )


def training_rows(
    records: list[np.ndarray], count: int, decompose: bool, random: np.random.Generator
) -> PretrainingBatch:
    """At least `count` rows. Each river is drawn as often as any other, however long its record."""
    pieces, drawn = [], 0
    while drawn < count:
        pieces.append(_training_piece(records[random.integers(len(records))], decompose, random))
        drawn += pieces[-1].size
    return PretrainingBatch.joined(pieces)


def validation_rows(record: np.ndarray, decompose: bool) -> PretrainingBatch:
    """From the latest years of a record as it stands, the same each time."""
    record = record[:, -_VALIDATION_DAYS:]
    days, origins, targets = _draw(record, persistence_spread(record[0]), np.random.default_rng(0), len(record[0]) // 3)
    rain, temperature = (_ahead_of(column, origins) for column in record[1:])
    return _rows(days, origins, targets, rain, temperature, np.zeros((len(origins), 1)), decompose)


def _training_piece(record: np.ndarray, decompose: bool, random: np.random.Generator) -> PretrainingBatch:
    flow = varied_flow(record[0], random)
    length = min(len(flow), int(random.integers(150, 900) if random.random() < 0.35 else random.integers(900, 7000)))
    # A piece may hang over either end, or the first and last years would seldom be drawn.
    start = random.integers(-length // 2, len(flow) - length // 2)
    span = slice(max(start, 0), start + length)
    whole = np.stack([flow[span], *varied_weather(record[1, span], record[2, span], random)])
    past = with_gaps(whole, random)
    if random.random() < 0.02:
        past[1:] = np.nan
    days, origins, targets = _draw(past, persistence_spread(flow), random)

    rain, temperature = (_ahead_of(column, origins) for column in whole[1:])
    is_forecast = random.random(len(origins)) < _SHARE_FORECAST
    other_years = (origins[is_forecast] + 365 * random.integers(1, 9)) % len(whole[1])
    rain[is_forecast], temperature[is_forecast] = as_forecast(
        rain[is_forecast], temperature[is_forecast], _ahead_of(whole[1], other_years), random
    )
    draws = random.random((3, len(origins), 1))
    covered = np.where(draws[0] < _SHARE_CUT_SHORT, random.integers(1, LEADS, (len(origins), 1)), LEADS)
    hidden = draws[1] < _SHARE_WITHOUT_WEATHER
    rain[(np.arange(LEADS) >= covered) | hidden | (random.random(rain.shape) < 0.003)] = np.nan
    temperature[draws[2, :, 0] < 0.04] = np.nan
    rows = _rows(days, origins, targets, rain, temperature, is_forecast[:, None], decompose)
    rows.inputs.weather[torch.from_numpy(hidden[:, 0])] = 0
    return rows


def _draw(
    record: np.ndarray, spread: np.ndarray, random: np.random.Generator, first: int = 0
) -> tuple[Days, np.ndarray, Targets]:
    flow, rain, temperature = torch.from_numpy(record).float()
    days, spreads = Days.of(flow, rain, temperature), torch.from_numpy(spread).float()
    following = torch.from_numpy(_ahead_of(record[0], np.arange(len(flow)))).float()
    chance = sampling_chance(days.change / spreads[0], (following - days.flow[:, None]) / spreads)
    has_run = (days.flow * days.seen > 0).cumsum(0).roll(BLOCK) > 5
    usable = (days.age <= _LONGEST_GAP) & has_run & ~following.isnan().all(1)
    usable[: max(first, _FIRST_ORIGIN)] = False
    origins = np.flatnonzero(usable.numpy() & (random.random(len(flow)) < chance.numpy()))
    return days, origins, Targets(following[origins], spreads.expand(len(origins), -1), 1 / chance[origins, None])


def _rows(
    days: Days,
    origins: np.ndarray,
    targets: Targets,
    rain: np.ndarray,
    temperature: np.ndarray,
    is_forecast: np.ndarray,
    decompose: bool,
) -> PretrainingBatch:
    at = torch.from_numpy(origins)
    ahead = Ahead(*map(torch.from_numpy, (rain, temperature, is_forecast)))
    return PretrainingBatch(
        inputs_at(days, at, signatures(days).at((at + 1) // BLOCK - 1), ahead, at, decompose), targets
    )


def _ahead_of(column: np.ndarray, origins: np.ndarray) -> np.ndarray:
    return np.append(column, np.full(LEADS, np.nan))[origins[:, None] + np.arange(1, LEADS + 1)]
