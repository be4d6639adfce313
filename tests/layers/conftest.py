from importlib.resources import files

import numpy as np
import pytest
import torch


@pytest.fixture(scope="session")
def log_flow():
    """Johns Creek: real flows, with the plateaus that a gauge's rounding leaves."""
    path = files("torchhydro") / "data/bundle/johns_creek.csv"
    return torch.tensor(np.loadtxt(str(path), delimiter=",", skiprows=1, usecols=1)).log()


@pytest.fixture
def noise():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(*shape, dtype=torch.float64, generator=generator)
