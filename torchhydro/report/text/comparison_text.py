"""A comparison in words."""

from typing import Any

from torchhydro.data.calendar import show_time
from torchhydro.report.charts.chart import with_unit
from torchhydro.report.text import plain_text
from torchhydro.report.text.wording import between

_MOST_ROWS = 40
_MOST_TESTS = 12


def scored_title(head: dict[str, Any]) -> str:
    first, last = (show_time(time) for time in head["scored"]["test"])
    quantity = plain_text.printable(with_unit(head["target"], head["unit"]))
    words = f"{quantity}, test period {first} to {last}, {head['rows']:,} forecasts"
    return words + plain_text.leads_and_rivers(head["horizon"], head["rivers"]) + plain_text.held_out_words(head)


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


def score_cells_with_spread(entry: dict[str, Any]) -> list[str]:
    """A model's headline test scores, each with its standard deviation if several seeds were run."""
    cells, spread = plain_text.score_cells(entry["test"]), entry.get("test_spread")
    if spread is None:
        return cells
    return [
        cell if spread[key] is None else f"{cell} ± {spread[key]:,.{len(cell.partition('.')[2])}f}"
        for key, cell in zip(plain_text.HEADLINE_SCORES, cells, strict=True)
    ]


def seeds_note(comparison: dict[str, Any]) -> str:
    count = len(comparison.get("seeds", []))
    return f"Scores are means over {count} seeds, ± their standard deviation." if count > 1 else ""


def significance_table(comparison: dict[str, Any], entries: list[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of the tests against the reference. There are no rows if the comparison has no tests."""
    many = comparison["rivers"] > 1
    header = ["model", "Diebold-Mariano", "p", *(["rivers better", "worse", "Wilcoxon p"] if many else [])]
    rows = []
    for entry in entries:
        if (tests := entry.get("tests")) and entry["name"] != comparison["reference"]:
            statistic = "undefined" if tests["dm_statistic"] is None else f"{tests['dm_statistic']:.2f}"
            across = [str(tests["rivers_better"]), str(tests["rivers_worse"]), _p_value(tests["wilcoxon_p_holm"])]
            name = f"{entry['rank']} {marked_name(entry, comparison['protocol'])}"
            rows.append([name, statistic, _p_value(tests["dm_p_holm"]), *(across if many else [])])
    return header, rows


def significance_note(comparison: dict[str, Any]) -> str:
    words = "The Diebold-Mariano test compares squared errors in time, and is positive where the model is better."
    if comparison["rivers"] > 1:
        words += " Wilcoxon's signed-rank test compares NSE across the rivers"
        words += ", and needs six or more to reach 0.05." if comparison["rivers"] < 6 else "."
    return f"{words} The p-values are two-sided, with Holm's correction for the number of models."


def marked_name(entry: dict[str, Any], protocol: str) -> str:
    """A model's name, which says so if it looks ahead among others that do not."""
    marked = protocol == "mixed" and entry["protocol"] != "causal" and "whole_series" not in entry["name"]
    return entry["name"] + (" (whole_series)" if marked else "")


def _p_value(value: float | None) -> str:
    return "undefined" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def _tests_summary(comparison: dict[str, Any], shown: list[dict[str, Any]]) -> str:
    header, rows = significance_table(comparison, shown[:_MOST_TESTS])
    if not rows:
        return ""
    title = plain_text.printable(f"Tests against {comparison['reference']}")
    return f"{title}\n{plain_text.table(['', *header[1:]], rows)}\n{significance_note(comparison)}"


def comparison_summary(comparison: dict[str, Any]) -> str:
    kept = (comparison["reference"], comparison["chosen"])
    shown = [entry for entry in comparison["models"] if entry["rank"] <= _MOST_ROWS or entry["name"] in kept]
    rows = []
    for entry in shown:
        name = marked_name(entry, comparison["protocol"])
        difference = [plain_text.number(entry["difference"]["nse"], ratio=True), between(entry["difference"])]
        rows.append(
            [
                f"{entry['rank']:>2} {name}",
                plain_text.number(entry["validation"]["nse"], ratio=True) if entry["validation"] else "",
                *score_cells_with_spread(entry),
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
        seeds_note(comparison),
        _tests_summary(comparison, shown),
        "\n".join(
            plain_text.printable(f"{entry['name']} failed: {entry['error']}") for entry in comparison["failures"]
        ),
        plain_text.printable(comparison["verdict"]),
    ]
    return "\n\n".join(part for part in parts if part)
