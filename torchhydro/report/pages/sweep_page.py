"""The report of a sweep: the search, ahead of the winner's own report."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.space import label
from torchhydro.report.charts.chart import (
    BLUE,
    VERMILION,
    Axis,
    Chart,
    Mark,
    Subplot,
    categories,
    floats,
    level_bars,
    padded,
)
from torchhydro.report.document import Block, Card, Document, Section, Table
from torchhydro.report.files import intact, read_json
from torchhydro.report.pages.run_page import run_document
from torchhydro.report.text.plain_text import HEADLINE_SCORES, number
from torchhydro.report.text.wording import counted
from torchhydro.report.views import Wanted

SWEEP_CHARTS = ("history", "importance")
_MOST_TRIALS = 200
_MOST_SETTINGS = 20


def sweep_document(folder: Path, wanted: Wanted) -> Document:
    run, sweep = run_document(folder, wanted), read_json(folder, "sweep.json")
    with intact(folder, "trials.csv"):
        trials = pd.read_csv(folder / "trials.csv", dtype=str, keep_default_na=False)
        trials = trials.assign(
            trial=trials["trial"].astype(int), value=floats(text or None for text in trials["value"])
        )
    maximize, folds = sweep["direction"] == "maximize", sweep["folds"]
    name = HEADLINE_SCORES.get(sweep["objective"], sweep["objective"].upper())
    objective = f"{'validation' if folds == 1 else f'{folds}-fold'} {name}"
    states = ", ".join(f"{count} {state}" for state, count in sorted(sweep["states"].items()))
    best = Card(
        f"Best of {counted(sweep['trials'], 'trial')}",
        number(sweep["best_value"], maximize),
        f"The {objective} of trial {sweep['best_trial']}.",
    )
    settings = [[key, _setting(value)] for key, value in sweep["best_params"].items()]
    search: list[Block] = [
        f"The {sweep['sampler']} sampler ran {counted(sweep['trials'], 'trial')}: {states}. They were ranked "
        "without the test period. The rest of this page is about the best trial, whose config is best.yaml.",
        Table("The best settings", [], settings, words=2),
        _history(trials, objective, maximize),
        _importance(sweep["importances"]),
        _trial_table(trials, objective, maximize),
    ]
    first, *others = run.sections
    sections = [first, Section("Search", search), *others]
    return replace(run, kind="Tuning report", cards=[*run.cards[:3], best], sections=sections)


def _setting(value: Any) -> str:
    return number(value) if isinstance(value, float) else str(label(value))


def _history(trials: pd.DataFrame, objective: str, maximize: bool) -> Chart:
    done = trials.dropna(subset="value")
    at, value = done["trial"].to_numpy(), done["value"].to_numpy()
    best = (np.maximum if maximize else np.minimum).accumulate(value)
    # One wild trial must not flatten the rest.
    reach = 5 * np.percentile(np.abs(value - best[-1]), 75) or np.inf
    drawn = value.clip(best[-1] - reach, best[-1] + reach)
    notes = [f"trial {trial}: {number(score, maximize)}" for trial, score in zip(at, value, strict=True)]
    steps = np.append(at.repeat(2)[1:], trials["trial"].max())
    marks = [
        Mark("line", steps, best.repeat(2), "best so far", VERMILION, size=1.6),
        Mark("dots", at, drawn, "complete trial", BLUE, size=3.2 if len(at) < 300 else 2, opacity=0.8, notes=notes),
    ]
    caption = f"{'Higher' if maximize else 'Lower'} is better."
    if beyond := int((drawn != value).sum()):
        caption += f" Far worse than they are drawn: {counted(beyond, 'trial')}, at the edge."
    panel = Subplot(Axis(objective, limits=padded(drawn)), marks)
    return Chart("history", "Score of each trial", Axis("trial", "count"), [panel], caption)


def _importance(shares: dict[str, float]) -> Chart:
    names = sorted(shares, key=shares.__getitem__, reverse=True)[:_MOST_SETTINGS]
    if names:
        marks = [level_bars(np.arange(len(names)), [100 * shares[name] for name in names])]
    else:
        marks = [Mark("text", [50], [0], notes=["Too few complete trials with different scores to tell."])]
    y = categories([name.removeprefix("model.") for name in names] or [""], downward=True)
    x = Axis("importance (%)", limits=(0, 105 * max(shares.values(), default=0) or 100))
    caption = "How much the best trials' values of a setting stand out from those of all trials (PED-ANOVA)."
    return Chart("importance", "Which settings matter", x, [Subplot(y, marks, 24 * len(names) + 60)], caption)


def _trial_table(trials: pd.DataFrame, objective: str, maximize: bool) -> Table:
    ranked = trials.sort_values("value", ascending=not maximize, kind="stable").head(_MOST_TRIALS)
    keys = [key for key in trials if key not in ("trial", "state", "value", "coverage", "protocol")]
    rows = [
        [str(trial), state, "" if np.isnan(value) else number(value, maximize), *map(_cell, cells)]
        for trial, state, value, *cells in ranked[["trial", "state", "value", *keys]].to_numpy(object)
    ]
    note = f"trials.csv has all {len(trials):,}." if len(trials) > len(rows) else ""
    header = ["trial", "state", objective, *(key.removeprefix("model.") for key in keys)]
    return Table("The trials, best first", header, rows, note, folded=True, words=0)


def _cell(text: str) -> str:
    try:
        return number(float(text)) if "." in text else text
    except ValueError:
        return text
