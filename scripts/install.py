"""Install this clone into the Python that runs this script, without the CUDA libraries where they are of no use.

python scripts/install.py [--extras test] [--oldest]
"""

import argparse
import ast
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from itertools import chain
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CPU_INDEX = "https://download.pytorch.org/whl/cpu"
NVIDIA_DRIVER = Path("/proc/driver/nvidia/version")
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]


def has_nvidia_driver() -> bool:
    # Under WSL there is only the program.
    return NVIDIA_DRIVER.exists() or shutil.which("nvidia-smi") is not None


def pip_has_own_sources() -> bool:
    """Whether a config file or a variable gives pip an index or wheels other than PyPI."""
    listed = subprocess.run([*PIP, "config", "list"], capture_output=True, text=True, check=True).stdout
    pattern = r"^(?:global|install|:env:)\.(?:index-url|extra-index-url|find-links|no-index)=(.*)$"
    values = {ast.literal_eval(value).strip().rstrip("/").lower() for value in re.findall(pattern, listed, re.M)}
    return bool(values - {"", "0", "false", "no", "off", "https://pypi.org/simple"})


def install_cpu_torch(constraints: Path, index: str) -> None:
    """PyPI's torch for Linux brings gigabytes of CUDA libraries. Elsewhere it has none."""
    if sys.platform != "linux" or has_nvidia_driver() or pip_has_own_sources():
        return
    # Its dependencies come later, from PyPI.
    options = ["--quiet", "--no-deps", "--retries=2", "--index-url", index, "--constraint", str(constraints)]
    if subprocess.run([*PIP, "install", *options, "torch"]).returncode:
        print(f"No CPU build of torch could be had from {index}. Taking PyPI's, of several GB.", file=sys.stderr)


def oldest_versions() -> list[str]:
    """Each lower bound of pyproject.toml as a pin, but for the tools that only test, measure or document."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    tools = ("test", "peer", "docs")
    extras = [group for name, group in project["optional-dependencies"].items() if name not in tools]
    pins = []
    for requirement in chain(project["dependencies"], *extras):
        if not (found := re.match(r"([\w.-]+)(?:\[.*\])?[>=]=([\w.]+)", requirement)):
            sys.exit(f"pyproject.toml gives no lower bound for {requirement}. Write it as name>=version.")
        pins.append(f"{found[1]}=={found[2]}")
    return pins


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--extras", help="such as test, or netcdf,dask")
    parser.add_argument("--oldest", action="store_true", help="take the lower bounds, not constraints.txt")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        constraints = ROOT / "constraints.txt"
        if options.oldest:
            constraints = Path(scratch, "oldest.txt")
            constraints.write_text("\n".join(oldest_versions()), encoding="utf-8")
        install_cpu_torch(constraints, os.environ.get("TORCH_INDEX") or CPU_INDEX)
        project = f".[{options.extras}]" if options.extras else "."
        command = [*PIP, "install", "--quiet", "--constraint", str(constraints), "--editable", project]
        return subprocess.run(command, cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
