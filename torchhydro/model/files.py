"""A model on disk: `model.json` and `model.safetensors`. Both are data; nothing in them is executed."""

import hashlib
import json
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from torchhydro.config.text import to_yaml
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.intervals import Calibration
from torchhydro.model.fitted import Model, Plan

FORMAT = 1
_INTERVAL_ARRAYS = [field.name for field in fields(Calibration)]
_PACKAGES = ("torchhydro-forecast", "torch", "pytorch-lightning", "numpy", "pandas")


def versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def write_model(model: Model, folder: Path) -> None:
    arrays = {"autoregression": model.autoregression}
    for name in _INTERVAL_ARRAYS:
        arrays[f"intervals.{name}"] = np.stack([getattr(calibration, name) for calibration in model.calibrations])
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    tensors |= {f"network.{name}": tensor for name, tensor in model.network.state_dict().items()}
    weights = safetensors.torch.save({name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()})
    plan = model.plan.model_dump(mode="json")
    description = {
        "format": FORMAT,
        "versions": versions(),
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
        **plan,
    }
    (folder / "model.safetensors").write_bytes(weights)
    (folder / "model.json").write_text(json.dumps(description, indent=1), encoding="utf-8")
    (folder / "config.yaml").write_text(to_yaml(plan["config"]), encoding="utf-8")


def read_model(folder: Path) -> Model:
    if not (folder / "model.json").is_file():
        found = "holds no model.json, so it is not a finished run" if folder.exists() else "does not exist"
        raise TorchHydroError(f"{folder} {found}. Give a folder that `torchhydro train` wrote.")
    part = "model.json"
    try:
        description = json.loads((folder / part).read_bytes())
        if description["format"] > FORMAT:
            raise _NewerFormatError(
                f"{folder} was saved in format {description['format']} by a newer torchhydro; this one reads up to "
                f"format {FORMAT}. Update torchhydro."
            )
        with torch.random.fork_rng(devices=[]):
            model = Model.untrained(Plan.model_validate(description))
        part = "model.safetensors"
        weights = (folder / part).read_bytes()
        if hashlib.sha256(weights).hexdigest() != description["weights_sha256"]:
            raise ValueError("checksum")
        _restore(model, safetensors.torch.load(weights))
    except _NewerFormatError:
        raise
    except (OSError, ValueError, KeyError, IndexError, TypeError, RuntimeError, safetensors.SafetensorError) as error:
        raise TorchHydroError(
            f"The run in {folder} is damaged: {part} is missing, cut short or altered. "
            f"Copy the folder again, or train again from {folder / 'config.yaml'}."
        ) from error
    return model


class _NewerFormatError(TorchHydroError):
    pass


def _restore(model: Model, tensors: dict[str, torch.Tensor]) -> None:
    if tensors["autoregression"].shape != model.autoregression.shape:
        raise ValueError("the arrays belong to another model")
    model.autoregression = tensors.pop("autoregression").numpy()
    by_river = zip(*(tensors.pop(f"intervals.{name}").numpy() for name in _INTERVAL_ARRAYS), strict=True)
    model.calibrations = [Calibration(*arrays) for arrays in by_river]
    model.network.load_state_dict({name.removeprefix("network."): tensor for name, tensor in tensors.items()})
