"""rivers-1 as one of the families."""

from pathlib import Path
from typing import Any

from torchhydro.pretrained.family import Family, Predictor, Requirements, Setup
from torchhydro.pretrained.rivers1.adapted import AdaptedPredictor
from torchhydro.pretrained.rivers1.inputs import LEADS
from torchhydro.pretrained.rivers1.network import RiverNetwork
from torchhydro.pretrained.rivers1.predictor import DailyPredictor


class Rivers1(Family):
    name = "rivers-1"
    shipped = Path(__file__).with_name("rivers-1.safetensors")
    requirements = Requirements(1.0, 1.0, ("flow",), LEADS, reads_other_inputs=False)
    released_revision = 1

    def network(self, sizes: dict[str, Any]) -> RiverNetwork:
        return RiverNetwork(**sizes)

    def predictor(self, network: RiverNetwork, setup: Setup, rivers: int | None) -> Predictor:
        return DailyPredictor(network, setup) if rivers is None else AdaptedPredictor(network, setup, rivers)

    def default_horizon(self, step_days: float) -> int:
        return 7

    def fewest_steps(self, step_days: float) -> int:
        return 90
