"""Checks whether the best trials really beat the untuned config, by fitting them again with new seeds on more folds."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
import pandas as pd
from optuna.trial import FrozenTrial, TrialState

from torchhydro.config import Config
from torchhydro.errors import MachineError, TorchHydroError
from torchhydro.training.memory import explain_out_of_memory
from torchhydro.tuning.objective import Objective, is_maximized
from torchhydro.tuning.records import Fold
from torchhydro.tuning.space import SearchSpace, is_untuned

_UNTUNED_SEEDS = 2
_PIECES_PER_BLOCK = 12
# Chosen on rivers of the pretraining corpus: with 1, some winners lost much on later years, and with 2 few were found.
_STANDARD_ERRORS = 1.5


def ranked(trials: list[FrozenTrial], objective: str) -> list[FrozenTrial]:
    """The complete trials, best first. Of trials with equal scores, the earlier comes first."""
    sign = -1 if is_maximized(objective) else 1
    complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
    return sorted(complete, key=lambda trial: sign * (trial.value or 0.0))


def finalists(trials: list[FrozenTrial], config: Config) -> list[FrozenTrial]:
    """Up to `tune.finalists` of the best trials that beat the untuned one, leaving out repeats of the same values."""
    order = ranked(trials, config.tune.objective)
    untuned = next((at for at, trial in enumerate(order) if is_untuned(trial)), len(order))
    return [trial for trial in order[:untuned] if "same_as" not in trial.user_attrs][: config.tune.finalists]


@dataclass(frozen=True)
class FinalRound:
    space: SearchSpace
    objective: Objective
    earlier: list[Fold]
    """Folds to score on in addition to the objective's own."""

    def run_once(self, study: optuna.Study, trials: list[FrozenTrial]) -> dict[str, Any] | None:
        """`run` on the study's finalists, if it has any. The result is stored, for other workers and for restarts."""
        config = self.space.config
        if not (best := finalists(trials, config)):
            return None
        key = f"final round of trials {[trial.number for trial in best]}"
        if key not in study.user_attrs:
            if config.training.progress:
                print("Fitting the best trials again, beside the untuned config.", file=sys.stderr, flush=True)
            study.set_user_attr(key, self.run(best))
        return study.user_attrs[key]

    def run(self, trials: list[FrozenTrial]) -> dict[str, Any] | None:
        """The `final_round` of `sweep.json`, or None if the untuned config cannot be fitted.

        A gain is how much better than the untuned config's a score is, whichever way the objective runs.
        """
        config = self.space.config
        blocks, untuned = [], []
        for fold in [*self.earlier, *self.objective.folds]:
            seeds = [self._forecast(config, fold, seed) for seed in range(1, _UNTUNED_SEEDS + 1)]
            if (scores := self._scores(seeds)) is not None:
                blocks.append(fold)
                untuned.append(scores)
        if not blocks:
            return None
        baseline = np.array(untuned)  # (block, seed, rows left out)
        seed_noise = float(np.sqrt(baseline[..., 0].var(axis=1, ddof=1).mean()))
        sign = 1 if is_maximized(self.objective.name) else -1
        entries = []
        for trial in trials:
            own = [self._scores([self._forecast(self.space.config_of(trial), fold, 1)]) for fold in blocks]
            if all(scores is not None for scores in own):
                gains = sign * (np.array(own)[:, 0] - baseline.mean(axis=1))
                entries.append({"trial": trial.number, **judge(gains, seed_noise)})
        clear = [entry for entry in entries if entry["clear"]]
        winner = max(clear, key=lambda entry: entry["gain"] - entry["needed"], default=None)
        return {
            "blocks": [fold.span() for fold in blocks],
            "seed_noise": seed_noise,
            "finalists": entries,
            "winner": winner["trial"] if winner else None,
        }

    def _forecast(self, config: Config, fold: Fold, seed: int) -> pd.DataFrame | None:
        """The fold's forecasts from a fit with `seed` added to the sweep's seed, or None if the fit fails."""
        config = config.updated({"seed": self.space.config.seed + seed})
        try:
            with explain_out_of_memory(config):
                return self.objective.forecast(config, fold)[0]
        except MachineError:
            raise
        except TorchHydroError:
            return None  # An earlier block leaves less to train on, which may be too little.

    def _scores(self, forecasts: list[pd.DataFrame | None]) -> np.ndarray | None:
        """Score several forecasts of one fold, for a jackknife. None if any cannot be scored.

        The result is `(forecast, 1 + piece)`: the score on all rows, then with each piece of the fold left out in turn.
        """
        scores = []
        for rows in forecasts:
            if rows is None:
                return None
            origins, times = pd.factorize(rows.index.get_level_values("origin"), sort=True)
            piece = origins * _PIECES_PER_BLOCK // len(times)
            try:
                whole = self.objective.score(rows)
            except TorchHydroError:
                return None
            scores.append([whole, *(self._score_or(rows[piece != at], whole) for at in range(_PIECES_PER_BLOCK))])
        return np.array(scores)

    def _score_or(self, rows: pd.DataFrame, fallback: float) -> float:
        try:
            return self.objective.score(rows) if len(rows) else fallback
        except TorchHydroError:
            return fallback  # The river moved in that one piece alone.


def judge(gains: np.ndarray, seed_noise: float) -> dict[str, Any]:
    """Decide whether one finalist's gain over the untuned config is clear.

    Args:
        gains: `(fold, 1 + piece)`: the gain on each fold, then with each piece of the fold left out in turn, from which
            the jackknife gives a standard error.
        seed_noise: The standard deviation of the untuned config's score between seeds.
    """
    by_block, without = gains[:, 0], gains[:, 1:]
    standard_error = float(np.sqrt((without.shape[1] - 1) * without.var(axis=1).sum()) / len(gains))
    gain, needed = float(by_block.mean()), max(seed_noise, _STANDARD_ERRORS * standard_error)
    return {
        "gain": gain,
        "gains": by_block.tolist(),
        "standard_error": standard_error,
        "needed": needed,
        "clear": bool(gain > needed and 2 * np.count_nonzero(by_block > 0) > len(by_block)),
    }
