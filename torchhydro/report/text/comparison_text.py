"""A comparison in words."""

from typing import Any

from torchhydro.data.calendar import show_time
from torchhydro.report.charts.chart import with_unit
from torchhydro.report.text import plain_text
from torchhydro.report.text.wording import between

_MOST_ROWS = 40


def scored_title(head: dict[str, Any]) -> str:
    first, last = (show_time(time) for time in head["scored"]["test"])
    quantity = plain_text.printable(with_unit(head["target"], head["unit"]))
    words = f"{quantity}, test period {first} to {last}, {head['rows']:,} forecasts"
    return words + plain_text.leads_and_rivers(head["horizon"], head["rivers"])


def comparison_verdict(chosen: dict[str, Any] | None, reference: str) -> str:
    if chosen is None:
        return (
            "The ranking is on the test period, so the top score flatters its model. To choose, set split.validation."
        )
    words = (
        "The ranking is on the test period, so choose by validation, or the test score will flatter your choice. "
        f"Best on validation is {chosen['name']}."
    )
    low, high = chosen["difference"]["low"], chosen["difference"]["high"]
    if chosen["name"] == reference or low is None:
        return words
    how = "better than" if low > 0 else "worse than" if high < 0 else "not clearly different from"
    return f"{words} On the test period it is {how} {reference}."


def comparison_summary(comparison: dict[str, Any]) -> str:
    kept = (comparison["reference"], comparison["chosen"])
    shown = [entry for entry in comparison["models"] if entry["rank"] <= _MOST_ROWS or entry["name"] in kept]
    rows = []
    for entry in shown:
        marked = comparison["protocol"] == "mixed" and entry["protocol"] != "causal"
        name = f"{entry['name']} (whole_series)" if marked and "whole_series" not in entry["name"] else entry["name"]
        difference = [plain_text.number(entry["difference"]["nse"], ratio=True), between(entry["difference"])]
        rows.append(
            [
                f"{entry['rank']:>2} {name}",
                plain_text.number(entry["validation"]["nse"], ratio=True) if entry["validation"] else "",
                *plain_text.score_cells(entry["test"]),
                *(["reference", ""] if entry["name"] == comparison["reference"] else difference),
            ]
        )
    table = plain_text.table(
        ["", "validation NSE", *plain_text.HEADLINE_SCORES.values(), "NSE gain", "95% interval"], rows
    )
    if hidden := len(comparison["models"]) - len(shown):
        table += f"\n  and {hidden} more in comparison.csv"
    parts = [
        *([plain_text.WHOLE_SERIES_WARNING] if comparison["protocol"] != "causal" else []),
        f"{scored_title(comparison)}\n{table}",
        "\n".join(
            plain_text.printable(f"{entry['name']} failed: {entry['error']}") for entry in comparison["failures"]
        ),
        plain_text.printable(comparison["verdict"]),
    ]
    return "\n\n".join(part for part in parts if part)
