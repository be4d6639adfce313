"""Write a run's model as a file that forecasts with PyTorch alone."""

import json
from io import BytesIO
from pathlib import Path
from typing import Any

import torch

from torchhydro.errors import TorchHydroError
from torchhydro.model.export import export_program
from torchhydro.model.files import read_model
from torchhydro.report.text.plain_text import printable
from torchhydro.utils.folders import adopt, replacing

_MOST_RIVERS = 12
_KEYWORDS = {
    "day_of_year": "of the origin, 1 to 366",
    "minute_of_day": "of the origin, 0 to 1439",
}


def export(folder: Path, out: Path | None, overwrite: bool) -> str:
    model, path = read_model(folder), out or folder / "model.pt2"
    if path.suffix != ".pt2" or path.is_dir():
        raise TorchHydroError(f"--out {path} must name a file that ends in .pt2, as PyTorch expects.")
    if not path.parent.is_dir():
        raise TorchHydroError(f"There is no folder {path.parent}. Create it, or choose another --out FILE.")
    if path.exists() and not overwrite:
        raise TorchHydroError(f"{path} exists. Choose another --out FILE, or add --overwrite.")
    program, description = export_program(model)
    archive = BytesIO()
    torch.export.save(program, archive, extra_files={"inputs.json": json.dumps(description)})
    with replacing(path) as draft:
        draft.write_bytes(archive.getvalue())
    if out is None:
        adopt(path)
    return f"{_usage(description, path)}\n\nSaved {path}"


def _usage(description: dict[str, Any], path: Path) -> str:
    columns, rivers, keywords = description["columns"], description["rivers"], description["keywords"]
    numbered = ", ".join(f"{at} is {name}" for at, name in enumerate(rivers[:_MOST_RIVERS]))
    meanings = _KEYWORDS | {
        "river": numbered + "; the rest are in inputs.json, inside the file" * (len(rivers) > _MOST_RIVERS)
    }
    fewest = description["fewest_steps"]
    lines = [
        f"forecast = torch.export.load({str(path)!r}).module()",
        f"forecast({', '.join(['values', *(f'{name}={name}' for name in keywords)])})",
        "",
        f"values: float64 (batch, {len(columns)}, {description['steps']}), the latest steps, oldest first, of",
        *(
            f"  {column['name']}, up to " + (f"lead {column['ahead']}" if column["ahead"] else "the origin")
            for column in columns
        ),
        *([f"  A shorter record will do, down to {fewest} steps."] if fewest < description["steps"] else []),
        *(f"{name}: int64 (batch,), {meanings[name]}" for name in keywords),
        f"Returns {', '.join(description['outputs'])}, each (batch, {description['horizon']}), in real units.",
    ]
    return "\n".join(map(printable, lines))
