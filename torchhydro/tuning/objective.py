"""Scores one trial: fits its config on each fold, and scores it on the same rows as every other trial."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from torchhydro import registry
from torchhydro.config import Config
from torchhydro.data.calendar import show_time
from torchhydro.errors import TorchHydroError, first_line
from torchhydro.evaluation.scores import CRPS_LEVELS, crps, score
from torchhydro.evaluation.summary import quantile_levels
from torchhydro.model.model import TrainedModel
from torchhydro.training.fit import fit
from torchhydro.training.options import TrainerOptions
from torchhydro.tuning.pruning import Pruner
from torchhydro.tuning.quiet import without_notes
from torchhydro.tuning.records import ROW, Fold

_SHORTCUTS = {"training.refit": False, "training.progress": False}
_LEAST_COVERAGE = 0.5


def is_maximized(objective: str) -> bool:
    own = registry.find_function("objective", objective)
    return bool(getattr(own, "maximize", False)) if own else objective in ("skill", "nse", "kge")


def direction_of(objective: str) -> Literal["maximize", "minimize"]:
    return "maximize" if is_maximized(objective) else "minimize"


@dataclass(frozen=True)
class Objective:
    """Scores a config by the score called `name`, such as "skill", on `folds`."""

    name: str
    folds: list[Fold]
    base: TrainedModel | None = None
    """The model to fine-tune."""

    def __call__(self, config: Config, pruner: Pruner | None = None, logs: Path | None = None) -> tuple[float, float]:
        """The mean score over the folds, and the share of the scored rows that the model forecast.

        The first fold's loss curves go to TensorBoard in `logs`.
        """
        watched = TrainerOptions(logger=logs, on_epoch=pruner.after_epoch if pruner else None)
        scores: list[float] = []
        coverages = []
        for fold in self.folds:
            rows, coverage = self.forecast(config, fold, None if scores else watched)
            scores.append(self.score(rows))
            coverages.append(coverage)
            if pruner and len(scores) < len(self.folds):
                pruner.after_fold(float(np.mean(scores)))
        return float(np.mean(scores)), float(np.mean(coverages))

    def forecast(self, config: Config, fold: Fold, options: TrainerOptions | None = None) -> tuple[pd.DataFrame, float]:
        """The fold's rows with `predicted`, and the share of them that the model forecast.

        Where gaps leave a model without its lags, persistence stands in, so no trial gains by skipping hard rows.
        """
        split = {"validation": fold.held_out.isoformat(), "test": 0, "held_out": config.split.held_out}
        quantiles = CRPS_LEVELS if self.name == "crps" else []
        pinned = config.updated(
            _SHORTCUTS | {"split": split, "quantiles": quantiles, "pretrained": config.pretrained or False}
        )
        with without_notes():
            forecasts = fit(pinned, fold.records.of(config), self.base, options or TrainerOptions()).validation
        forecasts = forecasts.set_index(ROW).reindex(fold.rows.index)
        predicted = forecasts["predicted"].astype(float)
        coverage = float(predicted.notna().mean())
        if coverage < _LEAST_COVERAGE:
            raise TorchHydroError(
                f"Gaps or a long window leave forecasts for only {coverage:.0%} of the rows after "
                f"{show_time(fold.held_out)}. Raise data.max_gap, or search fewer lags or fuller inputs."
            )
        rows = fold.rows.assign(predicted=predicted.fillna(fold.rows["persistence"]))
        if quantiles:
            ranges = forecasts[list(quantile_levels(forecasts))].to_numpy(float)
            ranges = np.where(np.isnan(ranges), rows[["predicted"]].to_numpy(), ranges)
            rows["crps"] = crps(rows["observed"].to_numpy(), ranges)
        return rows, coverage

    def score(self, rows: pd.DataFrame) -> float:
        """The median over the rivers of this objective's score on `rows`, a table from `forecast`."""
        columns = rows[["observed", "predicted", "crps" if self.name == "crps" else "persistence"]].to_numpy()
        rivers = rows.groupby(level="series", sort=False).indices.values()
        scores = [self._score_river(*columns[river].T) for river in rivers]
        if not (defined := [value for value in scores if value is not None]):
            raise TorchHydroError(
                f"The {self.name} of the rows after {show_time(rows.index.get_level_values('origin').min())} is NaN, "
                "as when the river or the forecast never changes. Try tune.objective=rmse, or another validation "
                "period."
            )
        return float(np.median(defined))

    def _score_river(self, observed: np.ndarray, predicted: np.ndarray, other: np.ndarray) -> float | None:
        """`other` holds each row's CRPS if that is the objective, and otherwise the persistence forecast."""
        if own := registry.find_function("objective", self.name):
            try:
                value = float(own(observed, predicted))
            except Exception as error:
                raise TorchHydroError(
                    f"The objective '{self.name}' failed ({type(error).__name__}: {first_line(error)}). It must take "
                    "two arrays, (observed, predicted), and return one number."
                ) from error
            return value if np.isfinite(value) else None
        return (
            float(other.mean()) if self.name == "crps" else score(observed, predicted, other, thresholds=())[self.name]
        )
