"""Clamps, with the derivatives that the installed torch gives them at their bounds.

Those differ between versions and between overloads, so autograd is asked, once for each case.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import torch

from torchda.jit.ir.term import Term


@functools.cache
def _slopes(tensors: bool, *point: float | None) -> tuple[float, ...]:
    """Return the gradient of ``clamp(*point)``, whose bounds are numbers or else ``tensors``."""
    with torch.inference_mode(False), torch.enable_grad():
        given = {
            name: torch.tensor([value], dtype=torch.float64, device="cpu", requires_grad=True)
            for name, value in zip(("input", "min", "max"), point, strict=True)
            if value is not None
        }
        bounds = [given.get(name) for name in ("min", "max")] if tensors else point[1:]
        y = torch.ops.aten.clamp(given["input"], *bounds).sum()
        return tuple(map(float, torch.autograd.grad(y, [*given.values()], materialize_grads=True)))


def _with_slopes(value: Term, terms: Sequence[Term], slopes: Sequence[float]) -> Term:
    """Return ``value``, with these derivatives by ``terms`` in place of its own."""
    result = value.apply("stop")
    for term, slope in zip(terms, slopes, strict=True):
        finite = (term - term).apply("eq", 0).where(term, 0) if slope else term.lift(0)
        result = result + slope * (finite - finite.apply("stop"))
    return result


def _bounded(a: Term, bound: Term, lower: bool, slopes: Sequence[float]) -> Term:
    """Clamp on one side, with ``slopes`` by ``a`` and by ``bound`` where they are equal."""
    beyond, reached = (a < bound, a <= bound) if lower else (a > bound, a >= bound)
    constant = a.graph.number(bound.node) is not None
    if slopes[0] == 1 and (constant or slopes[1] == 0):
        result = beyond.where(bound, a)
    elif slopes[0] == 0 and (constant or slopes[1] == 1):
        result = reached.where(bound, a)
    else:
        result = beyond.where(bound, reached.where(_with_slopes(bound, (a, bound), slopes), a))
    # A bound that is NaN fails every comparison, and would otherwise be ignored.
    return result if constant else result + bound.apply("eq", bound).where(0, math.nan)


def clamp(a: Term, min: Term | None = None, max: Term | None = None, tensors: bool = False) -> Term:
    """``torch.clamp``, with bounds that it was given as numbers or else as ``tensors``."""
    result = a
    if min is not None:
        result = _bounded(result, min, True, _slopes(tensors, 0.0, 0.0, None))
    if max is not None:
        result = _bounded(result, max, False, _slopes(tensors, 0.0, None, 0.0))
    if min is None or max is None or not tensors:
        return result
    # Equal bounds have rules of their own, as for a flux that is limited by an empty store.
    below, at, above = (
        _with_slopes(result, (a, min, max), _slopes(True, x, 0.0, 0.0)) for x in (-1.0, 0.0, 1.0)
    )
    return min.apply("eq", max).where((a < min).where(below, (a > max).where(above, at)), result)


#: The formulas, by the names that ``lowering`` gives to the overloads.
CLAMPS: dict[str, Callable[..., Term]] = {
    "clamp": clamp,
    "clamp_min": clamp,
    "clamp_max": lambda a, max: clamp(a, max=max),
    "clamp_by_tensors": functools.partial(clamp, tensors=True),
    "clamp_max_by_tensor": lambda a, max: clamp(a, max=max, tensors=True),
}
