"""Fit the six rates of Boehm et al.'s stiff model of STAT5, which span ten orders of magnitude."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchda as da
from experiments.common import Experiment, data_folder, panels, print_columns, read_reference

RATES = [
    "Epo_degradation_BaF3",
    "k_exp_hetero",
    "k_exp_homo",
    "k_imp_hetero",
    "k_imp_homo",
    "k_phos",
]
OUTPUTS = ["pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel"]
INITIAL = [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0]
VOLUMES, SPECIFICITY, BOUND, DT = 0.45 / 1.4, 0.107, 5.0, 2.5


class Dimerization(nn.Module):
    """The tendency of two monomers, and of their three dimers outside and inside the nucleus."""

    def __init__(self) -> None:
        super().__init__()
        self.log_rates = nn.Parameter(torch.tensor([-2, -2, -2, -2, 0, 4], dtype=torch.float64))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        decay, out_mixed, out_alike, in_mixed, in_alike, binding = 10**self.log_rates
        a, b, aa, ab, bb, naa, nab, nbb = x.unbind(-1)
        g = binding * 1.25e-7 * torch.exp(-decay * t)
        rates = [
            -g * a * (2 * a + b) + VOLUMES * (2 * out_alike * naa + out_mixed * nab),
            -g * b * (2 * b + a) + VOLUMES * (2 * out_alike * nbb + out_mixed * nab),
            g * a * a - in_alike * aa,
            g * a * b - in_mixed * ab,
            g * b * b - in_alike * bb,
            in_alike * aa / VOLUMES - out_alike * naa,
            in_mixed * ab / VOLUMES - out_mixed * nab,
            in_alike * bb / VOLUMES - out_alike * nbb,
        ]
        return torch.stack(rates, -1)


def percentages(x: Tensor) -> Tensor:
    """The phosphorylated shares of A and of B, and the share of A in both."""
    a, b, aa, ab, bb = x[..., :5].unbind(-1)
    active_a, active_b = ab + 2 * SPECIFICITY * aa, ab + 2 * (1 - SPECIFICITY) * bb
    all_a, all_b = active_a + SPECIFICITY * a, active_b + (1 - SPECIFICITY) * b
    return 100 * torch.stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)], -1)


class Data(NamedTuple):
    minutes: Tensor  #: ``(16,)``
    values: Tensor  #: ``(16, 3)``
    std: Tensor  #: ``(3,)``


def read(folder: Path) -> Data:
    def table(kind: str) -> list[dict[str, str]]:
        with (folder / f"{kind}_Boehm_JProteomeRes2014.tsv").open() as file:
            return list(csv.DictReader(file, delimiter="\t"))

    rows = table("measurementData")
    series = [[row for row in rows if row["observableId"] == name] for name in OUTPUTS]
    minutes = [float(row["time"]) for row in series[0]]
    values = [[float(row["measurement"]) for row in rows] for rows in zip(*series, strict=True)]
    nominal = {row["parameterId"]: float(row["nominalValue"]) for row in table("parameters")}
    std = [nominal[f"sd_{name}"] for name in OUTPUTS]
    return Data(*(torch.tensor(part, dtype=torch.float64) for part in (minutes, values, std)))


def problem(data: Data, starts: Tensor | None = None, substeps: int = 1) -> da.StrongConstraint:
    """The initial state is known. ``starts``, ``(..., 6)``, replace the model's own rates."""
    return da.StrongConstraint(
        da.Integrator(Dimerization(), DT, scheme="rosenbrock", substeps=substeps),
        da.Observations(data.values, times=data.minutes, std=data.std, operator=percentages),
        background=INITIAL,
        background_cov=0.0,
        estimate=["log_rates"],
        parameter_guess=None if starts is None else {"log_rates": starts},
        parameter_bounds={"log_rates": (-BOUND, BOUND)},
    )


def main() -> None:
    experiment, folder = Experiment(__doc__), data_folder("stat5")
    data, reference = read(folder), read_reference(folder / "reference.json")
    fit = experiment.solve(problem(data))
    theirs = reference and reference["fit"]["x_log10"]
    columns = ("", RATES), ("estimate", fit.parameters["log_rates"]), ("SciPy's", theirs)
    print_columns("log10 of the rates", columns)
    beside = f", reference {reference['fit']['half_chi2']:.4f}" if reference else ""
    print(f"\nhalf chi-square {fit.cost:.4f}{beside}")
    print(
        f"{int(fit.converged)} of 1 converged in {int(fit.iterations)} iterations, on {fit.backend}"
    )

    figure, axes = panels(1, 3, sharex=True)
    curves = percentages(fit.trajectory)
    for i, panel in enumerate(axes.flat):
        panel.plot(DT * torch.arange(len(curves)), curves[:, i], label="fit")
        panel.errorbar(data.minutes, data.values[:, i], data.std[i].item(), fmt="k.", label="data")
        panel.set(title=OUTPUTS[i], xlabel="minutes")
    axes[0, 0].legend()
    experiment.save(figure, "stat5")


if __name__ == "__main__":
    main()
