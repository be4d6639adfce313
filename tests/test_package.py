import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from hatchling.builders.wheel import WheelBuilder

from torchhydro import TorchHydroError
from torchhydro.utils.extras import require

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_a_study_by_name_outside_the_clone(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    assert (tmp_path / "site/torchhydro/py.typed").exists()
    assert {path.name for path in tmp_path.glob("site/*.dist-info/licenses/*")} == {"LICENSE", "NOTICE"}
    script = (
        "import sys, torchhydro.cli as cli; assert cli.__file__.startswith(sys.argv[1]);"
        "sys.exit(cli.main(['train', 'spa_denoising', 'out=run']))"
    )
    site = str(tmp_path / "site")
    subprocess.run(
        [sys.executable, "-c", script, site], check=True, cwd=tmp_path, env=os.environ | {"PYTHONPATH": site}
    )
    assert "<script" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_the_citation_is_of_this_release():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert [key for key in ("version", "license", "authors") if citation[key] != project[key]] == []


def test_a_missing_extra_is_named_with_its_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(TorchHydroError, match=r'pip install "\.\[dask\]"'):
        require("distributed", "dask", "A cluster")
