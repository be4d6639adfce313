"""A fit made from Python, with all that its run folder will need once it is saved."""

import logging
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torchhydro.config import Config
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.training.fit import FitResult, finish_on_validation, fit
from torchhydro.training.memory import explain_out_of_memory
from torchhydro.training.options import TrainerOptions
from torchhydro.training.prepared import load_training_data, seeded, solve_heads

log = logging.getLogger("torchhydro")


@dataclass(frozen=True)
class UnsavedRun:
    fitted: FitResult
    rivers: Rivers
    events: dict[Path, bytes] = field(default_factory=dict)
    """TensorBoard's files."""

    def write(self, folder: Path) -> None:
        from torchhydro.results.run_folder import write_run

        for name, content in self.events.items():
            (path := folder / "tensorboard" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        write_run(folder, self.fitted, self.rivers)


def fit_in_memory(config: Config, data: Any, callbacks: Any, logger: Any, trainer: Any) -> UnsavedRun:
    """The arguments are those of `Forecaster.fit`."""
    if not isinstance(trainer, Mapping | None):
        raise TorchHydroError(
            'trainer takes the arguments of a Trainer, as in {"precision": 32}, since a fit makes several. To use a '
            "Trainer of your own, give it a ForecastModule and a RiverDataModule."
        )
    arguments = dict(trainer or {})
    callbacks = [*_listed(callbacks), *_listed(arguments.pop("callbacks", None))]
    logger = arguments.pop("logger", logger)
    for callback in callbacks if logger is None else ():
        # A ModelCheckpoint would follow the logger into the scratch folder.
        if getattr(callback, "dirpath", "") is None:
            callback.dirpath = str(Path(arguments.get("default_root_dir") or ".", "checkpoints").resolve())
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch, explain_out_of_memory(config):
        config, rivers, base = load_training_data(config, data)
        options = TrainerOptions(
            callbacks, scratch if logger is None else logger, plots=bool(logger), arguments=arguments
        )
        fitted = fit(config, rivers, base, options)
        events = {path.relative_to(scratch): path.read_bytes() for path in Path(scratch).rglob("events.*")}
    if (callbacks or logger or arguments) and not fitted.model.local.network.needs_gradients:
        log.warning("%s is fitted in one call, so callbacks, logger and trainer were not used.", config.model.head.type)
    return UnsavedRun(fitted, rivers, events)


def finish_module(module: Any, data: Any) -> UnsavedRun:
    """The arguments are those of `Forecaster.from_module`, and neither is changed."""
    if not int(module.best_epochs) and module.best_loss.isinf():
        raise TorchHydroError(
            "This module has not been trained. Call trainer.fit(module, data), and keep super()'s configure_callbacks."
        )
    if (module.config, module.data_hash) != (data.config, data.prepared.local.spec.data_hash):
        raise TorchHydroError("This module was made from another RiverDataModule. Give that one.")
    prepared = replace(data.prepared, local=deepcopy(data.prepared.local))
    prepared.local.network.load_state_dict(module.best.state_dict())
    with seeded(data.config.seed):
        solve_heads(prepared)
        return UnsavedRun(FitResult(*finish_on_validation(prepared)), prepared.rivers)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
