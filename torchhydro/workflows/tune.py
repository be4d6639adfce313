"""Search a space without the test period, then fit the winner, score it once, and write its run folder."""

import json
import shlex
from pathlib import Path

from optuna.trial import FrozenTrial

from torchhydro.config import Config
from torchhydro.data.splits import split_periods
from torchhydro.errors import TorchHydroError
from torchhydro.model.defaults import pretrained_obstacle
from torchhydro.report.text.plain_text import score_summary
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


@quiet_optuna()
def tune(config: Config) -> str:
    if config.training.devices * config.training.nodes > 1:
        raise TorchHydroError(
            "A trial runs on one device. Leave training.devices and training.nodes out, and start the same command "
            "once per device."
        )
    config, rivers, base = read_inputs(config)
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
    out = folder.choose(config, sweep)
    database = Database(config.tune, out)
    if config.tune.storage or (folder.sweep_in(out) and not config.overwrite):
        database.refuse_other(identity)
    folder.claim(out, config, sweep)
    if config.overwrite and not config.tune.storage:
        database.discard_if_all_failed()

    with database.open(identity) as study, progress(config, proposer.budget) as show:
        board = TrialWriter(out, config, survey.parameters)

        def on_change(trials: list[FrozenTrial]) -> None:
            show(trials)
            board.add(trials)

        results = Results(space, survey.parameters, Worker(database, study, space, proposer, objective).work(on_change))

    winner = results.winner()
    # As in the trials, the pretrained model joins only if the config asks for it.
    winner = winner.updated({"pretrained": winner.pretrained or False})
    with turn_at(out):
        if folder.is_written(out, sweep, len(results.trials)):
            return _summary(out, score_summary(json.loads((out / "metrics.json").read_bytes())))
        with staged(out, folder.sweep_in(out) == sweep, identity=f"{sweep} {results.best.number}") as partial:
            results.write(partial, sweep)
            TrialWriter(partial, config, survey.parameters).add(results.trials)
            rivers = records.of(winner)
            with enough_memory(winner):
                fitted = fit_or_resume(winner, rivers, base, partial)
                scores = write_run(partial, fitted, rivers).summary
        if config.pretrained is None and not pretrained_obstacle(fitted.model.config, rivers.step):
            command = f"torchhydro train {shlex.quote(str(out / 'config.yaml'))} pretrained=true out=NEW"
            scores += f"\n\nThis model learnt from nothing. The pretrained one usually adds to it: {command}"
        return _summary(out, scores)


def _summary(out: Path, scores: str) -> str:
    return f"{describe(out)}\n\n{scores}\n\nSaved in {out}"
