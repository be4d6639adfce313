"""`data.forecasts`, matched to the rivers, columns, units and clocks of the records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchhydro.config.schema import DataConfig
from torchhydro.data.calendar import show_time, step_days
from torchhydro.data.issue_steps import Combine, PlacedRows
from torchhydro.data.issues import Archive, Issues
from torchhydro.data.resampling import resample
from torchhydro.data.rivers import Fault, Rivers
from torchhydro.data.variables import input_variable
from torchhydro.data.weather import find_weather, with_likely_units
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading, quantity_of, words
from torchhydro.reading.forecasts.files import read_forecasts
from torchhydro.reading.forecasts.names import QUANTILE
from torchhydro.reading.forecasts.table import UNNAMED, Forecasts
from torchhydro.reading.stations.records import same_station
from torchhydro.reading.times.clocks import offset_name
from torchhydro.reading.values.columns import matching_names
from torchhydro.reading.values.quantities import quantity_by_name
from torchhydro.reading.values.units import convert, is_rate, same_unit, unit_kind

_OF_THE_TARGET = words.Vocabulary(f"{UNNAMED}|predicted|prediction|forecast|fcst|mean")
_FEWEST_COMPARED = 30
# Forecasts are biased, but seldom by so large a factor, or by so many degrees.
_SUSPECT_RATIO = 8.0
_SUSPECT_DEGREES = 12.0


@dataclass(frozen=True)
class ArchiveFile:
    """The forecasts that a config names, with what they must be matched to in the records' own files."""

    forecasts: Forecasts
    data: DataConfig
    record_columns: list[str]
    """All that the first river's file has."""
    file_step_days: float
    """The records' step before any resampling."""
    file_units: dict[str, dict[str, str]]
    """By river and column. A forecast without a unit is taken to be in that of the record's file."""
    clocks: dict[str, pd.Timedelta | None]
    """By river, how far its times, or the starts of its days, are ahead of UTC."""

    @classmethod
    def read(cls, source: object, data: DataConfig, readings: Mapping[str, Reading]) -> "ArchiveFile":
        """`source` is what `read_forecasts` takes, and `readings` are the records as they were read."""
        frame = next(iter(readings.values())).frame
        steps = resample(frame.iloc[:, :1], data.resample, "mean", 0) if data.resample else frame
        return cls(
            read_forecasts(source, data, steps.index.freqstr, list(frame.columns)),
            data,
            list(frame.columns),
            step_days(frame.index.freqstr),
            {name: _likely_units(one) | one.units for name, one in readings.items()},
            {name: one.title_offset if one.utc_offset is None else one.utc_offset for name, one in readings.items()},
        )

    @classmethod
    def beside(cls, source: object, data: DataConfig, rivers: Rivers) -> "ArchiveFile":
        """For records that are loaded already, and are still in their files' units."""
        forecasts = read_forecasts(source, data, rivers.step, rivers.columns)
        offsets = {name: rivers.utc_offsets.get(name) for name in rivers.frames}
        clocks = {name: None if own is None else pd.Timedelta(minutes=own) for name, own in offsets.items()}
        return cls(forecasts, data, rivers.columns, step_days(rivers.step), rivers.units_by_river, clocks)

    def inputs(self, reading: Reading, target: str) -> list[str]:
        """The columns of a record, other than its target, that are forecast here."""
        by_source: dict[tuple[str, ...], str] = {}
        for column in reading.frame.columns.drop(target):
            by_source.setdefault(tuple(self.sources(column, quantity_of(reading, column))), column)
        return [column for sources, column in by_source.items() if sources]

    def sources(self, column: str, quantity: str | None, is_target: bool = False) -> list[str]:
        """The variables whose mean is the forecast of a column: one, a lowest and a highest temperature, or none."""
        variables = self.forecasts.variables
        if named := _named_like(column, variables):
            return named[:1]
        # The pretrained model reads the mean of two temperatures under both their names.
        if len(parts := [_named_like(part, variables) for part in column.split(" and ")]) > 1 and all(parts):
            return [named[0] for named in parts]
        spare = [name for name in variables if not _named_like(name, self.record_columns)]
        alike = [name for name in spare if self._quantity(name) == quantity and not QUANTILE.fullmatch(name)]
        if is_target:
            alike = alike or [name for name in spare if name in _OF_THE_TARGET or words.is_unit(name.strip("()[]"))]
        elif quantity == "temperature":
            lowest, highest = ([name for name in alike if name in kind] for kind in (words.LOWEST, words.HIGHEST))
            means = [name for name in alike if name not in lowest + highest]
            if (column in words.LOWEST) != (column in words.HIGHEST):
                alike = lowest if column in words.LOWEST else highest
            elif not (alike := means) and lowest and highest:
                return [lowest[0], highest[0]]
        elif quantity != "rain":
            return []
        return alike if len(alike) == 1 else []

    def attach(self, rivers: Rivers, is_found_weather: bool) -> Rivers:
        """`rivers` with their archives. `is_found_weather` says that the loader has put rain in mm a step."""
        sources = {
            column: found
            for column, variable in rivers.variables.items()
            if (found := self.sources(column, variable.quantity, column == rivers.target))
        }
        notes, warnings, archives = [*self.forecasts.notes, *self._describe(sources, rivers)], [], {}
        for name, placed in self.by_river(rivers, of_target=rivers.target in sources).items():
            columns = {
                column: self.issues(placed, variables, rivers, name, column, is_found_weather)
                for column, variables in sources.items()
            }
            archives[name] = Archive(columns, placed.span())
            warnings += _unit_doubts(archives[name], rivers, name)
        if not any(len(archive.span) for archive in archives.values()):
            issued, frame = self.forecasts.rows["issued"], next(iter(rivers.frames.values()))
            raise TorchHydroError(
                f"None of the forecasts in data.forecasts can be used. They were issued from {show_time(issued.min())} "
                f"to {show_time(issued.max())}, the record runs from {show_time(frame.index[0])} to "
                f"{show_time(frame.index[-1])}, and an issue must reach past the step in which it was made."
            )
        if bare := [name for name, archive in archives.items() if not len(archive.span)]:
            notes.append(f"data.forecasts has nothing for {', '.join(bare[:5])}{', ...' if len(bare) > 5 else ''}.")
        return replace(rivers, archives=archives, notes=(*rivers.notes, *notes), warnings=(*rivers.warnings, *warnings))

    def by_river(self, rivers: Rivers, of_target: bool) -> dict[str, PlacedRows]:
        """Each river's rows, on its clock and steps. Weather that names no station serves every river."""
        rows = self.forecasts.rows
        if self.data.member is not None:
            rows = rows[rows["member"].isin(["", self.data.member])]
        stations = [label for label in rows["station"].cat.categories if label]
        own = {name: [label for label in stations if same_station(label, name)] for name in rivers.frames}
        if len(own) == 1 and not any(own.values()):
            # A lone record goes by its file's name, which need not be the station's.
            chosen = [label for label in stations if same_station(label, self.data.station or label)]
            own = dict.fromkeys(own, chosen if len(chosen) == 1 else [])
        if stations and not any(own.values()):
            raise TorchHydroError(
                f"The forecasts are for the stations {', '.join(stations[:10])}, and the record is of "
                f"{', '.join(list(own)[:10])}. Name them alike, or choose one with data.station={stations[0]}."
            )
        if of_target and not stations and len(own) > 1:
            raise TorchHydroError(
                f"The forecasts of '{rivers.target}' do not say which of the {len(own)} rivers they are for. Add a "
                "column called station, or choose one river with data.station."
            )
        groups, placed = rows.groupby("station", observed=True).indices if stations else {}, {}
        for name, frame in rivers.frames.items():
            parts = [groups[label] for label in ["", *own[name]] if label in groups]
            part = rows.iloc[np.concatenate([np.zeros(0, int), *parts])] if stations else rows
            clock = self.clocks.get(name, next(iter(self.clocks.values())))
            placed[name] = PlacedRows.of(
                replace(self.forecasts, rows=part).on_clock(clock).rows, frame.index, rivers.step
            )
        return placed

    def issues(
        self,
        placed: PlacedRows,
        variables: Sequence[str],
        rivers: Rivers,
        river: str,
        column: str,
        is_found_weather: bool,
    ) -> Issues:
        """The mean of `variables`, as forecasts of a river's `column`, in its unit."""
        file_units = self.file_units.get(river, next(iter(self.file_units.values())))
        wanted = rivers.units_by_river.get(river, rivers.units).get(column) or file_units.get(column)
        days = step_days(rivers.step)
        is_rain, each = rivers.variables[column].quantity == "rain", []
        for variable in variables:
            in_file = [file_units[name] for own in (variable, column) for name in _named_like(own, list(file_units))]
            unit = self.forecasts.units.get(variable) or next(iter(in_file), wanted)
            combine: Combine = "sum" if is_rain and not is_rate(unit) else "mean"
            combine = "max" if variable in words.HIGHEST else "min" if variable in words.LOWEST else combine
            if self.data.resample and self.data.aggregate != "mean":
                combine = self.data.aggregate
            issues = placed.issues(variable, combine)
            values: np.ndarray | None = issues.values
            if unit and wanted and not same_unit(unit, wanted, days):
                values = convert(values, unit, wanted, step_days=days)
            if values is None:
                raise TorchHydroError(
                    f"The forecasts of '{variable}' are in {unit}, which cannot be converted to the record's {wanted}. "
                    "Convert one of them."
                )
            # The mean of a finer record's rain is a depth for each of that record's own steps.
            if combine == "sum" and self.data.aggregate == "mean" and not is_found_weather and not is_rate(wanted):
                values = values * (self.file_step_days / days)
            each.append(values)
        if len({values.shape for values in each}) > 1:
            raise TorchHydroError(f"The forecasts of {' and '.join(variables)} must have the same issues and leads.")
        return replace(issues, values=np.mean(each, axis=0))

    def _quantity(self, variable: str) -> str | None:
        return "flow" if unit_kind(self.forecasts.units.get(variable)) == "volume" else quantity_by_name(variable)

    def _describe(self, sources: dict[str, list[str]], rivers: Rivers) -> list[str]:
        """Notes on how the columns and clocks were matched. It is an error if no column fits the record."""
        variables = self.forecasts.variables
        fits = [self.sources(column, quantity_by_name(column)) for column in self.record_columns]
        if not sources and not any(fits):
            raise TorchHydroError(
                f"data.forecasts has the columns {', '.join(variables[:10])}, and the record has "
                f"{', '.join(self.record_columns[:10])}. Name each forecast as the record names the thing forecast. "
                "The record must hold the past of any weather that is forecast."
            )
        notes = [
            f"In data.forecasts, {' and '.join(map(repr, found))} was read as the forecast of '{column}'."
            for column, found in sources.items()
            if not _named_like(column, [" and ".join(found)])
        ]
        if unused := [name for name in variables if not any(name in found for found in sources.values())]:
            notes.append(f"Not used from data.forecasts, as they are not inputs: {', '.join(unused[:10])}.")
        if (offset := self.forecasts.utc_offset) is not None and None in self.clocks.values():
            notes.append(
                f"The record gives no time zone, so it was taken to be on the forecasts', {offset_name(offset)}."
            )
        return notes


def _likely_units(reading: Reading) -> dict[str, str]:
    """Those that the loader guesses for weather that has none."""
    variables = {name: input_variable(reading, name) for name in reading.frame}
    weather = find_weather(reading.frame, variables, ask=False)[0]
    columns = {name: reading.frame[name].to_numpy() for name in weather.columns}
    return with_likely_units(weather, columns, step_days(reading.frame.index.freqstr)).units


def _named_like(name: str, names: list[str]) -> list[str]:
    """Those of `names` that are `name`, whatever their case or unit."""
    return matching_names(names, name) or [other for other in names if words.plain(other) == words.plain(name)]


def _unit_doubts(archive: Archive, rivers: Rivers, river: str) -> list[Fault]:
    """A warning for each column whose forecasts of the next step are nothing like what was then measured."""
    frame, doubts = rivers.frames[river], []
    for column, issues in archive.columns.items():
        measured = frame[column].reindex(issues.times[issues.origins + 1]).to_numpy()
        both = np.column_stack([issues.means[:, 0, 0], measured])
        if len(both := both[~np.isnan(both).any(axis=1)]) < _FEWEST_COMPARED:
            continue
        forecast, came = both.mean(axis=0)
        if rivers.variables[column].quantity == "temperature":
            is_suspect = abs(forecast - came) > _SUSPECT_DEGREES
        else:
            is_suspect = both.min() >= 0 and max(forecast, came) > _SUSPECT_RATIO * min(forecast, came)
        if is_suspect:
            message = (
                f"The forecasts of '{column}' average {forecast:.3g}, and what was measured at the same times averages "
                f"{came:.3g}. If their units differ, put each in its header, in brackets after the name."
            )
            doubts.append(Fault("units", message, column, river))
    return doubts
