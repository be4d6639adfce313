"""Variational mode decomposition (Dragomiretskiy and Zosso).

Each mode is a real gain times the spectrum of the mirrored signal, so the sweeps work on gains and need only its power.
"""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchhydro.errors import TorchHydroError
from torchhydro.layers._batch import by_rows, check_signal, full_precision, kernel_can_read, widened, with_rest
from torchhydro.layers._gradients import Compiled, Versions
from torchhydro.layers.base import Layer
from torchhydro.settings import Count, Field, Literal, NonNegative, Positive, SearchSpace, checked

log = logging.getLogger("torchhydro")

# Added to a mode's share of the power, so that an empty mode keeps its centre frequency.
_EMPTY = 1e-24


class VMD(Layer):
    """Variational mode decomposition: splits a series into narrow frequency bands, slowest first, and a remainder.

    The bands' centre frequencies are fitted to each input.

    Args:
        modes: The number of bands.
        alpha: The penalty on bandwidth: a band's gain is 1 / (1 + alpha (f - centre)^2), f in cycles per step.
        sweeps: How many times every band is updated. With `tol`, this is the upper limit.
        tol: Stop an input's sweeps once the relative squared changes of its modes sum to less than this.
        tau: The step size of the constraint that drives the remainder to zero. At 0, the remainder takes the noise.
        learn_alpha: Train alpha with the head, starting from the value given.
        order: `frequency` sorts each input's bands by the centres that they reach. `start` leaves them in the order of
            the centres that they set out from, as vmdpy does, although bands often cross on the way.
    """

    search_space: ClassVar[SearchSpace] = {
        "modes": {"low": 2, "high": 10},
        "alpha": {"low": 50.0, "high": 5000.0, "log": True},
    }

    @checked
    def __init__(
        self,
        modes: Annotated[int, Field(ge=1, le=64)] = 6,
        alpha: Positive = 2000.0,
        sweeps: Count = 100,
        tol: NonNegative = 0.0,
        tau: Annotated[float, Field(ge=0, le=1)] = 0.0,
        learn_alpha: bool = False,
        order: Literal["frequency", "start"] = "frequency",
    ) -> None:
        super().__init__()
        self.modes = modes
        self.alpha = alpha
        self.sweeps = sweeps
        self.tol = tol
        self.tau = tau
        self.order = order
        self.log_gain = nn.Parameter(torch.zeros(())) if learn_alpha else None

    @property
    def names(self) -> list[str]:
        return [*(f"mode{number}" for number in range(1, self.modes + 1)), "rest"]

    @property
    def shortest(self) -> int:
        return 2 * self.modes

    def learnt(self) -> dict[str, Tensor]:
        return {} if self.log_gain is None else {"alpha": self.alpha * self.log_gain.detach().exp()}

    def get_extra_state(self) -> Tensor:
        """The order is saved with the weights, since whatever reads the modes has learnt it: 1 if they are sorted."""
        return torch.tensor(int(self.order == "frequency"), device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.order = "frequency" if state else "start"

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (key := f"{prefix}_extra_state") not in state_dict:
            if self.order != "start":
                log.warning(
                    "These weights do not say how VMD's modes were ordered, so they are taken to be unsorted, as in "
                    "the release that did not record it. If they were sorted, set layer.order = 'frequency'."
                )
            state_dict[key] = torch.tensor(0)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"order": "start"} | state)  # a pickle without an order is from before there was one

    @full_precision
    def forward(self, x: Tensor, alpha: Tensor | None = None) -> Tensor:
        """`alpha`, a tensor of one value, takes the place of the layer's own and receives a gradient."""
        check_signal(x)
        if alpha is not None and not (
            isinstance(alpha, Tensor) and alpha.numel() == 1 and (alpha.is_meta or alpha > 0)
        ):
            raise TorchHydroError(f"VMD takes alpha as a tensor of one positive value, not {alpha!r}.")
        if alpha is None:
            alpha = widened(x[..., :0]).new_tensor(self.alpha)
            if self.log_gain is not None:
                alpha = alpha * self.log_gain.to(alpha.dtype).exp()
        alpha = alpha.reshape(())
        if kernel_can_read(x) and kernel_can_read(alpha):
            return Compiled.apply(Versions(self._by_torch, self._by_kernel, self._gradient), x, alpha)
        return self._by_torch(x, alpha)

    def _kernel_settings(self, alpha: Tensor) -> tuple[float, int, float, float, float, bool]:
        return float(alpha.item()), self.sweeps, float(self.tol), float(self.tau), _EMPTY, self.order == "frequency"

    def _by_kernel(self, x: Tensor, alpha: Tensor) -> Tensor:
        from torchhydro.layers._kernels import decompose
        from torchhydro.layers._kernels.vmd import Settings, modes_of

        settings = Settings(*self._kernel_settings(alpha))
        return decompose(lambda rows: modes_of(rows, self.modes, settings), x, self.modes)

    def _gradient(self, by_output: Tensor, wanted: Sequence[bool], x: Tensor, alpha: Tensor) -> list[Tensor]:
        from torchhydro.layers._kernels import pull_back
        from torchhydro.layers._kernels.vmd import Settings, gradient_of

        by_alphas = np.empty(x.numel() // x.shape[-1])
        by_x = pull_back(
            partial(gradient_of, settings=Settings(*self._kernel_settings(alpha))), x, by_output, by_alphas
        )
        return [by_x, torch.from_numpy(by_alphas).sum().to(alpha)]

    def _by_torch(self, x: Tensor, alpha: Tensor) -> Tensor:
        return by_rows(lambda rows: with_rest(rows, self._modes(widened(rows), alpha)), x, 2 * x.shape[-1])

    def _modes(self, x: Tensor, alpha: Tensor) -> Tensor:
        steps = x.shape[-1]
        # A mirrored signal has nothing at the last frequency.
        spectrum = torch.fft.rfft(torch.cat([x, x.flip(-1)], -1))[:, :steps]
        power = spectrum.real.square() + spectrum.imag.square()
        # The gains do not depend on the power's scale, so neither does their gradient.
        total = power.detach().sum(-1, keepdim=True)
        power = power / total.masked_fill(total == 0, 1)
        gains, centres = torch_gains(power, alpha.to(x), self.modes, self.sweeps, self.tol, self.tau)
        if self.order == "frequency":
            gains = gains.gather(1, centres.argsort(1).expand_as(gains))
        return torch.fft.irfft(gains * spectrum.unsqueeze(1), 2 * steps)[..., :steps]


def torch_gains(power: Tensor, alpha: Tensor, modes: int, sweeps: int, tol: float, tau: float) -> tuple[Tensor, Tensor]:
    """Gains `(rows, mode, frequency)` and centres `(rows, mode, 1)`, from each frequency's share of the power."""
    frequency = torch.arange(power.shape[-1], dtype=power.dtype, device=power.device) / (2 * power.shape[-1])
    gains = [torch.zeros_like(power)] * modes
    centres = [torch.full_like(power[:, :1], mode / (2 * modes)) for mode in range(modes)]
    unclaimed, dual = torch.ones_like(power), torch.zeros_like(power)
    settled = torch.zeros_like(centres[0], dtype=torch.bool)
    for _ in range(1 if power.is_meta else sweeps):
        change = torch.zeros_like(centres[0])
        for mode, (old, centre) in enumerate(zip(gains, centres, strict=True)):
            offered = unclaimed + old
            gain = offered / (1 + alpha * (frequency - centre).square())
            unclaimed = offered - gain
            density = power * gain.square()
            energy = density.sum(-1, keepdim=True) + _EMPTY
            centres[mode] = ((density * frequency).sum(-1, keepdim=True) + _EMPTY * centre) / energy
            if tol:
                change += ((power * (gain - old).square()).sum(-1, keepdim=True) / energy).detach()
                gain = torch.where(settled, old, gain)
                centres[mode] = torch.where(settled, centre, centres[mode])
            gains[mode] = gain
        if tau:
            step = tau / 2 * (unclaimed + dual)
            unclaimed, dual = unclaimed + step, dual - step
        settled = settled | (change < tol)
    return torch.stack(gains, 1), torch.stack(centres, 1)
