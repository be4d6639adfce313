"""Support vector regression on Nystrom features: its cost grows in line with the rows, and it has a gradient."""

from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import SolvedHead, targets_by_lead
from torchhydro.heads.kernels import Kernel, resolve_gamma
from torchhydro.settings import Count, NonNegative, Positive, SearchSpace, checked

_MOST_ENTRIES = 500_000_000
_CANDIDATES = 32
_EXPLAINED = 1e-7
_ROWS_AT_ONCE = 512
_OVERSHOOT = 1.7
_MOST_ROUNDS, _STEPS_PER_ROUND = 100, 5
# A fit ends once two rounds have changed the objective by less than this share.
_STALLED = 1e-3
# Under `gamma: learnt`: the kernel's gamma in the learnt metric, and the small ridge regressions that find the metric.
_LEARNT_GAMMA = 0.4
_PILOTS = 2
_PILOT_GAMMA = 0.15
_PILOT_PENALTY = 0.2
_PILOT_LANDMARKS = 128
_PILOT_ROWS = 10_000


class SVR(SolvedHead):
    """Support vector regression with an RBF kernel, which is approximated from a sample of the training rows.

    A config's default differs from this constructor's: `gamma="learnt"`.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        C: The cost of an error beyond epsilon, as in scikit-learn. More fits the training rows more closely.
        gamma: The kernel is exp(-gamma * distance^2); "scale" is 1 / (features * variance), as in scikit-learn.
            "learnt" measures distance mostly along the directions in which the target changes.
        epsilon: Errors up to this size, in scaled units, cost nothing.
        landmarks: The largest number of training rows in that sample. More is closer to the exact model, and slower.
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
        gamma: Positive | Literal["learnt", "scale"] = "scale",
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
        problems = list(targets_by_lead(x, target, weight))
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
        products = _CrossProducts(basis)
        for lead, values, weights in problems:
            cost = self.C * weights[used].sqrt()
            solution = _minimize(basis, products.of(cost), values[used], cost, self.epsilon)
            self.bias[lead], self.weight[: len(chosen), lead] = solution[0], solution[1:]

    def describe(self) -> dict[str, Any]:
        return {"gamma": float(self.fitted_gamma), "landmarks": len(self.centres)}


def _learn_metric(x: Tensor, problems: list[tuple[Tensor, Tensor]]) -> Tensor:
    """A `(features, features)` matrix that maps `x` to a space in which distance reflects what matters to the target.

    With dozens of features, plain distance says little about the few directions that matter. So a small pilot
    regression is fitted, and each direction is stretched by how steeply that fit changes along it. The variances of the
    mapped features add up to 1.

    Args:
        x: `(rows, features)`, the training rows.
        problems: For each lead, the `(rows,)` targets and weights.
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
    """Fit a kernel ridge regression to each lead in `problems`, and sum the outer products of its gradients.

    The result is `(features, features)`. Each lead's sum is normalised, so that all leads count equally.
    """
    kernel = Kernel("rbf", x.new_tensor(_PILOT_GAMMA))
    chosen, basis = _nystrom(kernel, x, _PILOT_LANDMARKS)
    similarity, total = kernel(x, x[chosen]), x.new_zeros(x.shape[1], x.shape[1])
    tiny, cross_products = torch.finfo(x.dtype).tiny, _CrossProducts(basis)
    for values, weights in problems:
        products = cross_products.of(weights)
        products.diagonal().add_(_PILOT_PENALTY)
        centred = values - weights @ values / (weights.sum() + tiny)
        solution = torch.linalg.solve(products, basis @ (weights * centred))
        terms = similarity * torch.linalg.solve_triangular(basis[1:, chosen], solution[1:, None], upper=True).T
        slopes = terms @ x[chosen] - terms.sum(dim=1, keepdim=True) * x
        outer = (slopes.T * weights) @ slopes
        total += outer / (outer.trace() + tiny)
    return total


def _nystrom(kernel: Kernel, x: Tensor, max_landmarks: int) -> tuple[Tensor, Tensor]:
    """Choose up to `max_landmarks` rows of `x`, and build features whose inner products approximate the kernel.

    This is a randomly pivoted Cholesky factorization. Rows are drawn in proportion to how little the landmarks so far
    explain them, so rare floods get landmarks and repeated low flows do not waste them.

    Returns:
        The landmarks' row numbers, and a `(1 + landmarks, rows)` basis: a row of ones, then the features.
    """
    max_landmarks = min(max_landmarks, len(x))
    basis = x.new_empty(1 + max_landmarks, len(x))
    basis[0] = 1
    unexplained = x.new_ones(len(x))
    chosen = torch.empty(0, dtype=torch.int64, device=x.device)
    while len(chosen) < max_landmarks and unexplained.max() > 10 * _EXPLAINED:
        rank = len(chosen)
        known = basis[1 : 1 + rank]
        chances = torch.where(unexplained > 10 * _EXPLAINED, unexplained, 0)
        drawn = torch.multinomial(chances, min(_CANDIDATES, max_landmarks - rank), replacement=True).unique()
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
    """The indices of the candidates that are not nearly combinations of earlier ones, and their Cholesky factor.

    `gram` is the `(candidates, candidates)` part of the kernel that the landmarks so far leave unexplained.
    """
    kept = list(range(len(gram)))
    while True:
        factor, failed_at = torch.linalg.cholesky_ex(gram[kept][:, kept])
        weak = factor.diagonal() ** 2 < _EXPLAINED
        if failed_at:
            weak[int(failed_at) - 1] = True
        if not weak.any():
            return kept, factor
        del kept[int(weak.nonzero()[0])]


class _CrossProducts:
    """Computes `basis @ diag(weights) @ basis.T` for one lead's weights after another.

    Most rows have the same weight at every lead, so only the rows whose weight has changed are added again.
    """

    def __init__(self, basis: Tensor) -> None:
        self.basis, self.weights = basis, torch.zeros_like(basis[0])
        self.lower = basis.new_zeros(len(basis), len(basis))

    def of(self, weights: Tensor) -> Tensor:
        changed = (weights != self.weights).nonzero()[:, 0]
        if 2 * len(changed) > len(weights):
            self.lower.zero_()
            for features, some in zip(self.basis.split(_ROWS_AT_ONCE, 1), weights.split(_ROWS_AT_ONCE), strict=True):
                self._add(features, some)
        else:
            for rows in changed.split(_ROWS_AT_ONCE):
                self._add(self.basis[:, rows], weights[rows] - self.weights[rows])
        self.weights = weights
        return self.lower.tril() + self.lower.tril(-1).T

    def _add(self, features: Tensor, weights: Tensor) -> None:
        """Add these rows' products to the lower triangle only, in strips, which saves over a third of the work."""
        weighted, strip = features * weights, -(-len(features) // 4)
        for end in range(strip, len(features) + strip, strip):
            self.lower[end - strip : end, :end].addmm_(weighted[end - strip : end], features[:end].T)


def _minimize(basis: Tensor, products: Tensor, target: Tensor, cost: Tensor, epsilon: float) -> Tensor:
    """The intercept and weights that minimize |weights|^2 / 2 + sum(cost * max(0, |error| - epsilon)).

    The alternating direction method of multipliers. Each step is a ridge regression towards the errors that the loss
    would allow, and all share `products`, the cost-weighted cross products of the basis.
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
    allowed = torch.zeros_like(target)
    pull = torch.zeros_like(target)  # The multipliers, as shares of each row's cost.
    # An error as large as the band pulls with a row's whole cost.
    band, history = lowest / float(cost.sum()), [lowest]
    for _ in range(_MOST_ROUNDS):
        hessian = products / band
        hessian.diagonal().add_(penalized + 1e-13 * hessian[0, 0])
        factor = torch.linalg.cholesky(hessian)
        for _ in range(_STEPS_PER_ROUND):
            downhill = basis @ (cost * (pull + (residual - allowed) / band)) - penalized * solution
            solution = solution + torch.cholesky_solve(downhill[:, None], factor)[:, 0]
            residual = target - solution @ basis
            aim = torch.lerp(allowed, residual, _OVERSHOOT) + band * pull
            pull = nn.functional.softshrink(aim, epsilon).div_(band).clamp_(-1, 1)
            allowed = aim - band * pull
            if (current := objective()) < lowest:
                best, lowest = solution, current
        history.append(current)
        # Steps go furthest when a typical error gives a typical pull.
        change = float((lowest / band / (cost @ pull.abs())).clamp(0.1, 10))
        if lowest == 0 or (max(history[-3:]) - lowest < _STALLED * lowest and 0.5 < change < 2):
            break
        band *= change
    return best
