"""A pooled model, set up for rivers that it has not seen."""

from dataclasses import replace
from typing import Any

import pandas as pd

from torchhydro.data.calendar import show_time, time_grid
from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import split_periods
from torchhydro.errors import TorchHydroError
from torchhydro.model.matching import read_new_rivers
from torchhydro.model.model import Matched, Model, TrainedModel
from torchhydro.training.fit import fit

# The share of a new river's past whose forecast errors set its intervals. The rest gives its scales.
_CALIBRATION_SHARE = 0.4


def match_new_rivers(
    model: TrainedModel,
    data: Any,
    series: str | None,
    options: dict[str, Any],
    known_until: pd.Timestamp | None,
    is_next: bool,
) -> Matched:
    """`ModelSource.match` for rivers that `model` does not know.

    Each is a held-out river of a fit that starts from `model`, so the network stays as it is. What is learnt river by
    river comes from the new river's own past: scales, references, intervals and any adapted pretrained weights.
    """
    rivers = read_new_rivers(model.spec, data, series, options, is_next)
    if known_until is None and not is_next:
        known_until = _start_of_hindcast(model, rivers)
    elif known_until is not None and is_next:
        known_until = time_grid(known_until, periods=2, step=rivers.step)[-1]
    models: dict[str, Model] = {}
    for name in rivers.frames:
        past = rivers.only([name]) if known_until is None else rivers.only([name]).before(known_until)
        split = {"validation": _CALIBRATION_SHARE, "test": 0, "held_out": [name]}
        config = model.config.updated({"split": split, "training.refit": False, "training.progress": False})
        try:
            if not past.frames:
                raise TorchHydroError("Its record has no rows before the forecast.")
            models[name] = fit(config, past, model).model
        except TorchHydroError as error:
            raise TorchHydroError(
                f"The model has not seen '{name}', and needs more of its past to learn its size and its intervals. If "
                f"it is one of the model's rivers, say which with --series NAME. ({error})"
            ) from None
    names, until = ", ".join(list(models)[:5]), f" before {show_time(known_until)}" if known_until else ""
    note = (
        f"The model has not seen {names}{' and others' if len(models) > 5 else ''}. Its network is used as it is, with "
        f"scales and intervals from this record{until}. If this is one of its own rivers, say which with --series NAME."
    )
    return Matched(replace(rivers, notes=(*rivers.notes, note)), models)


def _start_of_hindcast(model: TrainedModel, rivers: Rivers) -> pd.Timestamp:
    """The model's own test period, if the record has a year before it and reaches into it; else its last quarter."""
    periods = split_periods(rivers, type(model.config.split)())
    start = model.spec.learnt_until
    return start if periods.start + pd.Timedelta(days=365) <= start < periods.end else periods.test
