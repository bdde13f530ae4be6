import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_damaged_job_files_load_or_give_a_clear_error():
    script = Path(__file__).with_name("fuzz_job_files.py")
    done = subprocess.run([sys.executable, script, "1", "800"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 20 < int(done.stdout) < 780
