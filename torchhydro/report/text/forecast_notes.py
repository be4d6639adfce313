"""What to say of a forecast that needed no training: what it was made from, and how such forecasts did lately."""

import numpy as np

from torchhydro.operations.issue import IssuedForecast, RecentSkill, RiverForecast

_MOST_NAMED = 5


def untrained_notes(issued: IssuedForecast) -> list[str]:
    """Nothing for a trained model, whose run folder says all this."""
    if issued.spec.is_trained:
        return []
    by_model: dict[str, list[RiverForecast]] = {}
    for river in issued.rivers:
        by_model.setdefault(river.spec.name, []).append(river)
    return [*(_what_was_read(rivers, len(by_model) > 1) for rivers in by_model.values()), *_recent_skill(issued.rivers)]


def _what_was_read(rivers: list[RiverForecast], names_rivers: bool) -> str:
    spec = rivers[0].spec
    assert spec.pretrained is not None
    weather, steps = spec.pretrained.weather, _steps(spec.step)
    roles = {spec.target: spec.variables[spec.target].quantity} | dict.fromkeys(spec.inputs, "another input")
    roles |= dict(zip(weather.columns, ("rain", "temperature"), strict=False))
    words = f"For {_some([river.name for river in rivers])}, the" if names_rivers else "The"
    words += f" pretrained model {spec.pretrained.name} read "
    words += ", ".join(f"'{name}' as {role}" for name, role in roles.items())
    if len({tuple(river.spec.variables) for river in rivers}) > 1:
        words = words.partition(" read ")[0] + " read each gauge's record and those of the gauges above it"
        with_rain = [river.name for river in rivers if river.spec.rain]
        return f"{words}, and {f'weather for {_some(with_rain)}' if with_rain else 'no weather'}."
    if weather.rain is None:
        return f"{words}, and no weather. Rain helps: a column of it is found by name, or given as data.rain=COLUMN."
    if ahead := [river for river in rivers if weather.rain in river.spec.known_ahead]:
        reach = {int(one.record[weather.rain].iloc[-len(one.table) :].count()) for one in ahead}
        reach |= {0} if len(ahead) < len(rivers) else set()
        span = " to ".join(map(str, dict.fromkeys([min(reach), max(reach)])))
        kind = "a forecast" if ahead[0].weather_is_forecast else "measured"
        kind = f"an ensemble of {ahead[0].scenarios}" if ahead[0].scenarios > 1 else kind
        words += f", with weather ahead for {span} of {spec.config.horizon} {steps}, taken as {kind}."
    else:
        words += ", with no weather ahead."
    if bare := [river.name for river in rivers if np.isnan(river.record[weather.rain].to_numpy()).all()]:
        words += f" There was no weather for {_some(bare)}."
    return words


def _recent_skill(rivers: list[RiverForecast]) -> list[str]:
    skills: dict[str, RecentSkill] = {river.name: river.last_year for river in rivers if river.last_year}
    if not skills:
        return ["The record is too short or too still to say how the model does on this river."]

    def at_leads(skill: np.ndarray) -> str:
        return " and ".join(f"{skill[lead - 1]:.2f} at lead {lead}" for lead in dict.fromkeys([1, len(skill)]))

    given = {river.name: ", given the weather that came" if river.spec.known_ahead else "" for river in rivers}
    given |= {
        river.name: f"{given[river.name]}, without the outside forecast" for river in rivers if "outside" in river.table
    }
    if len(rivers) > _MOST_NAMED:
        leads = min(len(skill) for _, skill in skills.values())
        median = at_leads(np.median([skill[:leads] for _, skill in skills.values()], axis=0))
        median += max(given.values())
        notes = [f"In the last year of {len(skills)} rivers, median skill over persistence was {median}."]
    else:
        notes = [
            f"{name + ': ' if len(rivers) > 1 else ''}In the last {steps} {_steps(rivers[0].spec.step)} its skill over "
            f"persistence was {at_leads(skill)}{given[name]} (0 is no better, 1 is perfect)."
            for name, (steps, skill) in skills.items()
        ]
    if losing := [name for name, (_, skill) in skills.items() if skill[0] < 0]:
        where = f" on {_some(losing)}" if len(rivers) > 1 else ""
        notes.append(f"Persistence did better{where}. `torchhydro train` adapts the model to a river.")
    return notes


def _steps(step: str) -> str:
    return {"D": "days", "h": "hours", "MS": "months", "ME": "months"}.get(step, "steps")


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
