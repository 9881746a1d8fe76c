"""Identify the cascaded tanks of Schoukens et al. from one record, and simulate the other."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchda as da
from experiments.common import Experiment, data_folder, panels, print_table, read_reference

RATES = ["k1", "k2", "k3", "k4", "k5", "c"]
PERIOD, BRIM, ERROR = 4.0, 10.0, 0.15


class Tanks(nn.Module):
    """Two levels, of which the upper spills into the lower. The sensor has the offset ``c``."""

    dt = PERIOD

    def __init__(self) -> None:
        super().__init__()
        for name, value in zip(RATES, [0.05, 0.05, 0.05, 0.05, 0.5, 0.0], strict=True):
            self.register_parameter(name, nn.Parameter(torch.tensor(value, dtype=torch.float64)))

    def step(self, x: Tensor, pump: Tensor, added: Any = (0, 0)) -> Tensor:
        (a, b), (root_a, root_b) = x.unbind(-1), x.clamp(min=1e-6).sqrt().unbind(-1)
        a = a + PERIOD * (self.k4 * pump - self.k1 * root_a) + added[0]
        b = b + PERIOD * (self.k2 * root_a - self.k3 * root_b) + added[1]
        b = b + self.k5 * (a - BRIM).relu()
        return torch.stack([a.clamp(max=BRIM), torch.minimum(b, BRIM - self.c)], -1)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.step(x, u[:, 0])

    def sensor(self, x: Tensor) -> Tensor:
        return x[:, 1:] + self.c


def network(inputs: int, hidden: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, outputs, bias=False)
    return nn.Sequential(*layers).double()


class HybridTanks(Tanks):
    """A network of the two levels is added to each step."""

    prior_variance = 1.0

    def __init__(self) -> None:
        super().__init__()
        self.flows = network(2, 4, 2)

    def correction(self, x: Tensor) -> Tensor:
        levels = torch.cat([x[:, :1], x[:, 1:] + self.c], -1)
        return 0.05 * self.flows((levels - 6) / 3)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.step(x, u[:, 0]) + self.correction(x)


class RefinedTanks(HybridTanks):
    """The network acts below the brims, the sensor is curved, and the pump lags and splashes.

    This form and its prior had the least error on blocks left out of the estimation record.
    """

    prior_variance = 0.1

    def __init__(self) -> None:
        super().__init__()
        self.curve = network(1, 2, 1)
        self.pump = nn.Parameter(torch.zeros(2, dtype=torch.float64))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        (now, before), (upper, lower) = u.unbind(-1), self.correction(x).unbind(-1)
        lag, splash = 1.5 * self.pump[0] * (before - now), 0.05 * self.pump[1] * (now - 3)
        return self.step(x, now, (upper + lag, lower + splash))

    def sensor(self, x: Tensor) -> Tensor:
        level = super().sensor(x)
        return level + 0.1 * (BRIM - level) * self.curve((level - 6) / 3)


def read(folder: Path) -> tuple[Tensor, Tensor]:
    """Return the pump's present and last voltage, and the level, for estimation and then test."""
    table = np.loadtxt(folder / "dataBenchmark.csv", delimiter=",", skiprows=1, usecols=range(4))
    pump, levels = torch.tensor(table).T[..., None].split(2)
    return torch.cat([pump, torch.cat([pump[:, :1], pump[:, :-1]], 1)], -1), levels


def fit_overflow(pump: Tensor, levels: Tensor, generator: torch.Generator) -> da.Solution:
    """The brims put minima close together, so fit again from 16 starts around the first fit."""
    model = Tanks()
    observations = da.Observations(levels, range(len(levels)), 1.0, model.sensor)

    def fit(start: Any, rates: dict[str, Tensor]) -> da.Solution:
        options: dict[str, Any] = {"estimate": RATES, "inputs": pump, "parameters": rates}
        return da.solve(
            da.StrongConstraint(model, observations, start, **options), backend="native"
        )

    def around(value: Tensor) -> Tensor:
        return value * (1 + 0.003 * torch.randn(16, *value.shape, generator=generator))

    first = fit([5.0, 5.0], {})
    return fit(around(first.x), {name: around(value) for name, value in first.parameters.items()})


def hybrid(
    model: HybridTanks,
    pump: Tensor,
    levels: Tensor,
    physics: da.Solution,
    starts: int,
    generator: torch.Generator,
) -> da.StrongConstraint:
    """Go on from the best fit of the ``physics``, with a batch of random first weights."""
    best = physics.cost.argmin()
    rates = {name: values[best] for name, values in physics.parameters.items()}
    weights = {name: p for name, p in model.named_parameters() if name not in RATES}
    guesses = {
        name: (0.5 if ".0." in name else 0.01) * torch.randn(starts, *p.shape, generator=generator)
        for name, p in weights.items()
    }
    return da.StrongConstraint(
        model,
        da.Observations(levels, range(len(levels)), std=ERROR, operator=model.sensor),
        physics.x[best],
        estimate=dict.fromkeys(RATES) | dict.fromkeys(weights, model.prior_variance),
        inputs=pump,
        parameters=rates | dict.fromkeys(weights, 0.0),
        parameter_guess=guesses,
    )


@torch.no_grad()
def simulate(model: Tanks, fit: da.Solution, pump: Tensor) -> Tensor:
    """Return each member's free runs on both records, ``(members, 2, samples, 1)``."""
    runs = []
    for member, start in enumerate(fit.x):
        for name, values in fit.parameters.items():
            model.get_parameter(name).copy_(values[member])
        states = da.rollout(model, start.expand(2, 2), pump.shape[1] - 1, inputs=pump)
        runs.append(model.sensor(states.flatten(0, 1)).view(2, -1, 1))
    return torch.stack(runs)


def main() -> None:
    experiment, folder = Experiment(__doc__), data_folder("tanks")
    pump, levels = read(folder)
    reference = read_reference(folder / "reference.json")

    physics = fit_overflow(pump[0], levels[0], torch.Generator().manual_seed(0))
    beside = f", reference {reference['overflow']['half_sse']:.5f}" if reference else ""
    print(f"Overflow model: cost {physics.cost.min():.5f}{beside}")
    fits = {"overflow": (Tanks(), physics)}
    for name, model in {"hybrid": HybridTanks(), "refined": RefinedTanks()}.items():
        starts = 2 if experiment.quick else 8
        problem = hybrid(model, pump[0], levels[0], physics, starts, experiment.generator)
        fits[name] = model, experiment.solve(problem, da.LevenbergMarquardt(), backend="native")

    figure, axes = panels(2, 1, sharex=True)
    figure.set_size_inches(10, 6)
    seconds, rows = PERIOD * torch.arange(levels.shape[1]), []
    for name, (model, fit) in fits.items():
        runs, best = simulate(model, fit, pump), int(fit.cost.argmin())
        errors = (runs - levels).square().mean((2, 3)).sqrt()
        rows.append([name, *errors[best], errors[:, 1].min(), errors[:, 1].max()])
        for panel, run in zip(axes.flat, runs[best], strict=True):
            panel.plot(seconds, run, label=name, linewidth=1)
    header = ["model", "estimation", "test", "lowest of all starts", "highest"]
    print_table("RMS error of a free run (V), for the start with the least cost", header, rows)

    for panel, record, title in zip(axes.flat, levels, ["estimation", "test"], strict=True):
        panel.plot(seconds, record, "k.", markersize=1.5, label="measured")
        panel.set(ylabel="lower level (V)", title=f"{title} record")
    axes[0, 0].legend(ncols=4)
    axes[1, 0].set_xlabel("seconds")
    experiment.save(figure, "tanks")


if __name__ == "__main__":
    main()
