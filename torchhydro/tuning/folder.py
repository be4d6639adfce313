"""Chooses a sweep's output folder, and checks that the sweep may write there. A `sweep` here is its id."""

import json
import shutil
from pathlib import Path
from typing import Any

from torchhydro.config import Config
from torchhydro.tuning.results import SWEEP_FILE
from torchhydro.tuning.storage import STUDY_FILE, turn_at
from torchhydro.utils.folders import numbered_folders, refuse_to_replace, reserve, reserved_for


def choose(config: Config, sweeps: list[str]) -> Path:
    """The config's `out`. Without one, the folder under `runs/` that holds one of `sweeps`, or else a new folder."""
    if config.out is not None:
        return Path(config.out).expanduser()
    path = config.data.path or config.data.example or "table"
    name = Path(path if isinstance(path, str) else path[0]).stem + "-tune"
    first = next(numbered_folders(name))
    with turn_at(first):
        started = (folder for folder in sorted(first.parent.glob(f"{first.name}*")) if folder.suffix != ".partial")
        own = next((folder for folder in started if sweep_in(folder) in sweeps), None)
        return own or next(folder for folder in numbered_folders(name) if not folder.exists())


def claim(out: Path, config: Config, sweep: str) -> None:
    """Reserve `out` for this sweep.

    If it holds something else, `config.overwrite` must be set. The old result then stays until the new one is complete.
    """
    with turn_at(out):
        if sweep_in(out) == sweep:
            return
        refuse_to_replace(out, config.overwrite)
        if not config.tune.storage:
            for stale in (out / f"{STUDY_FILE}-journal", out / STUDY_FILE):
                stale.unlink(missing_ok=True)
        shutil.rmtree(out / "tensorboard" / "trials", ignore_errors=True)
        reserve(out, sweep, ["tensorboard"])


def is_written(out: Path, sweep: str, trials: int, finalists: int) -> bool:
    """Whether `out` already holds this sweep's complete result, for these numbers of trials and finalists."""
    summary = _summary(out)
    if summary.get("finalists", finalists) != finalists:
        return False
    files = ("model.json", "model.safetensors", "metrics.json", "trials.csv", "best.yaml")
    return (summary.get("id"), summary.get("trials")) == (sweep, trials) and all((out / f).exists() for f in files)


def sweep_in(out: Path) -> str | None:
    """The id of the sweep that is running or finished in `out`, or None."""
    return reserved_for(out) or _summary(out).get("id")


def _summary(out: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((out / SWEEP_FILE).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
