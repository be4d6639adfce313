"""An ensemble that stands side by side, as Open-Meteo writes one: `rain`, `rain_member01`, `rain_member02` and on."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading.record import Ensemble, Reading

_MEMBER = re.compile(r"_member\d+")


def with_member_columns_gathered(reading: Reading, options: ReadOptions) -> Reading:
    """The reading with such columns as the scenarios of its ensemble, and their mean under the plain name.

    It is unchanged if it has an ensemble already, or if `options` names one of the members' columns.
    """
    frame = reading.frame
    groups: dict[str, list[str]] = {}
    for name in frame.columns:
        if _MEMBER.search(name):
            groups.setdefault(_MEMBER.sub("", name), []).append(name)
    if not groups or reading.ensemble or any(map(_MEMBER.search, options.named_columns() or [])):
        return reading
    sizes = {name: len(members) + (name in frame) for name, members in groups.items()}
    if len(set(sizes.values())) > 1:
        counts = ", ".join(f"'{name}' has {size}" for name, size in sizes.items())
        raise TorchHydroError(f"The ensembles differ in their number of members: {counts}. Take all from one model.")
    gathered = frame.drop(columns=[member for members in groups.values() for member in members])
    scenarios, units, quantities = {}, dict(reading.units), dict(reading.quantities)
    for name, members in groups.items():
        values = frame[[name, *members] if name in frame else members].to_numpy(copy=True)
        # The past that was joined to the ensemble stands in the plain column alone, and all scenarios share it.
        shared = np.isnan(frame[members].to_numpy()).all(1)
        values[shared] = values[shared, :1]
        gathered[name] = np.where(shared, values[:, 0], values.mean(1))
        scenarios[name] = pd.DataFrame(values, frame.index)
        units |= {name: units[members[0]]} if members[0] in units else {}
        quantities |= {name: quantities[members[0]]} if members[0] in quantities else {}
    ensemble = Ensemble(max(sizes.values()), scenarios)
    return replace(reading, frame=gathered, units=units, quantities=quantities, ensemble=ensemble)
