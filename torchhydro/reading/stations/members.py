"""A table that holds an ensemble: the same times again for each member."""

import numpy as np
import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading.tables.table import RawTable, as_text, quoted, tidy
from torchhydro.reading.times.dates import Times
from torchhydro.reading.words import Vocabulary

_MEMBER = Vocabulary(
    "(ens(emble)? ?)?(member|mem|membre|miembro|mitglied)( ?(id|no|nr|number))?|ens(emble)?( ?(id|no|nr|number))?|"
    "reali[sz]ation|perturbation( number)?|number|trace|scenario"
)


class EnsembleError(TorchHydroError):
    """No member was chosen."""

    members: list[str]


def one_member(table: RawTable, times: Times, member: str | None, station_column: str | None) -> tuple[RawTable, Times]:
    """The rows of `member` and the past that all share: rows with no member, or from before the members part."""
    name = next((name for name in table.columns if name in _MEMBER and name != station_column), None)
    if name is None:
        return table, times
    codes, spellings = pd.factorize(as_text(table.columns[name]).to_numpy(zero_copy_only=False))
    labels = np.array([*(tidy(text).removesuffix(".0") for text in spellings), ""], object)[codes]
    pairs = pd.DataFrame({"time": times.wall, "member": labels})[labels != ""].drop_duplicates()
    members, contested = list(pairs["member"].unique()), pairs["time"][pairs["time"].duplicated()]
    # A column that numbers the rows or the stations is no ensemble.
    numbering = name.casefold() == "number" and (len(members) == len(labels) or max(map(len, [*members, ""])) > 3)
    if contested.empty or numbering:
        return table, times
    if member is None:
        error = EnsembleError(
            f"{table.label} holds an ensemble: {quoted(name)} has {len(members)} members. A forecast with inputs known "
            f"ahead uses them all; for anything else choose one, as in data.member={members[0]}."
        )
        error.members = members
        raise error
    if member not in members:
        raise TorchHydroError(
            f"{table.label} has no member {quoted(member)}. Its members are {', '.join(members[:60])}; every ensemble "
            "that is read together needs the same."
        )
    parted = pd.Index(times.wall) >= contested.min()
    past = np.flatnonzero(~parted & (labels != ""))
    rows = np.union1d(np.flatnonzero((labels == "") | (labels == member)), past)
    table = table.take(rows)
    del table.columns[name]
    return table, times.take(rows)
