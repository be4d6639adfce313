"""Reads yearbook pages: a table for each year, with days down and months across or the reverse, under a title."""

import calendar
import re
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
import pyarrow as pa

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import words
from torchhydro.reading.tables.cells import Cells, is_number
from torchhydro.reading.tables.headings import Block, headings, quantity, unit_in
from torchhydro.reading.tables.parts import grouped, in_turn, month_groups, month_label, number_label
from torchhydro.reading.tables.table import RawTable, counted, distinct_names
from torchhydro.reading.times.water_years import speaks_of_water_years

HEADER_REACH = 100
MOST_ROWS = 100_000
_YEAR = r"(?<![\d.,/-])(1[789]\d\d|20\d\d)(?:(?: ?[-/\u2013] ?)(\d{4}|\d\d))?(?![.,/-]?\d| ?(?:km|m|ft|sq|ha)\b| ?km)"
_LABELLED = r"(?i)(?:year|jahr|année|annee|año|ano|anno|rok|год|wy)\W{0,3}$"


@dataclass
class _Header:
    """The header row of a page. Its columns are the page's "parts": months or days."""

    row: int
    first: int
    """The column of the first month or day. The column before it holds the rows' labels."""
    parts: dict[int, int]
    """The month or the day that each column stands for."""
    has_years: bool = False
    """Whether the table's first column holds the year."""

    @property
    def months_across(self) -> bool:
        return len(self.parts) <= 12


@dataclass
class _YearbookPage:
    header: _Header
    title: list[list[str]]
    rows: dict[int, int] = field(default_factory=dict)
    """The day or the month that each row stands for."""


def find_axis(row: list[str], index: int = 0) -> _Header | None:
    """`row`, which is row number `index`, as a page's header if it lists months or days in order; otherwise None."""
    if not 4 < len(row) <= 100 or _has_values(row):
        return None
    names = distinct_names(row, [])
    numbered = [own for rest, own in grouped(names, number_label).items() if not rest or rest in words.PART]
    for own in [*month_groups(names).values(), *(own for own in numbered if len(own) in (12, 31))]:
        numbers, columns = list(own.values()), [names.index(name) for name in own]
        if columns == sorted(columns) and (in_turn(numbers) or numbers == list(range(1, 32))):
            years = [cell in words.YEAR or cell in words.WATER_YEAR for cell in row[: columns[0]]]
            if any(years) and years != [True, False]:
                return None
            shift = columns[0] == 0  # no word stands over the labels
            parts = {at + shift: n for at, n in zip(columns, numbers, strict=True)}
            return _Header(index, columns[0] + shift, parts, any(years))
    return None


def yearbook_tables(
    cells: Cells, label: str, options: ReadOptions, spaced: pa.Array | None, line_word: str
) -> list[RawTable] | None:
    """The pages as one table for each station and quantity, with a column of years; None if this is no yearbook.

    Args:
        cells: The rows of the file or sheet.
        label: What messages call the file.
        options: The user's settings for reading.
        spaced: The file's lines, if its cells are separated by spaces; otherwise None.
        line_word: What messages call a row: "line" or "row".
    """
    wide = np.flatnonzero(cells.widths[:HEADER_REACH] > 4)
    if len(cells) > MOST_ROWS or not any(find_axis(cells.row(index)) for index in wide):
        return None
    pages = _pages(cells, label, line_word)
    if not pages or len(pages[0].rows) < (20 if pages[0].header.months_across else 6):
        return None
    if pages[0].header.has_years:
        given = [[cells.row(index)[0] for index in page.rows] for page in pages]
        if all(map(all, given)):
            return None  # an ordinary table, with its year on every row
        for page, stated in zip(pages, given, strict=True):
            page.title = [*page.title, *(["year", year] for year in stated if year)]
    years = _years(pages, label, options, line_word)
    blocks = [Block(page.title, {year[:4], str(int(year[:4]) + 1)}) for page, year in zip(pages, years, strict=True)]
    tables = []
    entries = zip(headings(blocks), pages, years, strict=True)
    for (heading, parts), run in groupby(entries, lambda entry: (entry[0], list(entry[1].header.parts.values()))):
        own = [(page, year) for _, page, year in run]
        across = own[0][0].header.months_across
        rows = [
            [year, str(number), *_values(cells, spaced, page, index, label)]
            for page, year in own
            for index, number in page.rows.items()
        ]
        title = "\n".join(" ".join(row) for row in own[0][0].title)
        names = ["water year" if speaks_of_water_years(title) and _crosses_new_year(own[0][0]) else "year"]
        names += ["day", *(calendar.month_abbr[n] for n in parts)] if across else ["month", *map(str, parts)]
        table = RawTable(
            label,
            {name: pa.array([row[at] or None for row in rows], pa.large_string()) for at, name in enumerate(names)},
            np.array([index + 1 for page, _ in own for index in page.rows]),
            line_word,
            preamble=title,
            unit=unit_in(title) or None,
            layout=[f"a yearbook of {counted(len(own), 'page')}, header on {line_word} {own[0][0].header.row + 1}"],
            notes=[f"The table has no column of years; it was read as {', '.join(year for _, year in own)}."],
        )
        heading.apply(table)
        table.variable = table.variable or quantity(title) or None
        tables.append(table)
    return tables


def _has_values(row: list[str]) -> bool:
    """Whether `row` holds a measurement, which is any number that could not be a month or a day."""
    return any(is_number(cell) and not re.fullmatch(r"[0-3]?\d\.?", cell) for cell in row[2:])


def _row_number(row: list[str], header: _Header) -> int | None:
    """The day or month that `row` is labelled with, or None if it is a title, a sum or the like."""
    cell = row[header.first - 1] if len(row) >= header.first else ""
    if found := re.fullmatch(r"(\d\d?)(?:[.,]0*|日|st|nd|rd|th)?", cell):
        return int(found[1]) if 1 <= int(found[1]) <= (31 if header.months_across else 12) else None
    month = None if header.months_across else month_label(cell)
    return month[1] if month and not month[0] else None


def _pages(cells: Cells, label: str, line_word: str) -> list[_YearbookPage]:
    """Split the rows into pages. A page starts at a new header, or where the rows' labels start again."""
    pages: list[_YearbookPage] = []
    header: _Header | None = None
    title: list[list[str]] = []
    strays: list[int] = []
    for index in np.flatnonzero(cells.filled_widths()).tolist():
        row = cells.row(index)
        number = _row_number(row, header) if header else None
        figures = sum(bool(re.search(r"\d", cell)) for cell in row[1:])
        if number is None and (found := find_axis(row, index)):
            header = found
            title.append(row[: header.first] if len(row) > max(header.parts) else [])
            title += [[year] for year in sorted(set(re.findall(r"(?<!\d)\d{4}\b", " ".join(row[header.first :]))))]
        elif header and number and figures:
            seen = pages[-1].rows.values() if pages and pages[-1].header is header else [number]
            if number in seen and (len(seen) == 1 or number == next(iter(seen))):
                pages.append(_YearbookPage(header, title))
            elif strays:
                raise TorchHydroError(
                    f"{label}, {line_word} {strays[0] + 1}: the row has values, but its first cell is no "
                    f"{'day' if header.months_across else 'month'}. Correct it, or delete the row."
                )
            pages[-1].rows[index] = number
            title, strays = [], []
        elif sum(map(bool, map(is_number, row))) < min(6, len(header.parts) if header else 6):
            title.append(row)
        elif header and re.fullmatch(r"(\d\S*)?", row[min(header.first, len(row)) - 1]):
            strays.append(index)
    return [page for page in pages if len(page.rows) > 3]  # numbered footnotes or ten-day means are no page


def _crosses_new_year(page: _YearbookPage) -> bool:
    months = list((page.header.parts if page.header.months_across else page.rows).values())
    return months[-1] < months[0]


def _years(pages: list[_YearbookPage], label: str, options: ReadOptions, line_word: str) -> list[str]:
    """Each page's year, as 2013 or 2012/13."""
    found = [_years_in(page.title, _crosses_new_year(page)) for page in pages]
    if len(pages) == 1 and len(found[0]) != 1:
        sheet = label.partition(", sheet ")[2]
        if options.last_year:
            last = options.last_year
            return [f"{last - 1}/{last % 100:02}" if _crosses_new_year(pages[0]) else str(last)]
        found[0] = found[0] or _years_in([[sheet]], _crosses_new_year(pages[0]))
    on_all = set.intersection(*found)  # a station's number, or the year of printing
    years = []
    for page, own in zip(pages, found, strict=True):
        own = own - on_all if len(own) > 1 and own != on_all else own
        if len(own) != 1:
            doubt = f"could be for {' or '.join(sorted(own))}" if own else "does not say its year"
            key = ", or set data.last_year" if len(pages) == 1 else ""
            raise TorchHydroError(
                f"{label}, {line_word} {min(page.rows) + 1}: this table of days and months {doubt}. "
                f"Put a line such as 'Year 2013' above it{key}."
            )
        years.append(min(own))
    return years


def _years_in(title: list[list[str]], crosses_new_year: bool) -> set[str]:
    """The years that a page's `title` mentions. If any is labelled as in "Year 2013", only those that are."""
    plain, labelled = set(), set()
    for line in (" ".join(filter(None, row)) for row in title):
        years = []
        for found in re.finditer(_YEAR, line):
            before = line[: found.start()]
            near = " ".join(before.split()[-2:])
            split = found[2] and (int(found[1]) + 1) % 100 == int(found[2]) % 100
            described = any(part in words.STATION or part in words.CODE for part in before.split()[-1:])
            if described or near in words.BOOKKEEPING or (found[2] and not split):
                continue
            years.append(f"{found[1]}/{found[2][-2:]}" if split else found[1])
            if re.search(_LABELLED, before) or line[found.end() :].lstrip().startswith("年"):
                labelled.add(years[-1])
        if crosses_new_year and len(years) == 2 and "/" not in "".join(years) and int(years[0]) + 1 == int(years[1]):
            return {f"{years[0]}/{years[1][2:]}"}
        plain |= set(years)
        if (
            line not in words.BOOKKEEPING
            and len(days := re.findall(r"\d\d?[./]\d\d?[./](\d{4})|(\d{4})-\d\d-", line)) == 2
        ):
            first, last = ("".join(day) for day in days)  # the page's first and last day
            if int(last) - int(first) == crosses_new_year:
                labelled.add(f"{first}/{last[2:]}" if crosses_new_year else first)
    return labelled or plain


def _values(cells: Cells, spaced: pa.Array | None, page: _YearbookPage, index: int, label: str) -> list[str]:
    """The value of row `index` for each of the page's months or days, with "" for a blank.

    In a file separated by spaces, a blank cell leaves no trace. Its place is then found from where the values stand on
    the line, or from which days the months lack.
    """
    header, row = page.header, cells.row(index)
    values = [row[at] if at < len(row) else "" for at in header.parts]
    if spaced is None or len(row) == max(max(header.parts) + 1, cells.widths[header.row]):
        return values
    given, number = row[header.first :], page.rows[index]
    ends = [[found.end() for found in re.finditer(r"\S+", spaced[at].as_py().expandtabs())] for at in page.rows]
    full = np.array([own[header.first :] for own in ends if len(own) == header.first + len(header.parts)])
    if len(full) and np.ptp(full, axis=0).max() < np.diff(full[0]).min() / 2:
        own = np.array(ends[list(page.rows).index(index)][header.first :])
        places = np.abs(own[:, None] - np.median(full, axis=0)).argmin(axis=1).tolist()
        if len(set(places)) == len(places) and "  " in spaced[index].as_py().expandtabs().strip():
            return [given[places.index(at)] if at in places else "" for at in range(len(header.parts))]
    for year in (2001, 2004):
        dates = [(part, number) if header.months_across else (number, part) for part in header.parts.values()]
        places = [at for at, (month, day) in enumerate(dates) if day <= calendar.monthrange(year, month)[1]]
        if len(places) == len(given):
            return [given[places.index(at)] if at in places else "" for at in range(len(header.parts))]
    raise TorchHydroError(
        f"{label}, line {index + 1} has {len(given)} values for {len(header.parts)} columns, and spaces do not show "
        "where each belongs. Write NaN in any blank cell, or save the table as CSV."
    )
