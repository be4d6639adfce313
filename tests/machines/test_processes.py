import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.slow
def test_ddp_bears_unused_weights_and_ends_with_a_message_when_a_process_is_lost():
    script = Path(__file__).with_name("pair.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=280)
    assert (done.returncode, done.stderr) == (0, "")
    outcomes = json.loads(done.stdout)
    assert "Training process 1 was killed by signal 9" in outcomes["killed"]
    assert "Training process 1 failed (ZeroDivisionError" in outcomes["failing"]
    assert "A training process is stuck" in outcomes["stuck"]
    assert outcomes["terminated"] == "KeyboardInterrupt()"
    # Each step halves the error, as the gradient is the mean of one process's and the other's zero.
    assert outcomes["none"] == [2 - 2 / 2**4] * 2
