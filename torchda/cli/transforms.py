"""The ``transform`` of a run file's observations, for ``job``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.files.reading import LabeledObservations
from torchda.observations import operator_function

TRANSFORMS = {"log": torch.log, "sqrt": torch.sqrt}


@dataclass(frozen=True)
class Transformed:
    """An operator followed by a function, for errors that are Gaussian after that function."""

    function: Callable[[Tensor], Tensor]
    #: ``None``, indices or a matrix. ``Labels`` looks through to it.
    linear_part: Tensor | None

    def __call__(self, x: Tensor) -> Tensor:
        operator = self.linear_part
        if operator is not None and operator.is_floating_point():
            operator = operator.to(x)
        return self.function(operator_function(operator)(x.flatten(1)))


def apply_transform(found: LabeledObservations, name: str) -> None:
    """Apply a function to the observed values and to the operator, in place."""
    if name not in TRANSFORMS:
        raise ValueError(f"transform must be one of {list(TRANSFORMS)}, but it is {name!r}")
    if found.grid is not None:
        raise ValueError("has both transform and position: keep one")
    if found.period is not None:
        raise ValueError("has both transform and period: keep one")
    operator = found.operator
    if not (operator is None or isinstance(operator, Tensor)):
        raise ValueError("transform needs an operator of indices or a matrix")
    values = TRANSFORMS[name](found.values)
    if (lost := ~values.isfinite() & found.values.isfinite()).any():
        *row, column = index = lost.nonzero()[0].tolist()
        time = found.times[tuple(row[-found.times.ndim :])]
        raise ValueError(
            f"{found.names[column]!r} is {found.values[tuple(index)]:g} at the time "
            f"{time}, which has no {name}. List it in missing, or drop transform",
        )
    found.values, found.operator = values, Transformed(TRANSFORMS[name], operator)
