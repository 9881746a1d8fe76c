import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch takes no back end that is written in Python",
)
def test_the_cases_pass_on_a_stand_in_device():
    command = [sys.executable, "-m", "pytest", "-q", "-n", "0", "tests/api/stand_in_cases.py"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
