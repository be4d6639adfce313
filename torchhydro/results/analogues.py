"""`analogues.csv`: the past stretches that an analogue method, such as set pair analysis, matched to each forecast."""

import numpy as np
import pandas as pd
import torch

from torchhydro.data.rivers import Rivers
from torchhydro.model.model import TrainedModel
from torchhydro.training.examples import Examples

# Of a long record, only the latest forecasts are listed.
_MOST_ROWS = 50_000


@torch.no_grad()
def analogue_table(model: TrainedModel, rivers: Rivers) -> pd.DataFrame | None:
    """A row for each forecast of the test period and each training window, or None if the head has no analogues."""
    local, network = model.local, model.local.network
    if len(network.heads) != len(model.spec.rivers) or not hasattr(network.heads[0], "analogues"):
        return None
    validation, test, end = (pd.Timestamp(model.spec.periods[name]) for name in ("validation", "test", "end"))
    panel = model.panel(model.match(rivers, None, {}, None, False).rivers)
    features = local.features(panel)
    learnt = Examples.between(
        local, features, None, test if model.config.training.refit else validation
    ).origins.numpy()
    tested, tables = panel.origins(test, end), []
    for span, rows in panel.by_river(tested):
        past = learnt[panel.river[learnt] == span.river]
        origins = tested[rows][-max(1, _MOST_ROWS // (len(past) * len(model.spec.rivers))) :]
        matches = network.heads[span.river].analogues(network.head_inputs(features.batch(origins))[0])
        columns = {
            "series": span.name,
            "origin": panel.time[origins].repeat(len(past)),
            "analogue_origin": np.tile(panel.time[past], len(origins)),
            "next_value": np.tile(panel.observed[past + 1], len(origins)),
        }
        tables.append(pd.DataFrame(columns | {name: values.flatten().numpy() for name, values in matches.items()}))
    if not tables:
        return None
    table = pd.concat(tables, ignore_index=True)
    return table if model.config.protocol == "causal" else table.assign(protocol=model.config.protocol)
