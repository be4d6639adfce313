"""What `verify` prints, from the content of `verification.json`."""

from typing import Any

import numpy as np

from torchhydro.data.calendar import show_time
from torchhydro.report.text.plain_text import number, table
from torchhydro.report.text.wording import amount, counted

HEADER = ["source", "lead", "forecasts", "skill", "CRPS", "in 90% range", "hits", "misses", "false alarms"]
_MOST_LEADS = 8
_FEWEST_FORECASTS = 30


def score_row(scores: dict[str, Any]) -> list[str]:
    """The cells under `HEADER` for one source and lead."""
    coverage = "no range" if scores["coverage"] is None else f"{scores['coverage']:.0%}"
    cells = [f"{scores['n']:,}", number(scores["skill"], ratio=True), number(scores["crps"]), coverage]
    return [
        scores["source"],
        str(scores["lead"]),
        *cells,
        *(str(scores[key]) for key in ("hits", "misses", "false_alarms")),
    ]


def some_leads(facts: dict[str, Any], most: int) -> list[int]:
    """At most so many of the leads, evenly spread from the first to the last."""
    leads = sorted({row["lead"] for row in facts["scores"]})
    return [leads[at] for at in np.unique(np.linspace(0, len(leads) - 1, most).round().astype(int))]


def explanation(facts: dict[str, Any]) -> str:
    """What the scores are of, and what counts as a flood."""
    first, last = map(show_time, facts["scored"])
    rivers = len(facts["rivers"])
    level = amount(facts["events"][0]["level"], facts["unit"]) if rivers == 1 else "its lowest flood level"
    words = (
        f"Forecasts of {first} to {last}, on the rows that every source has. Skill is over persistence. Hits, misses "
        f"and false alarms count each spell of the river above {level} once."
    )
    words += f" Scores are medians, and counts are sums, over {counted(rivers, 'river')}." if rivers > 1 else ""
    if max(row["n"] for row in facts["scores"]) < _FEWEST_FORECASTS * rivers:
        words += " So few forecasts give only rough scores."
    return words


def verification_summary(facts: dict[str, Any]) -> str:
    leads = some_leads(facts, _MOST_LEADS)
    rows = [score_row(row) for row in sorted(facts["scores"], key=lambda row: row["lead"]) if row["lead"] in leads]
    more = "\n  The other leads are in scores.csv." if len(rows) < len(facts["scores"]) else ""
    return f"{table(HEADER, rows)}{more}\n\n{explanation(facts)}"
