"""What a model gets at each step beside its state: the time, the inputs and its member's values.

Whatever walks through a window asks the problem's ``Timeline``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchda.core.tensors import as_index, as_real, take


def as_inputs(value: Any, name: str = "inputs") -> Tensor:
    """Return a user's inputs as ``(..., K, m)``, all finite."""
    inputs = as_real(value, name)
    if inputs.ndim < 2 or 0 in inputs.shape:
        raise ValueError(
            f"{name} has shape {tuple(inputs.shape)}, but must be (..., K, m): K rows of m values. "
            f"For one series pass {name}[:, None], and for constants {name}[None]"
        )
    if not inputs.isfinite().all():
        *member, row, column = place = (~inputs.isfinite()).nonzero()[0].tolist()
        whose = f" of member {member[0] if len(member) == 1 else tuple(member)}" if member else ""
        raise ValueError(
            f"{name} must be finite, but it is {float(inputs.detach()[tuple(place)])} in row "
            f"{row}, column {column}{whose}. Fill the gap: an input is needed at every step"
        )
    return inputs


@dataclass(frozen=True, eq=False)
class Timeline:
    """Step k starts at the model time ``start_time + k * dt``, and has a row of ``inputs``."""

    dt: float = 1.0
    start_time: float = 0.0
    #: ``(members or 1, K, m)``. A single row holds at every step.
    inputs: Tensor | None = None
    #: ``(members or 1, q)``: the values of parameters that are given per member and not estimated.
    given: Tensor | None = None
    #: The row of ``inputs`` that holds at step 0.
    first_row: int = 0

    def __post_init__(self) -> None:
        if not math.isfinite(self.start_time):
            raise ValueError(f"start_time must be finite, but it is {self.start_time}")

    def time(self, step: int | Tensor) -> Any:
        """Return the time at a step, or at a tensor of steps."""
        return self.start_time + step * self.dt

    def times(self, steps: Sequence[int], like: Tensor) -> Tensor:
        """Return the times at ``steps``, ``(S,)``, in the type of ``like``."""
        lacks_double = like.device.type == "mps"
        index = as_index(steps, torch.device("cpu") if lacks_double else like.device)
        exact = self.time(index.double())
        times: Tensor = exact.to(like.device, like.dtype)
        return times

    def inputs_at(self, steps: Sequence[int]) -> Tensor:
        """Return the rows at ``steps``, ``(members or 1, S or 1, m)``. Past the end, the last."""
        assert self.inputs is not None
        count = self.inputs.shape[1]
        if count == 1:
            return self.inputs
        if self.first_row == 0 and steps == range(count):
            return self.inputs
        rows = (as_index(steps, self.inputs.device) + self.first_row).clamp(max=count - 1)
        return self.inputs.index_select(1, rows)

    def require_inputs(self, steps: int, name: str = "inputs") -> None:
        """Raise unless there is a row for each of the first ``steps`` steps."""
        needed = self.first_row + steps
        if self.inputs is not None and 1 < self.inputs.shape[-2] < needed:
            raise ValueError(
                f"{name} has {self.inputs.shape[-2]:,} rows, but {needed:,} steps need one each: "
                f"row k holds from step k to k + 1. Its shape is (..., K, m), with K = 1 for "
                "constants"
            )

    def starting_at(self, step: int) -> Timeline:
        """Return the timeline whose step 0 is this one's ``step``."""
        return replace(self, start_time=self.time(step), first_row=self.first_row + step)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Timeline:
        tables = {"inputs": self.inputs, "given": self.given}
        changed: dict[str, Any] = {k: change(v) for k, v in tables.items() if v is not None}
        return replace(self, **changed)

    def select(self, members: Tensor | None) -> Timeline:
        """Return the timeline of these members."""
        return self._map(lambda table: take(table, members))

    def to(self, device: torch.device, dtype: torch.dtype) -> Timeline:
        return self._map(lambda table: table.to(device, dtype))
