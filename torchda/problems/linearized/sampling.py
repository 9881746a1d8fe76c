"""The posterior's standard deviations, from random draws and with no matrix.

Analyses call this for ``sample_std``. Each draw is one solve by conjugate gradients.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchda.core.activity import counted
from torchda.core.memory import pieces
from torchda.core.tensors import draw_seed
from torchda.linalg.krylov import Iterate, conjugate_gradient, dot
from torchda.problems.base import Objective
from torchda.problems.linearized.quadratic import Quadratic, jacobi

#: The relative error allowed in a draw, far below that of the sample.
_ACCURACY = 1e-3
_MAX_ITERATIONS = 5000
#: Draws of a small problem share a batch of about this many numbers.
_BATCH_NUMBERS = 2**15


def sampled_std(
    objective: Objective,
    z: Tensor,
    samples: int,
    generator: torch.Generator | None,
    to_user: Callable[[Tensor, Tensor], Tensor] = lambda draws, members: draws,
) -> Tensor:
    """Return the root mean square of draws from the posterior about ``z``, ``(members, width)``.

    A draw is H⁻¹ (Jᵀ a + prior b) for white noises a and b, and so has the covariance H⁻¹. All
    members get the same noises. ``to_user`` is the linear map, given rows of unknowns and their
    members, to what is reported. What the data do not determine gets infinity. Draws leave the
    unknowns with equal bounds in place.
    """
    objective.engine.require_unchanged()
    seed = draw_seed(generator)
    parts = []
    for members in counted(pieces(len(z), objective.product_bytes(), z.device)):
        width = len(members) * (z.shape[1] + objective.outputs)
        copies = max(1, min(samples, _BATCH_NUMBERS // width))
        rows = members.repeat(copies)
        sampler = _Sampler(Quadratic(objective, z[rows], rows), copies, seed)
        total = z.new_zeros(())
        for done in counted(range(0, samples, copies)):
            draws = to_user(sampler.draw(), rows).unflatten(0, (copies, -1))
            total = total + draws[: samples - done].square().sum(0)
        std = (total / samples).sqrt()
        if not objective.definite:
            null = to_user(sampler.null_component(), rows)[: len(members)]
            std = std.masked_fill(null != 0, torch.inf)
        parts.append(std)
    return torch.cat(parts)


class _Sampler:
    """Draws for a quadratic whose rows are ``copies`` repeats of some members."""

    def __init__(self, quadratic: Quadratic, copies: int, seed: int) -> None:
        self.quadratic, self.copies, self.prior = quadratic, copies, quadratic.objective.prior
        self.generator = torch.Generator(quadratic.z.device).manual_seed(seed)
        self.fixed = quadratic.objective.fixed(quadratic.members)
        self.precondition = quadratic.preconditioner
        #: Whether every unknown has a white prior, so that H needs no preconditioner.
        self.whitened = self.precondition is None and quadratic.objective.definite
        if self.precondition is None and not self.whitened:
            self.precondition = jacobi(quadratic.diagonal)

    def _free(self, v: Tensor) -> Tensor:
        return v if self.fixed is None else v.masked_fill(self.fixed, 0)

    def _noise(self, width: int) -> Tensor:
        z = self.quadratic.z
        rows = [z.new_empty(width).normal_(generator=self.generator) for _ in range(self.copies)]
        return torch.stack(rows).repeat_interleave(len(z) // self.copies, 0)

    def _done(self, inner: Iterate) -> Tensor:
        if self.whitened:  # H ≥ I, so the residual bounds the error
            return inner.norm <= _ACCURACY * dot(inner.x, inner.x).sqrt()
        rounded = inner.norm <= torch.finfo(inner.x.dtype).eps ** 0.6 * inner.first_norm
        if getattr(self.precondition, "bounds_inverse", False):
            return rounded | (inner.norm <= _ACCURACY)  # it bounds each error, in units of its std
        return rounded

    def _solve(self, rhs: Tensor) -> Iterate:
        precondition = self.precondition
        end = conjugate_gradient(
            lambda v: self._free(self.quadratic.product(v, self.prior)),
            self._free(rhs),
            self._done,
            _MAX_ITERATIONS,
            None if precondition is None else lambda v: self._free(precondition(v)),
            natural_norm=True,
        )
        if end.unfinished.any():
            warnings.warn(
                f"a draw did not converge in {_MAX_ITERATIONS} iterations, so the sampled std may "
                "be too small: the problem is very ill-conditioned",
                RuntimeWarning,
                stacklevel=2,
            )
        return end

    def draw(self) -> Tensor:
        data = self.quadratic.linear.pull(self._noise(self.quadratic.objective.outputs))
        return self._solve(data + self.prior * self._noise(len(self.prior))).x

    def null_component(self) -> Tensor:
        """Return the part of a random vector in the Hessian's null space, or zero."""
        probe = self._free(self._noise(len(self.prior)))
        diagonal = self.quadratic.diagonal
        unit = diagonal.rsqrt().where(diagonal > 0, 1)
        end = self._solve(self.quadratic.product(probe * unit, self.prior))
        null = probe * unit - end.x
        threshold = torch.finfo(probe.dtype).eps ** 0.25
        return null.where((null.abs() > threshold * unit) & ~end.unfinished[:, None], 0)
