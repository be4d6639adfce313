"""Trials in TensorBoard's HParams tab: a run per trial, under `tensorboard/trials`."""

from pathlib import Path

from optuna.trial import FrozenTrial, TrialState
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams

from torchhydro.config import Config
from torchhydro.config.space import Range
from torchhydro.report.events import add_events, scalar_summaries
from torchhydro.tuning.results import settings_of, state_of
from torchhydro.tuning.space import Parameter

# TensorBoard takes its columns from the first file in a folder that declares any, and this name sorts first.
_FILE = "events.out.tfevents.0.sweep"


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
        """Write those that have finished since the last call."""
        for trial in trials:
            if trial.number in self._written or not trial.state.is_finished():
                continue
            if not self._written:
                self._declare_columns()
            self._written.add(trial.number)
            values = {"trial": trial.number, "state": state_of(trial)} | settings_of(trial, self._parameters)
            values = {key: value if self._is_number[key] else str(value) for key, value in values.items()}
            summaries = [hparams.hparams_pb(values, trial_id=f"trial {trial.number}")]
            if trial.state == TrialState.COMPLETE and trial.value is not None:
                summaries += scalar_summaries({self._tag: trial.value})
            _write(self._folder / "trials" / f"{trial.number:04}", summaries)

    def _declare_columns(self) -> None:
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
        _write(self._folder, [summary])


def _write(folder: Path, summaries: list[Summary]) -> None:
    (folder / _FILE).unlink(missing_ok=True)
    add_events(folder / _FILE, summaries)
