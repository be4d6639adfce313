"""A model on disk: `model.json` and `model.safetensors`. Both are data; nothing in them is executed."""

import hashlib
import json
from dataclasses import fields
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from torchhydro import registry
from torchhydro.config.text import to_yaml
from torchhydro.errors import TorchHydroError, exhausted_memory
from torchhydro.evaluation.intervals import Calibration
from torchhydro.layers._filters import scaling_taps
from torchhydro.layers.learnable_wavelet import turn_from_d4_to_haar
from torchhydro.model.fitted import Model, ModelSpec
from torchhydro.utils.folders import atomic_file

# Format 1 has no checksum of model.json and no pretrained part. For format 2, see `_upgrade`.
# Up to format 3, VMD's modes are not sorted.
FORMAT = 4
_INTERVAL_ARRAYS = [field.name for field in fields(Calibration)]
_PACKAGES = ("torchhydro-forecast", "torch", "pytorch-lightning", "numpy", "pandas")


def versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def _weights(model: Model) -> bytes:
    arrays = {"autoregression": model.autoregression}
    arrays |= {f"references.{name}": array for name, array in model.references.items()}
    for name in _INTERVAL_ARRAYS:
        arrays[f"intervals.{name}"] = np.stack([getattr(calibration, name) for calibration in model.calibrations])
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    tensors |= {f"network.{name}": tensor for name, tensor in model.network.state_dict().items()}
    if model.pretrained is not None:
        tensors |= {f"pretrained.{name}": tensor for name, tensor in model.pretrained.network.state_dict().items()}
    return safetensors.torch.save({name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()})


def weights_digest(model: Model) -> str:
    return hashlib.sha256(_weights(model)).hexdigest()


def _checksum(description: dict[str, Any]) -> str:
    """Over the values as stored, the weights' hash among them, and in their order, which numbers the rivers."""
    covered = {key: value for key, value in description.items() if key not in ("checksum", "versions")}
    return hashlib.sha256(json.dumps(covered).encode()).hexdigest()


def write_model(model: Model, folder: Path) -> None:
    weights = _weights(model)
    spec = model.spec.model_dump(mode="json", by_alias=True)
    description = {
        "format": FORMAT,
        "versions": versions(),
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
        **spec,
    }
    files = {
        "model.safetensors": weights,
        "model.json": json.dumps(description | {"checksum": _checksum(description)}, indent=1).encode(),
        "config.yaml": to_yaml(spec["config"]).encode(),
    }
    for name, content in files.items():
        with atomic_file(folder / name) as draft:
            draft.write_bytes(content)


def read_model(folder: Path) -> Model:
    if not (folder / "model.json").is_file():
        found = "holds no model.json, so it is not a finished run" if folder.exists() else "does not exist"
        raise TorchHydroError(f"{folder} {found}. Give a folder that `torchhydro train` wrote.")
    part, custom = "model.json", []
    try:
        description = json.loads((folder / part).read_bytes())
        if description["format"] > FORMAT:
            raise _CannotOpenError(
                f"{folder} was saved in format {description['format']} by a newer torchhydro; this one reads up to "
                f"format {FORMAT}. Update torchhydro."
            )
        checked = description["format"] != 1 or "checksum" in description
        if checked and description["checksum"] != _checksum(description):
            raise ValueError("checksum")
        custom = _custom_parts(description["config"]["model"], folder)
        turned = _upgrade(description["config"]["model"]) if description["format"] < 3 else []
        if description["format"] < 4:
            _keep_vmd_unsorted(description["config"]["model"])
        with torch.random.fork_rng(devices=[]):
            model = Model.untrained(ModelSpec.model_validate(description))
        part = "model.safetensors"
        weights = (folder / part).read_bytes()
        if hashlib.sha256(weights).hexdigest() != description["weights_sha256"]:
            raise ValueError("checksum")
        _restore(model, safetensors.torch.load(weights))
        for encoder, at in product(model.network.encoders, turned):
            encoder.chain.links[at].layer.turn.data += turn_from_d4_to_haar()
    except _CannotOpenError:
        raise
    except (OSError, ValueError, KeyError, IndexError, TypeError, RuntimeError, safetensors.SafetensorError) as error:
        if exhausted_memory(error):
            raise MemoryError from error
        if custom and (isinstance(error, RuntimeError) or part == "model.json"):
            raise TorchHydroError(
                f"The run in {folder} does not fit today's {' or '.join(custom)}, whose settings or weights have "
                "changed since. Use the version that it was trained with, or train again from its config.yaml."
            ) from error
        raise TorchHydroError(
            f"The run in {folder} is damaged: {part} is missing, cut short or altered. "
            f"Copy the folder again, or train again from {folder / 'config.yaml'}."
        ) from error
    return model


class _CannotOpenError(TorchHydroError):
    """The run is whole, but this installation lacks something."""


def _upgrade(model: dict[str, Any]) -> list[int]:
    """Rewrite the `model` section of format 1 or 2, and return the positions of the layers whose angle must follow.

    There an LSTM's forecast is linear in its state. A learnable Haar is an orthogonal filter of four taps, as d4 is.
    """
    if model["head"]["type"] == "lstm":
        model["head"]["perceptrons"], model["memory"] = 0, 0
    turned = []
    for at, layer in enumerate(model["layers"]):
        if layer["type"] == "learnable_wavelet" and len(scaling_taps(layer["wavelet"])) == 2:
            layer["wavelet"] = "d4"
            turned.append(at)
    return turned


def _keep_vmd_unsorted(model: dict[str, Any]) -> None:
    """Rewrite the `model` section of format 1 to 3, whose head has learnt VMD's modes in their starting order."""
    for layer in model["layers"]:
        if layer["type"] == "vmd":
            layer["order"] = "start"


def _custom_parts(model: dict[str, Any], folder: Path) -> list[str]:
    """Those that are not ours. A folder can only name what is registered already, so it never chooses code to run."""
    parts = [*(("layer", layer["type"]) for layer in model["layers"]), ("head", model["head"]["type"])]
    custom = [(kind, name) for kind, name in parts if name not in registry.BUILT_IN[kind]]
    for kind, name in custom:
        if not registry.is_known(kind, name):
            raise _CannotOpenError(
                f"The run in {folder} uses the {kind} {name!r}, which is not registered. Install the package that has "
                f"it, or call torchhydro.register_{kind}({name!r}, TheClass) before loading."
            )
        try:
            registry.custom_class(kind, name)
        except TorchHydroError as error:
            raise _CannotOpenError(str(error)) from error
    return [f"{kind} '{name}'" for kind, name in custom]


def _restore(model: Model, tensors: dict[str, torch.Tensor]) -> None:
    if tensors["autoregression"].shape != model.autoregression.shape:
        raise ValueError("the arrays belong to another model")
    model.autoregression = tensors.pop("autoregression").numpy()
    by_river = zip(*(tensors.pop(f"intervals.{name}").numpy() for name in _INTERVAL_ARRAYS), strict=True)
    model.calibrations = [Calibration(*arrays) for arrays in by_river]
    for name in [name for name in tensors if name.startswith("references.")]:
        model.references[name.removeprefix("references.")] = tensors.pop(name).numpy()
    if model.pretrained is not None:
        names = [name for name in tensors if name.startswith("pretrained.")]
        model.pretrained.network.load_state_dict(
            {name.removeprefix("pretrained."): tensors.pop(name) for name in names}
        )
    model.network.load_state_dict({name.removeprefix("network."): tensor for name, tensor in tensors.items()})
