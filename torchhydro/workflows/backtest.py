"""Step through the test period as an operator would, fitting afresh before each fold."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config import Config
from torchhydro.config.compare import BacktestConfig
from torchhydro.data.calendar import show_time, time_grid
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.comparison import span
from torchhydro.evaluation.references import beyond_chance
from torchhydro.evaluation.summary import summarise
from torchhydro.model.defaults import model_name
from torchhydro.report.pages.page import write_report
from torchhydro.report.text import plain_text
from torchhydro.utils.folders import refuse_to_replace, staged
from torchhydro.workflows.candidates import RecordCache
from torchhydro.workflows.compare import NO_TEST_ROWS
from torchhydro.workflows.jobs import Forecasts, Job, run_jobs, write_config, write_json
from torchhydro.workflows.parallel import Failure
from torchhydro.workflows.train import output_folder

_FOLDS = 5
_MOST_FOLDS = 1000
_MOST_ROWS = 24


def backtest(config: Config) -> str:
    if config.protocol != "causal":
        raise TorchHydroError(
            "A backtest shows a model nothing after its origin, and protocol=whole_series shows it everything. Set "
            "protocol=causal, or measure the look-ahead with `torchhydro audit`."
        )
    out = output_folder(config, "-backtest")
    refuse_to_replace(out, config.overwrite)
    records = RecordCache(config)
    name = model_name(records.resolved({}))
    jobs, last_origins = _fold_jobs(records)
    with staged(out, config.overwrite, identity="backtest") as folder:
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
        metrics = {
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
    return f"{plain_text.score_summary(metrics)}\n\n{_fold_summary(folds)}\n\nSaved in {out}"


def _fold_jobs(records: RecordCache) -> tuple[list[Job], list[pd.Timestamp]]:
    """A job per fold, and the last origin that belongs to each. Validation keeps its length and moves along."""
    config, periods, whole = records.config, records.periods, records.job("", {})
    steps = len(time_grid(periods.start, periods.end, step=records.rivers.step)) - 1
    times = time_grid(periods.start, periods=steps + whole.config.horizon + 1, step=records.rivers.step)
    validation, test = (int(times.searchsorted(time)) for time in (periods.validation, periods.test))
    held_out, history = test - validation, config.backtest.history
    if history is not None and history <= held_out:
        raise TorchHydroError(
            f"backtest.history = {history} leaves nothing for training, as validation takes {held_out} steps. Make it "
            "longer, or split.validation smaller."
        )
    jobs, last_origins = [], []
    for number, (start, stop) in enumerate(pairwise(_cuts(test, steps, config.backtest)), 1):
        split = {"validation": times[start - held_out].isoformat() if held_out else 0, "test": times[start].isoformat()}
        rivers = _since(whole.rivers, times[start - history]) if history and history < start else whole.rivers
        # The fold's last origins forecast past its end.
        until = times[stop + whole.config.horizon - 1]
        jobs.append(Job(f"fold {number}", whole.config.updated({"split": split}), rivers, whole.base, until))
        last_origins.append(times[stop - 2])
    return jobs, last_origins


def _cuts(start: int, stop: int, settings: BacktestConfig) -> list[int]:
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
    cut = {name: frame.iloc[frame.index.searchsorted(time) :] for name, frame in rivers.frames.items()}
    return replace(rivers, frames={name: frame for name, frame in cut.items() if len(frame)})


def _fold_summary(folds: list[dict[str, Any]]) -> str:
    scored = [fold for fold in folds if fold["test"]]
    rows = [
        [
            f"{fold['fold']:>2} from {show_time(fold['start'])}",
            *plain_text.score_cells(fold["test"]["model"]),
            plain_text.number(fold["test"]["persistence"]["nse"], ratio=True),
            plain_text.number(fold["test"]["ar"]["skill"], ratio=True),
        ]
        for fold in scored[:_MOST_ROWS]
    ]
    lines = [plain_text.table(["fold", *plain_text.HEADLINE_SCORES.values(), "persistence NSE", "AR skill"], rows)]
    if len(scored) > _MOST_ROWS:
        lines.append(f"  and {len(scored) - _MOST_ROWS} more in metrics.json")
    lines += [
        plain_text.printable(f"Fold {fold['fold']} is left out of the scores: {fold['error']}")
        for fold in folds
        if fold["error"]
    ]
    return "\n".join(lines)
