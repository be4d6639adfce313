"""Search a space without the test period, then fit the winner, score it once, and write its run folder."""

import shlex
from contextlib import suppress
from typing import Any

import pandas as pd
from optuna.trial import FrozenTrial

from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.splits import split_periods
from torchhydro.errors import TorchHydroError
from torchhydro.model.defaults import pretrained_obstacle, resolve
from torchhydro.report.files import read_json
from torchhydro.report.text.plain_text import score_summary
from torchhydro.report.text.sweep_text import sweep_summary
from torchhydro.results.result import Destination, Out, workflow_config
from torchhydro.results.run_folder import write_run
from torchhydro.training import fine_tuning
from torchhydro.training.memory import enough_memory
from torchhydro.training.prepared import read_inputs
from torchhydro.tuning import folder
from torchhydro.tuning.default_spaces import default_spaces, earlier_spaces
from torchhydro.tuning.final_round import FinalRound
from torchhydro.tuning.identity import Identity
from torchhydro.tuning.objective import Objective
from torchhydro.tuning.progress import progress
from torchhydro.tuning.quiet import quiet_optuna, without_notes
from torchhydro.tuning.records import TuningData, earlier_folds, make_folds
from torchhydro.tuning.results import SWEEP_FILE, Results
from torchhydro.tuning.samplers import Proposer
from torchhydro.tuning.space import UNTUNED, SearchSpace
from torchhydro.tuning.storage import Database, turn_at
from torchhydro.tuning.tensorboard import TrialWriter
from torchhydro.tuning.worker import Worker
from torchhydro.utils.folders import staged
from torchhydro.workflows.resuming import fit_or_resume
from torchhydro.workflows.train import RunResult


@quiet_optuna()
def tune(config: ConfigSource = None, data: Any = None, overrides: Overrides = (), *, out: Out = None) -> RunResult:
    """Search for the best settings without the test period, then train with them and score once.

    The untuned config is kept unless a trial beats it by more than seeds and chance explain.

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
    periods = split_periods(rivers, config.split)
    if base is not None:
        fine_tuning.check_base(base, rivers, periods)
    untuned, training = config, rivers.before(periods.validation)
    with suppress(TorchHydroError), without_notes():  # Met again, and recorded, by the first trial.
        untuned = resolve(config, training, base.config if base else None)
    space = SearchSpace(config, default_spaces(config, untuned, training))
    records = TuningData.load(config, rivers, space.survey.inputs, data)
    objective = Objective(config.tune.objective, make_folds(config, records, periods), base)

    destination = Destination(config, out)
    space, identity = _find_study(space, records, destination)
    path, sweep, parameters = destination.path, identity.sweep_id(config), space.survey.parameters
    proposer, database = Proposer(space, untuned), Database(config.tune, path)
    if config.tune.storage or (folder.sweep_in(path) and not config.overwrite):
        database.refuse_other(identity)
    folder.claim(path, config, sweep)
    if config.overwrite and not config.tune.storage:
        database.discard_if_all_failed()

    board = TrialWriter(path, config, parameters)
    with database.open(identity) as study:
        with progress(config, proposer.budget) as show:

            def on_change(trials: list[FrozenTrial]) -> None:
                show(trials)
                board.add(trials)

            trials = Worker(database, study, space, proposer, objective, board.fresh_run).work(on_change)
        with turn_at(path):
            if folder.is_written(path, sweep, len(trials), config.tune.finalists):
                return _written_result(destination)
            # A model to fine-tune may have learnt the earlier blocks.
            earlier = [] if base else earlier_folds(config, records, periods)
            final_round = FinalRound(space, objective, earlier).run_once(study, trials)

    results = Results(space, parameters, trials, proposer.untuned_settings, final_round)
    winner = results.winner()
    # As in the trials, the pretrained model joins only if the config asks for it.
    winner = winner.updated({"pretrained": winner.pretrained or False})
    with turn_at(path):
        if folder.is_written(path, sweep, len(trials), config.tune.finalists):
            return _written_result(destination)
        chosen = UNTUNED if results.keeps_untuned or not results.chosen else results.chosen.number
        with staged(path, folder.sweep_in(path) == sweep, identity=f"{sweep} {chosen}") as partial:
            results.write(partial, sweep)
            final_board = TrialWriter(partial, config, parameters)
            final_board.copy_curves(board, trials)
            final_board.add(trials)
            rivers = records.of(winner)
            with enough_memory(winner):
                fitted = fit_or_resume(winner, rivers, base, partial)
                scores = write_run(partial, fitted, rivers).summary
        if config.pretrained is None and not pretrained_obstacle(fitted.model.config, rivers.step):
            command = f"torchhydro train {shlex.quote(str(path / 'config.yaml'))} pretrained=true out=NEW"
            command = "set pretrained=true" if destination.temporary else command
            scores += f"\n\nThis model learnt from nothing. The pretrained one usually adds to it: {command}"
        return _result(destination, scores)


def _find_study(space: SearchSpace, records: TuningData, destination: Destination) -> tuple[SearchSpace, Identity]:
    """Set the sweep's folder. A study that began in the default spaces of an earlier release goes on in them."""
    config, identity = space.config, Identity.of(space, records.rivers)
    earlier_space, earlier = SearchSpace(config, earlier_spaces(config)), identity
    with suppress(TorchHydroError), without_notes():
        earlier = Identity.of(earlier_space, records.rivers)
    if not destination.temporary:
        destination.path = folder.choose(config, [identity.sweep_id(config), earlier.sweep_id(config)])
    began_earlier = earlier != identity and (
        Database(config.tune, destination.path).holds(earlier)
        if config.tune.storage
        else folder.sweep_in(destination.path) == earlier.sweep_id(config)
    )
    return (earlier_space, earlier) if began_earlier else (space, identity)


def _written_result(destination: Destination) -> RunResult:
    return _result(destination, score_summary(read_json(destination.path, "metrics.json")))


def _result(destination: Destination, scores: str) -> RunResult:
    trials, sweep = pd.read_csv(destination.path / "trials.csv"), read_json(destination.path, SWEEP_FILE)
    return RunResult(destination, trials, f"{sweep_summary(sweep)}\n\n{scores}", "history")
