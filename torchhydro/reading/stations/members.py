"""A table that holds an ensemble: the same times again for each member."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading.record import Ensemble, Reading
from torchhydro.reading.tables.table import RawTable, as_text, quoted, tidy
from torchhydro.reading.times.dates import Times
from torchhydro.reading.times.grid import shown
from torchhydro.reading.words import Vocabulary
from torchhydro.utils.shell import setting

EVERY_MEMBER = "*"
"""As `ReadOptions.member`, it has all members read at once, into `Reading.ensemble`."""
MEMBER = Vocabulary(
    "(ens(emble)? ?)?(member|mem|membre|miembro|mitglied)( ?(id|no|nr|number))?|ens(emble)?( ?(id|no|nr|number))?|"
    "reali[sz]ation|perturbation( number)?|number|trace|scenario"
)


class EnsembleError(TorchHydroError):
    """No member was chosen."""

    members: list[str]


def choose_members(
    table: RawTable, times: Times, member: str | None, station_column: str | None
) -> tuple[RawTable, Times]:
    """The table without its column of members, and with only the rows of `member` and those that all share.

    All share the rows that have no member, and those from before the first time at which there are two members.
    For `EVERY_MEMBER` all rows are kept, and the times say whose each is.
    """
    name = next((name for name in table.columns if name in MEMBER and name != station_column), None)
    if name is None:
        return table, times
    coded = as_text(table.columns[name]).dictionary_encode()
    labels = [tidy(text).removesuffix(".0") for text in coded.dictionary.to_pylist()]
    members = list(dict.fromkeys(filter(None, labels)))
    positions = {label: position for position, label in enumerate(members)}
    scenarios = np.array([positions.get(label, -1) for label in labels])[coded.indices.to_numpy()]
    own = np.flatnonzero(scenarios >= 0)
    own = own[np.argsort(times.wall[own], kind="stable")]
    contested = own[1:][(np.diff(times.wall[own]) == np.timedelta64(0)) & (np.diff(scenarios[own]) != 0)]
    # A column that numbers the rows or the stations is no ensemble.
    numbering = name.casefold() == "number" and (len(members) == len(scenarios) or max(map(len, labels)) > 3)
    if not len(contested) or numbering:
        return table, times
    if member is None:
        error = EnsembleError(
            f"{table.label} holds an ensemble: {quoted(name)} has {len(members)} members. A forecast with inputs known "
            f"ahead uses them all; for anything else choose one, as in {setting('data.member', members[0])}."
        )
        error.members = members
        raise error
    scenarios[times.wall < times.wall[contested[0]]] = -1
    table = replace(table, columns={other: cells for other, cells in table.columns.items() if other != name})
    if member == EVERY_MEMBER:
        return table, replace(times, members=tuple(members), scenarios=scenarios)
    if member not in members:
        raise TorchHydroError(
            f"{table.label} has no member {quoted(member)}. Its members are {', '.join(members[:60])}; every ensemble "
            "that is read together needs the same."
        )
    rows = np.flatnonzero((scenarios < 0) | (scenarios == positions[member]))
    return table.take(rows), times.take(rows)


def members_side_by_side(
    table: RawTable, times: Times, values: dict[str, np.ndarray], clocks_change: bool
) -> tuple[RawTable, Times, dict[str, np.ndarray]]:
    """One row for each time. A column in which the members differ becomes `(time, member)`.

    With `clocks_change`, a time that a member has twice is the hour that repeats when the clocks go back.
    """
    assert times.scenarios is not None
    keys = times.wall.astype("datetime64[us]").view(np.int64)
    if times.offsets is not None:
        keys = keys - (times.offsets[:, 0] * 60e6).astype(np.int64)
    elif clocks_change:
        keys = keys + pd.MultiIndex.from_arrays([keys, times.scenarios]).duplicated()
    _, firsts, at = np.unique(keys, return_index=True, return_inverse=True)
    columns = {}
    for name, own in values.items():
        shared, apart = (np.flatnonzero(~np.isnan(own) & rows) for rows in (times.scenarios < 0, times.scenarios >= 0))
        grid = np.full((len(firsts), len(times.members) if len(apart) else 1), np.nan)
        grid[at[shared]] = own[shared, None]
        grid[at[apart], times.scenarios[apart]] = own[apart]
        overwritten = shared[(grid[at[shared]] != own[shared, None]).any(axis=1)]
        for row in [*overwritten[:1], *apart[grid[at[apart], times.scenarios[apart]] != own[apart]][:1]]:
            raise table.error(
                row,
                f"another row gives the same member another value of {quoted(name)} for "
                f"{shown(pd.Timestamp(times.wall[row]))}. Delete one of the two.",
            )
        columns[name] = grid[:, 0] if _rows_alike(grid).all() else grid
    return table.take(firsts), times.take(firsts), columns


def with_ensemble(reading: Reading, members: tuple[str, ...]) -> Reading:
    """From a frame that repeats a column's name for each of the `members`: their mean, and them as an ensemble."""
    if not members:
        return reading
    frame, values = reading.frame, reading.frame.to_numpy()
    each = {name: values[:, frame.columns == name] for name in frame.columns.unique()}
    scenarios = {name: pd.DataFrame(own, frame.index) for name, own in each.items() if own.shape[1] > 1}
    means = pd.DataFrame({name: scenario_mean(own) for name, own in each.items()}, frame.index)
    return replace(reading, frame=means, ensemble=Ensemble(len(members), scenarios, members))


def scenario_mean(values: np.ndarray) -> np.ndarray:
    """Of `(time, scenario)` values. Where all agree it is their very value, and where any is missing so is it."""
    return np.where(_rows_alike(values), values[:, 0], values.mean(axis=1))


def _rows_alike(values: np.ndarray) -> np.ndarray:
    return np.asarray(((values == values[:, :1]) | (np.isnan(values) & np.isnan(values[:, :1]))).all(axis=1))


def joined_ensemble(
    readings: list[Reading], sources: dict[str, list[tuple[int, str]]], index: pd.DatetimeIndex
) -> Ensemble | None:
    """The scenarios of a record that is joined from `readings`, or None if none of them has any.

    `sources` gives, for each joined column, the reading and the column of each of its pieces, the preferred first.
    """
    if not (ensembles := [reading.ensemble for reading in readings if reading.ensemble]):
        return None
    members, size = ensembles[0].members, ensembles[0].size
    if odd := next((one for one in ensembles if set(one.members) != set(members) or one.size != size), None):
        raise TorchHydroError(
            f"One file has the members {', '.join(members[:60])}, and another {', '.join(odd.members[:60])}. Every "
            "ensemble that is read together needs the same."
        )

    def piece(reading: Reading, name: str) -> np.ndarray:
        if not reading.ensemble or name not in reading.ensemble.columns:
            return reading.frame[name].reindex(index).to_numpy()[:, None]
        order = [reading.ensemble.members.index(member) for member in members] or slice(None)
        return reading.ensemble.columns[name].reindex(index).to_numpy()[:, order]

    columns = {}
    for name, held in sources.items():
        if any((own := readings[part].ensemble) and column in own.columns for part, column in held):
            values = np.full((len(index), size), np.nan)
            for part, column in held:
                values = np.where(np.isnan(values), piece(readings[part], column), values)
            columns[name] = pd.DataFrame(values, index, copy=False)
    return Ensemble(size, columns, members)
