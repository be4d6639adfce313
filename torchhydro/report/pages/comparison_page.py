"""The report of a comparison."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.report.charts import model_charts
from torchhydro.report.charts.chart import PALETTE, with_unit
from torchhydro.report.document import Block, Card, Document, Section, Table
from torchhydro.report.files import read_config, read_json
from torchhydro.report.pages import comparison_tables, score_blocks
from torchhydro.report.pages.provenance import provenance
from torchhydro.report.text.comparison_text import (
    marked_name,
    score_cells_with_spread,
    seeds_note,
    significance_note,
    significance_table,
)
from torchhydro.report.text.plain_text import WHOLE_SERIES_WARNING, number
from torchhydro.report.text.verdict import known_ahead_in, perfect_inputs
from torchhydro.report.text.wording import between, counted, place, scored_rows, step_unit
from torchhydro.report.views import ChartFilter, Views

Entry = dict[str, Any]

_MOST_AT_ONCE = 25
_MOST_SCATTER_PLOTS = 12
_MIXED_WARNING = (
    "The models marked whole_series were decomposed together with their future, so their scores include look-ahead "
    "and will not hold in operation."
)


def comparison_document(folder: Path, wanted: ChartFilter) -> Document:
    found = read_json(folder, "comparison.json")
    models = {entry["name"]: entry | {"label": marked_name(entry, found["protocol"])} for entry in found["models"]}
    leader = models[found["chosen"] or next(iter(models))]
    views = views_of(found, leader["test"], wanted)
    failures = [[entry["name"], entry["error"]] for entry in found["failures"]]
    ranking: list[Block] = [found["verdict"], *_ranking(found, list(models.values()))]
    header, tests = significance_table(found, list(models.values())[:_MOST_AT_ONCE])
    if tests:
        ranking.append(Table(f"Tests against {found['reference']}", header, tests, significance_note(found)))
    if failures:
        ranking += [Table("Models that failed", ["model", "why"], failures, words=2)]
    config, listed = read_config(folder), _best_variants(list(models.values()))
    # One order for every chart, so that a model keeps its colour.
    picked = _named(wanted.models or config.get("compare", {}).get("show") or [], models, found["failures"])
    proposed = _named([found["first_listed"]] if "first_listed" in found else [], models, found["failures"])
    names = picked or [*proposed, leader["name"], found["reference"], *(entry["name"] for entry in listed), *models]
    foremost = [models[name] for name in dict.fromkeys(names)]
    seed = found["seeds"][0] if len(found.get("seeds", [])) > 1 else None
    differences = {
        f"{entry['rank']} {entry['label']}": entry["difference"]
        for entry in sorted(foremost[:_MOST_AT_ONCE], key=lambda entry: entry["rank"])
        if entry["name"] != found["reference"] and entry["difference"]["nse"] is not None
    }
    charts: list[Block] = []
    if differences:
        caption = "A model is clearly different from the reference only if its whole interval is clear of zero."
        label = f"test NSE less that of {found['reference']}"
        charts.append(model_charts.difference_chart("Gain over the reference", differences, label, caption))
    coloured = foremost[: len(PALETTE)]
    points = [(entry["rank"], entry["label"], entry["test"]) for entry in foremost]
    if taylor := model_charts.taylor_diagram(points, views.river_count > 1):
        charts.append(taylor)
    if distribution := model_charts.nse_distribution({entry["label"]: entry["test"] for entry in coloured}):
        charts.append(distribution)
    lines = {entry["label"]: entry["test"]["by_lead"] for entry in coloured}
    charts.append(
        score_blocks.skill_by_lead(lines, ", median river" if views.river_count > 1 else "", step_unit(views.step))
    )
    labels = {entry["name"]: entry["label"] for entry in coloured}
    forecasts = model_charts.forecast_charts(folder, views, labels, found["target"], found["unit"], seed, len(picked))
    tables = [
        *comparison_tables.by_period(listed, found["unit"]),
        *comparison_tables.by_river(coloured),
        comparison_tables.by_water_level(listed, found["unit"], config.get("flow_cuts")),
    ]
    omitted = [f"These are {len(listed)} of the {len(models)}. Of a model's variants, validation chooses one."]
    scattered = (foremost if picked else listed)[:_MOST_SCATTER_PLOTS]
    plotted = {entry["name"]: f"{entry['rank']} {entry['label']}" for entry in scattered}
    scatters = model_charts.scatter_charts(folder, views, plotted, found["unit"], seed)
    of_seed = [] if seed is None else [f"Forecasts are drawn for seed {seed}."]
    return Document(
        "Comparison report",
        title_of(found, leader["test"]),
        f"{counted(len(models), 'model')} on the same {scored_rows(found)}.",
        _cards(found, leader, models[found["reference"]]),
        [
            Section("Ranking", [*ranking, *charts]),
            Section(
                "Test period",
                [*views.notes(), *of_seed, *forecasts],
            ),
            Section("Model by model", [*(omitted if len(listed) < len(models) else []), *tables, *scatters]),
            *_record(found, views),
            provenance(folder, "compare", found),
        ],
        banner={"causal": "", "mixed": _MIXED_WARNING}.get(found["protocol"], WHOLE_SERIES_WARNING),
        views=views.options,
        caveat=perfect_inputs(known_ahead_in(config), found.get("archived", [])),
    )


def _validation_nse(entry: Entry) -> float:
    nse = (entry["validation"] or {}).get("nse")
    return -math.inf if nse is None else nse


def _named(names: list[str], models: dict[str, Entry], failures: list[Entry]) -> list[str]:
    """The models that these names mean, less any that failed. A listed model's name means its best variant."""
    best = {entry["family"]: entry["name"] for entry in sorted(models.values(), key=_validation_nse)}
    known = best | {name: name for name in models}
    for name in names:
        if name not in known and not any(f"{one['name']} ".startswith(f"{name} ") for one in failures):
            raise TorchHydroError(f"This comparison has no model '{name}'. {did_you_mean(name, known)}")
    return [known[name] for name in names if name in known]


def _best_variants(models: list[Entry]) -> list[Entry]:
    """Of each listed model under each protocol, the variant that was best on validation. In order of rank."""
    best: dict[tuple[str, str], Entry] = {}
    for entry in sorted(models, key=_validation_nse, reverse=True):
        best.setdefault((entry["family"], entry["protocol"]), entry)
    kept = list(best.values())
    # A grid over one model makes them all its variants, and those are what the reader wants compared.
    if len({entry["family"] for entry in models} - {"persistence"}) == 1:
        kept = models
    return sorted(kept, key=lambda entry: entry["rank"])[:_MOST_AT_ONCE]


def _record(found: dict[str, Any], views: Views) -> list[Section]:
    charts = [
        replace(
            model_charts.autocorrelation_chart(own, views.about(river), step_unit(views.step)), view={"river": river}
        )
        for river in views.rivers
        if (own := found.get("autocorrelation", {}).get(river))
    ]
    return [Section("The record", charts)] if charts else []


def views_of(found: dict[str, Any], scores: dict[str, Any], wanted: ChartFilter) -> Views:
    skills = {name: river["skill"] for name, river in scores["by_series"].items()}
    return Views.choose(skills, found["horizon"], found.get("step"), wanted)


def title_of(found: dict[str, Any], scores: dict[str, Any]) -> str:
    return f"{place(list(scores['by_series']))}: {with_unit(found['target'], found['unit'])}"


def _cards(found: dict[str, Any], leader: Entry, reference: Entry) -> list[Card]:
    rank = f"It ranks {leader['rank']} of {len(found['models'])} on the test period."
    if found["chosen"] is None:
        cards = [Card("Best on the test period", leader["label"], "With no validation period, its score flatters it.")]
    else:
        cards = [Card("Best on validation", leader["label"], rank)]
    median = "median " if found["rivers"] > 1 else ""
    skill = f"Skill against persistence: {number(leader['test']['skill'], True)}."
    cards.append(Card(f"Its {median}test NSE", number(leader["test"]["nse"], True), skill))
    gain = leader["difference"]
    if leader["name"] != reference["name"] and gain["nse"] is not None:
        detail = f"NSE differs by {gain['nse']:+.3f}.\n95% interval: {between(gain)}."
        label = f"Beats {reference['label']}?"
        if leader["protocol"] != "causal":
            cards.append(Card(label, "Not known", "Its score includes look-ahead.", "bad"))
        elif gain["low"] is None or gain["low"] <= 0 <= gain["high"]:
            cards.append(Card(label, "Not clearly", detail))
        else:
            cards.append(Card(label, "Yes", detail, "good") if gain["low"] > 0 else Card(label, "No", detail, "bad"))
    return cards


def _ranking(found: dict[str, Any], models: list[Entry]) -> list[Table]:
    rows = [
        [
            f"{entry['rank']} {entry['label']}",
            number(entry["validation"]["nse"], True) if entry["validation"] else "",
            *score_cells_with_spread(entry),
            *(
                ["reference", ""]
                if entry["name"] == found["reference"]
                else [number(entry["difference"]["nse"], True), between(entry["difference"])]
            ),
        ]
        for entry in models
    ]
    header = ["model", "validation NSE", *score_blocks.score_header(found["unit"]), "NSE gain", "95% interval"]
    note = "Scores are on the test period unless they say validation. Skill is 1 - MSE / MSE of persistence."
    note = f"{note} {seeds_note(found)}".rstrip()
    rest = [Table(f"The other {len(rows) - _MOST_AT_ONCE:,}", header, rows[_MOST_AT_ONCE:], folded=True)]
    return [Table("", header, rows[:_MOST_AT_ONCE], note), *(rest if len(rows) > _MOST_AT_ONCE else [])]
