"""Finds the names and units of a table's columns in the rows above its data."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import takewhile

from torchhydro.reading import words
from torchhydro.reading.tables.cells import RULE, is_clock, is_comment, is_date, is_number


@dataclass
class Header:
    row: int
    names: list[str]
    units: list[str] = field(default_factory=list)
    last_row: int = 0
    """The last row that belongs to the header."""


def find_header(above: dict[int, list[str]], first: list[str], width: int, anchor: int, named: str) -> Header | None:
    """Choose the header among the rows above the data, or return None if there is none.

    Args:
        above: The rows above the data that are not empty, by row number.
        first: The first row of data.
        width: The usual number of cells in a row of data.
        anchor: The position of the column of dates.
        named: The name of the date column if the user gave one, or else an empty string.
    """
    rows, comments = {}, set()
    for index, row in above.items():
        if is_comment(row[0]):
            comments.add(index)
            row = [row[0].lstrip("#%/! "), *row[1:]]
        if not all(re.fullmatch(RULE, cell) for cell in row):
            rows[index] = row

    def announces(index: int) -> bool:
        row = rows[index]
        filled = len(_trimmed(row))
        if any(map(is_date, row)) or (index in comments and not width <= filled <= len(first)):
            return False
        dates_below = any(i > index and i not in comments and any(map(is_date, rows[i][:5])) for i in rows)
        if dates_below and not any(map(words.names_time, row[anchor : anchor + 1])) and named not in filter(None, row):
            return False  # one of a list of facts, such as 'dataType,period,day' above 'data,first,1883-01-01'
        wide_enough = filled > 1 or (len(row) >= width and index != min(rows))
        return wide_enough and any(words.names_time(cell) or (named and cell == named) for cell in row[:200])

    def could_name(index: int) -> bool:
        row = rows[index]
        dated = anchor < len(row) and row[anchor][:1].isdigit()
        return index not in comments and not dated and len(_trimmed(row)) >= max(width - 1, 2) and len(row) >= width - 1

    nearest_first = sorted(rows, reverse=True)
    candidates = [i for i in nearest_first if announces(i)]
    others = list(takewhile(lambda i: not any(map(is_date, rows[i][:3])), nearest_first[:4]))
    others = [i for i in others if could_name(i)]
    if candidates and others and others[0] > candidates[0] and len(_trimmed(rows[candidates[0]])) < width - 1:
        candidates = []  # a line of metadata such as 'Time zone, UTC'
    if not candidates or (_are_units(rows[candidates[0]]) and len(others) > 1):
        candidates = others
    if not candidates:
        return None
    index = candidates[0]
    if _are_units(rows[index]) and index - 1 in candidates:
        index -= 1
    header = Header(index, _line_up(rows[index], first, width, anchor), last_row=index)
    below = [i for i in sorted(rows) if i > index and i not in comments]
    for i in below:
        if _are_units(rows[i]) and not header.units:
            units = _line_up(rows[i], first, width, anchor)
            header.units, header.last_row = [cell.strip("()[] ") for cell in units], i
    for i in [*below[:1], index - 1]:
        if i in rows and i not in comments and len(rows[i]) >= width and not _are_units(rows[i]):
            _complete(header, rows[i], i, anchor)
    return header


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((at + 1 for at, cell in enumerate(row) if cell), default=0)]


def _are_units(row: list[str]) -> bool:
    filled = [cell for cell in row if cell and cell != "-" and not words.names_time(cell)]
    return bool(filled) and 2 * sum(map(words.is_unit, filled)) >= len(filled) and not any(map(is_number, filled))


def _line_up(names: list[str], first: list[str], width: int, anchor: int) -> list[str]:
    """`names` with each over its column, where the header has more or fewer cells than the data."""
    filled = [name for name in names if name]
    if len(first) == width == len(filled) < len(_trimmed(names)):
        return filled  # tabs were added to line the names up
    if len(names) >= width:
        return names
    after = [*names, "", ""][anchor + 1] if anchor < len(names) else ""
    if anchor + 1 < len(first) and is_clock(first[anchor + 1]) and after not in words.CLOCK:
        return [*names[: anchor + 1], "time of day", *names[anchor + 1 :]]
    named_at = next((at for at, name in enumerate(names) if words.names_time(name)), None)
    # R and pandas write no name over row labels.
    if len(names) == width - 1 and (named_at == anchor - 1 or (named_at is None and anchor == 0)):
        return ["", *names]
    return names


def _complete(header: Header, other: list[str], index: int, anchor: int) -> None:
    """Fill in blank or repeated names in `header` from the `other` row of a two-row header, which is row `index`."""
    names = header.names + [""] * (len(other) - len(header.names))
    other = other + [""] * (len(names) - len(other))
    repeats = Counter(names)
    if index > header.row and any(map(is_number, other)) and any(cell[:1].isdigit() for cell in other[: anchor + 1]):
        return
    if not any(at != anchor and other[at] and (not name or repeats[name] > 1) for at, name in enumerate(names)):
        return
    upper, lower = (names, other) if index > header.row else (other, names)
    groups = upper[:1]
    for cell in upper[1:]:
        groups.append(cell or groups[-1])  # a merged cell holds its text at the left
    shared = Counter(lower)
    header.names = [
        name
        if words.names_time(name) or (name and repeats[name] == 1 and shared[own] == 1)
        else f"{group} {own}".strip()
        if own
        else top
        for name, top, group, own in zip(names, upper, groups, lower, strict=True)
    ]
    header.last_row = max(header.last_row, index)


def split_spaced(line: str, width: int) -> list[str]:
    """The names in a line of a whitespace table, where a name may itself hold spaces."""
    mark = "#" if is_comment(line.strip()) else ""
    line = line[:100_000].strip().lstrip("#%/! " if mark else "")
    single = [token.strip('"') for token in re.findall(r'"[^"]*"|\S+', line)]
    with_units = re.findall(r"\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?", line)
    choices = (single, with_units, re.split(r"\s{2,}|\t", line))
    names = next((names for count in (width, width - 1) for names in choices if len(names) == count), single)
    return [mark + names[0], *names[1:]] if names else [mark]
