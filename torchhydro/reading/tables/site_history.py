"""Dated lines above the record that describe the gauge, such as the dates on which its datum changed."""

import re

import numpy as np

from torchhydro.reading.tables.cells import Cells
from torchhydro.reading.tables.table import tidy

_VALID_FROM = re.compile(r"(?i)[^:]*\b(seit|ab|since|from|depuis|desde|dal|vanaf) ?:(?: +\D| *$)")
_HISTORY = re.compile(
    r"(?i)\D*\b(history|datum changes?|gau?ge (zero|datum)|valid from|pegelnullpunkt|zéro de l.échelle)\b\D*$"
)


def without_site_history(cells: Cells, dated: np.ndarray) -> np.ndarray:
    """`dated`, which marks the rows that have a date, less the few under each label such as 'valid from:'."""
    runs = np.flatnonzero(np.diff(dated, prepend=False, append=False)).reshape(-1, 2)
    longest = (runs[:, 1] - runs[:, 0]).max(initial=0)
    record = dated.copy()
    for start, end in runs[:-1][:20].tolist():
        label = tidy(" ".join(cells.row(start - 1))) if start else ""
        if end - start > min(20, longest - 1) or not (_VALID_FROM.match(label) or _HISTORY.match(label)):
            break
        record[start:end] = False
    return record
