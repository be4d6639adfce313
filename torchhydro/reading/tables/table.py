"""A table as it was found in any kind of source, before its cells have a meaning."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.errors import TorchHydroError
from torchhydro.reading.record import Quantity


@dataclass
class RawTable:
    label: str
    """The source, as messages name it."""
    columns: dict[str, pa.Array]
    """Trimmed text, numbers or timestamps. An empty cell is null."""
    lines: np.ndarray
    line_word: str = "line"
    has_header: bool = True
    separator: str = ""
    preamble: str = ""
    station: str | None = None
    variable: str | None = None
    """What the values are, where a heading says so rather than a column's name."""
    unit: str | None = None
    """Likewise."""
    units: dict[str, str] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    """What columns measure, where the format itself says so."""
    layout: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def place(self, row: int | np.integer) -> str:
        return f"{self.line_word} {self.lines[row]}"

    def cell(self, name: str, row: int | np.integer) -> str:
        value = self.columns[name][int(row)].as_py()
        return quoted("" if value is None else str(value))

    def error(self, row: int | np.integer, problem: str) -> TorchHydroError:
        return TorchHydroError(f"{self.label}, {self.place(row)}: {problem}")

    def take(self, rows: np.ndarray) -> "RawTable":
        return replace(
            self,
            columns={name: column.take(rows) for name, column in self.columns.items()},
            lines=self.lines[rows],
            units=dict(self.units),
            layout=list(self.layout),
            notes=list(self.notes),
        )


def tidy(text: str) -> str:
    """On one line, with accents composed, and without stray spaces or characters that would drive a terminal."""
    return "".join(filter(str.isprintable, " ".join(unicodedata.normalize("NFC", text).split())))


def quoted(text: str) -> str:
    return f"'{tidy(text[:60])}{'...' if len(text) > 60 else ''}'"


def counted(count: int | np.integer, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def distinct_names(names: Iterable[str], notes: list[str]) -> list[str]:
    """A name for every column: blank ones by position, repeated ones numbered."""
    given = [tidy(name) or f"column_{position}" for position, name in enumerate(names, 1)]
    taken, seen, result = set(given), Counter[str](), []
    for name in given:
        seen[name] += 1
        unique = name
        if seen[name] > 1:
            while (unique := f"{name}_{seen[name]}") in taken:
                seen[name] += 1
            taken.add(unique)
            notes.append(f"Another column is also named {quoted(name)}; it is called {quoted(unique)}.")
        result.append(unique)
    return result


def is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def as_text(column: pa.Array) -> pa.Array:
    """Cells as they would be typed: whole numbers without a point, and empty cells as ''."""
    if pa.types.is_floating(column.type):
        values = column.drop_null().to_numpy()
        if np.all((np.abs(values) < 2**53) & (values == np.round(values))):
            column = column.cast(pa.int64())
    return column.cast(pa.large_string()).fill_null("")


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match `pattern` from start to end, in any letter case."""
    found = pc.match_substring_regex(text, f"^(?:{pattern})$", ignore_case=True)
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def whole_numbers(text: pa.Array) -> np.ndarray:
    """Unsigned whole numbers, and -1 for any other cell."""
    whole = matches(text, r"\d{1,15}(\.0*)?")
    return pc.if_else(whole, text, "-1").cast(pa.float64()).to_numpy().astype(np.int64)


def spread(column: pa.Array, count: int = 40) -> list[str]:
    """A few filled cells from all over a column."""
    filled = column.drop_null() if column.null_count else column
    cells = filled.take(_evenly_spaced(len(filled), count))
    return (cells if is_text(cells) else as_text(cells)).to_pylist()


@lru_cache(maxsize=16)
def _evenly_spaced(length: int, count: int) -> pa.Array:
    return pa.array(np.linspace(0, length - 1, min(count, length)).astype(np.int64))
