"""The benchmarks' gauges read names inside the package, which a change there can leave behind."""

import os
import subprocess
import sys
from pathlib import Path

from experiments.benchmarks import networks, strong


def test_the_clock_finds_the_kernels_of_the_model_and_of_qr():
    case = strong.CASES["Lorenz-63"]
    problem = strong.problem_of(case, *strong.twin(case, 4096))
    strong.solve(problem, "native")
    with strong.timing.kernel_clock() as kernels:
        strong.solve(problem, "native")
    assert {"steps", "damping"} <= set().union(*kernels)


def test_the_operations_of_a_network_are_counted():
    step = 2 * (40 * 64 + 64 * 64 + 64 * 40) * 4  # in each stage of Runge-Kutta
    assert networks.flops("MLP 40-64-64-40") == step * 16 * 67


def test_a_peer_gets_one_thread_of_a_blas_that_was_loaded_before():
    code = (
        "import scipy.linalg, threadpoolctl\n"
        "from experiments.benchmarks.timing import use_cores\n"
        "use_cores(1)\n"
        "assert {pool['num_threads'] for pool in threadpoolctl.threadpool_info()} == {1}"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    root = Path(__file__).resolve().parents[1]
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=root, check=True)
