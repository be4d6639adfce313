"""Stops a trial early if it is doing worse than the median of the finished trials."""

from statistics import median

import optuna
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial

from torchhydro.config import Config

_FEWEST_PEERS = 4
_FIRST_JUDGED_EPOCH = 4


class Pruner:
    """Follows one `trial`, and raises `optuna.TrialPruned` if it falls behind the `finished` ones."""

    def __init__(self, trial: optuna.Trial, config: Config, finished: list[FrozenTrial]) -> None:
        self._trial = trial
        self._peers = [peer.user_attrs["curves"] for peer in finished if "curves" in peer.user_attrs]
        # Losses are in the units of what the head is asked for, so only like can be compared with like.
        scaling = config.data.scaling if config.model.output == "level" else None
        self._loss = f"{config.model.head.type} {config.model.output} {scaling} {config.training.huber}"
        if config.training.loss:
            self._loss += f" {config.training.loss} {config.training.pinball_level}"
        if config.training.batch_size:
            # Larger batches take fewer steps an epoch, so they trail at first however well they end.
            self._loss += f" {config.training.batch_size}"
        self._sign = -1 if trial.study.direction == StudyDirection.MAXIMIZE else 1
        self.curves: dict[str, list[float]] = {}
        """By what was measured: the trial's standing after each epoch or fold. Lower is better."""

    def after_epoch(self, epoch: int, loss: float) -> None:
        lowest = min([loss, *self.curves.get(self._loss, [])])
        self._trial.report(self._sign * lowest, epoch)
        self._judge(self._loss, lowest, _FIRST_JUDGED_EPOCH, "epoch")

    def after_fold(self, mean_score: float) -> None:
        self._judge("folds", self._sign * mean_score, 1, "fold")

    def _judge(self, measure: str, standing: float, first_step: int, unit: str) -> None:
        """Record the trial's latest `standing`, and from `first_step` on, compare it with the others' at that step."""
        curve = self.curves.setdefault(measure, [])
        curve.append(standing)
        # A peer that stopped early keeps its last standing.
        others = [peer[measure][: len(curve)][-1] for peer in self._peers if measure in peer]
        if len(curve) >= first_step and len(others) >= _FEWEST_PEERS and standing > median(others):
            raise optuna.TrialPruned(f"Trailed the median after {unit} {len(curve)}.")
