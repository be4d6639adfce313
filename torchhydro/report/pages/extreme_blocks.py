"""Tables and charts of one river's floods and droughts.

Their `levels` and `peaks` arguments are the lists of those names in the result of `verify_extremes`.
"""

from typing import Any

import numpy as np
import pandas as pd

from torchhydro.report.charts.chart import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    Axis,
    Chart,
    Mark,
    Subplot,
    floats,
    thinned,
    with_unit,
)
from torchhydro.report.charts.hydrograph import Rain, interval_of, with_gaps
from torchhydro.report.document import Table
from torchhydro.report.text.plain_text import number
from torchhydro.report.text.wording import counted, duration, moment

Entry = dict[str, Any]

CLOSE_UPS = 4
_MOST_POINTS = 600
_FEWEST_IN_A_CLASS = 5
_FLOOD_COLOURS = [colour for colour in PALETTE if colour != GREEN]


def level_table(levels: list[Entry], lead: int, title_suffix: str, unit: str | None, source_period: str) -> Table:
    """Hits, misses and false alarms at each flood and drought level, for one `lead`.

    `source_period` names the period from which the default levels were taken, for the note under the table.
    """
    scores = [level["by_lead"][str(lead)] for level in levels]
    ratios = {"csi": "CSI", "persistence_csi": "CSI of persistence", "brier_skill": "Brier skill"}
    ratios = {key: name for key, name in ratios.items() if key in scores[0]}
    rows = [
        [_level_name(level, levels) + (f" (Q{100 * level['exceeded']:g})" if level["exceeded"] else "")]
        + [f"{counts[key]:,}" for key in ("hits", "misses", "false_alarms")]
        + [number(counts[key], ratio=True) for key in ratios]
        for level, counts in zip(levels, scores, strict=True)
    ]
    note = (
        f"Counts of the {scores[0]['n']:,} steps: a hit was forecast and came, a miss came unforecast, and a false "
        f"alarm was forecast and did not come. CSI is the hits' share of all three. Q90, a drought, is the level that "
        f"90% of {source_period} exceeds."
    )
    if "brier" in scores[0]:
        note += " Brier skill scores the chances: 1 is perfect, 0 no better than a fixed chance."
    header = [with_unit("level", unit), "hits", "misses", "false alarms", *ratios.values()]
    return Table(f"Hits, misses and false alarms{title_suffix}", header, rows, note)


def reliability_chart(levels: list[Entry], lead: int, title_suffix: str) -> Chart | None:
    """How often each level was passed, against the chance that was forecast. None if the model gave no chances."""
    marks = [Mark("line", (0, 100), (0, 100), colour=GREY, size=1, dashed=True)]
    for at, level in enumerate(levels):
        if not (classes := level["by_lead"][str(lead)].get("reliability")):
            return None
        colour = GREEN if level["kind"] == "drought" else _FLOOD_COLOURS[at % len(_FLOOD_COLOURS)]
        count, chance, observed_share = (
            np.array(classes["n"]),
            100 * floats(classes["chance"]),
            100 * floats(classes["came"]),
        )
        notes = np.array(
            [f"{round(n * share / 100)} of {n:,} came" for n, share in zip(count, observed_share, strict=True)]
        )
        well_sampled = count >= _FEWEST_IN_A_CLASS
        marks += [
            Mark(
                "line", chance[well_sampled], observed_share[well_sampled], _level_name(level, levels), colour, size=1.5
            ),
            Mark(
                "dots",
                chance[well_sampled],
                observed_share[well_sampled],
                colour=colour,
                size=4,
                notes=notes[well_sampled].tolist(),
            ),
            Mark(
                "dots",
                chance[~well_sampled],
                observed_share[~well_sampled],
                colour=colour,
                size=2.5,
                opacity=0.5,
                notes=notes[~well_sampled].tolist(),
            ),
        ]
    caption = (
        "On the dashed line, things came as often as the forecast said; above it, more often. Faint dots rest on under "
        f"{_FEWEST_IN_A_CLASS} forecasts. Point at a dot for its count."
    )
    x, y = (Axis(label, limits=(-3, 103)) for label in ("forecast chance (%)", "how often it came (%)"))
    return Chart(
        "reliability", f"Reliability of the chances{title_suffix}", x, [Subplot(y, marks, 300)], caption, equal=True
    )


def peak_table(
    peaks: list[Entry], lead: int, title_suffix: str, unit: str | None, step: str | None, is_flow: bool
) -> Table:
    """The error in size and timing of each of the largest peaks, at one `lead`.

    Errors of flow are in percent. Errors of stage are in its unit, since a percentage would depend on the datum.
    """
    rows, errors, delays = [], [], []
    for peak in peaks:
        if at_lead := peak["by_lead"].get(str(lead)):
            error, late = at_lead["peak"] - peak["observed"], at_lead["steps_late"]
            errors.append(100 * error / peak["observed"] if is_flow else error)
            delays.append(late)
            size = _error(errors[-1], is_flow)
            timing = f"{duration(abs(late), step)} {'late' if late > 0 else 'early'}" if late else "on time"
            when = moment(pd.Timestamp(peak["time"]), step or "D")
            rows.append(
                [when, number(peak["observed"]), number(at_lead["peak"]), size, timing, number(at_lead["predicted"])]
            )
    note = "The forecast peak is the highest of this lead's forecasts around the flood."
    if rows:
        median = _error(float(np.median(errors)), is_flow)
        note = f"The median error is {median}, and {delays.count(0)} of {len(rows)} were on time. {note}"
    header = ["peak", with_unit("observed", unit), "forecast peak", "error", "timing", "forecast for that time"]
    return Table(f"The {counted(len(rows), 'largest peak').removeprefix('1 ')}{title_suffix}", header, rows, note)


def close_up(rows: pd.DataFrame, peak: Entry, rank: int, quantity: str, step: str | None, rain: Rain | None) -> Chart:
    """A hydrograph of one flood `peak`, the `rank`th largest, with up to three of the forecasts that led up to it.

    `rows` are one river's forecasts at every lead.
    """
    horizon, peak_time = int(rows["lead"].max()), pd.Timestamp(peak["time"])
    observed = rows.drop_duplicates("time").set_index("time")["observed"].sort_index()
    # On the whole of a slow flood, forecasts of a few steps would be too small to read.
    width = peak["width"] if horizon == 1 else min(peak["width"], 3 * horizon)
    at, reach = observed.index.get_loc(peak_time), max(horizon, width, 3) + 3
    observed = observed.iloc[max(at - reach, 0) : at + reach + 1]
    # Across a gap the neighbouring rows belong to another flood.
    observed = observed[abs(observed.index - peak_time) <= 1.1 * reach * np.diff(observed.index.to_numpy()).min()]
    interval, marks, bands = interval_of(rows), [], []
    columns = ["predicted", *(interval or ())[:2]]
    if horizon == 1:
        paths = {"forecast": rows[rows["time"].isin(observed.index)].set_index("time")[columns]}
    else:
        origins = rows[rows["time"] == peak_time].set_index("lead")["origin"].sort_index(ascending=False)
        leads = origins.index[sorted({0, len(origins) // 2, len(origins) - 1})]
        paths = {f"{duration(lead, step)} before": _path(rows, origins[lead], observed, columns) for lead in leads}
    for colour, (label, all_steps) in zip((ORANGE, GREEN, BLUE)[-len(paths) :], paths.items(), strict=True):
        path = thinned(with_gaps(all_steps), _MOST_POINTS)
        times = path.index.to_numpy()
        marks.append(Mark("line", times, path["predicted"], label, colour, size=1.8))
        if horizon > 1:
            marks.append(Mark("dots", times[:1], path["predicted"].iloc[:1], colour=colour, size=3.5))
        if interval:
            bands = [Mark("band", times, path[interval[0]], interval[2], colour, top=path[interval[1]], opacity=0.15)]
    shown = thinned(with_gaps(observed.to_frame()), _MOST_POINTS)
    observed_line = Mark("line", shown.index.to_numpy(), shown["observed"], "observed", INK, size=1.8)
    panels = [
        *([rain.panel(shown.index, _MOST_POINTS, 70)] if rain else []),
        Subplot(Axis(quantity), [*bands, observed_line, *marks], 200),
    ]
    return Chart(f"flood_{rank}", f"Peak of {moment(peak_time, step or 'D')}", Axis(scale="time"), panels)


def _path(rows: pd.DataFrame, origin: pd.Timestamp, observed: pd.Series, columns: list[str]) -> pd.DataFrame:
    """The forecast from `origin` at every lead, preceded by the observation at the origin."""
    path = rows[rows["origin"] == origin].set_index("time")[columns]
    if origin not in observed.index:
        return path
    return pd.concat([pd.DataFrame(observed[origin], pd.DatetimeIndex([origin]), columns), path])


def _level_name(level: Entry, levels: list[Entry]) -> str:
    """A label such as "above 250", with enough digits to tell `level` from the other `levels`."""
    # A stage far above its datum needs more digits to tell its levels apart.
    values = [other["value"] for other in levels]
    digits = 4 + max(round(np.log10(np.abs(values).max() / np.ptp(values))), 0) if np.ptp(values) else 6
    value = level["value"] if level["exceeded"] is None else float(f"{level['value']:.{digits}g}")
    return f"above {value:,.12g}" if level["kind"] == "flood" else f"{value:,.12g} or less"


def _error(error: float, in_percent: bool) -> str:
    return f"{round(error, 1) + 0.0:+,.1f}%" if in_percent else ("+" if error > 0 else "") + number(error)
