"""The compiled loops must run wherever torch does."""

import multiprocessing
import threading

import numba
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchhydro.layers import EEMD, MODWT, SSA, VMD
from torchhydro.layers._kernels import compiled, share_rows


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("layer", [SSA(20, 4), VMD(3, sweeps=9), EEMD(3, trials=2)], ids=["ssa", "vmd", "eemd"])
def test_thread_count_changes_no_value(log_flow, threads, layer):
    windows = log_flow.unfold(0, 65, 900)
    threads(1)
    expected = layer(windows)
    threads(3)
    assert_close(layer(windows), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("count", [1, 2])
def test_rows_are_shared_among_as_many_threads_as_torch_uses(threads, count):
    threads(count)
    visits, workers, together = np.zeros(16), set(), threading.Barrier(count, timeout=30)

    def visit(rows):
        together.wait()
        workers.add(threading.get_ident())
        rows += 1

    share_rows(visit, [visits])
    assert len(workers) == count
    assert (visits == 1).all()


def test_error_in_a_thread_reaches_the_caller(threads):
    threads(2)
    with pytest.raises(ZeroDivisionError):
        share_rows(lambda rows: 1 / 0, [np.zeros(9)])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_data_loader_worker_may_run_a_kernel_that_its_parent_ran(log_flow, threads):
    threads(2)
    layer, windows = VMD(2, sweeps=5), log_flow[:120].reshape(4, 30)
    expected = layer(windows)
    loader = torch.utils.data.DataLoader(
        [windows], batch_size=None, collate_fn=layer, num_workers=1, multiprocessing_context="fork", timeout=60
    )
    assert_close(next(iter(loader)), expected)


def test_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(double)
    assert compiled()(double)(4) == 8


@pytest.mark.parametrize("layer", [SSA(4, 2), VMD(2), EEMD(2, trials=2), MODWT()], ids=["ssa", "vmd", "eemd", "modwt"])
def test_empty_batch_has_an_empty_gradient(layer):
    x = torch.zeros(0, 16, requires_grad=True)
    assert torch.autograd.grad(layer(x).sum(), x)[0].shape == (0, 16)
