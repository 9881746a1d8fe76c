"""The data that a problem was given by member or by step, as tensors by name.

``Solution.given`` returns them, and a saved file keeps them, as it holds no problem.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchda.covariance.per_step import StepCovariance, by_step
from torchda.problems.base import Problem
from torchda.problems.record import Record
from torchda.problems.window import Window


def given_data(problem: Problem | None) -> dict[str, Tensor]:
    """Return them on the flat batch, each ``(members or 1, ...)``."""
    if not isinstance(problem, Window):
        return {}
    found: dict[str, Tensor | None] = {}
    if (inputs := problem.inputs) is not None:
        found["inputs"] = inputs[:, min(problem.first_row, inputs.shape[1] - 1) :]
    found |= {f"parameters.{name}": values for name, values in _parameters(problem)}
    for name in ("background", "model_error"):
        if (cov := getattr(problem, f"{name}_cov", None)) is not None:
            cov = by_step(cov, 1)
            if cov.cov.exact is not None:
                std = _std(cov, problem.background)
                found[f"{name}_std"] = std if cov.varies else std[:, 0]
    instruments = problem.instruments[: len(problem.observations)]
    for index, instrument in enumerate(instruments):
        if instrument.positions is not None:  # ``points`` has them, without their stencils
            continue
        prefix = "observations" if len(instruments) == 1 else f"observations{index}"
        found |= {f"{prefix}.{k}": v for k, v in _rows(problem, instrument.record).items()}
    return {name: tensor.detach() for name, tensor in found.items() if tensor is not None}


def _parameters(problem: Window) -> Iterator[tuple[str, Tensor]]:
    if problem.given_values is not None:
        yield from problem.given.unpack(problem.given_values).items()
    if problem.parameter_means is not None:
        means = problem.estimate.unpack(problem.parameter_means)
        yield from ((name, mean) for name, mean in means.items() if not mean.isnan().any())


def _rows(problem: Window, record: Record) -> dict[str, Tensor | None]:
    """Return an instrument's tables, if it has a period or more than its values varies."""
    cov, positions = record.cov, record.positions
    tables = {
        "times": None if positions is None else problem.time(positions),
        "std": row_std(record),
        "inputs": record.inputs,
        "operator": record.matrices,
    }
    if record.period is not None:
        lengths = [length or torch.nan for length in record.period]
        tables["period"] = torch.tensor([lengths], dtype=torch.float64, device="cpu")
    if all(table is None for table in tables.values()):
        return {}
    std = tables["std"]
    # A constant R that is not diagonal may be too large to be formed.
    if std is None and by_step(cov, 1).variances() is not None:
        std = _std(by_step(cov, 1), record.values)
    if std is not None:
        tables["std"] = torch.where(record.values.isnan(), torch.nan, std)
    if isinstance(cov, StepCovariance) and cov.variances() is None:
        tables["cov"] = cov.matrices(record.values)
    if positions is None:
        tables["steps"] = torch.tensor([record.steps], device="cpu")
    return {"values": record.values, **tables}


def row_std(record: Record) -> Tensor | None:
    """Return each value's standard deviation, ``(members or 1, S, p)``, if it differs by row."""
    return _std(record.cov, record.values) if isinstance(record.cov, StepCovariance) else None


def _std(cov: StepCovariance, like: Tensor) -> Tensor:
    """Return the root of the diagonal, ``(members or 1, T or 1, n)``, for vectors as ``like``."""
    return cov.diagonals(like).detach().sqrt().expand(-1, -1, like.shape[-1])
