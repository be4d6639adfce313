"""A chart as plain data. The page's script draws it in a browser, and `drawing` does so for image files."""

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
BOX_CAPTION = "Forecast less observed. Boxes hold the middle half; whiskers reach the 5th and 95th percentiles."
_LONGEST_LABEL = 44


@dataclass(frozen=True)
class Mark:
    """NaN breaks a line or a band. Only marks with a `label` are in the legend."""

    kind: Literal["line", "dots", "band", "bars", "text"]
    x: Any
    y: Any
    label: str = ""
    colour: str = BLUE
    top: Any = None
    """A band's upper edge."""
    size: float = 1.3
    """A line's width or a dot's radius. Bars stand over time, and theirs is their width in days."""
    opacity: float = 1.0
    dashed: bool = False
    notes: Sequence[str] = ()
    """Per point: the text to draw, or what a dot says when it is pointed at."""


@dataclass(frozen=True)
class Axis:
    label: str = ""
    scale: Literal["linear", "log", "time", "count"] = "linear"
    limits: tuple[float, float] | None = None
    ticks: Sequence[tuple[float, str]] | None = None
    may_be_log: bool = False


@dataclass(frozen=True)
class Subplot:
    y: Axis
    marks: list[Mark]
    height: int = 280


@dataclass(frozen=True)
class Chart:
    """Panels, one above the other, on one x axis."""

    name: str
    """The stem of its image file."""
    title: str
    x: Axis
    panels: list[Subplot]
    caption: str = ""
    wide: bool = False
    equal: bool = False
    """A unit is as long on both axes, which must have limits."""
    grid: bool = True
    view: dict[str, str] = field(default_factory=dict)
    """The river and lead that it is about, where the page offers several."""


def with_unit(name: str, unit: str | None) -> str:
    named = unit and re.search(rf"(?<![^\W_]){re.escape(unit)}(?![^\W_])", name)
    return f"{name} ({unit})" if unit and not named else name


def shortened(text: str, longest: int = _LONGEST_LABEL) -> str:
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def floats(values: Any) -> np.ndarray:
    """None becomes NaN."""
    return np.array(list(values), dtype=float)


def padded(*values: Any) -> tuple[float, float]:
    low, high = min(np.nanmin(part) for part in values), max(np.nanmax(part) for part in values)
    margin = 0.04 * (high - low) or 0.1 * abs(high) or 1.0
    return float(low - margin), float(high + margin)


def categories(names: Sequence[str], label: str = "", downward: bool = False) -> Axis:
    """Names at 0, 1, 2 and so on."""
    limits = (len(names) - 0.4, -0.6) if downward else (-0.6, len(names) - 0.4)
    return Axis(label, limits=limits, ticks=[(at, shortened(name)) for at, name in enumerate(names)])


def pieces(*columns: Any) -> np.ndarray:
    """The coordinates of separate strokes, each through its row of `columns`."""
    return np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, columns), np.nan)).ravel()


def level_bars(rows: Any, values: Any, label: str = "", colour: str = BLUE, thickness: float = 0.6) -> Mark:
    """Horizontal bars from zero."""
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


def thinned(frame: pd.DataFrame, most: int) -> pd.DataFrame:
    """At most `most` rows: each column's lowest and highest in every stretch, so that peaks and long gaps survive."""
    if len(frame) <= most:
        return frame
    width = -(-len(frame) // max(most // (2 * frame.shape[1]), 1))
    stretches = np.pad(frame.to_numpy(float), ((0, -len(frame) % width), (0, 0)), constant_values=np.nan)
    stretches = stretches.reshape(-1, width, frame.shape[1])
    missing, starts = np.isnan(stretches), np.arange(0, len(frame), width)[:, None]
    lowest, highest = np.where(missing, np.inf, stretches).argmin(1), np.where(missing, -np.inf, stretches).argmax(1)
    return frame.iloc[np.unique([starts + lowest, starts + highest])]
