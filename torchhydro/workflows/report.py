"""Rebuild a result's page from its files, and save its figures."""

import re
import zlib
from pathlib import Path

from torchhydro.report.charts.chart import Chart
from torchhydro.report.document import Document
from torchhydro.report.pages.page import read_document, write_page
from torchhydro.report.views import ChartFilter
from torchhydro.utils.folders import adopt, atomic_file


def report(
    folder: Path,
    figures: str | None,
    series: list[str] | None,
    leads: list[int] | None,
    models: list[str] | None = None,
) -> int:
    """Rebuild the page for the rivers, leads and models given. Returns how many figures were saved."""
    wanted = ChartFilter(series, leads, models)
    document = read_document(folder, wanted)
    write_page(document, folder)
    return save_figures(document, folder, figures, wanted) if figures else 0


def save_figures(document: Document, folder: Path, suffix: str, wanted: ChartFilter) -> int:
    """Save a page's charts in `folder/figures`, in the format that `suffix` names. Returns how many."""
    from torchhydro.report.charts.drawing import save

    # Unless rivers or leads were named, the figures are those that the page opens with.
    named = {"river": wanted.rivers, "lead": wanted.leads}
    opening = {key: options[0] for key, options in document.views.items() if not named[key]}
    charts = [chart for chart in document.charts if all(chart.view.get(k, v) == v for k, v in opening.items())]
    if not (folder / "figures").is_dir():
        (folder / "figures").mkdir()
        adopt(folder / "figures")
    for chart in charts:
        with atomic_file(folder / "figures" / f"{_stem(chart)}.{suffix}") as draft:
            save(chart, draft, document.banner)
    return len(charts)


def _stem(chart: Chart) -> str:
    """The chart's file name without a suffix: its name, then its river and lead if it has them."""
    parts = [chart.name]
    if river := chart.view.get("river"):
        plain = re.sub(r"[^\w-]", "_", river)[:40]
        # Two names that differ only in what a file's name cannot hold must not share a file.
        parts.append(plain if plain == river else f"{plain}_{zlib.crc32(river.encode(errors='replace')):08x}")
    if lead := chart.view.get("lead"):
        parts.append(f"lead{lead}")
    return "_".join(parts)
