"""Saves a finished fit in the unfinished run folder, so that an interrupted `train` does not have to fit again."""

import hashlib
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from torchhydro.config import Config
from torchhydro.data.rivers import Rivers
from torchhydro.model.checkpoint import read_model, weights_digest, write_model
from torchhydro.model.model import TrainedModel
from torchhydro.training.fit import FitResult, fit
from torchhydro.training.options import TrainerOptions
from torchhydro.utils.folders import atomic_file, resume_folder

log = logging.getLogger("torchhydro")

# Keys that format 3 lacks. They count only when they are used, so that its unfinished runs resume.
_ADDED_KEYS = {
    "data": ["location", "weather", "since", "basins", "forcing", "attributes", "attribute_table", "forecasts"],
    "split": ["held_out"],
    "pretrain": ["family", "simulated"],
    "training": ["loss", "pinball_level"],
}


def fit_hash(config: Config, rivers: Rivers, base: TrainedModel | None) -> str:
    """A hash of all that decides a fit."""
    free: dict[str, Any] = {"overwrite": True, "out": True, "parallel": True, "training": {"progress"}}
    free["compare"] = {"seeds", "show", "figures"}
    for section, keys in _ADDED_KEYS.items():
        own = getattr(config, section)
        unused = {key for key in keys if getattr(own, key) == type(own).model_fields[key].default}
        free[section] = free.get(section, set()) | unused
    parts = [config.model_dump_json(exclude=free), rivers.fingerprint(), weights_digest(base) if base else ""]
    parts += config.custom_code().values()
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def fit_or_resume(config: Config, rivers: Rivers, base: TrainedModel | None, folder: Path) -> FitResult:
    """Return the fit that an earlier attempt left in the unfinished run `folder`, or else fit and save it there."""
    # Written last, so it shows that the model beside it is whole.
    validation = resume_folder(folder) / "validation.parquet"
    # Under DDP the other processes count on this one, so all resume from the last checkpoint.
    if validation.exists() and not config.training.is_distributed:
        with suppress(ValueError, OSError):
            fitted = FitResult(read_model(folder), pd.read_parquet(validation))
            log.warning("Resuming with the model that was already trained.")
            return fitted
    fitted = fit(config, rivers, base, TrainerOptions(logger=folder / "tensorboard", plots=True, checkpoints=folder))
    write_model(fitted.model, folder)
    validation.parent.mkdir(exist_ok=True)
    with atomic_file(validation) as draft:
        draft.write_bytes(fitted.validation.to_parquet())
    return fitted
