"""A worker for the tests: `tune` with a hook before each trial, which can hang or wait for a file."""

import sys
import time
from pathlib import Path

from torchhydro.cli import main
from torchhydro.results import run_folder
from torchhydro.tuning import objective

name, hang_at, *arguments = sys.argv[1:]
real, fits = objective.fit, 0


def fit(*given, **options):
    global fits
    fits += 1
    Path(f"{name}.{fits}").touch()
    while fits == int(hang_at) and not Path("go").exists():
        time.sleep(0.05)
    return real(*given, **options)


objective.fit = fit
run_folder.write_report = run_folder.log_run = lambda *_: None
sys.exit(main(["tune", *arguments]))
