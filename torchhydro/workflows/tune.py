"""Search a space without the test period, then fit the winner, score it once, and write its run folder."""

import logging
from contextlib import suppress
from typing import Any

import pandas as pd
from optuna.trial import FrozenTrial

from torchhydro import registry
from torchhydro.config import Config
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.loading import load_rivers
from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import split_periods
from torchhydro.errors import TorchHydroError
from torchhydro.model.config_defaults import resolve, why_not_pretrained
from torchhydro.model.model import TrainedModel
from torchhydro.report.files import read_json
from torchhydro.report.text.plain_text import score_summary
from torchhydro.report.text.sweep_text import sweep_summary
from torchhydro.results.result import Destination, Out, workflow_config
from torchhydro.results.run_folder import write_run
from torchhydro.training import fine_tuning
from torchhydro.training.memory import explain_out_of_memory
from torchhydro.training.prepared import load_training_data
from torchhydro.tuning import folder
from torchhydro.tuning.default_spaces import default_spaces
from torchhydro.tuning.earlier_studies import earlier_studies, studies_on_averaged_rain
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
from torchhydro.utils.folders import atomic_folder
from torchhydro.utils.shell import quote
from torchhydro.workflows.resuming import fit_or_resume
from torchhydro.workflows.train import RunResult

log = logging.getLogger("torchhydro")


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
    registry.find_function("objective", config.tune.objective)  # A slip is answered before the data is read.
    if config.training.is_distributed:
        raise TorchHydroError(
            "A trial runs on one device. Leave training.devices and training.nodes out, and start the same command "
            "once per device."
        )
    config, rivers, base = load_training_data(config, data)
    periods = split_periods(rivers, config.split)
    if base is not None:
        fine_tuning.check_base(base, rivers, periods)
    training = rivers.before(periods.validation)
    space = SearchSpace(config, default_spaces(config, _untuned(config, training, base), training))
    records = TuningData.load(config, rivers, space.survey.inputs, data)
    objective = Objective(config.tune.objective, make_folds(config, records, periods), base)

    destination = Destination(config, out)
    space, identity = _find_study(space, records, destination, data)
    # A study of an earlier release keeps its own periods, and its own way to read the record.
    if (space.config.split, space.config.data.off_step) != (config.split, config.data.off_step):
        config = space.config
        rivers = load_rivers(config.data, data, quiet=True)
        records, periods = (
            TuningData.load(config, rivers, space.survey.inputs, data),
            split_periods(rivers, config.split),
        )
        training = rivers.before(periods.validation)
        objective = Objective(config.tune.objective, make_folds(config, records, periods), base)
    path, sweep, parameters = destination.path, identity.sweep_id(config), space.survey.parameters
    proposer, database = Proposer(space, _untuned(space.config, training, base)), Database(config.tune, path)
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
        with atomic_folder(path, folder.sweep_in(path) == sweep, identity=f"{sweep} {chosen}") as partial:
            results.write(partial, sweep)
            final_board = TrialWriter(partial, config, parameters)
            final_board.copy_curves(board, trials)
            final_board.add(trials)
            rivers = records.of(winner)
            with explain_out_of_memory(winner):
                fitted = fit_or_resume(winner, rivers, base, partial)
                scores = write_run(partial, fitted, rivers).summary
        if config.pretrained is None and not why_not_pretrained(fitted.model.config, rivers.step):
            command = f"torchhydro train {quote(str(path / 'config.yaml'))} pretrained=true out=NEW"
            command = "set pretrained=true" if destination.temporary else command
            scores += f"\n\nThis model learnt from nothing. The pretrained one usually adds to it: {command}"
        return _result(destination, scores)


def _untuned(config: Config, training: Rivers, base: TrainedModel | None) -> Config:
    """With the choices that `train` would make."""
    with suppress(TorchHydroError), without_notes():  # Met again, and recorded, by the first trial.
        return resolve(config, training, base.config if base else None)
    return config


def _find_study(
    space: SearchSpace, records: TuningData, destination: Destination, data: Any
) -> tuple[SearchSpace, Identity]:
    """Set the sweep's folder, and return the space and identity of the study there, or else of a new one."""
    config, current = space.config, Identity.of(space, records.rivers)
    studies = [(space, current), *earlier_studies(config, records.rivers, space.defaults)]
    studies += studies_on_averaged_rain(space, data)
    if not destination.temporary:
        destination.path = folder.choose(config, [identity.sweep_id(config) for _, identity in studies])
    stored = Database(config.tune, destination.path).stored_identity() if config.tune.storage else None
    for its_space, identity in studies:
        if stored is not None:
            is_there = identity.difference(stored) is None
        else:
            is_there = identity.sweep_id(config) == folder.sweep_in(destination.path)
        if is_there:
            if identity != current:
                log.warning("This study began in an earlier release, and goes on with its defaults and its space.")
            return its_space, identity
    return space, current


def _written_result(destination: Destination) -> RunResult:
    return _result(destination, score_summary(read_json(destination.path, "metrics.json")))


def _result(destination: Destination, scores: str) -> RunResult:
    trials, sweep = pd.read_csv(destination.path / "trials.csv"), read_json(destination.path, SWEEP_FILE)
    return RunResult(destination, trials, f"{sweep_summary(sweep)}\n\n{scores}", "history")
