"""The empirical Bayes threshold of Johnstone and Silverman, with a Laplace prior."""

import math
from typing import Annotated, ClassVar, Literal

import torch
from torch import Tensor

from torchhydro.layers._batch import by_rows, check_signal, full_precision, widened
from torchhydro.layers._noise import median_size, universal_threshold
from torchhydro.layers.base import Layer
from torchhydro.settings import Field, Positive, SearchSpace, checked

# So many sigmas beyond the prior's rate a value is signal to within rounding, and further out beta would overflow.
_SURELY_SIGNAL = 10.0


class EBayes(Layer):
    """A filter that sets small values to zero as noise, with a threshold fitted to each window by empirical Bayes.

    Its output has the shape of its input.

    Args:
        rule: What happens to values above the threshold. `median` shrinks them to their posterior median, and `hard`
            keeps them unchanged.
        rate: The rate of the Laplace prior on signal values, in units of 1 / sigma.
        weight: The prior share of values that are signal; fitted by marginal likelihood if left out.
        sigma: The standard deviation of the noise; 1.4826 median|x| if left out.
    """

    search_space: ClassVar[SearchSpace] = {"rule": ["median", "hard"], "rate": {"low": 0.1, "high": 2.0, "log": True}}

    @checked
    def __init__(
        self,
        rule: Literal["median", "hard"] = "median",
        rate: Annotated[float, Field(ge=0.01, le=5)] = 0.5,
        weight: Annotated[float, Field(ge=1e-6, le=1)] | None = None,
        sigma: Positive | None = None,
    ) -> None:
        super().__init__()
        self.rule = rule
        self.rate = rate
        self.weight = weight
        self.sigma = sigma

    @full_precision
    def forward(self, x: Tensor) -> Tensor:
        check_signal(x)
        return by_rows(lambda rows: self._shrink(widened(rows)).to(x.dtype), x, 4 * x.shape[-1])

    def _shrink(self, x: Tensor) -> Tensor:
        sigma = 1.4826 * median_size(x) if self.sigma is None else x.new_full((1, 1), self.sigma)
        noiseless = sigma < torch.finfo(x.dtype).tiny ** 0.5
        sigma = sigma.masked_fill(noiseless, 1)
        z = (x.abs() / sigma).clamp(max=self.rate + _SURELY_SIGNAL)
        beta = self._beta(z)
        weight = self._fit_weight(beta) if self.weight is None else self.weight
        excess = z - self.rate
        tail = torch.exp(-excess.square() / 2) * (1 / weight + beta) / (self.rate * math.sqrt(2 * math.pi))
        # The posterior median is zero exactly where z is within the threshold of the hard rule.
        within = tail >= torch.special.ndtr(excess)
        kept = x
        if self.rule == "median":
            kept = x - x.sign() * sigma * (self.rate + torch.special.ndtri(tail.masked_fill(within, 0.5)))
        return torch.where(noiseless, x, kept.masked_fill(within, 0))

    def _beta(self, z: Tensor) -> Tensor:
        """The density of `z` if it is signal, divided by its density if it is noise, minus 1."""
        return self.rate / 2 * (_mills_ratio(self.rate + z) + _mills_ratio(self.rate - z)) - 1

    def _fit_weight(self, beta: Tensor) -> Tensor:
        """The `(rows, 1)` share of signal that maximises the marginal likelihood, from the `(rows, time)` `beta`.

        It lies between 1 and the share at which the threshold equals the universal threshold.
        """
        widest = beta.new_full((beta.shape[0], 1), universal_threshold(beta.shape[-1]))
        least = 1 / (self.rate * _mills_ratio(self.rate - widest) - self._beta(widest))
        low, high = least, torch.ones_like(least)
        reciprocal = 1 / beta.detach()
        for _ in range(16):
            middle = (low * high).sqrt()
            rising = (reciprocal + middle).reciprocal_().sum(-1, keepdim=True) > 0
            low, high = torch.where(rising, middle, low), torch.where(rising, high, middle)
        # Newton's steps finish the search. Once they have converged, their derivatives are those of the root.
        weight = low
        for _ in range(3):
            terms = beta / (1 + weight * beta)
            weight = weight + terms.sum(-1, keepdim=True) / terms.square().sum(-1, keepdim=True)
            weight = weight.clamp(min=least).clamp(max=1)
        return weight


def _mills_ratio(u: Tensor) -> Tensor:
    return math.sqrt(math.pi / 2) * torch.special.erfcx(u / math.sqrt(2))
