"""The families of weights that there are, and weights on disk: a safetensors file that describes itself."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from torchhydro.errors import TorchHydroError
from torchhydro.pretrained.family import Family, Requirements, Task
from torchhydro.pretrained.joined import Joined
from torchhydro.pretrained.records1.family import Records1
from torchhydro.pretrained.rivers1.family import Rivers1

FAMILIES: dict[str, Family] = {family.name: family for family in [Rivers1(), Joined(), Records1()]}
"""A task goes to the first that serves it."""
FILE_NAME = "pretrained.safetensors"
# Training leaves no weight at exactly zero, let alone so many in a row.
_MOST_ZEROS_IN_A_ROW = 16


@dataclass(frozen=True)
class Weights:
    name: str
    family: Family
    network: nn.Module
    sizes: dict[str, Any]
    """What `family.network` builds that network from."""
    requirements: Requirements


def candidates(source: str | bool | None) -> list[str]:
    """What the config's `pretrained` allows, in order of preference: the name or path that it gives, or any family."""
    return [source] if isinstance(source, str) else list(FAMILIES)


def requirements_of(source: str) -> Requirements:
    """Of a family's shipped weights, without reading them, or of the weights at a path."""
    return FAMILIES[source].requirements if source in FAMILIES else read_weights(source).requirements


def choose(source: str | bool | None, task: Task) -> str | None:
    """The first of `candidates(source)` that serves the task."""
    return next((one for one in candidates(source) if requirements_of(one).why_not(task) is None), None)


def why_none(source: str | bool | None, task: Task) -> str | None:
    """The rest of a sentence that starts "The pretrained model", or None if some candidate serves the task."""
    return None if choose(source, task) else requirements_of(candidates(source)[-1]).why_not(task)


def write_weights(weights: Weights, path: Path) -> None:
    tensors = {key: tensor.detach().cpu().contiguous() for key, tensor in weights.network.state_dict().items()}
    metadata = {
        "name": weights.name,
        "family": weights.family.name,
        "network": json.dumps(weights.sizes),
        "serves": json.dumps(asdict(weights.requirements)),
    }
    path.write_bytes(safetensors.torch.save(tensors, metadata | {"checksum": _checksum(tensors, metadata)}))


def read_weights(source: str) -> Weights:
    """`source` is a family's name for its shipped weights, or else a file or a folder that `pretrain` wrote."""
    if source in FAMILIES and (family := FAMILIES[source]).parts:
        parts = {name: read_weights(name) for name in family.parts}
        networks = nn.ModuleDict({name: part.network for name, part in parts.items()})
        return Weights(
            source, family, networks, {name: part.sizes for name, part in parts.items()}, family.requirements
        )
    path = FAMILIES[source].shipped if source in FAMILIES else Path(source).expanduser()
    path = path / FILE_NAME if path.is_dir() else path
    mend = f"Give a folder that `torchhydro pretrain` wrote, or the name of shipped weights: {', '.join(FAMILIES)}."
    if not path.is_file():
        raise TorchHydroError(f"There are no pretrained weights at {path}. {mend}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = dict(file.metadata())
            tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        if not _is_whole(tensors, metadata):
            raise ValueError("checksum")
        family, sizes = FAMILIES[metadata.get("family", Rivers1.name)], json.loads(metadata["network"])
        network = blank_network(family, sizes)
        network.load_state_dict(tensors)
        serves = asdict(family.requirements) | json.loads(metadata.get("serves", "{}"))
        requirements = Requirements(**(serves | {"quantities": tuple(serves["quantities"])}))
        return Weights(metadata["name"], family, network, sizes, requirements)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, safetensors.SafetensorError) as error:
        raise TorchHydroError(f"{path} is damaged, or not pretrained weights of this torchhydro. {mend}") from error


def blank_network(family: Family, sizes: dict[str, Any]) -> nn.Module:
    """A network to load weights into. The caller's random numbers are left as they were."""
    with torch.random.fork_rng(devices=[]):
        return family.network(sizes).eval()


def _checksum(tensors: dict[str, Tensor], metadata: dict[str, str]) -> str:
    described = {key: value for key, value in metadata.items() if key != "checksum"}
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    for key in sorted(tensors):
        digest.update(key.encode())
        digest.update(tensors[key].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _is_whole(tensors: dict[str, Tensor], metadata: dict[str, str]) -> bool:
    """A file that names no family has no checksum either, so there only the marks of damage can be looked for."""
    if "family" in metadata or "checksum" in metadata:
        return metadata["checksum"] == _checksum(tensors, metadata)
    for key, tensor in tensors.items():
        values = tensor.flatten()
        if not values.isfinite().all():
            return False
        learnt = "weight" in key and len(values) >= _MOST_ZEROS_IN_A_ROW
        if learnt and (values == 0).unfold(0, _MOST_ZEROS_IN_A_ROW, 1).all(1).any():
            return False
    return True
