"""Recognises empty rows for days that do not exist, such as 30 February in a table of 31-day months."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from torchhydro.config.reading import ReadOptions
from torchhydro.reading import words
from torchhydro.reading.tables.table import RawTable, as_text, matches, spread
from torchhydro.reading.values.numbers import read_numbers


def is_padding(
    table: RawTable, faulty: np.ndarray, used: list[str], repeats: list[str], options: ReadOptions
) -> np.ndarray:
    """Which of the rows with a `faulty` date hold no value, and can be dropped.

    `used` and `repeats` are the columns of times. A row is not padding if a value has run together with its date.
    """
    numbers = pc.count_substring_regex(as_text(table.columns[used[0]]), r"\d+").to_numpy()
    return faulty & (numbers <= numbers[~faulty].max()) & ~rows_with_values(table, used + repeats, options)


def rows_with_values(table: RawTable, times: list[str], options: ReadOptions) -> np.ndarray:
    """Which rows hold a measurement in any column other than those named in `times`."""
    labels = (words.STATION, words.PARAMETER, words.UNIT, words.POSITION)
    others = [name for name in table.columns if name not in times]
    names = [
        name
        for name in others
        if name in words.FLOW_OR_STAGE
        or not (name in words.CODE or any(name in kind for kind in labels) or _is_label(table, name))
    ]
    filled = np.zeros(len(table.lines), bool)
    for name, values in read_numbers(replace(table, notes=[], layout=[]), names or others, options).items():
        if isinstance(values, np.ndarray):
            filled |= ~np.isnan(values)
        elif values.spoiled:
            filled |= matches(as_text(table.columns[name]), r".*\d.*")
    return filled


def _is_label(table: RawTable, name: str) -> bool:
    """Whether the column is an unnamed station number or row number, and so not a measurement."""
    return name == "column_1" or (not table.has_header and len(set(spread(table.columns[name]))) == 1)
