"""A TensorBoard run per trial, under `tensorboard/trials`: its values for the HParams tab, and its loss curves."""

import shutil
from pathlib import Path

from optuna.trial import FrozenTrial, TrialState
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams

from torchhydro.config import Config
from torchhydro.config.space import Range
from torchhydro.report.tensorboard_writer import add_events, scalar_summaries
from torchhydro.tuning.results import settings_of, state_of
from torchhydro.tuning.space import Parameter

# TensorBoard takes its columns from the first file in a folder that declares any, and this name sorts first.
_FILE = "events.out.tfevents.0.sweep"
# It passes over a file that appears later than one that it sorts before, such as that of the curves.
_TRIAL_FILE = "events.out.tfevents.trial"


class TrialWriter:
    def __init__(self, folder: Path, config: Config, parameters: dict[str, Parameter]) -> None:
        self._folder, self._parameters = folder / "tensorboard", parameters
        marker = "" if config.protocol == "causal" else f"_{config.protocol}"
        self._tag = f"validation{marker}/{config.tune.objective}"
        self._written: set[int] = set()
        self._is_number = {"trial": True, "state": False}
        for parameter in parameters.values():
            span = parameter.dimension
            numbers = isinstance(span, Range) or all(type(value) in (int, float) for value in span.values)
            self._is_number[parameter.key] = numbers and self._is_number.get(parameter.key, True)

    def add(self, trials: list[FrozenTrial]) -> None:
        """Write the settings and score of each of `trials` that has finished since the last call."""
        for trial in trials:
            if trial.number in self._written or not trial.state.is_finished():
                continue
            if not self._written:
                self._declare_columns()
            self._written.add(trial.number)
            values = {"trial": trial.number, "state": state_of(trial)} | settings_of(trial, self._parameters)
            values = {
                key: value if self._is_number[key] else str(value)
                for key, value in values.items()
                if not self._is_number[key] or type(value) in (int, float)
            }
            summaries = [hparams.hparams_pb(values, trial_id=f"trial {trial.number}")]
            if trial.state == TrialState.COMPLETE and trial.value is not None:
                summaries += scalar_summaries({self._tag: trial.value})
            _write(self._run(trial.number) / _TRIAL_FILE, summaries)

    def fresh_run(self, number: int) -> Path:
        """The folder for this trial's loss curves, cleared of any from an interrupted attempt."""
        shutil.rmtree(self._run(number), ignore_errors=True)
        return self._run(number)

    def copy_curves(self, source: "TrialWriter", trials: list[FrozenTrial]) -> None:
        for trial in trials:
            if (run := source._run(trial.number)).is_dir():
                shutil.copytree(run, self._run(trial.number), ignore=shutil.ignore_patterns(_FILE), dirs_exist_ok=True)

    def _run(self, number: int) -> Path:
        return self._folder / "trials" / f"{number:04}"

    def _declare_columns(self) -> None:
        """Tell TensorBoard's HParams tab which settings and score to show as columns."""
        experiment = hparams.api_pb2.Experiment()
        for key, is_number in self._is_number.items():
            kind = hparams.api_pb2.DATA_TYPE_FLOAT64 if is_number else hparams.api_pb2.DATA_TYPE_STRING
            experiment.hparam_infos.add(name=key, type=kind)
        experiment.metric_infos.add().name.tag = self._tag
        content = hparams.plugin_data_pb2.HParamsPluginData(experiment=experiment)
        summary = Summary()
        value = summary.value.add(tag=hparams.metadata.EXPERIMENT_TAG)
        value.metadata.CopyFrom(hparams.metadata.create_summary_metadata(content))
        value.tensor.CopyFrom(hparams.metadata.NULL_TENSOR)
        _write(self._folder / _FILE, [summary])


def _write(file: Path, summaries: list[Summary]) -> None:
    file.unlink(missing_ok=True)
    add_events(file, summaries)
