"""Describes a chart as plain data. The page's script draws it in a browser, and `drawing.py` in matplotlib."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

# Okabe and Ito's colours, which stay apart under each kind of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
INK, GREY, FAINT = "#1C2630", "#66727E", "#C5CDD5"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
BOX_CAPTION = "Forecast minus observed. Boxes hold the middle half; whiskers reach the 5th and 95th percentiles."
_LONGEST_LABEL = 44


@dataclass(frozen=True)
class Mark:
    """One series on a chart, with a value in `x` and `y` for each point.

    NaN breaks a line or a band. Only marks with a `label` appear in the legend.
    """

    kind: Literal["line", "dots", "band", "bars", "text"]
    x: Any
    y: Any
    label: str = ""
    colour: str = BLUE
    top: Any = None
    """The upper edge of a band, whose lower edge is `y`."""
    size: float = 1.3
    """The width of a line or the radius of a dot, in pixels; or the width of a bar, in days."""
    opacity: float = 1.0
    dashed: bool = False
    notes: Sequence[str] = ()
    """A text for each point: what a `text` mark draws, or what a dot shows under the mouse pointer."""


@dataclass(frozen=True)
class Axis:
    """One axis. `ticks` are positions with their labels, and `may_be_log` offers the reader a logarithmic scale."""

    label: str = ""
    scale: Literal["linear", "log", "time", "count"] = "linear"
    limits: tuple[float, float] | None = None
    ticks: Sequence[tuple[float, str]] | None = None
    may_be_log: bool = False


@dataclass(frozen=True)
class Subplot:
    """One panel of a chart, with its own y axis. `height` is in pixels."""

    y: Axis
    marks: list[Mark]
    height: int = 280


@dataclass(frozen=True)
class Chart:
    """One or more panels, stacked, that share an x axis."""

    name: str
    """The chart's name in `Result.plot`, and the start of its image file's name."""
    title: str
    x: Axis
    panels: list[Subplot]
    caption: str = ""
    wide: bool = False
    equal: bool = False
    """Whether both axes have the same scale, as in a scatter plot. Both must then have limits."""
    grid: bool = True
    view: dict[str, str] = field(default_factory=dict)
    """The river and lead for which the chart is shown, if the reader can choose among several."""


def with_unit(name: str, unit: str | None) -> str:
    """A label such as "flow (m3/s)". The unit is not added if `name` already contains it."""
    named = unit and re.search(rf"(?<![^\W_]){re.escape(unit)}(?![^\W_])", name)
    return f"{name} ({unit})" if unit and not named else name


def shortened(text: str, longest: int = _LONGEST_LABEL) -> str:
    """`text` with its middle replaced by an ellipsis, if it has more than `longest` characters."""
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def floats(values: Any) -> np.ndarray:
    """An array of floats from any iterable, with NaN for None."""
    return np.array(list(values), dtype=float)


def padded(*values: Any) -> tuple[float, float]:
    """Axis limits that cover all the arrays in `values`, with a small margin."""
    low, high = min(np.nanmin(part) for part in values), max(np.nanmax(part) for part in values)
    margin = 0.04 * (high - low) or 0.1 * abs(high) or 1.0
    return float(low - margin), float(high + margin)


def categories(names: Sequence[str], label: str = "", downward: bool = False) -> Axis:
    """An axis with `names` at the positions 0, 1, 2 and so on. With `downward`, the first is at the top."""
    limits = (len(names) - 0.4, -0.6) if downward else (-0.6, len(names) - 0.4)
    return Axis(label, limits=limits, ticks=[(at, shortened(name)) for at, name in enumerate(names)])


def pieces(*columns: Any) -> np.ndarray:
    """Coordinates for many separate strokes in one mark.

    Stroke i passes through element i of each of `columns` in turn. NaN is put between the strokes.
    """
    return np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, columns), np.nan)).ravel()


def level_bars(rows: Any, values: Any, label: str = "", colour: str = BLUE, thickness: float = 0.6) -> Mark:
    """Horizontal bars that run from zero to `values`, at the vertical positions `rows`."""
    low, high = np.asarray(rows) - thickness / 2, np.asarray(rows) + thickness / 2
    return Mark("band", pieces(0.0, floats(values)), pieces(low, low), label, colour, top=pieces(high, high))


def boxes(samples: Sequence[np.ndarray]) -> list[Mark]:
    """Box plots at 0, 1, 2 and so on: the quartiles, with whiskers at the 5th and 95th percentiles."""
    low, lower, median, upper, high = np.transpose([np.percentile(sample, [5, 25, 50, 75, 95]) for sample in samples])
    at = np.arange(len(samples), dtype=float)
    across, caps = pieces(at - 0.28, at + 0.28), pieces(at - 0.1, at + 0.1)
    whiskers = [pieces(low, lower), pieces(upper, high), pieces(low, low), pieces(high, high)]
    return [
        Mark("band", across, pieces(lower, lower), top=pieces(upper, upper), opacity=0.35),
        Mark("line", np.concatenate([pieces(at, at)] * 2 + [caps] * 2), np.concatenate(whiskers)),
        Mark("line", across, pieces(median, median), colour=INK, size=2),
    ]


def thinned(frame: pd.DataFrame, max_rows: int) -> pd.DataFrame:
    """At most `max_rows` rows of `frame`, for drawing.

    The frame is cut into stretches, and the rows with each column's lowest and highest value in each are kept, so that
    peaks and long gaps still show.
    """
    if len(frame) <= max_rows:
        return frame
    width = -(-len(frame) // max(max_rows // (2 * frame.shape[1]), 1))
    stretches = np.pad(frame.to_numpy(float), ((0, -len(frame) % width), (0, 0)), constant_values=np.nan)
    stretches = stretches.reshape(-1, width, frame.shape[1])
    missing, starts = np.isnan(stretches), np.arange(0, len(frame), width)[:, None]
    lowest, highest = np.where(missing, np.inf, stretches).argmin(1), np.where(missing, -np.inf, stretches).argmax(1)
    return frame.iloc[np.unique([starts + lowest, starts + highest])]
