import pytest

from torchhydro.reading import read_record


@pytest.fixture
def save(tmp_path):
    def save(content, name="river.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    return lambda content, **options: read_record(save(content), **options)
