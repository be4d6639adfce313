"""A kernel runs whatever state numba's cache is in."""

import errno
import os

import numba
import pytest

from torchhydro.layers._kernels import compiled


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def cache_in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_an_emptied_file_is_compiled_afresh_and_replaced(tmp_path, damaged):
    compiled()(double)(4)
    [path] = tmp_path.rglob(damaged)
    path.write_bytes(b"")
    assert compiled()(double)(4) == 8
    later = compiled()(double)
    assert later(4) == 8
    assert sum(later.stats.cache_hits.values()) == 1


def test_a_full_disk_does_not_stop_a_kernel(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "replace", full)
    assert compiled()(double)(4) == 8
    assert not list(tmp_path.rglob("*.nb?"))
