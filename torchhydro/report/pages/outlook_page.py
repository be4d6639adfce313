"""The next forecast as a page: the answers, the warnings, then the rivers with the most threatened first."""

from dataclasses import replace
from datetime import datetime

from torchhydro.data.rivers import Fault
from torchhydro.operations.events import RiverEvents, by_threat
from torchhydro.operations.explain import additions, recent_steps
from torchhydro.operations.issue import IssuedForecast, RiverForecast
from torchhydro.report.charts.basin_charts import basin_charts
from torchhydro.report.charts.chart import with_unit
from torchhydro.report.charts.outlook_chart import river_chart, target_label
from torchhydro.report.document import Block, Card, Document, Section, Table
from torchhydro.report.text.event_text import (
    headline_cards,
    level_name,
    percent,
    rounded,
    sentence,
    threat_words,
    timing,
)
from torchhydro.report.text.plain_text import number
from torchhydro.report.text.wording import ahead, counted, duration, moment, place

# Explaining a forecast means making it again several times.
_MOST_EXPLAINED = 20
_CAUSES = {"rain_so_far": "rain so far", "rain_ahead": "rain ahead", "snow": "snow"}


def worded(fault: Fault, issued: IssuedForecast) -> str:
    many = len(issued.spec.river_names) > 1 or len(issued.rivers) > 1 or fault.series != issued.rivers[0].name
    return f"{fault.series}: {fault.message}" if fault.series and many else fault.message


def title(issued: IssuedForecast) -> str:
    return issued.title or place([river.title for river in issued.rivers])


def subtitle(issued: IssuedForecast) -> str:
    spec, newest = issued.spec, max(issued.rivers, key=lambda river: river.origin)
    labels = {target_label(river) for river in issued.rivers}
    words = f"{labels.pop() if len(labels) == 1 else 'Forecasts'} from {moment(newest.origin, spec.step)}"
    words += f" {newest.zone}" if newest.zone else ""
    words += f", {ahead(max(len(river.table) for river in issued.rivers), spec.step)}"
    return words + (f", with {issued.scenarios} weather members" if issued.scenarios > 1 else "")


def credits(issued: IssuedForecast) -> list[str]:
    """The lines that the web services ask for, if any was used."""
    fetched = [river.station.fetched for river in issued.rivers if river.station.fetched]
    return list(dict.fromkeys(credit for one in fetched for credit in one.credits))


def outlook_document(issued: IssuedForecast, events: list[RiverEvents], notes: list[str], made: datetime) -> Document:
    """`made` says when the forecast was issued."""
    rivers = by_threat(events)
    many = len(rivers) > 1
    sections = [Section("Warnings", [worded(fault, issued) for fault in issued.warnings])]
    if many:
        sections.append(Section("Most threatened first", [_ranking(rivers, issued)]))
        sections.append(Section("Basin", basin_charts(events)))
    blocks: list[Block] = []
    for at, one in enumerate(rivers):
        river, chart = one.forecast, river_chart(one, at)
        if many:
            above = f"Upstream: {', '.join(river.station.upstream)}." if river.station.upstream else ""
            doubts = [fault.message for fault in issued.warnings if fault.series == river.name]
            caption = " ".join([chart.caption, above, *map(sentence, headline_cards(one)), *doubts])
            chart = replace(chart, title=_name(river, issued), caption=caption)
        tables = [*_levels(one), *(_why(river) if at < _MOST_EXPLAINED else [])]
        blocks += [chart, *(replace(table, folded=many) for table in tables), _numbers(one, folded=many)]
    sections.append(Section("Forecasts" if many else "Forecast", blocks))
    models = " and ".join(dict.fromkeys(river.spec.name for river in issued.rivers))
    sections.append(Section("Notes", [f"The model is {models}.", *notes]))
    sections.append(Section("Sources", [*credits(issued)]))
    about = f"{subtitle(issued)}. Issued {made:%Y-%m-%d %H:%M %Z}."
    return Document("Forecast", title(issued), about, _cards(rivers, issued), sections)


def _name(river: RiverForecast, issued: IssuedForecast) -> str:
    return f"{river.title} (warning)" if any(fault.series == river.name for fault in issued.warnings) else river.title


def _cards(rivers: list[RiverEvents], issued: IssuedForecast) -> list[Card]:
    cards = headline_cards(rivers[0])
    if len(rivers) > 1:
        cards = [
            replace(card, label=f"{rivers[0].forecast.title}: {card.label[0].lower()}{card.label[1:]}")
            for card in cards
        ]
        if with_levels := [one for one in rivers if one.crossings]:
            already = sum(any(crossing.already for crossing in one.crossings) for one in with_levels)
            threatened = sum(any(crossing.threatens for crossing in one.crossings) for one in with_levels)
            detail = f"Past a level already: {already}.\nWith a chance of 5% or more: {threatened - already}."
            cards.insert(
                0, Card("Threatened", f"{threatened} of {len(with_levels)}", detail, "bad" if threatened else "good")
            )
    if not issued.warnings:
        return [*cards, Card("Data", "No warnings", tone="good")]
    advice = f"Read {'them' if len(issued.warnings) > 1 else 'it'} before you rely on this."
    return [Card("Data", counted(len(issued.warnings), "warning"), advice, "bad"), *cards]


def _ranking(rivers: list[RiverEvents], issued: IssuedForecast) -> Table:
    with_levels, rows = any(one.crossings for one in rivers), []
    for one in rivers:
        river, peak = one.forecast, one.peak.value
        chances = [threat_words(one.notable)] if with_levels else []
        rows.append([_name(river, issued), *chances, number(river.last), rounded(peak.median, peak)])
    left_out = [fault.series for fault in issued.warnings if fault.kind == "left_out" and fault.series]
    rows += [[f"{name} (no forecast)", *[""] * (len(rows[0]) - 1)] for name in left_out]
    header = ["river", *(["chance of passing"] if with_levels else []), "now", "peak"]
    order = "by how high the peak may reach within each river's own range."
    note = f"A chance is for any time within the forecast. Ordered by those chances, then {order}"
    return Table("", header, rows, note if with_levels else f"Ordered {order}", words=2 if with_levels else 1)


def _levels(events: RiverEvents) -> list[Table]:
    river = events.forecast
    rows = [
        [
            f"{one.side} {level_name(one, river.unit)}",
            "already" if one.already else percent(one.chance),
            timing(one, river.spec.step),
        ]
        for one in events.crossings
    ]
    note = (
        "The chance is for any time within the forecast. Times hold if the level is passed; in brackets are 90% ranges."
    )
    return [Table("Levels", ["level", "chance", "when"], rows, note, words=3)] if len(rows) > 1 else []


def _why(river: RiverForecast) -> list[Table]:
    """What each cause added at the first lead, the last, and the one with the highest forecast."""
    if not river.spec.inputs or len((parts := additions(river)).columns) == 1:
        return []
    step, mean = river.spec.step, river.table["predicted"].to_numpy()
    leads = sorted({0, int(mean.argmax()), len(mean) - 1})
    decimals = len(number(float(abs(mean).max())).partition(".")[2])
    rows = [["the river by itself", *(f"{parts['baseline'][lead]:,.{decimals}f}" for lead in leads)]]
    for name in parts.columns[1:]:
        rows.append(
            [_CAUSES.get(name, name), *(f"{round(parts[name][lead], decimals) + 0:+,.{decimals}f}" for lead in leads)]
        )
    rows.append(["forecast (mean)", *(f"{mean[lead]:,.{decimals}f}" for lead in leads)])
    note = (
        f"The model was run again without each cause: with no rain in the last {duration(recent_steps(step), step)} or "
        "ahead, no snow, or another gauge held where it was before that time. Water that has reached this gauge "
        "already counts as the river's own."
    )
    header = [with_unit("cause", river.unit), *(moment(river.table["time"].iloc[lead], step) for lead in leads)]
    return [Table("What each cause adds", header, rows, note)]


def _numbers(events: RiverEvents, folded: bool) -> Table:
    river, crossings = events.forecast, events.crossings
    rows = [
        [
            moment(row["time"], river.spec.step),
            number(row["q50"]),
            f"{number(row['q05'])} to {number(row['q95'])}",
            *(percent(one.chance_by_lead[at]) for one in crossings),
            number(row["predicted"]),
        ]
        for at, row in enumerate(river.table.to_dict("records"))
    ]
    header = ["time", "median", "90% range", *(f"{one.side} {one.level:,.10g} by then" for one in crossings), "mean"]
    return Table("Numbers", header, rows, folded=folded or len(rows) > 15)
