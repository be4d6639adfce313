"""A gauge of any service as the same `Reading` that a file gives."""

from dataclasses import replace
from datetime import timezone
from typing import Any

import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Quantity, Reading, Station, read_rivers
from torchhydro.reading.fetched import Fetched, OfficialForecast
from torchhydro.reading.tables.table import counted, tidy
from torchhydro.reading.times.steps import DAY as MICROSECONDS_A_DAY
from torchhydro.reading.times.steps import parse_step
from torchhydro.reading.values.quantities import quantity_by_name
from torchhydro.services.base import Gauge, GaugeService, Series, expecting_layout
from torchhydro.services.cache import NEVER, joined, kept_up_to_date, remembered
from torchhydro.services.session import ServiceError, Session

DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)
_YEARS_OF_DAYS, _YEARS_OF_READINGS = 20, 2
_REVISED_WITHIN = {True: pd.Timedelta(days=730), False: pd.Timedelta(days=14)}
"""How far back provisional values are asked for again: daily means, and readings."""
_LONGEST_LAG = pd.Timedelta(days=400)
"""A gauge whose daily means stopped longer ago than this is not carried on from its readings."""
_STALE_AFTER = pd.Timedelta(days=3)
_DOUBTS = {"ice": "affected by ice", "doubtful": "doubtful", "equip": "affected by faulty equipment"}


def first_date(data: DataConfig, is_daily: bool, last: pd.Timestamp) -> pd.Timestamp:
    """From when to fetch a record that ends at `last`. A new year's day does not move each morning."""
    years = _YEARS_OF_DAYS if is_daily else _YEARS_OF_READINGS
    if data.since and pd.Timestamp(data.since) > last:
        raise TorchHydroError(f"data.since={data.since} is after {last:%Y-%m-%d}. Give an earlier date.")
    return pd.Timestamp(data.since or f"{last.year - years}-01-01")


def step_wanted(data: DataConfig, model_step: str | None) -> pd.Timedelta:
    """A day, unless the config or the model asks for less."""
    needs_readings = data.resample == "hourly" or (data.resample and data.aggregate in ("max", "min"))
    step = parse_step(data.step or model_step or ("h" if needs_readings else "D"))
    if not step.in_months and MICROSECONDS_A_DAY % step.size == 0:
        return pd.Timedelta(microseconds=step.size)
    raise TorchHydroError(
        f"A gauge cannot be fetched at a step of {data.step or model_step}. Give a day or a part of one, such as "
        "data.step=h. For longer steps, use data.resample=monthly."
    )


def noting(station: Station, session: Session, *credits: str, **fields: Any) -> Station:
    """The station, with more credits and other `fields` in what it says of its fetching."""
    fetched = station.fetched or Fetched(session.now)
    return replace(station, fetched=replace(fetched, credits=tuple(dict.fromkeys(fetched.credits + credits)), **fields))


class FetchedGauge:
    """One gauge of a service.

    Args:
        service: Its service.
        source: As the user wrote it, such as `usgs:01634000`.
    """

    def __init__(self, service: GaugeService, source: str) -> None:
        self.service, self.session, self.source = service, service.session, source
        self.session.show(f"Looking up {source}")
        with expecting_layout(service.name):
            code, lasts = source.partition(":")[2], service.description_lasts
            self.gauge = Gauge(**remembered(self.session, source, lambda: service.describe(code).model_dump(), lasts))
        self.clock = self.gauge.utc_offset * HOUR
        """Its standard time, less UTC."""
        self.day_clock = self.clock - self.gauge.day_starts * HOUR
        """Likewise, for the clock on which its days begin at midnight."""

    def quantities(self, data: DataConfig) -> list[Quantity]:
        """The target (by default flow, if the gauge has it), and then the other quantity if it is an input."""
        has = {series.quantity for series in self.gauge.series}
        named = data.kind or quantity_by_name(data.target or "")
        target = named if named in ("flow", "stage") else "stage" if has == {"stage"} else "flow"
        if target not in has:
            mend = f"Forecast its {min(has)}, with data.target={min(has)}." if has else "Choose another gauge."
            raise TorchHydroError(f"{self.source} ({self.gauge.name}) has no record of {target}. {mend}")
        inputs = [entry.name.casefold() for entry in data.inputs or []]
        return [target, *(name for name in sorted(has - {target}) if name in inputs)]

    def reading(self, data: DataConfig, step: pd.Timedelta, quantities: list[Quantity]) -> Reading:
        """The record of these quantities, which is read as a file of the same values would be."""
        with expecting_layout(self.service.name):
            found = {name: self._at_step(name, step, data) for name in quantities}
        frame = pd.concat({name: rows["value"] for name, rows in found.items()}, axis=1, sort=True).rename_axis("date")
        frame.attrs["units"] = {name: self._series(name, step == DAY).unit for name in quantities}
        if step < DAY:
            frame = frame.tz_localize("UTC").tz_convert(timezone(self.clock))
        options = ReadOptions(missing=data.missing, step="D" if step == DAY else f"{step.total_seconds():.0f}s")
        [reading] = read_rivers({self.source: frame}, options).values()

        target = found[quantities[0]]
        self._check_latest(target, step)
        flags = target["flag"].shift(freq=self.clock) if step < DAY else target["flag"]
        day_offset = self.day_clock if step == DAY else None
        fetched = Fetched(self.session.now, self.source, (self.service.credit,), flags=flags)
        gauge = self.gauge
        station = Station(
            tidy(gauge.name), latitude=gauge.latitude, longitude=gauge.longitude, fetched=fetched, day_offset=day_offset
        )
        notes = [self._summary(quantities[0], reading), *reading.notes]
        layout = [f"fetched from {self.service.name}"]
        return replace(reading, notes=notes, layout=layout, title_offset=day_offset, station=station)

    def with_official_news(self, station: Station, quantity: str, step: pd.Timedelta) -> Station:
        """The station with the agency's flood levels and forecast. No forecast of ours is lost for want of them."""
        try:
            with expecting_layout(f"the flood forecasters of {self.source}"):
                levels = self.service.flood_levels(self.gauge)
                station = replace(station, levels=levels.get(quantity, {}))
                forecast = self.service.official_forecast(self.gauge)
        except ServiceError as error:
            self.session.notes.append(f"Any official flood levels or forecast may be missing. {error}")
            return station
        if levels and quantity not in levels:
            other = next(iter(levels))
            self.session.notes.append(f"The flood levels here are for {other}. To see them, set data.target={other}.")
        elif levels and step == DAY:
            self.session.notes.append(
                "A flood may pass a level that its daily mean does not. For hours, set data.step=h."
            )
        if forecast is None or quantity not in forecast or forecast.index.max() < self.session.now:
            return station
        values, unit = forecast[quantity].dropna(), self._series(quantity, step == DAY).unit
        official = OfficialForecast(forecast.attrs["by"], forecast.attrs["issued"], values, unit)
        return noting(station, self.session, f"Official forecast: {official.by}", official=official)

    def points(self) -> list[tuple[float, float]]:
        """Where to take the weather: over the basin if its outline is known, and otherwise at the gauge."""
        gauge, points = self.gauge, []
        try:
            with expecting_layout(f"the index of basins of {self.service.name}"):
                points = remembered(
                    self.session, f"{self.source} basin", lambda: self.service.basin_points(gauge), NEVER
                )
        except ServiceError as error:
            self.session.notes.append(f"The basin's outline could not be fetched. {error}")
        if points or gauge.latitude is None or gauge.longitude is None:
            return [(latitude, longitude) for latitude, longitude in points]
        self.session.notes.append("The weather is that at the gauge. For a large basin, give points in data.location.")
        return [(round(gauge.latitude, 3), round(gauge.longitude, 3))]

    def _series(self, quantity: str, is_daily: bool) -> Series:
        """Daily means can be made from readings, but not the other way round."""
        if series := self.gauge.find(quantity, is_daily) or self.gauge.find(quantity, False):
            return series
        raise TorchHydroError(f"{self.source} has only daily means of {quantity}. Set data.step=D.")

    def _at_step(self, quantity: str, step: pd.Timedelta, data: DataConfig) -> pd.DataFrame:
        """The columns `value` and `flag`, by date, or for a shorter step by the time in UTC at which it ends."""
        series = self._series(quantity, step == DAY)
        start = first_date(data, series.is_daily, self.session.now)
        if series.is_daily:
            rows = self._carried_on(self._rows(series, start), quantity, start)
        elif step == DAY:
            rows = daily_means(self._rows(series, start - self.day_clock), self.day_clock)
        else:
            rows = step_means(self._rows(series, start - self.clock), step, self.clock)
        if (last := rows["value"].last_valid_index()) is None:
            other = "data.target=stage" if quantity == "flow" else "data.target=flow"
            raise TorchHydroError(
                f"{self.service.name} has no {quantity} at {self.source} ({self.gauge.name}) since {start:%Y-%m-%d}. "
                f"If the gauge has closed, give an earlier date, as in data.since=1950. Or try {other}."
            )
        return rows.loc[rows["value"].first_valid_index() : last, ["value", "flag"]].round({"value": 5})

    def _carried_on(self, days: pd.DataFrame, quantity: str, start: pd.Timestamp) -> pd.DataFrame:
        """An archive of daily means lags, so the whole days since its end are worked out from the latest readings."""
        last, readings = days["value"].last_valid_index(), self.gauge.find(quantity, False)
        yesterday = (self.session.now + self.day_clock).normalize() - DAY
        # Some agencies give a mean for today, of the hours so far.
        days, first = days.loc[:yesterday], max(start, yesterday - _LONGEST_LAG) if last is None else last + DAY
        if readings is None or first > yesterday or first < yesterday - _LONGEST_LAG:
            return days
        try:
            later = daily_means(self._rows(readings, first - self.day_clock, " latest"), self.day_clock)
        except ServiceError as error:
            if last is None:
                raise
            self.session.warnings.append(("service", f"The days after {last:%Y-%m-%d} are missing. {error}"))
            return days
        if (later := later.dropna(subset="value")).empty:
            return days
        self.session.notes.append(
            f"The daily means from {later.index[0]:%Y-%m-%d} on were worked out from the latest readings."
        )
        return joined(days, later)

    def _rows(self, series: Series, start: pd.Timestamp, part: str = "") -> pd.DataFrame:
        def fetch(first: pd.Timestamp, last: pd.Timestamp) -> pd.DataFrame:
            self.session.show(f"Fetching {series.quantity} at {self.source} from {first:%Y-%m-%d} onwards")
            rows = self.service.rows(self.gauge, series, first, last)
            times = pd.DatetimeIndex(pd.to_datetime(rows["time"], format="ISO8601", utc=True)).tz_localize(None)
            rows = rows.assign(flag=rows.get("flag", ""), final=rows.get("final", True))[["value", "flag", "final"]]
            return rows.astype({"value": float, "flag": str, "final": bool}).set_axis(times.as_unit("us"))

        key = f"{self.source} {series.quantity} {series.id}{part}"
        return kept_up_to_date(self.session, key, start, fetch, _REVISED_WITHIN[series.is_daily])

    def _summary(self, quantity: str, reading: Reading) -> str:
        title, times, unit = tidy(self.gauge.name), reading.frame.index, reading.units.get(quantity)
        return f"{self.source} is {title}: {quantity} in {unit}, from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}."

    def _check_latest(self, rows: pd.DataFrame, step: pd.Timedelta) -> None:
        name, last = self.service.name, rows.index[-1]
        if (late := self.session.now - (last + DAY - self.day_clock if step == DAY else last)) > _STALE_AFTER:
            message = f"{name} has nothing from {self.source} after {last:%Y-%m-%d}, {counted(late.days, 'day')} ago."
            self.session.warnings.append(("stale", f"{message} The forecast starts there."))
        if doubts := [_DOUBTS[word] for word in rows["flag"].iloc[-1].split() if word in _DOUBTS]:
            self.session.warnings.append(("flagged", f"{name} marks the latest value as {' and '.join(doubts)}."))


def daily_means(readings: pd.DataFrame, day_clock: pd.Timedelta) -> pd.DataFrame:
    """By date, from readings indexed in UTC. A day needs readings in 20 of its hours, and must be over.

    Each hour counts alike, as a gauge may be read more often in a flood.
    """
    measured = readings.dropna(subset="value").shift(freq=day_clock)
    hours = measured["value"].groupby(measured.index.floor("h")).mean()
    days = hours.groupby(hours.index.normalize())
    means = pd.DataFrame(
        {"value": days.mean().where(days.count() >= 20), "flag": _flags(measured, measured.index.normalize())}
    )
    return means if means.empty else means.loc[: hours.index[-1] - 23 * HOUR]


def step_means(readings: pd.DataFrame, step: pd.Timedelta, clock: pd.Timedelta) -> pd.DataFrame:
    """The mean of the readings in each finished step, dated in UTC by its end so that none is dated before its time."""
    measured = readings.dropna(subset="value")
    # A logger's clock may be a few seconds out.
    times = measured.index.round("min")
    ends = (times + clock).ceil(step) - clock
    means = pd.DataFrame({"value": measured["value"].groupby(ends).mean(), "flag": _flags(measured, ends)})
    return means if means.empty else means.loc[: times[-1]]


def _flags(readings: pd.DataFrame, periods: pd.Index) -> pd.Series:
    """For each period, the longest of its readings' flags."""
    flags = readings["flag"].set_axis(periods).sort_values(key=lambda flags: flags.str.len(), kind="stable")
    return flags[~flags.index.duplicated(keep="last")].sort_index()
