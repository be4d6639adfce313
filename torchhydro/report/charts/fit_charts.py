"""Charts of how well forecasts agree with observations.

In each function, `rows` are the forecasts for one river at one lead, with the columns `observed` and `predicted`.
"""

import numpy as np
import pandas as pd

from torchhydro.evaluation.scores import flow_classes
from torchhydro.report.charts.chart import (
    BOX_CAPTION,
    GREY,
    INK,
    VERMILION,
    Axis,
    Chart,
    Mark,
    Subplot,
    boxes,
    categories,
    padded,
    with_unit,
)
from torchhydro.report.text.plain_text import number

_CURVE_POINTS = 240


def scatter(
    rows: pd.DataFrame, title_suffix: str, unit: str | None, max_points: int, limits: tuple[float, float] | None = None
) -> Chart:
    """Forecast against observed, with the 1:1 line and a fitted line. At most `max_points` points are drawn."""
    observed, predicted = rows["observed"].to_numpy(), rows["predicted"].to_numpy()
    limits = limits or padded(observed, predicted)
    shown, caption = np.arange(len(rows)), "Points under the 1:1 line were forecast too low."
    if len(rows) > max_points:
        worst = np.argsort(np.abs(predicted - observed))[-max_points // 4 :]
        evenly = np.argsort(observed)[np.linspace(0, len(rows) - 1, 3 * max_points // 4).astype(int)]
        shown = np.union1d(worst, evenly)
        caption += f" Of {len(rows):,} points, the largest errors and an even sample are drawn; the fit uses them all."
    dense = len(shown) > 200
    marks = [
        Mark("dots", observed[shown], predicted[shown], size=2.2 if dense else 3.2, opacity=0.4 if dense else 0.7),
        Mark("line", limits, limits, "1:1", INK, size=1),
    ]
    if np.ptp(observed):
        anomaly = observed - observed.mean()
        slope = anomaly @ (predicted - predicted.mean()) / (anomaly @ anomaly)
        intercept = predicted.mean() - slope * observed.mean()
        label = f"fitted: y = {number(slope, ratio=True)} x {'-' if intercept < 0 else '+'} {number(abs(intercept))}"
        marks.append(Mark("line", limits, intercept + slope * np.array(limits), label, VERMILION, dashed=True))
    x, y = (Axis(with_unit(name, unit), limits=limits) for name in ("observed", "forecast"))
    return Chart(
        "scatter", f"Forecast against observed{title_suffix}", x, [Subplot(y, marks, 340)], caption, equal=True
    )


def duration_curve(rows: pd.DataFrame, title_suffix: str, quantity: str, kind: str | None) -> Chart:
    """The duration curves of the observations and the forecasts. `kind` is "flow", "stage" or None."""
    count = len(rows)
    # Ranks crowd towards both ends, where the curve bends.
    spacing = (1 - np.cos(np.linspace(0, np.pi, _CURVE_POINTS))) / 2
    ranks = np.arange(count) if count <= _CURVE_POINTS else np.unique(np.round(spacing * (count - 1)).astype(int))
    exceeded = 100 * (ranks + 1) / (count + 1)
    observed, predicted = (np.sort(rows[name].to_numpy())[::-1][ranks] for name in ("observed", "predicted"))
    log = kind != "stage" and observed[-1] >= 0 and observed[0] > 10 * observed[observed > 0].min(initial=np.inf)
    caption = "Each series is sorted on its own, so this shows whether the forecasts have the right spread."
    if log and min(observed[-1], predicted[-1]) <= 0:
        caption += " A curve leaves the log axis where it falls to zero."
    marks = [Mark("line", exceeded, observed, "observed", INK, size=1.6), Mark("line", exceeded, predicted, "forecast")]
    panel = Subplot(Axis(quantity, "log" if log else "linear"), marks, 340)
    x = Axis("share of the time exceeded (%)", limits=(-1, 101))
    title = f"{kind or ''} duration curve".strip().capitalize()
    return Chart("duration_curve", title + title_suffix, x, [panel], caption)


def error_boxes(
    rows: pd.DataFrame, title_suffix: str, unit: str | None, kind: str, cuts: tuple[float, float] | None
) -> Chart:
    """Box plots of the errors at low, medium and high water. `cuts` is the config's `flow_cuts`."""
    error, classes = (rows["predicted"] - rows["observed"]).to_numpy(), flow_classes(rows["observed"], cuts)
    groups = {"all": error} | {name: error[classes == name] for name in ("low", "medium", "high") if name in classes}
    x = categories(list(groups), f"observed {kind}")
    counts = ", ".join(f"{len(group):,} {name}" for name, group in groups.items() if name != "all")
    marks = [Mark("line", x.limits, (0, 0), colour=GREY, size=1), *boxes(list(groups.values()))]
    return Chart(
        "error_boxes",
        f"Errors by observed {kind}{title_suffix}",
        x,
        [Subplot(Axis(with_unit("error", unit)), marks)],
        f"{BOX_CAPTION} Steps: {counts}.",
    )
