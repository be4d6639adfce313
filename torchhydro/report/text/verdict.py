"""Says whether a model beats the best simple forecast, in the same words in the terminal and on the page."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from torchhydro.evaluation.references import Standing, standing, typical_standing
from torchhydro.reading.words import WEATHER
from torchhydro.report.document import Card

REFERENCE_NAMES = {
    "persistence": "persistence",
    "ar": "AR",
    "climatology": "climatology",
    "outside": "the outside forecast",
}
_QUESTION = "Beats the best simple forecast?"
# Squared errors that differ by less than this share count as equal.
_EQUAL_WITHIN = 0.01
_MOST_RANGES = 4
_FLOOD_SHORTFALL = 0.1


def verdict(metrics: dict[str, Any]) -> Card:
    """The verdict for the content of `metrics.json`, on the test period or, without one, on the validation period."""
    card, interval = _against_references(metrics), (metrics["test"] or {}).get("interval") or {}
    held = interval.get("coverage_floods")
    if held is None or held >= interval["nominal"] - _FLOOD_SHORTFALL:
        return card
    failure = (
        f" Its range fails in floods: the {100 * interval['nominal']:g}% interval held only {held:.0%} of what came "
        "after the highest 2% of forecasts."
    )
    return replace(card, detail=card.detail + failure, tone="plain" if card.tone == "good" else card.tone)


def _against_references(metrics: dict[str, Any]) -> Card:
    if not (scores := metrics["test"] or metrics["validation"]):
        return Card(_QUESTION, "Not known", "No rows were held out, so there are no scores.")
    if metrics["protocol"] != "causal":
        return Card(_QUESTION, "Not known", "The scores include look-ahead.", "bad")
    question = "Beats the outside and simple forecasts?" if "outside" in scores["by_lead"].get("1", {}) else _QUESTION
    rivers = [standing(river) for river in scores["by_series"].values()]
    typical = typical_standing(rivers)
    if typical.skill is None:
        return Card(question, "Undefined", "The river never changed in this period.")
    where = (" over all leads" if len(typical.skills) > 1 else "") + (
        " on the validation period" if not metrics["test"] else ""
    )
    names = set(typical.references.values())
    if len(rivers) > 1:
        wins = sum((river.skill or 0) >= _EQUAL_WITHIN for river in rivers)
        detail = f"On the median river its squared error{where} is {_against(typical.skill, 'the best')}."
        detail += f" The best is most often {_by_lead(typical)}.{_not_ahead(typical)}"
        tone: Any = "good" if typical.skill >= _EQUAL_WITHIN else "bad" if typical.skill <= -_EQUAL_WITHIN else "plain"
        return Card(question, f"On {wins} of {len(rivers)} rivers", detail, tone)
    detail = (
        f"Its squared error{where} is {_against(typical.skill, 'the best' if len(names) > 1 else _by_lead(typical))}"
    )
    doubtful = abs(typical.skill) >= _EQUAL_WITHIN and metrics.get("beyond_chance") is False
    detail += ", which may be chance." if doubtful else "."
    detail += (f" The best is {_by_lead(typical)}." if len(names) > 1 else "") + _not_ahead(typical)
    if abs(typical.skill) < _EQUAL_WITHIN:
        return Card(question, "About equal", detail)
    if typical.skill < 0:
        return Card(question, "No", detail, "bad")
    return Card(question, "Not clearly", detail) if doubtful else Card(question, "Yes", detail, "good")


def perfect_inputs(known_ahead: Sequence[str], archived: Sequence[str] = ()) -> str:
    """A caveat that scores assume perfect forecasts of the inputs in `known_ahead`, unless they are `archived`."""
    known_ahead = [name for name in known_ahead if name not in archived and not (name == "inputs" and archived)]
    if not known_ahead:
        return f"These scores are from the forecasts of {listed(archived)} that were issued." if archived else ""
    kind = "weather forecasts" if all(name in WEATHER for name in known_ahead) else "forecasts of the inputs"
    return (
        f"These scores assume perfect {kind}: the model was given the {listed(known_ahead)} that came. "
        "With real forecasts, expect larger errors and intervals that hold less often; data.forecasts measures that."
    )


def known_ahead_in(config: dict[str, Any]) -> list[str]:
    """The inputs that a saved `config` declares as known ahead. It gives ["inputs"] if they are not named."""
    data = config.get("data") or {}
    entries = [entry if isinstance(entry, dict) else {"name": entry} for entry in data.get("inputs") or []]
    shared = bool(data.get("known_ahead"))
    if data.get("inputs") is None:
        return ["inputs"] if shared else []
    return [
        entry["name"] for entry in entries if (shared if (declared := entry.get("known_ahead")) is None else declared)
    ]


def listed(words: Sequence[str]) -> str:
    """Join `words` as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _against(skill: float, reference: str) -> str:
    """A phrase such as "12% smaller than that of AR", for a `skill` over the named `reference`."""
    if abs(skill) < _EQUAL_WITHIN:
        return f"within {_EQUAL_WITHIN:.0%} of that of {reference}"
    return f"{abs(skill):,.0%} {'smaller' if skill > 0 else 'larger'} than that of {reference}"


def _by_lead(typical: Standing) -> str:
    """A phrase that names the best reference, such as "persistence at lead 1, AR at leads 2 to 4"."""
    names = list(dict.fromkeys(typical.references.values()))
    if len(names) == 1:
        return REFERENCE_NAMES[names[0]]
    leads_won = {name: [lead for lead, best in typical.references.items() if best == name] for name in names}
    return ", ".join(f"{REFERENCE_NAMES[name]} at {_leads(leads)}" for name, leads in leads_won.items())


def _not_ahead(typical: Standing) -> str:
    """A sentence on the leads at which the model does not win, which its overall gain would hide."""
    skills = {lead: skill or 0 for lead, skill in typical.skills.items()}
    groups = {
        "is about equal": [lead for lead, skill in skills.items() if abs(skill) < _EQUAL_WITHIN],
        "loses": [lead for lead, skill in skills.items() if skill <= -_EQUAL_WITHIN],
    }
    parts = [
        f"{verb} at {'every lead' if len(leads) == len(skills) else _leads(leads)}"
        for verb, leads in groups.items()
        if leads
    ]
    return f" It {', and '.join(parts)}." if parts and len(skills) > 1 else ""


def _leads(leads: list[int]) -> str:
    """A phrase such as "leads 1 to 3 and 7"."""
    runs = [[lead for _, lead in run] for _, run in groupby(enumerate(leads), lambda pair: pair[1] - pair[0])]
    if len(runs) > _MOST_RANGES:
        return f"{len(leads)} leads between {leads[0]} and {leads[-1]}"
    ranges = [part for run in runs for part in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else map(str, run))]
    return f"lead{'s' if len(leads) > 1 else ''} {listed(ranges)}"
