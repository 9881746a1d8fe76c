"""Cycled filters on Lorenz-96 against DAPPER, on one core.

DAPPER needs Python 3.12 or later, and an environment of its own:

    python3.12 -m venv dapper-env && dapper-env/bin/pip install dapper==1.8.1
    python -m experiments.benchmarks.ensemble --dapper dapper-env/bin/python

The interpreter may also be named in DAPPER_PYTHON. Without one, only torchda is timed.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchda as da
from experiments.benchmarks.timing import devices, timed, use_cores
from experiments.common import Experiment, print_table
from experiments.ensemble_setups import LOCAL, SQUARE_ROOT, Twin, lorenz96


def run_dapper(python: str, twin: Twin, runs: int) -> dict[str, Any]:
    """Return DAPPER's times and scores on the first ``runs`` of the same data."""
    script = Path(__file__).parent / "peers" / "dapper_filters.py"
    values = twin.problem.observations[0].values
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "twin.npz"
        np.savez(path, truth=twin.truth[:runs], values=values[:runs], burn_in=twin.burn_in)
        environment = os.environ | {"DAPPER_DATA_ROOT": folder, "MPLBACKEND": "Agg"}
        command = [python, "-I", str(script), str(path)]
        done = subprocess.run(
            command, env=environment, check=True, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        )
    return json.loads(done.stdout.splitlines()[-1])


def measure(twin: Twin, method: Any, runs: int, device: str, repeats: int) -> tuple[float, float]:
    """Return the least seconds per run, with kernels built, and the median score."""
    problem = twin.problem.select(torch.arange(runs)).to(device)
    first = twin._replace(truth=twin.truth[:runs])
    trials = [timed(lambda: da.cycle(problem, method, progress=False)) for _ in range(repeats)]
    return min(t for t, _ in trials) / runs, float(first.scores(trials[0][1]).median())


def main() -> None:
    parser = argparse.ArgumentParser(formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dapper", default=os.environ.get("DAPPER_PYTHON"), help="its interpreter")
    experiment = Experiment(__doc__, parser)
    use_cores(1)
    batch, cycles, repeats = (8, 60, 1) if experiment.quick else (64, 1000, 3)
    twin, python = lorenz96(batch, cycles, experiment.generator), experiment.options.dapper
    peer = run_dapper(python, twin, repeats) if python else {}
    if not peer:
        print("DAPPER is not timed: see --help for how to install it")

    ours, theirs, unequal = [], [], []
    for name, method in (("square root", SQUARE_ROOT), ("LETKF", LOCAL)):
        whole = bare = score = float("nan")
        if peer:
            best = min(peer[name], key=lambda run: run["seconds"])
            whole, bare = best["seconds"], best["seconds"] - best["statistics"]
            score = statistics.median(run["score"] for run in peer[name])
            theirs.append([name, whole, f"{1 - bare / whole:.0%}", score])
        for device in devices():
            for kind, runs, times in (
                ("single", 1, repeats + 1),
                ("batch", batch, repeats // 2 + 1),
            ):
                seconds, error = measure(twin, method, runs, device, times)
                ratios = [whole / seconds, bare / seconds]
                ours.append([name, device, runs, seconds, error, *ratios])
                if kind == "batch" and abs(error / score - 1) > 0.1 and not experiment.quick:
                    unequal.append(f"{name} on {device}: {error:.3f} against {score:.3f}")
    if peer:
        header = ["filter", "seconds per run", "share of statistics", "median score"]
        print_table(f"DAPPER {peer['version']}, {cycles} cycles", header, theirs)
    header = ["filter", "device", "batch", "seconds per run", "median score", "times DAPPER"]
    print_table("torchda", [*header, "without its statistics"], ours)
    if unequal:
        raise SystemExit("The scores differ by more than 10%: " + "; ".join(unequal))


if __name__ == "__main__":
    main()
