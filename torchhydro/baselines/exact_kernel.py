"""Kernel machines on every training row. They are exact, and their cost grows at least as the square of the rows."""

import warnings
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchhydro.baselines.common import plain
from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import SolvedHead, targets_by_lead
from torchhydro.heads.kernels import Kernel, resolve_gamma
from torchhydro.settings import Annotated, Count, Field, NonNegative, Positive, SearchSpace, checked

_MOST_ITERATIONS = 5_000_000


class _KernelMachine(SolvedHead):
    """What `ExactSVR` and `LSSVM` share: a forecast is a weighted sum of kernels centred on training rows."""

    differentiable = False

    centres: Tensor
    dual: Tensor
    bias: Tensor
    fitted_gamma: Tensor

    def __init__(
        self, features: int, outputs: int, kernel: str, gamma: float | str, degree: int, coef0: float, max_rows: int
    ) -> None:
        super().__init__(features, outputs)
        self.kernel, self.gamma, self.degree, self.coef0, self.max_rows = kernel, gamma, degree, coef0, max_rows
        self.register_buffer("centres", torch.zeros(0, features, dtype=self.precision))
        self.register_buffer("dual", torch.zeros(0, outputs, dtype=self.precision))
        self.register_buffer("bias", torch.zeros(outputs, dtype=self.precision))
        self.register_buffer("fitted_gamma", torch.ones((), dtype=self.precision))

    def config_defaults(self) -> dict[str, Any]:
        return plain("standard")

    def forward(self, x: Tensor) -> Tensor:
        return (self._kernel().expand(x, self.centres, self.dual) + self.bias).to(x.dtype)

    @torch.no_grad()
    def solve(self, x: Tensor, target: Tensor, weight: Tensor) -> None:
        problems = list(targets_by_lead(x, target, weight))
        x = x.double()
        used = x[(weight > 0).any(dim=1)]
        if len(used) > self.max_rows:
            raise TorchHydroError(
                f"{len(used):,} training rows are too many for {type(self).__name__}, an exact kernel model. "
                f"Set model.head.type=svr, which approximates the kernel, or raise model.head.max_rows from "
                f"{self.max_rows} if you have the time and memory."
            )
        self.fitted_gamma.fill_(resolve_gamma(self.gamma, used))
        dual = x.new_zeros(len(x), self.outputs)
        for lead, values, weights in problems:
            known = weights > 0
            dual[known, lead], self.bias[lead] = self._solve_lead(x[known], values[known], weights[known])
        support = (dual != 0).any(dim=1)
        self.centres, self.dual = x[support].to(self.centres), dual[support].to(self.dual)

    def describe(self) -> dict[str, Any]:
        return {"gamma": float(self.fitted_gamma), "support_vectors": len(self.centres)}

    def _kernel(self) -> Kernel:
        return Kernel(self.kernel, self.fitted_gamma, self.degree, self.coef0)

    def _solve_lead(self, x: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        """Fit one lead to `(rows, features)`. Returns the `(rows,)` dual coefficients and the intercept."""
        raise NotImplementedError

    def _unsolvable(self) -> TorchHydroError:
        return TorchHydroError(
            f"{type(self).__name__} found no solution with the {self.kernel} kernel. "
            "Lower model.head.C, gamma or degree, and scale the data."
        )


class ExactSVR(_KernelMachine):
    """Exact epsilon support vector regression, solved by scikit-learn.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        kernel: `linear` is x.y, `poly` is (gamma x.y + coef0)^degree, `rbf` is exp(-gamma distance^2), and `sigmoid`
            is tanh(gamma x.y + coef0).
        C: The cost of an error beyond epsilon. More fits the training rows more closely.
        gamma: The kernel's scale; "scale" is 1 / (features * variance).
        epsilon: Errors up to this size, in scaled units, cost nothing.
        degree: The power of the poly kernel.
        coef0: The offset of the poly and sigmoid kernels.
        max_rows: More training rows than this are refused, as they would take minutes.
    """

    search_space: ClassVar[SearchSpace] = {
        "C": {"low": 0.1, "high": 100.0, "log": True},
        "gamma": {"low": 1e-4, "high": 1.0, "log": True},
        "epsilon": {"low": 1e-3, "high": 0.5, "log": True},
    }

    @checked
    def __init__(
        self,
        features: int,
        outputs: int,
        kernel: Literal["linear", "poly", "rbf", "sigmoid"] = "rbf",
        C: Positive = 1.0,
        gamma: Positive | Literal["scale"] = "scale",
        epsilon: NonNegative = 0.01,
        degree: Annotated[int, Field(ge=1, le=10)] = 3,
        coef0: Annotated[float, Field(allow_inf_nan=False)] = 0.0,
        max_rows: Count = 30_000,
    ) -> None:
        super().__init__(features, outputs, kernel, gamma, degree, coef0, max_rows)
        self.C, self.epsilon = C, epsilon

    def _solve_lead(self, x: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.svm import SVR

        machine = SVR(
            kernel=self.kernel,
            C=self.C,
            gamma=float(self.fitted_gamma),
            epsilon=self.epsilon,
            degree=self.degree,
            coef0=self.coef0,
            max_iter=_MOST_ITERATIONS,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            try:
                machine.fit(x.cpu().numpy(), target.cpu().numpy(), sample_weight=weight.sqrt().cpu().numpy())
            except (ConvergenceWarning, ValueError) as error:
                raise self._unsolvable() from error
        dual = torch.zeros_like(target)
        dual[machine.support_.tolist()] = target.new_tensor(machine.dual_coef_[0])
        return dual, float(machine.intercept_[0])


class LSSVM(_KernelMachine):
    """The least squares support vector machine of Suykens and Vandewalle.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        kernel: `linear` is x.y, `poly` is (gamma x.y + coef0)^degree, `rbf` is exp(-gamma distance^2), and `sigmoid`
            is tanh(gamma x.y + coef0).
        C: The cost of a squared error, which LSSVM papers call gamma.
        gamma: The kernel's scale, 1 / sigma^2 in LSSVM papers; "scale" is 1 / (features * variance).
        degree: The power of the poly kernel.
        coef0: The offset of the poly and sigmoid kernels.
        max_rows: More training rows than this are refused; 10,000 take about 2 GB.
    """

    search_space: ClassVar[SearchSpace] = {
        "C": {"low": 0.1, "high": 1000.0, "log": True},
        "gamma": {"low": 1e-3, "high": 100.0, "log": True},
    }

    @checked
    def __init__(
        self,
        features: int,
        outputs: int,
        kernel: Literal["linear", "poly", "rbf", "sigmoid"] = "rbf",
        C: Positive = 10.0,
        gamma: Positive | Literal["scale"] = "scale",
        degree: Annotated[int, Field(ge=1, le=10)] = 3,
        coef0: Annotated[float, Field(allow_inf_nan=False)] = 0.0,
        max_rows: Count = 10_000,
    ) -> None:
        super().__init__(features, outputs, kernel, gamma, degree, coef0, max_rows)
        self.C = C

    def _solve_lead(self, x: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        system = x.new_ones(len(x) + 1, len(x) + 1)
        system[0, 0] = 0
        system[1:, 1:] = self._kernel()(x, x)
        system.diagonal()[1:] += 1 / (self.C * weight)
        solution, singular = torch.linalg.solve_ex(system, torch.cat([target.new_zeros(1), target]))
        if singular or not solution.isfinite().all():
            raise self._unsolvable()
        return solution[1:], float(solution[0])
