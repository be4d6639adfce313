"""Runs the many fits of `compare`, `audit` and `backtest` as jobs, and keeps their results for resuming.

A job gives the same numbers in this process, in a local worker and on a cluster.
"""

import hashlib
import json
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from threading import Lock
from typing import Any, Self
from zipfile import BadZipFile, ZipFile

import pandas as pd
import torch
from pyarrow import feather
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from threadpoolctl import threadpool_limits

from torchhydro.config import Config
from torchhydro.config.text import to_yaml
from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import tested_rivers
from torchhydro.errors import MachineError, TorchHydroError
from torchhydro.evaluation.comparison import overall_scores
from torchhydro.evaluation.summary import Scores
from torchhydro.forecaster import Forecaster
from torchhydro.model.model import TrainedModel
from torchhydro.model.tables import forecast_table
from torchhydro.training.fit import fit
from torchhydro.training.memory import explain_out_of_memory
from torchhydro.utils.folders import atomic_file, resume_folder
from torchhydro.workflows.parallel import Failure, each_result
from torchhydro.workflows.resuming import fit_hash

log = logging.getLogger("torchhydro")

# The random seed and the thread count belong to the process, and a Dask worker may run several threads.
_ONE_AT_A_TIME = Lock()
_PERIODS = ("validation", "test")


@dataclass(frozen=True)
class Job:
    """One model to fit and score. `name` is what messages call it."""

    name: str
    config: Config
    rivers: Rivers
    base: TrainedModel | None = None
    """The model to fine-tune."""
    until: pd.Timestamp | None = None
    """If given, no forecast is made for this time or later."""
    scores_training: bool = False
    """Whether to score the training period too."""

    def file_name(self) -> str:
        """The name under which the result is kept. It is a hash of the job, so it cannot be mistaken for another's."""
        identity = f"{fit_hash(self.config, self.rivers, self.base)} {self.until}"
        return f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.zip"


@dataclass(frozen=True)
class Forecasts:
    """The result of a job: its forecasts of the validation and test periods, and the notes that it gave."""

    config: Config
    """The job's config, with every default filled in."""
    validation: pd.DataFrame
    test: pd.DataFrame
    fitted: list[dict[str, Any]]
    """What each head chose, such as an ARIMA order."""
    notes: list[str]
    training: Scores | None = None
    """The scores of the training period, if the job asked for them. Its forecasts are not kept, to save memory."""

    def keep(self, path: Path) -> None:
        """Save this result as a zip file at `path`."""
        config = self.config.model_dump(mode="json")
        facts = {"config": config, "fitted": self.fitted, "notes": self.notes, "training": self.training}
        path.parent.mkdir(exist_ok=True)
        with atomic_file(path) as draft, ZipFile(draft, "w") as archive:
            archive.writestr("facts.json", json.dumps(facts))
            for period in _PERIODS:
                # Of the formats that run no code, this one alone gives back every dtype.
                feather.write_feather(getattr(self, period), table := BytesIO())
                archive.writestr(period, table.getvalue())

    @classmethod
    def kept(cls, path: Path) -> Self | None:
        """Load the result that `keep` saved at `path`, or return None if it is missing or damaged."""
        try:
            with ZipFile(path) as archive:
                facts = json.loads(archive.read("facts.json"))
                validation, test = (pd.read_feather(BytesIO(archive.read(period))) for period in _PERIODS)
            config = Config.from_mapping(facts["config"])
            return cls(config, validation, test, facts["fitted"], facts["notes"], facts.get("training"))
        except (OSError, ValueError, KeyError, BadZipFile):
            return None


def run_jobs(jobs: Sequence[Job], config: Config, folder: Path) -> list[Forecasts | Failure]:
    """Run `jobs` where `config.parallel` says, and return their results in the same order.

    Each result is saved in the unfinished result `folder` as it arrives, and a job whose result is already there is not
    run again.
    """
    if any(job.config.training.is_distributed for job in jobs):
        raise TorchHydroError(
            "This command gives each fit one device. Leave out training.devices and training.nodes, and share out the "
            "fits with parallel.workers or parallel.dask."
        )
    for unfinished in folder.glob("[!.]*"):
        unfinished.unlink()
    paths = [resume_folder(folder) / job.file_name() for job in jobs]
    results: dict[int, Forecasts | Failure] = {
        index: kept for index, kept in enumerate(map(Forecasts.kept, paths)) if kept
    }
    if results:
        log.warning("Resuming: %d of %d fits were already finished.", len(results), len(jobs))
    to_run = [index for index in range(len(jobs)) if index not in results]
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    hidden = not (config.training.progress and sys.stderr.isatty())
    with (
        Progress(*columns, console=Console(stderr=True), transient=True, disable=hidden) as progress,
        closing(each_result(run_job, [jobs[index] for index in to_run], config.parallel)) as arriving,
    ):
        bar = progress.add_task("fitting", total=len(jobs), completed=len(results))
        for position, result in arriving:
            if isinstance(result, Forecasts):
                result.keep(paths[to_run[position]])
            elif result.of_machine:
                raise MachineError(f"{result.message} Finished fits are kept." if results else result.message)
            results[to_run[position]] = result
            progress.advance(bar)
    ordered = [results[index] for index in range(len(jobs))]
    _give_notes(jobs, ordered)
    return ordered


def _give_notes(jobs: Sequence[Job], ordered: list[Forecasts | Failure]) -> None:
    """Show the jobs' notes to the user. A note that several jobs share is shown once."""
    noted: dict[str, list[str]] = {}
    for job, result in zip(jobs, ordered, strict=True):
        for note in dict.fromkeys(result.notes if isinstance(result, Forecasts) else []):
            noted.setdefault(note, []).append(job.name)
    for note, names in noted.items():
        log.warning("%s%s: %s", names[0], f" and {len(names) - 1} more" if len(names) > 1 else "", note)


def run_job(job: Job) -> Forecasts:
    with _ONE_AT_A_TIME, _one_thread(), held_notes() as notes, explain_out_of_memory(job.config):
        fitted = fit(job.config.updated({"training.progress": False}), job.rivers, job.base)
        tested = job.rivers.only(tested_rivers(job.rivers.frames, job.config.split))
        test = Forecaster._of(fitted.model).hindcast(tested, end=job.until)
        training = _training_scores(fitted.model, job.rivers) if job.scores_training else None
    described = [head.describe() for head in fitted.model.local.network.heads]
    return Forecasts(fitted.model.config, fitted.validation, test, described if any(described) else [], notes, training)


def _training_scores(model: TrainedModel, rivers: Rivers) -> Scores | None:
    validation, test = (pd.Timestamp(model.spec.periods[period]) for period in _PERIODS)
    # The record as the fit saw it, whose decomposition is still in the cache.
    rivers = rivers.only(model.spec.rivers)
    panel = model.panel(rivers if model.config.protocol == "whole_series" else rivers.before(test))
    origins = panel.origins(None, validation)
    table = forecast_table(model, panel, origins, [], scored_until=validation, features=model.local.features(panel))
    return overall_scores(table[~table["series"].isin(model.config.split.held_out_names)])


@contextmanager
def held_notes() -> Iterator[list[str]]:
    """Collects the notes to the user instead of showing them."""
    notes: list[str] = []

    def hold(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            notes.append(record.getMessage())
        return record.levelno != logging.WARNING

    log.addFilter(hold)
    try:
        yield notes
    finally:
        log.removeFilter(hold)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Compute on one thread. Sums round differently with another number of threads, and training magnifies that."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def write_json(path: Path, tree: dict[str, Any]) -> None:
    path.write_text(json.dumps(tree, indent=1, allow_nan=False), encoding="utf-8")


def write_config(path: Path, config: Config, without: Sequence[str] = ()) -> None:
    """Save the keys of `config` that were set, except those on where it ran and the top-level keys in `without`."""
    tree = config.model_dump(mode="json", exclude_unset=True, exclude={"out", "overwrite", "parallel", *without})
    path.write_text(to_yaml(tree), encoding="utf-8")
