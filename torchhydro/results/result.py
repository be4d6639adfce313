"""What a workflow returns, and where it writes."""

import hashlib
import shutil
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchhydro.config import Config, load_config
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.report.document import Document
from torchhydro.report.pages.page import read_document
from torchhydro.report.views import ChartFilter
from torchhydro.utils.folders import MARKER_FILE, atomic_folder, fresh_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Out = str | Path | bool | None


def workflow_config(config: ConfigSource, data: Any, overrides: Overrides, out: Out) -> Config:
    loaded = load_config(config, overrides).with_data(data)
    return loaded.updated({"out": out}) if isinstance(out, str | Path) else loaded


class Destination:
    """The config's `out`; or if `out` is True, a new folder under `runs/`; or else one that lasts as this does."""

    def __init__(self, config: Config, out: Out, suffix: str = "") -> None:
        self.temporary: TemporaryDirectory[str] | None = None
        if config.out is not None:
            self.path = Path(config.out).expanduser()
        elif out:
            record = config.data.path or config.data.example or "table"
            self.path = fresh_folder(
                Path(record if isinstance(record, str) else record[0]).stem.replace(":", "-") + suffix
            )
        else:
            self.temporary = TemporaryDirectory(prefix="torchhydro-", ignore_cleanup_errors=True)
            self.path = Path(self.temporary.name) / "result"


def _stamp(folder: Path) -> dict[str, str]:
    """What tells one result from another in the same folder: a hash of each file of settings or scores."""
    paths = [path for pattern in ("*.json", "*.yaml") for path in folder.glob(pattern) if path.name != MARKER_FILE]
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


class Result:
    """What `train`, `tune`, `compare`, `audit`, `backtest` and `decompose` return. It prints as their commands do.

    Attributes:
        table: Its main figures, which each workflow describes.
        folder: Its files, `report.html` among them. Unless `out` was given, they last only as long as this object.
    """

    def __init__(
        self,
        destination: Destination,
        table: pd.DataFrame,
        summary: str,
        main_chart: str = "hydrograph",
        read_page: Callable[[Path, ChartFilter], Document] = read_document,
        written: bool = True,
    ) -> None:
        self._written = written  # Of the processes of one fit, only the first writes.
        self.table, self.folder = table, destination.path.absolute()
        self._destination, self._summary, self._main_chart, self._read_page = (
            destination,
            summary,
            main_chart,
            read_page,
        )

        self._stamp = _stamp(self.folder)

    def __getstate__(self) -> dict[str, Any]:
        """The folder's files go with it, since the folder may be temporary, or on another machine."""
        is_there = self._written and self._is_in_folder()
        paths = [path for path in self.folder.rglob("*") if path.is_file()] if is_there else []
        files = {path.relative_to(self.folder).as_posix(): path.read_bytes() for path in paths}
        return self.__dict__ | {
            "_destination": None if self._destination.temporary else self._destination,
            "files": files,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        files = state.pop("files")
        self.__dict__.update(state)
        if state["_destination"] is None or (files and not self._is_in_folder()):
            self._destination = Destination(Config(), None)
            self.folder = self._destination.path
            for name, content in files.items():
                (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)

    def _is_in_folder(self) -> bool:
        return self._stamp.items() <= _stamp(self.folder).items()

    def _own_folder(self) -> Path:
        """`folder`, if it still holds this result."""
        if self._written and not self._is_in_folder():
            raise TorchHydroError(
                f"{self.folder} has been removed or overwritten since this result was written there. Run it again, "
                "and give each result a folder of its own."
            )
        return self.folder

    @cached_property
    def charts(self) -> list[str]:
        """The names that `plot` takes."""
        return list(dict.fromkeys(chart.name for chart in self._read_page(self._own_folder(), ChartFilter()).charts))

    def plot(self, chart: str | None = None, *, series: str | None = None, lead: int | None = None) -> "Figure":
        """Draw one of the report's charts.

        Args:
            chart: One of `charts`. By default the one that says most.
            series: The river, where there are several.
            lead: The lead, where there are several.

        Returns:
            A matplotlib figure, which a notebook shows and `savefig` writes.
        """
        from torchhydro.report.charts.drawing import draw

        page = self._read_page(self._own_folder(), ChartFilter([series] if series else None, [lead] if lead else None))
        first_of_each = {one.name: one for one in reversed(page.charts)}
        if not first_of_each:
            raise TorchHydroError("This result has nothing to draw. Hold out a test period, as with split.test=0.25.")
        if chart is not None and chart not in first_of_each:
            raise TorchHydroError(f"There is no chart '{chart}'. {did_you_mean(chart, self.charts)}")
        return draw(first_of_each.get(chart or self._main_chart, page.charts[0]), page.banner)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the folder that the command would have written.

        Args:
            folder: Where.
            overwrite: Replace an earlier result there.

        Returns:
            That folder.
        """
        folder = Path(folder).expanduser()
        if self.folder.resolve() in folder.resolve().parents:
            raise TorchHydroError(f"{folder} lies inside this result's own folder. Choose one beside it.")
        if self._written and folder.resolve() != self.folder.resolve():
            with atomic_folder(folder, overwrite) as partial:
                shutil.copytree(
                    self._own_folder(), partial, ignore=shutil.ignore_patterns(MARKER_FILE), dirs_exist_ok=True
                )
        return folder

    def __repr__(self) -> str:
        if self._destination.temporary or not self._written:
            return self._summary
        return f"{self._summary}\n\nSaved in {self._destination.path}"

    def _repr_html_(self) -> str:
        from torchhydro.report.pages.html import notebook_html

        return notebook_html(repr(self), self.plot() if self.charts else None)
