"""`backtest` goes through the test period in folds, and trains a new model before each, as a forecast office would."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.compare import BacktestConfig
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.calendar import time_grid
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.comparison import span
from torchhydro.evaluation.references import beyond_chance
from torchhydro.evaluation.summary import score_table, summarise
from torchhydro.model.config_defaults import model_name
from torchhydro.report.pages.page import write_report
from torchhydro.report.text import plain_text
from torchhydro.results.result import Destination, Out, Result, workflow_config
from torchhydro.utils.folders import atomic_folder, refuse_to_replace
from torchhydro.workflows.candidates import RecordCache
from torchhydro.workflows.compare import NO_TEST_ROWS
from torchhydro.workflows.jobs import Forecasts, Job, run_jobs, write_config, write_json
from torchhydro.workflows.parallel import Failure

_FOLDS = 5
_MOST_FOLDS = 1000


def backtest(config: ConfigSource = None, data: Any = None, overrides: Overrides = (), *, out: Out = None) -> Result:
    """Step through the test period as an operator would, fitting afresh before each fold.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        data: A file, a folder, a DataFrame, or a mapping of river names to DataFrames. By default `data.path`.
        overrides: Dotted keys to change, as `["horizon=3"]` or `{"horizon": 3}`.
        out: The folder to write, or True for a new one under `runs/`. By default the config's `out`, if it has one.

    Returns:
        A result whose `table` scores the model and the simple references on `all` the rows, and on each fold's.
    """
    config = workflow_config(config, data, overrides, out)
    destination = Destination(config, out, "-backtest")
    refuse_to_replace(destination.path, config.overwrite)
    if config.protocol != "causal":
        raise TorchHydroError(
            "A backtest shows a model nothing after its origin, and protocol=whole_series shows it everything. Set "
            "protocol=causal, or measure the look-ahead with `torchhydro audit`."
        )
    records = RecordCache(config, data)
    name = model_name(records.resolved({}))
    jobs, last_origins = _fold_jobs(records)
    with atomic_folder(destination.path, config.overwrite, identity="backtest") as folder:
        results = run_jobs(jobs, config, folder)
        folds, tables = [], []
        for number, (job, last, result) in enumerate(zip(jobs, last_origins, results, strict=True), 1):
            fold = {"fold": number, "start": pd.Timestamp(job.config.split.test).isoformat()}
            if isinstance(result, Forecasts) and len(table := result.test[result.test["origin"] <= last]):
                tables.append(table.assign(fold=number))
                folds.append(fold | {"scored": span(table), "test": summarise(table, config.flow_cuts), "error": None})
            else:
                failure = result if isinstance(result, Failure) else NO_TEST_ROWS
                folds.append(fold | {"scored": None, "test": None, "error": failure.message})
        if not tables:
            raise TorchHydroError(f"Every fold failed. Fold 1: {folds[0]['error']}")
        predictions = pd.concat(tables).sort_values(["series", "origin", "lead"], ignore_index=True)
        metrics: dict[str, Any] = {
            "protocol": config.protocol,
            "model": name,
            **records.described(),
            "scored": {"validation": None, "test": span(predictions)},
            "validation": None,
            "test": summarise(predictions, config.flow_cuts),
            "known_ahead": [entry.name for entry in records.resolved({}).data.inputs or [] if entry.known_ahead],
            "beyond_chance": beyond_chance(predictions) if predictions["series"].nunique() == 1 else None,
            "folds": folds,
        }
        write_json(folder / "metrics.json", metrics)
        rows = plain_text.to_csv(predictions.drop(columns=["persistence", "ar", "climatology"], errors="ignore"))
        (folder / "predictions.csv").write_text(rows, encoding="utf-8")
        write_config(folder / "config.yaml", config)
        write_report(folder)
    scores = {"all": metrics["test"]} | {fold["fold"]: fold["test"] for fold in metrics["folds"] if fold["test"]}
    table = pd.concat(
        {fold: score_table(fold_scores, config.protocol) for fold, fold_scores in scores.items()}, names=["fold"]
    )
    return Result(destination, table, f"{plain_text.score_summary(metrics)}\n\n{plain_text.fold_summary(folds)}")


def _fold_jobs(records: RecordCache) -> tuple[list[Job], list[pd.Timestamp]]:
    """Return one job for each fold, and each fold's last origin.

    Every fold has a validation period of the same length, which ends where the fold starts.
    """
    config, periods, full_job = records.config, records.periods, records.job("", {})
    steps = len(time_grid(periods.start, periods.end, step=records.rivers.step)) - 1
    times = time_grid(periods.start, periods=steps + full_job.config.horizon + 1, step=records.rivers.step)
    validation, test = (int(times.searchsorted(time)) for time in (periods.validation, periods.test))
    n_validation, history = test - validation, config.backtest.history
    if history is not None and history <= n_validation:
        raise TorchHydroError(
            f"backtest.history = {history} leaves nothing for training, as validation takes {n_validation} steps. "
            "Make it longer, or split.validation smaller."
        )
    jobs, last_origins = [], []
    for number, (start, stop) in enumerate(pairwise(_fold_boundaries(test, steps, config.backtest)), 1):
        split = {
            "validation": times[start - n_validation].isoformat() if n_validation else 0,
            "test": times[start].isoformat(),
            "held_out": full_job.config.split.held_out,
        }
        rivers = _since(full_job.rivers, times[start - history]) if history and history < start else full_job.rivers
        # The fold's last origins forecast past its end.
        until = times[stop + full_job.config.horizon - 1]
        jobs.append(Job(f"fold {number}", full_job.config.updated({"split": split}), rivers, full_job.base, until))
        last_origins.append(times[stop - 2])
    return jobs, last_origins


def _fold_boundaries(start: int, stop: int, settings: BacktestConfig) -> list[int]:
    """The positions of the folds' boundaries, from the test period's `start` to its `stop`, both included."""
    steps = stop - start
    if settings.every:
        if steps > settings.every * _MOST_FOLDS:
            raise TorchHydroError(
                f"backtest.every = {settings.every} cuts the {steps:,} test steps into more than {_MOST_FOLDS:,} "
                "folds. Make it larger, or the test period shorter."
            )
        return [*range(start, stop, settings.every), stop]
    if settings.folds and settings.folds > steps:
        raise TorchHydroError(
            f"backtest.folds = {settings.folds} is more than the {steps} steps of the test period. Ask for fewer."
        )
    return np.linspace(start, stop, (settings.folds or min(_FOLDS, steps)) + 1).round().astype(int).tolist()


def _since(rivers: Rivers, time: pd.Timestamp) -> Rivers:
    """`rivers` without the rows before `time`, and without any river that then has none."""
    cut = {name: frame.iloc[frame.index.searchsorted(time) :] for name, frame in rivers.frames.items()}
    return replace(rivers, frames={name: frame for name, frame in cut.items() if len(frame)})
