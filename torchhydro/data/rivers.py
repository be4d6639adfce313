"""The records of one river or many, at one step, with all that reading them found."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.data.issues import Archive
from torchhydro.data.variables import Variable
from torchhydro.data.weather import Weather
from torchhydro.reading import Ensemble, Station
from torchhydro.reading.times.clocks import offset_name


@dataclass(frozen=True)
class Fault:
    """A reason to doubt a forecast. The user meets it as a warning."""

    kind: str
    message: str
    column: str | None = None
    series: str | None = None


@dataclass(frozen=True)
class Rivers:
    """What `load_rivers` returns."""

    frames: dict[str, pd.DataFrame]
    """By river. All have the same columns, the target first."""
    step: str
    variables: dict[str, Variable] = field(default_factory=dict)
    """What each column measures. The unit is the first river's."""
    utc_offsets: dict[str, int] = field(default_factory=dict)
    """Minutes ahead of UTC, for the rivers whose files give a zone."""
    units_by_river: dict[str, dict[str, str]] = field(default_factory=dict)
    ensembles: dict[str, Ensemble] = field(default_factory=dict)
    """For the rivers that came with a weather ensemble, whose mean is in `frames`."""
    notes: tuple[str, ...] = ()
    """What was changed or assumed in reading."""
    warnings: tuple[Fault, ...] = ()
    """What is in doubt, and the rivers that were left out."""
    attributes: dict[str, list[float]] = field(default_factory=dict)
    """By river, the values of `data.attributes` in order. One that is missing is NaN."""
    stations: dict[str, Station] = field(default_factory=dict)
    """Each river's title and named levels, as far as its source gives them."""
    archives: dict[str, Archive] = field(default_factory=dict)
    """With `data.forecasts`, the forecasts that were issued for every river, in the units of `frames`."""

    @property
    def columns(self) -> list[str]:
        return list(next(iter(self.frames.values())).columns)

    @property
    def target(self) -> str:
        """The column to forecast."""
        return self.columns[0]

    @property
    def units(self) -> dict[str, str]:
        """Of the columns that have one."""
        return {name: variable.unit for name, variable in self.variables.items() if variable.unit}

    @property
    def standard_weather(self) -> Weather:
        """The columns that `load_rivers(find_weather=True)` has put first among the inputs, in mm and degrees C."""
        rain, temperature, *_ = [*self.columns[1:], "", ""]
        if self.variables.get(rain) != Variable("rain", "mm"):
            return Weather()
        has_temperature = self.variables.get(temperature) == Variable("temperature", "C")
        return Weather(rain=rain, temperature=[temperature] if has_temperature else [])

    @property
    def archived(self) -> list[str]:
        """The inputs that have forecasts in an archive."""
        return [name for name in self.columns[1:] if any(name in one.columns for one in self.archives.values())]

    def zone(self, river: str) -> str | None:
        """The clock of a river's times, such as `UTC+01:00`, where its file gave one and the step is under a day."""
        if river not in self.utc_offsets or step_days(self.step) >= 1:
            return None
        return offset_name(pd.Timedelta(minutes=self.utc_offsets[river]))

    def only(self, names: Iterable[str]) -> "Rivers":
        """These rivers alone, in this order."""
        return replace(self, frames={name: self.frames[name] for name in names})

    def renamed(self, name: str) -> "Rivers":
        """The only river, under another name."""
        [old] = self.frames

        def moved(by_river: dict[str, Any]) -> dict[str, Any]:
            return {name: by_river[old]} if old in by_river else {}

        return replace(
            self,
            frames=moved(self.frames),
            utc_offsets=moved(self.utc_offsets),
            units_by_river=moved(self.units_by_river),
            ensembles=moved(self.ensembles),
            attributes=moved(self.attributes),
            stations=moved(self.stations),
            archives=moved(self.archives),
            warnings=tuple(replace(one, series=name) if one.series == old else one for one in self.warnings),
        )

    def with_columns(self, columns: list[str]) -> "Rivers":
        """These columns alone, in this order."""
        frames = {name: frame[columns] for name, frame in self.frames.items()}
        archives = {
            name: one.under_names({column: column for column in columns}) for name, one in self.archives.items()
        }
        return replace(
            self, frames=frames, variables={name: self.variables[name] for name in columns}, archives=archives
        )

    def before(self, time: pd.Timestamp) -> "Rivers":
        """The rows dated before `time` and the forecasts issued by then, and only the rivers that have some rows."""
        cut = {name: frame.iloc[: frame.index.searchsorted(time)] for name, frame in self.frames.items()}
        frames = {name: frame for name, frame in cut.items() if len(frame)}
        archives = {name: archive.before(time) for name, archive in self.archives.items()}
        return replace(self, frames=frames, ensembles={}, archives=archives)

    def fingerprint(self) -> str:
        """A hash of the values and times, whatever file they came from."""
        digest = hashlib.sha256(self.step.encode())
        for name, frame in self.frames.items():
            digest.update(repr((name, list(frame.columns), frame.index[0].isoformat())).encode())
            digest.update(np.nan_to_num(frame.to_numpy(), nan=np.inf, posinf=np.inf).tobytes())
            digest.update(np.nan_to_num(self.attributes.get(name, []), nan=np.inf).tobytes())
            if name in self.archives:
                self.archives[name].add_to_hash(digest)
        return digest.hexdigest()
