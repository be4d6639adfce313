"""Draw the manual's pictures into docs/images: python scripts/doc_pictures.py"""

import logging
import re
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from PIL import Image

import torchhydro as th
from torchhydro.report.charts.chart import BLUE, FAINT, GREY, INK, ORANGE, SKY

DOCS = Path(__file__).resolve().parents[1] / "docs"
MODELS = {
    "`train`": ("torchhydro train", BLUE),
    "`forecast`": ("torchhydro forecast (no training)", SKY),
    "LightGBM": ("LightGBM", GREY),
    "TimesFM": ("TimesFM 2.5", "#CC79A7"),
    "Chronos-2": ("Chronos-2", ORANGE),
}
# The learnable layers start as modwt and ssa do.
LAYERS: dict[str, list[dict[str, Any]]] = {
    **{name: [{"type": name, "levels": 3}] for name in ("modwt", "modwt_mra", "dwt")},
    "atrous": [{"type": "atrous", "levels": 3, "wavelet": "d4"}],
    "ssa": [{"type": "ssa", "window": 30, "groups": [[1], [2, 3], [4, 5, 6]]}],
    **{name: [{"type": name, "modes": 3}] for name in ("vmd", "emd", "eemd")},
    "denoise": [{"type": "denoise", "noise": "each"}],
}


def save(figure: Figure, name: str) -> None:
    """With a palette, which keeps the file small."""
    figure.savefig(drawn := BytesIO(), format="png", dpi=130)
    Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(DOCS / f"images/{name}.png")


def forecast() -> Figure:
    """The Fulda's largest flood, as in the tutorial."""
    morning = th.example_record("fulda").loc[:"1984-02-12"].copy()
    morning.loc["1984-02-06":, "flow"] = None
    return th.Forecaster.pretrained().outlook({"Fulda": morning}, above=200).plot()


def accuracy_table(heading: str) -> list[list[str]]:
    """The cells of the table in the manual whose first line starts so, so that chart and text cannot differ."""
    page = (DOCS / "reference/accuracy.md").read_text(encoding="utf-8")
    lines = page[page.index(f"| {heading}") :].split("\n\n")[0].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if not re.match(r"\|-", line)]


def skill_bars(axes: Any, heading: str, title: str) -> dict[str, Any]:
    """Draw a table of the manual that starts with a group, a model and its skill. Returns a bar for each legend entry.

    A "±" in the next column is drawn as a whisker.
    """
    bars, place = {}, 0.0
    ticks: dict[str, list[float]] = {}
    for group, model, value, following, *_ in accuracy_table(heading)[1:]:
        if group:
            place += 0.8
            places = ticks[group] = []
        label, colour = MODELS[model]
        margin = float(following.split("±")[1]) if "±" in following else None
        bars[label] = axes.barh(place, float(value), 0.92, color=colour, xerr=margin, error_kw={"linewidth": 0.8})
        axes.text(max(float(value) + (margin or 0), 0) + 0.015, place, f"{float(value):.2f}", va="center", fontsize=9)
        places.append(place)
        place += 1
    axes.set(title=title, xlim=(0, 0.9), ylim=(place, 0), xticks=[])
    axes.set_yticks([np.mean(places) for places in ticks.values()], [name.replace(", ", ",\n") for name in ticks])
    axes.tick_params(length=0, labelsize=11)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.spines[:].set_visible(False)
    return bars


def skill() -> Figure:
    figure = Figure(figsize=(7, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    legend = skill_bars(left, "inputs | model", "Tomorrow's flow, 36 rivers")
    legend |= skill_bars(right, "records | model", "With no training")
    figure.suptitle("Mean skill (0 is persistence, 1 is perfect)", fontsize=14, color=INK)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False, fontsize=10)
    return figure


def components(layers: list[dict[str, Any]], behind: list[dict[str, Any]] | None = None) -> Figure:
    """Half a year of the Fulda. `behind` gives the input of a layer that only cleans one, drawn in grey."""
    record = th.example_record("fulda").loc["1987-09":"1988-08", ["flow"]]

    def decomposed(chain: list[dict[str, Any]]) -> Any:
        table = th.decompose({"model.layers": chain}, record).table.set_index("time")
        return table.select_dtypes("number").loc["1987-12":"1988-05"]

    table = decomposed(layers)
    observed = decomposed(behind).iloc[:, 1] if behind else table["observed"]
    parts = table.iloc[:, 1:]
    figure = Figure(figsize=(4.2, 3.1), layout="constrained")
    column = figure.subplots(len(parts.columns), sharex=True, squeeze=False)[:, 0]
    if len(parts.columns) == 1:
        column[0].plot(observed, color=FAINT, linewidth=2.5)
    for axes, (name, values) in zip(column, parts.items(), strict=True):
        axes.plot(values, color=BLUE, linewidth=1)
        axes.set_ylabel(name, fontsize=8)
        axes.tick_params(labelsize=7)
        axes.spines[["top", "right"]].set_visible(False)
    column[-1].xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator(), show_offset=False))
    figure.align_ylabels()
    figure.suptitle(layers[-1]["type"], color=INK)
    return figure


if __name__ == "__main__":
    logging.getLogger("torchhydro").setLevel(logging.ERROR)
    save(forecast(), "forecast")
    save(skill(), "skill")
    for name, layers in LAYERS.items():
        save(components(layers), name)
    detail = [{"type": "modwt", "levels": 1, "keep": ["W1"]}]
    save(components([*detail, {"type": "ebayes"}], behind=detail), "ebayes")
