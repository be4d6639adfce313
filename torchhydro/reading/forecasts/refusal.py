"""Tells an archive of forecasts from a record, so that it is never averaged into one."""

import pandas as pd

from torchhydro.reading.forecasts import names
from torchhydro.reading.tables.table import RawTable, quoted


def why_no_record(table: RawTable) -> str | None:
    """A message if the table has several issues that each forecast several times, which overlap. Otherwise None."""
    issued = names.first_named(table.columns, names.ISSUED)
    others = [name for name in table.columns if name != issued]
    later = issued and (names.first_named(others, names.VALID) or names.first_named(others, names.LEAD))
    if not issued or not later:
        return None
    pairs = pd.DataFrame({name: table.columns[name].to_pandas() for name in (issued, later)}).drop_duplicates()
    # A record whose rows say when they were published has few times that occur twice.
    if len(pairs) < 1.3 * max(pairs[issued].nunique(), pairs[later].nunique()):
        return None
    return (
        f"{table.label} holds forecasts with their issue times ({quoted(issued)}), and is not a record. Merging the "
        "issues would let later forecasts into earlier ones. Give it as data.forecasts, with the measurements as the "
        "record, or score it with `torchhydro verify`."
    )
