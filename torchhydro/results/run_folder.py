"""Scoring a fitted model once on its test period, and writing all that a run folder holds beside the model."""

import json
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import tested_rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.comparison import span
from torchhydro.evaluation.summary import summarise
from torchhydro.export.records import write_fetched_records
from torchhydro.model.flood_levels import levels_or_configured
from torchhydro.model.model import TrainedModel
from torchhydro.operations.issue import Request, issue_forecast
from torchhydro.report.details import model_details
from torchhydro.report.outlook import Outlook, log_outlook
from torchhydro.report.pages.page import write_report
from torchhydro.report.tensorboard import log_run
from torchhydro.report.text import plain_text
from torchhydro.report.views import representative_rivers, river_skills
from torchhydro.results.analogues import analogue_table
from torchhydro.results.verification import event_details, rain_details, verified_hindcast
from torchhydro.training.fit import FitResult

log = logging.getLogger("torchhydro")


@dataclass(frozen=True)
class WrittenRun:
    metrics: dict[str, Any]
    summary: str
    """The scores and the next forecast, for the terminal."""


def write_run(folder: Path, fitted: FitResult, rivers: Rivers) -> WrittenRun:
    """Fill a folder that already holds the model."""
    model = fitted.model
    write_fetched_records(folder / "fetched", rivers)
    predictions, metrics = _evaluate(fitted, rivers)
    with (folder / "metrics.json").open("w", encoding="utf-8") as file:
        json.dump(metrics, file, indent=1, allow_nan=False)
    rows = predictions.drop(columns=["persistence", "ar", "climatology", "crps"], errors="ignore")
    plain_text.write_csv(rows, folder / "predictions.csv")
    if (analogues := analogue_table(model, rivers)) is not None:
        plain_text.write_csv(analogues, folder / "analogues.csv")
    shown = representative_rivers(river_skills(metrics, tested_rivers(model.spec.rivers, model.config.split)))
    details = model_details(model, rivers, shown) | {"rain": rain_details(model, rivers, shown)}
    details["events"] = event_details(model, rivers, shown)
    log_run(folder / "tensorboard", model.config, metrics, predictions, details)
    # A large network's take as much memory as the report needs to read them back.
    del predictions, rows
    try:
        forecast = _next_forecast(model, rivers)
    except TorchHydroError as error:
        outlook = details["no_forecast"] = str(error)
    else:
        (folder / "forecast.csv").write_text(plain_text.to_csv(forecast), encoding="utf-8")
        outlook = plain_text.forecast_summary(forecast)
    (folder / "details.json").write_text(json.dumps(details, allow_nan=False), encoding="utf-8")
    write_report(folder)
    return WrittenRun(metrics, f"{plain_text.score_summary(metrics)}\n\n{outlook}")


def _evaluate(fitted: FitResult, rivers: Rivers) -> tuple[pd.DataFrame, dict[str, Any]]:
    model, config = fitted.model, fitted.model.config
    predictions, verified = verified_hindcast(model, rivers)
    _note_unscored(model, rivers, predictions)
    _note_unseen_seasons(model)
    tables = {"validation": fitted.validation, "test": predictions}
    return predictions, {
        "protocol": config.protocol,
        "model": model.spec.name,
        "target": config.data.target,
        "inputs": [entry.name for entry in config.data.inputs or []],
        "unit": model.spec.units.get(str(config.data.target)),
        **({"held_out": config.split.held_out_names} if config.split.held_out_names else {}),
        "scored": {period: span(table) for period, table in tables.items()},
        **{period: summarise(table, config.flow_cuts) for period, table in tables.items()},
        **verified,
    }


def _next_forecast(model: TrainedModel, rivers: Rivers) -> pd.DataFrame:
    model.refuse_whole_series()
    levels = levels_or_configured((), model.config, model.spec.rivers)
    # A training record seldom has weather after its end. The report then says how to get a real forecast.
    request = Request(None, model.config.quantiles, levels, uses_stand_ins=False)
    issued = issue_forecast(model.match(rivers, None, {}, None, True), request)
    # The records that a model is trained on need not end together.
    outlook = Outlook(replace(issued, warnings=[fault for fault in issued.warnings if fault.kind != "stops_early"]))
    log_outlook(outlook)
    return outlook.table


def _note_unscored(model: TrainedModel, rivers: Rivers, predictions: pd.DataFrame) -> None:
    scored = predictions.loc[predictions["lead"] == 1, "series"].value_counts()
    shortfalls = []
    for name in tested_rivers(model.spec.rivers, model.config.split):
        test = rivers.frames[name].loc[pd.Timestamp(model.spec.periods["test"]) :]
        if name in rivers.archives:
            origins = rivers.frames[name].index.to_numpy()[-len(test) - 1 : -1][-len(test) :]
            test = test[rivers.archives[name].covers(origins)] if len(test) else test
            if test.empty and model.config.split.test:
                shortfalls.append(f"none in {name} (data.forecasts has no issues then)")
                continue
        observed = test.iloc[:, 0].count()
        if scored.get(name, 0) < 0.9 * observed:
            shortfalls.append(f"{scored.get(name, 0):,} of {observed:,} in {name} (gaps in '{test.count().idxmin()}')")
        elif not observed and model.config.split.test:
            shortfalls.append(f"none in {name} (no observations)")
    if shortfalls:
        more = f", and so for {len(shortfalls) - 5} more rivers" if len(shortfalls) > 5 else ""
        log.warning("Not every test step could be forecast and scored: %s%s.", "; ".join(shortfalls[:5]), more)


def _note_unseen_seasons(model: TrainedModel) -> None:
    periods = model.spec.periods
    days = (pd.Timestamp(periods["test"]) - pd.Timestamp(periods["start"])).days
    if days < 365 and not model.config.training.start_from and not model.config.pretrained:
        log.warning(
            "The model learnt from %d days, so in other seasons its forecasts and intervals may fail. Give a longer "
            "record, or fine-tune a model of other rivers with training.start_from.",
            days,
        )
