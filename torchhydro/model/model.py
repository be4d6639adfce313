"""A model: a spec, and one member that forecasts."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from torchhydro.config import Config
from torchhydro.data.panel import Panel, build_panel
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.intervals import Calibration
from torchhydro.model.correction import Correction
from torchhydro.model.matching import read_for_model
from torchhydro.model.members.base import Member, Origins
from torchhydro.model.members.calibrated import Calibrated
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.members.pretrained import PretrainedMember
from torchhydro.model.members.pretrained_blend import PretrainedBlend
from torchhydro.model.members.reference_blend import ReferenceBlend
from torchhydro.model.prediction import Prediction
from torchhydro.model.spec import ModelSpec, TrainedSpec


@dataclass(frozen=True)
class Model:
    spec: ModelSpec
    root: Member
    references: dict[str, Member]
    """The simple forecasts that its scores stand beside, by name. Empty until some record has been learnt from."""
    corrections: dict[str, dict[str, Correction]] = field(default_factory=dict, kw_only=True)
    """By river, what it has learnt from an archive of forecasts. `for_archive` puts them to use."""

    @property
    def config(self) -> Config:
        return self.spec.config

    def predict(self, origins: Origins) -> Prediction:
        return self.root.predict(origins).holding_mean()

    def panel(self, rivers: Rivers) -> Panel:
        """Records that are under the model's names and in its units, laid out for it to read."""
        return build_panel(rivers, self.spec.layout, self.spec.scales)

    def refuse_whole_series(self) -> None:
        if self.config.protocol != "causal":
            raise TorchHydroError(
                "This run used protocol=whole_series: its inputs were decomposed together with their future, which a "
                "real forecast does not have. Train again with protocol=causal."
            )


class Matched(NamedTuple):
    """Records that have been read for forecasting."""

    rivers: Rivers
    models: dict[str, Model]
    """The model for each river. Without training, it depends on what the river's own record holds."""
    title: str | None = None
    """The name of the basin that the rivers make up."""

    @property
    def river_names(self) -> list[str]:
        """All that the models know, which may be more than were read."""
        specs = {id(model): model.spec for model in self.models.values()}
        return list(dict.fromkeys(name for spec in specs.values() for name in spec.river_names))


class ModelSource(Protocol):
    """What a `Forecaster` holds: a trained model, or pretrained weights that can be set up for any record."""

    def match(
        self, data: Any, series: str | None, options: dict[str, Any], known_until: pd.Timestamp | None, is_next: bool
    ) -> Matched:
        """Read `data` as the model needs it.

        Args:
            data: The records. By default those that the config names.
            series: Only this river, or which of the model's rivers a single record is.
            options: Keys of the config's `data` section, where this file differs from what the config says.
            known_until: Nothing after this time may decide how the records are read.
            is_next: They are for the next forecast, not a hindcast. An ensemble is read whole, and a river that cannot
                be read is left out with a warning.
        """


class PretrainedPart(NamedTuple):
    """A trained model's pretrained member, and its shares as `PretrainedBlend` describes them."""

    member: PretrainedMember
    mean_shares: np.ndarray
    local_quantile_shares: np.ndarray


@dataclass(frozen=True)
class TrainedModel(Model):
    """All that training learnt. Its `root` is put together from these parts."""

    spec: TrainedSpec
    root: Member = field(init=False, repr=False)
    local: NetworkMember = field(kw_only=True)
    reference_shares: np.ndarray | None = field(kw_only=True)
    calibrations: list[Calibration] = field(kw_only=True)
    pretrained: PretrainedPart | None = field(kw_only=True)

    def __post_init__(self) -> None:
        root: Member
        root = local = Calibrated(ReferenceBlend(self.local, self.references, self.reference_shares), self.calibrations)
        if part := self.pretrained:
            root = PretrainedBlend(part.member, local, part.mean_shares, part.local_quantile_shares)
        object.__setattr__(self, "root", root)

    def match(
        self, data: Any, series: str | None, options: dict[str, Any], known_until: pd.Timestamp | None, is_next: bool
    ) -> Matched:
        """See `ModelSource`."""
        rivers = read_for_model(self.spec, data, series, options, is_next)
        return Matched(rivers, dict.fromkeys(rivers.frames, self))
