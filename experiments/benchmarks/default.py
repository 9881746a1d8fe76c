"""``da.solve(problem)`` on easy problems, beside the solver that an expert would name.

That is ``LevenbergMarquardt()``, or for a large state incremental 4D-Var with ``ftol=1e-4``. Both
run warm on one core, on the native back end. The last column is the most by which a member's cost
under the default exceeds that under the named solver: 0.005 is a tenth of a standard deviation.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchda as da
from experiments import catchments, lynx_hare, tanks
from experiments.benchmarks import backends, networks, timing
from experiments.common import Experiment, data_folder, print_table

DIRECT: dict[str, Any] = {"solver": da.LevenbergMarquardt()}
INCREMENTAL: dict[str, Any] = {"solver": da.GaussNewton(step=da.ConjugateGradient()), "ftol": 1e-4}


def rivers() -> da.Problem:
    _, weather, flow = catchments.load(data_folder("catchments"))
    return catchments.problem(weather, flow)


def nile(model_error: float) -> da.Problem:
    table = np.genfromtxt(data_folder("nile") / "nile.csv", delimiter=",", names=True)
    observations = da.Observations(table["volume"][:, None], range(len(table)), 15099.0)
    given = torch.nn.Identity(), observations, [1000.0], 1e6
    return da.WeakConstraint(*given, model_error) if model_error else da.StrongConstraint(*given)


def pelts() -> da.Problem:
    path = data_folder("lynx_hare") / "hudson-bay-lynx-hare.csv"
    counts = np.loadtxt(path, delimiter=",", skiprows=3)[:, [2, 1]]
    return lynx_hare.problem(torch.tensor(counts).log(), 1.0)


class OpenTanks(tanks.Tanks):
    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        upper, lower = x.clamp(min=1e-6).sqrt().unbind(-1)
        flows = self.k4 * u[:, 0] - self.k1 * upper, self.k1 * upper - self.k3 * lower
        return x + tanks.PERIOD * torch.stack(flows, -1)


def levels(model: tanks.Tanks, rates: list[str]) -> da.Problem:
    pump, level = tanks.read(data_folder("tanks"))
    observations = da.Observations(level[0], range(level.shape[1]), 1.0, model.sensor)
    return da.StrongConstraint(model, observations, [5, 5], estimate=rates, inputs=pump[0])


def twin(name: str, members: int) -> da.Problem:
    model, background, observations = networks.twin(name, members)
    return da.StrongConstraint(model, observations, background, networks.STD**2)


def weak(n: int) -> da.Problem:
    strong = backends.twin(n, 1)
    return da.WeakConstraint(strong.model, strong.observations, strong.background, 1.0, 0.01)


def biased(n: int) -> da.Problem:
    true = backends.twin(n, 1)
    model = da.models.Lorenz96(n, true.model.dt, forcing=14.0)
    return da.StrongConstraint(model, true.observations, true.background, 1.0)


def transport(side: int, variance: float) -> da.Problem:
    def model(x: Tensor) -> Tensor:
        return 0.6 * x + 0.3 * x.roll(1, -1) + 0.1 * x.roll(1, -2)

    generator, shape, n = torch.Generator().manual_seed(0), (side, side), side**2
    cov, background = da.FFTCovariance(shape, 3.0), torch.zeros(n, dtype=torch.float64)
    x0 = da.perturb(background, cov, generator=generator)
    truth = da.rollout(model, x0, 8, state_shape=shape)
    observations = da.observe(truth, [4, 8], variance, range(0, n, 7), generator=generator)
    return da.StrongConstraint(model, observations, background, cov, state_shape=shape)


def sparse(n: int, stations: int) -> da.Problem:
    full, generator = backends.twin(n, 1), torch.Generator().manual_seed(0)
    truth = da.rollout(full.model, da.perturb(full.background, 1.0, generator=generator), 8)
    observations = da.observe(truth, [4, 8], 0.25, range(0, n, n // stations), generator=generator)
    return da.StrongConstraint(full.model, observations, full.background, 1.0)


CASES: dict[str, tuple[Callable[[], da.Problem], dict[str, Any]]] = {
    "Lorenz-96, 1,000": (lambda: backends.twin(1_000, 1), INCREMENTAL),
    "Lorenz-96, 20,000": (lambda: backends.twin(20_000, 1), INCREMENTAL),
    "Lorenz-96, 400, weak": (lambda: weak(400), INCREMENTAL),
    "Lorenz-96, 1,000, wrong forcing": (lambda: biased(1_000), INCREMENTAL),
    "Lorenz-96, 4,000, 100 stations": (lambda: sparse(4_000, 100), INCREMENTAL),
    "Lorenz-96, 4,000, 10 stations": (lambda: sparse(4_000, 10), INCREMENTAL),
    "Linear transport, 100 × 100": (lambda: transport(100, 0.01), INCREMENTAL),
    "Vorticity, 32 × 32": (lambda: twin("Vorticity, 32 × 32", 1), INCREMENTAL),
    "Kuramoto-Sivashinsky, 128": (lambda: twin("Kuramoto-Sivashinsky, 128", 8), DIRECT),
    "Lorenz-96 + MLP": (lambda: twin("MLP 40-64-64-40", 16), DIRECT),
    "Lorenz-96 + Conv1d": (lambda: twin("Conv1d 1-32-32-1", 1), DIRECT),
    "19 catchments": (rivers, DIRECT),
    "Nile, a random walk": (lambda: nile(1469.1), DIRECT),
    "Nile, a constant": (lambda: nile(0), DIRECT),
    "Lynx and hare": (pelts, DIRECT),
    "Tanks with no brim": (lambda: levels(OpenTanks(), ["k1", "k3", "k4"]), DIRECT),
    "Tanks that overflow": (lambda: levels(tanks.Tanks(), tanks.RATES), DIRECT),
}


def compare(name: str, seconds: float) -> list[Any]:
    pose, options = CASES[name]
    default = functools.partial(da.solve, pose(), backend="native", progress=False)
    named = functools.partial(default, **options)
    excess = float((default().cost - named().cost).max())
    turns = max(1, round(seconds / timing.timed(default)[0]))
    own, other = timing.in_turns(default, named, turns)
    return [name, "LM" if options is DIRECT else "incremental", own, other, own / other, excess]


def main() -> None:
    experiment = Experiment(__doc__)
    timing.use_cores(1)
    warnings.simplefilter("ignore", da.ConvergenceWarning)
    names, seconds = (list(CASES)[:1], 0.0) if experiment.quick else (list(CASES), 2.0)
    rows = [compare(name, seconds) for name in names]
    header = ["problem", "named solver", "default, s", "named, s", "ratio", "excess cost"]
    print_table("The default beside a named solver", header, rows)


if __name__ == "__main__":
    main()
