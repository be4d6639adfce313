import pytest


@pytest.fixture(autouse=True)
def creek(river, tmp_path):
    river(300).to_csv(tmp_path / "creek.csv")


@pytest.fixture
def quick():
    """The words for a model that learns by descent in a moment."""
    return ["data.path=creek.csv", "data.target=flow", "model.head=mlp", "model.head.ensemble=1", "training.epochs=2"]


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing would take most of a command's time."""
    for name in ("results.run_folder", "workflows.backtest", "workflows.compare", "workflows.audit"):
        monkeypatch.setattr(f"torchhydro.{name}.write_report", lambda folder: None)
    monkeypatch.setattr("torchhydro.results.run_folder.log_run", lambda *_: None)
