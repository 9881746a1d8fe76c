"""The CUDA back end without a GPU: its launches beside eager's, and its kernels' registers.

The kernels run on the host. A launch is one of our kernels, or a torch operation other than a view
or an allocation. On a GPU some of torch's operations, such as factorizations, launch several.
"""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch

import torchda as da
from experiments.common import print_table
from torchda.jit.cuda.emulation import OnHost
from torchda.jit.ir.dispatch import Observer

ARCHITECTURES = "sm_80", "sm_90"
MODELS = {"Lorenz-63": da.models.Lorenz63(0.025), "Lorenz-96": da.models.Lorenz96(40, 0.025)}
STEPS = 40


class Resources(NamedTuple):
    """What one thread of a kernel takes."""

    registers: int
    spilled_bytes: int


def find_ptxas() -> str | None:
    """Return NVIDIA's assembler, from the ``PATH``, or else from their wheel or a toolkit."""
    try:
        from cuda.pathfinder import find_nvidia_binary_utility
    except ImportError:
        return shutil.which("ptxas")
    return shutil.which("ptxas") or find_nvidia_binary_utility("ptxas")


def assemble(path: Path, architecture: str) -> Resources:
    """Assemble a file of PTX, and raise with the assembler's words if it fails or warns."""
    options = ["--verbose", "--warning-as-error", f"-arch={architecture}"]
    command = [str(find_ptxas()), *options, "-o", str(path.with_suffix(".cubin")), str(path)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores"
    return Resources(*(max(map(int, re.findall(pattern, done.stderr))) for pattern in patterns))


def twin(name: str, constraint: str, members: int = 4) -> da.StrongConstraint | da.WeakConstraint:
    model, generator = MODELS[name], torch.Generator().manual_seed(0)
    start = 3 + torch.rand(members, model.n, generator=generator, dtype=torch.float64)
    truth = da.rollout(model, start, STEPS).detach()
    seen = da.observe(truth, [STEPS // 2, STEPS], 1.0, generator=generator)
    background = da.perturb(start, 4.0, generator=generator)
    if constraint == "strong":
        return da.StrongConstraint(model, seen, background, 4.0)
    return da.WeakConstraint(model, seen, background, 4.0, 0.1)


class Launches(Observer):
    """Counts them."""

    count = 0

    def observe(self, func: Any, args: Any, kwargs: Any) -> Any:
        name = func.overloadpacket.__name__
        free = func.is_view or "empty" in name or name in ("_unsafe_view", "lift_fresh")
        self.count += not free
        return func(*args, **kwargs)


def launches_per_iteration(problem: Any, backend: str) -> float:
    """Return the mean over the second and third iteration of Levenberg-Marquardt."""
    counter, counts, address = Launches(), [], OnHost.address

    def counted(tensor: torch.Tensor) -> int:
        counter.count += tensor.dtype == torch.uint8  # each launch has one such scratch
        return address(tensor)

    with (
        mock.patch.dict(os.environ, TORCHDA_CUDA_ON_HOST="1"),
        mock.patch.object(OnHost, "address", staticmethod(counted)),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", da.ConvergenceWarning)
        options: Any = {"backend": backend, "progress": False, "check_step": False}
        da.solve(problem, da.LevenbergMarquardt(), max_iterations=3, **options)  # builds, checks
        for iterations in (1, 3):
            counter.count = 0
            with counter:
                found = da.solve(
                    problem, da.LevenbergMarquardt(), max_iterations=iterations, **options
                )
            counts.append(counter.count)
    assert found.iterations.max() == 3
    return (counts[1] - counts[0]) / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Lorenz-63 only")
    names = list(MODELS)[: 1 if parser.parse_args().quick else None]
    launches, kernels = [], []
    for name, constraint in ((n, c) for n in names for c in ("strong", "weak")):
        problem, label = twin(name, constraint), f"{name}, {constraint}"
        with tempfile.TemporaryDirectory() as folder:
            with mock.patch.dict(os.environ, TORCHDA_DUMP_PTX=folder if find_ptxas() else ""):
                eager, ours = (launches_per_iteration(problem, b) for b in ("eager", "cuda"))
            launches.append([label, eager, ours, eager / ours])
            for path in sorted(Path(folder).glob("*.ptx")):
                used = [n for arch in ARCHITECTURES for n in assemble(path, arch)]
                kernels.append([label, path.stem.rpartition("_")[0], *used])
    header = ["Problem", "eager", "cuda", "Ratio"]
    print_table(f"Launches per iteration, {STEPS} steps, float64", header, launches)
    if not kernels:
        print("\nNo ptxas, so no registers: pip install nvidia-cuda-nvcc cuda-pathfinder")
        return
    columns = [f"{arch} {what}" for arch in ARCHITECTURES for what in ("registers", "spilled B")]
    print_table("For each thread", ["Problem", "Kernel", *columns], kernels)


if __name__ == "__main__":
    main()
