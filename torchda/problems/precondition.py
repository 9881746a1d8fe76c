"""The inverse of the Gauss-Newton Hessian, for solving with the true one."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.problems.base import Objective
from torchda.problems.linearized.dense import DenseObjective
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.weak.system import ChainSystem

#: Acts on ``(rows, unknowns)``. Only the rows listed in its second argument need be right.
Inverse = Callable[[Tensor, Tensor | None], Tensor]


def gauss_newton_inverse(
    objective: Objective, z: Tensor, held: Tensor | None, direct: bool
) -> Inverse:
    """Return the product with the inverse at ``z``: exact if ``direct``, or else with no matrix.

    Its entries for the unknowns that ``held`` marks mean nothing.
    """
    members = torch.arange(len(z), device=z.device)
    if direct and isinstance(objective, DenseObjective):
        return _dense(objective, z, held)
    if not (direct and isinstance(objective, WeakObjective)):
        own = objective.preconditioner(z, members)
        return lambda force, _: force if own is None else own(force)
    system = ChainSystem(objective, scaled=False)
    system.held = held
    system.linearize(members, z)

    def inverse(force: Tensor, rows: Tensor | None) -> Tensor:
        if rows is None:
            return system.inverse(members, z, force)
        return torch.zeros_like(force).index_copy_(
            0, rows, system.inverse(rows, z[rows], force[rows])
        )

    return inverse


def _dense(objective: DenseObjective, z: Tensor, held: Tensor | None) -> Inverse:
    # In halves, since the tape is in memory too: then the solve's own peak is not passed.
    halves = torch.arange(len(z), device=z.device).chunk(2 if len(z) >= 64 else 1)
    jacobian = torch.cat([objective.jacobian(z[rows], rows)[1] for rows in halves]).double()
    if held is not None:
        jacobian = jacobian.masked_fill(held[:, None], 0)
    wide = objective.definite and 2 * objective.outputs < z.shape[1]
    gram = jacobian @ jacobian.mT if wide else jacobian.mT @ jacobian
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += 1 if wide else objective.prior
    # The product squares J's condition. A nudge keeps it definite, and costs only iterations.
    diagonal.copy_((diagonal * (1 + len(gram[0]) * 2**-50)).where(diagonal > 0, 1))
    root = torch.linalg.cholesky_ex(gram).L
    identity = torch.ones_like(diagonal[0]).diag()
    factor = torch.linalg.solve_triangular(root, jacobian if wide else identity, upper=False)

    def inverse(force: Tensor, _: Tensor | None) -> Tensor:
        product = ((force.double()[:, None] @ factor.mT) @ factor)[:, 0]
        # (I + JᵀJ)⁻¹ = I - Jᵀ (I + J Jᵀ)⁻¹ J
        return (force - product if wide else product).to(force.dtype)

    return inverse
