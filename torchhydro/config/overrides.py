"""Applies dotted keys, such as `model.layers.0.wavelet`, to a config that is still a plain nested mapping."""

from collections.abc import Mapping
from copy import deepcopy
from os import PathLike, fspath
from typing import Any

from torchhydro.errors import TorchHydroError

DEFAULT_LAYER = {"type": "modwt", "wavelet": "haar", "levels": "default"}

# Under these, the rest of a dotted key is one name: the keys of a grid are dotted keys themselves.
_FLAT_MAPPINGS = (["tune", "space"], ["compare", "grid"])


def apply_overrides(tree: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the nested mapping `tree`, with each dotted key in `overrides` set to its value."""
    result = deepcopy(dict(tree))
    # Shallow keys go first and a type before its settings, so the order in which they were typed does not matter.
    for key in sorted(overrides, key=lambda key: (key.count("."), not key.endswith(".type"))):
        steps = key.split(".")
        if steps[:2] in _FLAT_MAPPINGS and len(steps) > 3:
            steps = [*steps[:2], ".".join(steps[2:])]
        elif steps[:2] == ["compare", "models"] and len(steps) > 4:
            steps = [*steps[:3], ".".join(steps[3:])]
        result = _assigned(result, steps, 0, _plain(overrides[key]))
    return result


def _plain(value: Any) -> Any:
    """`value` with NumPy values, tuples and paths replaced by the types that YAML can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    if type(value).__module__ == "numpy":
        return value.tolist()
    return fspath(value) if isinstance(value, PathLike) else value


def _assigned(node: Any, steps: list[str], depth: int, value: Any) -> Any:
    """A copy of `node` in which the path `steps[depth:]` leads to `value`. Missing levels are created."""
    if depth == len(steps):
        return value
    step, parent = steps[depth], ".".join(steps[:depth])
    if node is None and parent == "model.layers":
        node = [dict(DEFAULT_LAYER)]
    if isinstance(node, list):
        if not step.isdecimal() or int(step) > len(node):
            raise TorchHydroError(
                f"Config key {'.'.join(steps)}: {parent} is a list of {len(node)}. "
                f"Name an entry by its position from 0, as in {parent}.0.{steps[-1]}"
            )
        position = int(step)
        entry = node[position] if position < len(node) else None
        return [*node[:position], _assigned(entry, steps, depth + 1, value), *node[position + 1 :]]
    if not isinstance(node, dict):
        short_for = "name" if parent.startswith("data.inputs.") else "type"
        node = {} if node is None else {short_for: node}
    if step == "type" and node.get("type", "mlp") != value:
        node = {}
    return node | {step: _assigned(node.get(step), steps, depth + 1, value)}
