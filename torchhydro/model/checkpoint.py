"""A model on disk: `model.json` and `model.safetensors`. Both are data; nothing in them is executed."""

import hashlib
import json
from dataclasses import fields, replace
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
from torchhydro.model.config_defaults import AR_ORDER
from torchhydro.model.correction import Correction
from torchhydro.model.members.base import Member
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.members.pretrained import PretrainedMember
from torchhydro.model.members.references import Autoregression, Climatology, Persistence
from torchhydro.model.model import PretrainedPart, TrainedModel
from torchhydro.model.spec import TrainedSpec
from torchhydro.utils.folders import atomic_file

# Format 1 has no checksum of model.json and no pretrained part. For format 2, see `_upgrade`.
# Up to format 3, VMD's modes are not sorted, and `data.off_step=mean` averages rain.
FORMAT = 4
_INTERVAL_ARRAYS = [field.name for field in fields(Calibration)]
_PRETRAINED_SHARES = ("pretrained.tuned_share", "pretrained.mean_shares", "pretrained.own_share")
_PACKAGES = ("torchhydro-forecast", "torch", "pytorch-lightning", "numpy", "pandas")


def versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def _weights(model: TrainedModel) -> bytes:
    """The content of `model.safetensors`. `_restore` is its inverse."""
    ar, climatology = model.references["ar"], model.references.get("climatology")
    assert isinstance(ar, Autoregression) and isinstance(climatology, Climatology | None)
    arrays = {
        "autoregression": ar.weights,
        "references.normals": climatology.normals if climatology else None,
        "references.shares": model.reference_shares,
    }
    for name in _INTERVAL_ARRAYS:
        arrays[f"intervals.{name}"] = np.stack([getattr(calibration, name) for calibration in model.calibrations])
    for river, name in enumerate(model.spec.rivers):
        for key, correction in model.corrections.get(name, {}).items():
            arrays[f"corrections.{river}.{key}"] = np.array(correction)
    tensors = {f"network.{name}": tensor for name, tensor in model.local.network.state_dict().items()}
    if part := model.pretrained:
        tensors |= {f"pretrained.{name}": tensor for name, tensor in part.member.predictor.state_dict().items()}
        shares = (part.member.tuned_shares, part.mean_shares, part.local_quantile_shares)
        arrays |= dict(zip(_PRETRAINED_SHARES, shares, strict=True))
    tensors |= {name: torch.from_numpy(array) for name, array in arrays.items() if array is not None}
    return safetensors.torch.save({name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()})


def weights_digest(model: TrainedModel) -> str:
    return hashlib.sha256(_weights(model)).hexdigest()


def _checksum(description: dict[str, Any]) -> str:
    """Over the values as stored, the weights' hash among them, and in their order, which numbers the rivers."""
    covered = {key: value for key, value in description.items() if key not in ("checksum", "versions")}
    return hashlib.sha256(json.dumps(covered).encode()).hexdigest()


def write_model(model: TrainedModel, folder: Path) -> None:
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


def read_model_files(folder: Path) -> dict[str, bytes]:
    """The content of the files that hold a model, by name."""
    return {name: (folder / name).read_bytes() for name in ("model.json", "model.safetensors")}


def read_model(folder: Path, files: dict[str, bytes] | None = None) -> TrainedModel:
    """Open the model in a run folder, or from what `read_model_files` once gave for that folder."""
    if files is None and not (folder / "model.json").is_file():
        found = "holds no model.json, so it is not a finished run" if folder.exists() else "does not exist"
        raise TorchHydroError(f"{folder} {found}. Give a folder that `torchhydro train` wrote.")
    part, custom = "model.json", []
    try:
        description = json.loads(files[part] if files else (folder / part).read_bytes())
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
            _keep_averaging_rain(description["config"]["data"])
            _keep_vmd_unsorted(description["config"]["model"])
        with torch.random.fork_rng(devices=[]):
            local = NetworkMember.initialised(TrainedSpec.model_validate(description))
        part = "model.safetensors"
        weights = files[part] if files else (folder / part).read_bytes()
        if hashlib.sha256(weights).hexdigest() != description["weights_sha256"]:
            raise ValueError("checksum")
        model = _restore(local, safetensors.torch.load(weights))
        for encoder, at in product(local.network.encoders, turned):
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


def _keep_averaging_rain(data: dict[str, Any]) -> None:
    """Rewrite the `data` section of format 1 to 3, whose model has learnt the mean of each step's rain, not its sum."""
    if data.get("step") and data.get("off_step") == "mean":
        data["off_step"] = "plain_mean"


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


def _restore(local: NetworkMember, tensors: dict[str, torch.Tensor]) -> TrainedModel:
    """The model that the saved tensors describe. They are loaded into `local`, which has the right shapes."""
    spec, horizon = local.spec, local.config.horizon

    def take_all(prefix: str) -> dict[str, torch.Tensor]:
        return {name.removeprefix(prefix): tensors.pop(name) for name in list(tensors) if name.startswith(prefix)}

    ar_weights = tensors.pop("autoregression").numpy()
    if ar_weights.shape != (len(spec.rivers), horizon, AR_ORDER + 1):
        raise ValueError("the arrays belong to another model")
    references: dict[str, Member] = {
        "persistence": Persistence(horizon),
        "ar": Autoregression(ar_weights, spec.is_flow),
    }
    # Format 1 has neither of these.
    learnt = {name: tensor.numpy() for name, tensor in take_all("references.").items()}
    if "normals" in learnt:
        references["climatology"] = Climatology(learnt["normals"], spec.step, horizon)
    by_river = zip(*(tensors.pop(f"intervals.{name}").numpy() for name in _INTERVAL_ARRAYS), strict=True)
    calibrations = [Calibration(*arrays) for arrays in by_river]
    corrections = _corrections(take_all("corrections."), list(spec.rivers))
    part = None
    if spec.pretrained is not None:
        tuned_shares, *shares = (tensors.pop(name).numpy() for name in _PRETRAINED_SHARES)
        part = PretrainedPart(replace(PretrainedMember.of(spec), tuned_shares=tuned_shares), *shares)
        part.member.predictor.load_state_dict(take_all("pretrained."))
    local.network.load_state_dict({name.removeprefix("network."): tensor for name, tensor in tensors.items()})
    return TrainedModel(
        spec,
        references,
        local=local,
        reference_shares=learnt.get("shares"),
        calibrations=calibrations,
        pretrained=part,
        corrections=corrections,
    )


def _corrections(tensors: dict[str, torch.Tensor], rivers: list[str]) -> dict[str, dict[str, Correction]]:
    """From tensors named by the river's number and the correction's key. A run without an archive has none."""
    corrections: dict[str, dict[str, Correction]] = {}
    for name, tensor in tensors.items():
        river, key = name.split(".")
        corrections.setdefault(rivers[int(river)], {})[key] = Correction(*tensor.numpy())
    return corrections
