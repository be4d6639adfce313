"""Observed and forecast values over time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchhydro.evaluation.summary import quantile_levels
from torchhydro.report.charts.chart import BLUE, INK, SKY, VERMILION, Axis, Chart, Mark, Subplot, thinned, with_unit


@dataclass(frozen=True)
class Rain:
    """A river's rain, to draw above its hydrograph. `step_days` is the length of one step, in days."""

    label: str
    depths: pd.Series
    step_days: float

    def panel(self, times: pd.Index, max_points: int, height: int) -> Subplot:
        """A panel of at most `max_points` bars that hang from the top, from the first of `times` to the last."""
        depths = thinned(self.depths.loc[times[0] : times[-1]].to_frame(), max_points).iloc[:, 0]
        wet = depths[depths > 0]
        bars = Mark("bars", wet.index.to_numpy(), wet.to_numpy(), "rain", SKY, size=0.8 * self.step_days)
        return Subplot(Axis(self.label, limits=(1.05 * wet.max() if len(wet) else 1.0, 0.0)), [bars], height)


def interval_of(table: pd.DataFrame) -> tuple[str, str, str] | None:
    """The names of the lowest and highest quantile columns, and a label for that interval; None without two."""
    levels = quantile_levels(table)
    if len(levels) < 2:
        return None
    low, *_, high = sorted(levels, key=levels.__getitem__)
    return low, high, f"{100 * (levels[high] - levels[low]):g}% interval"


def hydrograph_chart(
    rows: pd.DataFrame, title: str, target: str, unit: str | None, max_points: int, rain: Rain | None = None
) -> Chart:
    """Observations, forecasts and errors over time. `rows` are one river's forecasts at one lead."""
    interval = interval_of(rows)
    outside = ["outside"] if "outside" in rows and rows["outside"].notna().any() else []
    all_steps = with_gaps(rows.set_index("time")[["observed", "predicted", *outside, *(interval or ())[:2]]])
    all_steps["error"] = all_steps["predicted"] - all_steps["observed"]
    shown = all_steps.loc[thinned(all_steps[["observed", "predicted", "error"]], max_points).index]
    time = shown.index.to_numpy()
    marks = (
        [Mark("band", time, shown[interval[0]], interval[2], top=shown[interval[1]], opacity=0.2)] if interval else []
    )
    marks += [
        *(Mark("line", time, shown[name], "outside forecast", VERMILION, size=0.9) for name in outside),
        Mark("line", time, shown["observed"], "observed", INK, size=1.1),
        Mark("line", time, shown["predicted"], "forecast", BLUE, size=1.1),
    ]
    errors = [Mark("line", time, shown["error"], "error (forecast minus observed)", VERMILION, size=1)]
    panels = [
        *([rain.panel(all_steps.index, max_points, 80)] if rain else []),
        Subplot(Axis(with_unit(target, unit), may_be_log=spans_decades(shown["observed"])), marks, 300),
        Subplot(Axis(with_unit("error", unit)), errors, 110),
    ]
    return Chart("hydrograph", title, Axis(scale="time"), panels, zoom_caption(len(shown), len(all_steps)), wide=True)


def zoom_caption(shown: int, steps: int) -> str:
    """The caption of a time chart that draws `shown` of its `steps`."""
    caption = "Drag across the chart to zoom in, and double-click to see it all. Gaps are steps that were not scored."
    if shown < steps:
        caption += f" Of {steps:,} steps, the {shown:,} that hold the peaks and troughs are drawn."
    return caption


def outlook_chart(forecast: pd.DataFrame, recent: pd.Series, title: str, quantity: str) -> Chart:
    """One river's `forecast` from a single origin, drawn after its `recent` observations."""
    origin = forecast["origin"].iloc[0]
    time = np.append(origin.to_datetime64(), forecast["time"])
    last = recent.get(origin, np.nan)
    marks = []
    if interval := interval_of(forecast):
        low, high = (np.append(last, forecast[name]) for name in interval[:2])
        marks.append(Mark("band", time, low, interval[2], top=high, opacity=0.2))
    marks += [
        Mark("line", recent.index.to_numpy(), recent, "observed", INK, size=1.6),
        Mark("line", time, np.append(last, forecast["predicted"]), size=1.8),
        Mark("dots", time[1:], forecast["predicted"], "forecast", size=3.5 if len(forecast) <= 30 else 1.2),
    ]
    return Chart("forecast", title, Axis(scale="time"), [Subplot(Axis(quantity), marks, 220)], wide=True)


def with_gaps(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with an empty row wherever steps are missing, so that no line is drawn across the gap."""
    steps = np.diff(frame.index.to_numpy())
    if not len(steps):
        return frame
    # Months and years differ a little in length.
    before = np.flatnonzero(steps > 1.5 * steps.min())
    return frame.reindex(frame.index.union(frame.index[before] + steps.min()))


def spans_decades(values: pd.Series) -> bool:
    """Whether `values` cover more than a factor of ten and none is negative, so that a log scale would help."""
    return bool(values.min() >= 0 and values.max() > 10 * values[values > 0].min())
