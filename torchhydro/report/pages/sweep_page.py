"""The report of a sweep: the winner's own report, with a section on the search added."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
from torchhydro.report.text import sweep_text
from torchhydro.report.text.plain_text import HEADLINE_SCORES, number
from torchhydro.report.text.wording import counted, span
from torchhydro.report.views import ChartFilter

SWEEP_CHARTS = ("history", "importance")
_MOST_TRIALS = 200
_MOST_SETTINGS = 20


def sweep_document(folder: Path, wanted: ChartFilter) -> Document:
    run, sweep = run_document(folder, wanted), read_json(folder, "sweep.json")
    with intact(folder, "trials.csv"):
        trials = pd.read_csv(folder / "trials.csv", dtype=str, keep_default_na=False)
        trials = trials.assign(
            trial=trials["trial"].astype(int), value=floats(text or None for text in trials["value"])
        )
    maximize, folds = sweep["direction"] == "maximize", sweep["folds"]
    name = HEADLINE_SCORES.get(sweep["objective"], sweep["objective"].upper())
    objective = f"{'validation' if folds == 1 else f'{folds}-fold'} {name}"
    header, settings = sweep_text.settings_table(sweep)
    search: list[Block] = [
        f"The {sweep['sampler']} sampler ran {counted(sweep['trials'], 'trial')}: {sweep_text.states(sweep)}. "
        f"{sweep_text.what_tuning_gained(sweep)} The rest of this page is about the chosen config, best.yaml.",
        Table("The chosen settings", header, settings, words=len(header)),
        *_final_round(sweep, name),
        _history(trials, objective, maximize),
        _importance(sweep["importances"]),
        _trial_table(trials, objective, maximize),
    ]
    first, *others = run.sections
    sections = [first, Section("Search", search), *others]
    return replace(run, kind="Tuning report", cards=[*run.cards[:3], _card(sweep, name, objective)], sections=sections)


def _card(sweep: dict[str, Any], name: str, objective: str) -> Card:
    """The card that says what tuning gained. `name` is the score's name, and `objective` adds where it was measured."""
    trials = counted(sweep["trials"], "trial")
    if sweep.get("kept_untuned"):
        return Card(f"Gain from {trials}", "None", "The untuned config is kept.")
    if winner := sweep_text.winning_entry(sweep):
        detail = f"In {name}, over the untuned config, before the test period."
        return Card(f"Gain from {trials}", sweep_text.score_text(sweep, winner["gain"]), detail, "good")
    best = sweep_text.score_text(sweep, sweep["best_value"])
    return Card(f"Best of {trials}", best, f"The {objective} of trial {sweep['best_trial']}.")


def _final_round(sweep: dict[str, Any], name: str) -> list[Table]:
    """The table of the finalists' gains over the untuned config, in a list that is empty if there were none."""
    final = sweep.get("final_round")
    if not final or not final["finalists"]:
        return []
    rows = [
        [
            str(entry["trial"]),
            *(sweep_text.score_text(sweep, value) for value in [*entry["gains"], entry["gain"], entry["needed"]]),
            "yes" if entry["clear"] else "no",
        ]
        for entry in final["finalists"]
    ]
    header = ["trial", *map(span, final["blocks"]), "mean", "needed", "clear"]
    seed_noise = sweep_text.score_text(sweep, final["seed_noise"])
    note = (
        "A gain is clear if it holds on most blocks, and its mean is more than another seed or other floods would "
        f"change. Another seed changes the untuned config's {name} by {seed_noise}."
    )
    return [Table(f"Gain in {name} over the untuned config, with new seeds", header, rows, note)]


def _history(trials: pd.DataFrame, objective: str, maximize: bool) -> Chart:
    """A chart of each complete trial's score, and of the best score so far."""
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
    """A bar for each setting, from its share of the total importance."""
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
    """A cell of `trials.csv` as it is shown: decimals are rounded, and anything else is unchanged."""
    try:
        return number(float(text)) if "." in text else text
    except ValueError:
        return text
