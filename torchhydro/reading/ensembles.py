"""Reading a source that may hold a weather ensemble, with all of its scenarios."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.reading.record import Ensemble, Reading
from torchhydro.reading.rivers import Source, read_rivers
from torchhydro.reading.stations.members import EnsembleError


def read_with_ensemble(source: Source, options: ReadOptions, step: str | None = None) -> dict[str, Reading]:
    """Every river in `source`, by name. Where it holds an ensemble, each record has the scenarios and their mean."""
    try:
        return read_rivers(source, options, step)
    except EnsembleError as error:
        each = [read_rivers(source, options.model_copy(update={"member": name}), step) for name in error.members]
    return {name: _together([rivers[name] for rivers in each if name in rivers]) for name in each[0]}


def _together(scenarios: list[Reading]) -> Reading:
    first = scenarios[0].frame
    start, end = min(one.frame.index[0] for one in scenarios), max(one.frame.index[-1] for one in scenarios)
    times = pd.date_range(start, end, freq=first.index.freq, unit=first.index.unit, name=first.index.name)
    frame, columns = first.reindex(times), {}
    for name in first:
        values = np.stack([one.frame.reindex(index=times, columns=[name]).to_numpy()[:, 0] for one in scenarios], 1)
        alike = ((values == values[:, :1]) | (np.isnan(values) & np.isnan(values[:, :1]))).all(1)
        if not alike.all():
            frame[name], columns[name] = np.where(alike, values[:, 0], values.mean(1)), pd.DataFrame(values, times)
    return replace(scenarios[0], frame=frame, ensemble=Ensemble(len(scenarios), columns))
