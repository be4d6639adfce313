"""`RawTable`, which every file format is read into before its cells are interpreted, and helpers for its columns."""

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
    """Named columns of cells, with what the file said about them."""

    label: str
    """What messages call the file or sheet."""
    columns: dict[str, pa.Array]
    """Each column as trimmed text, numbers or timestamps. An empty cell is null."""
    lines: np.ndarray
    """The line of the file that each row came from, counted from 1."""
    line_word: str = "line"
    has_header: bool = True
    separator: str = ""
    preamble: str = ""
    """The text above the table."""
    station: str | None = None
    variable: str | None = None
    """What the values measure, if a heading says so in place of a column's name."""
    unit: str | None = None
    """The values' unit, if a heading gives it."""
    units: dict[str, str] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    """What columns measure, where the format itself says so."""
    layout: list[str] = field(default_factory=list)
    """Phrases on how the file was laid out, which `inspect` shows."""
    notes: list[str] = field(default_factory=list)
    """Sentences for the user on what was assumed or changed."""

    def place(self, row: int | np.integer) -> str:
        """Where `row` is in the file, such as "line 12", for a message."""
        return f"{self.line_word} {self.lines[row]}"

    def cell(self, name: str, row: int | np.integer) -> str:
        """The cell of column `name` in `row`, quoted for a message."""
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
    """`text` on one line, with its accents composed, and without extra spaces or control characters."""
    return "".join(filter(str.isprintable, " ".join(unicodedata.normalize("NFC", text).split())))


def quoted(text: str) -> str:
    """A name or a cell as a message shows it: in quotes, and cut short if it is long."""
    return f"'{tidy(text[:60])}{'...' if len(text) > 60 else ''}'"


def counted(count: int | np.integer, thing: str) -> str:
    """Such as '1 row' or '1,200 rows'."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def distinct_names(names: Iterable[str], notes: list[str]) -> list[str]:
    """`names` made unique: a blank one is named by its position, and a repeated one is numbered, with a note."""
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
    """Up to `count` non-empty cells, evenly spaced through `column`, as text."""
    filled = column.drop_null() if column.null_count else column
    cells = filled.take(_evenly_spaced(len(filled), count))
    return (cells if is_text(cells) else as_text(cells)).to_pylist()


@lru_cache(maxsize=16)
def _evenly_spaced(length: int, count: int) -> pa.Array:
    return pa.array(np.linspace(0, length - 1, min(count, length)).astype(np.int64))
