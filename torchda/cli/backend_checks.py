"""Solve one small problem on a back end and a device, and compare with eager on the CPU.

``torchda doctor`` runs ``main`` in a process of its own, which it can end, and which a faulty
kernel can crash. The arguments are ``BACKEND@DEVICE``, and each gets one line of JSON.
"""

from __future__ import annotations

import functools
import importlib.util
import json
import sys
import textwrap
import time
from typing import NamedTuple

import torch
from torch import Tensor

import torchda as da
from torchda.core.errors import Unsupported
from torchda.jit.cuda import libdevice
from torchda.jit.cuda.selection import cuda_target, emulates
from torchda.jit.llvm import vector_lanes

OK, UNAVAILABLE, CUT_SHORT, FAILED = "ok", "unavailable", "cut short", "FAILED"
MEMBERS, STEPS, TOLERANCE = 250, 10, 1e-6
#: Starts each of our lines, since compilers and drivers print too.
PREFIX = "outcome: "


class Outcome(NamedTuple):
    """What came of one check."""

    status: str
    note: str = ""
    difference: float | None = None
    first_seconds: float | None = None
    later_seconds: float | None = None


def _pendulum(x: Tensor) -> Tensor:
    return x + 0.1 * torch.stack([x[:, 1], -x[:, 0].sin()], 1)


@functools.cache
def _problem() -> da.StrongConstraint:
    generator = torch.Generator().manual_seed(0)
    start = torch.rand(MEMBERS, 2, generator=generator, dtype=torch.float64)
    truth = da.rollout(_pendulum, start, STEPS)
    seen = da.observe(truth, [STEPS // 2, STEPS], 0.01, generator=generator)
    return da.StrongConstraint(_pendulum, seen, start + 0.2, 0.1)


def _solve(backend: str, device: torch.device) -> tuple[Tensor, float]:
    """Return the estimates, with NaN for a member that failed, and the seconds that they took."""
    problem, start = _problem().to(device), time.perf_counter()
    solution = da.solve(problem, backend=backend, progress=False)
    x = solution.x.where(solution.converged[:, None], torch.nan).cpu()  # waits for the device
    return x, time.perf_counter() - start


def _require_parts(backend: str, device: torch.device) -> None:
    """Raise ``Unsupported`` with the remedy, if something that a back end needs is missing."""
    if backend in ("native", "cuda"):
        try:
            vector_lanes(torch.float64)
        except Unsupported as error:
            raise Unsupported(f"{error}. Run pip install --force-reinstall llvmlite") from error
    if backend == "cuda" and not emulates(cuda_target(device).device):
        libdevice.locate()
    if backend == "compile" and device.type == "cpu":
        from torch._inductor.cpp_builder import get_cpp_compiler

        try:
            get_cpp_compiler()
        except (RuntimeError, OSError) as error:
            raise Unsupported("it needs a C++ compiler. Install g++, or name one in CXX") from error
    elif backend == "compile" and not importlib.util.find_spec("triton"):
        raise Unsupported("it needs Triton. Run pip install triton")


def check(backend: str, device: torch.device) -> Outcome:
    """Solve twice, and return how that went. It raises nothing."""
    try:
        try:
            _require_parts(backend, device)
        except Unsupported as error:
            return Outcome(UNAVAILABLE, str(error))
        (x, first), (again, later) = _solve(backend, device), _solve(backend, device)
        expected, _ = _solve("eager", torch.device("cpu"))
    except Exception as error:  # noqa: BLE001 - whatever it is, it is the finding
        return Outcome(FAILED, textwrap.shorten(f"{type(error).__name__}: {error}", 500))
    difference = float((torch.stack([x, again]) - expected).abs().max())
    if not difference <= TOLERANCE:
        note = f"it is not within {TOLERANCE:g} of eager on the CPU"
        return Outcome(FAILED, note, difference, first, later)
    emulated = backend == "cuda" and emulates(device)
    return Outcome(OK, "emulated on the host" if emulated else "", difference, first, later)


def main() -> None:
    """Print the outcome of each check that the arguments name, up to the first failure."""
    for argument in sys.argv[1:]:
        backend, device = argument.split("@")
        outcome = check(backend, torch.device(device))
        print(f"\n{PREFIX}{json.dumps(outcome)}", flush=True)
        if outcome.status == FAILED:  # after a faulty kernel, all of CUDA fails in this process
            return
