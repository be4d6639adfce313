"""Reading a result folder, with one message for whatever is wrong with it."""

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
    """The rows whose columns hold the `wanted` values. The file is read in pieces, as it may not fit in memory."""
    real = {
        column: {spreadsheet_safe(value) if isinstance(value, str) else value: value for value in values}
        for column, values in wanted.items()
    }
    types = {"series": str, "model": str, "lead": int}
    options: dict[str, Any] = {"dtype": types, "keep_default_na": False, "na_values": {"observed": [""]}}
    with intact(folder, name), pd.read_csv(folder / name, chunksize=_ROWS_PER_CHUNK, **options) as chunks:
        table = pd.concat(chunk[np.all([chunk[key].isin(real[key]) for key in real], axis=0)] for chunk in chunks)
        times = {column: np.array(table[column], dtype="datetime64[s]") for column in ("origin", "time")}
        names = {column: [values[value] for value in table[column].tolist()] for column, values in real.items()}
        return table.astype(dict.fromkeys(["observed", "predicted", *quantile_levels(table)], float)).assign(
            **names, **times
        )
