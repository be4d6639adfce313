"""Flood levels, for all rivers or for some."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from torchhydro.config import Config
from torchhydro.errors import TorchHydroError, did_you_mean

Above: TypeAlias = float | str | Sequence[float | str] | Mapping[str, float | Sequence[float]]


def levels_by_river(above: Above | None, rivers: Iterable[str]) -> dict[str, list[float]]:
    """From numbers, which hold for every river, words such as `RIVER=LEVEL`, or a mapping of rivers to levels."""
    if isinstance(above, Mapping):
        pairs = [(str(river), level) for river, levels in above.items() for level in _listed(levels)]
    else:
        pairs = [word.rpartition("=")[::2] if isinstance(word, str) else ("", word) for word in _listed(above)]
    found: dict[str, list[float]] = {river: [] for river in rivers}
    for given, level in pairs:
        named = rivers_named(given, found)
        if given and not named:
            raise TorchHydroError(
                f"A flood level is for '{given}', which is no river here. {did_you_mean(given, found)}"
            )
        for river in named if given else found:
            found[river] = list(dict.fromkeys([*found[river], _finite(level)]))
    return found


def levels_or_configured(above: Above, config: Config, rivers: Collection[str]) -> dict[str, list[float]]:
    """Those asked for, or else the config's `flood_levels`."""
    asked = levels_by_river(above, rivers)
    return asked if any(asked.values()) else configured_levels(config.flood_levels, rivers)


def configured_levels(setting: Any, rivers: Collection[str]) -> dict[str, list[float]]:
    """Each river's part of the config's `flood_levels`, which may also name rivers that are not here."""
    if isinstance(setting, dict):
        setting = {river: levels for river, levels in setting.items() if rivers_named(str(river), rivers)}
    return levels_by_river(setting, rivers)


def rivers_named(given: str, rivers: Collection[str]) -> list[str]:
    """A config file drops the zeros in front of a gauge's number."""
    return [given] if given in rivers else [river for river in rivers if river.lstrip("0") == given.lstrip("0")]


def _listed(levels: Any) -> list[Any]:
    return [] if levels is None else np.atleast_1d(np.asarray(levels, dtype=object)).tolist()


def _finite(level: Any) -> float:
    try:
        if math.isfinite(number := float(level)):
            return number
    except (TypeError, ValueError):
        pass
    raise TorchHydroError(f"A flood level must be a finite number, in the target's units, not '{level}'.")
