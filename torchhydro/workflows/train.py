"""Fit a config, score it once on the test period, and write the run folder."""

import logging
import os
from functools import cached_property
from typing import Any, cast

import pandas as pd

from torchhydro.config import Config
from torchhydro.config.basin import read_basin
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.rivers import Rivers
from torchhydro.evaluation.summary import run_scores, validation_series
from torchhydro.forecaster import Forecaster
from torchhydro.model.checkpoint import read_model, read_model_files
from torchhydro.report.files import read_json
from torchhydro.results.result import Destination, Out, Result, workflow_config
from torchhydro.results.run_folder import write_run
from torchhydro.training.fit import fit
from torchhydro.training.memory import explain_out_of_memory
from torchhydro.training.options import TrainerOptions
from torchhydro.training.prepared import load_training_data
from torchhydro.utils.folders import atomic_folder, partial_folder, refuse_to_replace
from torchhydro.workflows.resuming import fit_hash, fit_or_resume
from torchhydro.workflows.train_basin import train_basin

log = logging.getLogger("torchhydro")


class RunResult(Result):
    """A `Result` whose folder holds a model."""

    def __init__(self, *args: Any, rivers: Rivers | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._rivers = rivers
        # Read at once, since another run may take the folder's place.
        self._model_files = read_model_files(self.folder) if self._written else {}
        metrics = read_json(self.folder, "metrics.json") if self._written else {}
        self._validation = metrics.get("validation"), metrics.get("protocol", "causal")

    @property
    def validation_scores(self) -> pd.Series:
        """`nse`, `kge`, `skill` and the other scores of the validation period, by which to choose between runs."""
        return validation_series(*self._validation)

    @cached_property
    def forecaster(self) -> Forecaster:
        """The model, ready to `predict`."""
        return Forecaster._of(read_model(self.folder, self._model_files or None), self._rivers)


def train(config: ConfigSource = None, data: Any = None, overrides: Overrides = (), *, out: Out = None) -> RunResult:
    """Fit a model, and score it once on the test period.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        data: A file, a folder, a DataFrame, or a mapping of river names to DataFrames. By default `data.path`.
        overrides: Dotted keys to change, as `["horizon=3"]` or `{"horizon": 3}`.
        out: The folder to write, or True for a new one under `runs/`. By default the config's `out`, if it has one.

    Returns:
        A result with the `forecaster`. Its `table` scores the model and the simple references on the same rows.
        For a basin file, each gauge gets a model of its own, and a row of the `table`.
    """
    config = workflow_config(config, data, overrides, out)
    destination = Destination(config, out)
    refuse_to_replace(destination.path, config.overwrite)
    if not isinstance(data, Rivers) and (basin := read_basin(config.data.path)):
        return cast(RunResult, train_basin(basin, config, destination, train))
    config, rivers, base = load_training_data(config, data)
    if is_secondary_process(config):
        log.setLevel(logging.ERROR)
        with explain_out_of_memory(config):
            fit(config, rivers, base, TrainerOptions(checkpoints=partial_folder(destination.path)))
        return RunResult(destination, pd.DataFrame(), "", written=False)
    with (
        atomic_folder(destination.path, config.overwrite, fit_hash(config, rivers, base)) as folder,
        explain_out_of_memory(config),
    ):
        run = write_run(folder, fit_or_resume(config, rivers, base, folder), rivers)
    return RunResult(destination, run_scores(run.metrics), run.summary, rivers=rivers)


def is_secondary_process(config: Config) -> bool:
    """Under DDP every process runs this workflow, and only the first writes."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")
    return config.training.is_distributed and any(os.environ.get(name, "0") != "0" for name in ranks)
