"""Fit a config, score it once on the test period, and write the run folder."""

import json
import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchhydro.config import Config
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.summary import summarise
from torchhydro.forecaster import Forecaster
from torchhydro.model.fitted import Model
from torchhydro.report.details import model_details
from torchhydro.report.pages.page import write_report
from torchhydro.report.tensorboard import log_run
from torchhydro.report.text import plain_text
from torchhydro.report.views import river_skills, spread_by_skill
from torchhydro.training.fit import Fit, fit
from torchhydro.training.memory import enough_memory
from torchhydro.training.options import TrainerOptions
from torchhydro.training.prepared import read_inputs
from torchhydro.utils.folders import fresh_folder, partial_folder, refuse_to_replace, staged
from torchhydro.workflows.resuming import fit_once, identity_of
from torchhydro.workflows.verification import rain_details, verified_hindcast

log = logging.getLogger("torchhydro")


@dataclass(frozen=True)
class Result:
    model: Model
    metrics: dict[str, Any]
    predictions: pd.DataFrame
    """The test period, with persistence and AR beside the model."""


def train(config: Config) -> str:
    out = output_folder(config)
    refuse_to_replace(out, config.overwrite)
    config, rivers, base = read_inputs(config)
    if is_follower(config):
        log.setLevel(logging.ERROR)
        with enough_memory(config):
            fit(config, rivers, base, TrainerOptions(checkpoints=partial_folder(out)))
        return ""
    with staged(out, config.overwrite, identity_of(config, rivers, base)) as folder, enough_memory(config):
        summary = write_run(folder, evaluate(fit_once(config, rivers, base, folder), rivers), rivers)
    return f"{summary}\n\nSaved in {out}"


def output_folder(config: Config, suffix: str = "") -> Path:
    if config.out is not None:
        return Path(config.out).expanduser()
    path = config.data.path or config.data.example
    return fresh_folder(Path(path if isinstance(path, str) else path[0]).stem + suffix)


def evaluate(fitted: Fit, rivers: Rivers) -> Result:
    model, config = fitted.model, fitted.model.config
    predictions, verified = verified_hindcast(model, rivers)
    _note_unscored(model, rivers, predictions)
    _note_unseen_seasons(model)
    tables = {"validation": fitted.validation, "test": predictions}
    metrics = {
        "protocol": config.protocol,
        "model": model.spec.name,
        "target": config.data.target,
        "unit": model.spec.units.get(str(config.data.target)),
        "scored": {
            period: [table["time"].min().isoformat(), table["time"].max().isoformat()] if len(table) else None
            for period, table in tables.items()
        },
        **{period: summarise(table, config.flow_cuts) for period, table in tables.items()},
        **verified,
    }
    return Result(model, metrics, predictions)


def _note_unscored(model: Model, rivers: Rivers, predictions: pd.DataFrame) -> None:
    scored = predictions.loc[predictions["lead"] == 1, "series"].value_counts()
    shortfalls = []
    for name in model.spec.rivers:
        test = rivers.frames[name].loc[pd.Timestamp(model.spec.periods["test"]) :]
        observed = test.iloc[:, 0].count()
        if scored.get(name, 0) < 0.9 * observed:
            shortfalls.append(f"{scored.get(name, 0):,} of {observed:,} in {name} (gaps in '{test.count().idxmin()}')")
        elif not observed and model.config.split.test:
            shortfalls.append(f"none in {name} (no observations)")
    if shortfalls:
        more = f", and so for {len(shortfalls) - 5} more rivers" if len(shortfalls) > 5 else ""
        log.warning("Not every test step could be forecast and scored: %s%s.", "; ".join(shortfalls[:5]), more)


def _note_unseen_seasons(model: Model) -> None:
    periods = model.spec.periods
    days = (pd.Timestamp(periods["test"]) - pd.Timestamp(periods["start"])).days
    if days < 365 and not model.config.training.start_from and not model.config.pretrained:
        log.warning(
            "The model learnt from %d days, so in other seasons its forecasts and intervals may fail. Give a longer "
            "record, or fine-tune a model of other rivers with training.start_from.",
            days,
        )


def write_run(folder: Path, result: Result, rivers: Rivers) -> str:
    """Fill a run folder in which `fit_once` has left the model, and return what the terminal should show."""
    model, metrics = result.model, result.metrics
    (folder / "metrics.json").write_text(json.dumps(metrics, indent=1, allow_nan=False), encoding="utf-8")
    predictions = result.predictions.drop(columns=["persistence", "ar", "climatology", "crps"], errors="ignore")
    (folder / "predictions.csv").write_text(plain_text.to_csv(predictions), encoding="utf-8")
    shown = spread_by_skill(river_skills(metrics, list(model.spec.rivers)))
    details = model_details(model, rivers, shown) | {"rain": rain_details(model, rivers, shown)}
    log_run(folder / "tensorboard", model.config, metrics, result.predictions, details)
    try:
        forecast = Forecaster._of(model).predict(rivers)
    except TorchHydroError as error:
        outlook = details["no_forecast"] = str(error)
    else:
        (folder / "forecast.csv").write_text(plain_text.to_csv(forecast), encoding="utf-8")
        outlook = plain_text.forecast_summary(forecast)
    (folder / "details.json").write_text(json.dumps(details, allow_nan=False), encoding="utf-8")
    write_report(folder)
    return f"{plain_text.score_summary(metrics)}\n\n{outlook}"


def is_follower(config: Config) -> bool:
    """Under DDP every process runs this workflow, and only the first writes."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")
    distributed = config.training.devices * config.training.nodes > 1
    return distributed and any(os.environ.get(name, "0") != "0" for name in ranks)
