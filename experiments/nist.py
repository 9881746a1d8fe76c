"""NIST's nonlinear regression problems from both starts, with no options, beside SciPy's."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor, exp

import torchda as da
from experiments.common import Experiment, data_folder, print_table


def _wave(x: Tensor, period: Tensor | float, a: Tensor, b: Tensor) -> Tensor:
    return a * (2 * math.pi * x / period).cos() + b * (2 * math.pi * x / period).sin()


def _bump(x: Tensor, height: Tensor, center: Tensor, width: Tensor) -> Tensor:
    return height * exp(-(((x - center) / width) ** 2))


# Each takes the parameters b, and then the predictors.
MODELS: dict[str, Callable[..., Tensor]] = {
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + _wave(x, 12, *b[1:3]) + _wave(x, *b[3:6]) + _wave(x, *b[6:]),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": lambda b, x: b[0] * exp(-b[1] * x) + _bump(x, *b[2:5]) + _bump(x, *b[5:]),
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos3": lambda b, x: b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
}


class Regression(NamedTuple):
    residual: Callable[[Tensor], Tensor]
    starts: np.ndarray  #: ``(2, n)``
    certified: np.ndarray
    certified_std: np.ndarray


def read(path: Path) -> Regression:
    rows = re.findall(r"^ *b\d+ *=(.*)$", path.read_text(), re.MULTILINE)
    table = np.array([row.split() for row in rows], float).T
    y, *predictors = torch.tensor(np.loadtxt(path, skiprows=60)).T
    y = y.log() if path.stem == "Nelson" else y

    def residual(b: Tensor) -> Tensor:
        return MODELS[path.stem](b.split(1, 1), *predictors) - y

    return Regression(residual, table[:2], table[2], table[3])


def digits(estimate: np.ndarray, certified: np.ndarray) -> float:
    """Return the correct digits of the worst parameter, up to the 11 that are certified."""
    return float(-np.log10(np.abs(estimate / certified - 1).max().clip(1e-11, 1)) + 0)


def main() -> None:
    experiment, rows = Experiment(__doc__), []
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in list(MODELS)[: 2 if experiment.quick else None]:
        residual, starts, certified, _ = read(data_folder("nist") / f"{name}.dat")
        ours = experiment.solve(da.LeastSquares(residual, starts))
        for i, start in enumerate(starts):
            peer = least_squares(lambda b, f=residual: f(torch.tensor(b)[None])[0].numpy(), start)
            found = digits(ours.x[i].numpy(), certified), digits(peer.x, certified)
            rows.append(
                [name, i + 1, *found, ours.iterations[i], da.Status(int(ours.status[i])).name]
            )
    print_table(
        "Correct digits", ["problem", "start", "ours", "SciPy", "iterations", "status"], rows
    )
    ours, peer = (sum(row[column] >= 6 for row in rows) for column in (2, 3))
    print(f"\nSix digits in {ours} of {len(rows)} runs; SciPy's defaults in {peer}.")


if __name__ == "__main__":
    main()
