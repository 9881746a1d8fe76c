"""The joint cost of members that share parameters: the sum of theirs, with those unknowns tied.

To a solver it is one member, so every search and every test of convergence serves it as it is.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchda.core.tensors import widen
from torchda.engine import Engine, Linear
from torchda.problems.analysis import Analysis
from torchda.problems.base import Need, Objective, Problem
from torchda.problems.shared.layout import Layout
from torchda.problems.shared.system import JointSystem, eliminator
from torchda.problems.window_objective import WindowObjective


class _OneMember(Problem):
    """What a solver reads of the joint problem. Its data are the members'."""

    batch_shape = (1,)
    data: ClassVar[tuple[str, ...]] = ()

    def __init__(self, members: Problem) -> None:
        self.dtype, self.device = members.dtype, members.device

    def bind(self, engine: Engine, need: Need) -> Objective:
        raise TypeError("a joint problem is bound through its members")


class JointObjective(Objective):
    """``Layout`` has the unknowns. The residuals are all members' data, then their model errors.

    ``parts`` is the objective of ``Window.unshared``. A sampler may pass several rows of unknowns.
    """

    def __init__(self, parts: WindowObjective, shared: Tensor) -> None:
        self.parts, self.engine, self.problem = parts, parts.engine, _OneMember(parts.problem)
        self.count = count = parts.problem.count
        self.layout = layout = Layout(count, parts.prior, shared)
        self.outputs, self.model_errors = count * parts.outputs, count * parts.model_errors
        self.prior = layout.joined(widen(parts.prior[None], count), _first)[0]
        self.definite, self.worth_polishing = parts.definite, parts.worth_polishing
        if parts.bounds is not None:
            lower, upper = (layout.tied(widen(bound, count)) for bound in parts.bounds)
            self.bounds = lower, upper

    def _members(self, z: Tensor) -> Tensor | None:
        return None if len(z) == 1 else torch.arange(self.count, device=z.device).repeat(len(z))

    def _residuals(self, each: Tensor) -> Tensor:
        """Lay ``(rows * members, outputs)`` out as ``(rows, members * outputs)``."""
        each, errors = each.unflatten(0, (-1, self.count)), self.parts.model_errors
        if not errors:
            return each.flatten(1)
        return torch.cat([each[..., :-errors].flatten(1), each[..., -errors:].flatten(1)], 1)

    def _by_member(self, w: Tensor) -> Tensor:
        blocks = w.tensor_split([self.outputs - self.model_errors], 1)
        return torch.cat(
            [block.reshape(len(w) * self.count, -1) for block in blocks if block.numel()], 1
        )

    def start(self) -> Tensor:
        return self.layout.tied(self.parts.start())

    def encode(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        return self.layout.tied(self.parts.encode(x, parameters))

    def state_gradient(self, gradient: Tensor) -> Tensor:
        return self.parts.state_gradient(self.layout.each(gradient))

    def residual(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        return self._residuals(self.parts.residual(self.layout.each(z), self._members(z)))

    def cost(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        return self.parts.cost(self.layout.each(z), self._members(z)).view(len(z), -1).sum(1)

    def clip(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        if self.parts.model_errors:  # exact equations are met here too
            z = self.layout.tied(self.parts.clip(self.layout.each(z), self._members(z)))
        return super().clip(z, members)

    def linearize(self, z: Tensor, members: Tensor | None = None) -> Linear:
        linear = self.parts.linearize(self.layout.each(z), self._members(z))
        return Linear(
            self._residuals(linear.value),
            lambda v: self._residuals(linear.push(self.layout.each(v))),
            lambda w: self.layout.summed(linear.pull(self._by_member(w))),
        )

    def preconditioner(self, z: Tensor, members: Tensor) -> Callable[[Tensor], Tensor] | None:
        """Each member takes an equal part of the shared gradient, and their steps are averaged."""
        layout, everyone = self.layout, torch.arange(self.count, device=z.device).repeat(len(z))
        own = self.parts.preconditioner(layout.each(z), everyone)
        if own is None:
            return None
        mean = functools.partial(torch.mean, dim=1)
        return lambda force: layout.joined(own(layout.each(force, 1 / self.count)), mean)

    def direct(self, scaled: bool) -> JointSystem:
        return JointSystem(self.layout, self.prior, eliminator(self.parts, self.layout, scaled))

    def direct_bytes(self) -> float:
        kept = 32.0 * len(self.layout.own) * (len(self.layout.shared) + 1)
        if self.parts.model_errors:
            return self.count * (kept + self.parts.direct_bytes())
        return self.count * 4 * kept + self.parts.direct_bytes()

    def product_bytes(self) -> float:
        return self.count * self.parts.product_bytes()

    def select(self, members: Tensor) -> Self:
        return self

    def analysis(self, z: Tensor) -> Analysis:
        return self.parts.analysis(self.layout.each(z))

    def data_norm(self) -> Tensor:
        norms = self.parts.data_norm()
        return norms.norm(dim=0, keepdim=True) * math.sqrt(self.count / len(norms))


def _first(table: Tensor) -> Tensor:
    return table[:, 0]
