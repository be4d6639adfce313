"""The largest files that are read. For scale, a century of 15-minute data has 3.5 million rows and takes 200 MB."""

from torchhydro.errors import TorchHydroError

MAX_BYTES = 1_000_000_000
MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
MAX_STEPS = 20_000_000
MAX_CELLS = 200_000_000


def check_bytes(count: int, label: str) -> None:
    if count > MAX_BYTES:
        raise TorchHydroError(
            f"{label} is larger than the limit of {MAX_BYTES / 1e6:,.0f} MB. Split it into a file per river."
        )


def check_shape(rows: int, columns: int, label: str) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise TorchHydroError(f"{label} has {count:,} {what}; the limit is {limit:,}. Split it into smaller files.")
    if rows * columns > MAX_CELLS:
        raise TorchHydroError(
            f"{label} makes {rows:,} rows of {columns:,} columns; the limit is {MAX_CELLS:,} cells. "
            "Keep only the columns and the years that you need."
        )
