"""The tables and figures of Bergou, Gratton and Vicente: noisy Rosenbrock, and LM-EnKS."""

from __future__ import annotations

import torch
from torch import Tensor

import torchda as da
from experiments.common import Experiment, panels, print_table
from experiments.ensemble_setups import bergou_lorenz63, rosenbrock

#: The guesses of p and the chances of an exact gradient, as options of ``ProbabilisticLM``.
GUESSES = {
    "p = 1": {"probability": 1.0},
    "p̃": {"probability": "chi2"},
    "p_min": {"probability": 5e-3},
    "exact 1/10": {"exact_probability": 1 / 10},
    "exact 1/50": {"exact_probability": 1 / 50},
}
#: The first guess and the options of each variant of ``LMEnKS``.
VARIANTS = {
    "printed, background, p̃": ("background", {"amended": False}),
    "printed, observations, p = 1": ("observations", {"amended": False, "probability": 1.0}),
    "printed, observations, p̃": ("observations", {"amended": False}),
    "amended, background, p = 1": ("background", {"probability": 1.0}),
    "amended, background, p̃": ("background", {}),
}
TABLE_2 = {
    "paper, p = 1": {4: 1.5e5, 40: 1.2e5, 80: 1.2e5, 400: 1.1e5},
    "paper, p̃": {4: 304.7, 40: 65.7, 80: 62.1, 400: 63.1},
}


def costs(solution: da.Solution) -> Tensor:
    """Return the cost at each iteration, with a run that has ended staying where it is."""
    table = solution.history.cost
    return table.where(~table.isnan(), solution.cost[:, None])


def noisy_rosenbrock(experiment: Experiment) -> None:
    runs, most, marks = (20, 100, [1, 10]) if experiment.quick else (1000, None, range(0, 12, 2))
    figure, axes = panels(1, 3)
    rows, errors = [], {}
    for name, options in GUESSES.items():
        solver = da.ProbabilisticLM(noise=10.0, **options)

        def solved(limit: int | None, solver: da.ProbabilisticLM = solver) -> da.Solution:
            # The same seed makes a shorter run the beginning of a longer one.
            generator = torch.Generator().manual_seed(experiment.options.seed)
            problem = rosenbrock(runs)
            return experiment.solve(problem, solver, generator=generator, max_iterations=limit)

        solution = solved(most)
        error = errors[name] = (solution.x - 1).norm(dim=1) / 2**0.5
        deciles = error.quantile(error.new_tensor([0.5, 0.1, 0.9]))
        rows.append([name, *deciles, solution.cost.median(), solution.iterations.median()])
        limits = [2**k for k in marks if most is None or 2**k < most]
        distances = [(solved(limit).x - 1).norm(dim=1).mean() for limit in limits]
        history = solution.history
        running = (~history.cost[:, 1:].isnan()).cumsum(1)
        successes = (100 * history.accepted[:, 1:].cumsum(1) / running).mean(0)
        steps = torch.arange(1, len(successes) + 1)
        axes[0, 0].loglog(steps, costs(solution)[:, 1:].mean(0), label=name)
        axes[0, 1].loglog(limits, distances, marker=".")
        axes[0, 2].semilogx(steps, successes)
    for axis, label in zip(
        axes[0], ("mean cost", "mean error", "successes so far, %"), strict=True
    ):
        axis.set(xlabel="iteration", ylabel=label)
    axes[0, 0].legend()
    header = ["guess", "median relative error", "10%", "90%", "median cost", "median iterations"]
    print_table(f"Table 1: Rosenbrock, {runs} runs", header, rows)
    for other in ("p = 1", "p_min"):
        print(f"p̃ beats {other} in {(errors['p̃'] < errors[other]).double().mean():.0%} of runs")
    experiment.save(figure, "bergou_rosenbrock")


def lm_enks(experiment: Experiment) -> None:
    count, sizes, most = (3, [4, 40], 10) if experiment.quick else (40, [4, 40, 80, 400], 300)
    problems = bergou_lorenz63(count, experiment.generator)
    # The long steps are the paper's model, and its truth.
    least = experiment.solve(problems["truth"], da.LevenbergMarquardt(), check_step=False).cost
    figure, axes = panels(1, len(sizes), sharey=True)
    rows = [[name, *(table[size] for size in sizes)] for name, table in TABLE_2.items()]
    for name, (start, options) in VARIANTS.items():
        rows.append([name])
        for axis, size in zip(axes[0], sizes, strict=True):
            solver, generator = da.LMEnKS(size, **options), experiment.generator
            solution = experiment.solve(
                problems[start], solver, generator=generator, max_iterations=most
            )
            rows[-1].append(f"{solution.cost.median():.4g} ({(solution.cost < 2 * least).sum()})")
            curve = costs(solution).median(0).values
            axis.loglog(torch.arange(1, len(curve) + 1), curve, label=name)
            axis.set(title=f"N = {size}", xlabel="iteration + 1")
    axes[0, 0].set_ylabel("median cost")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    title = (
        f"Table 2: median final cost of {count} problems, and how many end within twice the "
        f"minimum, whose median is {least.median():.1f}"
    )
    print_table(title, ["variant", *(f"N = {size}" for size in sizes)], rows)
    experiment.save(figure, "bergou_lm_enks")


def main() -> None:
    experiment = Experiment(__doc__)
    noisy_rosenbrock(experiment)
    lm_enks(experiment)


if __name__ == "__main__":
    main()
