"""The cost and the inner loop of a looped flow with diagonal B and R, each in one kernel call.

This side binds a window's data, and checks and launches what ``inner_loop`` writes.
"""

from __future__ import annotations

import contextlib
import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.core.tensors import fixed_noise, fixed_signs
from torchda.engine.accelerated import all_agree, verified
from torchda.engine.function import join
from torchda.engine.native.flow import NativeFlow
from torchda.engine.native.flow_kernels import FlowKernel
from torchda.engine.native.inner_loop import NUMBERS, CostWriter, InnerLoopWriter
from torchda.engine.native.scaled_flow import Scaling
from torchda.linalg.direction import Direction


class InnerRule(NamedTuple):
    """A loop stops once its gradient is below ``relative`` times the first plus ``absolute``."""

    relative: float
    absolute: float
    max_iterations: int
    gtol: float = 0.0  #: a member whose first gradient is no larger takes no step


class InnerResult(NamedTuple):
    direction: Direction
    iterations: Tensor  #: ``(rows,)`` of reals
    #: ``(rows, max_iterations + 1, 2)``: the inner cost and the norm of its gradient, at the start
    #: and after each iteration. Past a member's ``iterations`` they are undefined.
    reports: Tensor


class WhitenedFlow:
    """J(z) = (|z|² + |r|²) / 2 for the r of a ``Scaling``, whose parts may have a row for all.

    Its methods give ``None`` if there is no kernel.
    """

    def __init__(self, flow: NativeFlow, scaling: Scaling) -> None:
        self.flow, self.scaling = flow, Scaling._make(part.contiguous() for part in scaling)
        self._kernels: dict[type[CostWriter], FlowKernel | None] = {}

    def _kernel(self, writer: type[CostWriter]) -> FlowKernel | None:
        flow = self.flow
        if writer not in self._kernels and flow.step.engine.accelerated:
            functions = [flow.step, *flow.functions]
            self._kernels[writer] = None
            with contextlib.suppress(Unsupported):  # the flow's own kernels say what is amiss
                built = verified(
                    (writer, *(f.key for f in functions)),
                    lambda: writer(functions).write(),
                    functools.partial(self._check, writer),
                )
                if flow.fits(built, built.together * torch.get_num_threads()):
                    self._kernels[writer] = flow.bind("whitened", built)
        return self._kernels.get(writer)

    def _check(self, writer: type[CostWriter], built: FlowKernel) -> bool:
        """Compare with autograd over a short window. One iteration goes along the gradient."""
        native, eager, x, theta = self.flow.short_window()
        point, like = join(x, theta), x.new_empty(len(x), native.size)
        z, spread = fixed_noise(point), 0.01 * point.abs() * fixed_noise(point, 1).sign()
        value = eager.value(x, theta)
        size = value.abs().amax(1, keepdim=True)
        size = size.where(size > 0, 1)
        target, weight = size * fixed_noise(like, 2), (1 + fixed_noise(like, 3).abs()) * 100 / size
        short = WhitenedFlow(native, Scaling(point - spread * z, spread, target, weight))
        short._kernels[writer] = native.bind("whitened", built)
        r = weight * (value - target)
        cost = 0.5 * (r.square().sum(1) + z.square().sum(1))
        if writer is CostWriter:
            found = short.cost(z, None)
            return found is not None and all_agree((found,), (cost,))
        linear = eager.linearize(x, theta)
        gradient = spread * linear.pull(weight * r) + z
        image = spread * linear.pull(weight**2 * linear.push(spread * gradient)) + 2 * gradient
        length = gradient.square().sum(1, keepdim=True) / (gradient * image).sum(1, keepdim=True)
        end = short.minimize(z, None, torch.ones_like(cost), InnerRule(0, 0, 1))
        assert end is not None
        norms = torch.stack([gradient, gradient - length * image], 1).norm(dim=2)
        computed = end.direction.step, end.reports[:, 0, 0], end.reports[..., 1]
        return all_agree(computed, (-length * gradient, cost, norms))

    def _launch(
        self, built: FlowKernel, runs: int, z: Tensor, members: Tensor | None, **more: object
    ) -> None:
        more |= zip(Scaling._fields, ((part, members) for part in self.scaling), strict=True)
        built.kernel(z.shape[0], runs * built.work, z=z, **more, **self.flow.tables(members))

    def cost(self, z: Tensor, members: Tensor | None) -> Tensor | None:
        """Return J, ``(rows,)``."""
        if (built := self._kernel(CostWriter)) is None:
            return None
        cost = z.new_empty(z.shape[0])
        self._launch(built, 1, z, members, cost=cost)
        return cost

    def minimize(
        self, z: Tensor, members: Tensor | None, damping: Tensor, rule: InnerRule
    ) -> InnerResult | None:
        """Linearize at ``z``, and find the step by conjugate gradients."""
        if (built := self._kernel(InnerLoopWriter)) is None:
            return None
        (rows, n), most = z.shape, rule.max_iterations
        step, reports = z.new_empty(rows, n), z.new_empty(rows, most + 1, 2)
        numbers = z.new_empty(len(NUMBERS), rows).unbind()
        given = {"damping": damping, "most": most, **_settings(rule, n, z.dtype)}
        results = dict(zip(NUMBERS, numbers, strict=True), result=step, reports=reports)
        self._launch(built, 2 * most + 3, z, members, **given, **results)
        *of_direction, iterations = numbers
        return InnerResult(Direction(step, *of_direction), iterations, reports)


@functools.lru_cache(4)
def _settings(rule: InnerRule, unknowns: int, dtype: torch.dtype) -> dict[str, Tensor]:
    numbers = {"relative": rule.relative, "absolute": rule.absolute, "gtol": rule.gtol}
    found = {k: torch.full((1,), float(v), dtype=dtype, device="cpu") for k, v in numbers.items()}
    return found | {"signs": fixed_signs(found["gtol"], unknowns)}
