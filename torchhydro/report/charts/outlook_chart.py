"""One river's latest weeks and its forecast, and the order in which rivers are shown."""

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.model.spec import ModelSpec
from torchhydro.operations.issue import IssuedForecast, RiverForecast
from torchhydro.report.charts.chart import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Axis,
    Chart,
    Mark,
    Subplot,
    padded,
    with_unit,
)
from torchhydro.report.text.plain_text import number
from torchhydro.report.text.wording import moment

LIKELY_ENOUGH = 0.05
"""A smaller chance of passing a level is no threat."""
_LEVEL_COLOURS = (ORANGE, VERMILION, PURPLE, INK)
_PAST_STEPS = 28


def by_threat(issued: IssuedForecast) -> list[RiverForecast]:
    """By the chances of passing their flood levels; then by how high the forecast reaches in the river's own range."""

    def threat(river: RiverForecast) -> tuple[float, float]:
        chances = [river.chances(level).max() for level in river.levels]
        target = river.record[river.spec.target]
        usual = river.spec.usual.get(river.name, {}).get(river.spec.target)
        low, high = (usual.low, usual.high) if usual else (target.min(), target.max())
        reach = (river.table["q95"].max() - low) / (high - low or 1.0)
        return sum(chance for chance in chances if chance >= LIKELY_ENOUGH), reach

    return sorted(issued.rivers, key=threat, reverse=True)


def percent(chance: float) -> str:
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"


def greatest_chance(river: RiverForecast, level: float, step: str) -> str:
    chances = river.chances(level)
    when = moment(river.table["time"].iloc[chances.argmax()], step)
    return percent(chances.max()) + (f", {when}" if chances.max() >= 0.01 else "")


def river_chart(river: RiverForecast, at: int = 0) -> Chart:
    spec, table = river.spec, river.table
    days = step_days(spec.step)
    record = river.record.tail(len(table) + max(_PAST_STEPS, 3 * spec.config.horizon, round(2 / days)))
    target = record.iloc[:, 0]
    past, later = target[: river.origin], target.iloc[-len(table) :] if record.index[-1] > river.origin else None
    # The fan opens from the last observation.
    times = pd.DatetimeIndex([river.origin, *table["time"]]).to_numpy()
    last = river.record.iloc[:, 0][: river.origin].ffill().iloc[-1]
    fan = {name: np.append(last, table[name]) for name in ("predicted", "q05", "q25", "q75", "q95")}
    marks = [
        Mark("band", times, fan["q05"], "90% range", top=fan["q95"], opacity=0.16),
        Mark("band", times, fan["q25"], "50% range", top=fan["q75"], opacity=0.32),
        Mark("line", past.index.to_numpy(), past.to_numpy(), "observed", INK, size=1.8),
        Mark("line", times, fan["predicted"], "forecast (mean)", size=2.4),
    ]
    if later is not None and (later := later[later.index > river.origin]).count():
        marks.append(Mark("dots", later.index.to_numpy(), later.to_numpy(), "what came", GREY, size=3))

    shown = [target.to_numpy(), *fan.values()]
    low, high = padded(*shown)
    span = pd.DatetimeIndex([record.index[0], times[-1]]).to_numpy()
    for rank, level in enumerate(sorted(river.levels)):
        # A level far from the water would flatten the hydrograph, so only the legend has it.
        near = low - 2 * (high - low) <= level <= high + 2 * (high - low)
        shown += [np.array([level])] if near else []
        label = f"above {level:,.10g}{'' if near else ' (off chart)'}: {greatest_chance(river, level, spec.step)}"
        colour = _LEVEL_COLOURS[rank % len(_LEVEL_COLOURS)]
        marks.append(Mark("line", span, [level if near else np.nan] * 2, label, colour, size=1.5, dashed=True))
    limits = padded(*shown)
    marks.insert(0, Mark("line", times[[0, 0]], limits, colour=GREY, size=0.8))
    axis = Axis(with_unit(str(target.name), spec.unit), limits=limits)
    panels = [*_rain(river, record.index[0], spec, river.scenarios), Subplot(axis, marks, 250)]
    peak = table.iloc[table["predicted"].argmax()]
    caption = (
        f"From {moment(river.origin, spec.step)}, at {number(last)}. The highest forecast is "
        f"{number(peak['predicted'])} ({number(peak['q05'])} to {number(peak['q95'])}), for "
        f"{moment(peak['time'], spec.step)}."
    )
    return Chart(f"forecast-{at + 1}", river.name, Axis(river.zone or "", "time"), panels, caption, wide=True)


def _rain(river: RiverForecast, start: pd.Timestamp, spec: ModelSpec, members: int) -> list[Subplot]:
    record, origin = river.record[start:], river.origin
    name = spec.rain
    if name is None or not record[name].count():
        return []
    half = pd.Timedelta(days=0.4 * step_days(spec.step)).to_numpy()
    rain, marks = record[name].fillna(0), []
    ahead = f"mean of {members} members" if members > 1 else "rain forecast"
    known_ahead = name in spec.known_ahead
    for part, label, colour in ((rain[:origin], "rain", BLUE), (rain[rain.index > origin], ahead, SKY)):
        if len(part) and (label == "rain" or known_ahead):
            # One outline for all the bars, with a point at each one's own time for the page to read off.
            x = (part.index.to_numpy()[:, None] + half * np.array([-1, -1, 0, 1, 1])).ravel()
            depth = (part.to_numpy()[:, None] * np.array([0, 1, 1, 1, 0])).ravel()
            marks.append(Mark("band", x, np.zeros(len(x)), label, colour, top=depth))
    # Deep enough for the record's storms, so that drizzle does not look like one.
    deepest = float(max(rain.max(), river.record[name].quantile(0.99)))
    return [Subplot(Axis(with_unit(name, spec.variables[name].unit), limits=(1.1 * deepest or 1.0, 0.0)), marks, 80)]
