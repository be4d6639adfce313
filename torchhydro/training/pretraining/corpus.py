"""The rivers to pretrain on, from any folder or long table, and those set aside."""

import logging
import zlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError

log = logging.getLogger("torchhydro")

_FEWEST_DAYS = 365


def is_daily_flow(rivers: Rivers) -> bool:
    return rivers.step == "D" and rivers.variables[rivers.target].quantity == "flow"


def daily_records(groups: list[Rivers]) -> dict[str, np.ndarray]:
    """For rivers-1: per river, `(flow, rain, temperature)` by day. Rivers may differ in unit, years and weather."""
    rivers = next(filter(is_daily_flow, groups), None)
    if rivers is None:
        raise TorchHydroError("No river can be learnt: rivers-1 needs daily flow. Set pretrain.family=records-1.")
    weather = rivers.standard_weather.columns
    if others := [name for name in rivers.columns[1:] if name not in weather]:
        raise TorchHydroError(
            f"rivers-1 reads only rain and temperature. Take '{others[0]}' out of data.inputs, or set "
            "pretrain.family=records-1."
        )
    records, problems = {}, [f"{one.series}: {one.message}" for one in rivers.warnings if one.kind == "left_out"]
    problems += [f"{name}: It is not daily flow." for group in groups if group is not rivers for name in group.frames]
    for name in list(rivers.frames):
        try:
            records[name] = _record(rivers.frames.pop(name))
        except TorchHydroError as error:
            problems.append(f"{name}: {error}")
    report_left_out(problems, len(records))
    return records


def report_left_out(problems: list[str], kept: int) -> None:
    """Warn of the rivers that cannot be learnt, each given as "name: why". It is an error if none is kept."""
    if not kept:
        raise TorchHydroError(f"No river can be learnt. {problems[0]}")
    if problems:
        log.warning("%d of the rivers are left out. The first is %s", len(problems), problems[0])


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
