"""Local worker processes, as a user's script starts them."""

import os
import subprocess
import sys

import pytest

# It has no `if __name__` guard, and its functions are in no module that a worker could import.
SCRIPT = """
import os
import time

from torchhydro.config.compare import ParallelConfig
from torchhydro.workflows.parallel import each_result


def nap(seconds):
    time.sleep(seconds)
    return os.getpid()


print("started", flush=True)
for position, worker in each_result(nap, [0, 100], ParallelConfig(workers=2)):
    print(position, type(worker).__name__, worker != os.getpid(), flush=True)
    os.kill(os.getpid(), 9)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")
def test_workers_run_a_scripts_function_but_not_the_script_and_end_when_it_is_killed(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT)
    # The workers inherit the pipes, so this returns only when all of them have ended.
    done = subprocess.run([sys.executable, tmp_path / "mine.py"], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (-9, "started\n0 int True\n")
