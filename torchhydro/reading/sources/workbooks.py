"""Reads the tables in a spreadsheet: xlsx, xls or ods."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import pyarrow as pa

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.reading import limits, words
from torchhydro.reading.sources.yearbook import yearbook_tables
from torchhydro.reading.tables.cells import Cells
from torchhydro.reading.tables.layout import NoTableError, find_tables
from torchhydro.reading.tables.table import RawTable, quoted, tidy
from torchhydro.utils.shell import setting


@contextmanager
def opened_as(kind: str, label: str) -> Iterator[None]:
    """Turn any error of the library that reads this `kind` of file into one message, and hide its warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except TorchHydroError:
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":  # calamine's, from Rust
            raise
        raise TorchHydroError(
            f"{label} cannot be read as {kind}: {tidy(str(error))[:200]}. Download or save it again."
        ) from error


def cell_text(value: Any) -> str:
    """The value of a spreadsheet's cell, or of a cell in a column of mixed types, as text."""
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text  # 1.2340 cannot be taken for thousands
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def read_workbook(data: bytes, label: str, options: ReadOptions) -> list[RawTable]:
    """The tables on the one sheet that holds a record, or on all sheets if there is a yearbook sheet for each year.

    If several sheets hold a record, the error asks for `data.sheet`. `label` names the file in messages.
    """
    kind, sheets = _open(data, label, options)
    tables_by_sheet, problems, yearbooks = {}, [], set()
    for title, cells in sheets.items():
        place = f"{label}, sheet {quoted(title)}"
        try:
            if pages := yearbook_tables(cells, place, options, None, "row"):
                yearbooks.add(title)
            tables_by_sheet[title] = pages or find_tables(cells, place, options, line_word="row")
        except NoTableError as problem:
            problems.append(problem)
    if not tables_by_sheet:
        raise problems[0] if problems else NoTableError(f"{label} has no visible sheet. Name one with data.sheet.")
    if len(tables_by_sheet) > 1:  # a sheet of notes may well hold a date or a station number
        tables_by_sheet = {
            title: tables for title, tables in tables_by_sheet.items() if _is_record(tables[0])
        } or tables_by_sheet
    if len(tables_by_sheet) > 1 and all(
        title in yearbooks and re.fullmatch(r"[\d /_-]{4,9}", title) for title in tables_by_sheet
    ):
        years = [str(tables[0].columns[next(iter(tables[0].columns))][0]) for tables in tables_by_sheet.values()]
        if all(year[:4] in title for year, title in zip(years, tables_by_sheet, strict=True)):  # a sheet for each year
            return [table for tables in tables_by_sheet.values() for table in tables]
    if len(tables_by_sheet) > 1:
        raise TorchHydroError(
            f"{label} has a table on several sheets ({', '.join(map(quoted, tables_by_sheet))}). "
            f"Choose one, as in {setting('data.sheet', next(iter(tables_by_sheet)))}."
        )
    [(title, tables)] = tables_by_sheet.items()
    for table in tables:
        table.layout.insert(0, f"{kind} workbook, sheet {quoted(title)}")
        if len(sheets) > 1:
            table.notes.append(f"Read sheet {quoted(title)}, the only one with a record; data.sheet chooses another.")
    return tables


def _is_record(table: RawTable) -> bool:
    """Whether `table` looks like a gauge record, and not like a few notes that happen to include a date."""
    return len(table.lines) > 10 or (table.has_header and any(map(words.names_time, table.columns)))


def _open(data: bytes, label: str, options: ReadOptions) -> tuple[str, dict[str, Cells]]:
    """The kind of workbook, and the cells of the sheets to look at."""
    kind = _kind(data, label)
    with opened_as(f"an {kind} workbook", label):
        if kind == "xlsx":
            import openpyxl

            with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
                visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
                sheets = {title: book[title] for title in _chosen_sheets(visible, options)}
                for sheet in sheets.values():
                    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
                return kind, {title: _cells(own.iter_rows(values_only=True), label) for title, own in sheets.items()}
        from python_calamine import CalamineWorkbook, SheetVisibleEnum

        other = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = {sheet.name: sheet.visible == SheetVisibleEnum.Visible for sheet in other.sheets_metadata}
        found = {}
        for title in _chosen_sheets(visible, options):
            sheet = other.get_sheet_by_name(title)
            limits.check_shape(sheet.total_height, sheet.total_width, label)
            found[title] = _cells(sheet.to_python(skip_empty_area=False), label)
        return kind, found


def _kind(data: bytes, label: str) -> str:
    if not data.startswith(b"PK"):
        if "EncryptedPackage".encode("utf-16-le") in data:
            raise TorchHydroError(f"{label} is a password-protected workbook. Save it without the password.")
        return "xls"
    with opened_as("a workbook", label):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    limits.check_bytes(sum(member.file_size for member in members), f"{label}, unpacked,")
    names = [member.filename for member in members]
    if any(name.startswith("xl/") for name in names):
        return "xlsx"
    if "content.xml" in names:
        return "ods"
    raise TorchHydroError(f"{label} is a zip archive but no workbook. Unpack it, or save it as xlsx.")


def _chosen_sheets(visible: dict[str, bool], options: ReadOptions) -> list[str]:
    """The title that `data.sheet` names, or else those of all the visible sheets."""
    if options.sheet is None:
        return [title for title in visible if visible[title]]
    known = {str(number): title for number, title in enumerate(visible, 1)}
    known |= {title.strip().casefold(): title for title in visible}
    if (chosen := known.get(options.sheet.strip().casefold())) is None:
        offer = did_you_mean(options.sheet, list(visible))
        raise TorchHydroError(f"data.sheet: there is no sheet {quoted(options.sheet)}. {offer}")
    return [chosen]


def _cells(sheet: Iterable[Iterable[Any]], label: str) -> Cells:
    rows: list[list[str]] = []
    widest = 0
    for values in sheet:
        row = [cell_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        widest = max(widest, len(row))
        limits.check_shape(len(rows), widest, label)
    return Cells(pa.array(rows, pa.list_(pa.large_string())))
