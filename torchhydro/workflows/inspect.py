"""Show how a file was read."""

from typing import Any

from torchhydro.config.reading import ReadOptions
from torchhydro.reading import read_rivers


def inspect(source: Any, options: ReadOptions, target: str | None) -> str:
    return "\n".join(f"{name}\n{reading.frame.describe()}" for name, reading in read_rivers(source, options).items())
