"""Decides whether a stored study belongs to this sweep, so that trials on other data or settings are never mixed."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any

from torchhydro import registry
from torchhydro.config import Config
from torchhydro.config.space import Range
from torchhydro.data.rivers import Rivers
from torchhydro.tuning.space import SearchSpace

FORMAT = 1

# These may differ between workers and restarts.
_FREE: dict[str, Any] = {
    "out": True,
    "overwrite": True,
    "data": {"path", "forecasts"},
    "training": {"progress", "accelerator"},
    "tune": {"trials", "finalists", "space", "storage", "study", "heartbeat"},
}


@dataclass(frozen=True)
class Identity:
    """What a study's scores depend on: a hash of the `data`, the search `space` and the other `settings`."""

    format: int
    data: str
    space: dict[str, Any]
    settings: dict[str, Any]

    @classmethod
    def of(cls, space: SearchSpace, rivers: Rivers) -> "Identity":
        dimensions = {
            name: asdict(each.dimension) if isinstance(each.dimension, Range) else list(each.dimension.values)
            for name, each in space.survey.parameters.items()
        }
        return cls(FORMAT, rivers.fingerprint(), dimensions, deciding_settings(space.config))

    def sweep_id(self, config: Config) -> str:
        """A hash of this identity and of where the study is stored."""
        place = config.tune.model_dump(include={"storage", "study"})
        return hashlib.sha256(json.dumps([asdict(self), [place]], sort_keys=True).encode()).hexdigest()

    def difference(self, stored: dict[str, Any]) -> str | None:
        """None if the `stored` identity is the same; otherwise a phrase to complete "The study was made ..."."""
        if stored.get("format") != self.format:
            return f"by another torchhydro, in format {stored.get('format')} where this one has {self.format}"
        if key := _first_difference(stored["settings"], self.settings):
            return f"with other settings ({key} was {stored['settings'].get(key, 'left at its default')})"
        if key := _first_difference(stored["space"], self.space):
            return f"with another search space ({key} differs)"
        return "from other data" if stored["data"] != self.data else None


def deciding_settings(config: Config) -> dict[str, Any]:
    """The settings that affect a trial's score and are not at their defaults, by dotted key."""
    settings = _dotted(config.model_dump(mode="json", exclude=_FREE, exclude_defaults=True)) | config.custom_code()
    if code := registry.code_hash("objective", config.tune.objective):
        settings[f"the code of {config.tune.objective}"] = code
    return settings


def _first_difference(one: dict[str, Any], other: dict[str, Any]) -> str | None:
    """A key whose value differs between the two, or None. A layer's or head's type is named before its settings."""
    differing = [key for key in one | other if one.get(key) != other.get(key)]
    return min(differing, key=lambda key: (not key.endswith(".type"), key), default=None)


def _dotted(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
