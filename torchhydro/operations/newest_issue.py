"""What an archive has for the next forecast, and what to say when its newest issue is late or missing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.data.future import ArchivedInputs, FutureInputs
from torchhydro.data.issues import Issues
from torchhydro.data.rivers import Fault, Rivers
from torchhydro.evaluation.summary import OUTSIDE
from torchhydro.model.archived import for_archive
from torchhydro.model.members.archived import WEATHER, age_classes, outside_key
from torchhydro.model.model import Model


class NewestIssue(NamedTuple):
    model: Model
    """With the members that read an archive."""
    future: FutureInputs
    """Its record holds nothing of the archived inputs after the origin but the issue's values."""
    warnings: list[Fault]
    notes: list[str]


def with_newest_issue(model: Model, river: Rivers, future: FutureInputs, row: int, is_latest: bool) -> NewestIssue:
    """What the forecast from one `row` of a river's record may use.

    Args:
        model: What forecasts.
        river: One river. If it has no archive, `model` and `future` are returned as they are.
        future: What its record holds of the steps ahead.
        row: The origin.
        is_latest: The origin is the present. Where no issue reaches it, the record's later rows are then a forecast.
    """
    [(name, frame)] = river.frames.items()
    if name not in river.archives:
        return NewestIssue(model, future, [], [])
    spec, panel = model.spec, model.panel(river)
    model = for_archive(model, panel, pd.Timestamp(panel.time[row + 1]))
    time, learnt = panel.time[row : row + 1], model.corrections.get(name, {})
    columns, missing, warnings, notes = {}, [], [], []
    reads_inputs = not spec.config.model.head.load_class().univariate
    for column, issues in river.archives[name].columns.items():
        if column != spec.target and column not in spec.known_ahead:
            notes.append(f"The model does not read '{column}' ahead, so its forecasts in data.forecasts were not used.")
            continue
        [issue], [age] = issues.newest(time)
        reaches = not np.isnan(issues.at(time, 1)).all()
        newest = show_time(issues.times[issues.origins[issue]]) if issue >= 0 else None
        if not reaches and is_latest and column != spec.target and frame[column].iloc[row + 1 :].count():
            issues = _from_later_rows(river, column, panel.time, row)
            notes.append(
                f"No issue in data.forecasts reaches past the origin, so '{column}' is from the record's rows."
            )
        elif not reaches:
            why = (
                f"its newest issue is of {newest}"
                if newest
                else "every issue is later, and an origin uses only earlier ones"
            )
            message = f"data.forecasts has no forecast of '{column}' from {show_time(time[0])}: {why}."
            warnings.append(Fault("no_issue", message, column))
            missing += [] if column == spec.target else [column]
        elif issue and age >= np.median(np.diff(issues.origins[: issue + 1])):
            message = (
                f"The newest forecast of '{column}' in data.forecasts is of {newest}, and a later one was due by "
                f"{show_time(time[0])}. The older one was used."
            )
            warnings.append(Fault("late_issue", message, column))
        if reaches and column == spec.target and reads_inputs and outside_key(int(age_classes(age))) not in learnt:
            notes.append(
                f"data.forecasts has too few earlier forecasts of '{column}' to show how to use this one, so it was "
                "not used. Give the archive's earlier issues too, or train with them."
            )
        if is_latest and issue + 1 < len(issues.origins) and reaches:
            notes.append(f"Issues made after the origin, {show_time(time[0])}, were not used.")
        columns[column] = issues
    has_inputs = bool(columns.keys() - {spec.target})
    ensemble = None if has_inputs else future.ensemble
    archived = ArchivedInputs(frame, future.is_forecast or has_inputs, ensemble, columns)
    # An input without an issue is then simply missing from the record, where stand-ins may take its place.
    issued = {column: issues for column, issues in columns.items() if column not in missing}
    archived = replace(archived.as_known_at(row, spec.config.horizon), columns=issued)
    if has_inputs and WEATHER not in learnt:
        notes.append("The archive is too short to show how far to trust its weather, so the usual trust was assumed.")
    if has_inputs and future.ensemble and future.ensemble.columns.keys() - columns.keys():
        notes.append("Beside the inputs in data.forecasts, the record's own ensemble was read as its mean.")
    return NewestIssue(model, archived, warnings, list(dict.fromkeys(notes)))


def outside_column(future: FutureInputs, row: int, horizon: int) -> dict[str, np.ndarray]:
    """For a forecast's table: someone else's `(1, lead)` forecast from that row, if an archive has a column for it."""
    if not isinstance(future, ArchivedInputs) or future.outside is None:
        return {}
    return {OUTSIDE: future.outside.at(future.times(np.array([row])), horizon)[:, 0]}


def _from_later_rows(river: Rivers, column: str, times: np.ndarray, row: int) -> Issues:
    """The record's rows after `row`, with all the scenarios of any ensemble, as one issue."""
    [(name, frame)] = river.frames.items()
    scenarios = river.ensembles[name].columns if name in river.ensembles else {}
    values = scenarios.get(column, frame[[column]]).to_numpy()[row + 1 :]
    return Issues(times, np.array([row]), values.T[None])
