"""A fast path for long text files whose rows are all alike and have dates such as 2024-01-31 or 2024/01/31.

The caller reads the file's head in the ordinary way, and `extend` reads the rest with Arrow's CSV reader.
"""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from torchhydro.reading import limits, words
from torchhydro.reading.tables.cells import COMMENT, is_date
from torchhydro.reading.tables.table import RawTable, is_text, matches, tidy

_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")
_ROWS_IN_HEAD = 25
_BLOCK = 1 << 18  # bytes that stay in the processor's cache


def head_length(text: str) -> int | None:
    """The number of characters up to the end of the first 25 dated lines in a row; None if little or nothing
    follows."""
    run = length = 0
    for line in text[:100_000].split("\n", 1000)[:-1]:
        length += len(line) + 1
        run = run + 1 if _ISO_DATE.search(line) and not line.startswith("#") else 0
        if run == _ROWS_IN_HEAD:
            return length if len(text) > 2 * length else None
    return None


def plain_head(text: str, label: str) -> RawTable | None:
    """The table in a text that is one line of names and then dated rows, which needs no search for its layout.

    None unless that is plain: the first column is named for the dates, and no name or cell is quoted or out of line.
    """
    header, *lines = text.removesuffix("\n").split("\n")
    if (found := _plain_header(header)) is None or '"' in text:
        return None
    separator, names = found
    rows = [line.split(separator) for line in lines]
    if any(len(row) != len(names) or not _ISO_DATE.match(row[0]) for row in rows):
        return None
    cells = (
        pa.array([cell.strip() or None for cell in column], pa.large_string()) for column in zip(*rows, strict=True)
    )
    return RawTable(
        label,
        dict(zip(names, cells, strict=True)),
        np.arange(2, len(rows) + 2),
        separator=separator,
        preamble=" ".join(names)[:300],
        layout=["header on line 1, data from line 2"],
    )


@lru_cache(maxsize=64)
def _plain_header(line: str) -> tuple[str, list[str]] | None:
    """The separator and the names, if there is one kind of separator and the names differ and start with letters."""
    separators = [mark for mark in ",;\t|" if mark in line]
    if len(separators) != 1:
        return None
    names = line.split(separators[0])
    are_names = all(name[:1].isalpha() and name == tidy(name) and not is_date(name) for name in names)
    is_plain = are_names and len(set(names)) == len(names) <= 200 and names[0] in words.DATE
    return (separators[0], names) if is_plain else None


def extend(head: RawTable, rest: memoryview) -> RawTable | None:
    """The table `head` with the rows in `rest`, which is UTF-8, appended.

    Returns None if any row is unusual, so that the caller reads the whole file in the ordinary way.
    """
    names = list(head.columns)
    dated = [name for name in names if _as_times(head.columns[name]) is not None]
    if not dated or head.separator == " ":
        return None
    tail = bytes(rest[-1000:])
    rest = rest[: len(rest) - len(tail) + len(tail.rstrip(b"\n"))]
    blocks = (np.frombuffer(rest[at : at + _BLOCK], np.uint8) for at in range(0, len(rest), _BLOCK))
    count = sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks) + 1
    limits.check_shape(len(head.lines) + count, len(names), head.label)
    columns, times = dict(head.columns), _as_times(head.columns[dated[0]])
    settled = times is not None and len(dated) == 1 and times.type.tz is None  # so they need no second parsing
    if settled and "/" not in columns[dated[0]][0].as_py():
        columns[dated[0]] = times
    try:
        body = csv.read_csv(
            pa.BufferReader(pa.py_buffer(rest)),
            csv.ReadOptions(column_names=names, use_threads=False),
            csv.ParseOptions(delimiter=head.separator),
            csv.ConvertOptions(
                column_types={name: column.type for name, column in columns.items()},
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if body.num_rows != count:
        return None
    columns = {name: _trimmed(pa.concat_arrays([columns[name], *body[name].chunks])) for name in names}
    if (times := _as_times(columns[dated[0]])) is None:
        return None
    if settled:
        columns[dated[0]] = times
    if any(is_text(cells) and ord('"') in _bytes(cells) for cells in columns.values()):
        return None
    if dated[0] != names[0] and matches(columns[names[0]].unique(), COMMENT).any():
        return None
    first = head.lines[-1] + 1
    return replace(head, columns=columns, lines=np.append(head.lines, np.arange(first, first + count)))


def _as_times(cells: pa.Array) -> pa.Array | None:
    """`cells` as timestamps, or None unless they are all dates with the year first."""
    first = str(cells[0].as_py())
    if cells.null_count or not _ISO_DATE.match(first):
        return None
    if "/" in first:
        cells = pc.replace_substring(cells, "/", "-")
    try:
        return cells.cast(pa.timestamp("us", "UTC" if re.search(r"(Z|:\d\d[+-][\d:]+)$", first) else None))
    except pa.ArrowInvalid:
        return None


def _bytes(cells: pa.Array) -> np.ndarray:
    return np.frombuffer(cells.buffers()[2], np.int8)


def _trimmed(cells: pa.Array) -> pa.Array:
    """`cells` without surrounding spaces, and with null for any that are then empty."""
    # As signed bytes, spaces and everything outside ASCII are 32 or less.
    if not is_text(cells) or _bytes(cells).min(initial=127) > 32:
        return cells
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(cells, ""), None, cells)
