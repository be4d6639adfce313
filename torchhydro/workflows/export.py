"""Write a run's model as a file that forecasts with PyTorch alone."""

import json
import logging
from io import BytesIO
from pathlib import Path
from typing import Any

import torch

from torchhydro.errors import TorchHydroError
from torchhydro.export.program import export_program
from torchhydro.model.checkpoint import read_model
from torchhydro.utils.folders import adopt, atomic_file

log = logging.getLogger("torchhydro")


def export(folder: Path, out: Path | None, overwrite: bool) -> tuple[Path, dict[str, Any]]:
    """Returns the file, and the description of its inputs."""
    model, path = read_model(folder), out or folder / "model.pt2"
    if path.suffix != ".pt2" or path.is_dir():
        raise TorchHydroError(f"--out {path} must name a file that ends in .pt2, as PyTorch expects.")
    if not path.parent.is_dir():
        raise TorchHydroError(f"There is no folder {path.parent}. Create it, or choose another --out FILE.")
    if path.exists() and not overwrite:
        raise TorchHydroError(f"{path} exists. Choose another --out FILE, or add --overwrite.")
    if model.corrections:
        log.warning("The exported model leaves out what was learnt from data.forecasts, as it is given no archive.")
    program, description = export_program(model)
    archive = BytesIO()
    torch.export.save(program, archive, extra_files={"inputs.json": json.dumps(description)})
    with atomic_file(path) as draft:
        draft.write_bytes(archive.getvalue())
    if out is None:
        adopt(path)
    return path, description
