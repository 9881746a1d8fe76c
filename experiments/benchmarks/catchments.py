"""Driven models on one core: GR4J against numba under SciPy, and one long record."""

from __future__ import annotations

import functools
import warnings

import torch
from torch import Tensor, nn

import torchda as da
from experiments import catchments as gr4j
from experiments.benchmarks.timing import in_new_process, in_turns, timed, use_cores
from experiments.common import Experiment, data_folder, print_table

#: SciPy's default ``ftol``. Without one, torchda goes on to the level of rounding.
FTOL = 1e-8


class Reservoirs(nn.Module):
    """Two stores in a row, of which the first takes the input."""

    def __init__(self) -> None:
        super().__init__()
        self.k = nn.Parameter(torch.tensor([0.1, 0.08, 0.05, 0.3], dtype=torch.float64))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        upper, lower = x.sqrt().unbind(1)
        k = self.k
        return x + torch.stack([k[3] * u[:, 0] - k[0] * upper, k[1] * upper - k[2] * lower], 1)


def long_record(steps: int) -> tuple[float, str, float]:
    """Return the seconds of a first fit, its back end, and the parameters' largest error."""
    generator = torch.Generator().manual_seed(0)
    levels = torch.rand(steps // 50, 1, generator=generator, dtype=torch.float64)
    inputs, truth = 0.2 + levels.repeat_interleave(50, 0), [0.12, 0.07, 0.06, 0.25]
    upper, lower, states = 1.0, 1.0, []
    for u in inputs[:, 0].tolist():
        lower += truth[1] * upper**0.5 - truth[2] * lower**0.5
        upper += truth[3] * u - truth[0] * upper**0.5
        states.append([upper, lower])
    values = da.perturb(torch.tensor(states, dtype=torch.float64), 0.05**2, generator=generator)

    def fit() -> da.Solution:
        observations = da.Observations(values, range(1, steps + 1), std=0.05)
        return da.solve(
            da.StrongConstraint(Reservoirs(), observations, [1.0, 1.0], 0.0, ["k"], inputs=inputs)
        )

    seconds, solution = timed(fit)
    error = (solution.parameters["k"] / torch.tensor(truth) - 1).abs().max()
    return seconds, solution.backend.name, float(error)


def main() -> None:
    experiment = Experiment(__doc__)
    use_cores(1)
    from experiments.benchmarks.peers import catchments as peer

    warnings.simplefilter("ignore", da.ConvergenceWarning)  # the table compares the costs
    _, weather, flow = gr4j.load(data_folder("catchments"))
    arrays = [series[:, : gr4j.FITTED].contiguous().numpy() for series in (weather, flow)]

    def ours(starts: Tensor, ftol: float | None) -> Tensor:
        problem = gr4j.problem(weather, flow, starts[:, None])
        return da.solve(problem, da.LevenbergMarquardt(), ftol=ftol, progress=False).cost

    rows = []
    for count in (1,) if experiment.quick else (1, 32):
        starts = gr4j.starts(count, experiment.generator)
        bounds = gr4j.LOWER, gr4j.UPPER
        theirs = functools.partial(peer.fit, *arrays, starts.numpy(), bounds, gr4j.WARM)
        expected = torch.from_numpy(theirs()).amin(0)
        for ftol in (FTOL, None):
            own = functools.partial(ours, starts, ftol)
            for _ in range(12 if count == 1 else 0):  # later calls build the loop's own kernels
                own()
            excess = (own().amin(0) / expected - 1).max()
            seconds, other = in_turns(own, theirs, 1 if experiment.quick or count > 1 else 5)
            rows.append([19 * count, ftol or "none", seconds, other, other / seconds, excess])
    header = ["members", "ftol", "torchda (s)", "numba, SciPy (s)", "ratio", "worst excess cost"]
    print_table("GR4J with bounds, warm", header, rows)

    steps = 2500 if experiment.quick else 25_000
    found = in_new_process("experiments.benchmarks.catchments", "long_record", steps)
    header = ["steps", "seconds", "back end", "largest relative error"]
    print_table("One record in a new process, the build included", header, [[steps, *found]])


if __name__ == "__main__":
    main()
