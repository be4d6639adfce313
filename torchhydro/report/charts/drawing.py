"""Charts as matplotlib figures and image files."""

import logging
import textwrap
import warnings
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogFormatter, MaxNLocator

from torchhydro.report.charts.chart import INK, VERMILION, Axis, Chart, Mark, shortened
from torchhydro.report.charts.fonts import add_fallback_fonts
from torchhydro.report.text.plain_text import printable

log = logging.getLogger("torchhydro")

_PIXELS_PER_INCH = 105
_POINTS_PER_PIXEL = 0.75
_UNDATED: dict[str, Any] = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
# Each day names its month, since matplotlib's corner label gives only the last tick's.
_DATE_FORMATS: dict[str, Any] = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"],
}


class NotebookFigure(Figure):
    """A figure that a notebook can display. A plain `Figure` is displayed only after pyplot has been used."""

    def _repr_png_(self) -> bytes:
        picture = BytesIO()
        self.savefig(picture, format="png", dpi=_PIXELS_PER_INCH)
        return picture.getvalue()


def draw(chart: Chart, warning: str = "") -> Figure:
    """Draw `chart` as a matplotlib figure, with any `warning` in red above it."""
    heights = [panel.height for panel in chart.panels]
    width = 9.5 if chart.wide else 5.5
    figure = NotebookFigure(
        figsize=(width, sum(heights) / _PIXELS_PER_INCH + 1.2 + 0.4 * bool(warning)), layout="constrained"
    )
    column = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    legend: dict[str, Any] = {}
    for axes, panel in zip(column, chart.panels, strict=True):
        legend |= {mark.label: _draw_mark(axes, mark) for mark in panel.marks}
        _set_axis(axes, "y", panel.y)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.set_axisbelow(True)
        if chart.grid:
            axes.grid(color="#E9EDF1", axis="both" if chart.x.ticks is None else "y")
        if chart.equal:
            axes.set_aspect("equal")
    _set_axis(column[-1], "x", chart.x)
    figure.align_ylabels()
    legend.pop("", None)
    if legend:
        labels = [_literal(f" {shortened(label)}") for label in legend]
        across = max(1, min(len(labels), int(14 * width // (max(map(len, labels)) + 6))))
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": across}
        figure.legend(list(legend.values()), labels, frameon=False, fontsize=8, **place)
    figure.suptitle(_wrapped(chart.title, 11 * width), fontsize=10, color=INK)
    if warning:
        column[0].set_title(_wrapped(warning, 14 * width), fontsize=8, color=VERMILION)
    add_fallback_fonts(figure)
    return figure


def save(chart: Chart, path: Path, warning: str = "", dpi: int = 300) -> None:
    """Save `chart` as PNG or SVG, by the suffix of `path`. In an SVG file the text can still be edited."""
    style: Any = {
        "svg.fonttype": "none",
        "svg.hashsalt": "torchhydro",
        "pdf.fonttype": 42,  # journals refuse the default, Type 3
        "text.usetex": False,
        "agg.path.chunksize": 5000,
    }
    with matplotlib.rc_context(style), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        draw(chart, warning).savefig(path, dpi=dpi, metadata=_UNDATED.get(path.suffix))
    if path.suffix != ".svg" and any("Glyph" in str(entry.message) for entry in caught):
        log.warning(
            "The font lacks some letters in %s. An SVG file or the buttons in report.html keep them.", path.name
        )


def _literal(text: str) -> str:
    """Escape `text` for matplotlib, which would read anything between dollar signs as a formula."""
    return printable(text).replace("$", r"\$")


def _wrapped(text: str, width: float) -> str:
    return "\n".join(map(_literal, textwrap.wrap(text, int(width), max_lines=3)))


def _draw_mark(axes: Axes, mark: Mark) -> Any:
    """Draw one mark, and return the artist that stands for it in the legend."""
    x, y, size = np.asarray(mark.x), np.asarray(mark.y, dtype=float), mark.size * _POINTS_PER_PIXEL
    style: dict[str, Any] = {"color": mark.colour, "alpha": mark.opacity}
    if mark.kind == "band":
        return axes.fill_between(x, y, mark.top, linewidth=0, **style)
    if mark.kind == "bars":
        half = np.timedelta64(round(43200 * mark.size), "s")
        edges, depths = (x[:, None] + half * np.array([-1, -1, 1, 1])).ravel(), np.outer(y, [0, 1, 1, 0]).ravel()
        # The outline keeps a bar visible when it is narrower than a dot.
        return axes.fill_between(edges, 0, depths, linewidth=0.5, **style)
    if mark.kind == "text":
        for across, up, note in zip(x, y, mark.notes, strict=True):
            axes.text(across, up, _literal(note), ha="center", va="center", fontsize=7.5, clip_on=True, **style)
        return None
    dots: dict[str, Any] = style | {"linestyle": "none", "marker": "o", "markersize": 2 * size, "markeredgewidth": 0}
    if mark.kind == "dots":
        return axes.plot(x, y, **dots)[0]
    # A value between two gaps has no line through it.
    known = np.pad(np.isfinite(y), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        axes.plot(x[alone], y[alone], **dots)
    return axes.plot(x, y, linewidth=size, linestyle="--" if mark.dashed else "-", **style)[0]


def _set_axis(axes: Axes, side: str, axis: Axis) -> None:
    ruler = axes.xaxis if side == "x" else axes.yaxis
    ruler.set_label_text(_literal(shortened(axis.label)), fontsize=9)
    if axis.scale == "log":
        axes.set(**{f"{side}scale": "log"})
        ruler.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        ruler.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    elif axis.scale == "time":
        dates = AutoDateLocator()
        ruler.set_major_locator(dates)
        ruler.set_major_formatter(ConciseDateFormatter(dates, **_DATE_FORMATS))
    elif axis.scale == "count":
        ruler.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        axes.ticklabel_format(axis="x" if side == "x" else "y", useOffset=False)
    if axis.ticks is not None:
        names = [_wrapped(name, 16) if side == "x" else _literal(name) for _, name in axis.ticks]
        ruler.set_ticks([at for at, _ in axis.ticks], names)
    if axis.limits:
        axes.set(**{f"{side}lim": axis.limits})
