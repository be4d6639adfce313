"""The loop that each worker of a sweep runs: take a trial, score it, store the result, and retry dead workers'
trials."""

import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import optuna
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import FrozenTrial, TrialState

from torchhydro.errors import MachineError, OutOfMemoryError, TorchHydroError
from torchhydro.training.memory import explain_out_of_memory
from torchhydro.tuning.objective import Objective
from torchhydro.tuning.pruning import Pruner
from torchhydro.tuning.samplers import Proposer, suggest
from torchhydro.tuning.space import UNTUNED, InvalidChoiceError, SearchSpace, is_untuned
from torchhydro.tuning.storage import DATABASE_ERRORS, Database

# A trial that takes its worker with it every time, by exhausting the memory say, must not do so for ever.
_MOST_ATTEMPTS = 3
_SECONDS_BETWEEN_LOOKS = 0.5


def counted(trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """The trials that count towards `tune.trials`: all but those that were replaced by a retry."""
    replaced = {trial.user_attrs.get("retry_of") for trial in trials}
    return [trial for trial in trials if trial.number not in replaced]


def is_lost(trial: FrozenTrial) -> bool:
    """Whether `trial` failed because its worker died. Any other failure records an error."""
    return trial.state == TrialState.FAIL and "error" not in trial.user_attrs


@dataclass(frozen=True)
class Worker:
    database: Database
    study: optuna.Study
    space: SearchSpace
    proposer: Proposer
    objective: Objective
    logs: Callable[[int], Path]
    """Gives an empty folder for the loss curves of the trial with that number."""

    def work(self, on_change: Callable[[list[FrozenTrial]], None]) -> list[FrozenTrial]:
        """Run trials until the study has no more, and return them all, including other workers'.

        `on_change` is called with the study's trials before each one starts, and while waiting for other workers.
        """
        while True:
            trial, drawn = None, False
            try:
                with self.database.turn():
                    trials = self._mended_trials()
                    if trial := self._take(trials):
                        # Drawn within the turn, so that the next worker's sampler knows what is running.
                        with suppress(InvalidChoiceError):  # Met again, and recorded, when the trial runs.
                            if not is_untuned(trial) or self.proposer.untuned_point:
                                self.space.draw(partial(suggest, trial))
                        drawn = True
                on_change(trials)
                if trial:
                    self._run(trial, trials)
                elif all(each.state.is_finished() for each in trials):
                    return trials
                else:
                    time.sleep(_SECONDS_BETWEEN_LOOKS)
            except UpdateFinishedTrialError:
                continue  # This worker was silent for so long that another took its trial over.
            except (Exception, KeyboardInterrupt):
                # These are not the trial's fault, so it is queued again. An exit may be, so it counts as a death.
                if trial:
                    with suppress(UpdateFinishedTrialError, *DATABASE_ERRORS):
                        self.database.put_back(trial.number, redraw=not drawn)
                raise

    def _mended_trials(self) -> list[FrozenTrial]:
        """Mark the trials of dead workers as failed, queue their retries, and return all the study's trials."""
        trials = self.study.get_trials(deepcopy=False)
        if running := [trial for trial in trials if trial.state == TrialState.RUNNING]:
            for trial in running:
                if "worker" not in trial.user_attrs:
                    self.database.put_back(trial.number)  # Its worker stopped in its turn, before any work.
                elif self._is_orphan(trial):
                    self.study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
            optuna.storages.fail_stale_trials(self.study)
            trials = self.study.get_trials(deepcopy=False)
        lost = [trial for trial in counted(trials) if _deserves_retry(trial) and _attempt(trial) < _MOST_ATTEMPTS]
        for trial in lost:
            values = trial.system_attrs.get("fixed_params", {}) | trial.params
            facts = {"retry_of": trial.number, "attempt": _attempt(trial) + 1}
            self.study.enqueue_trial(
                values, facts | ({UNTUNED: trial.user_attrs[UNTUNED]} if is_untuned(trial) else {})
            )
        return self.study.get_trials(deepcopy=False) if lost else trials

    def _is_orphan(self, trial: FrozenTrial) -> bool:
        """Whether the trial's worker ran on this machine and has ended, so there is no need to wait for heartbeats."""
        host, _, process = trial.user_attrs["worker"].rpartition(":")
        return self.database.file is not None and host == socket.gethostname() and not _is_alive(int(process))

    def _take(self, trials: list[FrozenTrial]) -> optuna.Trial | None:
        """Start the next waiting or new trial, or return None if the study has enough."""
        index = len(counted(trials))
        if any(trial.state == TrialState.WAITING for trial in trials):
            index -= 1
        elif index >= self.proposer.budget(trials):
            return None
        elif index == 0:
            self.study.enqueue_trial(self.proposer.untuned_point, {UNTUNED: self.proposer.untuned_settings})
        elif fixed := self.proposer.fixed(self.study, index):
            self.study.enqueue_trial(fixed)
        self.study.sampler = self.proposer.sampler(index)
        trial = self.study.ask()
        self.database.beat(trial)
        trial.set_user_attr("worker", f"{socket.gethostname()}:{os.getpid()}")
        return trial

    def _run(self, trial: optuna.Trial, trials: list[FrozenTrial]) -> None:
        """Score `trial`, and store its result or the reason that it was pruned or failed."""
        complete = [each for each in trials if each.state == TrialState.COMPLETE]
        value, state = None, TrialState.COMPLETE
        facts: dict[str, Any]
        try:
            with self.database.beating(trial):
                value, facts = self._evaluate(trial, complete)
        except optuna.TrialPruned as reason:
            state, facts = TrialState.PRUNED, {"pruned": str(reason)}
        except OutOfMemoryError as error:
            if not _is_too_large(trial, trials):
                trial.set_user_attr("out_of_memory", True)
                again = f"The same command tries trial {trial.number} again, and skips it if it still does not fit"
                raise OutOfMemoryError(f"{error} {again}.") from error
            state, facts = TrialState.FAIL, {"error": str(error)}
        except (MachineError, OSError, UpdateFinishedTrialError, *DATABASE_ERRORS):
            raise
        except Exception as error:
            known = error if isinstance(error, TorchHydroError) else TorchHydroError(f"{type(error).__name__}: {error}")
            state, facts = TrialState.FAIL, {"error": str(known)[:1000]}
        for name, fact in facts.items():
            trial.set_user_attr(name, fact)
        self.study.tell(trial, value, state, skip_if_finished=True)

    def _evaluate(self, trial: optuna.Trial, complete: list[FrozenTrial]) -> tuple[float, dict[str, Any]]:
        """The trial's score, and the attributes to store with it. `complete` are the trials that have finished."""
        values = trial.params
        config = self.space.config_of(trial)
        # Fits are seeded, so a repeat would give the same score. A genetic algorithm makes many.
        twin = next((each for each in complete if each.params == values), None)
        if twin and not is_untuned(trial):
            assert twin.value is not None
            return twin.value, {"coverage": twin.user_attrs.get("coverage"), "same_as": twin.number}
        pruner = Pruner(trial, config, [] if is_untuned(trial) else complete) if config.tune.prune else None
        with explain_out_of_memory(config):
            value, coverage = self.objective(config, pruner, self.logs(trial.number))
        return value, {"coverage": coverage} | ({"curves": pruner.curves} if pruner and pruner.curves else {})


def _deserves_retry(trial: FrozenTrial) -> bool:
    # A study from an earlier release may hold a missing GPU as a trial's own failure.
    return is_lost(trial) or trial.user_attrs.get("error", "").startswith("This machine cannot train on")


def _is_too_large(trial: optuna.Trial, trials: list[FrozenTrial]) -> bool:
    """Whether to blame running out of memory on this trial's settings, and not on the machine.

    That is so if this trial has run out before, or if the last finished trial did not fail.
    """
    finished = [each.state for each in trials if each.state.is_finished()]
    return "out_of_memory" in trial.user_attrs or (bool(finished) and finished[-1] != TrialState.FAIL)


def _attempt(trial: FrozenTrial) -> int:
    return trial.user_attrs.get("attempt", 1)


def _is_alive(process: int) -> bool:
    if os.name != "posix":
        return True  # Windows has no harmless signal, so there the heartbeat decides.
    try:
        os.kill(process, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
