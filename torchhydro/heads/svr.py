"""Support vector regression on Nystrom features: its cost grows in line with the rows, and it has a gradient."""

from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import SolvedHead
from torchhydro.heads.fitting import leads
from torchhydro.heads.kernels import Kernel, resolve_gamma
from torchhydro.settings import Count, NonNegative, Positive, SearchSpace, checked

_MOST_ENTRIES = 500_000_000
_CANDIDATES = 32
_EXPLAINED = 1e-7
_FIRST_BAND = 0.1
# As shares of the objective: the duality gap that ends a fit, the gain that ends a round, and a round's least gain.
_TOLERANCE = 0.02
_SOLVED = 1e-3
_STALLED = 1e-4


class SVR(SolvedHead):
    """Support vector regression with an RBF kernel, approximated through landmark rows.

    Args:
        C: The cost of an error beyond epsilon, as in scikit-learn. More fits the training rows more closely.
        gamma: The kernel is exp(-gamma * distance^2); "scale" is 1 / (features * variance), as in scikit-learn.
        epsilon: Errors up to this size, in scaled units, cost nothing.
        landmarks: The most training rows that span the kernel. More is closer to the exact model, and slower.
    """

    search_space: ClassVar[SearchSpace] = {
        "C": {"low": 0.1, "high": 1000.0, "log": True},
        "gamma": {"low": 1e-4, "high": 1.0, "log": True},
        "epsilon": {"low": 1e-3, "high": 0.5, "log": True},
    }

    centres: Tensor
    whitening: Tensor
    fitted_gamma: Tensor
    rows: Tensor

    @checked
    def __init__(
        self,
        features: int,
        outputs: int,
        C: Positive = 1.0,
        gamma: Positive | Literal["scale"] = "scale",
        epsilon: NonNegative = 0.01,
        landmarks: Count = 256,
    ) -> None:
        super().__init__(features, outputs)
        self.C, self.gamma, self.epsilon, self.landmarks = C, gamma, epsilon, landmarks
        self.weight = nn.Parameter(torch.zeros(landmarks, outputs, dtype=self.precision))
        self.bias = nn.Parameter(torch.zeros(outputs, dtype=self.precision))
        self.register_buffer("centres", torch.zeros(1, features, dtype=self.precision))
        self.register_buffer("whitening", torch.ones(1, 1, dtype=self.precision))
        self.register_buffer("fitted_gamma", torch.ones((), dtype=self.precision))
        self.register_buffer("rows", torch.ones((), dtype=torch.int64))

    def forward(self, x: Tensor) -> Tensor:
        coefficients = self.whitening @ self.weight[: len(self.centres)]
        return (Kernel("rbf", self.fitted_gamma).expand(x, self.centres, coefficients) + self.bias).to(x.dtype)

    def loss(self, error: Tensor, weight: Tensor) -> Tensor:
        """What `solve` minimizes, divided by C, the training rows and the leads."""
        beyond = (torch.where(weight > 0, error, 0).abs() - self.epsilon).clamp(min=0)
        penalty = self.weight.square().sum() / (2 * self.C * self.outputs) / self.rows
        return (weight.sqrt() * beyond).mean() + penalty.to(error.dtype)

    @torch.no_grad()
    def solve(self, x: Tensor, target: Tensor, weight: Tensor) -> None:
        problems = list(leads(x, target, weight))
        if len(x) * min(len(x), self.landmarks) > _MOST_ENTRIES:
            raise TorchHydroError(
                f"{self.landmarks:,} landmarks on {len(x):,} rows need over 4 GB. "
                f"Set model.head.landmarks={max(1, _MOST_ENTRIES // len(x))} or fewer."
            )
        used = (weight > 0).any(dim=1)
        self.rows.fill_(len(x))
        x = x[used].double()
        self.fitted_gamma.fill_(resolve_gamma(self.gamma, x))
        chosen, basis = _nystrom(Kernel("rbf", self.fitted_gamma.double()), x, self.landmarks)
        identity = torch.eye(len(chosen), dtype=x.dtype, device=x.device)
        whitening = torch.linalg.solve_triangular(basis[1:, chosen], identity, upper=True)
        self.centres, self.whitening = x[chosen].to(self.centres), whitening.to(self.whitening).contiguous()
        self.weight.zero_()
        for lead, values, weights in problems:
            solution = _minimize(basis, values[used], self.C * weights[used].sqrt(), self.epsilon)
            self.bias[lead], self.weight[: len(chosen), lead] = solution[0], solution[1:]

    def describe(self) -> dict[str, Any]:
        return {"gamma": float(self.fitted_gamma), "landmarks": len(self.centres)}


def _nystrom(kernel: Kernel, x: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The landmark rows, and `(1 + landmarks, rows)`: a constant, then features whose products approach the kernel.

    This is a randomly pivoted Cholesky factorization. Rows are drawn in proportion to how little the landmarks so far
    explain them, so rare floods get landmarks and repeated low flows do not waste them.
    """
    most = min(most, len(x))
    basis = x.new_empty(1 + most, len(x))
    basis[0] = 1
    unexplained = x.new_ones(len(x))
    chosen = torch.empty(0, dtype=torch.int64, device=x.device)
    while len(chosen) < most and unexplained.max() > 10 * _EXPLAINED:
        rank = len(chosen)
        known = basis[1 : 1 + rank]
        chances = torch.where(unexplained > 10 * _EXPLAINED, unexplained, 0)
        drawn = torch.multinomial(chances, min(_CANDIDATES, most - rank), replacement=True).unique()
        overlap = known[:, drawn]
        kept, factor = _independent(kernel(x[drawn], x[drawn]) - overlap.T @ overlap)
        unexplained[drawn] *= 0.5  # Ends the loop even if rounding rejects every candidate.
        drawn = drawn[kept]
        fresh = kernel(x[drawn], x).addmm_(overlap[:, kept].T, known, alpha=-1)
        fresh = torch.mm(factor.inverse(), fresh, out=basis[1 + rank : 1 + rank + len(drawn)])
        unexplained -= torch.linalg.vecdot(fresh, fresh, dim=0)
        chosen = torch.cat([chosen, drawn])
    return chosen, basis[: 1 + len(chosen)]


def _independent(gram: Tensor) -> tuple[list[int], Tensor]:
    """The candidates that each add something to those before them, and their Cholesky factor."""
    kept = list(range(len(gram)))
    while True:
        factor, failed_at = torch.linalg.cholesky_ex(gram[kept][:, kept])
        weak = factor.diagonal() ** 2 < _EXPLAINED
        if failed_at:
            weak[int(failed_at) - 1] = True
        if not weak.any():
            return kept, factor
        del kept[int(weak.nonzero()[0])]


def _minimize(basis: Tensor, target: Tensor, cost: Tensor, epsilon: float) -> Tensor:
    """The intercept and weights that minimize |weights|^2 / 2 + sum(cost * max(0, |error| - epsilon)).

    An augmented Lagrangian method. The loss's two corners are rounded over a band that narrows each round, and Newton
    steps solve each round. Only rows in the band have curvature, so a step costs far less than a least-squares fit.
    """
    solution = basis.new_zeros(len(basis))
    solution[0] = target[cost > 0].median()
    residual = target - solution[0]
    penalized = torch.ones_like(solution)
    penalized[0] = 0

    def objective() -> float:
        return float(solution[1:].square().sum() / 2 + cost @ (residual.abs() - epsilon).clamp(min=0))

    best, lowest = solution, objective()
    if lowest == 0:
        return solution
    band = _FIRST_BAND * lowest / float(cost.sum())
    pull = torch.zeros_like(target)  # The multipliers, as shares of each row's cost.
    previous, curvature = lowest, _Curvature(basis, cost)
    for _ in range(20):
        shift = pull * band
        for _ in range(30):
            pull = _pull(residual + shift, epsilon, band)
            gradient = penalized * solution - basis @ (cost * pull)
            step = _newton_step(curvature.of((pull != 0) & (pull.abs() < 1)) / band, gradient, cost.max() / band)
            moved = step @ basis
            descent = -float(gradient @ step)
            length = _step_length(solution[1:], step[1:], residual + shift, moved, cost, epsilon, band, descent)
            solution, residual = solution + length * step, residual - length * moved
            if descent < _SOLVED * lowest:
                break
        pull = _pull(residual + shift, epsilon, band)
        current = objective()
        if current < lowest:
            best, lowest = solution, current
        # The dual objective bounds what is left to gain.
        dual = cost * pull
        bound = dual @ (target - solution[0]) - epsilon * dual.abs().sum() - (basis[1:] @ dual).square().sum() / 2
        if lowest - bound < _TOLERANCE * lowest or abs(previous - current) < _STALLED * lowest:
            break
        previous, band = current, band / 4
    return best


def _pull(residual: Tensor, epsilon: float, band: float) -> Tensor:
    """The slope of the rounded loss: 0 inside the tube, rising to 1 across the band."""
    return nn.functional.softshrink(residual, epsilon).div_(band).clamp_(-1, 1)


class _Curvature:
    """The cost-weighted cross products of the rows in the band, kept up to date as rows come and go."""

    def __init__(self, basis: Tensor, cost: Tensor) -> None:
        self.basis, self.cost = basis, cost
        self.inside = torch.zeros_like(cost, dtype=torch.bool)
        self.products = basis.new_zeros(len(basis), len(basis))

    def of(self, inside: Tensor) -> Tensor:
        changed = inside ^ self.inside
        if changed.sum() >= inside.sum():
            changed = inside
            self.products.zero_()
        self.inside = inside
        rows = changed.nonzero()[:, 0]
        features = self.basis[:, rows]
        return self.products.addmm_(features * torch.where(inside[rows], self.cost[rows], -self.cost[rows]), features.T)


def _newton_step(hessian: Tensor, gradient: Tensor, one_row: Tensor) -> Tensor:
    # The intercept has no penalty, so it borrows a little curvature for when the band is empty.
    hessian[0, 0] += 1e-3 * one_row
    hessian.diagonal()[1:] += 1 + 1e-10 * one_row
    return -torch.cholesky_solve(gradient[:, None], torch.linalg.cholesky(hessian))[:, 0]


def _step_length(
    weights: Tensor,
    step: Tensor,
    residual: Tensor,
    moved: Tensor,
    cost: Tensor,
    epsilon: float,
    band: float,
    descent: float,
) -> float:
    """Where the objective's slope along the step, which starts at -descent and only rises, is near zero."""
    along, curvature, effect = float(weights @ step), float(step @ step), cost * moved
    low, low_slope, high, high_slope, length = 0.0, -descent, None, 0.0, 1.0
    for _ in range(30):
        slope = along + length * curvature - float(effect @ _pull(residual.add(moved, alpha=-length), epsilon, band))
        if abs(slope) <= 0.1 * descent or descent <= 0:
            return length
        if slope < 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        if high is None:
            length *= 2
        else:
            length = low + (high - low) * min(0.9, max(0.1, low_slope / (low_slope - high_slope)))
    return low
