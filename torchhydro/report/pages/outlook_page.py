"""The next forecast as a page: the warnings, then the rivers with the most threatened first."""

from dataclasses import replace

from torchhydro.data.rivers import Fault
from torchhydro.operations.issue import IssuedForecast, RiverForecast
from torchhydro.report.charts.chart import with_unit
from torchhydro.report.charts.outlook_chart import LIKELY_ENOUGH, by_threat, greatest_chance, percent, river_chart
from torchhydro.report.document import Block, Card, Document, Section, Table
from torchhydro.report.text.plain_text import number
from torchhydro.report.text.wording import ahead, amount, counted, moment, place

_CHANCES = (
    "A chance is that of the one step at which it is greatest; that of passing the level at some time is no less."
)


def worded(fault: Fault, issued: IssuedForecast) -> str:
    return f"{fault.series}: {fault.message}" if fault.series and len(issued.spec.river_names) > 1 else fault.message


def subtitle(issued: IssuedForecast) -> str:
    spec, newest = issued.spec, max(issued.rivers, key=lambda river: river.origin)
    target = spec.target
    words = f"{with_unit(target, spec.unit)} from {moment(newest.origin, spec.step)}"
    words += f" {newest.zone}" if newest.zone else ""
    words += f", {ahead(max(len(river.table) for river in issued.rivers), spec.step)}"
    return words + (f", with {issued.scenarios} weather members" if issued.scenarios > 1 else "")


def outlook_document(issued: IssuedForecast, notes: list[str]) -> Document:
    rivers = by_threat(issued)
    many = len(rivers) > 1
    sections = [Section("Warnings", [worded(fault, issued) for fault in issued.warnings])]
    if many:
        sections.append(Section("Most threatened first", [_ranking(rivers, issued)]))
    blocks: list[Block] = []
    for at, river in enumerate(rivers):
        chart = river_chart(river, at)
        if many and (doubts := [fault.message for fault in issued.warnings if fault.series == river.name]):
            chart = replace(chart, title=f"{river.name} (warning)", caption=" ".join([chart.caption, *doubts]))
        blocks += [chart, _numbers(river, issued.spec.step, folded=many)]
    sections.append(Section("Forecasts" if many else "Forecast", blocks))
    sections.append(Section("Notes", [f"The model is {issued.spec.name}.", *notes]))
    title = place([river.name for river in rivers])
    return Document("Forecast", title, subtitle(issued), _cards(rivers, issued), sections)


def _cards(rivers: list[RiverForecast], issued: IssuedForecast) -> list[Card]:
    first, spec = rivers[0], issued.spec
    unit, peak = spec.unit, first.table.iloc[first.table["predicted"].argmax()]
    of = f", {first.name}" if len(rivers) > 1 else ""
    cards = []
    if issued.warnings:
        advice = f"Read {'them' if len(issued.warnings) > 1 else 'it'} before you rely on this."
        cards.append(Card("Data", counted(len(issued.warnings), "warning"), advice, "bad"))
    if first.levels:
        threatened = [level for level in first.levels if first.chances(level).max() >= LIKELY_ENOUGH]
        level = max(threatened) if threatened else min(first.levels)
        chance, _, when = greatest_chance(first, level, spec.step).partition(", ")
        label = f"Chance above {level:,.10g} {unit or ''}".rstrip()
        cards.append(Card(label + of, chance, when, "bad" if threatened else "good"))
    detail = f"{moment(peak['time'], spec.step)}; 90% range {number(peak['q05'])} to {number(peak['q95'])}"
    cards.append(Card(f"Highest forecast{of}", amount(peak["predicted"], unit), detail))
    return cards if issued.warnings else [*cards, Card("Data", "No warnings", tone="good")]


def _ranking(rivers: list[RiverForecast], issued: IssuedForecast) -> Table:
    with_levels, doubted = any(river.levels for river in rivers), {fault.series for fault in issued.warnings}
    rows = []
    for river in rivers:
        chances = "; ".join(f"{level:,.10g}: {percent(river.chances(level).max())}" for level in sorted(river.levels))
        now = river.record.iloc[:, 0][: river.origin].ffill().iloc[-1]
        name = f"{river.name} (warning)" if river.name in doubted else river.name
        rows.append([name, *([chances] if with_levels else []), number(now), number(river.table["predicted"].max())])
    left_out = [fault.series for fault in issued.warnings if fault.kind == "left_out" and fault.series]
    rows += [[f"{name} (no forecast)", *[""] * (len(rows[0]) - 1)] for name in left_out]
    header = ["river", *(["chance above"] if with_levels else []), "now", "peak"]
    order = "by how high the forecast reaches within each river's own range."
    note = f"By the chances of passing flood levels, then {order} {_CHANCES}" if with_levels else f"Ordered {order}"
    return Table("", header, rows, note, words=2 if with_levels else 1)


def _numbers(river: RiverForecast, step: str, folded: bool) -> Table:
    levels = sorted(river.levels)
    rows = [
        [
            moment(row["time"], step),
            number(row["predicted"]),
            *(percent(river.chances(level)[at]) for level in levels),
            f"{number(row['q05'])} to {number(row['q95'])}",
        ]
        for at, row in enumerate(river.table.to_dict("records"))
    ]
    header = ["time", "forecast", *(f"above {level:,.10g}" for level in levels), "90% range"]
    return Table("Numbers", header, rows, folded=folded or len(rows) > 15)
