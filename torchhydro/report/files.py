"""Reads the files of a result folder. Any damage to them gives the same clear error."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.text import parse_yaml
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.summary import quantile_levels
from torchhydro.reading import spreadsheet_safe

_ROWS_PER_CHUNK = 500_000


@contextmanager
def intact(folder: Path, part: str) -> Iterator[None]:
    """Turn an error in the block into a message that `part`, a file in `folder`, is damaged."""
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


def read_config(folder: Path) -> dict[str, Any]:
    with intact(folder, "config.yaml"):
        return dict(parse_yaml((folder / "config.yaml").read_bytes(), str(folder / "config.yaml")))


def read_forecasts(folder: Path, name: str, **wanted: Sequence[Any]) -> pd.DataFrame:
    """Read the forecast table `name` from `folder`, keeping only the wanted rows.

    Each keyword is a column and the values to keep, as in `lead=[1, 3]`. The file is read in chunks, since all of it
    may not fit in memory.
    """
    by_spelling = {
        column: {spreadsheet_safe(value) if isinstance(value, str) else value: value for value in values}
        for column, values in wanted.items()
    }
    types = {"series": str, "model": str, "lead": int}
    options: dict[str, Any] = {
        "dtype": types,
        "keep_default_na": False,
        "na_values": {"observed": [""], "outside": [""]},
    }
    with intact(folder, name), pd.read_csv(folder / name, chunksize=_ROWS_PER_CHUNK, **options) as chunks:
        table = pd.concat(
            chunk[np.all([chunk[key].isin(by_spelling[key]) for key in by_spelling], axis=0)] for chunk in chunks
        )
        times = {column: np.array(table[column], dtype="datetime64[s]") for column in ("origin", "time")}
        names = {column: [values[value] for value in table[column].tolist()] for column, values in by_spelling.items()}
        return table.astype(dict.fromkeys(["observed", "predicted", *quantile_levels(table)], float)).assign(
            **names, **times
        )
