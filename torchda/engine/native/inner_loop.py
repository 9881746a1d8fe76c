"""Kernels of incremental 4D-Var: the cost, and a whole inner loop with the run that it linearizes.

A member keeps its record in the cache from one product to the next, and no Python runs between
them. ``WhitenedFlow`` launches these. ``linalg.krylov`` has the same iteration in torch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchda.engine.native.flow_kernels import COLUMN, FlowKernel, WindowWriter
from torchda.engine.native.formulas import (
    Formulas,
    assigning,
    next_direction,
    step_along,
    step_length,
)
from torchda.engine.native.function import TracedFunction
from torchda.jit.llvm import INDEX, Array, Kernel, Value

#: What an inner loop returns for each member besides its step: the numbers of a ``Direction``, and
#: the iterations that it took.
NUMBERS = ("slope", "decrease", "gradient_norm", "step_norm", "magnitude", "singular", "iterations")


class CostWriter(WindowWriter):
    """Writes J = (|z|² + |r|²) / 2, for r = weight (flow(origin + spread z) - target).

    Where a weight is 0, so are r and its derivative, whatever the flow gives.
    """

    def __init__(self, functions: Sequence[TracedFunction], kind: str = "values") -> None:
        super().__init__(kind, functions)
        self.lengths = {"now": self.width}
        self.arrays: dict[str, Array] = {}
        self._reserve(self.width, "z", "origin", "spread")
        self._reserve(1, "cost")
        self.targets, self.weights = self.layout.array(self.size), self.layout.array(self.size)
        self.memory = self.layout.array(self.length)

    def _reserve(self, length: int, *names: str) -> None:
        self.lengths |= dict.fromkeys(names, length)
        self.arrays |= {name: self.layout.array(length) for name in names}

    def _set(self, formulas: Callable[[Any], Formulas], size: int = 1, **more: Array) -> None:
        """Store each formula in the array of its name. Those in ``more`` have this ``size``."""
        routine = assigning(formulas, self.lengths | dict.fromkeys(more, size))
        self.layout.run(routine, self.arrays | {"now": self.state.now()} | more)

    @contextmanager
    def _members(self, *more: str) -> Iterator[None]:
        """Loop over the batch: read the arrays of z and of ``more``, and run the model."""
        k, layout = self.k, self.layout
        given = {name: k.rows(name) for name in ("z", "origin", "spread", *more)}
        targets, weights = k.rows("target"), k.rows("weight")
        with layout.members():
            for name, rows in given.items():
                layout.read(rows, self.arrays[name], self.lengths[name])
            layout.read(targets, self.targets, self.size)
            layout.read(weights, self.weights, self.size)
            self._set(lambda v: {"now": v.origin + v.spread * v.z, "cost": 0.5 * v.dot(v.z, v.z)})
            if count := self.width - self.n:
                ends = {"source": self.state.now().at(self.n), "theta": self.theta}
                self._set(lambda v: {"theta": v.source}, count, **ends)
            self._load_members()
            self._values()
            yield

    def _put_values(self, count: int, first: Value) -> None:
        """Add to the cost. The targets are overwritten by its gradient by the outputs."""
        arrays = {"y": self.y, "w": self.weights.at(first), "target": self.targets.at(first)}
        self._set(lambda v: {"y": v.w.where(v.w * (v.y - v.target), 0)}, count, **arrays)
        self._set(
            lambda v: {"target": v.w * v.y, "cost": v.cost + 0.5 * v.dot(v.y, v.y)}, count, **arrays
        )

    def _finished(self) -> FlowKernel:
        return FlowKernel(Kernel(self.k), self.layout.together, self.per_step, self.per_reading)

    def write(self) -> FlowKernel:
        cost = self.k.rows("cost")
        with self._members():
            self.layout.write(cost, self.arrays["cost"], 1)
        return self._finished()


class InnerLoopWriter(CostWriter):
    """Writes conjugate gradients on (H + damping I) s = -∇J, for the Gauss-Newton Hessian H.

    A member stops once its residual is below ``relative`` times the first plus ``absolute``, and
    does not start if its gradient is within ``gtol``. ``reports`` gets the quadratic's value and
    the residual's norm, at the start and after each iteration that the member takes.
    """

    def __init__(self, functions: Sequence[TracedFunction]) -> None:
        super().__init__(functions, "push")
        self._reserve(self.width, "signs", "x", "r", "d", "image")
        self._reserve(1, *NUMBERS, "damping", "relative", "absolute", "gtol", "unit", "limit")
        self._reserve(1, "energy", "new_energy", "curvature", "length", "moving", "active")
        self.report, self.done = self.layout.array(2), self.k.cell(0, INDEX)

    def _weigh(self, _: Value, size: int, column: Value) -> None:
        arrays = {"y": self.y, "w": self.weights.at(column), "seed": self.targets.at(column)}
        self._set(lambda v: {"y": v.w.where(v.w * v.y, 0)}, size, **arrays)
        with self.k.when(self.done[0] > 0):
            self._set(lambda v: {"seed": v.w * v.y}, size, **arrays)
        with self.k.when(self.done[0].equals(0)):
            self._set(lambda v: {"magnitude": v.magnitude + v.dot(v.y, v.y)}, size, **arrays)

    def _seed(self, part: int, size: int, reading: Value) -> int:
        vector = self.targets.at(self.readings[reading, COLUMN])
        now, after = self.state.now(), self.state.next()
        self._run(part, "adjoint", reading, vector=vector, carried=now, target=after)
        self.state.swap()
        return 0

    def _pass(self) -> None:
        """Run the tangent and the adjoint. The first pass gives the magnitude and the gradient."""
        k = self.k
        with k.when(self.layout.any(self.arrays["active"])):
            self._set(lambda v: {"now": v.spread * v.d})
            self._tangents(1, self._weigh)
        self.layout.clear(self.state.now(), self.width)
        self._adjoints(1, self._seed)
        with k.when(self.done[0].equals(0)):
            for formulas in (_gradient, _unit, _scaled, _norm, _start, _limit):
                self._set(formulas)
        with k.when(self.done[0] > 0):
            for formulas in (_image, step_length, step_along, _progress, next_direction):
                self._set(formulas)

    def write(self) -> FlowKernel:
        k, layout, arrays, done = self.k, self.layout, self.arrays, self.done
        numbers = {name: k.rows(name) for name in NUMBERS}
        reports, most, going = k.rows("reports"), k.size("most"), k.cell(0, INDEX)
        with self._members("signs", "damping", "relative", "absolute", "gtol"):
            self._set(_probe)
            done[0], going[0] = 0, 1
            head = k.label()
            with k.when(going[0] > 0, repeat=head):
                self._pass()
                self._set(_report, first=self.report, second=self.report.at(1))
                layout.write(reports, self.report, 2, 2 * done[0])
                going[0] = k.where((done[0] < most) & layout.any(arrays["active"]), 1, 0)
                done[0] += 1
            self._set(_numbers)
            self._set(lambda v: {"x": v.unit * v.x, "decrease": -0.5 * v.slope})
            layout.write(self.result, arrays["x"], self.width)
            for name, rows in numbers.items():
                layout.write(rows, arrays[name], 1)
        return self._finished()


def _probe(v: Any) -> Formulas:
    """As in ``Quadratic.magnitude``. At z = 0 its tangent need not run."""
    squares = v.dot(v.z, v.z)
    return {"d": v.z * v.signs, "magnitude": squares, "active": squares > 0}


def _gradient(v: Any) -> Formulas:
    return {"image": v.spread * v.now + v.z}


def _unit(v: Any) -> Formulas:
    """Vectors are kept in this unit, since bᵀA b soon leaves the range of float32."""
    total = v.sum(v.image.apply("fabs"))
    return {"unit": (total > 0).where(total, 1)}


def _scaled(v: Any) -> Formulas:
    return {"d": -v.image / v.unit}


def _norm(v: Any) -> Formulas:
    return {"gradient_norm": v.unit * v.dot(v.d, v.d).apply("sqrt")}


def _start(v: Any) -> Formulas:
    """A gradient that is not finite gives a step of NaN."""
    residual, zero = (v.gradient_norm <= v.gtol).where(0, v.d), v.d.lift(0)
    x = (v.gradient_norm < math.inf).where(0, math.nan)
    energy = v.dot(residual, residual)
    return {"x": x, "r": residual, "energy": energy, "decrease": zero, "iterations": zero}


def _limit(v: Any) -> Formulas:
    norm = v.relative * v.energy.apply("sqrt") + v.absolute / v.unit
    return {"limit": norm * norm, "active": v.energy > 0, "d": (v.energy > 0).where(v.r, 0)}


def _image(v: Any) -> Formulas:
    image = v.spread * v.now + (1 + v.damping) * v.d
    return {"image": image, "curvature": v.dot(v.d, image)}


def _progress(v: Any) -> Formulas:
    return {
        "decrease": v.moving.where(v.decrease + 0.5 * v.length * v.energy, v.decrease),
        "iterations": v.iterations + v.moving,
        "new_energy": v.dot(v.r, v.r),
    }


def _report(v: Any) -> Formulas:
    energy = v.dot(v.r, v.r)
    return {
        "energy": energy,
        "first": v.cost - v.decrease * v.unit * v.unit,
        "second": v.unit * energy.apply("sqrt"),
    }


def _numbers(v: Any) -> Formulas:
    return {
        "slope": -2 * v.decrease * v.unit * v.unit,
        "step_norm": v.unit * v.dot(v.x, v.x).apply("sqrt"),
        "magnitude": v.magnitude.apply("sqrt"),
        "singular": v.x.lift(0),
    }
