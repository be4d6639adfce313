"""Works out which station and quantity each block of rows in a file holds, from the lines of text above it."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from torchhydro.reading import words
from torchhydro.reading.tables.cells import RULE
from torchhydro.reading.tables.table import RawTable, quoted, tidy

_STATION = words.Vocabulary(
    "pegel ?(name|nr|nummer)?|posto|stazione|station name|站名|站号|站码|测站|観測所名?|地点名?|пост|станция"
)
_RIVER = words.Vocabulary("(river|basin|catchment)( name)?")
_VARIABLE = words.Vocabulary("quantity|data ?type|messgro(ss|ß)e|kenngro(ss|ß)e|grandeza|要素")
# Fewer words than name a column of weather, since rivers are called Snow, Wind and Rainy.
_WEATHER = words.Vocabulary("rain(fall)?|precipita\\w+|niederschlag|pluie|lluvia|chuva|temperatur\\w*|evapora\\w+")
_ZRXP = {"SANR": "station number", "SNAME": "station name", "CNAME": "variable", "CUNIT": "unit"}
_ZRXP_SERIES = r"\b(?:REXCHANGE|TSPATH)([^|;*]+)"
_CONTINUED = (
    r"(?i)[-(\s]*\b(?:cont(?:inued|d|\.)|fortsetzung|suite)\W*|\b(?:page|seite|sheet|part|table) \d+(?: of \d+)?"
)
_FILLER = words.Vocabulary(
    "daily|monthly|hourly|annual|means?|average|water|gau?ge|data|values?|records?|years?|jahr|annee|ano|年|"
    "calendar|period|of|for|in|at|to|from|the|and|provisional|approved|preliminary|final|validated|raw|estimated|"
    "historical|recent|unchecked|checked|quarter|week|end|notes?|missing"
)
# Alone they are remarks, but beside another word they name a place, as in Dry Creek and Weir 2.
_PART_OF_NAME = words.Vocabulary("\\d\\d?|winter|spring|summer|autumn|fall|ice|dry|gap")


@dataclass
class Block:
    """What is known about one block of dated rows."""

    lines: list[list[str]]
    """The rows of text above the block, not counting its header."""
    years: set[str] = field(default_factory=set)
    """The years that its data cover. A title may repeat them, and they are then not part of the station's name."""
    titled: bool = True
    """Whether the last of `lines` may be a title, and is not just a remark among the rows."""


@dataclass(frozen=True)
class Heading:
    """The station, variable and unit that set one block apart from the others. Each is None if all blocks agree on
    it."""

    station: str | None = None
    variable: str | None = None
    unit: str | None = None

    def apply(self, table: RawTable) -> None:
        """Record this heading in `table`, with a note for the user."""
        table.station, table.variable, table.unit = self.station, self.variable, self.unit or table.unit
        if said := [f"the {what} {quoted(name)}" for what, name in vars(self).items() if name]:
            table.notes.append(
                f"The block from {table.place(0)} was read apart: its heading gives {' and '.join(said)}."
            )


def headings(blocks: list[Block]) -> list[Heading]:
    """The heading of each of `blocks`. A block that does not say what it holds continues the one before it."""
    facts = [dict(fact for row in block.lines for fact in _facts(row, block.years)) for block in blocks]
    if any(key.startswith("station") for key in facts[0]):  # a series is one quantity of a station
        facts = [{key: value for key, value in own.items() if key != "series"} for own in facts]
    stations, variables, units = (
        _told_apart(facts, *kinds) for kinds in ((words.STATION, _STATION), (words.PARAMETER, _VARIABLE), (words.UNIT,))
    )
    titles = _titles(blocks)
    gauges = [
        next((own[key] for key in own if key not in _RIVER and (key in words.STATION or key in _STATION)), "")
        for own in facts
    ]
    if stations is None and not gauges[0] and any(gauges):  # the first block goes by its title, if it has one
        stations = _carried([titles[0] or "unnamed", *("" if own in titles[0] else own for own in gauges[1:])])
    elif stations is None and not any(gauges[1:]):
        stations = _carried([_place(title) for title in titles], [title.strip(",;:- ") for title in titles])
    variables = variables or _carried([f"{_extreme(title)} {quantity(title)}".strip() for title in titles])
    units = units or _carried([unit_in(title) for title in titles])
    unsaid = [None] * len(blocks)
    return [Heading(*own) for own in zip(stations or unsaid, variables or unsaid, units or unsaid, strict=True)]


def is_fact(row: list[str]) -> bool:
    """Whether a row states the station, the quantity or the unit, as 'Station: Upper' does."""
    return bool(_facts(row, set()))


def stated_facts(line: str) -> list[tuple[str, str]]:
    """The keys and values in a line above a table, such as ('parameter', 'Water level')."""
    return _facts([line], set())


def looks_like_title(line: list[str], first_title: list[str]) -> bool:
    """Whether a `line` among the rows is a title and not a remark: it is a name, or is worded like `first_title`."""
    own, first = (re.findall(r"[^\W_]+", " ".join(row[:40])) for row in (line, first_title))
    alike = own[:1] == first[:1] or (len(own) == len(first) and own[-1:] == first[-1:])
    alike |= len(own) <= 2 and all(any(map(_is_quantity, title[-1:])) for title in (own, first))
    return bool(own) and (alike or not any(word.islower() and len(word) > 3 for word in own))


def _is_key(text: str) -> bool:
    return any(text in kind for kind in (words.STATION, _STATION, words.PARAMETER, _VARIABLE, words.UNIT))


def _facts(row: list[str], years: set[str]) -> list[tuple[str, str]]:
    """The keys and values in a `row` such as 'Station: Upper', 'Station,Upper', 'Gauge 12' or ZRXP's '#SANR101|*|'.

    Any of the block's `years` is left out of the values.
    """
    line = " ".join(filter(None, row[:40]))[:500].lstrip("#%/!* ")
    if re.search(r"[|;]\*[|;]| \* ", line):
        found = re.findall(rf"\b({'|'.join(_ZRXP)})([^|;*]+)", line)
        series = [("series", tidy(name)) for name in re.findall(_ZRXP_SERIES, line)]
        return [(_ZRXP[key], tidy(value)) for key, value in found] + series
    pieces = [piece.split() for piece in re.split(r"(?<![\d\s]\d)\s*[:=\uff1a]", re.sub(_CONTINUED, " ", line))]
    pairs = []
    for before, after in pairwise(pieces):
        length = next((n for n in (3, 2, 1) if _is_key(" ".join(before[-n:]))), 1)
        pairs.append((" ".join(before[-length:]), after))
        del before[-length:]  # it is no part of the value before it
    for length in (3, 2, 1):
        key, value = " ".join(pieces[0][:length]), pieces[0][length:]
        if value and _is_key(key) and (not value[0][0].islower() or (key == row[0] and len(value) < 3)):
            pairs.append((key, value))
            break
    return [
        (words.plain(key), tidy(" ".join([value[0], *_undated(value[1:], years)])).strip(",; "))
        for key, value in pairs
        if value and _is_key(key)
    ]


def _undated(parts: list[str], years: set[str]) -> list[str]:
    """The words in `parts`, without those that give a date or one of the block's `years`."""
    return [
        part
        for part in parts
        if not (years & set(re.findall(r"(?<!\d)\d{4}(?!\d)", part)) or re.search(r"\d[-/.:]\d+[-/.:]\d|\d:\d\d", part))
        and part not in words.YEAR
        and not (words.month_number(part) > 0 and years & set(parts))
    ]


def _told_apart(facts: list[dict[str, str]], *kinds: words.Vocabulary) -> list[str] | None:
    """Each block's value of whichever key of these `kinds` distinguishes the most blocks; None if none does.

    So a gauge is preferred to its river, and on a tie its number is preferred to its name.
    """
    keys = [key for key in dict.fromkeys(key for own in facts for key in own) if any(key in kind for kind in kinds)]
    choices = {key: names for key in keys if (names := _carried([own.get(key, "") for own in facts]))}
    best = max(choices, key=lambda key: (len(set(choices[key])), not key.endswith("name")), default=None)
    return None if best is None else choices[best]


def _carried(values: list[str], names: list[str] | None = None) -> list[str] | None:
    """A name for each block, repeating the previous one where a block has no value.

    Blocks with equal `values` get the same one of `names`. The result is None unless the first block has a value and
    some other block has a different one.
    """
    known: dict[str, str] = {}
    carried: list[str] = []
    for value, name in zip(values, names or values, strict=True):
        if not value and not carried:
            return None
        carried.append(known.setdefault(value.casefold(), name) if value else carried[-1])
    return carried if len(known) > 1 else None


def _titles(blocks: list[Block]) -> list[str]:
    """Each block's title: its last line of text or, if all blocks have equally many lines, those that differ."""
    texts = []
    for block in blocks:
        rows = [row for row in block.lines if block.titled and not is_fact(row)]
        lines = [" ".join(filter(None, row[:40]))[:300].strip("#%/!*=- ") for row in rows]
        lines = [line for line in lines if not re.fullmatch(RULE, line) and not _is_remark(line)]
        texts.append([" ".join(_undated(re.sub(_CONTINUED, " ", line).split(), block.years)) for line in lines])
    if len({len(lines) for lines in texts}) > 1:
        # A last line that all share and that names no place, such as 'Daily means', hides the title above it.
        while all(len(lines) > 1 and lines[-1] == texts[0][-1] for lines in texts) and not _place(texts[0][-1]):
            texts = [lines[:-1] for lines in texts]
        return [tidy(" ".join(lines[-1:])) for lines in texts]
    shared = set.intersection(*map(set, texts))
    return [tidy(" ".join(line for line in lines if line not in shared)) for lines in texts]


def _is_remark(line: str) -> bool:
    """Whether `line` is no title, but a total under the previous block, the time of the download, or the like."""
    label = re.match(r"(\D{0,30})[-\d.,\s]+$", line)
    return line in words.BOOKKEEPING or bool(label and label[1] in words.SUMMARY and len(label[1].split()) <= 2)


def _is_quantity(word: str) -> bool:
    return len(word) > 1 and not words.is_unit(word) and (word in words.FLOW_OR_STAGE or word in _WEATHER)


def quantity(title: str) -> str:
    """The word of a title that says what was measured."""
    return next(filter(_is_quantity, re.findall(r"(?i)gau?ge height|[^\W\d_]+", _without_unit(title))), "")


def _extreme(title: str) -> str:
    """The word such as "max" in `title`, if any. A quantity's maxima or minima are a different series from its
    means."""
    found = re.search(r"(?i)\b(max|min)(imum|ima)?\b", title) if quantity(title) else None
    return found[0] if found else ""


def unit_in(title: str) -> str:
    """The first unit that a title gives in brackets, or ''."""
    return next(filter(words.is_unit, re.findall(r"[(\[]([^()\[\]]+)[)\]]", title)), "")


def _without_unit(title: str) -> str:
    return re.sub(rf"[(\[]{re.escape(unit_in(title))}[)\]]", " ", title)


def _place(title: str) -> str:
    """The words of `title` that name a place, once its quantity, unit and filler words are removed."""
    parts = re.findall(r"[^\W_]+", _without_unit(title).replace(quantity(title) or "\n", " "))
    kept = [part for part in parts if part not in _FILLER and not _is_quantity(part)]
    return "" if all(part in _PART_OF_NAME for part in kept) else " ".join(kept)
