"""The rivers to pretrain on, from any folder or long table, and those set aside."""

import logging
import zlib
from collections.abc import Iterable

import numpy as np

from torchhydro.config.schema import DataConfig
from torchhydro.data.bundled import BUNDLE
from torchhydro.data.rivers import kind_by_name
from torchhydro.data.weather import find_weather, with_likely_units
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading, choose_target, read_rivers

log = logging.getLogger("torchhydro")

_FEWEST_DAYS = 365


def read_corpus(data: DataConfig) -> dict[str, np.ndarray]:
    """Per river, `(flow, rain, temperature)` by day. Rivers may differ in unit, in years and in having weather."""
    readings = read_rivers(data.path or BUNDLE / f"{data.example}.csv", data)
    records, problems = {}, []
    for name in list(readings):
        try:
            records[name] = _record(readings.pop(name), data)
        except TorchHydroError as error:
            problems.append(f"{name}: {error}")
    if not records:
        raise TorchHydroError(f"No river can be learnt. {problems[0]}")
    if problems:
        log.warning("%d of the rivers are left out. The first is %s", len(problems), problems[0])
    return records


def held_out(names: Iterable[str], share: float) -> list[str]:
    """The same rivers whatever the seed or the order of the files."""
    ranked = sorted(names, key=lambda name: zlib.crc32(name.encode()))
    return ranked[: min(max(round(share * len(ranked)), 1 if share else 0), len(ranked) - 1)]


def _record(reading: Reading, data: DataConfig) -> np.ndarray:
    frame, target = reading.frame, choose_target(reading, data.target)
    if frame.index.freqstr != "D":
        raise TorchHydroError(f"Its step is {frame.index.freqstr}. Give daily records.")
    if (data.kind or kind_by_name(target)) != "flow":
        raise TorchHydroError(f"'{target}' is a stage. Give a flow in data.target.")
    frame = frame.loc[frame[target].first_valid_index() : frame[target].last_valid_index()]
    if (frame[target] > 0).sum() < _FEWEST_DAYS or frame[target].nunique() < 2:
        raise TorchHydroError(f"It has under {_FEWEST_DAYS} days of varying flow. Give longer records.")
    rain, temperature = (column if column in frame else None for column in (data.rain, data.temperature))
    weather = with_likely_units(find_weather(frame.columns.drop(target), reading.units, rain, temperature), frame)
    flow = frame[target].to_numpy()
    return np.stack([np.where(flow < 0, np.nan, flow), *weather.values(frame, flow * np.nan)]).astype(np.float32)
