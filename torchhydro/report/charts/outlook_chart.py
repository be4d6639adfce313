"""One river's latest weeks and its forecast, and what made the forecast what it is."""

import numpy as np
import pandas as pd

from torchhydro.data.calendar import season_positions, step_days
from torchhydro.data.units import convert
from torchhydro.operations.events import RiverEvents
from torchhydro.operations.issue import RiverForecast
from torchhydro.operations.totals import FEWEST_YEARS, NORMAL_YEARS
from torchhydro.reading.values.quantities import quantity_by_name
from torchhydro.report.charts.chart import (
    BLUE,
    GREEN,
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
from torchhydro.report.text.event_text import level_name, percent
from torchhydro.report.text.wording import amount, moment

_LEVEL_COLOURS = (ORANGE, VERMILION, PURPLE, INK)
_PAST_STEPS = 28
# A forecast that reaches this many days ahead is drawn over the usual range of the season.
_SEASON_DAYS = 14


def target_label(river: RiverForecast) -> str:
    """Such as "Flow (ft3/s)". The column's own name stands where nothing shows that it is a flow or a stage."""
    spec, name = river.spec, river.spec.target
    quantity = spec.variables[name].quantity
    # Flow is what a column is taken for when nothing is known of it.
    is_shown = river.unit or quantity_by_name(name) == "flow" or "00060" in name
    is_said = not spec.is_trained and spec.config.data.kind
    is_known = quantity == "stage" or (quantity == "flow" and (is_shown or is_said))
    return with_unit(quantity.capitalize() if is_known else name, river.unit)


def river_chart(events: RiverEvents, at: int = 0) -> Chart:
    river = events.forecast
    spec, table = river.spec, river.table
    days = step_days(spec.step)
    before = 3 * spec.config.horizon if spec.config.horizon * days < _SEASON_DAYS else spec.config.horizon
    record = river.record.tail(len(table) + max(_PAST_STEPS, before, round(2 / days)))
    target = record.iloc[:, 0]
    past, later = target[: river.origin], target[target.index > river.origin]
    # The fan opens from the last observation.
    times = pd.DatetimeIndex([river.origin, *table["time"]]).to_numpy()
    fan = {name: np.append(river.last, table[name]) for name in ("q05", "q25", "q50", "q75", "q95")}
    usual = _usual_range(river, pd.DatetimeIndex(record.index)) if len(table) * days >= _SEASON_DAYS else []
    marks = [
        *usual,
        Mark("band", times, fan["q05"], "90% range", top=fan["q95"], opacity=0.16),
        Mark("band", times, fan["q25"], "50% range", top=fan["q75"], opacity=0.32),
        Mark("line", past.index.to_numpy(), past.to_numpy(), "observed", INK, size=1.8),
        Mark("line", times, fan["q50"], "forecast (median)", size=2.4),
    ]
    if later.count():
        marks.append(
            Mark("dots", later.index.to_numpy(), later.to_numpy(), "what came", GREY, size=3 - (len(later) > 30))
        )

    marks += (official := _official_forecast(river))
    shown = [target.to_numpy(), *fan.values(), *(edge for mark in usual for edge in (mark.y, mark.top))]
    shown += [mark.y for mark in official]
    low, high = padded(*shown)
    span = pd.DatetimeIndex([record.index[0], times[-1]]).to_numpy()
    for rank, crossing in enumerate(events.crossings):
        # A level far from the water would flatten the hydrograph, so only the legend has it.
        near = low - 2 * (high - low) <= crossing.level <= high + 2 * (high - low)
        shown += [np.array([crossing.level])] if near else []
        chance = "already" if crossing.already else percent(crossing.chance)
        label = f"{crossing.side} {level_name(crossing, None)}{'' if near else ' (off chart)'}: {chance}"
        colour = _LEVEL_COLOURS[rank % len(_LEVEL_COLOURS)]
        marks.append(Mark("line", span, [crossing.level if near else np.nan] * 2, label, colour, size=1.5, dashed=True))
    limits = padded(*shown)
    marks.insert(0, Mark("line", times[[0, 0]], limits, colour=GREY, size=0.8))
    panels = [
        *_rain(river, record),
        *_upstream(river, record),
        Subplot(Axis(target_label(river), limits=limits), marks, 250),
    ]
    caption = f"From {moment(river.origin, spec.step)}, at {amount(river.last, river.unit)}."
    return Chart(f"forecast-{at + 1}", river.title, Axis(river.zone or "", "time"), panels, caption, wide=True)


def _usual_range(river: RiverForecast, times: pd.DatetimeIndex) -> list[Mark]:
    """The middle 80% of earlier years at each time of year, if the record is long enough."""
    past, step = river.past[river.origin - pd.DateOffset(years=NORMAL_YEARS) :].dropna(), river.spec.step
    if len(past) * step_days(step) < 365 * FEWEST_YEARS:
        return []
    period, seasons = season_positions(pd.DatetimeIndex(past.index), step)
    usual = past.groupby(seasons).quantile(np.array([0.1, 0.9])).unstack().reindex(range(period))
    # Single days of a few years are ragged, so they are averaged over about ten.
    smooth = pd.concat([usual] * 3).rolling(period // 70 * 2 + 1, center=True, min_periods=1).mean()
    low, high = smooth.to_numpy()[period + season_positions(times, step)[1]].T
    return [Mark("band", times.to_numpy(), low, "usual range (8 years in 10)", GREEN, top=high, opacity=0.14)]


def _official_forecast(river: RiverForecast) -> list[Mark]:
    """The agency's own, as far as it lies within ours. From an earlier origin it is left out: it knows more."""
    fetched, days = river.station.fetched, step_days(river.spec.step)
    if "outside" in river.table:
        times, outside = river.table["time"].to_numpy(), river.table["outside"].to_numpy()
        return (
            [Mark("line", times, outside, "outside forecast", PURPLE, size=1.6)] if np.isfinite(outside).any() else []
        )
    if fetched is None or fetched.official is None or days > 1 or river.record.iloc[river.row + 1 :, 0].count():
        return []
    official, clock = fetched.official, pd.Timedelta(minutes=river.river.utc_offsets.get(river.name, 0))
    if days == 1:  # a day's mean is drawn at its date, half a day before its middle
        clock = (river.station.day_offset or clock) - pd.Timedelta(hours=12)
    values = convert(official.values.shift(freq=clock)[: river.table["time"].iloc[-1]], official.unit, river.unit)
    if values is None or values.empty:
        return []
    label = f"official ({official.issued:%d %b %H:%M} UTC)"
    return [Mark("line", values.index.to_numpy(), values.to_numpy(), label, PURPLE, size=1.6)]


def _upstream(river: RiverForecast, record: pd.DataFrame) -> list[Subplot]:
    """Its inputs other than weather. They share a panel unless they differ in unit, or too much in height."""
    spec, lines = river.spec, {}
    gauges = [name for name in spec.inputs if spec.variables[name].quantity not in ("rain", "temperature")]
    for name, colour in zip(gauges, (GREEN, PURPLE, GREY, SKY), strict=False):
        values = record[name] if name in spec.known_ahead else record[name][: river.origin]
        if values.count():
            lines[name] = Mark("line", values.index.to_numpy(), values.to_numpy(), name, colour)
    if not lines:
        return []
    units, ranges = {spec.variables[name].unit for name in lines}, np.array([padded(one.y) for one in lines.values()])
    if len(units) == 1 and np.ptp(ranges) <= 5 * np.ptp(ranges, axis=1).max():
        label = "Upstream" if river.station.upstream else "Inputs"
        return [Subplot(Axis(with_unit(label, units.pop())), list(lines.values()), 100)]
    return [Subplot(Axis(spec.variables[name].unit or ""), [line], 55) for name, line in lines.items()]


def _rain(river: RiverForecast, record: pd.DataFrame) -> list[Subplot]:
    spec, origin, name = river.spec, river.origin, river.spec.rain
    if name is None or not record[name].count():
        return []
    half = pd.Timedelta(days=0.4 * step_days(spec.step)).to_numpy()
    rain, marks = record[name].fillna(0), []
    ahead = f"mean of {river.scenarios} members" if river.scenarios > 1 else "rain forecast"
    known_ahead = name in spec.known_ahead
    for part, label, colour in ((rain[:origin], "rain", BLUE), (rain[rain.index > origin], ahead, SKY)):
        if len(part) and (label == "rain" or known_ahead):
            # One outline for all the bars, with a point at each one's own time for the page to read off.
            x = (part.index.to_numpy()[:, None] + half * np.array([-1, -1, 0, 1, 1])).ravel()
            depth = (part.to_numpy()[:, None] * np.array([0, 1, 1, 1, 0])).ravel()
            marks.append(Mark("band", x, np.zeros(len(x)), label, colour, top=depth))
    # Deep enough for the record's storms, so that drizzle does not look like one.
    deepest = float(max(rain.max(), river.record[name].quantile(0.99)))
    return [Subplot(Axis(with_unit("Rain", spec.variables[name].unit), limits=(1.1 * deepest or 1.0, 0.0)), marks, 80)]
