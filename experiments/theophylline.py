"""Fit a one-compartment model to 12 subjects in one call, each with its own dose and times."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import torchda as da
from experiments.common import (
    Experiment,
    data_folder,
    panels,
    print_columns,
    print_table,
    read_reference,
)

NAMES = ["log_ke", "log_ka", "log_clearance"]
SUBJECTS, SAMPLES, DT = 12, 11, 0.02


class Absorption(nn.Module):
    """The tendency of the dose left in the gut, and of the concentration in the blood."""

    def __init__(self) -> None:
        super().__init__()
        for name, value in zip(NAMES, [-2.5, 0.5, -3.0], strict=True):
            self.register_parameter(name, nn.Parameter(torch.tensor(value, dtype=torch.float64)))

    def forward(self, x: Tensor) -> Tensor:
        gut, blood = x.unbind(-1)
        ke, ka, clearance = self.log_ke.exp(), self.log_ka.exp(), self.log_clearance.exp()
        return torch.stack([-ka * gut, ka * ke / clearance * gut - ke * blood], -1)


def read(folder: Path) -> tuple[Tensor, Tensor, Tensor]:
    """Return the doses, ``(12,)``, and the hours and concentrations, ``(12, 11)``."""
    table = np.loadtxt(folder / "Theoph.csv", delimiter=",", skiprows=1, usecols=(3, 4, 5))
    doses, hours, levels = torch.tensor(table).view(SUBJECTS, SAMPLES, 3).unbind(-1)
    return doses[:, 0], hours, levels


def problem(
    doses: Tensor,
    hours: Tensor,
    levels: Tensor,
    std: Tensor | float,
    shared: list[str] | None = None,
) -> da.StrongConstraint:
    """The initial state is known: the whole dose is in the gut."""
    observations = da.Observations(levels[..., None], times=hours, std=std, operator=[1])
    start = torch.stack([doses, torch.zeros_like(doses)], -1)
    model = da.Integrator(Absorption(), DT)
    return da.StrongConstraint(model, observations, start, 0.0, estimate=NAMES, shared=shared)


def columns(values: dict[str, Tensor]) -> Tensor:
    return torch.stack([values[name] for name in NAMES], -1)


def main() -> None:
    experiment, folder = Experiment(__doc__), data_folder("theophylline")
    doses, hours, levels = read(folder)
    reference = read_reference(folder / "reference.json")

    # As R's nls does, take each subject's error from its residuals.
    fit = experiment.solve(problem(doses, hours, levels, 1.0))
    std = (2 * fit.cost / (SAMPLES - len(NAMES))).sqrt()
    fit = experiment.solve(problem(doses, hours, levels, std[:, None, None]))
    ours, errors = columns(fit.parameters), columns(fit.parameter_std)
    header = ["subject", *(label for name in NAMES for label in (name, "std"))]
    rows = torch.stack([ours, errors], -1).flatten(1)
    print_table("Estimates", header, ([i + 1, *row] for i, row in enumerate(rows)))
    print(f"\n{int(fit.converged.sum())} of {SUBJECTS} converged, on {fit.backend}")
    if reference:
        subjects = reference["R"]["subjects"]
        x, se = (levels.new_tensor([subject[key] for subject in subjects]) for key in ("x", "se"))
        print(f"Largest gap to R's estimates: {(ours - x).abs().max():.1e}")
        print(f"Largest relative gap to R's errors: {(errors / se - 1).abs().max():.1e}")

    pooled = experiment.solve(problem(doses, hours, levels, 1.0, shared=NAMES))
    residual_std = (2 * pooled.cost.sum() / (levels.numel() - len(NAMES))).sqrt()
    ours, errors = columns(pooled.parameters)[0], residual_std * columns(pooled.parameter_std)[0]
    theirs = reference and reference["R"]["pooled"]["x"]
    table = ("", NAMES), ("estimate", ours), ("R's", theirs), ("std", errors)
    print_columns("One set of parameters for all", table)
    line = f"\nPooled: the sum of squares is {2 * pooled.cost.sum():.4f}"
    if theirs:
        line += f", and the gap to R {(ours - ours.new_tensor(theirs)).abs().max():.1e}"
    print(line)

    figure, axes = panels(3, 4, sharex=True, sharey=True)
    curves = fit.trajectory[..., 1]
    for i, panel in enumerate(axes.flat):
        panel.plot(DT * torch.arange(curves.shape[1]), curves[i], label="fit")
        panel.errorbar(hours[i], levels[i], std[i].item(), fmt="k.", label="samples ± 1 std")
        panel.set_title(f"subject {i + 1}: {doses[i]:.2f} mg/kg")
    axes[0, 0].legend()
    figure.supxlabel("hours after the dose")
    figure.supylabel("concentration (mg/l)")
    experiment.save(figure, "theophylline")


if __name__ == "__main__":
    main()
