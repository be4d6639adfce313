"""The scores of `metrics.json` as tables and charts."""

from typing import Any

import numpy as np

from torchhydro.report.chart import (
    GREY,
    PALETTE,
    Axis,
    Chart,
    Mark,
    Panel,
    categories,
    floats,
    level_bars,
    padded,
    with_unit,
)
from torchhydro.report.document import Table
from torchhydro.report.text import HEADLINE_SCORES, number, score_cells

Scores = dict[str, Any]

SCORE_NOTE = (
    "NSE and KGE are 1 for a perfect forecast. Skill is 1 - MSE / MSE of persistence, which repeats the last observed "
    "value; AR is a linear model of the latest values."
)
MOST_ROWS = 1000
_MODEL_AND_AR = {"model": "model", "ar": "AR"}
_RATIOS = {"nse": "NSE", "kge": "KGE", "skill": "skill", "d": "index of agreement", "r": "r", "r2": "r²"}
_AMOUNTS = {"rmse": "RMSE", "mae": "MAE", "bias": "bias", "mse": "MSE", "ms4e": "MS4E", "mape": "MAPE (%)"}


def score_header(unit: str | None) -> list[str]:
    return [with_unit(name, unit) if key in ("rmse", "mae") else name for key, name in HEADLINE_SCORES.items()]


def percent(share: float | None) -> str:
    return "undefined" if share is None else f"{share:.1%}"


def overall_table(title: str, scores: Scores, model: str, unit: str | None, folded: bool = False) -> Table:
    names = {"model": model, "persistence": "persistence", "ar": "AR"}
    rows = [[name, *score_cells(scores[key]), f"{scores[key]['n']:,}"] for key, name in names.items()]
    return Table(title, ["", *score_header(unit), "forecasts"], rows, "" if folded else SCORE_NOTE, folded)


def breakdown_table(label: str, groups: dict[str, Scores], unit: str | None, note: str = "") -> Table:
    shown = [(name, group) for name, group in groups.items() if group["model"]["n"]][:MOST_ROWS]
    intervals = any(_coverage(group) is not None for _, group in shown)
    rows = [
        [name, *score_cells(group["model"]), number(group["ar"]["skill"], ratio=True)]
        + [percent(_coverage(group))] * intervals
        + [f"{group['model']['n']:,}"]
        for name, group in shown
    ]
    header = [label, *score_header(unit), "AR skill", *["in interval"] * intervals, "forecasts"]
    if len(groups) > MOST_ROWS:
        note += f" These are the first {MOST_ROWS:,}; metrics.json has all {len(groups):,}."
    return Table(f"By {label}", header, rows, note, folded=len(rows) > 15)


def full_table(scores: Scores, model: str, unit: str | None) -> Table:
    ratios = _RATIOS | {"peak_nse": "NSE of the annual peaks"}
    amounts = {key: with_unit(name, unit) if key in ("rmse", "mae", "bias") else name for key, name in _AMOUNTS.items()}
    within = {key: f"errors under {key[3:]}% (% of rows)" for key in scores["model"] if key.startswith("ts_")}
    rows = [
        [name, *(number(scores[who][key], ratio=key in ratios) for who in ("model", "persistence", "ar"))]
        for key, name in (ratios | amounts | {"msre": "MSRE"} | within).items()
    ]
    note = "A score is undefined where it would divide by zero, as relative errors do on a dry river."
    return Table("Every score", ["", model, "persistence", "AR"], rows, note, folded=True)


def beside_ar(groups: dict[Any, Scores]) -> dict[str, dict[Any, Scores]]:
    return {label: {at: group[key] for at, group in groups.items()} for key, label in _MODEL_AND_AR.items()}


def skill_marks(lines: dict[str, dict[Any, Scores]]) -> list[Mark]:
    """A line per name, through the skill at each lead or fold."""
    marks = []
    for colour, (label, scores) in zip(PALETTE, lines.items(), strict=False):
        x, skill = floats(scores), floats(entry["skill"] for entry in scores.values())
        marks.append(Mark("line", x, skill, label * (len(x) > 1), colour, size=1.8))
        if len(x) <= 40:
            marks.append(Mark("dots", x, skill, label * (len(x) == 1), colour, size=3.5))
    label = "persistence" * ("persistence" not in lines)
    return [Mark("line", (x.min() - 0.3, x.max() + 0.3), (0, 0), label, GREY, dashed=True), *marks]


def skill_by_lead(lines: dict[str, dict[Any, Scores]], about: str, steps: str) -> Chart:
    caption = "Above zero a forecast is better than repeating the last observed value; 1 is perfect."
    if all(len(scores) == 1 for scores in lines.values()):
        skills = floats(entry["skill"] for scores in lines.values() for entry in scores.values())
        bars = [level_bars([at], [skill], colour=PALETTE[at]) for at, skill in enumerate(skills)]
        undefined = np.flatnonzero(np.isnan(skills))
        bars.append(
            Mark("text", np.full(len(undefined), 0.5), undefined, colour=GREY, notes=["undefined"] * len(undefined))
        )
        x = Axis("skill", limits=padded(np.append(skills, [0, 1])))
        panel = Panel(categories(list(lines), downward=True), bars, 40 * len(lines) + 30)
        return Chart("skill_by_lead", f"Skill one step ahead{about}", x, [panel], caption)
    panel = Panel(Axis("skill"), skill_marks(lines))
    return Chart("skill_by_lead", f"Skill by lead{about}", Axis(f"lead ({steps})", "count"), [panel], caption)


def skill_by_river(rivers: dict[str, Scores]) -> Chart:
    marks = [Mark("line", (0, 100), (0, 0), "persistence", GREY, dashed=True)]
    for colour, (key, label) in zip(PALETTE, _MODEL_AND_AR.items(), strict=False):
        ranked = sorted(
            (river[key]["skill"], name) for name, river in rivers.items() if river[key]["skill"] is not None
        )
        share = 100 * (np.arange(len(ranked)) + 0.5) / max(len(ranked), 1)
        notes = [f"{name}: {skill:.3f}" for skill, name in ranked]
        skills = np.maximum(floats(skill for skill, _ in ranked), -1)
        marks.append(Mark("dots", share, skills, label, colour, size=3.5 if len(ranked) < 80 else 1.8, notes=notes))
    caption = "A dot is a river; point at it for its name. Skill below -1 is drawn at -1."
    x = Axis("share of rivers with less skill (%)")
    return Chart("skill_by_river", "Skill across the rivers", x, [Panel(Axis("skill"), marks)], caption, wide=True)


def _coverage(group: Scores) -> float | None:
    return (group.get("interval") or {}).get("coverage")
