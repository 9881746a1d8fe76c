"""Learn what one-scale Lorenz-96 lacks, from noisy observations of a two-scale truth's slow part.

The truth has 8 slow and 256 fast variables, with F = 20, h = 1, b = c = 10.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchda as da
from experiments.common import Experiment, panels, print_table

SLOW, FAST, FORCING = 8, 32, 20.0
#: The model's step. Every second one is observed, with this error variance.
DT, EVERY, NOISE = 0.025, 2, 0.25
#: In model steps: what is assimilated, what training forecasts beyond that, and one time unit.
WINDOW, AHEAD, LEAD = 10, 10, 40
#: The variances of the first observation as a background, which says little, and of a model step.
BACKGROUND, MODEL_ERROR = 25.0, 0.01


def coupling(state: Tensor) -> Tensor:
    """Return the fast variables' part of the slow tendency, which the physics lacks."""
    return -state[..., SLOW:].unflatten(-1, (SLOW, FAST)).sum(-1)


def two_scale(state: Tensor) -> Tensor:
    x, y = state[:, :SLOW], state[:, SLOW:]
    slow = (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + FORCING + coupling(state)
    fast = 100 * (y.roll(1, 1) - y.roll(-2, 1)) * y.roll(-1, 1) - 10 * y
    return torch.cat([slow, fast + x.repeat_interleave(FAST, 1)], 1)


class Closure(nn.Module):
    """One small network, which gives each variable's missing tendency from its own value."""

    def __init__(self, generator: torch.Generator, width: int = 4) -> None:
        super().__init__()
        first, bias = torch.randn(2, width, generator=generator, dtype=torch.float64)
        self.first, self.bias = nn.Parameter(first), nn.Parameter(0.5 * bias)
        self.last, self.offset = nn.Parameter(0 * first), nn.Parameter(0 * first[0])

    def forward(self, x: Tensor) -> Tensor:
        return 4 * (
            torch.tanh((x / 8)[..., None] * self.first + self.bias) @ self.last + self.offset
        )


def past(values: Tensor) -> tuple[da.Observations, Tensor, float]:
    """Return the observations, background and its variance for windows that start ``values``."""
    steps = range(0, WINDOW + 1, EVERY)
    return da.Observations(values[:, : len(steps)], steps, NOISE), values[:, 0], BACKGROUND


def end_to_end(model: nn.Module, values: Tensor, epochs: int, generator: torch.Generator) -> None:
    """Lower the misfit of forecasts from strong-constraint analyses, through the solver."""
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    guesses, later = values[:, 0].clone(), range(WINDOW + EVERY, WINDOW + AHEAD + 1, EVERY)
    for _ in range(epochs):
        for rows in torch.randperm(len(values), generator=generator).chunk(4):
            problem = da.StrongConstraint(
                model, *past(values[rows]), steps=WINDOW + AHEAD, first_guess=guesses[rows]
            )
            solution = da.solve(problem, da.LevenbergMarquardt(), differentiable=True)
            guesses[rows] = solution.x.detach()
            optimizer.zero_grad()
            (solution.states(later) - values[rows, -len(later) :]).square().mean().backward()
            optimizer.step()
        schedule.step()


def alternating(model: nn.Module, values: Tensor, epochs: int, solve: Callable) -> None:
    """Estimate the model errors with a weak constraint, regress them away, and repeat."""
    observations, guess = da.Observations(values, range(0, WINDOW + AHEAD + 1, EVERY), NOISE), None
    for _ in range(epochs):
        given = model, observations, values[:, 0], BACKGROUND, 4 * MODEL_ERROR
        guess = solve(da.WeakConstraint(*given, first_guess=guess), ftol=1e-6).trajectory
        optimizer = torch.optim.LBFGS(
            model.correction.parameters(), max_iter=8, line_search_fn="strong_wolfe"
        )

        def errors(states: Tensor = guess, optimizer: torch.optim.Optimizer = optimizer) -> Tensor:
            optimizer.zero_grad()
            loss = (model(states[:, :-1]) - states[:, 1:]).square().mean() / MODEL_ERROR
            loss.backward()
            return loss

        optimizer.step(errors)


@torch.no_grad()
def simulate(runs: int, steps: int, spin_up: int, generator: torch.Generator) -> Tensor:
    """Return independent runs of the truth at the model's steps, ``(runs, steps + 1, 264)``."""
    start = torch.randn(runs, SLOW * (1 + FAST), generator=generator, dtype=torch.float64)
    start[:, :SLOW], start[:, SLOW:] = 4 + 5 * start[:, :SLOW], 0.1 * start[:, SLOW:]
    truth = da.Integrator(two_scale, DT, substeps=10)
    return da.rollout(truth, da.spin_up(truth, start, spin_up), steps)


def main() -> None:
    experiment = Experiment(__doc__)
    generator, length = experiment.generator, WINDOW + LEAD
    runs, windows, spin_up, epochs = (8, 1, 10, 1) if experiment.quick else (64, 8, 120, 20)
    truth = simulate(2 * runs, windows * length, spin_up, generator)
    measured = da.perturb(truth[:, ::EVERY, :SLOW], NOISE, generator=generator)

    def cut(series: Tensor, steps: int, every: int) -> Tensor:
        return series.unfold(1, steps // every + 1, length // every).flatten(0, 1).mT

    # The first half of the runs is for training, which sees only what was measured.
    training = cut(measured[:runs], WINDOW + AHEAD, EVERY)
    held_out, target = cut(measured[runs:], length, EVERY), cut(truth[runs:, :, :SLOW], length, 1)

    def physics() -> nn.Module:
        return da.models.Lorenz96(SLOW, DT, forcing=FORCING).requires_grad_(False)

    models = {
        "physics alone": physics(),
        "physics, forcing learned": physics().requires_grad_(),
        "hybrid, end to end": da.Hybrid(physics(), Closure(generator)),
        "hybrid, alternating": da.Hybrid(physics(), Closure(generator)),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.ConvergenceWarning)  # such a window gives no gradient
        for name in ("physics, forcing learned", "hybrid, end to end"):
            end_to_end(models[name], training, epochs, generator)
        alternating(models["hybrid, alternating"], training, epochs, experiment.solve)

    @torch.no_grad()
    def error(model: nn.Module, start: Tensor) -> Tensor:
        return (da.rollout(model, start, LEAD) - target[:, WINDOW:]).square().mean((0, 2)).sqrt()

    curves, rows, factors = {}, [], [1] if experiment.quick else [0.3, 1, 3, 10]
    for name, model in models.items():
        # Each model gets the Q that suits it best, so that none loses by a poor choice.
        problems = (da.WeakConstraint(model, *past(held_out), f * MODEL_ERROR) for f in factors)
        found = [error(model, experiment.solve(problem).trajectory[:, -1]) for problem in problems]
        curves[name] = curve = min(found, key=lambda errors: errors[-1])
        gain = 100 * (1 - curve[-1] / curves["physics alone"][-1])
        rows.append([name, curve[0], curve[-1], gain, error(model, target[:, WINDOW])[-1]])
    header = ["model", "analysis", "forecast", "below the physics (%)", "forecast from the truth"]
    title = f"RMS error at one time unit in {len(target)} held-out windows"
    print_table(f"{title}; the climate's std is {target.std():.3g}", header, rows)

    figure, ((left, right),) = panels(1, 2)
    sample, x = truth[runs:].flatten(0, 1)[::40], torch.linspace(-10, 17, 100).double()
    right.plot(sample[:, :SLOW], coupling(sample), ".", color="0.75", ms=1)
    for color, (name, curve) in enumerate(curves.items()):
        left.plot(DT * torch.arange(LEAD + 1), curve, label=name)
        model = models[name]
        added = model.correction(x) if isinstance(model, da.Hybrid) else model.forcing - FORCING
        right.plot(x, added.detach().expand_as(x), color=f"C{color}")
    left.set(xlabel="lead (time units)", ylabel="RMS forecast error")
    right.set(xlabel="slow variable", ylabel="added tendency (gray: the truth's)")
    left.legend(fontsize="small")
    experiment.save(figure, "two_scale")


if __name__ == "__main__":
    main()
