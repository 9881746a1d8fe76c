"""Shooting's memory and speed on the paper's longest run, beside the matrix-free full-space solve.

Memory is the measured peak of live tensors while the problem is built and solved, in states of n
numbers. It does not grow with iterations, so it is taken over the first few, apart from the timing.
The gauge cannot see into compiled code, so those runs are in eager.
"""

from __future__ import annotations

import torchda as da
from experiments.anitescu import burgers, full_space_step, states_held
from experiments.benchmarks import timing
from experiments.common import Experiment, print_table


def single(n: int, steps: int) -> None:
    rows = []
    for method, factor, iterations in [("lbfgs", 1, 2), ("broyden", 1, 2), ("broyden", 10, 1)]:
        build = burgers(steps * factor, n, 1e-3 / factor)
        held = states_held(build, da.Shooting(1, method, 2), iterations)
        data, whole = build().observations[0].values.numel() / n, steps * factor + 1
        rows.append([method, whole - 1, held, data, whole / held, whole / (held + data)])
    header = ["method", "N", "states held", "observations", "saving", "saving, observations in"]
    title = "Single shooting, p = 2"
    print_table(title, header, rows)


def multiple(n: int, steps: int) -> None:
    build, full, rows = burgers(steps, n), da.GaussNewton(step=da.ConjugateGradient()), []
    for device in timing.devices():
        problem = build().to(device)
        seconds, ours = timing.timed(lambda p=problem: da.solve(p, da.Shooting(), progress=False))
        print(f"\nShooting took {seconds:.1f} s. The full-space solve is next.", flush=True)
        peer_seconds, peer = timing.timed(lambda p=problem: da.solve(p, full, progress=False))
        print(f"It took {peer_seconds:.1f} s, on the back end {peer.backend.name}.", flush=True)
        error, apart = full_space_step(ours), float((ours.x - peer.x).abs().max())
        print(f"\nOn {device} the two differ by {apart:.1e}.", end=" ")
        print(f"A full-space step moves that of shooting by {error:.1e}.")
        # The peer stops once rounding hides the fall of J, which this small Q lets happen early.
        if not (ours.converged and peer.converged and error < 1e-8 and apart < 1e-3):
            raise SystemExit(f"the solves disagree\n{ours.advice}\n{peer.advice}")
        segments = int(ours.history.segments.max())
        sides = [
            (f"{segments} segments", da.Shooting(segments, "gmres"), ours, seconds),
            ("full space", full, peer, peer_seconds),
        ]
        for name, solver, solution, taken in sides:
            work = solution.iterations, solution.history.inner_iterations.sum()
            share = states_held(build, solver, 1) / (steps + 1)
            rows.append([name, device, *work, share, taken, taken / seconds])
    header = ["solver", "device", "steps", "products", "trajectories held", "seconds", "ratio"]
    title = "Multiple shooting"
    print_table(title, header, rows)


def main() -> None:
    experiment = Experiment(__doc__)
    timing.use_cores(1)
    n, steps = (60, 10) if experiment.quick else (500, 1100)
    single(n, steps)
    multiple(n, steps)


if __name__ == "__main__":
    main()
