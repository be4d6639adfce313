import numpy as np
import pytest
import torch
from safetensors.torch import load, save
from sklearn import svm
from sklearn.linear_model import Ridge

from torchhydro import registry
from torchhydro.errors import TorchHydroError
from torchhydro.heads.linear import Linear
from torchhydro.heads.svr import SVR

every_head = pytest.mark.parametrize("name", ["linear", "svr", "ar", "exact_svr", "lssvm", "spa"])


def build(name):
    return registry.load(registry.HEADS[name])(3, 2)


def problem(rows=150):
    torch.manual_seed(0)
    x = torch.randn(rows, 3, dtype=torch.float64)
    target = torch.stack([x[:, 0].sin() + x[:, 1], x[:, 2] ** 2 + 5], dim=1) + 0.2 * torch.randn(rows, 2)
    return x, target, 0.2 + 1.6 * torch.rand_like(target)


def solved(head, *data):
    torch.manual_seed(0)
    head.solve(*data)
    return head


def test_linear_is_weighted_ridge_on_standardized_features():
    x, target, weight = problem()
    x = x * torch.tensor([1e-3, 1, 1e4]) + 50
    head = solved(Linear(3, 2, penalty=0.3), x, target, weight)
    for lead in range(2):
        share = (weight[:, lead] / weight[:, lead].sum()).numpy()
        scaled = x.numpy() / np.sqrt(np.cov(x.T, aweights=share, ddof=0).diagonal())
        expected = Ridge(alpha=0.3).fit(scaled, target[:, lead], sample_weight=share).predict(scaled)
        np.testing.assert_allclose(head(x)[:, lead].detach(), expected, atol=1e-7)


@pytest.mark.parametrize("penalty", [0, 1e-8])
def test_linear_shares_a_slope_between_copies_and_gives_a_constant_none(penalty):
    x = problem()[0][:, :1]
    features = torch.cat([x, x, torch.full_like(x, 0.1)], dim=1)
    head = solved(Linear(3, 1, penalty=penalty), features, 4 * x + 1, torch.ones_like(x))
    np.testing.assert_allclose(head.weight.detach(), [[2, 2, 0]], atol=1e-6)


@pytest.mark.parametrize(("C", "gamma", "epsilon"), [(1, "scale", 0.1), (30, 0.05, 0.0), (0.05, 1.0, 0.3)])
def test_svr_settings_mean_what_they_do_in_scikit_learn(C, gamma, epsilon):
    x, target, weight = problem(600)
    head = solved(SVR(3, 2, C=C, gamma=gamma, epsilon=epsilon), x, target, weight)
    for lead in range(2):
        peer = svm.SVR(C=C, gamma=gamma, epsilon=epsilon).fit(x, target[:, lead], sample_weight=weight[:, lead].sqrt())
        assert np.abs(head(x)[:, lead].detach().numpy() - peer.predict(x)).mean() < 0.02


def test_svr_loss_is_the_objective_of_scikit_learn_at_its_optimum():
    x, target, weight = problem()
    target, weight = target[:, :1], weight[:, :1]
    head = solved(SVR(3, 1, C=3, gamma=0.3, epsilon=0.1), x, target, weight)
    peer = svm.SVR(C=3, gamma=0.3, epsilon=0.1).fit(x, target[:, 0], sample_weight=weight[:, 0].sqrt())
    dual, support = torch.tensor(peer.dual_coef_[0]), x[peer.support_]
    norm = dual @ torch.exp(-0.3 * torch.cdist(support, support) ** 2) @ dual
    optimum = dual @ target[peer.support_, 0] - 0.1 * dual.abs().sum() - norm / 2
    assert 1 <= head.loss(head(x) - target, weight) * 3 * len(x) / optimum < 1.02


def test_svr_solves_each_lead_as_it_would_alone_when_their_rows_differ_a_little():
    x, target, _ = problem(600)
    weight = torch.ones_like(target)
    weight[:50, 0], weight[-50:, 1], target[-50:, 1] = 9, 0, 100
    together = solved(SVR(3, 2, gamma=0.3), x, target, weight)(x)
    for lead in range(2):
        peer = svm.SVR(gamma=0.3, epsilon=0.01).fit(x, target[:, lead], sample_weight=weight[:, lead].sqrt())
        assert np.abs(together[:, lead].detach().numpy() - peer.predict(x)).mean() < 0.02


def test_svr_finds_the_two_directions_that_matter_among_thirty_features():
    torch.manual_seed(0)
    x = torch.randn(1400, 30, dtype=torch.float64)
    target = (x[:, :1] + x[:, 1:2]).tanh() * (1 + x[:, 2:3])
    x = x * torch.logspace(-1, 1, 30) + 5
    learnt, peer = solved(SVR(30, 1, gamma="learnt"), x[:800], target[:800], torch.ones(800, 1)), svm.SVR(epsilon=0.01)
    standardized = (x - x.mean(0)) / x.std(0)
    expected = torch.from_numpy(peer.fit(standardized[:800], target[:800, 0]).predict(standardized[800:]))
    assert (learnt(x[800:]) - target[800:]).square().mean() < 0.3 * (expected - target[800:, 0]).square().mean()


@pytest.mark.parametrize("spread", [0.05, 1, 100])
def test_svr_is_stable_at_extreme_settings(spread):
    x, target, weight = problem(400)
    head = solved(SVR(3, 2, C=10_000, gamma=10, landmarks=64), spread * x, target, weight)
    assert (head(spread * x) - target).abs().mean() < (target - target.median(dim=0).values).abs().mean()


@pytest.mark.parametrize("name", ["linear", "svr"])
def test_gradients_reach_the_inputs_and_every_parameter(name):
    x, target, weight = problem()
    head = solved(build(name), x, target, weight)
    assert torch.autograd.gradcheck(head, x[:3].clone().requires_grad_(), atol=1e-4)
    head(x).sum().backward()
    assert all(parameter.grad.any() for parameter in head.parameters())


@every_head
def test_a_saved_head_forecasts_the_same_on_any_rows_dtype_and_device(name, monkeypatch):
    x, target, weight = problem()
    head, copy = solved(build(name), x, target, weight), build(name)
    copy.load_state_dict(load(save(head.state_dict())))
    expected = head(x)
    assert torch.equal(copy(x), expected)
    assert copy.describe() == head.describe()
    torch.testing.assert_close(copy(x[7:8]), expected[7:8])
    assert copy(x[:0]).shape == (0, 2)
    monkeypatch.setattr("torchhydro.heads.kernels._CHUNK_ENTRIES", 5000)
    torch.testing.assert_close(copy(x), expected)
    torch.testing.assert_close(copy.float()(x.float()), expected.float(), atol=0.01, rtol=0)
    assert copy.to("meta")(x[:4].float().to("meta")).shape == (4, 2)


@every_head
def test_a_missing_target_is_not_learnt(name):
    x, target, weight = problem()
    weight[:40, 0] = weight[30:50, 1] = 0
    first = solved(build(name), x, torch.where(weight > 0, target, 1e6), weight)
    second = solved(build(name), x, torch.where(weight > 0, target, torch.nan), weight)
    assert torch.equal(first(x), second(x))
    assert (first(x) - target).abs().mean() < 0.8


@every_head
@pytest.mark.parametrize("rows", [1, 2, 30])
def test_degenerate_data_gives_the_plain_answer(name, rows):
    x, target, weight = problem(rows)
    assert not solved(build(name), x, 0 * target, weight)(x + 1).any()
    forecast = solved(build(name), 0 * x + 0.1, target, weight)(0 * x + 0.1)
    assert ((forecast > target.amin(dim=0) - 0.02) & (forecast < target.amax(dim=0) + 0.02)).all()


@every_head
def test_unusable_rows_are_refused(name):
    x, target, weight = problem(20)
    with pytest.raises(TorchHydroError, match="lead 2"):
        build(name).solve(x, target, weight * torch.tensor([1, 0]))
    with pytest.raises(TorchHydroError, match="NaN"):
        build(name).solve(x.log(), target, weight)
