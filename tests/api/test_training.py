import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.api.distributed import train


@pytest.mark.skipif(sys.platform not in ("linux", "darwin"), reason="names the loopback interface")
def test_two_processes_learn_what_one_does(tmp_path):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [sys.executable, "-m", "tests.api.distributed"]
    options = {"env": environment, "cwd": Path(__file__).parents[2]}
    processes = [subprocess.Popen([*command, rank, tmp_path], **options) for rank in "01"]
    try:
        expected, half = (train(rows, lambda module: module) for rows in (slice(4), slice(2)))
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in "01":
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)
    assert (half - expected).abs().max() > 1e-3


def column(output, row, index):
    return float(next(line for line in output.splitlines() if f"| {row}" in line).split("|")[index])


def test_two_scale_learns_in_both_ways(experiment, tmp_path):
    output = experiment("two_scale")
    for row in ("hybrid, end to end", "hybrid, alternating"):
        assert column(output, row, 3) < column(output, "physics alone", 3)
    assert (tmp_path / "two_scale.png").exists()


def test_the_laser_beats_climatology(experiment, data, tmp_path):
    output = experiment("laser")
    assert column(output, "hybrid", 2) < 0.5 * column(output, "climatology", 2)
    assert (tmp_path / "laser.png").exists()
