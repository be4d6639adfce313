"""The real pip, with an index on disk that holds a stand-in for torch."""

import importlib.util
import os
import re
import sys
from pathlib import Path
from zipfile import ZipFile

import pytest
from packaging.version import Version

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a choice of builds")


@pytest.fixture
def install(monkeypatch, tmp_path):
    """The script, on a machine with no NVIDIA driver and a pip that is not configured, installing into `site`."""
    spec = importlib.util.spec_from_file_location("install", ROOT / "scripts/install.py")
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_TARGET", str(tmp_path / "site"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(script, "NVIDIA_DRIVER", tmp_path / "driver")
    return script


@pytest.fixture
def installed(install, tmp_path):
    project = tmp_path / "index/torch"
    project.mkdir(parents=True)
    for version in ("1.0+cpu", "2.0+cpu"):
        with ZipFile(project / f"torch-{version}-py3-none-any.whl", "w") as wheel:
            files = {
                "METADATA": f"Metadata-Version: 2.1\nName: torch\nVersion: {version}\nRequires-Dist: sympy\n",
                "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
                "RECORD": "",
            }
            for name, text in files.items():
                wheel.writestr(f"torch-{version}.dist-info/{name}", text)
    (project / "index.html").write_text("".join(f'<a href="{file.name}">x</a>' for file in project.glob("*.whl")))
    (tmp_path / "pins.txt").write_text("torch==1.0\n")

    def run(index="index"):
        install.install_cpu_torch(tmp_path / "pins.txt", (tmp_path / index).as_uri())
        return [path.name for path in tmp_path.glob("site/*.dist-info")]

    return run


def test_without_a_driver_the_pinned_cpu_build_is_taken_and_nothing_else(installed):
    assert installed() == ["torch-1.0+cpu.dist-info"]


@pytest.mark.parametrize("sign", ["driver", "nvidia-smi"])
def test_with_a_driver_the_choice_is_left_to_pip(installed, tmp_path, sign):
    (tmp_path / sign).touch(mode=0o755)
    assert installed() == []


@pytest.mark.parametrize("variable", ["PIP_INDEX_URL", "PIP_EXTRA_INDEX_URL", "PIP_FIND_LINKS", "PIP_NO_INDEX"])
def test_a_pip_with_sources_of_its_own_is_sent_nowhere_else(installed, monkeypatch, tmp_path, capfd, variable):
    monkeypatch.setenv(variable, "1" if variable == "PIP_NO_INDEX" else (tmp_path / "own").as_uri())
    assert (installed(), capfd.readouterr().err) == ([], "")


def test_sources_in_a_config_file_count_too(install, monkeypatch, tmp_path):
    (tmp_path / "pip.conf").write_text(f"[install]\nfind-links =\n  {tmp_path}/one\n  {tmp_path}/two\n")
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.conf"))
    assert install.pip_has_own_sources()


def test_an_index_without_the_build_is_said_and_stops_nothing(installed, capfd):
    assert installed("absent") == []
    assert "No CPU build of torch" in capfd.readouterr().err


def test_every_dependency_has_a_lower_bound_that_is_no_newer_than_the_tested_version(install):
    tested = dict(re.findall(r"^([\w.-]+)==(.+)$", (ROOT / "constraints.txt").read_text().lower(), re.M))
    oldest = dict(pin.lower().split("==") for pin in install.oldest_versions())
    assert {"torch", "psycopg", "distributed"} <= set(oldest)
    assert [name for name, bound in oldest.items() if Version(bound) > Version(tested[name])] == []
