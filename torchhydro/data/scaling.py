"""What is learnt of each river's size from its training rows, so that one model can serve rivers of any size."""

import numpy as np
import pandas as pd
from pydantic import BaseModel

from torchhydro.config.schema import Scaling
from torchhydro.data.bounds import Bounds

# Log scaling turns linear below this share of the mean, so zero flow is ordinary.
_LOG_KNEE = 0.01
# Single moves are seen on a log scale beyond this share of the height, so a slow recession is told from a slow rise.
_MOVE_KNEE = 0.05


class Scaler(BaseModel, frozen=True, allow_inf_nan=False):
    """`(bend((x - floor) / knee) - centre) / spread`. The bend is odd, so values below the floor are invertible too."""

    kind: Scaling
    floor: float = 0.0
    knee: float = 1.0
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def learn(cls, kind: Scaling, values: np.ndarray) -> "Scaler":
        values = values[~np.isnan(values)]
        if kind == "none":
            return cls(kind=kind)
        if kind == "minmax":
            return cls(kind=kind, centre=values.min(), spread=np.ptp(values) or 1.0)
        floor = min(values.min(), 0.0)
        knee = _LOG_KNEE * (values.mean() - floor) if kind == "log" else 1.0
        bend = cls(kind=kind, floor=floor, knee=knee or 1.0)
        bent = bend.scale(values)
        return bend.model_copy(
            update={"centre": float(bent.mean()), "spread": float(np.ptp(bent) and bent.std()) or 1.0}
        )

    def scale(self, values: np.ndarray) -> np.ndarray:
        bent = (values - self.floor) / self.knee
        if self.kind in ("log", "sqrt"):
            bent = np.sign(bent) * (np.log1p if self.kind == "log" else np.sqrt)(np.abs(bent))
        return (bent - self.centre) / self.spread

    def unscale(self, scaled: np.ndarray) -> np.ndarray:
        bent = scaled * self.spread + self.centre
        if self.kind == "log":
            bent = np.sign(bent) * np.expm1(np.minimum(np.abs(bent), 50.0))
        elif self.kind == "sqrt":
            bent = bent * np.abs(bent)
        return bent * self.knee + self.floor


class RiverScale(BaseModel, frozen=True, allow_inf_nan=False):
    scalers: list[Scaler]
    """One per column, the target first."""
    low: float
    """The lowest value of the target."""
    change: list[float]
    """The root mean square change over each lead, which is persistence's error."""
    cushion: float
    bounds: Bounds | None = None
    """None in format 1, and for forecasts that are left as their method gives them."""
    mean: float = 0.0
    """Of the target. Formats 1 to 3 lack it."""

    @classmethod
    def learn(cls, training: pd.DataFrame, kinds: list[Scaling], horizon: int, cushion: float) -> "RiverScale":
        columns = training.to_numpy().T
        target = columns[0]
        low = float(np.nanmin(target))
        fallback = float(np.nanstd(target))
        change = [_root_mean_square(target[lead:] - target[:-lead]) or fallback for lead in range(1, horizon + 1)]
        return cls(
            scalers=[Scaler.learn(kind, columns[at]) for at, kind in enumerate(kinds)],
            low=low,
            change=change,
            cushion=cushion,
            mean=float(np.nanmean(target)),
        )

    def height(self, values: np.ndarray) -> np.ndarray:
        """Above the lowest value, plus a cushion. Changes grow in proportion, beyond any flood yet seen."""
        return np.maximum(values - self.low, 0.0) + self.cushion * self.change[0]

    def moves(self, history: np.ndarray) -> np.ndarray:
        """From `(row, time)` raw values: the earlier ones relative to the last, each move, and the last from 0 to 1."""
        heights = self.height(history)
        last = heights[:, -1:]
        single = np.arcsinh((history[:, 1:] - history[:, :-1]) / (_MOVE_KNEE * heights[:, 1:]))
        return np.concatenate(
            [np.log(heights[:, :-1] / last), single, 1 - self.cushion * self.change[0] / last], axis=1
        )


def _root_mean_square(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0
