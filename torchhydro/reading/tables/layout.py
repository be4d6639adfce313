"""Finds the table of data in a file or sheet, among its titles, comments and footers."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits, words
from torchhydro.reading.tables.cells import (
    COMMENT,
    DATE_TEXT,
    RULE,
    Anchor,
    Cells,
    find_anchor,
    is_comment,
    is_date,
    is_number,
    sample_rows,
    turn_upright,
)
from torchhydro.reading.tables.header import Header, find_header, split_spaced
from torchhydro.reading.tables.headings import Block, Heading, headings, is_fact, looks_like_title
from torchhydro.reading.tables.site_history import without_site_history
from torchhydro.reading.tables.table import RawTable, counted, distinct_names, matches, quoted

_HEADER_REACH = 40
_MOST_TEXT_ROWS = 100_000


def rows_with_dates(cells: Cells, anchor: Anchor) -> np.ndarray:
    """A boolean for each row of `cells`: whether it has a date in the `anchor` column and is not a comment."""
    everything = np.arange(len(cells))
    column = cells.column(anchor.column, everything)
    dated = matches(column, anchor.pattern)
    if anchor.pattern != DATE_TEXT:
        dated &= ~matches(column, RULE)
    return dated & ~matches(cells.column(0, everything), COMMENT) if anchor.column else dated


def find_tables(
    cells: Cells, label: str, options: ReadOptions, spaced: pa.Array | None = None, line_word: str = "line"
) -> list[RawTable]:
    """The table in `cells`, or several if there are blocks with different headers or headings, one below another.

    Args:
        cells: The rows of the file or sheet.
        label: What messages call the file.
        options: The user's settings for reading.
        spaced: The file's lines, if its cells are separated by spaces.
        line_word: What messages call a row: "line" or "row".
    """
    if spaced is None and (turned := turn_upright(cells)):
        return _Page(turned, label, options, None, "column").tables()
    return _Page(cells, label, options, spaced, line_word).tables()


@dataclass
class _Piece:
    """Runs of dated rows that belong to one table. Each of `parts` is the row numbers of one run."""

    header: Header | None
    parts: list[np.ndarray]
    after: int
    """The number of the last dated row before this piece, or -1."""
    goes_on: bool
    """True if these rows have no header of their own, and continue under an earlier piece's."""
    heading: Heading = field(default_factory=Heading)

    @property
    def top(self) -> int:
        return self.header.row if self.header and not self.goes_on else int(self.parts[0][0])


def _same_header(one: Header | None, other: Header | None) -> bool:
    return one is not None and other is not None and (one.names, one.units) == (other.names, other.units)


class _Page:
    """Sorts the rows of one file or sheet into dated rows, headers and other text, and builds tables from them."""

    def __init__(self, cells: Cells, label: str, options: ReadOptions, spaced: pa.Array | None, line_word: str):
        self.cells, self.label, self.spaced, self.line_word = cells, label, spaced, line_word
        self.named = options.date_column or ""
        self.facts: set[int] = set()
        self.widths = cells.filled_widths()
        self.anchor = self._anchor(options)
        self.dated = rows_with_dates(cells, self.anchor)
        self._undate_footers()
        self.dated = without_site_history(cells, self.dated)
        if not self.dated.any():
            raise self._no_table()
        self.undated = np.flatnonzero(~self.dated & (self.widths > 0))
        if len(self.undated) > _MOST_TEXT_ROWS:
            raise self._error(self.undated[-1], "this row and very many others have no date. Give every row its date.")

    def _undate_footers(self) -> None:
        """Check the rows at both ends of each dated run more closely, since 'Total 2019' looks like 'March 2019'."""
        if self.anchor.pattern != DATE_TEXT:
            return
        edges = np.flatnonzero(np.diff(self.dated, prepend=False, append=False))[-200:].tolist()
        for index in {i for edge in edges for i in range(max(edge - 3, 0), min(edge + 3, len(self.cells)))}:
            if self.dated[index]:
                cell = self.cells.row(index)[self.anchor.column]
                prose = cell in words.SUMMARY or len(re.findall(r" [^\W\d]{2,}", cell)) > 3
                self.dated[index] = is_date(cell) and not prose
        if len(edges) > 2 and edges[-1] - edges[-2] == 1 and not any(map(is_number, self.cells.row(edges[-2]))):
            self.dated[edges[-2]] = False  # the day of the download, on a line apart

    def _error(self, index: int, problem: str) -> TorchHydroError:
        return TorchHydroError(f"{self.label}, {self.line_word} {index + 1}: {problem}")

    def _no_table(self) -> TorchHydroError:
        return NoTableError(
            f"{self.label} has no rows of data with a date and a value. It needs a row for each time, such as "
            "'2024-01-31,12.5'. If it has them, name the dates with data.date_column and data.date_format."
        )

    def _anchor(self, options: ReadOptions) -> Anchor:
        """The column of dates, found from its cells or else from a header that names it."""
        filled = np.flatnonzero(self.widths)
        found = find_anchor([self.cells.row(i) for i in filled[sample_rows(len(filled))]])
        if found and not options.date_format and (found.pattern == DATE_TEXT or found.column == 0):
            return found
        # Numbers that look like dates may be flows, so a header's word counts for more.
        for index in filled[:200]:
            row = self.cells.row(index)[:200]
            named = [at for at, cell in enumerate(row) if cell and cell.casefold() == self.named.casefold()]
            for at in named or [at for at, cell in enumerate(row) if words.names_time(cell)]:
                below = self.cells.column(at, filled[filled > index][:20])
                if len(row) > 1 and not is_comment(row[0]) and 2 * matches(below, r".*\d.*").sum() > len(below):
                    return Anchor(at, r".*\d.*" if options.date_format else r"\d.*")
        if found is None:
            raise self._no_table()
        return found

    def _is_header(self, index: int) -> bool:
        row = self.cells.row(index)
        names = [cell for cell in row[:200] if cell]
        at = self.anchor.column
        return len(names) > 1 and not is_comment(row[0]) and at < len(row) and words.names_time(row[at])

    def tables(self) -> list[RawTable]:
        dated = np.flatnonzero(self.dated)
        inner = self.undated[(self.undated > dated[0]) & (self.undated < dated[-1])]
        cuts = [index for index in inner.tolist() if self._is_header(index)]
        cuts = cuts or self._other_headers(inner.tolist(), dated)
        blocks = [block for block in np.split(dated, np.searchsorted(dated, cuts)) if len(block)]
        if len(blocks) > 1 and len(blocks[0]) <= 20 and not any(map(self._is_header, self._between(-1, dated[0]))):
            blocks.pop(0)  # dates among the title rows
        pieces = self._pieces(blocks)
        sections: list[_Piece] = []
        for piece, heading in zip(pieces, self._headings(pieces), strict=True):
            last = sections[-1] if sections else None
            if last and last.heading == heading and (piece.goes_on or _same_header(piece.header, last.header)):
                last.parts += piece.parts
            else:
                sections.append(replace(piece, heading=heading))
        ends = [piece.top for piece in sections[1:]] + [len(self.cells)]
        return [self._table(piece, end) for piece, end in zip(sections, ends, strict=True)]

    def _other_headers(self, inner: list[int], dated: np.ndarray) -> list[int]:
        """The rows among `inner` that repeat an unrecognised header, as 'Gauge,Lower' does after 'Gauge,Upper'."""
        if not inner or not (header := self._header(-1, dated)) or self.anchor.column:
            return []
        first = self.cells.row(header.row)
        rows = {index: self.cells.row(index) for index in inner[:5000]}
        return [index for index, row in rows.items() if row[0] == first[0] and len(row) == len(first) and row != first]

    def _pieces(self, blocks: list[np.ndarray]) -> list[_Piece]:
        """Find the header of each of `blocks`, and split each block wherever a line of text stands among its rows."""
        pieces, previous = [], -1
        for block in blocks:
            header = self._header(previous, block)
            texts = [index for index in self._between(block[0], block[-1])[:5000] if self._is_text(index)]
            for rows in np.split(block, np.unique(np.searchsorted(block, texts))) if texts else [block]:
                pieces.append(_Piece(header, [rows], previous, goes_on=rows[0] != block[0]))
                previous = rows[-1]
        return pieces

    def _is_text(self, index: int) -> bool:
        row = self.cells.row(index)
        return is_fact(row) or is_comment(row[0]) or self.spaced is not None or not any(map(is_number, row[1:]))

    def _headings(self, pieces: list[_Piece]) -> list[Heading]:
        if len(pieces) == 1:
            return [Heading()]
        blocks: list[Block] = []
        stations, first_dates = set(), set()
        # Blocks whose columns all have names of their own are the quantities of one river, whatever their titles.
        headers = [tuple(piece.header.names if piece.header else ()) for piece in pieces if not piece.goes_on]
        self_named = len(set(headers)) == len(headers) > 1 and not any(piece.goes_on for piece in pieces)
        self_named = self_named and not set.intersection(*(set(names[self.anchor.column + 1 :]) for names in headers))
        for piece in pieces:
            header, rows = piece.header, piece.parts[0]
            above = self._between(piece.after, rows[0])[-_HEADER_REACH:]
            above = [i for i in above if not (header and header.row <= i <= header.last_row) and self._is_text(i)]
            # A header with no known word for its dates is found only where it first stands.
            again = [i for i in above if header and self.cells.row(i) == self.cells.row(header.row)]
            above = [i for i in above if i not in again]
            lines = [self.cells.row(index) for index in above]
            self.facts |= {index for index, row in zip(above, lines, strict=True) if is_fact(row)}
            first, last = self.cells.row(rows[0]), self.cells.row(rows[-1])
            date = tuple(first[self.anchor.column :][: 1 if self.anchor.pattern == DATE_TEXT else 3])
            first_title = blocks[0].lines[-1:] if blocks else []
            starts_afresh = not piece.goes_on or bool(again) or date in first_dates
            titled = starts_afresh or any(map(looks_like_title, lines[-1:], first_title))
            dates = " ".join(row[self.anchor.column] for row in (first, last))
            years = {str(int(year) + n) for year in re.findall(r"(?:1[789]|20)\d\d", dates) for n in (-1, 0, 1)}
            blocks.append(Block(lines, years, titled and not self_named))
            first_dates.add(date)
            names = header.names if header else []
            stations.add(tuple(cell for name, cell in zip(names, first, strict=False) if name in words.STATION))
        found = [replace(heading, variable=None) if self_named else heading for heading in headings(blocks)]
        # A station column that tells the blocks apart needs no help.
        return [replace(heading, station=None) for heading in found] if len(stations - {()}) > 1 else found

    def _between(self, after: int, before: int) -> list[int]:
        """The numbers of the undated, non-empty rows between two rows."""
        return self.undated[
            np.searchsorted(self.undated, after, "right") : np.searchsorted(self.undated, before)
        ].tolist()

    def _header(self, after: int, rows: np.ndarray) -> Header | None:
        """The header of the dated `rows`, sought between them and the row `after`."""
        width = int(np.bincount(self.widths[rows]).argmax())
        first = self.cells.row(rows[np.argmax(self.widths[rows] == width)])
        above = {
            index: self.cells.row(index) if self.spaced is None else split_spaced(self.spaced[index].as_py(), width)
            for index in self._between(after, rows[0])[-_HEADER_REACH:]
        }
        if self.spaced is not None and above and re.fullmatch(r"\w+:", " ".join(above[max(above)])):
            above = {at: row for at, row in above.items() if not row[0].endswith(":")}  # facts, and then 'Values:'
        header = find_header(above, first, width, self.anchor.column, self.named)
        if header and self.spaced is not None and len(header.names) > self.cells.widths[rows].max():
            extra = header.names[width - 1 :]
            if not any(map(words.names_time, header.names)):
                return None  # a title
            if width == self.anchor.column + 2:
                header.names[width - 1 :] = [" ".join(extra)]
            elif len(above[header.row]) == len(header.names):
                raise self._error(
                    header.row,
                    f"the header has {len(header.names)} words for {width} columns. "
                    "Write each name without spaces, or save the table as CSV.",
                )
        return header

    def _table(self, piece: _Piece, end: int) -> RawTable:
        """The table of one `piece`, whose text ends before the row `end`."""
        header, rows, start = piece.header, np.concatenate(piece.parts), piece.after
        notes: list[str] = []
        top = header.last_row if header and not piece.goes_on else rows[0] - 1
        broken, skipped = self._sort_strays(self._between(top, end), rows)
        rows = np.sort(np.append(rows, broken)) if broken else rows
        if skipped:
            example = quoted(" ".join(self.cells.row(skipped[0])))
            among = any(rows[0] < index < rows[-1] for index in skipped)
            notes.append(
                f"Skipped {counted(len(skipped), 'row')} without a date, from {self.line_word} {skipped[0] + 1} "
                f"({example})."
                + (" If one names another station, write 'Station: NAME' above each block." if among else "")
            )
        width = int(self.widths[rows].max())
        if header and (named := self._width_before_side_notes(header, rows)):
            width = named
            notes.append(f"Cells to the right of the table, from column {named + 2}, were left out.")
        elif header:
            self._check_long_rows(header, rows)
            width = max((at + 1 for at, name in enumerate(header.names) if name or at < width), default=width)
        limits.check_shape(len(rows), width, self.label)
        names = distinct_names(header.names[:width] if header else [""] * width, notes)
        found = f"header on {self.line_word} {header.row + 1}" if header else "no header"
        table = RawTable(
            self.label,
            {name: self.cells.column(position, rows) for position, name in enumerate(names)},
            rows + 1,
            self.line_word,
            has_header=header is not None,
            preamble="\n".join(" ".join(self.cells.row(i))[:300] for i in self._between(start, rows[0])[:500]),
            units={name: unit for name, unit in zip(names, header.units if header else [], strict=False) if unit},
            layout=[f"{found}, data from {self.line_word} {rows[0] + 1}"],
            notes=notes,
        )
        piece.heading.apply(table)
        return table

    def _sort_strays(self, strays: list[int], rows: np.ndarray) -> tuple[list[int], list[int]]:
        """Split the undated rows `strays` into two lists: data with a faulty date, and text to skip.

        The first are kept in the table, so that they are reported and do not silently vanish.
        """
        broken, skipped, at = [], [], self.anchor.column
        for index in strays:
            row = self.cells.row(index)
            if index in self.facts or is_comment(row[0]) or all(re.fullmatch(RULE, cell) for cell in row):
                continue
            date = row[at] if at < len(row) else ""
            has_values = any(is_number(cell) for position, cell in enumerate(row) if position != at)
            inside = rows[0] < index < rows[-1]
            labelled = row[0].endswith(":") or any(cell in words.SUMMARY for cell in row[: at + 1])
            labelled |= index > rows[-1] and bool(re.fullmatch(r"\d{4} ?[-\u2013] ?\d{4}", date))  # a long-term mean
            unsplit = re.match(r"\d+[-/.]\d+[-/.]\d+[ \t,;|]+-?\d", row[0])  # a row with another separator
            prose = self.spaced is not None and not inside and sum(cell.isalpha() for cell in row) > 1
            if unsplit or (has_values and not labelled and not prose and (inside or date[:1].isdigit())):
                broken.append(index)
            elif not self._is_header(index):
                skipped.append(index)
        return broken, skipped

    def _width_before_side_notes(self, header: Header, rows: np.ndarray) -> int | None:
        """The table's width if a few rows have sums or remarks to its right, beyond an empty column; otherwise None."""
        named = max((at + 1 for at, name in enumerate(header.names) if name), default=0)
        long = rows[self.widths[rows] > named]
        from_sheet = self.line_word == "row" or (self.cells.widths[rows] == len(header.names)).all()
        apart = from_sheet and 0 < 2 * len(long) < len(rows) and self.cells.column(named, long).null_count == len(long)
        return named if apart else None

    def _check_long_rows(self, header: Header, rows: np.ndarray) -> None:
        """Refuse a row with more cells than the header if it seems that a separator inside a number has shifted
        them."""
        count = len(header.names)
        named = max((at + 1 for at, name in enumerate(header.names) if name), default=count)
        if np.mean(self.widths[rows] > named) < 0.5:
            count = named  # the header merely ends with a separator
        long = rows[self.cells.widths[rows] > count]
        if not len(long):
            return
        moved = np.zeros(len(long), bool)
        for position in range(count, int(self.widths[long].max())):
            moved |= matches(self.cells.column(position, long), r"[-+]?[\d.,]+")
        usual = rows[self.cells.widths[rows] == self.cells.widths[rows].min()]
        complete = self.spaced is None and self.cells.widths[usual[0]] >= count
        if complete and not matches(self.cells.column(count - 1, usual), r".*\d.*").any():
            moved |= matches(self.cells.column(count - 1, long), r"[\d.]+")  # digits where the flag should be
        if moved.any():
            index = long[moved.argmax()]
            raise self._error(
                index,
                f"the row has {self.cells.widths[index]} cells but the header names {count}. Name every column, "
                "and put quotes round any number that holds the separator (a decimal or thousands comma).",
            )


class NoTableError(TorchHydroError):
    """The file or sheet holds no dated rows at all."""
