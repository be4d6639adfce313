"""The report of a backtest."""

from pathlib import Path
from typing import Any

from torchhydro.data.calendar import show_time
from torchhydro.report.charts.chart import Axis, Chart, Subplot, with_unit
from torchhydro.report.document import Block, Card, Document, Section, Table
from torchhydro.report.files import read_config, read_json
from torchhydro.report.pages import score_blocks
from torchhydro.report.pages.provenance import provenance
from torchhydro.report.pages.scored import Scored
from torchhydro.report.text.verdict import known_ahead_in, perfect_inputs
from torchhydro.report.text.wording import ahead, counted, place
from torchhydro.report.views import ChartFilter, Views, river_skills


def backtest_document(folder: Path, wanted: ChartFilter) -> Document:
    """The page for the backtest in `folder`. `wanted` is the user's choice of rivers and leads."""
    metrics, config = read_json(folder, "metrics.json"), read_config(folder)
    names, folds = list(metrics["test"]["by_series"]), metrics["folds"]
    horizon = max(map(int, metrics["test"]["by_lead"]))
    views = Views.choose(river_skills(metrics, names), horizon, metrics.get("step"), wanted)
    scored = Scored(folder, metrics, config, views)
    skills = [fold["test"]["model"]["skill"] or 0 for fold in folds if fold["test"]]
    failed = f"{counted(len(folds) - len(skills), 'more fold')} failed." if len(skills) < len(folds) else ""
    verdict, *cards = scored.cards()
    return Document(
        "Backtest report",
        f"{place(names)}: {with_unit(metrics['target'], metrics['unit'])}",
        f"Forecast {ahead(horizon, views.step)} by {metrics['model']}, fitted afresh before each fold.",
        [
            verdict,
            Card("Folds with skill above 0", f"{sum(skill > 0 for skill in skills)} of {len(skills)}", failed),
            *cards,
        ],
        [
            Section("Folds", _folds(folds, metrics["unit"])),
            *scored.sections(),
            provenance(folder, "backtest", metrics),
        ],
        views=views.options,
        caveat=perfect_inputs(metrics.get("known_ahead") or known_ahead_in(config), metrics.get("archived", [])),
    )


def _folds(folds: list[dict[str, Any]], unit: str | None) -> list[Block]:
    """A chart and a table of each fold's scores, and a table of any folds that failed."""
    done = [fold for fold in folds if fold["test"]]
    marks = score_blocks.skill_marks(score_blocks.beside_references({fold["fold"]: fold["test"] for fold in done}))
    named = {f"{fold['fold']}, from {show_time(fold['start'])}": fold["test"] for fold in done}
    failures = [[str(fold["fold"]), fold["error"]] for fold in folds if fold["error"]]
    return [
        Chart("skill_by_fold", "Skill by fold", Axis("fold", "count"), [Subplot(Axis("skill"), marks, 200)], wide=True),
        score_blocks.breakdown_table("fold", named, unit),
        *([Table("Folds left out of the scores", ["fold", "why"], failures, words=2)] if failures else []),
    ]
