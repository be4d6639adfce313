"""A forecast's events in words: the headlines of the terminal, the picture and the page."""

import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.operations.events import Crossing, Extreme, Range, RiverEvents
from torchhydro.operations.issue import RiverForecast
from torchhydro.operations.totals import Total
from torchhydro.report.document import Card
from torchhydro.report.text.wording import amount, duration, moment

# A peak that is less likely than this to top the last observation has passed.
_STILL_RISING = 0.25
_LARGE_UNITS = {"m3": (1e6, "million m3"), "acre-ft": (1e3, "thousand acre-ft"), "ML": (1e3, "GL")}


def percent(chance: float) -> str:
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"


def level_name(crossing: Crossing, unit: str | None) -> str:
    """Such as "2.5 m" or "flood (2.5 m)"."""
    level = f"{crossing.level:,.10g} {unit or ''}".rstrip()
    return f"{crossing.name} ({level})" if crossing.name else level


def threat_words(crossings: list[Crossing]) -> str:
    """Such as "alert: already; flood: 40%"."""
    return "; ".join(
        f"{'' if one.side == 'above' else 'below '}{one.name or level_name(one, None)}: "
        + ("already" if one.already else percent(one.chance))
        for one in crossings
    )


def rounded(value: float, spread: Range[float]) -> str:
    """`value`, with no more digits than the width of its range gives a meaning to."""
    width = spread.q95 - spread.q05 or abs(value) or 1.0
    decimals = 2 - int(f"{width:e}".partition("e")[2])
    # Three digits are enough for a flow, though a stage far above its datum needs more.
    decimals = min(decimals, max(2 - int(f"{value:e}".partition("e")[2]), decimals - 1))
    return f"{round(value, decimals) + 0.0:,.{min(max(decimals, 0), 6)}f}"


def between(spread: Range[float]) -> str:
    return f"{rounded(spread.q05, spread)} to {rounded(spread.q95, spread)}"


def when(times: Range[pd.Timestamp], step: str) -> str:
    """Such as "Sat 2 Mar (1 Mar to 5 Mar)". The year is the origin's or the next, so it is left out."""
    days = step_days(step)

    def short(time: pd.Timestamp) -> str:
        day = f"{time.day} {time.month_name()[:3]}"
        return f"{day} {time:%H:%M}" if days < 1 else day if days < 28 else moment(time, step)

    middle = f"{times.median.day_name()[:3]} {short(times.median)}" if days <= 1 else short(times.median)
    return middle if times.q05 == times.q95 else f"{middle} ({short(times.q05)} to {short(times.q95)})"


def how_long(steps: Range[int], step: str) -> str:
    """Such as "3 days (1 to 5 days)"."""
    least, middle, most = (duration(count, step) for count in steps)
    if least.split()[-1].rstrip("s") == most.split()[-1].rstrip("s"):
        least = least.split()[0]
    return middle if steps.q05 == steps.q95 else f"{middle} ({least} to {most})"


def timing(crossing: Crossing, step: str) -> str:
    """Such as "from Sat 2 Mar, for 3 days". It is empty where the level is too unlikely to say."""
    if crossing.first is None or crossing.steps is None:
        return ""
    return (
        "" if crossing.already else f"from {when(crossing.first, step)}, "
    ) + f"for {how_long(crossing.steps, step)}"


def headline_cards(events: RiverEvents) -> list[Card]:
    """The answers for one river, the most urgent first."""
    river = events.forecast
    cards = [_crossing_card(crossing, river) for crossing in events.notable]
    cards += [_total_card(total, river) for total in events.totals]
    return cards + [_extreme_card(extreme, river) for extreme in events.extremes]


def sentence(card: Card) -> str:
    """A card on one line."""
    return " ".join([f"{card.label}: {card.value}.", *card.detail.splitlines()])


def _crossing_card(crossing: Crossing, river: RiverForecast) -> Card:
    step, side = river.spec.step, crossing.side
    level, horizon = level_name(crossing, river.unit), duration(len(river.table), step)
    if crossing.already:
        lines = [f"It is at {amount(river.last, river.unit)}."]
        lines.append(f"Chance that it is {side} after {horizon}: {percent(crossing.chance_at_end)}.")
        return Card(f"{side.capitalize()} {level}", "already", "\n".join(lines), "bad")
    detail = f"If so, {timing(crossing, step)}." if crossing.threatens and crossing.first else ""
    label = f"Chance {side} {level} within {horizon}"
    return Card(label, percent(crossing.chance), detail, "bad" if crossing.threatens else "good")


def _extreme_card(extreme: Extreme, river: RiverForecast) -> Card:
    is_peak, horizon = extreme.kind == "peak", duration(len(river.table), river.spec.step)
    timing = f"Around {when(extreme.time, river.spec.step)}."
    if extreme.chance_beyond_now < _STILL_RISING:
        timing = f"It is likely to stay {'below' if is_peak else 'above'} the present {amount(river.last, river.unit)}."
    value = f"{rounded(extreme.value.median, extreme.value)} {river.unit or ''}".rstrip()
    return Card(
        f"{extreme.kind.capitalize()} within {horizon}", value, f"90% range {between(extreme.value)}.\n{timing}"
    )


def _total_card(total: Total, river: RiverForecast) -> Card:
    size, unit = _LARGE_UNITS.get(total.unit or "", (1.0, total.unit))
    if total.quantile(0.5) < 10 * size:
        size, unit = 1.0, total.unit
    spread = Range(*(total.quantile(probability) / size for probability in (0.05, 0.5, 0.95)))
    lines = [f"90% range {between(spread)}."]
    if total.so_far:
        lines.append(f"Of that, {rounded(total.so_far / size, spread)} has come already.")
    if total.percent_of_normal is not None:
        lines.append(f"{total.percent_of_normal:,.0f}% of normal, the median of {len(total.earlier)} years.")
    if chances := total.tercile_chances:
        lines.append("Chance of a dry year {}, a middling one {}, a wet one {}.".format(*map(percent, chances)))
    unit = unit or f"({river.unit or 'flow'} \N{MULTIPLICATION SIGN} days)"
    return Card(f"Volume for {total.period.label}", f"{rounded(spread.median, spread)} {unit}", "\n".join(lines))
