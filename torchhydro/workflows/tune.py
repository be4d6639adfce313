"""Search a space without the test period, then fit the winner, score it once, and write its run folder."""

import json
import shlex
from typing import Any

import pandas as pd
from optuna.trial import FrozenTrial

from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.splits import split_periods
from torchhydro.errors import TorchHydroError
from torchhydro.model.defaults import pretrained_obstacle
from torchhydro.report.text.plain_text import score_summary
from torchhydro.results.result import Destination, Out, workflow_config
from torchhydro.results.run_folder import write_run
from torchhydro.training import fine_tuning
from torchhydro.training.memory import enough_memory
from torchhydro.training.prepared import read_inputs
from torchhydro.tuning import folder
from torchhydro.tuning.identity import Identity
from torchhydro.tuning.objective import Objective
from torchhydro.tuning.progress import progress
from torchhydro.tuning.quiet import quiet_optuna
from torchhydro.tuning.records import TuningData, make_folds
from torchhydro.tuning.results import Results, describe
from torchhydro.tuning.samplers import Proposer
from torchhydro.tuning.space import SearchSpace
from torchhydro.tuning.storage import Database, turn_at
from torchhydro.tuning.tensorboard import TrialWriter
from torchhydro.tuning.worker import Worker
from torchhydro.utils.folders import staged
from torchhydro.workflows.resuming import fit_or_resume
from torchhydro.workflows.train import RunResult


@quiet_optuna()
def tune(config: ConfigSource = None, data: Any = None, overrides: Overrides = (), *, out: Out = None) -> RunResult:
    """Search for the best settings without the test period, then train with them and score once.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        data: A file, a folder, a DataFrame, or a mapping of river names to DataFrames. By default `data.path`.
        overrides: Dotted keys to change, as `["horizon=3"]` or `{"horizon": 3}`.
        out: The folder to write, or True for a new one under `runs/`. By default the config's `out`, if it has one.

    Returns:
        A result with the winner's `forecaster`. Its `table` has a row per trial.
    """
    config = workflow_config(config, data, overrides, out)
    if config.training.devices * config.training.nodes > 1:
        raise TorchHydroError(
            "A trial runs on one device. Leave training.devices and training.nodes out, and start the same command "
            "once per device."
        )
    config, rivers, base = read_inputs(config, data)
    space = SearchSpace(config)
    survey = space.survey()
    records = TuningData.load(config, rivers, survey.inputs)
    periods = split_periods(rivers, config.split)
    if base is not None:
        fine_tuning.check_base(base, rivers, periods)
    objective = Objective(config.tune.objective, make_folds(config, records, periods), base)
    proposer = Proposer(space, records.of(config).before(periods.validation))

    identity = Identity.of(space, survey.parameters, records.rivers)
    sweep = identity.digest(config.tune.model_dump(include={"storage", "study"}))
    destination = Destination(config, out)
    if not destination.temporary:
        destination.path = folder.choose(config, sweep)
    path = destination.path
    database = Database(config.tune, path)
    if config.tune.storage or (folder.sweep_in(path) and not config.overwrite):
        database.refuse_other(identity)
    folder.claim(path, config, sweep)
    if config.overwrite and not config.tune.storage:
        database.discard_if_all_failed()

    with database.open(identity) as study, progress(config, proposer.budget) as show:
        board = TrialWriter(path, config, survey.parameters)

        def on_change(trials: list[FrozenTrial]) -> None:
            show(trials)
            board.add(trials)

        results = Results(space, survey.parameters, Worker(database, study, space, proposer, objective).work(on_change))

    winner = results.winner()
    # As in the trials, the pretrained model joins only if the config asks for it.
    winner = winner.updated({"pretrained": winner.pretrained or False})
    with turn_at(path):
        if folder.is_written(path, sweep, len(results.trials)):
            return _result(destination, score_summary(json.loads((path / "metrics.json").read_bytes())))
        with staged(path, folder.sweep_in(path) == sweep, identity=f"{sweep} {results.best.number}") as partial:
            results.write(partial, sweep)
            TrialWriter(partial, config, survey.parameters).add(results.trials)
            rivers = records.of(winner)
            with enough_memory(winner):
                fitted = fit_or_resume(winner, rivers, base, partial)
                scores = write_run(partial, fitted, rivers).summary
        if config.pretrained is None and not pretrained_obstacle(fitted.model.config, rivers.step):
            command = f"torchhydro train {shlex.quote(str(path / 'config.yaml'))} pretrained=true out=NEW"
            command = "set pretrained=true" if destination.temporary else command
            scores += f"\n\nThis model learnt from nothing. The pretrained one usually adds to it: {command}"
        return _result(destination, scores)


def _result(destination: Destination, scores: str) -> RunResult:
    trials = pd.read_csv(destination.path / "trials.csv")
    return RunResult(destination, trials, f"{describe(destination.path)}\n\n{scores}", "history")
