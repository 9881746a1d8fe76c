"""Forecast a chaotic far-infrared laser (Santa Fe set A) with Lorenz's equations plus a network."""

from __future__ import annotations

import copy
import math
import warnings

import numpy as np
import torch
from torch import Tensor, nn

import torchda as da
from experiments.common import Experiment, data_folder, panels, print_table

TRAINING, PAST, FUTURE = 1000, 30, 16
#: The variance of a measurement, in counts², which sets the scale of the learned variances.
NOISE = 4.0
SOLVER = da.LevenbergMarquardt()


def logarithms(*values: float) -> nn.Parameter:
    return nn.Parameter(torch.tensor(values, dtype=torch.float64).log())


class LorenzHaken(nn.Module):
    """Lorenz's tendency per sample, for the field x, the polarization y and the inversion z.

    The variables are scaled so that steady lasing is (±1, ±1, 1) at any parameters. So a fit cannot
    shrink the state, and with it the model errors, by raising the scale of the intensity.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_rates = logarithms(0.43, 2.0, 14.0, 0.25)  # time scale, σ, ρ - 1, β

    def forward(self, state: Tensor) -> Tensor:
        (x, y, z), (speed, sigma, pump, beta) = state.unbind(-1), self.log_rates.exp()
        return speed * torch.stack(
            [sigma * (y - x), x - y + pump * x * (1 - z), beta * (x * y - z)], -1
        )


class Correction(nn.Module):
    """A tendency from a small network. Like the physics, it is blind to the field's sign."""

    def __init__(self, generator: torch.Generator, width: int = 6) -> None:
        super().__init__()
        first = torch.randn(4, width, generator=generator, dtype=torch.float64)
        self.first, self.bias = nn.Parameter(0.5 * first), nn.Parameter(0 * first[0])
        self.last = nn.Parameter(first.new_zeros(width, 3))

    def forward(self, state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        features = torch.stack([x * x - 1, x * y - 1, 0.3 * y * y - 1, 4 * (z - 1)], -1)
        rates = torch.tanh(features @ self.first + self.bias) @ self.last
        return rates * torch.stack([0.1 * x, 0.3 * x, torch.full_like(z, 0.02)], -1)


class Intensity(nn.Module):
    """a x² + b, in counts."""

    def __init__(self) -> None:
        super().__init__()
        self.log_terms = logarithms(60.0, 2.0)

    def forward(self, state: Tensor) -> Tensor:
        a, b = self.log_terms.exp()
        return a * state[..., :1] ** 2 + b


class Forecaster(nn.Module):
    """Assimilates ``PAST`` values with a weak constraint, and runs on for ``FUTURE`` more."""

    def __init__(self) -> None:
        super().__init__()
        self.model: nn.Module = da.Integrator(LorenzHaken(), dt=1.0, substeps=2)
        self.intensity = Intensity()
        self.log_model_error = logarithms(1e-3, 1e-2, 1e-4)

    def problem(self, past: Tensor, first_guess: Tensor) -> da.WeakConstraint:
        observations = da.Observations(past[..., None], range(PAST), NOISE, self.intensity)
        q, background = self.log_model_error.exp(), past.new_tensor([0.0, 0.0, 1.0])
        return da.WeakConstraint(
            self.model, observations, background, [4.0, 9.0, 0.1], q, first_guess=first_guess
        )

    def forecast(self, analysis: Tensor) -> Tensor:
        return self.intensity(da.rollout(self.model, analysis[..., -1, :], FUTURE))[..., 1:, 0]

    @torch.no_grad()
    def analogs(self, past: Tensor, count: int) -> Tensor:
        """Return the stretches of free runs that look most like each window, as first guesses.

        The intensity does not show where the field changes sign, and each choice is a minimum.
        """
        starts = past.new_ones(400, 3)
        starts[:, 0] = torch.linspace(1.5, 2.0, len(starts))
        runs = da.rollout(self.model, starts, 150)[:, 20:].unfold(1, PAST, 1).flatten(0, 1).mT
        looks = self.intensity(runs)[..., 0].clamp(min=0).sqrt().nan_to_num(1e3, 1e3).float()
        parts = past.sqrt().float().split(256)
        return runs[torch.cat([torch.cdist(p, looks).topk(count, largest=False)[1] for p in parts])]


@torch.no_grad()
def analyze(experiment: Experiment, forecaster: Forecaster, past: Tensor, starts: int) -> Tensor:
    """Solve all windows from several first guesses in one batch, and keep the best of each."""
    problem = forecaster.problem(past[:, None], forecaster.analogs(past, starts))
    solution = experiment.solve(
        problem, SOLVER, ftol=1e-6, max_iterations=60, history=False, progress=False
    )
    return solution.x[torch.arange(len(past)), solution.cost.nan_to_num(math.inf).argmin(1)]


def train(experiment: Experiment, forecaster: Forecaster, windows: Tensor, epochs: int) -> None:
    """Lower the forecast error, by gradients through the analyses."""
    past, future = windows.split([PAST, FUTURE], 1)
    optimizer = torch.optim.Adam(forecaster.parameters(), lr=0.02, betas=(0.8, 0.99))
    batches = math.ceil(len(windows) / 160)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * batches)
    for epoch in range(epochs):
        # Each solve starts where the window's last one ended, and now and then from scratch.
        if epoch % 10 == 0:
            guesses = analyze(experiment, forecaster, past, 4)
        for rows in torch.randperm(len(windows), generator=experiment.generator).chunk(batches):
            problem = forecaster.problem(past[rows], guesses[rows])
            solution = da.solve(problem, SOLVER, ftol=1e-7, max_iterations=60, differentiable=True)
            guesses[rows] = solution.x.detach()
            errors = (forecaster.forecast(solution.x) - future[rows]).square().mean(1)
            optimizer.zero_grad()
            # The logarithm keeps the few windows that hold a collapse from ruling the fit.
            (errors + NOISE).log().mean().backward()
            nn.utils.clip_grad_norm_(forecaster.parameters(), 1.0)
            optimizer.step()
            schedule.step()


def main() -> None:
    experiment = Experiment(__doc__)
    series = torch.tensor(np.loadtxt(data_folder("laser") / "santafe_a.txt"))
    strides, epochs = ((8, 150), (0, 1)) if experiment.quick else ((1, 1), (10, 25))
    parts = zip((series[:TRAINING], series[TRAINING:]), strides, strict=True)
    training, held_out = (part.unfold(0, PAST + FUTURE, stride) for part, stride in parts)
    past, future = held_out.split([PAST, FUTURE], 1)

    physics = Forecaster()
    forecasts = {"climatology": series[:TRAINING].mean().expand_as(future)}
    with warnings.catch_warnings():
        # A few windows run out of iterations. They give no gradient, and are scored as they are.
        warnings.simplefilter("ignore", da.ConvergenceWarning)
        train(experiment, physics, training, epochs[0])
        hybrid = copy.deepcopy(physics)
        hybrid.model = da.Hybrid(hybrid.model, Correction(experiment.generator))
        for name, forecaster in (("physics alone", physics), ("hybrid", hybrid)):
            train(experiment, forecaster, training, epochs[1])
            with torch.no_grad():
                forecasts[name] = forecaster.forecast(analyze(experiment, forecaster, past, 4))

    squares = {name: (f - future).square().nan_to_num(math.inf) for name, f in forecasts.items()}
    errors = {name: square.mean(1).sqrt() for name, square in squares.items()}
    print_table(
        f"RMS error in counts over {FUTURE} values, in {len(past):,} held-out windows",
        ["forecast", "median", "90th percentile", "mean"],
        ([name, e.median(), e.quantile(0.9), e.mean()] for name, e in errors.items()),
    )
    rates = physics.model.tendency.log_rates.exp().tolist()
    fitted = *rates[:2], rates[2] + 1, rates[3], *physics.intensity.log_terms.exp().tolist()
    print_table("Physics alone, as fitted", ["time scale", "σ", "ρ", "β", "a", "b"], [fitted])

    figure, ((left, middle, right),) = panels(1, 3)
    shown = errors["physics alone"].argsort()[3 * len(past) // 4]
    left.plot(range(1 - PAST, FUTURE + 1), held_out[shown], "k.-", lw=0.5)
    for color, name in enumerate(forecasts):
        style, leads = {"color": f"C{color}", "label": name}, range(1, FUTURE + 1)
        left.plot(leads, forecasts[name][shown], color=f"C{color}")
        middle.plot(leads, squares[name].sqrt().median(0).values, **style)
        right.semilogx(errors[name].sort().values, torch.linspace(0, 1, len(past)), **style)
    left.set(xlabel="samples ahead", ylabel="counts", title="a hard window (black: measured)")
    middle.set(xlabel="samples ahead", ylabel="median absolute error (counts)", ylim=(0, None))
    right.set(xlabel="RMS error (counts)", ylabel="share of windows below")
    right.legend(loc="lower right", fontsize="small")
    experiment.save(figure, "laser")


if __name__ == "__main__":
    main()
