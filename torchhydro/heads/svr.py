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
# Under `gamma: learnt`: the kernel's gamma in the learnt metric, and the small ridge regressions that find the metric.
_LEARNT_GAMMA = 0.4
_PILOTS = 2
_PILOT_GAMMA = 0.15
_PILOT_PENALTY = 0.2
_PILOT_LANDMARKS = 128
_PILOT_ROWS = 10_000


class SVR(SolvedHead):
    """Support vector regression with an RBF kernel, approximated through landmark rows.

    Args:
        features: The width of its input.
        outputs: The number of leads.
        C: The cost of an error beyond epsilon, as in scikit-learn. More fits the training rows more closely.
        gamma: The kernel is exp(-gamma * distance^2); "scale" is 1 / (features * variance), as in scikit-learn.
            "learnt" measures distance mostly along the directions in which the target changes.
        epsilon: Errors up to this size, in scaled units, cost nothing.
        landmarks: The most training rows that span the kernel. More is closer to the exact model, and slower.
    """

    search_space: ClassVar[SearchSpace] = {
        "C": {"low": 0.2, "high": 20.0, "log": True},
        "epsilon": {"low": 2e-3, "high": 0.1, "log": True},
    }

    centres: Tensor
    whitening: Tensor
    fitted_gamma: Tensor
    metric: Tensor | None
    rows: Tensor

    @checked
    def __init__(
        self,
        features: int,
        outputs: int,
        C: Positive = 1.0,
        gamma: Positive | Literal["learnt", "scale"] = "learnt",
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
        self.register_buffer("metric", torch.eye(features, dtype=self.precision) if gamma == "learnt" else None)
        self.register_buffer("rows", torch.ones((), dtype=torch.int64))

    def forward(self, x: Tensor) -> Tensor:
        coefficients = self.whitening @ self.weight[: len(self.centres)]
        mapped = x if self.metric is None else x.to(self.metric.dtype) @ self.metric
        return (Kernel("rbf", self.fitted_gamma).expand(mapped, self.centres, coefficients) + self.bias).to(x.dtype)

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
        if self.metric is not None:
            self.metric.copy_(_learn_metric(x, [(values[used], weights[used]) for _, values, weights in problems]))
            x = x @ self.metric.double()
        self.fitted_gamma.fill_(resolve_gamma(self.gamma, x) if self.metric is None else _LEARNT_GAMMA)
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


def _learn_metric(x: Tensor, problems: list[tuple[Tensor, Tensor]]) -> Tensor:
    """`(features, features)`: the map after which distances are measured. Its outputs' variances add up to 1.

    Among dozens of features, the distance between two rows says little of the few directions that matter. So each
    direction is stretched by how steeply a pilot fit to each lead's targets and weights changes along it.
    """
    rows = slice(None, None, max(1, len(x) // _PILOT_ROWS))
    x, problems = x[rows] - x[0], [(values[rows], weights[rows]) for values, weights in problems]
    spread = x.std(dim=0, correction=0)
    # A feature that varies only by rounding is left out.
    standardize = torch.where(spread > 1e-6 * spread.max(), 1 / spread, 0)
    x = x * standardize
    metric = torch.eye(x.shape[1], dtype=x.dtype, device=x.device) / x.shape[1] ** 0.5
    for _ in range(_PILOTS):
        squared_slopes, directions = torch.linalg.eigh(metric @ _slope_products(x @ metric, problems) @ metric.T)
        # By the root of the slope: the slope itself trusts the pilot too far, and overshoots floods.
        stretched = directions * squared_slopes.clamp(min=0) ** 0.25
        if size := (x @ stretched).var(dim=0, correction=0).sum().sqrt():
            metric = stretched / size
    return standardize[:, None] * metric


def _slope_products(x: Tensor, problems: list[tuple[Tensor, Tensor]]) -> Tensor:
    """`(features, features)`: the summed outer products of a kernel ridge regression's gradient. Leads count alike."""
    kernel = Kernel("rbf", x.new_tensor(_PILOT_GAMMA))
    chosen, basis = _nystrom(kernel, x, _PILOT_LANDMARKS)
    similarity, total = kernel(x, x[chosen]), x.new_zeros(x.shape[1], x.shape[1])
    tiny = torch.finfo(x.dtype).tiny
    for values, weights in problems:
        products = (basis * weights) @ basis.T
        products.diagonal().add_(_PILOT_PENALTY)
        centred = values - weights @ values / (weights.sum() + tiny)
        solution = torch.linalg.solve(products, basis @ (weights * centred))
        terms = similarity * torch.linalg.solve_triangular(basis[1:, chosen], solution[1:, None], upper=True).T
        slopes = terms @ x[chosen] - terms.sum(dim=1, keepdim=True) * x
        outer = (slopes.T * weights) @ slopes
        total += outer / (outer.trace() + tiny)
    return total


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
