"""What a solver sees of any problem.

A ``Problem`` is data. Bound to an engine it gives an ``Objective``, a sum of squares over one flat
vector of unknowns per member. A ``System`` holds the objective's linearization at each member's
current point. Wherever ``members`` is passed, it lists which members the rows belong to; ``None``
means all of them.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor

from torchda.core.calling import converted
from torchda.core.tensors import row_sums, take
from torchda.engine import Engine, Linear, Workload
from torchda.engine.native.whitened_flow import WhitenedFlow
from torchda.problems.analysis import Analysis
from torchda.problems.bounds import Bounds
from torchda.problems.system import System

#: What a solver will ask for: values alone, products with the Jacobian, or the matrix itself.
Need = Literal["values", "products", "matrix"]
#: Acts on ``(rows, unknowns)``. Only the rows listed in its second argument need be right.
Inverse = Callable[[Tensor, Tensor | None], Tensor]


def workload(need: Need, rows: int, calls: int, width: int, flow: bool = False) -> Workload:
    """Return what a solve asks of the model, where a Jacobian takes ``width`` products."""
    if need == "products":  # an inner loop makes its calls one after another, and many of them
        return Workload(rows, calls, 2, evaluations=500, flow=flow)
    whole = need == "matrix"
    return Workload(rows, calls, width if whole else 0, flow=flow, whole=whole)


def first_finite(rows: Tensor) -> Tensor:
    """Return the index, ``(1,)``, of a finite row on which to check a user's function, or 0."""
    if rows.shape[0] == 1:
        return rows.new_zeros(1, dtype=torch.int64)
    return rows.isfinite().all(1).to(torch.uint8).argmax().reshape(1)


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """Apply ``change`` to the per-member data in one of the attributes that ``data`` lists."""
    if isinstance(value, tuple):
        return tuple(_mapped(change, item) for item in value)
    return change(value) if isinstance(value, Tensor) or hasattr(value, "select") else value


class Problem(ABC):
    """A batch of minimization problems, which ``solve`` takes.

    Its data has one flat batch axis, of size 1 where members share it. ``batch_shape`` is the shape
    that the user gave those members, and results come back in it.
    """

    batch_shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    #: The attributes that hold data: tensors, objects with ``select`` and ``to``, or tuples.
    data: ClassVar[tuple[str, ...]]
    #: On the unknowns as the user sees them: a state, followed by the estimated parameters.
    bounds: Bounds | None = None

    @property
    def count(self) -> int:
        """The number of members."""
        return math.prod(self.batch_shape)

    @abstractmethod
    def bind(self, engine: Engine, need: Need) -> Objective:
        """Check the user's functions, put them on a back end, and return the objective."""

    def _map(self, change: Callable[[Any], Any]) -> Self:
        changed = copy.copy(self)
        vars(changed).update({name: _mapped(change, getattr(self, name)) for name in self.data})
        return changed

    def _indices(self, members: Any) -> Tensor:
        """Return a user's indices or flags as indices of the flattened batch."""
        given = members if isinstance(members, Tensor) else np.array(members)
        indices = torch.as_tensor(given, device=self.device)
        if indices.dtype == torch.bool:
            return torch.arange(self.count, device=self.device)[indices]
        return indices + self.count * (indices < 0)

    def select(self, members: Tensor) -> Self:
        """Return the problem of these members, which index the flattened batch."""
        members = self._indices(members)
        part = self._map(lambda v: take(v, members) if isinstance(v, Tensor) else v.select(members))
        part.batch_shape = (len(members),)
        return part

    def to(
        self,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """Return the problem on another device or in another precision. Modules are not changed."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        if dtype not in (None, torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, but it is {dtype}")
        place, kind = torch.device(device or self.device), dtype or self.dtype
        moved = self._map(
            lambda v: converted(v, kind, place) if isinstance(v, Tensor) else v.to(place, kind)
        )
        moved.device, moved.dtype = place, kind
        return moved

    def _objective_at(self, x: Any, parameters: Mapping[str, Any] | None, need: Need) -> Objective:
        """Return the objective, for one evaluation at a user's ``x``."""
        return self.bind(Engine("eager"), need)

    @torch.no_grad()
    def cost(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        """Return J at ``x``, which is shaped like a solution's, per member."""
        objective = self._objective_at(x, parameters, "values")
        return objective.cost(objective.encode(x, parameters)).reshape(self.batch_shape)

    @torch.no_grad()
    def gradient(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        """Return the gradient of J with respect to ``x``."""
        objective = self._objective_at(x, parameters, "products")
        z = objective.encode(x, parameters)
        linear = objective.linearize(z)
        gradient = objective.state_gradient(linear.pull(linear.value) + objective.prior * z)
        return gradient.reshape(*self.batch_shape, *gradient.shape[1:])


class Objective(ABC):
    """J(z) = |residual(z)|² / 2 + |prior z|² / 2, for ``z`` of shape ``(members, unknowns)``.

    This is a problem as a solver sees it, from ``Problem.bind``. A method that takes ``members``
    gets one row of ``z`` for each member listed there, or for all if it is ``None``.
    """

    problem: Problem
    engine: Engine
    #: The number of residuals.
    outputs: int
    #: ``(unknowns,)``: 1 for unknowns that are whitened departures from a prior, else 0.
    prior: Tensor
    #: Whether every direction is certain to be determined.
    definite: bool
    #: If true, a failed member with a rank-deficient Jacobian is reported as SINGULAR.
    rank_explains_failure: ClassVar[bool] = False
    #: Whether steps below the cost's rounding can still add digits to unknowns with no prior.
    worth_polishing: bool = True
    #: How many of the last residuals are model errors. Their rounding is weighted by 1/Q, so the
    #: cost may fail to show the decrease from a step that is still accurate.
    model_errors: int = 0
    #: The lowest and highest ``z``, each ``(members or 1, unknowns)``.
    bounds: Bounds | None = None
    #: The cost and a whole inner loop as kernels, if the objective has that form.
    whitened: WhitenedFlow | None = None

    @abstractmethod
    def start(self) -> Tensor:
        """Return the first guess of every member."""

    @abstractmethod
    def encode(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        """Return the unknowns for a user's ``x`` and parameters."""

    @abstractmethod
    def state_gradient(self, gradient: Tensor) -> Tensor:
        """Turn a gradient with respect to the unknowns into one with respect to ``x``."""

    @abstractmethod
    def residual(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        """Return the whitened residuals, ``(rows, outputs)``."""

    @abstractmethod
    def linearize(self, z: Tensor, members: Tensor | None = None) -> Linear:
        """Return the residuals, and products with their Jacobian."""

    @abstractmethod
    def direct(self, scaled: bool) -> System:
        """Return a system that is solved by factorization. ``scaled`` damping ignores units."""

    @abstractmethod
    def direct_bytes(self) -> float:
        """Return the memory that ``direct`` takes per member."""

    @abstractmethod
    def select(self, members: Tensor) -> Self:
        """Return the objective of these members, on the same kernels."""

    @abstractmethod
    def analysis(self, z: Tensor) -> Analysis:
        """Return what these unknowns mean to the user."""

    def product_bytes(self) -> float:
        """Return the memory that a member takes in a matrix-free solve."""
        return 12.0 * (len(self.prior) + self.outputs) * self.prior.element_size()

    def preconditioner(self, z: Tensor, members: Tensor) -> Callable[[Tensor], Tensor] | None:
        """Return an approximate inverse Hessian, where conjugate gradients need one."""
        return None

    def gauss_newton_inverse(self, z: Tensor, held: Tensor | None, direct: bool) -> Inverse:
        """Return the product with the inverse Gauss-Newton Hessian of all members at ``z``.

        Objectives that can factor it do so if ``direct``. Otherwise it is approximate, and forms
        no matrix. Its entries for the unknowns that ``held`` marks are undefined.
        """
        approximate = self.preconditioner(z, torch.arange(len(z), device=z.device))
        return lambda force, _: force if approximate is None else approximate(force)

    def data_norm(self) -> Tensor:
        """Return the norm of the whitened data, ``(members or 1,)``, which rounding scales with."""
        return self.prior.new_zeros(1)

    def degrees_of_freedom(self) -> Tensor | None:
        """Return the mean of 2 J at the minimum, ``(members or 1,)``, if errors are stated."""
        return None

    def fixed(self, members: Tensor | None = None) -> Tensor | None:
        """Return which unknowns have equal bounds, ``(rows or 1, unknowns)``, if any has."""
        if self.bounds is None:
            return None
        fixed = take(self.bounds[0] == self.bounds[1], members)
        return fixed if fixed.any() else None

    def clip(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        """Return the nearest point within the bounds."""
        if self.bounds is None:
            return z
        return z.clamp(*(take(bound, members) for bound in self.bounds))

    def cost(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        """Return J, ``(rows,)``."""
        residual = self.residual(z, members)
        return 0.5 * (row_sums(residual * residual) + (z * z) @ self.prior)
