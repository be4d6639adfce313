"""Reading a result folder, with one message for whatever is wrong with it."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading import spreadsheet_safe

_ROWS_PER_CHUNK = 500_000


@contextmanager
def intact(folder: Path, part: str) -> Iterator[None]:
    try:
        yield
    except TorchHydroError:
        raise
    except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise TorchHydroError(
            f"The result in {folder} is damaged: {part} is missing, cut short or altered. Copy the folder again, or "
            "repeat the command that wrote it."
        ) from error


def read_json(folder: Path, name: str) -> dict[str, Any]:
    with intact(folder, name):
        return dict(json.loads((folder / name).read_bytes()))


def read_forecasts(
    folder: Path, name: str, rivers: list[str], keep: Callable[[pd.DataFrame], Any] | None = None
) -> pd.DataFrame:
    """The rows of these rivers. The file is read in pieces, as that of hundreds of rivers may not fit in memory."""
    real_names = {spreadsheet_safe(river): river for river in rivers}
    options: dict[str, Any] = {"dtype": {"series": str}, "keep_default_na": False, "na_values": {"observed": [""]}}
    with intact(folder, name), pd.read_csv(folder / name, chunksize=_ROWS_PER_CHUNK, **options) as chunks:
        table = pd.concat(chunk[chunk["series"].isin(real_names) & (keep is None or keep(chunk))] for chunk in chunks)
        times = {column: np.array(table[column], dtype="datetime64[s]") for column in ("origin", "time")}
        values = [column for column in table if column in ("observed", "predicted") or column.startswith("q")]
        return table.astype(dict.fromkeys(values, float)).assign(series=table["series"].map(real_names), **times)
