import numpy as np
import pytest
import torch
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.svm import SVR
from statsmodels.datasets import nile
from statsmodels.tsa.ar_model import AutoReg

from torchhydro.baselines.ar import AR
from torchhydro.baselines.exact_kernel import LSSVM, ExactSVR
from torchhydro.baselines.spa import SPA
from torchhydro.errors import TorchHydroError

every_kernel = pytest.mark.parametrize("kernel", ["linear", "poly", "rbf", "sigmoid"])
SHAPE = {"gamma": 0.2, "degree": 2, "coef0": 0.3}

# Table 3 of Water 6, 912 (2014): the classes of B1 to B26, what followed each, and its connection with B26.
# B6 is printed with I in fourth place, but its value (39,307) and its printed connection both need III.
CLASSES = (
    "33312 33122 31232 12321 22212 22132 21321 12212 22123 21232 12322 23221 32212 "
    "22123 21232 12321 23211 32112 21121 11222 12221 21213 12131 21313 13133 31331"
)
RUNOFF = [
    37977, 34293, 22702, 39307, 34200, 27551, 36767, 46204, 30304, 34553, 28901, 31007, 49942,
    31395, 28567, 14963, 34098, 29349, 32706, 24671, 46275, 28012, 52494, 53543, 16919,
]  # fmt: skip
CONNECTIONS = [1, 0, 8, 4, 2, 3, 8, -1, -1, 7, 3, 3, 3, -1, 7, 4, 0, 0, 4, 3, 3, 0, 1, 1, -6]


def problem():
    torch.manual_seed(0)
    x = torch.randn(60, 3, dtype=torch.float64)
    return x, x[:, :2].sin() + 0.1 * torch.randn(60, 2), 0.5 + torch.rand(60, 2, dtype=torch.float64)


def table_3(**settings):
    windows = torch.tensor([[int(digit) for digit in window] for window in CLASSES.split()]).double()
    head = SPA(5, 1, **settings)
    head.solve(windows[:25], torch.tensor(RUNOFF).double()[:, None], torch.ones(25, 1))
    return head, windows[25:]


@every_kernel
def test_exact_svr_forecasts_as_scikit_learn_does(kernel):
    x, target, weight = problem()
    weight[:9, 1] = 0
    head = ExactSVR(3, 2, kernel=kernel, C=2, epsilon=0.05, **SHAPE)
    head.solve(x, target, weight)
    for lead in range(2):
        rows = weight[:, lead] > 0
        peer = SVR(kernel=kernel, C=2, epsilon=0.05, **SHAPE)
        peer.fit(x[rows], target[rows, lead], sample_weight=weight[rows, lead].sqrt())
        np.testing.assert_allclose(head(x + 0.3)[:, lead], peer.predict(x + 0.3), atol=1e-9)


@every_kernel
def test_lssvm_satisfies_its_linear_system(kernel):
    x, target, weight = problem()
    head = LSSVM(3, 2, kernel=kernel, C=50, **SHAPE)
    head.solve(x, target, weight)
    fitted = torch.tensor(pairwise_kernels(x, metric=kernel, filter_params=True, **SHAPE)) @ head.dual + head.bias
    np.testing.assert_allclose(head.dual.sum(dim=0), 0, atol=1e-9)
    np.testing.assert_allclose(fitted + head.dual / (50 * weight), target, atol=1e-9)
    np.testing.assert_allclose(head(x), fitted, atol=1e-9)


@pytest.mark.parametrize("model", [ExactSVR, LSSVM])
def test_exact_models_refuse_what_they_cannot_solve(model):
    with pytest.raises(TorchHydroError, match=r"60 training rows.*model\.head\.type=svr"):
        model(3, 2, max_rows=59).solve(*problem())
    with pytest.raises(TorchHydroError, match="no solution"):
        model(3, 2, kernel="poly", gamma=1e40, degree=10).solve(*problem())


def test_ar_matches_statsmodels():
    flow = nile.load().data.volume.to_numpy()
    windows = torch.tensor(flow).unfold(0, 6, 1)
    head = AR(5, 1, order=5)
    head.solve(windows[:, :5], windows[:, 5:], torch.ones(95, 1))
    np.testing.assert_allclose(head(windows[:, :5]).detach()[:, 0], AutoReg(flow, 5).fit().fittedvalues)
    assert head.config_defaults()["data.lags"] == 5


def test_spa_reproduces_table_3():
    head, latest = table_3()
    np.testing.assert_allclose(10 * head.connection(latest)[0], CONNECTIONS, atol=1e-12)
    assert head(latest).item() == pytest.approx(29_734.5)


def test_spa_weights_more_neighbours_by_connection_and_keeps_ties():
    head, latest = table_3(neighbours=3)
    assert head(latest).item() == pytest.approx(np.average([22702, 36767, 34553, 28567], weights=[90, 90, 85, 85]))


def test_spa_cuts_at_half_the_mean_absolute_deviation():
    head, x = SPA(1, 1), torch.tensor([[1.0], [3], [8]])  # mean 4, deviation 8/3
    head.solve(x, x, torch.ones(3, 1))
    assert head.classify(torch.tensor([2.66, 2.67, 5.33, 5.34])).tolist() == [-1, 0, 0, 1]
