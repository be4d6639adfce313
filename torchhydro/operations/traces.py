"""Whole hydrographs for the next forecast."""

import numpy as np
import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.model.past_errors import dependence_before
from torchhydro.operations.issue import RiverForecast

TRACES = 1000
"""How many traces the events are worked out from."""
_MOST_VALUES = 50_000_000


def traces_of(river: RiverForecast, n: int = TRACES, seed: int = 0) -> np.ndarray:
    """`(trace, lead)`, in the target's units. With a weather ensemble, trace i follows scenario i % their number."""
    for name, value, least in (("The number of traces", n, 1), ("The seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise TorchHydroError(f"{name} must be a whole number, {least} or more, and not {value!r}.")
    if n * river.spec.config.horizon > _MOST_VALUES:
        raise TorchHydroError(
            f"{n:,} traces would not fit in memory. Ask for fewer, in several calls with other seeds."
        )
    dependence = dependence_before(river.model, river.river, river.row, river.prediction)
    return river.prediction.traces(dependence.draw(n, seed))[0, :, : len(river.table)]


def trace_table(river: RiverForecast, traces: np.ndarray) -> pd.DataFrame:
    """A row for each trace and lead: `series, origin, time, lead, trace, value`, and an ensemble's `member`."""
    n, leads = traces.shape
    table = river.table[["series", "origin", "time", "lead"]].take(np.tile(np.arange(leads), n))
    table = table.reset_index(drop=True).assign(trace=np.arange(n).repeat(leads), value=traces.ravel())
    if ensemble := river.future.ensemble:
        labels = next((scenarios.columns for scenarios in ensemble.columns.values()), np.arange(ensemble.size))
        table["member"] = np.asarray(labels)[table["trace"] % ensemble.size]
    return table
