"""A fast path for long text files whose rows are all alike and have dates such as 2024-01-31 or 2024/01/31.

The caller reads the file's head in the ordinary way, and `extend` reads the rest with Arrow's CSV reader.
"""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from torchhydro.reading import limits
from torchhydro.reading.tables.cells import COMMENT
from torchhydro.reading.tables.table import RawTable, is_text, matches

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
