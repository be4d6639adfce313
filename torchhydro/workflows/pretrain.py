"""Learn one model from many rivers, and write its weights."""

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from torchhydro.config import Config
from torchhydro.errors import TorchHydroError
from torchhydro.pretrained.catalog import FILE_NAME, Weights, write_weights
from torchhydro.pretrained.rivers1.family import Rivers1
from torchhydro.pretrained.rivers1.inputs import LEADS
from torchhydro.results.result import Destination
from torchhydro.training.memory import explain_out_of_memory
from torchhydro.training.pretraining.corpus import held_out, read_corpus
from torchhydro.training.pretraining.fit import pretrain_network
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
        with explain_out_of_memory(config):
            pretrain_network(config, read_corpus(config.data), partial_folder(out))
        return None
    records = read_corpus(config.data)
    aside = held_out(records, config.pretrain.held_out)
    with atomic_folder(out, config.overwrite, _identity(config, records)) as folder, explain_out_of_memory(config):
        network, scores = pretrain_network(config, records, folder)
        weights = Weights(config.pretrain.name, Rivers1(), network, network.settings, Rivers1.requirements)
        write_weights(weights, folder / FILE_NAME)
        metrics = {"rivers": len(records), "held_out": aside, "validation": scores}
        write_json(folder / "metrics.json", metrics)
        write_config(folder / "config.yaml", config)
    return out, metrics


def _refuse_unused(config: Config) -> None:
    given = {
        "pretrained": config.pretrained,
        "training.start_from": config.training.start_from,
        "model": config.model.model_fields_set,
        "horizon": "horizon" in config.model_fields_set,
    }
    if key := next((key for key, is_set in given.items() if is_set), None):
        raise TorchHydroError(
            f"Pretraining makes a new network for leads 1 to {LEADS}, shaped by the keys under `pretrain`, so {key} "
            "does not apply. Leave it out. To go on from existing weights, use `torchhydro train`."
        )


def _identity(config: Config, records: dict[str, np.ndarray]) -> str:
    settings = config.model_dump(mode="json", include={"pretrain": True, "seed": True, "training": True})
    del settings["training"]["progress"]
    digest = hashlib.sha256(json.dumps(settings).encode())
    for name, record in records.items():
        digest.update(name.encode() + np.nan_to_num(record, nan=np.inf).tobytes())
    return digest.hexdigest()
