"""Several models side by side."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.report.charts.chart import (
    BLUE,
    BOX_CAPTION,
    FAINT,
    GREY,
    INK,
    PALETTE,
    Axis,
    Chart,
    Mark,
    Subplot,
    boxes,
    categories,
    floats,
    padded,
    pieces,
    thinned,
    with_unit,
)
from torchhydro.report.charts.fit_charts import scatter
from torchhydro.report.charts.hydrograph import spans_decades, with_gaps, zoom_caption
from torchhydro.report.files import read_forecasts
from torchhydro.report.views import Views

_CORRELATIONS = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99)
_WIDEST_SPREAD = 2.5
_MOST_LINES = 3
_LOWEST_NSE_DRAWN = -1.0
_FEWEST_DOTS = 100
_MOST_DOTTED_LAGS = 60


def difference_chart(title: str, differences: dict[str, dict[str, Any]], label: str, caption: str) -> Chart:
    """Each difference in NSE as a dot, with its interval."""
    value, low, high = (floats(entry[key] for entry in differences.values()) for key in ("nse", "low", "high"))
    rows, y = np.arange(len(value)), categories(list(differences), downward=True)
    marks = [
        Mark("line", (0, 0), y.limits, colour=GREY, dashed=True),
        Mark("line", pieces(low, high), pieces(rows, rows), "95% interval", size=2),
        Mark("dots", value, rows, size=4.5),
    ]
    x = Axis(label, limits=padded(np.concatenate([[0], value, low, high])))
    return Chart("differences", title, x, [Subplot(y, marks, 24 * len(rows) + 30)], caption, wide=True)


def taylor_diagram(models: list[tuple[int, str, dict[str, Any]]], many_rivers: bool) -> Chart | None:
    """`models` are a rank, a name and scores. Distances are in standard deviations of the observations."""
    defined = [model for model in models if model[2]["r"] is not None and model[2]["std_ratio"] is not None]
    shown = [model for model in defined if model[2]["std_ratio"] <= _WIDEST_SPREAD]
    if not shown:
        return None
    spread, correlation = (floats(scores[key] for *_, scores in shown) for key in ("std_ratio", "r"))
    x, y = spread * correlation, spread * np.sqrt(1 - correlation**2)
    radius, both_signs = max(1.25, np.ceil(spread.max() * 4.2) / 4), bool(correlation.min() < 0)
    marks = [*_taylor_grid(radius, both_signs), Mark("dots", [1], [0], "observed", INK, size=5)]
    for at, (rank, name, _) in enumerate(shown[: len(PALETTE)]):
        marks.append(Mark("dots", x[[at]], y[[at]], f"{rank} {name}", PALETTE[at], size=5, notes=[name]))
    names = [f"{rank} {name}" for rank, name, _ in shown[len(PALETTE) :]]
    if names:
        marks.insert(0, Mark("dots", x[len(PALETTE) :], y[len(PALETTE) :], "others", GREY, size=3, notes=names))
    marks.append(_numbered(x, y + 0.04 * radius, [rank for rank, *_ in shown[: len(PALETTE)]], 0.04 * radius))
    caption = "Nearer to the observed point is better: the dashed arcs are the RMS error once the bias is removed."
    if many_rivers:
        caption += " Points are medians over rivers."
    if len(shown) < len(models):
        caption += f" Not drawn, as they have no spread or far too much: {len(models) - len(shown)} of the models."
    reach, label = 1.14 * radius, "standard deviation / that observed"
    ticks = [(at, f"{abs(at):g}") for at in np.arange(-3 * both_signs, 3.1, 0.5).tolist() if abs(at) <= radius]
    across = Axis(label, limits=(-reach if both_signs else 0, reach), ticks=ticks)
    up = Axis(label, limits=(-0.02 * radius, reach), ticks=[tick for tick in ticks if tick[0] >= 0])
    return Chart("taylor", "Taylor diagram", across, [Subplot(up, marks, 380)], caption, equal=True, grid=False)


def _numbered(x: np.ndarray, y: np.ndarray, ranks: list[int], near: float) -> Mark:
    """Points that all but coincide share one label."""
    groups: dict[int, list[int]] = {}
    for at, rank in enumerate(ranks):
        first = next((other for other in groups if np.hypot(x[at] - x[other], y[at] - y[other]) < near), at)
        groups.setdefault(first, []).append(rank)
    notes = [", ".join(map(str, sorted(group))) for group in groups.values()]
    return Mark("text", x[list(groups)], y[list(groups)], colour=INK, notes=notes)


def _taylor_grid(radius: float, both_signs: bool) -> list[Mark]:
    turn = np.linspace(0, np.pi if both_signs else np.pi / 2, 91)
    rays = np.array([*_CORRELATIONS, *([0, -0.4, -0.8, -0.95] if both_signs else [])])
    across, up = radius * rays, radius * np.sqrt(1 - rays**2)
    marks = [Mark("line", pieces(0.0, across), pieces(0.0, up), colour=FAINT, size=0.7)]
    for spread in (*np.arange(0.5, radius, 0.5), radius):
        colour = GREY if spread in (1, radius) else FAINT
        marks.append(Mark("line", spread * np.cos(turn), spread * np.sin(turn), colour=colour, size=0.9))
    half = np.linspace(0, np.pi, 181)
    for error in (0.25, 0.5, 0.75, 1.0):
        x, y = 1 + error * np.cos(half), error * np.sin(half)
        inside = np.where(np.hypot(x, y) <= radius, y, np.nan)
        marks.append(Mark("line", x, inside, colour=BLUE, size=0.8, opacity=0.45, dashed=True))
    notes = [*(f"{ray:g}" for ray in rays), "correlation"]
    x, y = np.append(1.06 * across, 0.88 * radius), np.append(1.06 * up, 0.82 * radius)
    return [*marks, Mark("text", x, y, colour=GREY, notes=notes)]


def nse_distribution(models: dict[str, dict[str, Any]]) -> Chart | None:
    """The cumulative distribution of NSE over the rivers, for each name to show and its scores."""
    marks, lowest = [], 1.0
    for colour, (name, scores) in zip(PALETTE, models.items(), strict=False):
        values = np.sort(floats(river["nse"] for river in scores["by_series"].values() if river["nse"] is not None))
        if len(values) > 1:
            shares = np.arange(len(values) + 1) / len(values)
            marks.append(Mark("line", values.repeat(2), shares.repeat(2)[1:-1], name, colour, size=1.8))
            lowest = min(lowest, values[0])
    if not marks:
        return None
    caption = "The share of rivers whose test NSE is at or below each value. Further right is better."
    if lowest < _LOWEST_NSE_DRAWN:
        caption += f" The axis is cut at {_LOWEST_NSE_DRAWN:g}."
    x = Axis("NSE", limits=padded([max(lowest, _LOWEST_NSE_DRAWN), 1]))
    return Chart(
        "nse_distribution", "NSE over rivers", x, [Subplot(Axis("share of rivers", limits=(0, 1.02)), marks)], caption
    )


def _forecasts_of(folder: Path, views: Views, models: list[str], seed: int | None) -> pd.DataFrame:
    of_one_seed = {} if seed is None else {"seed": [seed]}
    return read_forecasts(folder, "predictions.csv", series=views.rivers, lead=views.leads, model=models, **of_one_seed)


def forecast_charts(
    folder: Path,
    views: Views,
    labels: dict[str, str],
    target: str,
    unit: str | None,
    seed: int | None = None,
    most_lines: int | None = None,
) -> list[Chart]:
    """A hydrograph, the errors in time, and their box plots.

    Args:
        labels: The models to draw, from their names in `predictions.csv` to the names to show.
        seed: Whose forecasts to draw, if the file holds those of several.
        most_lines: How many of the models are drawn over time. By default three.
    """
    table = _forecasts_of(folder, views, list(labels), seed)
    charts = []
    for (river, lead), rows in table.groupby(["series", "lead"], sort=False):
        forecasts = rows.pivot(index="time", columns="model", values="predicted")[list(labels)]
        observed = rows.drop_duplicates("time").set_index("time")["observed"].reindex(forecasts.index)
        lines = list(labels.values())[: most_lines or _MOST_LINES]
        whole = with_gaps(
            pd.DataFrame(forecasts.to_numpy()[:, : len(lines)], forecasts.index).assign(observed=observed)
        )
        shown = thinned(whole, views.most_steps)
        time, about = shown.index.to_numpy(), views.about(river, lead)
        marks = [Mark("line", time, shown["observed"], "observed", INK, size=1.6)]
        marks += [Mark("line", time, shown[at], name, PALETTE[at], size=1) for at, name in enumerate(lines)]
        y = Axis(with_unit(target, unit), may_be_log=spans_decades(observed))
        caption = zoom_caption(len(shown), len(whole))
        hydrograph = Chart(
            "hydrograph", f"Hydrograph{about}", Axis(scale="time"), [Subplot(y, marks, 320)], caption, True
        )
        misses = [
            Mark("line", time, shown[at] - shown["observed"], name, PALETTE[at], size=1)
            for at, name in enumerate(lines)
        ]
        over_time = Subplot(Axis(with_unit("forecast less observed", unit)), misses, 240)
        in_time = Chart("errors_in_time", f"Errors in time{about}", Axis(scale="time"), [over_time], caption, True)
        errors = boxes([(forecasts[name] - observed).to_numpy() for name in labels])
        panel, x = Subplot(Axis(with_unit("error", unit)), errors), categories(list(labels.values()))
        spread = Chart("error_boxes", f"Errors{about}", x, [panel], BOX_CAPTION, wide=len(labels) > _MOST_LINES)
        charts += [replace(chart, view={"river": river, "lead": str(lead)}) for chart in (hydrograph, in_time, spread)]
    return charts


def scatter_charts(
    folder: Path, views: Views, labels: dict[str, str], unit: str | None, seed: int | None = None
) -> list[Chart]:
    """Forecast against observed for each model in `labels`, on the same axes unless it overshoots them."""
    table = _forecasts_of(folder, views, list(labels), seed)
    most_dots = max(2 * views.most_dots // len(labels), _FEWEST_DOTS)
    charts = []
    for (river, lead), rows in table.groupby(["series", "lead"], sort=False):
        # One model that runs wild must not shrink the others to a corner.
        peaks = rows.groupby("model")["predicted"].agg(["min", "max"])
        shared = padded(rows["observed"], peaks.median())
        for at, (name, label) in enumerate(labels.items(), start=1):
            own = rows[rows["model"] == name]
            limits = min(shared[0], own["predicted"].min()), max(shared[1], own["predicted"].max())
            chart = scatter(own, "", unit, most_dots, limits)
            title, view = label + views.about(river, lead), {"river": river, "lead": str(lead)}
            charts.append(replace(chart, name=f"scatter_{at}", title=title, view=view))
    return charts


def autocorrelation_chart(found: dict[str, Any], about: str, steps: str) -> Chart:
    r, band = floats(found["r"]), found["band"]
    lags = np.arange(len(r))
    ends = np.array([0, lags[-1]])
    marks = [
        Mark("band", ends, [-band, -band], "95% of white noise", FAINT, top=[band, band], opacity=0.6),
        Mark("line", ends, (0, 0), colour=GREY, size=0.8),
        Mark("line", lags, r, size=1.8),
    ]
    if len(r) <= _MOST_DOTTED_LAGS:
        marks.append(Mark("dots", lags, r, size=3))
    caption = "Before the test period. A slow fall means a long memory, and a peak after a year means seasons."
    plot = Subplot(Axis("correlation", limits=padded(r, [-band, 1])), marks)
    return Chart("autocorrelation", f"Autocorrelation{about}", Axis(f"lag ({steps})", "count"), [plot], caption, True)
