"""A function of rows with its derivatives, by plain autograd. Faster back ends subclass it.

``Flow`` and ``Along`` apply a ``RowFunction`` over time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise
from torchda.core.timeline import Timeline
from torchda.engine.binding import GIVEN, INPUTS, Binding, Point
from torchda.engine.double_backward import keep_zeros, may_be_infinite
from torchda.engine.probe import agree, nearby

#: About how many intermediate numbers one evaluation may hold, on the CPU and elsewhere.
CPU_ELEMENTS, DEVICE_ELEMENTS = 2**22, 2**26


class Linear(NamedTuple):
    """A value ``(rows, m)`` and its derivative J with respect to ``(x, theta)``, as products."""

    value: Tensor
    push: Callable[[Tensor], Tensor]  #: J v, from ``(rows, n + k)`` to ``(rows, m)``
    pull: Callable[[Tensor], Tensor]  #: Jᵀ w, from ``(rows, m)`` to ``(rows, n + k)``


def join(x: Tensor, theta: Tensor) -> Tensor:
    """Concatenate along the last axis, without a copy where there are no parameters."""
    return torch.cat([x, theta], -1) if theta.shape[-1] else x


def _gradient(output: Tensor, source: Tensor, weight: Tensor, create_graph: bool = False) -> Tensor:
    # A scalar output, since passing grad_outputs makes torch import sympy.
    with torch.enable_grad():
        total = (output * weight).sum()
    if not total.requires_grad:
        return torch.zeros_like(source)
    return torch.autograd.grad(
        total, source, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


class RowFunction:
    """The eager back end, and the interface of the others. Results carry no gradient."""

    #: What its tables' indices depend on, if it would not itself raise for one out of range.
    indexed_by: frozenset[str] = frozenset()
    #: Whether its products are recorded by ``make_fx``, and so must not branch on their values.
    traced = False

    def __init__(self, binding: Binding) -> None:
        self.binding = binding
        self.inputs, self.outputs = binding.inputs, binding.outputs
        #: The steps at which those indices were found to be in range, as ``Along`` notes them.
        self.in_range: set[Hashable] = set()

    def value(self, point: Point) -> Tensor:
        """Return ``(rows, m)``."""
        with torch.no_grad():
            return self.binding(point)

    def guarded_value(self, point: Point) -> Tensor:
        """As ``value``, but an index out of range is sure to raise or to give NaN."""
        return self.value(point)

    def linearize(self, point: Point) -> Linear:
        """Evaluate once, for any number of products with the derivative."""
        linear = self._by_autograd(point)

        def push(v: Tensor) -> Tensor:
            if self.twice_differentiable:
                return linear.push(v)
            return (dense() @ v.unsqueeze(-1)).squeeze(-1)

        dense = functools.cache(lambda: self.jacobian(point)[1])
        return linear._replace(push=push)

    def _by_autograd(self, point: Point) -> Linear:
        if not self.binding.differentiable:
            raise ValueError(
                f"autograd cannot follow {self.binding.name} from its input to its output. Write "
                "it in torch operations, without detach or NumPy, or use a derivative-free solver"
            )
        n = point.x.shape[1]
        with torch.enable_grad():
            z = join(point.x, point.theta).detach().requires_grad_()
            x, theta = (z[:, :n], z[:, n:]) if self.inputs > n else (z, point.theta)
            y = self.binding(point._replace(x=x, theta=theta))

        @functools.cache
        def adjoint() -> tuple[Tensor, Tensor]:
            # The tangent is the adjoint's adjoint. On a kept graph that beats forward mode.
            w = torch.zeros_like(y, requires_grad=True)
            return _gradient(y, z, w, create_graph=True), w

        # Whether a slope may be infinite, with no hooks against it yet. The first push looks.
        unguarded: bool | None = None

        def push(v: Tensor) -> Tensor:
            nonlocal unguarded
            if unguarded is None:
                unguarded = may_be_infinite(y)
            if unguarded:
                # Hooks are slow, so they wait for a NaN where looking at the values is free.
                if y.is_cpu and not self.traced:
                    result = _gradient(*adjoint(), v)
                    if not math.isnan(result.sum()):
                        return result
                keep_zeros(adjoint()[0], y)
                unguarded = False
            return _gradient(*adjoint(), v)

        return Linear(y.detach(), push, lambda w: _gradient(y, z, w))

    def check_points(self, rows: int = 3) -> Point:
        """Return the sample and points around it, for comparing two ways to compute a thing."""
        sample = self.binding.varied
        rows = 1 if self.inputs > 20_000 else rows
        spread = sample.map(lambda tensor: tensor.expand(rows, *tensor.shape[1:]))
        return spread._replace(x=nearby(sample.x, rows), theta=nearby(sample.theta, rows))

    def check_timeline(self, like: Timeline) -> Timeline:
        """Return a timeline for ``check_points``: their data, and the times of ``like``.

        The time stands still if the function has no value two steps on, as with a short table.
        """
        binding, dt = self.binding, like.dt
        data = binding.varied.data
        if binding.timed and not binding.accepts(binding.varied._replace(t=like.time(2))):
            dt = 0.0
        inputs = data[INPUTS][:, None] if INPUTS in data else None
        return Timeline(dt, like.start_time, inputs, data.get(GIVEN))

    @functools.cached_property
    def twice_differentiable(self) -> bool:
        """Whether double backward gives the tangent. A custom backward can fail at it silently."""
        point = self.check_points(2)
        linear = self._by_autograd(point)
        v, w = fixed_noise(join(point.x, point.theta)), fixed_noise(linear.value, seed=1)
        try:
            left, right = linear.push(v) * w, linear.pull(w) * v
        except RuntimeError:
            return False
        scale = right.abs().sum(1, keepdim=True)
        products = [torch.cat([side.sum(1, keepdim=True), scale], 1) for side in (left, right)]
        return agree(products[0], products[1], torch.finfo(v.dtype).eps ** 0.5)

    def rows_at_once(self, device: torch.device) -> int:
        """Return how many rows one call may take, for the memory of its intermediate results."""
        budget = CPU_ELEMENTS if device.type == "cpu" else DEVICE_ELEMENTS
        return max(1, budget // max(self.binding.profile.elements, self.inputs))

    def jacobian(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return the value and the derivative, ``(rows, m)`` and ``(rows, m, n + k)``.

        Rows are independent, so copies of a row can each carry one unit vector through a single
        backward pass. That asks nothing of the function but autograd.
        """
        forward = self.inputs < self.outputs and self.twice_differentiable
        count, rows = (self.inputs if forward else self.outputs), len(point.x)
        result = point.x.new_empty(rows, count, self.outputs if forward else self.inputs)
        value = point.x.new_empty(rows, self.outputs)
        limit = self.rows_at_once(point.x.device)
        together, units = max(1, limit // count), min(count, limit)
        for start in range(0, rows, together):
            part = point.rows(start, start + together)
            for first in range(0, count, units):
                seeds = point.x.new_zeros(len(part.x), min(units, count - first), count)
                seeds.diagonal(first, 1, 2).fill_(1)
                linear = self.linearize(repeat_rows(part, seeds.shape[1]))
                product = (linear.push if forward else linear.pull)(seeds.flatten(0, 1))
                block = result[start : start + together, first : first + units]
                block.copy_(product.view_as(block))
            value[start : start + together] = linear.value[:: seeds.shape[1]]
        return value, result.mT if forward else result


def repeat_rows(point: Point, copies: int) -> Point:
    """Repeat every row ``copies`` times in a run."""
    return point.map(lambda tensor: tensor.repeat_interleave(copies, 0))
