"""The report of an audit."""

from pathlib import Path
from typing import Any

import numpy as np

from torchhydro.report.charts import model_charts
from torchhydro.report.charts.chart import PALETTE, Axis, Chart, Subplot, categories, level_bars, padded
from torchhydro.report.document import Block, Card, Document, Section, Table
from torchhydro.report.files import read_config, read_json
from torchhydro.report.pages import score_blocks
from torchhydro.report.pages.comparison_page import title_of, views_of
from torchhydro.report.pages.provenance import provenance
from torchhydro.report.text.plain_text import number, score_cells
from torchhydro.report.text.verdict import known_ahead_in, perfect_inputs
from torchhydro.report.text.wording import between, scored_rows, step_unit
from torchhydro.report.views import ChartFilter

_RUNS = {"causal": "causal", "whole_series": "whole_series", "no_decomposition": "no decomposition"}
_DIFFERENCES = {
    "apparent_gain": ("apparent gain", "whole_series minus no decomposition"),
    "look_ahead": ("look-ahead", "whole_series minus causal"),
    "real_gain": ("real gain", "causal minus no decomposition"),
}
_WARNING = (
    "The whole_series results decompose the record together with its future. They are here to measure that "
    "look-ahead, and will not hold in operation."
)


def audit_document(folder: Path, wanted: ChartFilter) -> Document:
    """The page for the audit in `folder`. `wanted` is the user's choice of rivers and leads."""
    audit = read_json(folder, "audit.json")
    views = views_of(audit, audit["causal"], wanted)
    scores = [[label, *score_cells(audit[name])] for name, label in _RUNS.items()]
    gains = [[*words, number(audit[name]["nse"], True), between(audit[name])] for name, words in _DIFFERENCES.items()]
    finding: list[Block] = [
        audit["verdict"],
        *_charts(audit),
        Table("Scores on the test period", ["", *score_blocks.score_header(audit["unit"])], scores),
        Table("Differences in NSE", ["", "", "NSE", "95% interval"], gains, words=2),
    ]
    lines = {label: audit[name]["by_lead"] for name, label in _RUNS.items()}
    forecasts: list[Block] = [
        *views.notes(),
        *model_charts.forecast_charts(folder, views, _RUNS, audit["target"], audit["unit"]),
        score_blocks.skill_by_lead(lines, ", median river" if views.river_count > 1 else "", step_unit(views.step)),
    ]
    return Document(
        "Look-ahead audit",
        title_of(audit, audit["causal"]),
        f"{audit['model']} under both protocols and without its layers, on the same {scored_rows(audit)}.",
        _cards(audit),
        [Section("Finding", finding), Section("Test period", forecasts), provenance(folder, "audit", audit)],
        banner=_WARNING,
        views=views.options,
        caveat=perfect_inputs(known_ahead_in(read_config(folder)), audit.get("archived", [])),
    )


def _cards(audit: dict[str, Any]) -> list[Card]:
    """The headline answers, from the content of `audit.json`."""
    causal, whole, plain = (number(audit[name]["nse"], True) for name in _RUNS)
    label, share = "Gain that is look-ahead", audit["look_ahead_share"]
    detail = f"It adds {number(audit['look_ahead']['nse'], True)} to NSE.\n"
    detail += f"95% interval: {between(audit['look_ahead'])}."
    return [
        Card(label, "No gain to explain" if share is None else f"{share:.0%}", detail, "bad" if share else "plain"),
        Card("NSE in a real forecast", causal, "causal: each forecast sees only the past."),
        Card("NSE with look-ahead", whole, "whole_series: the record is decomposed once, future included."),
        Card("NSE without decomposition", plain, "The same head on the record itself."),
    ]


def _charts(audit: dict[str, Any]) -> list[Chart]:
    """Charts of the three fits' NSE and of the differences between them; none if NSE is undefined."""
    values = [audit[name]["nse"] for name in _RUNS]
    if None in values:
        return []
    bars = [level_bars([at], [value], colour=PALETTE[at]) for at, value in enumerate(values)]
    panel = Subplot(categories(list(_RUNS.values()), downward=True), bars, 102)
    scores = Chart(
        "nse", "NSE on the test period", Axis("NSE", limits=padded(np.array([0, 1, *values]))), [panel], wide=True
    )
    differences = {words[0]: audit[name] for name, words in _DIFFERENCES.items()}
    caption = (
        "The apparent gain is the look-ahead plus the real gain"
        + (", river by river" if audit["rivers"] > 1 else "")
        + "."
    )
    return [scores, model_charts.difference_chart("Where the gain comes from", differences, "NSE", caption)]
