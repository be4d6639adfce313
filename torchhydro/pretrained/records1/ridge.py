"""A ridge regression that is fitted again after every block of steps, each time on what had been observed by then.

Sums of products are kept block by block, so all the fits along a record cost little more than one.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhydro.pretrained.records1.record import DAY, MONTH, Record
from torchhydro.pretrained.records1.series import at, ratio, root

# Of each predictor's own sum of squares. It keeps nearly collinear predictors apart.
_LEAST_PENALTY = 3e-4


class Blocks(NamedTuple):
    """Blocks are fixed on the calendar, so they depend on neither end of a record."""

    size: int
    steps: Tensor
    """`(batch, block * size)`: each place's step. A place outside the record has the record's length."""
    places: Tensor
    """`(batch, step)`: each step's place."""

    @classmethod
    def of(cls, record: Record) -> "Blocks":
        size = 64 if record.step_hours <= DAY else 12 if record.step_hours < 2 * MONTH else 4
        length, offset = record.target.shape[-1], record.first_step[:, None] % size
        steps = torch.arange(((length - 2) // size + 2) * size, device=offset.device) - offset
        steps = steps.where((steps >= 0) & (steps < length), length)
        return cls(size, steps, torch.arange(length, device=offset.device) + offset)

    def cut(self, series: Tensor) -> Tensor:
        """`(batch, column, step)` as `(batch, block, column, size)`."""
        return at(pad(series, (0, 1)), self.steps).unflatten(-1, (-1, self.size)).transpose(1, 2).contiguous()

    def join(self, blocks: Tensor) -> Tensor:
        """The inverse of `cut`."""
        return at(blocks.transpose(1, 2).flatten(2), self.places)


def fit(blocks: Blocks, predictors: Tensor, outcomes: Tensor, weight: Tensor, leads: Tensor, caution: Tensor) -> Tensor:
    """The coefficients to use within each block, `(batch, block, predictor, lead)`.

    Args:
        blocks: How the record is cut.
        predictors: `(batch, block, predictor, size)`
        outcomes: `(batch, block, lead, size)`. One that had not been observed when a block began counts as zero.
        weight: `(batch, block, 1, size)`, the factor on each row's error.
        leads: `(lead,)`: how many steps after its row each outcome is observed.
        caution: `(predictor,)`: for how many rows a coefficient of zero counts.
    """
    predictors, outcomes = predictors * weight, outcomes * weight
    gram = _previous(predictors @ predictors.mT).cumsum(1)
    squares = gram.diagonal(dim1=-2, dim2=-1)
    # A predictor that one storm dominates, or that has only just begun, has few rows to its name.
    rows = ratio(_previous(predictors.abs().sum(-1)).cumsum(1).square(), squares).clamp(min=1)
    scale = ratio(torch.ones_like(squares), root(squares))[..., None]
    system = gram * scale * scale.mT + torch.diag_embed(caution / rows + _LEAST_PENALTY)
    products = _observed_products(blocks, predictors, outcomes, leads)
    return torch.cholesky_solve(products * scale, torch.linalg.cholesky_ex(system).L) * scale


def _observed_products(blocks: Blocks, predictors: Tensor, outcomes: Tensor, leads: Tensor) -> Tensor:
    """`(batch, block, predictor, lead)`: sums of predictor times outcome, over outcomes seen before each block."""
    spills = torch.arange(blocks.size, device=leads.device) + leads[:, None] % blocks.size >= blocks.size
    whole, late = predictors @ outcomes.mT, predictors @ (outcomes * spills).mT
    total = _previous(whole).cumsum(1)
    block = torch.arange(whole.shape[1], device=leads.device)[:, None, None]
    return (total - _previous(late)).gather(1, (block - leads // blocks.size).clamp(min=0).expand_as(total))


def _previous(sums: Tensor) -> Tensor:
    """`(batch, block, ...)`: the block before's, and zero for the first."""
    return torch.cat([torch.zeros_like(sums[:, :1]), sums[:, :-1]], 1)
