"""What every solver of a linearized problem returns, and what a ``Search`` judges a step by."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Direction(NamedTuple):
    """A step s, with g and H the undamped gradient and Hessian. The rest are ``(batch,)``."""

    step: Tensor
    slope: Tensor  #: gᵀs
    decrease: Tensor  #: the fall of the damped quadratic; -gᵀs / 2 for its exact minimizer
    gradient_norm: Tensor
    step_norm: Tensor
    magnitude: Tensor  #: |diag(H)^(1/2) x|, or an estimate: it sets the level of rounding
    singular: Tensor  #: 1 where a direction was left out because H is rank-deficient, else 0

    @classmethod
    def exact(
        cls,
        step: Tensor,
        gradient: Tensor,
        magnitude: Tensor,
        singular: Tensor | None = None,
        slope: Tensor | None = None,
    ) -> Direction:
        """Describe the minimizer of the damped quadratic.

        ``slope`` gives gᵀs where the plain product would cancel, or g and s differ in their units.
        """
        slope = (gradient * step).sum(1) if slope is None else slope
        return cls(
            step,
            slope,
            decrease=-slope / 2,
            gradient_norm=gradient.norm(dim=1),
            step_norm=step.norm(dim=1),
            magnitude=magnitude,
            singular=torch.zeros_like(slope) if singular is None else singular,
        )
