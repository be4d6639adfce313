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
from torchhydro.tuning.final_round import ranked
from torchhydro.tuning.identity import FORMAT
from torchhydro.tuning.objective import direction_of
from torchhydro.tuning.space import UNTUNED, Parameter, SearchSpace, is_untuned
from torchhydro.tuning.worker import is_lost

SWEEP_FILE = "sweep.json"

_FEWEST_FOR_IMPORTANCE = 5
_BEST_SHARE = 0.25
_UNTUNED = "The untuned config."
_LOST = "Its worker died."


def state_of(trial: FrozenTrial) -> str:
    return "failed" if trial.state == TrialState.FAIL else trial.state.name.lower()


def settings_of(trial: FrozenTrial, parameters: dict[str, Parameter]) -> dict[str, Any]:
    """The values that `trial` used, by config key."""
    if is_untuned(trial):
        return {key: label(value) for key, value in trial.user_attrs[UNTUNED].items()}
    return {each.key: trial.params[name] for name, each in parameters.items() if name in trial.params}


@dataclass(frozen=True)
class Results:
    """A finished study, from which the winner is chosen and the sweep's files are written."""

    space: SearchSpace
    parameters: dict[str, Parameter]
    trials: list[FrozenTrial]
    untuned_settings: dict[str, Any]
    final_round: dict[str, Any] | None = None

    @cached_property
    def chosen(self) -> FrozenTrial | None:
        """The winning trial. It is None if the untuned config wins and the study has no trial of it."""
        complete = ranked(self.trials, self.space.config.tune.objective)
        if self.final_round is not None:
            if (winner := self.final_round["winner"]) is not None:
                return self.trials[winner]
            untuned = {key: label(value) for key, value in self.untuned_settings.items()}
            return next((trial for trial in sorted(complete) if settings_of(trial, self.parameters) == untuned), None)
        if complete:
            return complete[0]
        reasons = Counter(_note(trial) for trial in self.trials)
        reason, count = reasons.most_common(1)[0]
        first = next(trial for trial in self.trials if _note(trial) == reason)
        drawn = ", ".join(f"{key}={value}" for key, value in settings_of(first, self.parameters).items())
        which = "" if count == len(self.trials) else f"Trial {first.number} ({drawn}) said: "
        raise TorchHydroError(f"All {len(self.trials)} trials failed. {which}{reason}")

    @property
    def keeps_untuned(self) -> bool:
        if self.final_round is not None:
            return self.final_round["winner"] is None
        return self.chosen is None or is_untuned(self.chosen)

    def winner(self) -> Config:
        return self.space.config if self.keeps_untuned or not self.chosen else self.space.config_of(self.chosen)

    def write(self, folder: Path, sweep: str) -> None:
        """Write the three files to `folder`. `sweep` is the sweep's id."""
        config, winner, chosen = self.space.config, self.winner(), self.chosen
        tuned = self.space.overrides(chosen.params) if chosen and not self.keeps_untuned else None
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
            "best_trial": chosen.number if chosen else None,
            "best_value": chosen.value if chosen else None,
            "best_params": tuned or self.untuned_settings,
            "untuned_params": self.untuned_settings,
            "kept_untuned": self.keeps_untuned,
            "finalists": config.tune.finalists,
            "final_round": self.final_round,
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
        """Each parameter's importance, adding up to 1; empty if there are too few trials.

        The method, PED-ANOVA, measures how much the best trials' values differ from those of all trials.
        """
        complete = [trial for trial in self.trials if trial.state == TrialState.COMPLETE and trial.params]
        if len(complete) < _FEWEST_FOR_IMPORTANCE or len({trial.value for trial in complete}) == 1:
            return {}
        study = optuna.create_study(direction=direction_of(self.space.config.tune.objective))
        study.add_trials(complete)
        evaluator = PedAnovaImportanceEvaluator(target_quantile=_BEST_SHARE)
        return {name: float(share) for name, share in get_param_importances(study, evaluator=evaluator).items()}


def _note(trial: FrozenTrial) -> str:
    """The text for the `note` column of `trials.csv`, such as why the trial failed."""
    facts = trial.user_attrs
    if is_lost(trial):
        return _LOST
    repeats = [f"Same values as trial {facts[name]}." for name in ("retry_of", "same_as") if name in facts]
    return facts.get("error") or facts.get("pruned") or "".join(repeats[:1]) or (_UNTUNED if is_untuned(trial) else "")
