import pytest

from torchhydro import registry


@pytest.fixture(autouse=True)
def forget_registered_parts(monkeypatch):
    monkeypatch.setattr(registry, "REGISTERED", {kind: {} for kind in registry.REGISTERED})
