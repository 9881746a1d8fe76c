"""Anitescu, Zeng and Constantinescu's runs on Burgers' equation, and multiple shooting on them.

Single shooting is run as in the paper, and set beside the true minimizer. Multiple shooting is then
run at 1, 10 and 100 times the paper's time step.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import torch

import torchda as da
from experiments.benchmarks.peers.live_tensors import peak_tensor_bytes
from experiments.common import Experiment, panels, print_table

NAMES = {"lbfgs": "L-BFGS", "broyden": "Broyden"}


def burgers(
    steps: int,
    n: int = 500,
    courant: float = 1e-3,
    viscosity: float = 0.01,
    q: float = 1.0,
    seed: int = 0,
) -> Callable[[], da.WeakConstraint]:
    """Draw the paper's data for dt = ``courant`` dx, and return what builds their problem.

    Q is ``q`` dt² diag(2, 1, ..., 1, 2). The paper's 100 I is read as the inverse of B and of R.
    """
    generator = torch.Generator().manual_seed(seed)
    model = da.models.Burgers(n, courant / (n + 1), viscosity=viscosity)
    start = torch.sin(torch.pi * model.grid)
    first_guess = da.perturb(start, 0.01, generator=generator)
    with torch.no_grad():
        truth = da.rollout(model, start, steps)
    points = list(range(9, n, 10))
    seen = da.observe(truth, range(0, steps + 1, 10), 0.01, points, generator=generator)
    variances = torch.full_like(start, q * model.dt**2)
    variances[[0, -1]] *= 2

    def build() -> da.WeakConstraint:
        return da.WeakConstraint(
            model, seen, start, 0.01, variances, steps=steps, first_guess=first_guess
        )

    return build


def states_held(build: Callable[[], da.WeakConstraint], solver: Any, iterations: int) -> float:
    """Measure the peak of live tensors while a problem is built and solved, in states.

    The observations exist before, and are not counted. Memory does not grow with iterations.
    """
    peak, solution = peak_tensor_bytes(
        lambda: da.solve(
            build(),
            solver,
            backend="eager",
            max_iterations=iterations,
            history=False,
            progress=False,
        )
    )
    return peak / (8 * solution.problem.n)


def distance(solution: da.Solution, other: da.Solution) -> float:
    """Return the largest difference between two trajectories, holding neither."""
    pairs = zip(solution.stream(), other.stream(), strict=True)
    return max(float((a - b).abs().max()) for a, b in pairs)


def full_space_step(solution: da.Solution) -> float:
    """Return how far one gradient step on J moves a solution of ``burgers``, by plain autograd.

    The unknowns are the whitened first state and model errors. There the Hessian is at least the
    identity, so a full step goes at least as far as the minimizer: this overestimates the error.
    """
    problem, x = solution.problem.to("cpu"), solution.x.cpu()
    model, seen, start = problem.model, problem.observations[0], problem.background
    spread = torch.full_like(x, model.dt)
    spread[:, [0, -1]] *= 2**0.5
    spread[0] = 0.1

    def run(white: torch.Tensor) -> torch.Tensor:
        first, *errors = white * spread
        states = [start + first]
        for error in errors:
            states.append(model(states[-1]) + error)
        return torch.cat(states)

    with torch.no_grad():
        white = (x - torch.cat([start, model(x[:-1])])) / spread
    misfit = (run(white.requires_grad_())[seen.steps][:, seen.operator] - seen.values) / 0.1
    (gradient,) = torch.autograd.grad((white.square().sum() + misfit.square().sum()) / 2, white)
    with torch.no_grad():
        return float((run(white - gradient) - x).abs().max())


def surfaces(experiment: Experiment, name: str, runs: dict[str, torch.Tensor], end: float) -> None:
    """Draw trajectories ``(steps + 1, n)`` over space and the times up to ``end``, on one scale."""
    figure, axes = panels(1, len(runs), sharey=True)
    lowest, highest = (float(f(torch.stack([*runs.values()]))) for f in (torch.min, torch.max))
    for axis, (title, states) in zip(axes.flat, runs.items(), strict=True):
        look = {"origin": "lower", "aspect": "auto", "vmin": lowest, "vmax": highest}
        image = axis.imshow(states.numpy(force=True), extent=(0, 1, 0, end), **look)
        axis.set(title=title, xlabel="x")
    axes[0, 0].set_ylabel("t")
    figure.colorbar(image, ax=axes, label="u")
    experiment.save(figure, name)


@torch.no_grad()
def viscosities(experiment: Experiment, n: int) -> None:
    """Figure 4.1: the equation's own solution from sin(πx), up to t = 1."""
    runs, steps = {}, 2 * (n + 1)
    for viscosity in (0.01, 0.1, 0.5, 1.0):
        model = da.models.Burgers(n, 1 / steps, viscosity=viscosity)
        runs[f"μ = {viscosity:g}"] = da.rollout(model, torch.sin(torch.pi * model.grid), steps)
    surfaces(experiment, "anitescu_viscosities", runs, 1.0)


def single(
    experiment: Experiment, n: int, runs: list[tuple[str, int, int]], iterations: int
) -> None:
    """Figures 4.2 to 4.8: each run is a method, a number of steps and a memory."""
    # A short window has the same peak, which the benchmark measures at full length.
    short = burgers(2, n)
    lengths = sorted({steps for _, steps, _ in runs})
    problems = {steps: burgers(steps, n, seed=experiment.options.seed)() for steps in lengths}
    best = {steps: experiment.solve(problem, da.Shooting()) for steps, problem in problems.items()}
    figure, axes = panels(2, 3)
    first = problems[lengths[0]]
    with torch.no_grad():
        solutions = {"Burgers' equation": da.rollout(first.model, first.background[0], first.steps)}
    rows = []
    for method, steps, memory in runs:
        solver = da.Shooting(1, method, memory)
        solution = experiment.solve(problems[steps], solver, max_iterations=iterations)
        if steps == lengths[0] and NAMES[method] not in solutions:
            solutions[NAMES[method]] = solution.x
        cost, residual = solution.history.cost, solution.history.residual_norm
        fall, excess = cost[0] / solution.cost, solution.cost / best[steps].cost
        held = states_held(short, solver, 2)
        status = da.Status(int(solution.status)).name
        away = distance(solution, best[steps])
        rows.append([NAMES[method], steps, memory, fall, excess, away, held, status])
        row, label = axes[int(steps > lengths[0])], f"N = {steps}, p = {memory}"
        (line,) = row[int(method == "broyden")].semilogy(cost / cost[0], label=label)
        line.axes.axhline(best[steps].cost / cost[0], color=line.get_color(), ls=":", lw=1)
        if method == "broyden":
            row[2].semilogy(residual / residual[0], label=label)
    titles = ("L-BFGS: J (dotted: minimum)", "Broyden: J (dotted: minimum)", "Broyden: |θ|")
    for axis, title in zip(axes.flat, titles * 2, strict=True):
        axis.set(title=title, xlabel="trial steps", ylabel="over its first value")
        axis.legend(fontsize="small")
    experiment.save(figure, "anitescu_single")
    surfaces(experiment, "anitescu_solutions", solutions, first.steps * first.dt)
    header = ["solver", "N", "p", "fall of J", "J / minimum", "distance", "states held", "status"]
    print_table(f"Single shooting, {iterations} trial steps", header, rows)


def multiple(experiment: Experiment, n: int, steps: int, factors: list[int]) -> None:
    figure, axes = panels(1, 1)
    rows = []
    for factor in factors:
        build = burgers(steps, n, 1e-3 * factor, seed=experiment.options.seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*more than the trajectory")  # the table says so
            solution = experiment.solve(build(), da.Shooting())
            history = solution.history
            segments = int(history.segments.max())
            held = states_held(build, da.Shooting(segments), 0 if experiment.quick else 1)
        status = da.Status(int(solution.status)).name
        error = full_space_step(solution)
        work = [solution.iterations, history.inner_iterations.sum()]
        rows.append([factor, segments, *work, error, held, held / (steps + 1), status])
        axes[0, 0].semilogy(history.residual_norm, marker="o", label=f"{factor} × dt")
    axes[0, 0].set(title="Multiple shooting", xlabel="Newton steps", ylabel="residual norm")
    axes[0, 0].legend()
    experiment.save(figure, "anitescu_multiple")
    header = ["dt / paper's", "segments", "Newton steps", "GMRES products", "full-space step"]
    header += ["states held", "of a trajectory", "status"]
    print_table(f"Multiple shooting, N = {steps}", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--iterations", type=int, default=20, help="of single shooting")
    parser.add_argument("--part", choices=["single", "multiple"], help="run only this")
    experiment = Experiment(__doc__, parser)
    options, quick = experiment.options, experiment.quick
    n, (first, *longer) = (20, [10, 20]) if quick else (500, [700, 800, 900, 1000, 1100])
    if options.part != "multiple":
        viscosities(experiment, n)
        runs = [(method, first, p) for method in NAMES for p in ([2] if quick else [2, 4, 6, 8])]
        runs += [(method, N, p) for method, p in [("lbfgs", 6), ("broyden", 4)] for N in longer]
        single(experiment, n, runs, 3 if quick else options.iterations)
    if options.part != "single":
        multiple(experiment, n, first, [100] if quick else [1, 10, 100])


if __name__ == "__main__":
    main()
