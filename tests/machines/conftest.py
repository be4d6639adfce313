import pytest


@pytest.fixture(autouse=True)
def creek(river, tmp_path):
    river(300).to_csv(tmp_path / "creek.csv")


@pytest.fixture
def quick():
    """The words for a model that learns by descent in a moment."""
    return ["data.path=creek.csv", "data.target=flow", "model.head=mlp", "model.head.ensemble=1", "training.epochs=2"]
