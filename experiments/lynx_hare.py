"""Fit Lotka-Volterra to the Hudson's Bay Company's lynx and hare pelts, 1900-1920 (Hewitt)."""

from __future__ import annotations

import csv

import numpy as np
import torch
from torch import Tensor

import torchda as da
from experiments.common import Experiment, data_folder, panels, print_columns, read_reference

RATES = ["alpha", "beta", "gamma", "delta"]
NAMES = [*RATES, "hare0", "lynx0"]
STEPS_PER_YEAR = 100


def problem(log_pelts: Tensor, variance: float) -> da.StrongConstraint:
    """Pose the fit to ``(..., years, 2)`` logarithms of hare and lynx pelts, with no prior."""
    model = da.models.LotkaVolterra(dt=1 / STEPS_PER_YEAR)
    steps = STEPS_PER_YEAR * torch.arange(log_pelts.shape[-2])
    observations = da.Observations(log_pelts, steps, variance, operator=torch.log)
    return da.StrongConstraint(model, observations, [30, 4], estimate=RATES, start_time=1900)


def table(rates: dict[str, Tensor], state: Tensor) -> Tensor:
    """Return ``(..., 6)`` in the order of ``NAMES``."""
    return torch.cat([torch.stack([rates[name] for name in RATES], -1), state], -1)


def main() -> None:
    experiment, folder = Experiment(__doc__), data_folder("lynx_hare")
    _, lynx, hare = np.loadtxt(folder / "hudson-bay-lynx-hare.csv", delimiter=",", skiprows=3).T
    log_pelts = torch.tensor(np.stack([hare, lynx], -1)).log()
    reference = read_reference(folder / "reference_least_squares.json")

    fit = experiment.solve(problem(log_pelts, 1.0))
    beside = f", reference {reference['cost_half_rss']:.8f}" if reference else ""
    print(f"cost {fit.cost:.8f}{beside}, on {fit.backend}")
    print_columns(
        "With unit weights",
        [
            ("", NAMES),
            ("estimate", table(fit.parameters, fit.x)),
            ("reference", reference and reference["estimate"]),
            ("std", table(fit.parameter_std, fit.std)),
            ("reference", reference and reference["se_unit_obs_variance"]),
        ],
    )

    # The residuals say how large the errors really are.
    variance = 2 * float(fit.cost) / (log_pelts.numel() - len(NAMES))
    fit = experiment.solve(problem(log_pelts, variance))
    copies = log_pelts.expand(50 if experiment.quick else 1000, -1, -1)
    perturbed = da.perturb(copies, variance, generator=experiment.generator)
    refits = experiment.solve(problem(perturbed, variance))
    draws = table(refits.parameters, refits.x)[refits.converged]
    mean = sd = None
    if (path := folder / "reference_posterior.csv").exists():
        posterior = {row["parameter"]: row for row in csv.DictReader(path.read_text().splitlines())}
        mean, sd = ([float(posterior[name][key]) for name in NAMES] for key in ("mean", "sd"))
    print_columns(
        f"{len(draws)} of {len(copies)} perturbed refits converged, error std {variance**0.5:.4f}",
        [
            ("", NAMES),
            ("refit mean", draws.mean(0)),
            ("posterior mean", mean),
            ("refit sd", draws.std(0)),
            ("posterior sd", sd),
            ("linearized std", table(fit.parameter_std, fit.std)),
        ],
    )

    figure, axes = panels(1, 1)
    figure.set_size_inches(8, 3.6)
    da.plot.analysis(fit, axes[0, 0], names=["hare", "lynx"])
    axes[0, 0].set(
        xlabel="year", ylabel="pelts (thousands), fit ± 2 std", xticks=range(1900, 1921, 5)
    )
    experiment.save(figure, "lynx_hare")


if __name__ == "__main__":
    main()
