"""records-1 as one of the families."""

import math
from pathlib import Path
from typing import Any

from torchhydro.pretrained.family import Family, Predictor, Requirements, Setup
from torchhydro.pretrained.records1.adapted import AdaptedPredictor
from torchhydro.pretrained.records1.network import RecordNetwork
from torchhydro.pretrained.records1.predictor import RecordPredictor
from torchhydro.pretrained.records1.record import MOST_LEADS
from torchhydro.pretrained.records1.subhourly import SubhourlyPredictor, stride_of


class Records1(Family):
    name = "records-1"
    shipped = Path(__file__).with_name("records-1.safetensors")
    requirements = Requirements(1 / 86_400, 3660.0, ("flow", "stage"), MOST_LEADS, reads_other_inputs=True)

    def network(self, sizes: dict[str, Any]) -> RecordNetwork:
        return RecordNetwork(**sizes)

    def predictor(self, network: RecordNetwork, setup: Setup, rivers: int | None) -> Predictor:
        def build(setup: Setup) -> Predictor:
            return RecordPredictor(network, setup) if rivers is None else AdaptedPredictor(network, setup, rivers)

        return SubhourlyPredictor(network, setup, build) if stride_of(setup) > 1 else build(setup)

    def default_horizon(self, step_days: float) -> int:
        """A day of short steps, a week of days, six longer steps, or three years."""
        if step_days < 1:
            return min(max(math.ceil(1 / step_days - 1e-6), 6), 96)
        return 7 if step_days == 1 else 6 if step_days < 300 else 3

    def fewest_steps(self, step_days: float) -> int:
        return 200 if step_days < 1 else 90 if step_days < 28 else 60 if step_days < 80 else 20
