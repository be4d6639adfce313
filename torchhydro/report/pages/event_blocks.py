"""How a run's forecasts of whole hydrographs did in the test period, from the result of `verify_events`."""

from dataclasses import replace
from typing import Any

from torchhydro.report.charts.chart import Chart, with_unit
from torchhydro.report.document import Table
from torchhydro.report.pages.extreme_blocks import reliability_chart
from torchhydro.report.text.plain_text import number


def event_blocks(
    events: dict[str, Any], within: str, title_suffix: str, unit: str | None, horizon: int
) -> list[Table | Chart]:
    """`within` is the horizon in words."""
    ranges = events["ranges"]
    rows = [
        [
            label,
            *(f"{share:.1%}" for share in (1 - own["below"] - own["above"], own["below"], own["above"])),
            number(own["mae"] / steps),
        ]
        for label, own, steps in (("peak", ranges["peak"], 1), ("total, as a mean", ranges["total"], horizon))
    ]
    header = ["", "in the 90% range", "below it", "above it", with_unit("mean error", unit)]
    note = f"Of {events['n']:,} forecasts, spread evenly over the test period. The error is that of the median."
    blocks: list[Table | Chart] = [Table(f"The peak and the total within {within}{title_suffix}", header, rows, note)]
    if not (levels := events["levels"]):
        return blocks
    rows = [
        [f"above {number(level['value'])}", *(f"{level[key]:,}" for key in ("hits", "misses", "false_alarms"))]
        + [number(level["brier_skill"], ratio=True)]
        + [f"{level[key]:.4f}" for key in ("brier", "brier_of_highest_lead")]
        for level in levels
    ]
    header = [
        with_unit("level", unit),
        "hits",
        "misses",
        "false alarms",
        "Brier skill",
        "Brier score",
        "of the likeliest step",
    ]
    note = (
        "Of the forecasts made while the river was below the level. A chance of 50% or more counts as a warning. "
        "A lower Brier score is better; the last column scores the highest chance of any single step in its place."
    )
    blocks.append(Table(f"Passing a level at any time within {within}{title_suffix}", header, rows, note))
    as_one_lead = [level | {"kind": "flood", "exceeded": 0, "by_lead": {"1": level}} for level in levels]
    chart = reliability_chart(as_one_lead, 1, f" of a flood within {within}{title_suffix}")
    return blocks + ([replace(chart, name="event_reliability")] if chart else [])
