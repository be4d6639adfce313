"""Reads columns of text as numbers, allowing for decimal commas, thousands separators and words for "missing"."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.config.reading import ReadOptions
from torchhydro.reading import words
from torchhydro.reading.record import NO_VALUES
from torchhydro.reading.tables.cells import SHEET_ERROR
from torchhydro.reading.tables.table import RawTable, counted, is_text, matches, quoted
from torchhydro.reading.values.missing import note_missing, without_codes
from torchhydro.utils.shell import setting

_NO_VALUE = (
    rf"{SHEET_ERROR}|[^\pL\pN]*|n/?a|nan|null|none|nd|n\.[ad]\.?|m|missing|no ?data|gap|ice|eqp|ssn|bkw|dis|dry|fld|"
    r"mnt|pr|rat|zfl|tst|lücke|luecke|[-+]?inf(?:inity)?"
)
_FLAGGED = r"^(?:[eE*] ?)?([-+]?[\d.,]*\d)(?:[ _]?(?:[ABEPRe]|\*+)| ?\([A-Za-z]\))?$"
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_SPACE = r"[ '\x{a0}\x{202f}\x{2009}\x{2019}]"


def _spelling(point: str, group: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_SPACE})\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?"


_SPELLINGS = {"point": _spelling(r"\.", ","), "comma": _spelling(",", r"\.")}


@dataclass
class Unread:
    """Why a column gave no numbers."""

    reason: str
    spoiled: bool = False
    """True if the column is a measurement with an unreadable cell; False if it is not a column of numbers at all."""


def read_numbers(table: RawTable, names: list[str], options: ReadOptions) -> dict[str, np.ndarray | Unread]:
    """Each column as float64 with NaN where missing, or the reason why it cannot be."""
    declared = re.findall(
        r"(?i)(?:missing|no.?data|fehlwert|rinval)[^\n\d]{0,40}?(-\d+(?:\.\d+)?)\b(?!-)", table.preamble
    )
    missing = [*options.missing, *declared]
    results: dict[str, np.ndarray | Unread] = {}
    spelled = {}
    for name in names:
        values = _plain_numbers(table.columns[name], options)
        if values is None:
            spelled[name] = _Spelled(table.columns[name], missing)
        else:
            results[name] = values
    marks = {column.mark for column in spelled.values()} - {None}
    if spelled and any(_has_fractions(values) for values in results.values() if isinstance(values, np.ndarray)):
        marks.add("point")
    for name, column in spelled.items():
        results[name] = column.read(table, name, options.decimal or column.mark, marks)
    for name, result in results.items():
        if isinstance(result, np.ndarray):
            values = without_codes(table, name, result, missing)
            results[name] = Unread(NO_VALUES) if values is None else values
    return {name: results[name] for name in names}


def _has_fractions(values: np.ndarray) -> bool:
    return bool((values > np.floor(values)).any())


def _plain_numbers(column: pa.Array, options: ReadOptions) -> np.ndarray | None:
    """The fast path: `column` as floats if it holds only plain numbers with no doubt about their mark; else None."""
    if is_text(column) and options.decimal == "comma":
        return None
    try:
        column[:1000].cast(pa.float64())  # Arrow goes on after a failure, and slowly
        values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    if not is_text(column):
        return values
    for part in (column[:50], column):  # the first rows usually show that the points do not mark thousands
        with_point = part.filter(pc.match_substring(part, "."))
        if any(not _GROUPED.fullmatch(cell) for cell in with_point[:200].to_pylist()):
            return values
    return None if len(with_point) else values


class _Spelled:
    """A column that holds words, or numbers whose decimal mark must be worked out. Each distinct text is read once."""

    def __init__(self, column: pa.Array, missing: list[str]) -> None:
        self.missing = missing
        coded = column.fill_null("").dictionary_encode()
        self.codes = coded.indices.to_numpy()
        self.counts = np.bincount(self.codes, minlength=len(coded.dictionary))
        self.given = text = coded.dictionary
        if not pc.all(pc.string_is_ascii(text)).as_py():
            text = pa.array([unicodedata.normalize("NFKC", cell) for cell in text.to_pylist()], text.type)
            text = pc.replace_substring_regex(text, r"^[\x{2212}\x{2013}]", "-")
        text = pc.replace_substring_regex(text, "^['=]", "")  # how spreadsheets keep a number as text
        text = pc.replace_substring_regex(text, r"^([\d.,]*\d)-$", r"-\1")
        self.text = pc.replace_substring_regex(text, _FLAGGED, r"\1")
        self.flagged = pc.not_equal(self.text, text).to_numpy(zero_copy_only=False)
        listed = pc.is_in(pc.utf8_lower(self.given), pa.array([word.strip().lower() for word in missing], text.type))
        self.absent = matches(text, _NO_VALUE) | listed.to_numpy(zero_copy_only=False)
        self.fits = {mark: matches(self.text, pattern) & ~self.absent for mark, pattern in _SPELLINGS.items()}
        point, comma = (self.counts[fit].sum() for fit in self.fits.values())
        self.mark = "point" if point > comma else "comma" if comma > point else None

    def _row(self, spellings: np.ndarray) -> np.integer:
        """The first row whose text is among those selected by the mask `spellings`."""
        return np.argmax(spellings[self.codes])

    def read(
        self, table: RawTable, name: str, mark: str | None, marks_elsewhere: set[str | None]
    ) -> np.ndarray | Unread:
        """The column's values, or why it has none.

        `mark` is its decimal mark, "point" or "comma", if that is known. `marks_elsewhere` are those of the other
        columns.
        """
        numeric = self.fits["point"] | self.fits["comma"]
        others = ~numeric & ~self.absent
        wordy = others & ~matches(self.text, r".*\d.*")
        is_measurement = (name in words.FLOW_OR_STAGE or name in words.VALUE) and (~self.absent & ~wordy).any()
        figures = self.counts[numeric | (others & matches(self.text, r"[<>~(\[] ?-?[\d.,]+[)\]]?"))].sum()
        if 2 * figures < self.counts[~self.absent].sum() and not is_measurement:
            row = self._row(others)
            return Unread(f"it holds text, such as {table.cell(name, row)} on {table.place(row)}")
        mark = mark or self._settle(table, name, marks_elsewhere)
        if (faulty := ~self.fits[mark] & ~self.absent & ~wordy).any():
            row = self._row(faulty)
            cell, written = table.cell(name, row), self.given[int(self.codes[row])].as_py()
            kind = f"a number with a decimal {mark}, as the others are" if numeric[self.codes[row]] else "a number"
            return Unread(
                f"{cell} on {table.place(row)} of {table.label} is not {kind}. "
                f"Correct it, or count it as missing with {setting('data.missing', [*self.missing, written])}",
                spoiled=True,
            )
        digits = pc.replace_substring_regex(self.text, rf"{_SPACE}|\+|{',' if mark == 'point' else '[.]'}", "")
        digits = pc.if_else(self.fits[mark], pc.replace_substring(digits, ",", "."), "nan")
        if mark == "comma" and (said := "decimal commas") not in table.layout:
            table.layout.append(said)
        blank = pc.equal(self.given, "").to_numpy(zero_copy_only=False)
        if (dropped := np.flatnonzero(~self.fits[mark] & ~blank)).size and numeric.any():
            found = Counter(dict(zip(self.given.take(dropped).to_pylist(), self.counts[dropped].tolist(), strict=True)))
            note_missing(table, name, found)
        if (flagged := self.flagged & self.fits[mark]).any():
            table.notes.append(
                f"{quoted(name)}: a flag was taken off {counted(self.counts[flagged].sum(), 'value')}, such as "
                f"{table.cell(name, self._row(flagged))}."
            )
        return digits.cast(pa.float64()).to_numpy()[self.codes]

    def _settle(self, table: RawTable, name: str, marks_elsewhere: set[str | None]) -> str:
        """Decide the decimal mark of a column whose cells fit both, such as 1,234 or 1.234, or ask for
        `data.decimal`."""
        both = self.fits["point"] & self.fits["comma"]
        points, commas = both & matches(self.text, r".*\..*"), both & matches(self.text, ".*,.*")
        if not (points.any() or commas.any()):
            return "point"
        hundreds = (both & matches(self.text, r"[1-9]\d\d")).any()  # 950 beside 1.020 suggests thousands
        row = self._row(points | commas)
        if len(marks_elsewhere) == 1:
            [mark] = marks_elsewhere
            if mark and not (commas.any() and mark == "point" and table.separator == ";" and not hundreds):
                return mark
        if not commas.any() and not hundreds:
            if table.separator == ";":
                table.notes.append(
                    f"{quoted(name)}: the point in {table.cell(name, row)} was read as a decimal point. "
                    "If it marks thousands, set data.decimal=comma."
                )
            return "point"
        if not points.any() and hundreds and table.separator == ",":
            return "point"
        raise table.error(
            row,
            f"{table.cell(name, row)} in {quoted(name)} is ambiguous: its mark may set off decimals or thousands. "
            "Set data.decimal=point or data.decimal=comma to say which is the decimal mark.",
        )
