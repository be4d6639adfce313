"""Tables and charts of the scores in `metrics.json`.

A `Scores` here is one block of that file: the scores of the model and each reference, for a period, river or lead.
"""

from typing import Any

import numpy as np

from torchhydro.report.charts.chart import (
    GREY,
    PALETTE,
    Axis,
    Chart,
    Mark,
    Subplot,
    categories,
    floats,
    level_bars,
    padded,
    with_unit,
)
from torchhydro.report.document import Table
from torchhydro.report.text.plain_text import BEST_HEADER, HEADLINE_SCORES, forecast_names, number, score_cells
from torchhydro.report.text.wording import amount

Scores = dict[str, Any]

SCORE_NOTE = (
    "NSE and KGE are 1 for a perfect forecast. Skill is 1 - MSE / MSE of persistence, which repeats the last observed "
    "value; AR is a linear model of the latest values, and climatology the mean for the time of year."
)
MOST_ROWS = 1000
_LINES = {"model": "model", "ar": "AR", "climatology": "climatology"}
_COVERAGES = {"coverage": "all forecasts", "coverage_highest": "the highest tenth"}
_RATIOS = {"nse": "NSE", "kge": "KGE", "skill": "skill", "d": "index of agreement", "r": "r", "r2": "r²"}
_AMOUNTS = {"rmse": "RMSE", "mae": "MAE", "bias": "bias", "mse": "MSE", "ms4e": "MS4E", "mape": "MAPE (%)"}


def score_header(unit: str | None) -> list[str]:
    return [with_unit(name, unit) if key in ("rmse", "mae") else name for key, name in HEADLINE_SCORES.items()]


def percent(share: float | None) -> str:
    return "undefined" if share is None else f"{share:.1%}"


def overall_table(title: str, scores: Scores, model: str, unit: str | None, folded: bool = False) -> Table:
    """The headline scores of the model, which is called `model`, and of each reference."""
    names = forecast_names(scores, model)
    rows = [[name, *score_cells(scores[key]), f"{scores[key]['n']:,}"] for key, name in names.items()]
    note = SCORE_NOTE
    note += " The outside forecast is that of data.forecasts, as it was issued." if "outside" in scores else ""
    if scores.get("crps") is not None:
        note += f" The model's CRPS, the MAE of its whole forecast distribution, is {amount(scores['crps'], unit)}."
    return Table(title, ["", *score_header(unit), "forecasts"], rows, "" if folded else note, folded)


def breakdown_table(
    label: str, groups: dict[str, Scores], unit: str | None, note: str = "", best: dict[str, list[str]] | None = None
) -> Table:
    """The model's scores with a row for each of `groups`, which are rivers, leads, folds or flow classes.

    `label` says which. `best` gives each group's best reference and the skill over it; without it, AR's skill is shown
    in their place.
    """
    shown = {name: group for name, group in groups.items() if group["model"]["n"]}
    shown = dict(list(shown.items())[:MOST_ROWS])
    crps = any(group.get("crps") is not None for group in shown.values())
    intervals = any(_coverage(group) is not None for group in shown.values())
    rows = [
        [name, *score_cells(group["model"]), *(best[name] if best else [number(group["ar"]["skill"], True)])]
        + ([number(group.get("crps"))] if crps else [])
        + ([percent(_coverage(group))] if intervals else [])
        + [f"{group['model']['n']:,}"]
        for name, group in shown.items()
    ]
    header = [
        label,
        *score_header(unit),
        *(BEST_HEADER if best else ["AR skill"]),
        *([with_unit("CRPS", unit)] if crps else []),
    ]
    header += [*(["in interval"] if intervals else []), "forecasts"]
    if len(groups) > MOST_ROWS:
        note += f" These are the first {MOST_ROWS:,}; metrics.json has all {len(groups):,}."
    return Table(f"By {label}", header, rows, note, folded=len(rows) > 15)


def full_table(scores: Scores, model: str, unit: str | None) -> Table:
    """Every score of the model and of each reference, in a folded table."""
    ratios = _RATIOS | {"peak_nse": "NSE of the annual peaks"}
    amounts = {key: with_unit(name, unit) if key in ("rmse", "mae", "bias") else name for key, name in _AMOUNTS.items()}
    within = {key: f"errors under {key[3:]}% (% of rows)" for key in scores["model"] if key.startswith("ts_")}
    names = forecast_names(scores, model)
    rows = [
        [name, *(number(scores[who][key], ratio=key in ratios) for who in names)]
        for key, name in (ratios | amounts | {"msre": "MSRE"} | within).items()
    ]
    note = "A score is undefined where it would divide by zero, as relative errors do on a dry river."
    return Table("Every score", ["", *names.values()], rows, note, folded=True)


def beside_references(groups: dict[Any, Scores]) -> dict[str, dict[Any, Scores]]:
    """Regroup scores by lead or fold into the `lines` of a skill chart: the model and its references.

    Climatology is left out wherever it is so much worse than persistence that it would flatten the other lines.
    """
    lines = {label: {at: group.get(key, {}) for at, group in groups.items()} for key, label in _LINES.items()}
    climatology = {
        at: scores if (scores.get("skill") or -1) > -1 else {"skill": None}
        for at, scores in lines.pop("climatology").items()
    }
    if any("outside" in group for group in groups.values()):
        lines["outside forecast"] = {at: group.get("outside", {"skill": None}) for at, group in groups.items()}
    return lines | ({"climatology": climatology} if any(scores["skill"] for scores in climatology.values()) else {})


def skill_marks(lines: dict[str, dict[Any, Scores]]) -> list[Mark]:
    """A line of skill for each entry of `lines`, which maps a label to its scores at each lead or fold."""
    marks = []
    for colour, (label, scores) in zip(PALETTE, lines.items(), strict=False):
        x, skill = floats(scores), floats(entry["skill"] for entry in scores.values())
        marks.append(Mark("line", x, skill, label if len(x) > 1 else "", colour, size=1.8))
        if len(x) <= 40:
            marks.append(Mark("dots", x, skill, label if len(x) == 1 else "", colour, size=3.5))
    label = "persistence" if "persistence" not in lines else ""
    return [Mark("line", (x.min() - 0.3, x.max() + 0.3), (0, 0), label, GREY, dashed=True), *marks]


def skill_by_lead(lines: dict[str, dict[Any, Scores]], title_suffix: str, steps: str) -> Chart:
    """A chart of `lines` (see `skill_marks`), as bars if there is only one lead. `steps` is the unit of a lead."""
    caption = "Above zero a forecast is better than repeating the last observed value; 1 is perfect."
    if all(len(scores) == 1 for scores in lines.values()):
        skills = floats(entry["skill"] for scores in lines.values() for entry in scores.values())
        bars = [level_bars([at], [skill], colour=PALETTE[at]) for at, skill in enumerate(skills)]
        undefined = np.flatnonzero(np.isnan(skills))
        bars.append(
            Mark("text", np.full(len(undefined), 0.5), undefined, colour=GREY, notes=["undefined"] * len(undefined))
        )
        x = Axis("skill", limits=padded(np.append(skills, [0, 1])))
        panel = Subplot(categories(list(lines), downward=True), bars, 40 * len(lines) + 30)
        return Chart("skill_by_lead", f"Skill one step ahead{title_suffix}", x, [panel], caption)
    panel = Subplot(Axis("skill"), skill_marks(lines))
    return Chart("skill_by_lead", f"Skill by lead{title_suffix}", Axis(f"lead ({steps})", "count"), [panel], caption)


def skill_by_river(rivers: dict[str, Scores]) -> Chart:
    """The skill of the model and of AR on every river, each sorted from worst to best."""
    marks = [Mark("line", (0, 100), (0, 0), "persistence", GREY, dashed=True)]
    for colour, (key, label) in zip(PALETTE[:2], _LINES.items(), strict=False):
        ranked = sorted(
            (river[key]["skill"], name) for name, river in rivers.items() if river[key]["skill"] is not None
        )
        share = 100 * (np.arange(len(ranked)) + 0.5) / max(len(ranked), 1)
        notes = [f"{name}: {skill:.3f}" for skill, name in ranked]
        skills = np.maximum(floats(skill for skill, _ in ranked), -1)
        marks.append(Mark("dots", share, skills, label, colour, size=3.5 if len(ranked) < 80 else 1.8, notes=notes))
    caption = "A dot is a river; point at it for its name. Skill below -1 is drawn at -1."
    x = Axis("share of rivers with less skill (%)")
    return Chart("skill_by_river", "Skill across the rivers", x, [Subplot(Axis("skill"), marks)], caption, wide=True)


def coverage_by_lead(leads: dict[str, Scores], title_suffix: str, steps: str) -> Chart | None:
    """How often the interval held at each lead. None if there is no interval, or only one lead."""
    if _coverage(first := next(iter(leads.values()))) is None or len(leads) == 1:
        return None
    x, nominal = floats(leads), 100 * first["interval"]["nominal"]
    marks = [Mark("line", (x[0] - 0.3, x[-1] + 0.3), (nominal, nominal), "promised", GREY, dashed=True)]
    for colour, (key, label) in zip(PALETTE, _COVERAGES.items(), strict=False):
        if key in first["interval"]:
            held = 100 * floats(_coverage(group, key) for group in leads.values())
            marks.append(Mark("line", x, held, label if len(x) > 40 else "", colour, size=1.8))
            if len(x) <= 40:
                marks += [Mark("dots", x, held, label, colour, size=3.5)]
    lowest = min(np.min(mark.y) for mark in marks)
    y = Axis("observations in the interval (%)", limits=(max(min(lowest - 5, nominal - 20), -1), 101))
    caption = "Below the dashed line the interval was too narrow, and above it wider than it need be."
    title = f"How often the {nominal:g}% interval held{title_suffix}"
    return Chart("coverage", title, Axis(f"lead ({steps})", "count"), [Subplot(y, marks, 300)], caption)


def _coverage(group: Scores, key: str = "coverage") -> float | None:
    return (group.get("interval") or {}).get(key)
