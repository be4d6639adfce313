"""The report of `verify`."""

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.report.charts.chart import GREY, PALETTE, Axis, Chart, Mark, Subplot, pieces, shortened, with_unit
from torchhydro.report.charts.hydrograph import hydrograph_chart
from torchhydro.report.document import Block, Card, Document, Section, Table
from torchhydro.report.files import read_forecasts, read_json
from torchhydro.report.pages.score_blocks import MOST_ROWS
from torchhydro.report.text.plain_text import number
from torchhydro.report.text.verification_text import HEADER, explanation, score_row, some_leads
from torchhydro.report.text.wording import counted, place, step_unit
from torchhydro.report.views import ChartFilter

_MOST_POINTS = 1500
_MOST_DRAWN = 6
_RANKS_CAPTION = (
    "Where the observations fell among the forecast's outcomes. Level bars mean a reliable range. High bars at both "
    "ends mean that it is too narrow, and at one end that the forecast is biased."
)


def verification_document(folder: Path, wanted: ChartFilter) -> Document:
    """The page for the verification in `folder`. `wanted` is the user's choice of rivers and leads."""
    facts = read_json(folder, "verification.json")
    scores, unit = pd.DataFrame(facts["scores"]), facts["unit"]
    scores = scores.astype(dict.fromkeys(["skill", "crps", "coverage"], float))
    sources = list(scores["source"].unique())
    leads = [lead for lead in wanted.leads or [] if lead in set(scores["lead"])] or some_leads(facts, 2)
    by_lead = Axis(f"lead ({step_unit(facts['step'])})", "count")
    charts = [
        _by_lead(scores, "skill", "Skill by lead", by_lead, "skill", 0.0, "Above zero is better than persistence."),
        _by_lead(scores, "crps", "CRPS by lead", by_lead, with_unit("CRPS", unit), None, "Lower is better."),
    ]
    ranges: list[Block] = []
    if scores["coverage"].notna().any():
        caption = "The share of observations inside the 90% range."
        ranges = [_by_lead(scores, "coverage", "Coverage by lead", by_lead, "coverage", 0.9, caption)]
        ranges += [_rank_histogram(pd.DataFrame(facts["ranks"]), lead, sources) for lead in leads]
    rows = [score_row(row) for row in sorted(facts["scores"], key=lambda row: row["lead"])][:MOST_ROWS]
    return Document(
        "Verification report",
        f"{place(facts['rivers'])}: {with_unit(facts['target'], unit)}",
        explanation(facts),
        [_card(source, scores[scores["source"] == source]) for source in sources[:_MOST_DRAWN]],
        [
            Section("Scores", [*charts, Table("By lead", HEADER, rows, folded=len(rows) > 30)]),
            *([Section("Ranges", ranges)] if ranges else []),
            Section("Floods", [_events(facts)]),
            Section("Forecasts", _hydrographs(folder, facts, scores, wanted, leads[0])),
        ],
    )


def _card(source: str, scores: pd.DataFrame) -> Card:
    first, last = scores.iloc[0], scores.iloc[-1]
    lines = [f"At lead {first['lead']}, over {counted(first['n'], 'forecast')}."]
    lines += [f"At lead {last['lead']}: {number(last['skill'], ratio=True)}."] if len(scores) > 1 else []
    if scores["coverage"].notna().all():
        lines.append(f"Its 90% range held {np.average(scores['coverage'], weights=scores['n']):.0%}.")
    tone: Any = "good" if (scores["skill"] > 0).all() else "bad" if (scores["skill"] < 0).all() else "plain"
    return Card(f"Skill of {shortened(source)}", number(first["skill"], ratio=True), "\n".join(lines), tone)


def _by_lead(
    scores: pd.DataFrame, key: str, title: str, x: Axis, label: str, ideal: float | None, caption: str
) -> Chart:
    """A line for each source that has the score `key`, and a dashed one at `ideal`."""
    ends = scores["lead"].min() - 0.3, scores["lead"].max() + 0.3
    marks = [] if ideal is None else [Mark("line", ends, (ideal, ideal), colour=GREY, dashed=True)]
    for colour, (source, rows) in zip(cycle(PALETTE), scores.groupby("source", sort=False)):
        if rows[key].notna().any():
            leads, values = rows["lead"].to_numpy(float), rows[key].to_numpy()
            marks.append(Mark("line", leads, values, shortened(str(source)), colour, size=1.8))
            marks += [Mark("dots", leads, values, colour=colour, size=3.5)] if len(rows) <= 40 else []
    return Chart(f"{key}_by_lead", title, x, [Subplot(Axis(label), marks, 240)], caption)


def _rank_histogram(ranks: pd.DataFrame, lead: int, sources: list[str]) -> Chart:
    """Bars side by side for the sources that have a range. With many rivers, their mean."""
    shares = ranks[ranks["lead"] == lead].drop(columns=["series", "lead"]).groupby("source", sort=False).mean()
    width, marks = 8 / max(len(shares), 1), [Mark("line", (0, 100), (0.1, 0.1), colour=GREY, dashed=True)]
    for at, (source, heights) in enumerate(shares.iterrows()):
        left, colour = np.arange(1, 100, 10) + at * width, PALETTE[sources.index(str(source)) % len(PALETTE)]
        tops, across = heights.to_numpy(), pieces(left, left + width)
        marks.append(
            Mark("band", across, pieces(0 * tops, 0 * tops), shortened(str(source)), colour, pieces(tops, tops))
        )
    panel = Subplot(Axis("share of observations"), marks, 240)
    return Chart("ranks", f"Rank histogram at lead {lead}", Axis("percentile of the forecast"), [panel], _RANKS_CAPTION)


def _events(facts: dict[str, Any]) -> Table:
    leads, counts = some_leads(facts, 8), ("lead", "events", "hits", "misses", "false_alarms")
    events = sorted(facts["events"], key=lambda row: (facts["rivers"].index(row["series"]), row["level"], row["lead"]))
    rows = [
        [
            row["series"],
            row["source"],
            number(row["level"]),
            *(str(row[key]) for key in counts),
            number(row["brier"], ratio=True),
        ]
        for row in events
        if row["lead"] in leads
    ]
    header = ["river", "source", with_unit("level", facts["unit"]), "lead", "floods", *HEADER[-3:], "Brier score"]
    note = (
        "A flood is one spell above the level. It is a hit if the mean forecast was above the level at some time "
        "during it. A false alarm is a spell of such forecasts with no flood. events.csv has every lead."
    )
    return Table("Hits and false alarms", header, rows[:MOST_ROWS], note, folded=len(rows) > 30, words=2)


def _hydrographs(
    folder: Path, facts: dict[str, Any], scores: pd.DataFrame, wanted: ChartFilter, lead: int
) -> list[Block]:
    """Each source's forecasts at one lead, of the first river or of those that were asked for."""
    rivers = [name for name in wanted.rivers or [] if name in facts["rivers"]] or facts["rivers"][:1]
    sources = list(scores["source"].unique())[:_MOST_DRAWN]
    table = read_forecasts(folder, "predictions.csv", series=rivers, model=sources, lead=[lead])
    blocks: list[Block] = []
    for (river, source), rows in table.groupby(["series", "model"], sort=False):
        shown = rows if (rows["q05"] < rows["q95"]).any() else rows.drop(columns=["q05", "q95"])
        title = f"{river}: {source}, lead {lead}"
        blocks.append(hydrograph_chart(shown, title, facts["target"], facts["unit"], _MOST_POINTS))
    return blocks
