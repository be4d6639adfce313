"""The next forecast as one image."""

import logging
import re
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.dates import AutoDateLocator, DateFormatter
from matplotlib.figure import Figure, SubFigure

from torchhydro.operations.events import RiverEvents, by_threat
from torchhydro.operations.issue import IssuedForecast
from torchhydro.report.charts.chart import GREY, INK, VERMILION, Chart, shortened
from torchhydro.report.charts.drawing import NotebookFigure, _draw_mark, _literal, _set_axis
from torchhydro.report.charts.fonts import add_fallback_fonts, letters_without_font
from torchhydro.report.charts.outlook_chart import river_chart
from torchhydro.report.pages.outlook_page import credits, subtitle, title, worded
from torchhydro.report.text.event_text import headline_cards, sentence
from torchhydro.report.text.wording import counted

log = logging.getLogger("torchhydro")

_MOST_RIVERS = 12
_MOST_WARNINGS = 8
# In inches.
_WIDTH, _HEIGHT, _LINE, _MARGIN = 7.0, 4.3, 0.18, 0.12
_LETTERS_PER_INCH = 14


def outlook_figure(issued: IssuedForecast, events: list[RiverEvents]) -> Figure:
    rivers = by_threat(events)
    shown = rivers[:_MOST_RIVERS]
    across = 1 if len(shown) < 3 else 2
    down = -(-len(shown) // across)
    lines = _heading(issued, shown, int(_WIDTH * across * _LETTERS_PER_INCH))
    head = _LINE * (len(lines) + 2.8)
    figure = NotebookFigure(figsize=(_WIDTH * across, head + _HEIGHT * down), layout="constrained")
    top, body = figure.subfigures(2, squeeze=False, height_ratios=[head, _HEIGHT * down], hspace=0).flat
    left = _MARGIN / figure.get_figwidth()
    top.text(
        left, 1 - 1.6 * _LINE / head, _literal(shortened(title(issued), 56)), fontsize=13, fontweight="bold", color=INK
    )
    for at, (line, colour) in enumerate(lines):
        top.text(left, 1 - (at + 2.8) * _LINE / head, _literal(line), fontsize=9, color=colour)
    doubted = {fault.series for fault in issued.warnings}
    for at, (one, part) in enumerate(zip(shown, body.subfigures(down, across, squeeze=False).flat, strict=False)):
        name = f"{at + 1}. {shortened(one.forecast.title)}{' (warning)' if one.forecast.name in doubted else ''}"
        _draw(river_chart(one), part, name if len(rivers) > 1 else "")
    add_fallback_fonts(figure)
    return figure


def save_figure(issued: IssuedForecast, events: list[RiverEvents], path: Path) -> None:
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "torchhydro", "text.usetex": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        (figure := outlook_figure(issued, events)).savefig(path, dpi=150)
    if path.suffix.lower() == ".png" and (missing := letters_without_font(figure)):
        log.warning(
            "No font on this computer has the letters %s, so the picture shows boxes. Install one, such as Noto Sans, "
            "or draw an .svg or .html, which use the fonts of whoever opens them.",
            missing[:10],
        )
    if path.suffix.lower() == ".svg":
        # Without a size of its own it fills the window, on a phone too.
        path.write_bytes(re.sub(rb'(<svg [^>]*?) width="[^"]*" height="[^"]*"', rb"\1", path.read_bytes(), count=1))


def _heading(issued: IssuedForecast, rivers: list[RiverEvents], width: int) -> list[tuple[str, str]]:
    """Lines and their colours: what is drawn, the answers for the most threatened river, and the warnings."""
    about, shown = subtitle(issued), len(rivers)
    of = f"{rivers[0].forecast.title}. " if shown > 1 else ""
    answers = [(of + sentence(card), INK) for card in headline_cards(rivers[0])]
    if shown < len(issued.rivers):
        about += f". These are the {shown} most threatened; an .html picture has them all"
    elif shown > 1:
        about += ". The most threatened come first"
    texts = [f"Warning: {worded(fault, issued)}" for fault in issued.warnings[:_MOST_WARNINGS]]
    if (more := len(issued.warnings) - _MOST_WARNINGS) > 0:
        texts.append(f"An .html picture has {counted(more, 'more warning')}.")
    paragraphs = [(about, GREY), *answers, *((text, VERMILION) for text in texts)]
    paragraphs.append((". ".join(credits(issued)), GREY))
    return [(line, colour) for text, colour in paragraphs for line in textwrap.wrap(text, width, max_lines=5)]


def _draw(chart: Chart, part: SubFigure, name: str) -> None:
    heights = [panel.height for panel in chart.panels]
    column = part.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    legend: dict[str, Any] = {}
    for axes, panel in zip(column, chart.panels, strict=True):
        legend |= {mark.label: _draw_mark(axes, mark) for mark in panel.marks}
        _set_axis(axes, "y", panel.y)
        axes.spines[["top" if axes is column[-1] else "bottom", "right"]].set_visible(False)
        axes.tick_params(labelsize=8, bottom=axes is column[-1])
        axes.grid(color="#E9EDF1")
        axes.set_axisbelow(True)
        axes.margins(x=0.01)
    _set_axis(column[-1], "x", chart.x)
    start, end = column[-1].get_xlim()
    if 7 <= end - start <= 150:
        # Evenly spaced, or the labels of the 29th and the 1st collide.
        column[-1].xaxis.set_major_locator(AutoDateLocator(minticks=4, maxticks=9, interval_multiples=False))
        column[-1].xaxis.set_major_formatter(DateFormatter("%d %b"))
    part.align_ylabels()
    legend.pop("", None)
    where: dict[str, Any] = {"loc": "outside lower center", "ncols": 3}
    part.legend(list(legend.values()), [_literal(label) for label in legend], frameon=False, fontsize=8, **where)
    column[0].set_title(_literal(name), loc="left", fontsize=10, fontweight="bold", color=INK)
