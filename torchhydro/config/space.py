"""Parses `tune.space`. Each key gets a list of choices, a range, or a separate space for each choice."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

DEFAULT = "default"
PART = re.compile(r"model\.head|model\.layers(\.\d+)?")

_SEARCHABLE = re.compile(
    r"seed|model\..+|training\.(?!start_from|devices|nodes|accelerator|progress|refit).+"
    r"|data\.(inputs(\..+)?|lags|input_lags|known_ahead|scaling|max_gap|kind)"
)
_FORMS = "Give a list of choices, as in [1, 2, 3], or a range, as in {low: 0.1, high: 100, log: true}"


@dataclass(frozen=True)
class Range:
    """A range to draw a number from. It holds whole numbers if `low`, `high` and `step` are all whole."""

    low: float
    high: float
    log: bool = False
    step: float | None = None

    @property
    def whole(self) -> bool:
        return all(isinstance(number, int) for number in (self.low, self.high, self.step or 1))


@dataclass(frozen=True)
class Choices:
    """A list of values to choose from."""

    values: dict[Any, Any]
    """The values, keyed by their `label`."""
    branches: dict[Any, "Space"]
    """The keys that are searched only when a certain value is chosen, keyed by that value's `label`."""


Dimension = Range | Choices
Space = dict[str, Dimension | None]
"""What to search for each dotted key. None means the default space of the head or layers that the key names."""


def parse_space(given: Mapping[str, Any]) -> Space:
    """Parse the value of `tune.space`. Raises ValueError with a sentence about the first key that is wrong."""
    return {key: _dimension(key, entry) for key, entry in given.items()}


def label(value: Any) -> Any:
    """How a choice is stored in Optuna, which takes only plain values: as itself, or as JSON if a list or mapping."""
    return json.dumps(value, sort_keys=True, ensure_ascii=False) if isinstance(value, list | dict) else value


def _dimension(key: str, entry: Any) -> Dimension | None:
    if not _SEARCHABLE.fullmatch(str(key)):
        raise ValueError(
            f"'{key}' cannot be searched. Every trial is scored on the same rows of the same record, so search dotted "
            "keys under model and training, or seed, data.inputs, data.lags, data.input_lags, data.known_ahead, "
            "data.scaling, data.max_gap or data.kind"
        )
    if entry == DEFAULT:
        if not PART.fullmatch(key):
            raise ValueError(f"only model.head and model.layers have a default space, not {key}. {_FORMS}")
        return None
    if isinstance(entry, list | tuple) and entry:
        return Choices({label(value): value for value in entry}, {})
    if isinstance(entry, dict) and entry.keys() & {"low", "high"}:
        return _range(key, entry)
    if isinstance(entry, dict) and entry and all(isinstance(body, dict) or body == DEFAULT for body in entry.values()):
        branches = {choice: _branch(key, body) for choice, body in entry.items()}
        return Choices({choice: choice for choice in entry}, branches)
    raise ValueError(f"{key} has nothing to search. {_FORMS}, with a space after each colon")


def _branch(key: str, body: Any) -> Space:
    """The space that is searched under one choice of `key`."""
    return parse_space({key.removesuffix(".type"): DEFAULT} if body == DEFAULT else body)


def _range(key: str, entry: dict[str, Any]) -> Range:
    numbers: list[Any] = [entry.get("low"), entry.get("high"), entry.get("step", 1)]
    if (
        entry.keys() - {"low", "high", "log", "step"}
        or not isinstance(entry.get("log", False), bool)
        or not all(type(number) in (int, float) and math.isfinite(number) for number in numbers)
    ):
        raise ValueError(f"the range of {key} takes the numbers low and high, and then log: true or a step")
    span = Range(**entry)
    if span.low > span.high:
        raise ValueError(f"the range of {key} runs from {span.low} down to {span.high}. Swap low and high")
    if span.log and (span.low <= 0 or span.step is not None):
        raise ValueError(f"the range of {key} has log: true, so give it a low above 0 and no step")
    if span.step is not None and span.step <= 0:
        raise ValueError(f"the range of {key} needs a step above 0")
    return span
