"""What a file states about its columns, other than by their names: in a parameter column, a title or a legend."""

import re
from functools import lru_cache

import pyarrow.compute as pc

from torchhydro.reading import words
from torchhydro.reading.record import Quantity
from torchhydro.reading.tables.headings import stated_facts
from torchhydro.reading.tables.table import RawTable, as_text, is_text, quoted, tidy
from torchhydro.reading.values.quantities import quantity_by_name
from torchhydro.reading.values.units import are_spellings

_USGS_UNITS = {"00060": "ft3/s", "00065": "ft", "00010": "C", "00045": "in"}
_ENDINGS: dict[Quantity | None, dict[str, str]] = {
    "rain": {"mm": "mm", "cm": "cm", "in": "in", "inch": "in", "inches": "in"},
    "temperature": {"c": "C", "degc": "C", "f": "F", "degf": "F", "k": "K"},
}
_STATISTIC = words.Vocabulary("(daily )?(mean|average|max|min)(imum)?|(tages)?mittel(wert)?|moyenne|summe")
_SAYS_WHAT = words.Vocabulary(
    "parm( cd| nm)?|element|measure(ment)?|type|data ?type|ts name|sensor type|exportzeitreihe|要素",
    within="param\\w*|variable|quantity|property|messgro(ss|ß)e|kenngro(ss|ß)e|grandeur|grandeza|grootheid",
)
_USGS_CODES: dict[str, Quantity] = {"60": "flow", "61": "flow", "45": "rain", "20": "temperature"}
_USGS_CODES.update(dict.fromkeys(["62", "65", "72", "62614", "62615", "62620", "63158", "63160"], "stage"))
# Codes that mean something only in their agency's column: Canada's archive and live service, and the USGS.
_CODES: dict[str, dict[str, Quantity]] = {
    "param": {"1": "flow", "2": "stage"},
    "parameter parametre": {"47": "flow", "6": "flow", "46": "stage", "3": "stage"},
    "parameter code": _USGS_CODES,
}
_SHORT_LABELS: dict[Quantity, words.Vocabulary] = {
    "flow": words.Vocabulary("qmn ?[jm]|qix ?n? ?[jm]|qin ?n? ?[jm]"),
    "stage": words.Vocabulary("hix ?n? ?[jm]|hmn ?j|riv stg|stg|wathte|waterhoogte|lake elev|res ele"),
    "rain": words.Vocabulary("ppt inc"),
}
# Fewer words than name a column, since a title also names rivers and places, and gives the height above sea level.
_IN_A_TITLE: dict[Quantity, words.Vocabulary] = {
    "flow": words.Vocabulary(
        within="discharges?|(stream ?|in)?flows?|runoff|abfluss|durchfluss|debits?|caudal(es)?|vaz(ao|oes)|portata|"
        "afvoer|vannf[oø]ring|vattenforing|przepływ|расход|流量"
    ),
    "stage": words.Vocabulary(
        within="(water|river|lake|course|mean|daily) ?levels?|stage|gau?ge height|wasserstande?|niveaux? d eau|"
        "hauteurs? d eau|nivel(es)? del? (agua|rio)|livello idrometrico|waterstand|vannstand|vattenstand|уровень|水位"
    ),
    "rain": words.Vocabulary(
        within="rainfall|(daily|hourly|total) rain|precipita\\w+|niederschlag\\w*|pluie|lluvia|chuva|pioggia|neerslag|"
        "nedb[oø]r|nederbord\\w*|осадки|降水量|雨量"
    ),
    "temperature": words.Vocabulary(within="air temperature|lufttemperatur"),
}
_ABOUT_THE_SITE = words.Vocabulary(
    "(station|site|gauge|river|messstelle\\w*|gewasser|pegel\\w*|estacion)( .*)?",
    within="zero|alert|warning|flood stage",
)


def stated_units(table: RawTable, names: list[str]) -> dict[str, str]:
    """The unit of each of the columns `names` for which the file gives one."""
    units = {}
    legend = _legend(table.preamble, tuple(names))
    for name in names:
        bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]$", name)
        code = next((unit for code, unit in _USGS_UNITS.items() if code in name.split("_")), None)
        in_name = bracketed and words.is_unit(bracketed[1]) and bracketed[1]
        if unit := table.units.get(name) or in_name or code or _unit_in(legend.get(name, "")) or _ending(name):
            units[name] = tidy(unit)
    measured = _measured(names)
    for column in table.columns:
        if column in words.UNIT and is_text(table.columns[column]) and measured:
            spellings = table.columns[column].drop_null().unique().to_pylist()
            given = [*spellings[:1], *(unit for unit in spellings if not are_spellings(unit, spellings[0]))]
            if len(given) > 1:
                row = pc.index(table.columns[column], given[1]).as_py()
                raise table.error(
                    row, f"the unit changes from {quoted(given[0])} to {quoted(given[1])}. Convert to one unit."
                )
            units |= {name: tidy(unit) for name in measured for unit in given}
    stated = re.search(r"(?im)^\W*(?:units?(?: of measure)?|einheit) ?[:=] *(\S+) *$", table.preamble)
    stated = stated or re.search(r"\bCUNIT([^|;*\s]+)", table.preamble)
    unit = table.unit or (stated and stated[1])
    return (dict.fromkeys(measured, tidy(unit)) if unit else {}) | units


def stated_quantities(table: RawTable, names: list[str]) -> dict[str, Quantity]:
    """What the columns `names` measure, for those whose own name does not say, or is too short to be trusted."""
    vague = [name for name in names if quantity_by_name(name) is None or len(words.plain(name)) <= 3]
    if not vague:
        return dict(table.quantities)
    legend = _legend(table.preamble, tuple(names))
    found = {name: quantity for name in vague if (quantity := quantity_by_name(legend.get(name, "")))}
    measured = _measured(names) or [name for name in names if name in _STATISTIC]
    unnamed = [name for name in measured if quantity_by_name(name) is None and name not in found]
    if unnamed and (quantity := _in_parameter_column(table) or _in_title(table.preamble)):
        found |= dict.fromkeys(unnamed, quantity)
    return found | table.quantities


def _ending(name: str) -> str | None:
    """The unit with which the name of a column of weather ends, as in `precip_in` or `Temp °F`."""
    *stem, last = words.plain(name).split() or [""]
    return _ENDINGS.get(quantity_by_name(name), {}).get(last) if stem else None


def _measured(names: list[str]) -> list[str]:
    """The columns that a statement about the whole table refers to."""
    return names if len(names) == 1 else [name for name in names if name in words.VALUE]


def _in_parameter_column(table: RawTable) -> Quantity | None:
    """From a column that has the same word on every row, such as `parameter_code` or `measure`."""
    for name, cells in table.columns.items():
        if name in _SAYS_WHAT and pc.count_distinct(cells).as_py() == 1:
            label = as_text(cells.drop_null()[:1])[0].as_py()
            column = "parameter code" if re.fullmatch(r"\d{5}", label) else words.plain(name)
            codes = _CODES.get(column.replace(" cd", " code"), {})
            if quantity := codes.get(label.lstrip("0")) or _of_label(label):
                return quantity
            if column == "parameter code" and label.startswith("00"):
                return "other"  # the USGS's remaining codes in this range are for the water's quality and the like
    return None


def _of_label(label: str) -> Quantity | None:
    label = label.rpartition("/")[2] if "://" in label else label
    return quantity_by_name(label) or next((kind for kind, known in _SHORT_LABELS.items() if label in known), None)


@lru_cache(maxsize=16)
def _in_title(preamble: str) -> Quantity | None:
    """From a line such as 'Parameter: Water level'; or else the one quantity that the lines above the table name."""
    lines = preamble.splitlines()[:100]
    for line in lines:
        for key, value in [*stated_facts(line), line.partition(":")[::2]]:
            if key in _SAYS_WHAT and (quantity := _of_label(value)):
                return quantity
    titles = [line for line in lines if line not in _ABOUT_THE_SITE]
    named = {quantity for quantity, known in _IN_A_TITLE.items() if any(line in known for line in titles)}
    return named.pop() if len(named) == 1 else None


@lru_cache(maxsize=16)
def _legend(preamble: str, names: tuple[str, ...]) -> dict[str, str]:
    """The description of each column that has a line above the table, as in 'RR : precipitation in 0.1 mm'."""
    lines = preamble.splitlines()
    header = max((at for at, line in enumerate(lines) if all(name in line for name in names)), default=len(lines))
    legend = {}
    for line in lines[:header]:
        found = re.match(r"[#*\s]*(?:\d+-\d+ )?([A-Za-z]\w*)(?: *[:=] *| +-? *)(\S+ .*)", line)
        if found and found[1] in names:
            legend[found[1]] = found[2]
    return legend


def _unit_in(description: str) -> str | None:
    """As in 'Precipitation (mm/day)', '(in 0.1 mm)' or 'amount in 0.1 mm'."""
    if not description:
        return None
    places = [*re.findall(r"[(\[](?:in )?([^()\[\]]+)[)\]]", description), description.rpartition(" in ")[2]]
    return next(filter(words.is_unit, map(str.strip, places)), None)
