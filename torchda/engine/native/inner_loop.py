"""Conjugate gradients on a flow's normal equations, with all iterations in one kernel.

A member then keeps its record in the cache from one product to the next, and no Python runs between
them. ``linalg.krylov`` has the same iteration in torch, for every other case.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.engine.native.flow_kernels import COLUMN, FlowKernel, WindowWriter
from torchda.engine.native.function import TracedFunction
from torchda.jit.codegen.layout import Routine
from torchda.jit.ir.array_graph import ArrayGraph, Total
from torchda.jit.ir.term import Term
from torchda.jit.llvm import INDEX, Array, Kernel, Value


class NormalEquations(NamedTuple):
    """(S Jᵀ W J S + diag(ridge)) x = rhs, for diagonal S and W. Each has a row per member."""

    spread: Tensor  #: S
    weight: Tensor  #: W. Where it is 0, so is the product, whatever J is.
    ridge: Tensor
    rhs: Tensor


class InnerResult(NamedTuple):
    x: Tensor
    #: ``(rows, iterations + 1)``: after each iteration that ran, rhsᵀx / 2 and the squared norm of
    #: the residual. They are NaN for the others.
    decreases: Tensor
    energies: Tensor


#: Given the equations, the squared norm ``(rows,)`` at which each stops, and the most iterations.
Minimize = Callable[[NormalEquations, Tensor, int], InnerResult]

_VECTORS = ("spread", "ridge", "x", "r", "d", "image")
_NUMBERS = ("limit", "energy", "new_energy", "curvature", "length", "decrease", "moving", "active")


class _Terms:
    """The kernel's arrays by name, as terms of one graph."""

    def __init__(self, lengths: dict[str, int]) -> None:
        self.graph, self._lengths = ArrayGraph(), lengths

    def __getattr__(self, name: str) -> Term:
        return Term(self.graph, *self.graph.inputs(name, self._lengths.get(name, 1)))

    def dot(self, a: Term, b: Term) -> Term:
        node = (a * b).node
        return Term(self.graph, self.graph.apply(Total(self.graph.length(node)), node))


class InnerLoopWriter(WindowWriter):
    """It reads the record of a linearization, as the kernels of single products do."""

    def __init__(self, functions: Sequence[TracedFunction]) -> None:
        super().__init__("push", functions)
        array = self.layout.array
        self.lengths = dict.fromkeys((*_VECTORS, "now"), self.width)
        self.arrays = {name: array(self.lengths.get(name, 1)) for name in (*_VECTORS, *_NUMBERS)}
        self.arrays["report"] = array(2)
        self.weights, self.weighted = array(self.size), array(self.size)

    def _set(
        self, formulas: Callable[[Any], dict[str, Term]], size: int = 1, **more: Array
    ) -> None:
        """Store each formula in the array of its name. All are evaluated before any is stored."""
        terms = _Terms(self.lengths | dict.fromkeys(("y", "w", "wy"), size))
        stores = {getattr(terms, name).node: term.node for name, term in formulas(terms).items()}
        arrays = self.arrays | {"now": self.state.now()} | more
        self.layout.run(Routine(terms.graph, stores), arrays)

    def _weigh(self, _: Value, size: int, column: Value) -> None:
        arrays = {"y": self.y, "w": self.weights.at(column), "wy": self.weighted.at(column)}
        self._set(lambda v: {"wy": v.w.where(v.w * v.y, 0)}, size, **arrays)

    def _seed(self, part: int, size: int, reading: Value) -> int:
        vector = self.weighted.at(self.readings[reading, COLUMN])
        now, after = self.state.now(), self.state.next()
        self._run(part, "adjoint", reading, vector=vector, carried=now, target=after)
        self.state.swap()
        return 0

    def _iterate(self) -> None:
        self._set(lambda v: {"now": v.spread * v.d})
        self._tangents(1, self._weigh)
        self.layout.clear(self.state.now(), self.width)
        self._adjoints(1, self._seed)
        for formulas in (_image, _length, _step, _progress, _direction):
            self._set(formulas)

    def write(self) -> FlowKernel:
        k, layout, arrays = self.k, self.layout, self.arrays
        given = {name: k.rows(name) for name in ("spread", "ridge", "r", "limit")}
        weights, reports, most = k.rows("weight"), k.rows("reports"), k.size("most")
        with self._members():
            for name, rows in given.items():
                layout.read(rows, arrays[name], self.lengths.get(name, 1))
            layout.read(weights, self.weights, self.size)
            self._set(lambda v: {"x": v.r.lift(0), "d": v.r, "energy": v.dot(v.r, v.r)})
            self._set(lambda v: {"active": v.energy > 0, "decrease": v.r.lift(0)})
            done = k.cell(0, INDEX)
            head = k.label()
            with k.when((done[0] < most) & layout.any(arrays["active"]), repeat=head):
                self._iterate()
                done[0] += 1
                self._set(_report, first=arrays["report"], second=arrays["report"].at(1))
                layout.write(reports, arrays["report"], 2, 2 * done[0])
            layout.write(self.result, arrays["x"], self.width)
        return FlowKernel(Kernel(k), layout.together, self.per_step, self.per_reading)


def _image(v: Any) -> dict[str, Term]:
    image = v.spread * v.now + v.ridge * v.d
    return {"image": image, "curvature": v.dot(v.d, image)}


def _length(v: Any) -> dict[str, Term]:
    """A member stops at a direction with no positive curvature, and gets NaN at one that is NaN."""
    finite = v.curvature.apply("fabs") < math.inf
    moving = v.active * finite * (v.curvature > 0)
    broken = v.active * (1 - finite)
    length = moving.where(v.energy / v.curvature, broken.where(math.nan, 0))
    return {"moving": moving, "length": length}


def _step(v: Any) -> dict[str, Term]:
    residual = v.moving.where(v.r - v.length * v.image, v.r)
    x = v.active.where(v.x + v.length * v.d, v.x)
    return {"x": x, "r": residual, "new_energy": v.dot(residual, residual)}


def _progress(v: Any) -> dict[str, Term]:
    return {
        "decrease": v.moving.where(v.decrease + 0.5 * v.length * v.energy, v.decrease),
        "active": v.moving * (v.new_energy >= v.limit) * (v.new_energy > 0),
        "length": v.new_energy / v.energy,
        "energy": v.new_energy,
    }


def _direction(v: Any) -> dict[str, Term]:
    return {"d": v.active.where(v.r + v.length * v.d, 0)}


def _report(v: Any) -> dict[str, Term]:
    return {
        "first": v.moving.where(v.decrease, math.nan),
        "second": v.moving.where(v.energy, math.nan),
    }


def minimize(
    built: FlowKernel,
    arguments: dict[str, Any],
    equations: NormalEquations,
    limit: Tensor,
    most: int,
) -> InnerResult:
    """Run the kernel, whose ``arguments`` are those of a product with the same linearization."""
    spread, weight, ridge, rhs = equations
    x, reports = torch.empty_like(rhs), rhs.new_full((len(rhs), most + 1, 2), torch.nan)
    given = {"spread": spread, "weight": weight, "ridge": ridge, "r": rhs, "limit": limit}
    work = 2 * most * built.work
    built.kernel(len(rhs), work, most=most, result=x, reports=reports, **given, **arguments)
    reports[:, 0, 0], reports[:, 0, 1] = 0, rhs.square().sum(1)
    return InnerResult(x, *reports.unbind(2))
