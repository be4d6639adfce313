"""Reads a text file: finds its separator, splits its lines into cells, and finds the tables in them."""

import csv
import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits, words
from torchhydro.reading.sources import uniform
from torchhydro.reading.sources.decoding import decode
from torchhydro.reading.sources.fixed_width import ghcn_as_csv, split_by_ruler
from torchhydro.reading.sources.yearbook import HEADER_REACH, MOST_ROWS, find_axis, yearbook_tables
from torchhydro.reading.tables.cells import Anchor, Cells, find_anchor, is_clock, is_date, is_number, sample_rows
from torchhydro.reading.tables.layout import find_tables, rows_with_dates
from torchhydro.reading.tables.site_history import without_site_history
from torchhydro.reading.tables.table import RawTable, matches

SPACES = " "
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", SPACES: "spaces"}
_BREAK = "\x1f"  # stands for the separator once quotes have been dealt with
_TOKEN = re.compile(r'"[^"]*"|\S+', re.ASCII)
_SEVERAL = re.compile(r".{0,40}?\d([ ,]+-?\d|[\t;|])")
_ONE_NUMBER = re.compile(r"[-+]?(\d+|\d{1,3}([ ,.]\d{3})+)([.,]\d+)?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"


def read_text(data: bytes, label: str, options: ReadOptions) -> list[RawTable]:
    """The tables in the bytes of a text file. `label` names the file in messages."""
    notes: list[str] = []
    text, encoding = decode(data, options.encoding, label, notes)
    if not text or text.isspace():
        raise TorchHydroError(f"{label} is empty. Download or export it again.")
    if re.match(r'\s*(<(!doctype|html|\?xml)|\[?\s*\{\s*"|%PDF)', text[:200], re.IGNORECASE):
        raise TorchHydroError(f"{label} is a web page, XML, JSON or PDF, not a table. Download the record as CSV.")
    if (as_csv := ghcn_as_csv(text)) is not None:
        [table] = _read_lines(as_csv, label, options)
        return [replace(table, lines=table.lines - 1, layout=["GHCN-Daily text"], notes=notes)]
    tables = _read_uniform(text, data, label, options) or _read_lines(text, label, options)
    for table in tables:
        table.layout.insert(0, f"{encoding} text, separated by {_SEPARATORS[table.separator]}")
        table.notes[:0] = notes
    return tables


def _read_uniform(text: str, data: bytes, label: str, options: ReadOptions) -> list[RawTable] | None:
    """The fast path for a long file whose rows are all alike; None if this file needs `_read_lines`."""
    if options.date_format or (length := uniform.head_length(text)) is None:
        return None
    if (head := uniform.plain_head(text[:length], label)) is None:
        try:
            [head, *others] = _read_lines(text[:length], label, options)
        except TorchHydroError:
            return None
        if others or head.lines[-1] != text.count("\n", 0, length):
            return None
    unchanged = len(text) == len(data) and text.isascii() and b"\r" not in data
    whole = uniform.extend(head, memoryview(data if unchanged else text.encode())[len(text[:length].encode()) :])
    return None if whole is None else [whole]


def _read_lines(text: str, label: str, options: ReadOptions) -> list[RawTable]:
    limits.check_shape(text.count("\n"), 1, label)
    lines = pc.split_pattern(pa.array([text.replace(_BREAK, " ")], pa.large_string()), "\n").flatten()
    if '"' in text:
        lines = _rejoin_quoted(_unwrapped(lines))
    if (mark := _separator_of_yearbook(lines)) is not None:
        rows = [_split_line(line, mark) for line in lines.to_pylist()]
        cells = Cells(pa.array(rows, pa.list_(pa.large_string())))
        if pages := yearbook_tables(cells, label, options, lines if mark == SPACES else None, "line"):
            return [replace(table, separator=mark) for table in pages]
    if ruled := split_by_ruler(lines):
        return [replace(table, separator=SPACES) for table in find_tables(ruled, label, options)]
    separator = _find_separator([line[:5000] for line in lines.take(sample_rows(len(lines))).to_pylist()])
    if separator == SPACES:
        cells = _split_at_spaces(lines, label)
    else:
        limits.check_shape(1, pc.max(pc.count_substring(lines, separator)).as_py() + 1, label)
        cells = _split_quoted(lines, separator) if '"' in text else Cells(pc.split_pattern(lines, separator))
    tables = find_tables(cells, label, options, lines if separator == SPACES else None)
    for table in tables:
        table.separator = separator
    return tables


def _split_line(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return [token.strip('"') for token in _TOKEN.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    if cells is None or line.count('"') % 2:  # a stray quote must not swallow the cells after it
        cells = line.replace('"', "").split(separator)
    return [cell.strip() for cell in cells]


def _find_separator(sample: list[str]) -> str:
    """The one that sets dates apart in the most lines."""
    support: dict[str, float] = {}
    for separator in _SEPARATORS:
        if separator == SPACES and 2 * max(support.values()) > len(sample):
            break
        if separator == SPACES and not max(support.values()) and (announced := _separator_of_header(sample)):
            return announced
        rows = [_split_line(line, separator) for line in sample if separator in line]
        anchor = find_anchor(rows)
        whole = sum(not any(map(_is_run_together, row[:20])) for row in rows) / max(len(rows), 1)
        support[separator] = 0.0 if anchor is None else anchor.support * (0.1 + 0.9 * whole**2)
        support[separator] *= 0.45 if separator == SPACES else 1  # dates and titles hold spaces too
    best = max(support, key=support.__getitem__)
    if not support[best]:
        return next((mark for mark in _SEPARATORS if 2 * sum(mark in line for line in sample) >= len(sample)), ",")
    if best == "," and _commas_are_decimal(sample):
        return SPACES
    spaced_dates = sum(bool(re.match(r" *(\d+ +)?\d{4} +\d\d? +\d\d?[ \t]", line)) for line in sample)
    return SPACES if best == "\t" and 2 * spaced_dates > support[best] else best


def _separator_of_yearbook(lines: pa.Array) -> str | None:
    """The separator under which one of the first lines is a yearbook's header of months or days; otherwise None."""
    for line in lines[:HEADER_REACH].to_pylist() if len(lines) <= MOST_ROWS else []:
        if len(line) < 1000 and not re.match(r"#|.{0,30}\d[-/.]\d+[-/.]\d|\W*\d+[-/.]\d", line):
            for mark in _SEPARATORS:
                if line.count(mark) >= 4 and find_axis(_split_line(line, mark)):
                    return mark
    return None


def _separator_of_header(sample: list[str]) -> str | None:
    """The separator under which the header has a word for the date. It serves if the dates are not recognised."""
    for mark in "\t;,|":
        lines = [line for line in sample if mark in line and not line.startswith("#")]
        if 2 * len(lines) > len(sample) and any(cell in words.DATE for cell in _split_line(lines[0], mark)):
            return mark
    return None


def _is_run_together(cell: str) -> bool:
    """Whether a cell looks like several, as it does when a line is split at the wrong mark."""
    return bool(_SEVERAL.match(cell)) and not (_ONE_NUMBER.fullmatch(cell) or is_date(cell) or is_clock(cell))


def _commas_are_decimal(sample: list[str]) -> bool:
    """Whether the lines are separated by spaces and have decimal commas.

    Split at its comma, '13.01.2020 12,5' would be misread as noon and a value of 5.
    """
    rows = [at for at, line in enumerate(sample) if line.lstrip()[:1].isdigit()]
    spaced = re.compile(r"\s*[^\s,]+(\s+(-?[\d.]+,\d+|[^\s,]+))+\s*")
    if not rows or (rows[0] and "," in sample[rows[0] - 1]) or re.match(r"\s*\S+ +\S+ +\d{4},", sample[rows[0]]):
        return False
    return all(spaced.fullmatch(sample[at]) for at in rows) and is_date(sample[rows[0]].split()[0])


def _replace(lines: pa.Array, changes: dict[int, str]) -> pa.Array:
    if not changes:
        return lines
    changed = np.zeros(len(lines), bool)
    changed[list(changes)] = True
    return pc.replace_with_mask(lines, pa.array(changed), pa.array([changes[i] for i in sorted(changes)], lines.type))


def _unwrapped(lines: pa.Array) -> pa.Array:
    """Remove the quotes round each whole line, which a spreadsheet adds if it opened the file as one column."""
    wrapped = r'"((?:[^"]|"")*)"'
    if not all(matches(part, f'{wrapped}|[^",;\t]*').all() for part in (lines[:50], lines)):
        return lines
    return pc.replace_substring(pc.replace_substring_regex(lines, f"^{wrapped}$", r"\1"), '""', '"')


def _rejoin_quoted(lines: pa.Array) -> pa.Array:
    """Join a quoted cell that spans several lines on to its first line, unless that would swallow a row of data."""
    unclosed = np.flatnonzero(pc.count_substring(lines, '"').to_numpy() % 2).tolist()
    changes: dict[int, str] = {}
    for first, last in pairwise(unclosed):
        if first in changes or last - first > 20:
            continue
        parts = lines[first : last + 1].to_pylist()
        opens = re.search(r'(^|[,;\t|]) *"[^"]*$', parts[0])
        swallowed = [_split_line(part.partition('"')[0], mark) for part in parts[1:] for mark in ",;\t|"]
        if opens and find_anchor(swallowed) is None:
            changes |= dict.fromkeys(range(first, last + 1), "") | {first: " ".join(parts)}
    return _replace(lines, changes)


def _split_quoted(lines: pa.Array, separator: str) -> Cells:
    hard = np.flatnonzero(~matches(lines, f'[^"]*(?:"[^"{separator}]*"[^"]*)*'))
    split = (_BREAK.join(_split_line(line, separator)) for line in lines.take(hard).to_pylist())
    easy = pc.replace_substring(pc.replace_substring(lines, '"', ""), separator, _BREAK)
    return Cells(pc.split_pattern(_replace(easy, dict(zip(hard.tolist(), split, strict=True))), _BREAK))


def _split_at_spaces(lines: pa.Array, label: str) -> Cells:
    if matches(lines[:400], r"\d{6} \d .*").any() and matches(lines[:400], r"\d{4} \d{3} .*").any():
        # Fortran's I4,I2,I2, as in MOPEX: '1948 110' is 10 January.
        for pattern in (r"^(\d{4}) (\d[ \d]\d )", r"^(\d{6}) (\d )"):
            lines = pc.replace_substring_regex(lines, pattern, r"\10\2")
    # Spaces inside a date or a time become other characters of the same width, so that columns stay in line.
    for pattern, joined in (
        (rf"(?i)(^|\s)(\d\d?) ({_MONTH}) (\d{{4}}|\d\d)(\s|$)", r"\1\2-\3-\4\5"),
        (rf"(?i)(^|\s)({_MONTH}) (\d\d?,?) (\d{{4}})(\s|$)", r"\1\2-\3-\4\5"),
        (r"(?i)(:\d\d) ([ap]m)\b", r"\1\2 "),
    ):
        lines = pc.replace_substring_regex(lines, pattern, joined)
    split = pc.replace_substring_regex(pc.utf8_trim_whitespace(lines), r"[ \t]+", _BREAK)
    with_quotes = np.flatnonzero(matches(lines, '.*".*')).tolist()
    split = _replace(split, {i: _BREAK.join(_split_line(lines[i].as_py(), SPACES)) for i in with_quotes})
    cells = Cells(pc.split_pattern(split, _BREAK))
    limits.check_shape(1, cells.widths.max(), label)
    anchor = find_anchor([cells.row(i) for i in sample_rows(len(cells))])
    if anchor is None:
        return cells
    changes = _place_short_rows(lines, cells, anchor, label)
    return Cells(pc.split_pattern(_replace(split, changes), _BREAK)) if changes else cells


def _names_dates(row: list[str], anchor: Anchor) -> bool:
    return len(row) > anchor.column + 1 and words.names_time(row[anchor.column])


def _place_short_rows(lines: pa.Array, cells: Cells, anchor: Anchor, label: str) -> dict[int, str]:
    """Restore the blank cells in a file that is separated by spaces, from where the other cells stand on the line.

    Returns the corrected lines by row number, with `_BREAK` between their cells.
    """
    rows = np.flatnonzero(without_site_history(cells, rows_with_dates(cells, anchor)))
    headers = [at for at in np.setdiff1d(np.arange(min(len(cells), 100)), rows) if _names_dates(cells.row(at), anchor)]
    if headers and np.count_nonzero(rows < headers[0]) <= min(20, len(rows) // 5):
        rows = rows[rows > headers[0]]  # those above the header are dates in the title
    widths = cells.widths[rows]
    if not len(rows) or widths.min() == widths.max():
        return {}
    longest = [cells.row(i) for i in rows[np.argsort(-widths, kind="stable")[:200]]]
    numeric = max((at + 1 for row in longest for at, cell in enumerate(row) if is_number(cell)), default=0)
    width = Counter(widths[widths >= numeric].tolist()).most_common(1)[0][0]
    full = rows[widths == width]
    spans = [
        [token.span() for token in _TOKEN.finditer(line.expandtabs())]
        for line in lines.take(full[sample_rows(len(full))]).to_pylist()
    ]
    edges = np.array([row for row in spans if len(row) == width]).reshape(-1, width, 2)
    starts, ends = edges[..., 0].min(axis=0, initial=2**30), edges[..., 1].max(axis=0, initial=0)
    aligned = bool(np.all(starts[1:] > ends[:-1]))
    changes = {}
    for index in rows[widths < width].tolist():
        line, row = lines[index].as_py().expandtabs(), cells.row(index)
        under = [np.flatnonzero((starts < t.end()) & (ends > t.start())).tolist() for t in _TOKEN.finditer(line)]
        if line.count(" ") == width - 1 and len(starts) and "  " not in lines[int(full[0])].as_py():
            changes[index] = line.replace(" ", _BREAK)
        elif aligned and all(len(at) == 1 for at in under) and len({at[0] for at in under}) == len(row):
            placed = {at[0]: cell for at, cell in zip(under, row, strict=False)}
            changes[index] = _BREAK.join(placed.get(at, "") for at in range(width))
        elif any(is_number(cell) and not is_date(cell) for cell in row[anchor.column + 1 :]) and not (
            len(row) >= numeric and is_number(row[numeric - 1])
        ):
            raise TorchHydroError(
                f"{label}, line {index + 1} has {len(row)} cells where others have {width}, and spaces do not show "
                "which is blank. Write NaN in the blank cell, or save the table as CSV."
            )
    return changes
