"""A basin file: its gauges, where their records are, which flows to which, and their warning levels."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from torchhydro.config.data import Location
from torchhydro.config.messages import explain
from torchhydro.config.section import ConfigSection
from torchhydro.config.text import MAX_CONFIG_BYTES, parse_yaml
from torchhydro.errors import TorchHydroError, did_you_mean

_SHORT_KEYS = {"lat": "latitude", "lon": "longitude", "target": "column"}


class GaugeConfig(ConfigSection):
    name: Annotated[str, Field(min_length=1)]
    """What the forecasts, the page and other gauges' `upstream` call it."""
    source: str | list[str] | None = None
    """Its record, as `data.path` takes one. By default the basin's `source`."""
    column: str | None = None
    """The column to forecast. It may be left out if it has the gauge's name, or is the only flow or stage."""
    station: str | None = None
    """Which station of a long table it is, if that has another name than the gauge."""
    inputs: list[str] | None = None
    """Other columns of its source, such as rain. By default those of `data.inputs`."""
    upstream: list[str] = []
    """The gauges that flow straight to it."""
    levels: dict[str, float] = {}
    """Warning levels by name, in the unit of its record."""
    location: Location | None = None
    """Where to fetch its weather for, as in `data.location`."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=360)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_short_keys(cls, given: Any) -> Any:
        return {_SHORT_KEYS.get(key, key): value for key, value in given.items()} if isinstance(given, dict) else given

    @field_validator("inputs", "upstream", mode="before")
    @classmethod
    def _accept_one(cls, given: Any) -> Any:
        return [given] if isinstance(given, str | int) else given


class BasinConfig(ConfigSection):
    name: str | None = None
    """The heading of its page."""
    source: str | list[str] | None = None
    """A record that holds several of the gauges, as columns or as stations."""
    gauges: Annotated[list[GaugeConfig], Field(min_length=1)]

    @field_validator("gauges", mode="before")
    @classmethod
    def _accept_mapping(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return [
                {"name": name} | (own or {}) if isinstance(own, dict | None) else own for name, own in given.items()
            ]
        return (
            [{"name": own} if isinstance(own, str | int) else own for own in given]
            if isinstance(given, list)
            else given
        )

    @model_validator(mode="after")
    def _check_network(self) -> Self:
        names = [gauge.name for gauge in self.gauges]
        for at, gauge in enumerate(self.gauges):
            if gauge.name in names[:at]:
                raise ValueError(f"two gauges are called '{gauge.name}'. Give each a name of its own")
            if gauge.source is None and self.source is None:
                raise ValueError(f"'{gauge.name}' has no source. Give it one, or give the basin one for all its gauges")
            for name in (name for name in gauge.upstream if name not in names):
                raise ValueError(f"'{name}', upstream of '{gauge.name}', is no gauge here. {did_you_mean(name, names)}")
        try:
            TopologicalSorter({gauge.name: gauge.upstream for gauge in self.gauges}).prepare()
        except CycleError as error:
            raise ValueError(f"the river flows in a circle, {' to '.join(error.args[1])}. Mend one upstream") from None
        return self

    def above(self, name: str) -> list[str]:
        """All the gauges upstream of one, the nearest first."""
        upstream = {gauge.name: gauge.upstream for gauge in self.gauges}
        found = list(dict.fromkeys(upstream[name]))
        for gauge in found:  # it grows as it is walked
            found.extend(further for further in upstream[gauge] if further not in found)
        return found


def describes_basin(tree: Any) -> bool:
    return isinstance(tree, Mapping) and "gauges" in tree


def read_basin(source: Any) -> BasinConfig | None:
    """The basin in a YAML file, with its records' paths taken from the file's folder. None for any other source."""
    if not isinstance(source, str | PathLike) or not str(source).lower().endswith((".yaml", ".yml")):
        return None
    path = Path(source).expanduser()
    if not path.is_file() or path.stat().st_size > MAX_CONFIG_BYTES:
        return None
    if not describes_basin(tree := parse_yaml(path.read_bytes(), str(path))):
        return None
    own = {key: value for key, value in tree.items() if key in BasinConfig.model_fields}
    if isinstance(data := tree.get("data"), dict) and data.get("path"):
        own.setdefault("source", data["path"])
    try:
        basin = BasinConfig.model_validate(own)
    except ValidationError as error:
        message = explain(error, BasinConfig).removeprefix("Config: ").replace("Config key", "The key")
        raise TorchHydroError(f"{path}: {message.replace('?.', '?')}") from None
    gauges = [gauge.model_copy(update={"source": _beside(path, gauge.source)}) for gauge in basin.gauges]
    return basin.model_copy(
        update={"name": basin.name or path.stem, "source": _beside(path, basin.source), "gauges": gauges}
    )


def _beside(path: Path, source: Any) -> Any:
    """What is no file there is left as it is: it may be a web service's gauge."""
    if isinstance(source, list):
        return [_beside(path, one) for one in source]
    found = [place for place in (path.parent / source, Path(source)) if place.exists()] if source else []
    return str(found[0].absolute()) if found else source
