"""Run the tutorials, each in an empty folder, and store their outputs: python scripts/run_notebooks.py [NAME ...]"""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

TUTORIALS = Path(__file__).resolve().parents[1] / "docs/tutorials"


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as folder:
        NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=folder)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    # Other libraries' warnings would put this computer's paths in the outputs.
    os.environ["PYTHONWARNINGS"] = "ignore"
    for path in [TUTORIALS / f"{name}.ipynb" for name in sys.argv[1:]] or sorted(TUTORIALS.glob("*.ipynb")):
        run(path)
