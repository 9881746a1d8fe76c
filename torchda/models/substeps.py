"""Decide how many substeps one call of a ``Stepper`` takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torchda.core.refinement import Refinement, current_refinement, refining
from torchda.core.tensors import as_count
from torchda.core.warning import warn

Substeps = int | Literal["auto"]
#: Takes a number of substeps, of a step that is divided into so many, by a scheme.
Advance = Callable[[int, int, str], Tensor]

#: The most substeps that ``"auto"`` takes.
MAX_SUBSTEPS = 16_384
#: Outside a solve, the relative change of a step's result at which halving stops.
TOLERANCE, EULER_TOLERANCE = 1e-6, 1e-4


class TimeStepWarning(UserWarning):
    """A result depends on the time step: it is too coarse, or its scheme is unstable there."""

    def __init__(self, message: str = "") -> None:  # the inherited one has no signature to inspect
        super().__init__(message)


def as_substeps(value: Any) -> Substeps:
    """Return a user's ``substeps``."""
    if not isinstance(value, str):
        return as_count(value, "substeps", minimum=1)
    if value != "auto":
        raise ValueError(f'substeps must be a positive integer or "auto", but it is {value!r}')
    return "auto"


def in_substeps(advance: Advance, x: Tensor, substeps: Substeps, scheme: str) -> Tensor:
    """Advance ``x`` by one step, in as many substeps as the model and its caller ask for."""
    refinement = None if torch.compiler.is_compiling() else current_refinement()
    if refinement is None:
        count = _settled_count(advance, x, scheme) if substeps == "auto" else substeps
        return advance(count, count, scheme)
    count, parts = refinement.count(substeps), refinement.parts
    if parts is None:
        return advance(count, count, scheme)
    division = parts * count if refinement.first_only else parts
    with refining(Refinement(refinement.auto, refinement.factor)):
        return advance(parts, division, refinement.scheme or scheme)


@torch.no_grad()
def _settled_count(advance: Advance, x: Tensor, scheme: str) -> int:
    """Double the substeps until the result of no finite row changes, and return their number."""
    tolerance = EULER_TOLERANCE if scheme == "euler" else TOLERANCE
    tolerance = max(tolerance, 100 * torch.finfo(x.dtype).eps)
    size, given = x.abs(), x.isfinite().all(-1, keepdim=True)
    count, coarse = 1, advance(1, 1, scheme)
    while count < MAX_SUBSTEPS:
        count *= 2
        fine = advance(count, count, scheme)
        scale = size.maximum(fine.abs())
        scale = scale + 1e-3 * scale.amax(-1, keepdim=True)  # a variable may pass through 0
        settled = ((fine - coarse).abs() <= tolerance * scale) & fine.isfinite()
        if (settled | ~given).all():
            return count
        coarse = fine
    warn(
        f'substeps="auto" reached its limit of {MAX_SUBSTEPS:,}, and the step has not settled: use '
        'a smaller dt, a scheme of higher order, or scheme="rosenbrock" if the model is stiff',
        TimeStepWarning,
    )
    return count
