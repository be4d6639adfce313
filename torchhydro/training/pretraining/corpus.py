"""The rivers to pretrain on, from any folder or long table, and those set aside."""

import logging
import zlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchhydro.config.schema import DataConfig
from torchhydro.data.loading import load_rivers
from torchhydro.errors import TorchHydroError

log = logging.getLogger("torchhydro")

_FEWEST_DAYS = 365


def read_corpus(data: DataConfig) -> dict[str, np.ndarray]:
    """Per river, `(flow, rain, temperature)` by day. Rivers may differ in unit, in years and in having weather."""
    rivers = load_rivers(data, find_weather=True, quiet=True)
    target = rivers.target
    if rivers.step != "D":
        raise TorchHydroError(
            f"No river can be learnt: the step is {rivers.step}. Give daily records, or data.resample=daily."
        )
    if rivers.variables[target].quantity != "flow":
        raise TorchHydroError(f"No river can be learnt: '{target}' is a stage. Give a flow in data.target.")
    weather = rivers.standard_weather.columns
    if others := [name for name in rivers.columns[1:] if name not in weather]:
        raise TorchHydroError(f"Pretraining reads only rain and temperature. Take '{others[0]}' out of data.inputs.")
    records, problems = {}, [f"{one.series}: {one.message}" for one in rivers.warnings if one.kind == "left_out"]
    for name in list(rivers.frames):
        try:
            records[name] = _record(rivers.frames.pop(name))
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


def _record(frame: pd.DataFrame) -> np.ndarray:
    """`(3, day)` from the first flow to the last. The frame has the flow, and perhaps rain and then temperature."""
    flow = frame.iloc[:, 0]
    if (flow > 0).sum() < _FEWEST_DAYS or flow.nunique() < 2:
        raise TorchHydroError(f"It has under {_FEWEST_DAYS} days of varying flow. Give longer records.")
    values = frame.loc[flow.first_valid_index() : flow.last_valid_index()].to_numpy(np.float32).T
    record = np.pad(values, ((0, 3 - len(values)), (0, 0)), constant_values=np.nan)
    record[0, record[0] < 0] = np.nan
    return record
