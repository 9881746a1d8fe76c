"""The inner stopping rules of Lawless and Nichols, on shallow water over an obstacle."""

from __future__ import annotations

import itertools

import torch

import torchda as da
from experiments.common import Experiment, panels, print_table

MAX_LOOPS = 12
CRITERIA = [("C1", 0.1), ("C2", 0.1), ("C3", 0.1)]
TOLERANCES = [("C3", 0.01), ("C3", 0.1), ("C3", 0.5), ("C3", 0.9)]
#: The paper's outer loops, by noise, half resolution and rule, where its text gives them.
PAPER = {
    (0.0, False, "C2", 0.1): "12",
    (0.0, False, "C3", 0.01): "5",
    (0.0, False, "C3", 0.1): "5",
    (0.0, False, "C3", 0.5): "6",
    (0.0, False, "C3", 0.9): "12",
    (0.05, False, "C1", 0.1): "5",
    (0.05, False, "C2", 0.1): "12",
    (0.05, False, "C3", 0.1): "6",
    (0.0, True, "C2", 0.1): "12",
}
#: Each figure's noise, whether its inner loop is at half resolution, and its rules.
FIGURES = {
    2: (0.0, False, CRITERIA),
    3: (0.05, False, CRITERIA),
    4: (0.0, False, TOLERANCES),
    5: (0.05, False, TOLERANCES),
    6: (0.1, False, TOLERANCES),
    7: (0.0, True, CRITERIA),
    8: (0.05, True, CRITERIA),
}


def twin(
    noise: float, members: int, generator: torch.Generator, steps: int = 50, points: int = 200
) -> tuple[da.StrongConstraint, torch.Tensor]:
    """Return the problem and the true states. ``noise`` is relative to each field's mean."""
    model = da.models.ShallowWater(points)
    fields = model.initial_state().view(2, points)
    truth = da.rollout(model, fields.flatten(), steps)
    std = noise * fields.mean(1).repeat_interleave(points)
    errors = std * torch.randn(members, *truth.shape, generator=generator, dtype=truth.dtype)
    observations = da.Observations(truth + errors, range(steps + 1), cov=1.0)
    return da.StrongConstraint(model, observations, fields.roll(points // 4, 1).flatten()), truth


def assimilate(experiment, problem, half: bool, criterion: str, tolerance: float) -> da.Solution:
    model, coarse = problem.model, {}
    if half:  # as in the paper, the gradient too comes from the coarse model
        coarse = {"model": da.models.ShallowWater(model.points // 2), "exact_gradient": False}
        coarse |= {"restrict": model.restrict, "prolong": model.prolong}
    solver = da.GaussNewton(step=da.ConjugateGradient(tolerance, criterion, **coarse))
    loops = 2 if half and experiment.quick else MAX_LOOPS
    return experiment.solve(problem, solver, gtol=tolerance, max_iterations=loops, progress=False)


def summary(problem, solution: da.Solution, truth: torch.Tensor) -> list[float]:
    """Return medians: outer and inner loops, the last gradient, its largest jump, and the error."""
    history = solution.history
    ends = (history.inner_ratio * history.gradient_norm)[:, :-1]
    jump = (history.gradient_norm[:, 1:] / ends).nan_to_num(0).amax(1)
    error = (solution.x - truth[0]).square().mean(1).sqrt()
    gradient = problem.gradient(solution.x).norm(dim=1)
    columns = solution.iterations, history.inner_iterations.sum(1), gradient, jump, error
    return [column.double().quantile(0.5).item() for column in columns]


def draw_convergence(experiment, number: int, solutions: dict[str, da.Solution]) -> None:
    """Plot the first member at every inner iteration, with a circle where an outer loop starts."""
    figure, axes = panels(1, 2)
    for axis, name in zip(axes[0], ("inner_cost", "inner_gradient_norm"), strict=True):
        for label, solution in solutions.items():
            table = solution.history[name][0]
            ran = table.isfinite()
            starts = (ran.flatten().cumsum(0).view_as(ran)[:, 0] - 1)[ran[:, 0]]
            axis.semilogy(table[ran], "-o", markevery=starts.tolist(), mfc="none", label=label)
        axis.set(xlabel="Inner and outer iterations", ylabel=name.replace("_", " ").capitalize())
    axes[0, 0].legend()
    noise, half, _ = FIGURES[number]
    figure.suptitle(f"Figure {number}: {noise:.0%} noise" + ", half resolution" * half)
    experiment.save(figure, f"lawless-nichols-{number}")


def draw_truth(experiment, truth: torch.Tensor) -> None:
    figure, axes = panels(1, 2)
    for step in (0, len(truth) - 1):
        for axis, field, name in zip(axes[0], truth[step].chunk(2), ("u", "φ"), strict=True):
            axis.plot(torch.arange(len(field)) * 2 / len(field), field, label=f"Step {step}")
            axis.set(xlabel="x (m)", ylabel=name)
    axes[0, 0].legend()
    experiment.save(figure, "lawless-nichols-1")


def theorem_bound(problem, solution: da.Solution) -> tuple[float, float]:
    """Return |(JᵀJ)⁻¹ Q| at the first member's solution, and the inner ratio that it allows."""
    x, first, h = solution.x[0], problem.select([0]), 1e-7
    inverse = solution.covariance()[0]
    units, columns = torch.eye(len(x), dtype=x.dtype), []
    gradient = first.gradient(x)
    for part in units.split(20):
        copies = first.select([0] * len(part))
        columns.append((copies.gradient(x + h * part) - gradient) / h)
    nonlinearity = torch.linalg.matrix_norm(inverse @ torch.cat(columns) - units, 2).item()
    return nonlinearity, (1 - nonlinearity) / (1 + nonlinearity)


def main() -> None:
    experiment = Experiment(__doc__)
    members, size = (2, (3, 20)) if experiment.quick else (8, (50, 200))
    twins = {
        noise: twin(noise, members if noise else 1, experiment.generator, *size)
        for noise in (0.0, 0.05, 0.1)
    }
    draw_truth(experiment, twins[0.0][1])
    solutions = {}
    for number, (noise, half, rules) in FIGURES.items():
        for rule in rules:
            if (noise, half, *rule) not in solutions:
                solutions[noise, half, *rule] = assimilate(experiment, twins[noise][0], half, *rule)
        drawn = {
            f"{name}, ε = {value}": solutions[noise, half, name, value] for name, value in rules
        }
        if number == 2 or not experiment.quick:
            draw_convergence(experiment, number, drawn)

    header = [
        "Rule",
        "ε",
        "Outer",
        "Inner",
        "Last |∇J|",
        "Largest jump",
        "RMS error",
        "Paper, outer",
    ]
    for (noise, half), keys in itertools.groupby(sorted(solutions), lambda key: key[:2]):
        problem, truth = twins[noise]
        rows = [[*k[2:], *summary(problem, solutions[k], truth), PAPER.get(k, "")] for k in keys]
        print_table(f"{noise:.0%} noise" + ", half resolution" * half, header, rows)

    rows = []
    for noise, (problem, _) in twins.items():
        solution = solutions[noise, False, "C3", 0.1]
        ratio = solution.history.inner_ratio[0].nan_to_num(0).max()
        rows.append([f"{noise:.0%}", *theorem_bound(problem, solution), ratio])
    header = ["Noise", "|(JᵀJ)⁻¹ Q|", "Ratio allowed", "Largest ratio of C3, ε = 0.1"]
    print_table("Theorem 1, at the solution", header, rows)


if __name__ == "__main__":
    main()
