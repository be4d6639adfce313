"""What the solved heads share."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError


def leads(x: Tensor, target: Tensor, weight: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Each lead's index, target and weight in double precision, with zeros where the target is missing."""
    present = weight > 0
    if not (x.isfinite().all() and weight.isfinite().all() and target[present].isfinite().all()):
        raise TorchHydroError("The training rows hold NaN or infinity. Fill the inputs, and give gaps a weight of 0.")
    for lead, known in enumerate(present.T):
        if not known.any():
            raise TorchHydroError(
                f"No training row has a value at lead {lead + 1}. Shorten the horizon or give a longer record."
            )
        yield lead, torch.where(known, target[:, lead], 0).double(), torch.where(known, weight[:, lead], 0).double()
