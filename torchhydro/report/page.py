"""`report.html`, made from the files of a result folder alone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchhydro.errors import TorchHydroError
from torchhydro.report.document import Document
from torchhydro.report.files import intact
from torchhydro.report.html import to_html
from torchhydro.report.run_page import RunPage


def write_report(folder: Path) -> None:
    write_page(read_document(folder), folder)


def write_page(document: Document, folder: Path) -> None:
    # As bytes, since the page's policy holds a hash of its script.
    page = to_html(document).encode("utf-8", errors="replace")
    with replacing(folder / "report.html") as draft:
        draft.write_bytes(page)


def read_document(folder: Path, series: list[str] | None = None, leads: list[int] | None = None) -> Document:
    with intact(folder, "one of its files"):
        if (folder / "metrics.json").is_file():
            return RunPage(folder, series, leads).document()
    found = "holds no scores" if folder.is_dir() else "is not a folder"
    raise TorchHydroError(f"{folder} {found}. Give one that train, tune, compare, audit or backtest wrote.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole."""
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
