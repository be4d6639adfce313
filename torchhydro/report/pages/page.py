"""Builds `report.html` for any kind of result, from the files in its folder alone."""

import json
from pathlib import Path

from torchhydro.errors import TorchHydroError
from torchhydro.report.document import Document
from torchhydro.report.files import intact
from torchhydro.report.latex import to_latex
from torchhydro.report.pages.audit_page import audit_document
from torchhydro.report.pages.backtest_page import backtest_document
from torchhydro.report.pages.comparison_page import comparison_document
from torchhydro.report.pages.html import to_html
from torchhydro.report.pages.run_page import run_document
from torchhydro.report.pages.sweep_page import SWEEP_CHARTS, sweep_document
from torchhydro.report.pages.verification_page import verification_document
from torchhydro.report.views import ChartFilter
from torchhydro.utils.folders import adopt, atomic_file
from torchhydro.utils.shell import quote

# The first of these files that a folder holds says what kind of result it is.
_KINDS = {
    "comparison.json": comparison_document,
    "audit.json": audit_document,
    "verification.json": verification_document,
    "sweep.json": sweep_document,
    "model.json": run_document,
    "metrics.json": backtest_document,
}


def write_report(folder: Path) -> None:
    """For a result that has just been made. A run has its versions in `model.json`; others get them here."""
    if not (folder / "model.json").exists() and not (folder / "versions.json").exists():
        from torchhydro.model.checkpoint import versions

        (folder / "versions.json").write_text(json.dumps(versions(), indent=1), encoding="utf-8")
    write_page(read_document(folder, ChartFilter()), folder)


def write_page(document: Document, folder: Path) -> None:
    """Write `document` to `report.html` in `folder`. A sweep's two charts are also saved as PNG files."""
    with atomic_file(folder / "report.html") as draft:
        draft.write_bytes(to_html(document))
    if (folder / "comparison.json").is_file():
        with atomic_file(folder / "comparison.tex") as draft:
            draft.write_text(to_latex(document), encoding="utf-8")
        adopt(folder / "comparison.tex")
    for chart in document.charts:
        if chart.name in SWEEP_CHARTS:
            from torchhydro.report.charts.drawing import save

            with atomic_file(folder / f"{chart.name}.png") as draft:
                save(chart, draft, document.banner, dpi=150)


def read_document(folder: Path, wanted: ChartFilter) -> Document:
    """The content of the report for the result in `folder`. `wanted` is the user's choice of rivers and leads."""
    if (folder / "pretrained.safetensors").is_file():
        raise TorchHydroError(
            f"{folder} holds pretrained weights, which have no report. See its metrics.json, or run "
            f"tensorboard --logdir {quote(str(folder))}."
        )
    if not any((folder / name).is_file() for name in _KINDS):
        found = "holds no scores" if folder.is_dir() else "is not a folder"
        raise TorchHydroError(f"{folder} {found}. Give one that train, tune, compare, audit, backtest or verify wrote.")
    if wanted.models and not (folder / "comparison.json").is_file():
        raise TorchHydroError(f"{folder} is not a comparison, so it has no models to choose among. Leave --model out.")
    with intact(folder, "one of its files"):
        return next(build for name, build in _KINDS.items() if (folder / name).is_file())(folder, wanted)
