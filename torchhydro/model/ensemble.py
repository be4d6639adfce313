"""Weather ensembles: a reading of the data for each member, and one distribution from their forecasts."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from torchhydro.evaluation.intervals import LEVELS, chance_above, quantile_name
from torchhydro.model.features import Features
from torchhydro.model.fitted import Model
from torchhydro.model.tables import forecast_table
from torchhydro.reading import EnsembleError

Read = TypeVar("Read")


def read_members(read: Callable[[dict[str, Any]], Read], options: dict[str, Any]) -> list[Read]:
    """`read(options)` for each member of an ensemble, or once if the data hold none."""
    try:
        return [read(options)]
    except EnsembleError as ensemble:
        return [read(options | {"member": member}) for member in ensemble.members]


def member_table(
    model: Model, features: Features, origin: int, quantiles: Sequence[float], above: Sequence[float], mixed: bool
) -> pd.DataFrame:
    """One member's forecast from one origin. If it is to be `mixed`, with its whole distribution."""
    levels = {quantile_name(level): level for level in [*(LEVELS if mixed else []), *quantiles]}
    return forecast_table(model, features, np.array([origin]), list(levels.values()), above=[] if mixed else above)


def mix(tables: list[pd.DataFrame], quantiles: Sequence[float], above: Sequence[float]) -> pd.DataFrame:
    """Members of equal weight, each with the model's own error around it. `predicted` is their mean."""
    members = np.stack([table[[quantile_name(level) for level in LEVELS]].to_numpy() for table in tables], axis=1)
    levels = sorted(set(quantiles))
    values = np.array([_mixture_quantiles(lead, np.array(levels)) for lead in members])
    columns = {"predicted": np.mean([table["predicted"] for table in tables], axis=0)}
    columns |= {quantile_name(level): values[:, at] for at, level in enumerate(levels)}
    columns |= {chance_name(level): np.array([chance_above(level, lead).mean() for lead in members]) for level in above}
    return tables[0].loc[:, :"observed"].assign(**columns)


def chance_name(level: float) -> str:
    return f"p_above_{level:.12g}"


def _mixture_quantiles(members: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """From `(member, level)` quantiles at `LEVELS`. Averaging those, and not chances, would lose the spread."""
    # Just below each value too, so that the step at a dry river's zero stays a step.
    values = np.unique([members, np.nextafter(members, -np.inf)])
    chances = np.mean([np.interp(values, member, LEVELS) for member in members], axis=0)
    return np.interp(levels, chances, values).clip(members.min(), None)
