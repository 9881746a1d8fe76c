"""Compare Gauss-Newton, line search, regularization and the default in a twin experiment."""

from __future__ import annotations

import argparse
import time
import warnings
from pathlib import Path

import torch

import torchda as da
from torchda import cluster
from torchda.cli.picture import Picture
from torchda.core.tensors import as_count

MAX_MEMBERS, MAX_WINDOW = 10_000_000, 100_000
SOLVERS = {
    "GN": da.GaussNewton(),
    "LS": da.GaussNewton(search=da.Armijo()),
    "REG": da.GaussNewton(search=da.Regularization()),
    "default": None,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``torchda twin``."""
    add = parser.add_argument
    add("--model", choices=("lorenz96", "lorenz63"), default="lorenz96", type=str.lower)
    add("--members", type=int, default=100, help="realizations of the errors (default: 100)")
    add("--window", "--steps", type=int, default=40, help="model steps (default: 40)")
    add("--budget", type=int, default=100, help="evaluations per member (default: 100)")
    add("--seed", type=int, default=0)
    add("--plot", type=Path, metavar="FILE", help="save the accuracy profiles as a picture")
    cluster.add_arguments(parser)


def twin_problem(name: str, members: int, window: int, seed: int) -> da.StrongConstraint:
    """The setup of Cartis et al.: 50% background error, and observations at the window's end."""
    model: da.models.Lorenz63 | da.models.Lorenz96
    if name == "lorenz63":
        model, observed = da.models.Lorenz63(dt=0.025, scheme="rk2"), [0, 2]
        cov, background_cov = 1.0, 25.0
    else:
        model, observed = da.models.Lorenz96(n=40, dt=0.025), list(range(20))
        cov, background_cov = 0.25, 6.25
    generator = torch.Generator().manual_seed(seed)
    start = da.spin_up(model, torch.rand(model.n, generator=generator, dtype=torch.float64), 1000)
    end = da.spin_up(model, start, window)[observed]
    values = da.perturb(end.expand(members, 1, -1), cov, generator=generator)
    background = da.perturb(start.expand(members, -1), background_cov, generator=generator)
    return da.StrongConstraint(
        model, da.Observations(values, [window], cov, observed), background, background_cov
    )


def run(options: argparse.Namespace) -> None:
    """Solve one batch with each method, and print a table that compares them."""
    for name, most in (("members", MAX_MEMBERS), ("window", MAX_WINDOW)):
        if as_count(getattr(options, name), f"--{name}", minimum=1) > most:
            raise ValueError(f"--{name} is {getattr(options, name):,}, past the limit of {most:,}")
    as_count(options.budget, "--budget", minimum=1)
    picture = options.plot and Picture(options.plot, "--plot", (6, 4))

    problem = twin_problem(options.model, options.members, options.window, options.seed)
    solutions, seconds = {}, {}
    with cluster.solving(options.workers, options.scheduler) as solve, warnings.catch_warnings():
        warnings.simplefilter("ignore", da.ConvergenceWarning)  # the table counts the failures
        for name, solver in SOLVERS.items():
            start = time.perf_counter()
            solutions[name] = solve(problem, solver, max_evaluations=options.budget, ftol=1e-5)
            seconds[name] = time.perf_counter() - start

    title = f"{options.model}, {options.members} members, {options.window} steps"
    print(f"{title}, at most {options.budget} evaluations\n")
    print("method   solved  median cost  converged  diverged  evaluations  seconds")
    for name, success in da.solved(solutions, 1e-3).items():
        solution = solutions[name]
        print(
            f"{name:7}  {success.double().mean():6.0%}  {solution.cost.nanmedian():11.4g}  "
            f"{solution.converged.sum():9}  {solution.counts.get(da.Status.DIVERGED, 0):8}  "
            f"{solution.evaluations.double().mean():11.1f}  {seconds[name]:7.2f}"
        )
    print("\nA member is one fit, with its own random errors. It is solved if its cost fell to")
    print("within 0.1% of the best fall of the four methods. GN is plain Gauss-Newton, LS adds a")
    print("line search, and REG regularization. The default is da.solve with no solver named,")
    print("but a budget turns off its restarts from local minima.")
    print(f"Back end: {solution.backend}. The first time includes building its kernels.")
    if picture:
        da.plot.profiles(solutions, picture.axes).set_title(title)
        picture.save()
        print(f"Wrote {options.plot}")
