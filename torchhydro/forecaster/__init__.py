"""The library's face: fit, predict, score, plot, save, load."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from torch import nn

from torchhydro.config import Config, load_config
from torchhydro.config.basin import read_basin
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.summary import summarise, validation_series
from torchhydro.forecaster.forecasting import Forecasting
from torchhydro.model.basin import BASIN_FILE, BasinModels, read_gauge_models
from torchhydro.model.checkpoint import read_model, write_model
from torchhydro.model.matching import NewRiversError
from torchhydro.model.model import Matched, ModelSource, TrainedModel
from torchhydro.model.spec import ModelSpec
from torchhydro.model.untrained import PretrainedModels
from torchhydro.utils.folders import atomic_folder

if TYPE_CHECKING:
    from torchhydro.results.unsaved_run import UnsavedRun
    from torchhydro.training.data_module import RiverDataModule
    from torchhydro.training.module import ForecastModule


class Forecaster(Forecasting):
    """A model of one river or many.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        overrides: Dotted keys to change, as `["horizon=3"]` or `{"horizon": 3}`.

    Wherever `data` is taken it may be a file, a folder, a DataFrame, or a mapping of river names to DataFrames.
    """

    def __init__(self, config: ConfigSource = None, overrides: Overrides = ()) -> None:
        self._config = load_config(config, overrides)
        self._model: TrainedModel | None = None
        self._pretrained: PretrainedModels | None = None
        self._gauges: dict[str, TrainedModel] | None = None
        self._run: UnsavedRun | None = None
        self._rivers: Rivers | None = None

    @classmethod
    def pretrained(cls, config: ConfigSource = None, overrides: Overrides = ()) -> Self:
        """A model that forecasts any river's flow or stage, at any step, without being fitted. `fit` adapts it.

        Args:
            config: As for `Forecaster`. The horizon suits the step by default, and is at most 240 steps. Rain and
                temperature are found by name, or named in `data.rain` and `data.temperature`. Other gauges are read if
                `data.inputs` lists them. `pretrained` may name a family, or weights of your own.
            overrides: Dotted keys to change.

        Returns:
            A forecaster that is ready to `predict` and `hindcast`.
        """
        models = PretrainedModels(load_config(config, overrides))
        forecaster = cls(models.config, {"horizon": models.horizon()})
        forecaster._pretrained = models
        return forecaster

    @classmethod
    def _of(cls, model: TrainedModel, rivers: Rivers | None = None) -> Self:
        forecaster = cls(model.config)
        forecaster._model, forecaster._rivers = model, rivers
        return forecaster

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Open a run folder. Nothing in it is executed.

        Args:
            folder: One that `save`, `train` or `tune` wrote. Register any layer or head of your own first.

        Returns:
            A forecaster that is ready to `predict`.
        """
        folder = Path(folder).expanduser()
        if (gauges := read_gauge_models(folder)) is None:
            return cls._of(read_model(folder))
        forecaster = cls(folder.absolute() / BASIN_FILE)
        forecaster._gauges = gauges
        return forecaster

    @classmethod
    def from_module(cls, module: "ForecastModule", data: "RiverDataModule") -> Self:
        """Finish a module that your own `Trainer` has fitted: take its best weights, and calibrate its intervals.

        Args:
            module: After `Trainer.fit`, or loaded from one of its checkpoints.
            data: The data module that it was made from.

        Returns:
            A forecaster that is ready to `predict`, `score` and `save`.
        """
        from torchhydro.results.unsaved_run import finish_module

        run = finish_module(module, data)
        forecaster = cls._of(run.fitted.model, run.rivers)
        forecaster._run = run
        return forecaster

    @property
    def config(self) -> Config:
        """After fitting, with every choice filled in."""
        return self._config if self._model is None else self._model.config

    @property
    def network(self) -> nn.Module:
        """The torch module that forecasts. It is no copy, so hooks on it and changes to it take effect.

        For a model trained from nothing it holds the layers (`encoders`) and the `heads`. Where pretrained weights
        were adapted too, it is a `ModuleDict` of `pretrained` and `local`. Without training it is the pretrained
        network that made the latest forecast, or before any forecast the one for daily flow.
        """
        if self._model is None and self._pretrained is not None:
            return self._pretrained.network
        return self._trained().root.module()

    @property
    def validation_scores(self) -> pd.Series:
        """After `fit`: `nse`, `kge`, `skill` and the other scores of the validation period, from before any refit."""
        if self._run is None:
            raise TorchHydroError("Validation scores come from fit(). A saved run has its own in metrics.json.")
        return validation_series(summarise(self._run.fitted.validation, self.config.flow_cuts), self.config.protocol)

    def fit(
        self, data: Any = None, *, callbacks: Any = None, logger: Any = None, trainer: Mapping[str, Any] | None = None
    ) -> Self:
        """Learn from a record. The test period of `split` is held out.

        The config's layers and head train twice: until validation stops them, then afresh with the validation rows,
        unless `training.refit` is false. Callbacks that watch a metric or save checkpoints serve only the first time.

        Args:
            data: The record. By default the config's `data.path`.
            callbacks: Lightning's or your own. An `EarlyStopping` takes the place of ours.
            logger: A Lightning logger, or a folder for TensorBoard. By default `save` writes the loss curves.
            trainer: Other arguments of Lightning's `Trainer`, such as `{"precision": "bf16-mixed"}`.

        Returns:
            This forecaster.
        """
        from torchhydro.results.unsaved_run import fit_in_memory

        config = self._config.with_data(data)
        if self._pretrained is not None:
            config = config.updated(self._pretrained.for_fitting(data))
        self._run = fit_in_memory(config, data, callbacks, logger, trainer)
        self._model, self._rivers = self._run.fitted.model, self._run.rivers
        return self

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> None:
        """Write a run folder, which `load` and the command line open.

        Args:
            folder: Where.
            overwrite: Replace an earlier result there.
            report: After `fit`, also score the test period and write the report, as `torchhydro train` does.
        """
        model = self._trained()
        with atomic_folder(Path(folder).expanduser(), overwrite) as partial:
            write_model(model, partial)
            if report and self._run is not None:
                self._run.write(partial)

    @property
    def _trained_spec(self) -> ModelSpec | None:
        return self._model.spec if self._model else None

    def _match(
        self,
        data: Any,
        series: str | None,
        options: dict[str, Any],
        known_until: pd.Timestamp | None,
        is_next: bool,
        reaching: int | None = None,
    ) -> Matched:
        if data is None and self.config.data.path is None:
            data = self._rivers  # A record that was given in memory cannot be read again.
        try:
            return self._source(data, reaching).match(data, series, options, known_until, is_next)
        except NewRiversError:
            model = self._trained()
            if not model.local.network.has_neural_head or model.config.protocol != "causal":
                raise
        # A pooled network can also forecast rivers that it has not seen.
        from torchhydro.training.new_rivers import match_new_rivers

        return match_new_rivers(model, data, series, options, known_until, is_next)

    def _source(self, data: Any, reaching: int | None) -> ModelSource:
        """What gives each river of `data` its model."""
        if self._gauges:
            return BasinModels(self._config, self._gauges)
        if self._model or not self._pretrained:
            return self._trained()
        pretrained = self._pretrained.reaching(reaching) if reaching else self._pretrained
        is_basin = read_basin(self._config.data.path if data is None else data)
        return BasinModels(pretrained.config, pretrained) if is_basin else pretrained

    def _trained(self) -> TrainedModel:
        if self._gauges:
            raise TorchHydroError("A basin has a model for each gauge. Load one from the run's folder gauges/.")
        if self._model is None and self._pretrained is not None:
            raise TorchHydroError("The pretrained model has learnt nothing that needs saving. Call fit() to adapt it.")
        if self._model is None:
            raise TorchHydroError("This Forecaster has not been fitted. Call fit(), or Forecaster.load(folder).")
        return self._model
