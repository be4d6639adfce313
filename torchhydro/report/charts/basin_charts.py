"""A basin's gauges, coloured by threat: as a diagram of what flows where, and as a map."""

import numpy as np

from torchhydro.operations.events import Crossing, RiverEvents
from torchhydro.report.charts.chart import (
    FAINT,
    GREEN,
    GREY,
    INK,
    ORANGE,
    SKY,
    VERMILION,
    Axis,
    Chart,
    Mark,
    Subplot,
    categories,
    pieces,
    shortened,
)
from torchhydro.report.text.event_text import threat_words

_STATES = {
    "past a level": VERMILION,
    "may pass one": ORANGE,
    "under 5%": GREEN,
    "no levels": GREY,
    "no forecast": FAINT,
}
_ROW_PIXELS = 26
_KM_PER_DEGREE = 111.2


def basin_charts(rivers: list[RiverEvents]) -> list[Chart]:
    """Nothing unless some gauge has another upstream, or several have coordinates."""
    by_name = {one.forecast.name: one for one in rivers}
    upstream = {name: one.forecast.station.upstream for name, one in by_name.items()}
    return [*(_network(by_name, upstream) if any(upstream.values()) else []), *_map(by_name, upstream)]


def _state(events: RiverEvents | None) -> str:
    if events is None or not events.crossings:
        return "no forecast" if events is None else "no levels"
    if any(crossing.already for crossing in events.crossings):
        return "past a level"
    return "may pass one" if any(crossing.threatens for crossing in events.crossings) else "under 5%"


def _next_level(events: RiverEvents) -> list[Crossing]:
    """The nearest level that has not been passed, or else the furthest that has."""
    return [crossing for crossing in events.notable if not crossing.already][:1] or events.notable[-1:]


def _dots(places: dict[str, tuple[float, float]], rivers: dict[str, RiverEvents]) -> list[Mark]:
    marks = []
    for state, colour in _STATES.items():
        if names := [name for name in places if _state(rivers.get(name)) == state]:
            x, y = np.transpose([places[name] for name in names])
            marks.append(Mark("dots", x, y, state, colour, size=6.5, notes=names))
    return marks


def _network(rivers: dict[str, RiverEvents], upstream: dict[str, tuple[str, ...]]) -> list[Chart]:
    """A row for each gauge, below those that flow to it. The first gauge upstream keeps its lane; others branch."""
    places: dict[str, tuple[float, float]] = {}

    def place(name: str, lane: int) -> None:
        for branch, above in enumerate(upstream.get(name, ())):
            if above not in places:
                place(above, lane + bool(branch))
        places[name] = lane, len(places)

    tributaries = {name for above in upstream.values() for name in above}
    for outlet in (name for name in upstream if name not in tributaries):
        place(outlet, 0)
    links = np.array([(*places[above], *places[name]) for name in upstream for above in upstream[name]], dtype=float)
    x_above, y_above, x, y = links.T
    streams = Mark("line", pieces(x_above, x_above, x), pieces(y_above, y - 0.7, y), colour=SKY, size=3)
    lanes = max(lane for lane, _ in places.values()) + 1
    words = [threat_words(_next_level(rivers[name])) if name in rivers else "" for name in places]
    labels = Mark("text", np.full(len(places), lanes + 3.0), np.arange(len(places)), colour=INK, notes=words)
    names = [rivers[name].forecast.title if name in rivers else name for name in places]
    panel = Subplot(
        categories(names, downward=True), [streams, *_dots(places, rivers), labels], _ROW_PIXELS * len(places)
    )
    across = Axis(limits=(-1.0, lanes + 7.0), ticks=[])
    return [Chart("network", "Network", across, [panel], "The water flows down the page.", grid=False)]


def _map(rivers: dict[str, RiverEvents], upstream: dict[str, tuple[str, ...]]) -> list[Chart]:
    stations = {name: one.forecast.station for name, one in rivers.items()}
    degrees = {name: (one.longitude, one.latitude) for name, one in stations.items()}
    degrees = {name: place for name, place in degrees.items() if None not in place}
    if len(set(degrees.values())) < 2:
        return []
    east, north = np.array(list(degrees.values()), dtype=float).T
    x = ((east - east[0] + 180) % 360) * _KM_PER_DEGREE * np.cos(np.radians(north.mean()))
    x, y = x - x.min(), (north - north.min()) * _KM_PER_DEGREE
    places, size = dict(zip(degrees, zip(x, y, strict=True), strict=True)), max(x.max(), y.max())
    links = [(*places[above], *places[name]) for name in places for above in upstream[name] if above in places]
    x_above, y_above, x_below, y_below = np.array(links).reshape(-1, 4).T
    marks = [
        Mark("line", pieces(x_above, x_below), pieces(y_above, y_below), colour=SKY, size=2),
        *_dots(places, rivers),
    ]
    names = [shortened(rivers[name].forecast.title, 20) for name in places]
    marks.append(Mark("text", x, y + 0.04 * size, colour=INK, notes=names))
    across = Axis("km east", limits=(x.max() / 2 - 0.65 * size, x.max() / 2 + 0.65 * size))
    panel = Subplot(Axis("km north", limits=(-0.06 * size, y.max() + 0.1 * size)), marks, 380)
    return [Chart("map", "Map", across, [panel], equal=True)]
