"""A pretrained network on disk: one safetensors file, whose metadata give its name and sizes."""

import json
from pathlib import Path

import safetensors.torch
import torch

from torchhydro.errors import TorchHydroError
from torchhydro.pretrained.network import RiverNetwork

SHIPPED = "rivers-1"
FILE_NAME = "pretrained.safetensors"
# Weights mean something only with the inputs that they learnt from, so a change to those raises this.
_INPUTS_VERSION = "1"


def write_weights(network: RiverNetwork, name: str, path: Path) -> None:
    tensors = {key: tensor.detach().cpu().contiguous() for key, tensor in network.state_dict().items()}
    metadata = {"name": name, "inputs": _INPUTS_VERSION, "network": json.dumps(network.settings)}
    path.write_bytes(safetensors.torch.save(tensors, metadata))


def read_weights(source: str | bool = True) -> tuple[RiverNetwork, str]:
    """The network and its version name. `source` is True or that name for the shipped one, or else a path."""
    if source is True or source == SHIPPED:
        path = Path(__file__).with_name(f"{SHIPPED}.safetensors")
    else:
        path = Path(str(source)).expanduser()
        path = path / FILE_NAME if path.is_dir() else path
    mend = f"Give a folder that `torchhydro pretrain` wrote, or pretrained=true for the shipped {SHIPPED}."
    if not path.is_file():
        raise TorchHydroError(f"There are no pretrained weights at {path}. {mend}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata()
            if metadata["inputs"] != _INPUTS_VERSION:
                raise ValueError("inputs")
            network = blank_network(json.loads(metadata["network"]))
            network.load_state_dict({key: file.get_tensor(key) for key in file.keys()})  # noqa: SIM118
            return network, metadata["name"]
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, safetensors.SafetensorError) as error:
        raise TorchHydroError(f"{path} is damaged, or not pretrained weights of this torchhydro. {mend}") from error


def blank_network(settings: dict[str, int | bool]) -> RiverNetwork:
    """To load weights into. The caller's random numbers are left as they were."""
    with torch.random.fork_rng(devices=[]):
        return RiverNetwork(**settings).eval()  # type: ignore[arg-type]
