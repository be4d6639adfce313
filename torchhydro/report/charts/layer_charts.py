"""Charts of what the layers do: their components, the SSA spectrum, and the values that they learnt."""

from typing import Any

import numpy as np
import pandas as pd

from torchhydro.data.calendar import time_grid
from torchhydro.report.charts.chart import GREY, INK, PALETTE, Axis, Chart, Mark, Subplot, floats, thinned

MOST_COMPONENTS = 16


def components_chart(frame: pd.DataFrame, title: str, caption: str = "", max_points: int = 200_000) -> Chart:
    """A panel for each column of `frame`: first the record, then its components."""
    if frame.shape[1] > MOST_COMPONENTS + 1:
        title += f" (the first {MOST_COMPONENTS - 1} and the last of {frame.shape[1] - 1})"
        frame = frame.iloc[:, [*range(MOST_COMPONENTS), -1]]
    panels = []
    for at, (name, column) in enumerate(frame.items()):
        values = thinned(column.to_frame(), max_points).iloc[:, 0]
        line = Mark("line", values.index.to_numpy(), values, colour=PALETTE[0] if at else INK, size=1)
        panels.append(Subplot(Axis(str(name)), [line], 72 if at else 130))
    return Chart("components", title, Axis(scale="time"), panels, caption, wide=True)


def components_frame(entry: dict[str, Any], quantity: str, step: str) -> pd.DataFrame:
    """The table for `components_chart`, from one river's `entry` under "components" in `details.json`."""
    values = np.array([entry["observed"], *entry["values"]], dtype=float).T
    times = time_grid(entry["start"], periods=len(values), step=step, unit="s")
    return pd.DataFrame(values, times, [quantity, *entry["names"]])


def scale_note(scaling: str) -> str:
    if scaling == "none":
        return "Components are in the record's units."
    return f"Components are of the record after {scaling} scaling, so they have no unit."


def spectrum_chart(spectrum: dict[str, Any], title_suffix: str) -> Chart:
    """Each SSA component's share of the sum of squares, from one river's entry under "spectra" in `details.json`."""
    share = 100 * floats(spectrum["shares"])
    numbers = np.arange(1, len(share) + 1)
    kept = np.isin(numbers, spectrum["kept"])
    marks = [
        Mark("dots", numbers[rows], share[rows], label, colour, size=2.6)
        for rows, label, colour in [(kept, "kept", PALETTE[0]), (~kept, "left in the rest" if kept.any() else "", GREY)]
        if rows.any()
    ]
    caption = (
        "Eigenvalues of the latest training rows. Noise is the flat tail; a pair of equal values is an oscillation."
    )
    panel = Subplot(Axis("share of the sum of squares (%)", "log"), marks)
    return Chart("ssa_spectrum", f"SSA spectrum{title_suffix}", Axis("component", "count"), [panel], caption)


def learnt_chart(learnt: dict[str, Any], number: int) -> Chart:
    """What one layer learnt, such as a filter for each level, beside its starting values.

    `learnt` is an entry under "learnt" in `details.json`, and `number` makes the chart's name unique.
    """
    marks: list[Mark] = []
    for at, (name, values) in enumerate(learnt["values"].items()):
        positions, colour = np.arange(1, len(values) + 1), PALETTE[at % len(PALETTE)]
        marks.insert(0, Mark("line", positions, learnt["start"][name], "before training", GREY, dashed=True))
        marks.append(Mark("line", positions, values, name.replace("_", " "), colour, size=1.6))
        marks.append(Mark("dots", positions, values, colour=colour, size=2.6))
    x, y = ("tap", "weight") if holds_filters(learnt) else ("level", "value")
    title = f"What {learnt['layer']} learnt on {learnt['column']}"
    unchanged = learnt["values"] == learnt["start"]
    caption = "It keeps its starting values, as learning gained too little on validation." if unchanged else ""
    return Chart(f"learnt_{number}", title, Axis(x, "count"), [Subplot(Axis(y), marks)], caption)


def holds_filters(learnt: dict[str, Any]) -> bool:
    """Whether all the values in this entry of `details.json` are filters, which have a frequency response."""
    return all("filter" in name for name in learnt["values"])


def response_chart(learnt: dict[str, Any], number: int) -> Chart:
    """The gain of each learnt filter at each frequency. The arguments are those of `learnt_chart`."""
    marks: list[Mark] = []
    for at, (name, taps) in enumerate(learnt["values"].items()):
        size = max(256, len(taps))
        before, after = (np.abs(np.fft.rfft(floats(values), size)) for values in (learnt["start"][name], taps))
        frequency = np.fft.rfftfreq(size)
        marks.insert(0, Mark("line", frequency, before, "before training", GREY, dashed=True))
        marks.append(Mark("line", frequency, after, name.replace("_", " "), PALETTE[at % len(PALETTE)], size=1.6))
    across = Axis("cycles per tap")
    return Chart(f"response_{number}", "Frequency response", across, [Subplot(Axis("gain"), marks)])
