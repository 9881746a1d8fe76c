"""Formulas of conjugate gradients on named arrays, for the kernels that iterate.

``d`` is the direction, ``image`` its product with the matrix, and ``energy`` the square of ``r``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torchda.jit.codegen.layout import Routine
from torchda.jit.ir.array_graph import ArrayGraph, Total
from torchda.jit.ir.term import Term

Formulas = dict[str, Term]


class Terms:
    """The kernel's arrays by name, as terms of one graph."""

    def __init__(self, lengths: dict[str, int]) -> None:
        self.graph, self._lengths = ArrayGraph(), lengths

    def __getattr__(self, name: str) -> Term:
        return Term(self.graph, *self.graph.inputs(name, self._lengths[name]))

    def sum(self, a: Term) -> Term:
        return Term(self.graph, self.graph.apply(Total(self.graph.length(a.node)), a.node))

    def dot(self, a: Term, b: Term) -> Term:
        return self.sum(a * b)


def assigning(formulas: Callable[[Any], Formulas], lengths: dict[str, int]) -> Routine:
    """Return the routine that stores each formula in the array of its name."""
    terms = Terms(lengths)
    stores = {getattr(terms, name).node: term.node for name, term in formulas(terms).items()}
    return Routine(terms.graph, stores)


def step_length(v: Any) -> Formulas:
    """A member stops at a direction with no positive curvature, and gets NaN at one that is NaN."""
    finite = v.curvature.apply("fabs") < math.inf
    moving = v.active * finite * (v.curvature > 0)
    broken = v.active * (1 - finite)
    length = moving.where(v.energy / v.curvature, broken.where(math.nan, 0))
    return {"moving": moving, "length": length}


def step_along(v: Any) -> Formulas:
    x = v.active.where(v.x + v.length * v.d, v.x)
    return {"x": x, "r": v.moving.where(v.r - v.length * v.image, v.r)}


def next_direction(v: Any) -> Formulas:
    active = v.moving * (v.new_energy >= v.limit) * (v.new_energy > 0)
    return {"active": active, "d": active.where(v.r + v.new_energy / v.energy * v.d, 0)}
