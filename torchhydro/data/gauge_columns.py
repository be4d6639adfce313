"""A file with a column for each gauge, as one river for each."""

import re
from dataclasses import replace

from torchhydro.config.schema import DataConfig
from torchhydro.reading import Ensemble, Reading, Station, quantity_of, words
from torchhydro.reading.values.columns import likely_targets, match_name, matching_names
from torchhydro.reading.values.rain import behaves_like_rain

_UNKNOWN = "value"
# Columns that differ by one of these words are versions of one gauge's record.
_VERSION = words.Vocabulary(
    within="min|max|mean|minimum|maximum|average|avg|median|mittel\\w*|obs|observed|sim|simulated|model\\w*|forecast|"
    "predicted|raw|corrected|filled|natural\\w*|base ?flow|quick ?flow|inflow|outflow|0000[1-8]|cfs|cms|m3s?|mm|q\\d+"
)
# Beside a column of another name, this is a weather model's, and no gauge.
_RUNOFF = words.Vocabulary("s{0,2}ro", within="run ?off")


def split_by_gauge(readings: dict[str, Reading], data: DataConfig, fewest: int) -> dict[str, Reading] | None:
    """A reading for each gauge, with all the file's weather. None unless there are `fewest` gauges of one quantity.

    `data.target` is either left out, or else is the name that the split gives to every gauge's column.
    """
    if len(readings) != 1:
        return None
    [(source, reading)] = readings.items()
    frame, inputs = reading.frame, [entry.name for entry in data.inputs or []]
    if data.target not in (None, "flow", "stage", _UNKNOWN) or (
        data.target and matching_names(list(frame), data.target)
    ):
        return None
    taken = {
        name for wanted in [*inputs, data.rain, data.temperature] for name in matching_names(list(frame), wanted or "")
    }
    gauges = [name for name in likely_targets(reading, data.kind) if name in frame and name not in taken]
    if len(gauges) < max(fewest, 3 if data.target else 2):
        return None
    gauges = [name for name in gauges if quantity_of(reading, name) or not behaves_like_rain(frame[name])]
    quantities = {quantity_of(reading, name) for name in gauges} - {None}
    bare = {re.sub(r"\s*[(\[].*", "", name): name for name in gauges}
    if len(quantities) > 1 or not quantities <= {"flow", "stage"} or len(bare) < max(fewest, len(gauges)):
        return None
    if any(name in _VERSION for name in bare) or len({name in _RUNOFF for name in gauges}) > 1:
        return None
    label = data.target or data.kind or next(iter(quantities), None) or _UNKNOWN
    shared = [name for name in frame if name not in gauges and name != label]
    note = f"Each of the {len(gauges)} columns was taken for a gauge"
    note += ", and its values for flow; for levels, add data.kind=stage." if label == _UNKNOWN else "."
    note += " Choose one with data.target, or let each read those above it with a basin file."
    rivers: dict[str, Reading] = {}
    for name, column in bare.items():
        own = {column: label} | {other: other for other in shared}
        ensemble = reading.ensemble and Ensemble(reading.ensemble.size, _renamed(reading.ensemble.columns, own))
        rivers[name] = replace(
            reading,
            frame=frame.loc[frame[column].first_valid_index() :, list(own)].rename(columns=own),
            notes=[] if rivers else [*reading.notes, *([] if data.target else [note])],
            units=_renamed(reading.units, own),
            quantities=_renamed(reading.quantities, own),
            ensemble=ensemble,
            station=Station(),
        )
    if data.station in (None, source):
        return rivers
    name = match_name(list(rivers), str(data.station), "data.station")
    return {name: replace(rivers[name], notes=reading.notes)}


def _renamed(by_column: dict, names: dict[str, str]) -> dict:
    return {names[column]: value for column, value in by_column.items() if column in names}
