"""The direct step of a joint problem, in time linear in the members.

Each member's own unknowns are eliminated, which leaves a small problem in the shared ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.memory import pieces
from torchda.linalg.arrow import Elimination, eliminate, stacked, triangle
from torchda.linalg.direction import Direction
from torchda.problems.base import Objective
from torchda.problems.linearized.dense import MEMORY, DenseObjective
from torchda.problems.shared.layout import Layout
from torchda.problems.system import System
from torchda.problems.weak.residuals import WeakResiduals
from torchda.problems.weak.system import ChainSystem


class Eliminator(ABC):
    """Holds the members' linearizations. Its shared unknowns are a member's, not the joint ones."""

    #: Of each member's cost, and |diag(H)^(1/2) z| of all.
    gradient: Tensor
    magnitude: Tensor
    #: Whether damping follows the scale of the unknowns.
    scaled: bool

    @abstractmethod
    def linearize(self, z: Tensor) -> None:
        """Linearize every member at its row of ``z``."""

    @abstractmethod
    def eliminate(self, damping: Tensor, held: Tensor | None, scaled: bool) -> Elimination:
        """Eliminate the own unknowns. ``rest`` is one triangle, without any whitened prior."""

    @abstractmethod
    def shared_scale(self, rest: Tensor) -> Tensor:
        """Return the squared scale of the shared unknowns, ``(1, shared)``."""

    @abstractmethod
    def singular(self, held: Tensor | None) -> Tensor:
        """Return which members have an own unknown that is not determined, given the shared."""


class DenseEliminator(Eliminator):
    """Keeps R of each member's [J r], with the own columns first."""

    def __init__(self, parts: DenseObjective, layout: Layout, scaled: bool) -> None:
        self.parts, self.layout, self.scaled = parts, layout, scaled and not parts.definite
        self._scale = parts.prior.new_zeros(layout.count, layout.width, dtype=torch.float64)
        self._lanes = parts.engine.allows_kernels()

    def linearize(self, z: Tensor) -> None:
        runs = pieces(len(z), self.parts.direct_bytes(), z.device)
        found = zip(*(self._factored(z[members], members) for members in runs), strict=True)
        self._top, bottoms, self.gradient, diagonal = map(torch.cat, found)
        self._bottom = stacked(bottoms)
        self._scale = diagonal.fmax(MEMORY * self._scale)
        self.magnitude = (diagonal * z.square()).sum().sqrt()

    def _factored(self, z: Tensor, members: Tensor) -> tuple[Tensor, ...]:
        """Return R's rows for the own unknowns, one triangle of the rest, g, and H's diagonal."""
        layout, prior, own = self.layout, self.parts.prior.double(), len(self.layout.own)
        residual, jacobian = (part.double() for part in self.parts.jacobian(z, members))
        upper = triangle(jacobian, residual, self._lanes)
        left, right = upper[..., :-1], upper[..., -1]
        gradient = (left * right[..., None]).sum(1) + prior * z
        diagonal = left.square().sum(1) + prior
        if not layout.mask[own:].all() or prior[layout.own].any():
            priors = pad(prior[layout.own].diag(), (0, len(layout.shared))).expand(len(z), -1, -1)
            left = torch.cat([left[..., torch.cat([layout.own, layout.shared])], priors], 1)
            upper = triangle(left, torch.cat([right, (prior * z)[:, layout.own]], 1), self._lanes)
        return upper[:, :own].clone(), stacked(upper[:, own:, own:]), gradient, diagonal

    def eliminate(self, damping: Tensor, held: Tensor | None, scaled: bool) -> Elimination:
        scale = self._scale[:, self.layout.own]
        weight = damping * (scale if scaled else torch.ones_like(scale))
        found = eliminate(self._top, weight, held, self.parts.prior.dtype, self._lanes)
        return found._replace(rest=stacked(found.rest, self._bottom))

    def shared_scale(self, rest: Tensor) -> Tensor:
        return self._scale[:, self.layout.shared].sum(0, keepdim=True)

    def singular(self, held: Tensor | None) -> Tensor:
        return self.eliminate(self._scale.new_zeros(()), held, False).singular


class ChainEliminator(Eliminator):
    """Solves each member's chain with the shared parameters held, and again for each of them."""

    def __init__(self, parts: WeakResiduals, layout: Layout, scaled: bool) -> None:
        self.parts, self.layout, self.scaled = parts, layout, scaled
        self.chain = ChainSystem(parts, scaled)
        self.members = torch.arange(layout.count, device=layout.mask.device)

    def linearize(self, z: Tensor) -> None:
        self.z, self.linear = z, self.parts.linearize(z)
        self.chain.linearize(self.members, z)
        self.gradient = self.linear.pull(self.linear.value)

    def _hold(self, held: Tensor | None) -> None:
        own = self.layout.mask.new_zeros(len(self.z), len(self.layout.own))
        self.chain.held = self.layout.placed(own if held is None else held, own.new_ones(()))

    def eliminate(self, damping: Tensor, held: Tensor | None, scaled: bool) -> Elimination:
        layout, linear, z = self.layout, self.linear, self.z
        self._hold(held)
        damping = damping.to(z.dtype).expand(len(z))
        own = self.chain.damped_step(self.members, z, damping, scaled)
        responses, columns = [], []
        for index in layout.shared:
            unit = torch.zeros_like(z).index_fill_(1, index, 1)
            force = -linear.pull(linear.push(unit))
            responses.append(self.chain.damped_step(self.members, z, damping, scaled, force).step)
            columns.append(linear.push(responses[-1] + unit))
        columns.append(linear.value + linear.push(own.step))
        self.magnitude = own.magnitude.norm()
        return Elimination(
            step=own.step[:, layout.own].double(),
            response=torch.stack(responses, 1)[..., layout.own].double(),
            rest=stacked(torch.stack(columns, 2).double()),
            decrease=own.decrease.double(),
            singular=own.singular > 0,
        )

    def shared_scale(self, rest: Tensor) -> Tensor:
        return rest[..., :-1].square().sum(1)

    def singular(self, held: Tensor | None) -> Tensor:
        self._hold(held)
        return self.chain.singular(self.members, self.z)

    def own_response(self, z: Tensor, damping: Tensor, force: Tensor) -> Tensor:
        """As ``System.response``, with the shared parameters held."""
        return self.chain.response(self.members, z, damping.expand(len(z)), force)


def eliminator(parts: Objective, layout: Layout, scaled: bool) -> Eliminator:
    """Return the eliminator that suits the members' objective."""
    if isinstance(parts, WeakResiduals):
        return ChainEliminator(parts, layout, scaled)
    assert isinstance(parts, DenseObjective)
    return DenseEliminator(parts, layout, scaled)


class JointSystem(System):
    """``singular`` speaks of the shared parameters alone, so that one member fails no other."""

    holds = True

    def __init__(self, layout: Layout, prior: Tensor, members: Eliminator) -> None:
        self.layout, self.members = layout, members
        self.prior = layout.split(prior[None].double())[1]
        self.responds = isinstance(members, ChainEliminator)

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self.members.linearize(self.layout.each(z))

    def _held(self) -> tuple[Tensor | None, Tensor | None]:
        return (None, None) if self.held is None else self.layout.split(self.held)

    def reduced(self, z: Tensor, damping: Tensor, scaled: bool) -> Elimination:
        """Eliminate the own unknowns, and give ``rest`` in the joint ones, with their prior."""
        own = self.members.eliminate(damping.double(), self._held()[0], scaled)
        unit, shared = self.layout.unit, self.layout.split(z)[1]
        priors = torch.cat([self.prior.diag_embed(), (self.prior * shared)[..., None]], 2)
        rest = torch.cat([own.rest * pad(unit, (0, 1), value=1), priors], 1)
        return own._replace(response=own.response * unit[:, None], rest=rest)

    def _solve(self, z: Tensor, damping: Tensor, scaled: bool) -> Direction:
        own, layout = self.reduced(z, damping, scaled), self.layout
        scale = self.members.shared_scale(own.rest) * layout.unit.square()
        weight = damping * (scale if scaled else torch.ones_like(scale))
        shared = eliminate(own.rest, weight, self._held()[1], z.dtype)
        step = torch.cat([(own.step + shared.step[0] @ own.response).view(1, -1), shared.step], 1)
        gradient = layout.summed(self.members.gradient)
        gradient = gradient if self.held is None else gradient.masked_fill(self.held, 0)
        slope, magnitude = -2 * (own.decrease.sum() + shared.decrease), self.members.magnitude[None]
        direction = Direction.exact(step, gradient, magnitude, shared.singular, slope)
        return Direction._make(part.to(z.dtype) for part in direction)

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        return self._solve(z, damping[0], self.members.scaled)

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        return self._solve(z, z.new_full((), damping), scaled=True)

    def response(self, members: Tensor, z: Tensor, damping: Tensor, force: Tensor) -> Tensor:
        assert isinstance(self.members, ChainEliminator)
        layout = self.layout
        return layout.tied(
            self.members.own_response(layout.each(z), damping, layout.each(force, 0))
        )

    def singular_members(self) -> Tensor:
        """Return which members have an own unknown that is not determined, given the shared."""
        return self.members.singular(self._held()[0])
