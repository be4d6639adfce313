"""Learn one model from many rivers, and write its weights."""

import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torchhydro.config import Config
from torchhydro.data.loading import load_by_kind
from torchhydro.errors import TorchHydroError
from torchhydro.pretrained.catalog import FILE_NAME, Weights, write_weights
from torchhydro.pretrained.family import Family
from torchhydro.pretrained.records1.family import Records1
from torchhydro.pretrained.rivers1.family import Rivers1
from torchhydro.results.result import Destination
from torchhydro.training.memory import explain_out_of_memory
from torchhydro.training.pretraining.corpus import daily_records, held_out, is_daily_flow
from torchhydro.training.pretraining.fit import pretrain_network
from torchhydro.training.pretraining.records1.fit import pretrain_records_network, rivers_to_learn
from torchhydro.utils.folders import atomic_folder, partial_folder, refuse_to_replace
from torchhydro.workflows.jobs import write_config, write_json
from torchhydro.workflows.train import is_secondary_process

log = logging.getLogger("torchhydro")


def pretrain(config: Config) -> tuple[Path, dict[str, Any]] | None:
    """Returns the folder and its metrics, in the one process that writes them."""
    _refuse_unused(config)
    out = Destination(config, True, "-pretrained").path
    refuse_to_replace(out, config.overwrite)
    if is_secondary_process(config):
        log.setLevel(logging.ERROR)
    family, records, learn = _plan(config)
    if is_secondary_process(config):
        with explain_out_of_memory(config):
            learn(config, records, partial_folder(out))
        return None
    aside = held_out(records, config.pretrain.held_out)
    with atomic_folder(out, config.overwrite, _identity(config, records)) as folder, explain_out_of_memory(config):
        network, scores = learn(config, records, folder)
        weights = Weights(config.pretrain.name, family, network, network.settings, family.requirements)
        write_weights(weights, folder / FILE_NAME)
        metrics = {"rivers": len(records), "held_out": aside, "validation": scores}
        write_json(folder / "metrics.json", metrics)
        write_config(folder / "config.yaml", config)
    return out, metrics


def _plan(config: Config) -> tuple[Family, dict[str, Any], Callable[[Config, Any, Path], Any]]:
    """The family to make, the records as it learns from them, and the function that trains its network."""
    groups, settings = load_by_kind(config.data), config.pretrain
    name = settings.family or (Rivers1.name if any(map(is_daily_flow, groups)) else Records1.name)
    if name == Records1.name:
        return Records1(), rivers_to_learn(groups), pretrain_records_network
    if "simulated" in settings.model_fields_set:
        raise TorchHydroError("rivers-1 learns from no made-up rivers. Add pretrain.family=records-1.")
    return Rivers1(), daily_records(groups), pretrain_network


def _refuse_unused(config: Config) -> None:
    given = {
        "pretrained": config.pretrained,
        "training.start_from": config.training.start_from,
        "model": config.model.model_fields_set,
        "horizon": "horizon" in config.model_fields_set,
    }
    if key := next((key for key, is_set in given.items() if is_set), None):
        raise TorchHydroError(
            f"Pretraining makes a new network for all its leads, shaped by the keys under `pretrain`, so {key} "
            "does not apply. Leave it out. To go on from existing weights, use `torchhydro train`."
        )


def _identity(config: Config, records: dict[str, Any]) -> str:
    settings = config.model_dump(mode="json", include={"pretrain": True, "seed": True, "training": True})
    del settings["training"]["progress"]
    # A run that an earlier release left unfinished has neither key.
    for key in {"family", "simulated"} - config.pretrain.model_fields_set:
        del settings["pretrain"][key]
    digest = hashlib.sha256(json.dumps(settings).encode())
    for name, record in records.items():
        digest.update(name.encode() + b"".join(np.nan_to_num(part, nan=np.inf).tobytes() for part in record))
    return digest.hexdigest()
