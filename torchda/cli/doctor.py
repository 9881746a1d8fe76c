"""Show the versions and devices, and check and time every back end on each device."""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import platform
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import torch

import torchda
from torchda.cli import backend_checks
from torchda.cli.backend_checks import CUT_SHORT, FAILED, PREFIX, UNAVAILABLE, Outcome
from torchda.core.errors import Unsupported
from torchda.core.memory import capacity
from torchda.jit.cuda import libdevice
from torchda.jit.cuda.selection import emulates

_PACKAGES = "numpy", "scipy", "llvmlite", "cuda-core", "cuda-bindings"
_WORKER = [sys.executable, "-P", "-c", f"import {backend_checks.__name__} as m; m.main()"]
_ROW = "{:<10}{:<9}{:<13}{:>10}{:>10}{:>10}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``torchda doctor``."""
    parser.add_argument(
        "--seconds", type=float, default=45, help="the time for all checks together (default: 45)"
    )


def _versions() -> dict[str, str]:
    found = {"torchda": torchda.__version__, "Python": platform.python_version()}
    found["torch"] = f"{torch.__version__}, CUDA {torch.version.cuda or 'not built in'}"
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    try:
        return found | {"libdevice": str(libdevice.locate())}
    except Unsupported:
        return found | {"libdevice": "not found"}


def _devices() -> dict[str, str]:
    memory = capacity(torch.device("cpu")) / 2**30
    found = {"cpu": f"{platform.machine()}, {torch.get_num_threads()} threads, {memory:.1f} GiB"}
    for index in range(torch.cuda.device_count()):
        try:
            gpu = torch.cuda.get_device_properties(index)
            details = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.1f} GiB"
        except (RuntimeError, AssertionError) as error:
            details = f"torch cannot use it ({error})"
        found[f"cuda:{index}"] = details
    return found


def _end(worker: subprocess.Popen[str]) -> None:
    """End the worker, and the compilers that it started."""
    with contextlib.suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(worker.pid, signal.SIGKILL)
        else:
            worker.kill()


def _from_worker(checks: list[str], deadline: float) -> Iterator[Outcome]:
    """Yield the outcomes of the checks, up to the first failure or the deadline."""
    paths = [str(Path(torchda.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    left, last_line = len(checks), ""
    with subprocess.Popen(
        [*_WORKER, *checks],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        env=environment,
        start_new_session=True,
    ) as worker:
        timer = threading.Timer(deadline - time.monotonic(), _end, [worker])
        timer.start()
        try:
            for line in worker.stdout or ():
                if not line.startswith(PREFIX):
                    last_line = line.strip() or last_line
                    continue
                yield (outcome := Outcome(*json.loads(line.removeprefix(PREFIX))))
                left, last_line = left - 1, ""
                if not left or outcome.status == FAILED:
                    return
            status = worker.wait()
        finally:
            timer.cancel()
            _end(worker)
    if time.monotonic() < deadline:
        yield Outcome(FAILED, f"its process ended with the status {status}. {last_line}".strip())


def _outcomes(checks: list[str], seconds: float) -> Iterator[Outcome]:
    deadline, done = time.monotonic() + seconds, 0
    while done < len(checks) and time.monotonic() < deadline:
        for outcome in _from_worker(checks[done:], deadline):
            done += 1
            yield outcome
    advice = f"not done in {seconds:g} s. Allow more with --seconds {max(300, 4 * seconds):g}"
    yield from [Outcome(CUT_SHORT, advice)] * (len(checks) - done)


def _print_row(backend: str, device: str, outcome: Outcome) -> None:
    status, note, *numbers = outcome
    formats = zip(numbers, (".0e", ".3f", ".3f"), strict=True)
    cells = ["" if number is None else format(number, how) for number, how in formats]
    print(_ROW.format(backend, device, status, *cells, note).rstrip(), flush=True)


def run(options: argparse.Namespace) -> int:
    """Return 1 if a back end failed, or if the time ran out before one that builds quickly."""
    if not 0 < options.seconds <= 86_400:
        raise ValueError(
            f"--seconds must be above 0 and at most 86400, but it is {options.seconds}"
        )
    devices = _devices()
    for title, entries in ("Versions", _versions()), ("Devices", devices):
        print(title, *(f"  {name:<15}{text}" for name, text in entries.items()), "", sep="\n")
    gpus = list(devices)[1:]
    cuda_devices = ["cpu", *gpus] if emulates(torch.device("cpu")) else gpus
    # torch.compile comes last, since its first build can take all the time that is left.
    places = {"eager": devices, "native": ["cpu"], "cuda": cuda_devices, "compile": devices}
    pairs = [(backend, device) for backend, listed in places.items() for device in listed]
    size = f"{backend_checks.MEMBERS} pendulums over {backend_checks.STEPS} steps"
    print(f"4D-Var of {size} in float64, compared with eager on the CPU")
    print(_ROW.format("Back end", "Device", "Status", "Difference", "First, s", "Later, s", ""))
    outcomes, bad = _outcomes(list(map("@".join, pairs)), options.seconds), []
    for (backend, device), outcome in zip(pairs, outcomes, strict=True):
        _print_row(backend, device, outcome)
        if outcome.status == FAILED or (outcome.status == CUT_SHORT and backend != "compile"):
            bad.append(f"{backend} on {device}")
    if not cuda_devices:
        remedy = "Check nvidia-smi" if torch.version.cuda else "Install a CUDA build of torch"
        note = f"torch sees no GPU. {remedy}, or emulate one with TORCHDA_CUDA_ON_HOST=1"
        _print_row("cuda", "-", Outcome(UNAVAILABLE, note))
    if bad:
        print(f"\nDid not pass: {', '.join(bad)}. Name a back end that is ok, with backend=.")
    return int(bool(bad))
