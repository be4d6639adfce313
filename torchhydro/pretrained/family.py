"""What a family of pretrained weights provides, so that the rest of torchhydro need not know which one it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

REVISION = 2
"""Of the methods that turn a network's output into a forecast and its range.

Runs of formats 1 to 3 have revision 1. There rivers-1 widens each lead apart and never yields to persistence, and
calibrated ranges take no special care of low flows, floods or errors in the rain ahead.
"""


class Task(NamedTuple):
    """What is to be forecast."""

    step: str
    step_days: float
    target: str
    quantity: str
    """`flow`, which cannot be below zero, or `stage`."""
    horizon: int
    other_inputs: tuple[str, ...] = ()
    """Inputs that are neither rain nor temperature, and that the weights would have to read without any training."""


@dataclass(frozen=True)
class Requirements:
    """The tasks that some weights serve. Their file carries this."""

    shortest_step_days: float
    longest_step_days: float
    quantities: tuple[str, ...]
    longest_horizon: int
    reads_other_inputs: bool

    def why_not(self, task: Task) -> str | None:
        """The rest of a sentence that starts "The pretrained model", or None if the weights serve the task."""
        daily = self.shortest_step_days == self.longest_step_days == 1
        if task.quantity not in self.quantities:
            what = {"rain": "rain", "other": "something else"}.get(task.quantity, f"a {task.quantity}")
            unless = "" if task.quantity in ("flow", "stage") else " (if it is a river's flow, add data.kind=flow)"
            return f"forecasts {' or '.join(self.quantities)}, and '{task.target}' is {what}{unless}"
        if not self.shortest_step_days * 0.999 <= task.step_days <= self.longest_step_days * 1.001:
            steps = "days" if daily else f"steps of {self.shortest_step_days:.3g} to {self.longest_step_days:.3g} days"
            return f"forecasts {steps}, and this record's step is {task.step}"
        if task.horizon > self.longest_horizon:
            return f"forecasts up to {self.longest_horizon} {'days' if daily else 'steps'} ahead"
        if task.other_inputs and not self.reads_other_inputs:
            return f"reads only rain, and temperature beside it, so it cannot use '{task.other_inputs[0]}'"
        return None


class Setup(NamedTuple):
    """What a predictor forecasts, and which of its inputs are known for the steps after an origin."""

    step_days: float
    is_flow: bool
    horizon: int
    rain_ahead: bool
    temperature_ahead: bool
    others_ahead: list[bool]
    """One for each of `Record.others`."""
    others_from_zero: tuple[bool, ...] = ()
    """Likewise: whether its zero means none, as a flow's does. A stage's depends on the datum."""
    revision: int = REVISION
    """A saved run keeps the revision that it was trained with, and so its forecasts."""


class Record(NamedTuple):
    """One river, or in an export a batch of them. Each field is `(..., step)`, with NaN where a value is missing."""

    target: Tensor
    rain: Tensor
    """In mm a step. It is all NaN where there is no such column, and so is `temperature`, in degrees C."""
    temperature: Tensor
    others: Tensor
    """`(..., column, step)`: the remaining inputs, such as an upstream gauge."""
    day_of_year: Tensor
    step_number: Tensor
    """Counted from 1970, so that it is the same in every file."""

    def between(self, start: int, stop: int) -> "Record":
        return Record(*(series[..., start:stop] for series in self))


class Future(NamedTuple):
    """Inputs for the steps after each origin, to be read in place of the record's. Each is `(origin, ..., lead)`."""

    rain: Tensor
    temperature: Tensor
    others: Tensor


QuantileFunction = Callable[[np.ndarray, slice], Tensor]
"""From probabilities and a slice of the origins to `(..., origin, lead, probability)` quantiles of the target."""


class Output(NamedTuple):
    """What a predictor returns."""

    means: Tensor
    """`(..., origin, lead, copy)`: of the weights as shipped, and then of their tuned copy if there is one."""
    distribution: Callable[[Tensor], QuantileFunction]
    """Takes the tuned copy's share of the quantiles, which has the record's leading axes."""
    ceiling: Tensor | None = None
    """`(..., origin, lead)`: the most that a network trained on this river alone may add to a blend."""
    past_means: Tensor | None = None
    """`(step, lead)`: forecasts from each of the steps up to the last origin, if they had to be made anyway."""


class Tuning(NamedTuple):
    """One pass of gradient descent that adapts a predictor to its rivers."""

    batches: list[Tensor]
    """The numbers of the rows in each step."""
    loss: Callable[[Tensor], Tensor]
    """Of those rows."""
    parameter_groups: list[dict[str, Any]]
    """As Adam takes them, each with its `lr`."""


def in_turns(tunings: list[Tuning | None]) -> Tuning | None:
    """Several predictors' tunings as one, in which each goes through its own batches at its own pace."""
    parts = [part for part in tunings if part]
    turns = sorted(
        (at / len(part.batches), which, at) for which, part in enumerate(parts) for at in range(len(part.batches))
    )

    def loss(turn: Tensor) -> Tensor:
        which, at = turn.tolist()
        return parts[which].loss(parts[which].batches[at])

    groups = [group for part in parts for group in part.parameter_groups]
    return Tuning([torch.tensor(turn[1:]) for turn in turns], loss, groups) if parts else None


class Predictor(nn.Module, ABC):
    """A family's network, set up for particular columns and a horizon. A run folder saves its `state_dict`."""

    def __init__(self, network: nn.Module, setup: Setup) -> None:
        super().__init__()
        self.network, self.setup = network, setup

    @abstractmethod
    def forward(
        self, record: Record, origins: np.ndarray, river: Tensor, future: Future | None, is_forecast: bool
    ) -> Output:
        """Forecast from each origin, reading nothing after it but the inputs that `setup` says are known ahead.

        Args:
            record: It runs on for at least the horizon after the last origin.
            origins: Steps of the record, in order. With a `future`, one is repeated for each of its scenarios.
            river: The river's number among those that the predictor was tuned on, with the record's leading axes.
            future: None if the record's own later rows are what was known.
            is_forecast: The inputs ahead are a single forecast, whose errors the quantiles must allow for.
        """

    @property
    @abstractmethod
    def export_steps(self) -> int:
        """How many steps of record an exported program is given, the horizon included."""

    @property
    def needs_time(self) -> bool:
        """Whether it reads `Record.step_number`, for which an exported program has to be told the origin's time."""
        return False

    @property
    def usual_shares(self) -> tuple[float, ...]:
        """In a blend, until validation shows better: each copy's share of the mean, and last the local network's."""
        return 0.6, 0.4

    def tuning(self, records: Iterator[Record], lengths: list[int], epochs: int, seed: int) -> Tuning | None:
        """Learn what can be learnt of each river directly, and return what is left to gradient descent, if anything.

        Args:
            records: Each river in turn. It ends with the last value that may be learnt, then an empty horizon.
            lengths: No record has more steps than this before its empty ones.
            epochs: The most passes over the rows.
            seed: For the order of the rows and for any noise.
        """
        return None


class Family(ABC):
    """One architecture and one way to read a record. Its shipped weights have the same name."""

    name: str
    shipped: Path
    parts: tuple[str, ...] = ()
    """For a family that joins others and has no file, their names. Its network is a `ModuleDict` of theirs."""
    requirements: Requirements
    """Of a file that states none."""
    released_revision: int = REVISION

    @abstractmethod
    def network(self, sizes: dict[str, Any]) -> nn.Module:
        """A network to load weights into."""

    @abstractmethod
    def predictor(self, network: Any, setup: Setup, rivers: int | None) -> Predictor:
        """Ready to be tuned on so many rivers, or for None the weights as they are, for any river."""

    @abstractmethod
    def default_horizon(self, step_days: float) -> int:
        """In steps."""

    @abstractmethod
    def fewest_steps(self, step_days: float) -> int:
        """The shortest record that it forecasts from without training."""
