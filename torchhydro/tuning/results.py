"""A finished sweep as files: `trials.csv`, `sweep.json` and `best.yaml`."""

import json
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import optuna
import pandas as pd
from optuna.importance import PedAnovaImportanceEvaluator, get_param_importances
from optuna.trial import FrozenTrial, TrialState

from torchhydro.config import Config
from torchhydro.config.space import label
from torchhydro.config.text import to_yaml
from torchhydro.errors import TorchHydroError
from torchhydro.report.text import plain_text
from torchhydro.tuning.identity import FORMAT
from torchhydro.tuning.objective import direction_of, is_maximized
from torchhydro.tuning.space import Parameter, SearchSpace
from torchhydro.tuning.worker import is_lost

SWEEP_FILE = "sweep.json"

_FEWEST_FOR_IMPORTANCE = 5
_BEST_SHARE = 0.25
_LOST = "Its worker died."


def best_of(trials: list[FrozenTrial], objective: str) -> FrozenTrial | None:
    """The earliest of those with the best score."""
    complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
    return (max if is_maximized(objective) else min)(complete, key=lambda trial: trial.value or 0.0, default=None)


def state_of(trial: FrozenTrial) -> str:
    return "failed" if trial.state == TrialState.FAIL else trial.state.name.lower()


def settings_of(trial: FrozenTrial, parameters: dict[str, Parameter]) -> dict[str, Any]:
    """By config key."""
    return {each.key: trial.params[name] for name, each in parameters.items() if name in trial.params}


@dataclass(frozen=True)
class Results:
    space: SearchSpace
    parameters: dict[str, Parameter]
    trials: list[FrozenTrial]

    @cached_property
    def best(self) -> FrozenTrial:
        if best := best_of(self.trials, self.space.config.tune.objective):
            return best
        reasons = Counter(_note(trial) for trial in self.trials)
        reason, count = reasons.most_common(1)[0]
        first = next(trial for trial in self.trials if _note(trial) == reason)
        drawn = ", ".join(f"{key}={value}" for key, value in settings_of(first, self.parameters).items())
        which = "" if count == len(self.trials) else f"Trial {first.number} ({drawn}) said: "
        raise TorchHydroError(f"All {len(self.trials)} trials failed. {which}{reason}")

    def winner(self) -> Config:
        return self.space.config.updated(self.space.overrides(self.best.params))

    def write(self, folder: Path, sweep: str) -> None:
        config, winner = self.space.config, self.winner()
        summary = {
            "format": FORMAT,
            "id": sweep,
            "protocol": config.protocol,
            "sampler": config.tune.sampler,
            "objective": config.tune.objective,
            "direction": direction_of(config.tune.objective),
            "folds": config.tune.folds,
            "trials": len(self.trials),
            "states": dict(Counter(map(state_of, self.trials))),
            "best_trial": self.best.number,
            "best_value": self.best.value,
            "best_params": self.space.overrides(self.best.params),
            "importances": self._importances(),
        }
        (folder / SWEEP_FILE).write_text(json.dumps(summary, indent=1), encoding="utf-8")
        (folder / "trials.csv").write_text(plain_text.to_csv(self._table()), encoding="utf-8")
        best = winner.model_dump(mode="json", exclude_unset=True, exclude={"tune", "out", "overwrite"})
        (folder / "best.yaml").write_text(to_yaml(best), encoding="utf-8")

    def _table(self) -> pd.DataFrame:
        keys = list(dict.fromkeys(parameter.key for parameter in self.parameters.values()))
        rows = [
            {
                "trial": trial.number,
                "state": state_of(trial),
                "value": trial.value if trial.state == TrialState.COMPLETE else None,
                **settings_of(trial, self.parameters),
                "coverage": trial.user_attrs.get("coverage"),
                "seconds": round(trial.duration.total_seconds(), 3) if trial.duration else None,
                "note": _note(trial),
            }
            for trial in self.trials
        ]
        table = pd.DataFrame(rows, columns=["trial", "state", "value", *keys, "coverage", "seconds", "note"])
        protocol = self.space.config.protocol
        return table if protocol == "causal" else table.assign(protocol=protocol)

    def _importances(self) -> dict[str, float]:
        """PED-ANOVA: how much the best trials' values of a parameter stand out from all trials'. They add up to 1."""
        complete = [trial for trial in self.trials if trial.state == TrialState.COMPLETE]
        if len(complete) < _FEWEST_FOR_IMPORTANCE or len({trial.value for trial in complete}) == 1:
            return {}
        study = optuna.create_study(direction=direction_of(self.space.config.tune.objective))
        study.add_trials(complete)
        evaluator = PedAnovaImportanceEvaluator(target_quantile=_BEST_SHARE)
        return {name: float(share) for name, share in get_param_importances(study, evaluator=evaluator).items()}


def describe(folder: Path) -> str:
    """The sweep in a folder, for the terminal."""
    sweep = json.loads((folder / SWEEP_FILE).read_bytes())
    states = ", ".join(f"{count} {state}" for state, count in sorted(sweep["states"].items()))
    where = "validation" if sweep["folds"] == 1 else f"{sweep['folds']}-fold"
    value = plain_text.number(sweep["best_value"], ratio=sweep["direction"] == "maximize")
    rows = [
        [key, plain_text.number(value) if isinstance(value, float) else str(label(value))]
        for key, value in sweep["best_params"].items()
    ]
    return (
        f"{sweep['trials']} trials: {states}. The best is trial {sweep['best_trial']}, with a {where} "
        f"{sweep['objective']} of {value}.\n{plain_text.table(['setting', 'best'], rows)}"
    )


def _note(trial: FrozenTrial) -> str:
    facts = trial.user_attrs
    if is_lost(trial):
        return _LOST
    repeats = [f"Same values as trial {facts[name]}." for name in ("retry_of", "same_as") if name in facts]
    return facts.get("error") or facts.get("pruned") or "".join(repeats[:1])
