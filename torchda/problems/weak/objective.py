"""The objective that ``WeakConstraint.bind`` gives to solvers.

It joins the residuals to the direct system, the preconditioner and the analysis, which read them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchda.problems.analysis import Analysis
from torchda.problems.base import Inverse
from torchda.problems.weak.analysis import WeakAnalysis
from torchda.problems.weak.low_rank import LowRankUpdate
from torchda.problems.weak.preconditioner import WeakPreconditioner
from torchda.problems.weak.residuals import WeakResiduals
from torchda.problems.weak.system import ChainSystem, chain_bytes


class WeakObjective(WeakResiduals):
    """The residuals, with the linear algebra that uses their block-bidiagonal Jacobian."""

    def preconditioner(self, z: Tensor, members: Tensor) -> WeakPreconditioner | LowRankUpdate:
        return LowRankUpdate.of(self, z, members) or WeakPreconditioner(self, z, members)

    def direct(self, scaled: bool) -> ChainSystem:
        return ChainSystem(self, scaled)

    def gauss_newton_inverse(self, z: Tensor, held: Tensor | None, direct: bool) -> Inverse:
        if not direct:
            return super().gauss_newton_inverse(z, held, direct)
        members = torch.arange(len(z), device=z.device)
        system = ChainSystem(self, scaled=False)
        system.held = held
        system.linearize(members, z)

        def inverse(force: Tensor, rows: Tensor | None) -> Tensor:
            if rows is None:
                return system.inverse(members, z, force)
            return torch.zeros_like(force).index_copy_(
                0, rows, system.inverse(rows, z[rows], force[rows])
            )

        return inverse

    def theta(self, z: Tensor) -> Tensor:
        return self.decode(z)[1]

    def state_tangent(
        self, z: Tensor, steps: Sequence[int], members: Tensor | None
    ) -> Callable[[Tensor], Tensor]:
        tangent = self.tangent(z, members)

        def push(v: Tensor) -> Tensor:
            x, theta = self.decode(v if tangent is None else tangent.push(v))
            return self.pack(x[:, list(steps)], theta)

        return push

    def direct_bytes(self) -> float:
        return chain_bytes(self)

    def analysis(self, z: Tensor) -> Analysis:
        return WeakAnalysis(self, z)
