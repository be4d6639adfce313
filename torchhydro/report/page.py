"""`report.html`, made from the files of a result folder alone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchhydro.errors import TorchHydroError
from torchhydro.report.audit_page import audit_document
from torchhydro.report.backtest_page import backtest_document
from torchhydro.report.comparison_page import comparison_document
from torchhydro.report.document import Document
from torchhydro.report.files import intact
from torchhydro.report.html import to_html
from torchhydro.report.run_page import run_document
from torchhydro.report.views import Wanted

# The first of these files that a folder holds says what kind of result it is.
_KINDS = {
    "comparison.json": comparison_document,
    "audit.json": audit_document,
    "model.json": run_document,
    "metrics.json": backtest_document,
}


def write_report(folder: Path) -> None:
    write_page(read_document(folder, Wanted()), folder)


def write_page(document: Document, folder: Path) -> None:
    with replacing(folder / "report.html") as draft:
        draft.write_bytes(to_html(document))


def read_document(folder: Path, wanted: Wanted) -> Document:
    if not any((folder / name).is_file() for name in _KINDS.keys() - {"model.json"}):
        found = "holds no scores" if folder.is_dir() else "is not a folder"
        raise TorchHydroError(f"{folder} {found}. Give one that train, tune, compare, audit or backtest wrote.")
    with intact(folder, "one of its files"):
        return next(build for name, build in _KINDS.items() if (folder / name).is_file())(folder, wanted)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole."""
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
