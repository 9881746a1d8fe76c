"""A flow's weighted misfits and their Jacobian by a few unknowns, for a window of any length.

This side binds a window's data, and checks and launches what ``sensitivity_kernels`` writes.
"""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.core.tensors import fixed_noise
from torchda.engine.accelerated import all_agree, verified
from torchda.engine.flow import Flow
from torchda.engine.native.flow import NativeFlow
from torchda.engine.native.function import UnrolledFunction
from torchda.engine.native.sensitivity_kernels import SensitivityWriter
from torchda.jit.llvm import Kernel

#: The most unknowns, and the most operations times unknowns: each tangent is written out.
MAX_UNKNOWNS, MAX_OPERATIONS = 16, 12_000


class Weighting(NamedTuple):
    """r = weight (outputs - target), and each column of its Jacobian is multiplied by spread."""

    target: Tensor  #: ``(members or 1, m)``
    weight: Tensor  #: ``(members or 1, m)``
    spread: Tensor  #: ``(members or 1, unknowns)``


class SensitivityFlow:
    """The unknowns are these ``columns`` of (x0, theta). By default, r is the outputs themselves.

    Its methods give ``None`` or ``False`` if there is no kernel.
    """

    def __init__(
        self, flow: NativeFlow, columns: tuple[int, ...], weighting: Weighting | None = None
    ) -> None:
        self.flow, self.columns = flow, columns
        if weighting is None:
            zeros, ones = flow.step.shared.new_zeros, flow.step.shared.new_ones
            weighting = Weighting(zeros(1, flow.size), ones(1, flow.size), ones(1, len(columns)))
        self.weighting = Weighting._make(map(flow.step.target.arranged, weighting))
        self._kernels: dict[bool, Kernel | None] = {}

    @staticmethod
    def suits(flow: Flow, unknowns: int) -> bool:
        """Whether the flow is unrolled, and small enough to write out a tangent per unknown."""
        if not isinstance(flow, NativeFlow) or not isinstance(flow.step, UnrolledFunction):
            return False
        size = sum(
            f.trace.size - f.trace.repeated + f.outputs for f in (flow.step, *flow.functions)
        )
        return unknowns <= MAX_UNKNOWNS and size * unknowns <= MAX_OPERATIONS

    def _kernel(self, derived: bool) -> Kernel | None:
        if derived not in self._kernels:
            flow, columns = self.flow, self.columns if derived else ()
            functions = [flow.step, *flow.functions]
            self._kernels[derived] = None
            with contextlib.suppress(Unsupported):  # the flow's own kernels say what is amiss
                self._kernels[derived] = verified(
                    ("sensitivities", columns, *(f.key for f in functions)),
                    lambda: SensitivityWriter(functions, columns).write(),
                    lambda kernel: self._check(kernel, derived),
                ).bind(**flow.arguments)
        return self._kernels[derived]

    def _check(self, kernel: Kernel, derived: bool) -> bool:
        """Compare with autograd, over a short window and along one direction."""
        native, eager, x, theta = self.flow.short_window()
        short = SensitivityFlow(native, self.columns)
        short._kernels[derived] = kernel.bind(**native.arguments)
        value, jacobian = short.empty(x)
        if not derived:
            short.cost(x, theta, None, value)
            return all_agree((value,), (eager.value(x, theta),))
        short.derive(x, theta, None, (value, jacobian))
        expected, w = eager.linearize(x, theta), fixed_noise(value)
        pulled = expected.pull(w)[:, list(self.columns)]
        return all_agree((value, (w[:, None] @ jacobian)[:, 0]), (expected.value, pulled))

    def _launch(
        self, derived: bool, x0: Tensor, theta: Tensor, members: Tensor | None, **results: Any
    ) -> Tensor | None:
        if (kernel := self._kernel(derived)) is None:
            return None
        flow, cost = self.flow, x0.new_empty(len(x0))
        work = (flow.steps + 1) * flow.step.trace.size * (1 + derived * len(self.columns))
        results |= {name: (rows, members) for name, rows in self.weighting._asdict().items()}
        kernel(len(x0), work, x0=x0, theta=theta, cost=cost, **results, **flow.tables(members))
        return cost

    def empty(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return room for r and its Jacobian, with a row for each of ``like``."""
        empty, shape = self.flow.step.target.empty, (len(like), self.flow.size)
        return empty(like, *shape), empty(like, *shape, len(self.columns))

    def cost(
        self, x0: Tensor, theta: Tensor, members: Tensor | None, out: Tensor | None = None
    ) -> Tensor | None:
        """Return |r|² / 2, and write r to ``out`` if that is given."""
        value = torch.empty_like(x0[:1]) if out is None else out
        return self._launch(False, x0, theta, members, value=value, keep=int(out is not None))

    def derive(
        self,
        x0: Tensor,
        theta: Tensor,
        members: Tensor | None,
        out: tuple[Tensor, Tensor],
        rows: Tensor | None = None,
    ) -> bool:
        """Write r and its Jacobian to these ``rows`` of ``out``. Return whether that was done."""
        results = {"value": (out[0], rows), "result": (out[1], rows), "keep": 1}
        return self._launch(True, x0, theta, members, **results) is not None
