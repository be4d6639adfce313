"""The pretrained model as it was shipped. It has no rivers of its own, so a `Model` is made for those of each file."""

import logging
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchhydro.config import Config
from torchhydro.config.schema import DataConfig
from torchhydro.data.daily import FEWEST_DAYS, load_daily, weather_columns
from torchhydro.data.faults import Fault
from torchhydro.data.panel import latest_observed
from torchhydro.data.rivers import Rivers
from torchhydro.data.scaling import RiverScale
from torchhydro.data.weather import Weather
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.model.fitted import Model, ModelSpec
from torchhydro.model.operational import IssuedForecast, RecentSkill
from torchhydro.model.pretrained import PretrainedSpec
from torchhydro.pretrained.inputs import LEADS
from torchhydro.pretrained.network import RiverNetwork
from torchhydro.pretrained.weights import read_weights

log = logging.getLogger("torchhydro")

_HORIZON = 7
_MOST_NAMED = 5
# A `Model` always has a network of its own. This is the least that it can be, and it is never run.
_NO_MODEL = {"layers": [], "head": "linear", "window": FEWEST_DAYS, "output": "change", "season": False, "moves": 0}


@dataclass(frozen=True)
class ShippedModel:
    config: Config
    network: RiverNetwork
    name: str

    @classmethod
    def of(cls, config: Config) -> Self:
        misfits = {
            "model": config.model.model_fields_set,
            "pretrained=false": config.pretrained is False,
            "protocol=whole_series": config.protocol != "causal",
        }
        if key := next((key for key, is_set in misfits.items() if is_set), None):
            raise TorchHydroError(
                f"The setting {key} does not apply to the pretrained model. Leave it out, or use `torchhydro train`."
            )
        if "horizon" not in config.model_fields_set:
            config = config.updated({"horizon": _HORIZON})
        if config.horizon > LEADS:
            raise TorchHydroError(
                f"The pretrained model forecasts up to {LEADS} days ahead. Lower the horizon, or train a model: "
                f"torchhydro train data.path=FILE horizon={config.horizon}"
            )
        return cls(config, *read_weights(config.pretrained or True))

    def with_options(self, options: dict[str, Any]) -> Self:
        if unknown := sorted(set(options) - set(DataConfig.model_fields)):
            advice = did_you_mean(unknown[0], DataConfig.model_fields)
            raise TorchHydroError(f"'{unknown[0]}' is not about reading a file. {advice}")
        return replace(self, config=self.config.updated({f"data.{key}": value for key, value in options.items()}))

    def read(
        self, data: Any, series: str | None, known_until: pd.Timestamp | None, faults: list[Fault]
    ) -> tuple[Rivers, Weather]:
        settings = self.config.data
        if series and not settings.station:
            settings = settings.model_copy(update={"station": series})
        rivers, weather, notes = load_daily(settings, data, known_until, faults)
        for note in notes:
            log.warning("%s", note)
        if series and len(rivers.frames) == 1:
            rivers = replace(rivers, frames=dict.fromkeys([series], *rivers.frames.values()), utc_offsets={})
        return rivers, weather

    def declared_ahead(self) -> bool | None:
        """Whether the config says that the weather is known ahead. None where it is silent."""
        data = self.config.data
        said = [entry.known_ahead for entry in data.inputs or [] if entry.known_ahead is not None]
        return all(said) if said else data.known_ahead if "known_ahead" in data.model_fields_set else None

    def for_fitting(self, data: Any) -> dict[str, Any]:
        """The keys with which `fit` adapts these weights, and keeps the weather that a forecast would have read."""
        settings = self.config.data
        keys: dict[str, Any] = {"pretrained": self.config.pretrained or True}
        if settings.inputs is not None:
            return keys
        columns, go_on = weather_columns(settings, data)
        if columns and self.declared_ahead() is None:
            keys["data.known_ahead"] = go_on
            log.warning(
                "The weather goes on past the last flow, so it is taken as known ahead, in the scores too."
                if go_on
                else "The adapted model will read past weather only. For weather ahead, set data.known_ahead=true."
            )
        return keys | ({"data.inputs": columns} if columns else {})

    def model_of(self, rivers: Rivers, weather: Weather, ahead: bool) -> Model:
        """`ahead` lets each forecast read the weather of its leads."""
        inputs = [{"name": name, "lags": 1, "known_ahead": ahead, "scaling": "none"} for name in weather.columns]
        data = {"target": rivers.columns[0], "kind": "flow", "lags": 1, "scaling": "none", "inputs": inputs}
        data |= dict(zip(("rain", "temperature"), weather.columns, strict=False))
        config = self.config.updated({"model": _NO_MODEL} | {f"data.{key}": value for key, value in data.items()})
        start = min(frame.index[0] for frame in rivers.frames.values()).isoformat()
        end = (max(frame.index[-1] for frame in rivers.frames.values()) + pd.Timedelta(days=1)).isoformat()
        spec = ModelSpec(
            config=config,
            step=rivers.step,
            units=rivers.units,
            periods={"start": start, "validation": start, "test": start, "end": end},
            data_hash=rivers.fingerprint(),
            rivers={
                name: RiverScale.learn(frame, ["none"] * frame.shape[1], config.horizon, 1.0)
                for name, frame in rivers.frames.items()
            },
            embeds_rivers=False,
            by_lead=True,
            pretrained=PretrainedSpec(name=self.name, sizes=self.network.settings, weather=weather, adapted=False),
        )
        with torch.random.fork_rng(devices=[]):
            return Model.untrained(spec, self.network)


def has_weather_ahead(rivers: Rivers, weather: Weather, origin: pd.Timestamp | None) -> bool:
    """Whether rain follows the last flow. With flow after the origin, the rain there is no forecast."""
    for frame in rivers.frames.values() if weather.rain else []:
        last = int(latest_observed(frame.to_numpy()[:, 0])[-1])
        later = frame[weather.rain].to_numpy()[last + 1 :]
        if not np.isnan(later).all() and (origin is None or origin >= frame.index[last]):
            return True
    return False


def describe(model: Model, rivers: Rivers, issued: IssuedForecast) -> list[str]:
    """What the forecasts were made from, and how the model did in the year before them."""
    assert model.pretrained is not None
    spec, config = model.pretrained.spec, model.config
    ahead, weather = model.pretrained.network.setup.rain_ahead, spec.weather
    roles = zip(("flow", "rain", "temperature"), [str(config.data.target), *weather.columns], strict=False)
    used = f"The pretrained model {spec.name} read " + ", ".join(f"'{name}' as {role}" for role, name in roles)
    if weather.rain is None:
        used += ", and no weather. Rain helps: a column of it is found by name, or given as data.rain=COLUMN."
    elif ahead:
        days = sorted({int(river.record[weather.rain].iloc[-len(river.table) :].count()) for river in issued.rivers})
        span = " to ".join(map(str, dict.fromkeys([days[0], days[-1]])))
        kind = "a forecast" if model.pretrained.weather_is_forecast else "measured"
        used += f", with weather ahead for {span} of {config.horizon} days, taken as {kind}."
    else:
        used += ", with no weather ahead."
    if weather.rain and (bare := [name for name, frame in rivers.frames.items() if not frame[weather.rain].count()]):
        used += f" There was no weather for {_some(bare)}."
    skills = {river.name: river.last_year for river in issued.rivers if river.last_year}
    return [used, *_skill_notes(skills, len(issued.rivers), ahead)]


def _skill_notes(skills: dict[str, RecentSkill], rivers: int, ahead: bool) -> list[str]:
    if not skills:
        return ["The record is too short or too still to say how the model does on this river."]

    def at_leads(skill: np.ndarray) -> str:
        return " and ".join(f"{skill[lead - 1]:.2f} at lead {lead}" for lead in dict.fromkeys([1, len(skill)]))

    given = ", given the weather that came" if ahead else ""
    if rivers > _MOST_NAMED:
        median = np.median([skill for _, skill in skills.values()], axis=0)
        notes = [
            f"In the last year of {len(skills)} rivers, median skill over persistence was {at_leads(median)}{given}."
        ]
    else:
        notes = [
            f"{name + ': ' if rivers > 1 else ''}In the last {days} days its skill over persistence was "
            f"{at_leads(skill)}{given} (0 is no better, 1 is perfect)."
            for name, (days, skill) in skills.items()
        ]
    if losing := [name for name, (_, skill) in skills.items() if skill[0] < 0]:
        where = f" on {_some(losing)}" if rivers > 1 else ""
        notes.append(f"Persistence did better{where}. `torchhydro train` adapts the model to a river.")
    return notes


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
