"""Call a user's module on rows: states, with estimated parameters, the time and known values.

``Binding`` adds the checks that such a function must pass, and its tape.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core import calling
from torchda.core.references import Redirect
from torchda.core.refinement import Refinement, current_refinement, refining
from torchda.core.rows import KeptWrites
from torchda.core.signature import Caller, check_without_inputs
from torchda.core.tracing import listening

#: The names in a point's data of the inputs, and of the parameters that are given per member.
INPUTS, GIVEN = "u", "given"
#: What a function raises at a point for which it was not made, as past the end of its table.
OUT_OF_RANGE = (LookupError, ValueError, RuntimeError)

_checking: ContextVar[bool] = ContextVar("checking", default=False)


@contextlib.contextmanager
def made_up_points() -> Iterator[None]:
    """Let functions give NaN where they would raise, while a kernel is compared with them."""
    token = _checking.set(True)
    try:
        yield
    finally:
        _checking.reset(token)


def at_made_up_points() -> bool:
    return _checking.get()


def _is_about_an_index(error: Exception) -> bool:
    return isinstance(error, LookupError) or "out of" in str(error)


class Point(NamedTuple):
    """Where a function is evaluated. Derivatives are with respect to ``x``, then ``theta``."""

    x: Tensor  #: ``(rows, n)``
    theta: Tensor  #: ``(rows, k)`` estimated parameters
    t: Tensor | float = 0.0  #: one time for all, or ``(rows,)``
    #: Known values with a row per row of ``x``: ``INPUTS``, ``GIVEN``, or a residual's arguments.
    data: Mapping[str, Tensor] = {}

    def map(self, change: Callable[[Tensor], Tensor]) -> Point:
        """Apply ``change`` to everything that has rows."""
        t = change(self.t) if isinstance(self.t, Tensor) and self.t.ndim else self.t
        data = {name: change(values) for name, values in self.data.items()}
        return Point(change(self.x), change(self.theta), t, data)

    def rows(self, start: int, stop: int) -> Point:
        return self.map(lambda tensor: tensor[start:stop])


class RowCall:
    """Calls a module or function on ``(rows, n)``, with the arguments that ``Binding`` lists."""

    #: A typical point of one row, whose data are those that the function reads.
    sample: Point
    outputs: int

    def __init__(
        self,
        function: calling.Model,
        name: str,
        sample: Point,
        estimated: Sequence[Tensor],
        shape: Sequence[int] | None,
        timed: bool | None,
        given: Sequence[Tensor],
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a module or a function, not {type(function).__name__}")
        self.function, self.name, self.estimated = function, name, tuple(estimated)
        self.given = tuple(given)
        #: How finely the integrators in it step, in every call.
        self.refinement = current_refinement() or Refinement()
        self.shape = tuple(shape or sample.x.shape[1:])
        self._caller = Caller(function, INPUTS in sample.data) if timed is None else None
        self.timed = bool(timed) if self._caller is None else self._caller.timed
        if self._caller is not None and INPUTS not in sample.data:
            check_without_inputs(function, name)
        self._vmap, self._like = True, sample.x.new_empty(0)
        self._writes_checked = self._compiled = False
        #: The ``id`` of estimated and given tensors that it reaches by a closure or a container.
        self._reached: set[int] = set()

    def _find_slots(self) -> None:
        """Find where the module holds the tensors that are estimated, given, or to be cast."""
        self._slots = slots = calling.slots(self.function)
        estimated, given = set(map(id, self.estimated)), set(map(id, self.given))
        self._replaced = [(store, key) for store, key in slots if id(store[key]) in estimated]
        self._given = [(store, key) for store, key in slots if id(store[key]) in given]
        self._cast = calling.unlike(slots, self._like)

    def _find_uses(self) -> None:
        self._uses_theta = bool(self._replaced or self._reached & set(map(id, self.estimated)))
        self._uses_given = bool(self._given or self._reached & set(map(id, self.given)))

    def _reads(self, name: str) -> bool:
        if name == INPUTS:
            return self._caller is None or self._caller.driven
        return name != GIVEN or self._uses_given

    def time(self, point: Point) -> Tensor:
        """Return a point's time as a tensor."""
        return point.t if isinstance(point.t, Tensor) else point.x.new_full((), point.t)

    def _call(
        self, x: Tensor, theta: Tensor | None, t: Tensor | None, data: Mapping[str, Tensor]
    ) -> Tensor:
        """Call the function on rows that share ``theta`` ``(k,)``, the time and what is given."""
        with calling.lock(self.function), calling.uncompiled(self._compiled):
            values = {} if theta is None else calling.stand_ins(self.estimated, theta)
            if self._uses_given:
                values |= calling.stand_ins(self.given, data[GIVEN][0])
            places = self._cast + self._replaced + self._given
            with calling.substituted(places, calling.casts(self._cast, x) | values):
                if not self._reached:
                    return self._apply(x, t, data)
                with Redirect(values):
                    return self._apply(x, t, data)

    def _apply(self, x: Tensor, t: Tensor | None, data: Mapping[str, Tensor]) -> Tensor:
        # The copies protect the caller from a function that works in place.
        state = x.reshape(x.shape[0], *self.shape).clone()
        with refining(self.refinement):
            if self._caller is None:
                later = [values for name, values in data.items() if name != GIVEN]
                y = self.function(state, *([t] if self.timed else []), *later)
            else:
                u = data[INPUTS].clone() if self._caller.driven else None
                y = self._caller(state, t.clone() if self.timed and t is not None else t, u)
        if not isinstance(y, Tensor):
            raise TypeError(f"{self.name} must return a tensor, but returned {type(y).__name__}")
        if y.ndim == 0 or y.shape[0] != x.shape[0] or y.numel() == 0 or y.is_complex():
            raise ValueError(
                f"{self.name} must return real values with a row per input row, but for shape "
                f"{(x.shape[0], *self.shape)} it returned {y.dtype} of shape {tuple(y.shape)}"
            )
        return y.reshape(x.shape[0], -1).to(x.dtype)

    def single(self, x: Tensor, theta: Tensor, t: Tensor, *data: Tensor) -> Tensor:
        """Evaluate one row, given without its leading axis. ``data`` is in the sample's order."""
        rows = {name: v.unsqueeze(0) for name, v in zip(self.sample.data, data, strict=True)}
        return self._call(x.unsqueeze(0), theta if self._uses_theta else None, t, rows)[0]

    def of_one_member(self, point: Point) -> Tensor:
        """Evaluate rows that share their parameters and their time, with no mapping over them."""
        theta = point.theta[0] if self._uses_theta else None
        return self._call(point.x, theta, self.time(point), self.data_of(point))

    def data_of(self, point: Point) -> dict[str, Tensor]:
        """Return those of a point's data that the function reads, in the sample's order."""
        return {name: point.data[name] for name in self.sample.data}

    def __call__(self, point: Point) -> Tensor:
        """Return ``(rows, m)``. Among ``made_up_points``, an index out of range gives NaN."""
        try:
            return self._rows(point)
        except OUT_OF_RANGE as error:
            if not at_made_up_points() or not _is_about_an_index(error):
                raise
        unknowns = torch.cat([point.x, point.theta], 1)
        return (unknowns.square().sum(1, keepdim=True) * torch.nan).expand(-1, self.outputs)

    def _rows(self, point: Point) -> Tensor:
        t = self.time(point) if self.timed else None
        data = self.data_of(point)
        if not self._uses_theta and not self._uses_given and (t is None or not t.ndim):
            return self._call(point.x, None, t, data)
        # Modules expect one set of parameters and one time, so rows that differ are mapped over.
        t = self.time(point)
        several = len(point.x) > 1
        if self._vmap and several:
            axes = (0, 0, 0 if t.ndim else None, *[0] * len(data))
            with contextlib.suppress(Exception):  # a real fault is raised again by the loop below
                with contextlib.nullcontext() if self._writes_checked else KeptWrites():
                    y: Tensor = torch.vmap(self.single, axes)(
                        point.x, point.theta, t, *data.values()
                    )
                # With one time for all, an index that follows the time has not yet varied.
                self._writes_checked |= not self.timed or t.ndim > 0
                return y
        rows = zip(point.x, point.theta, t.expand(len(point.x)), *data.values(), strict=True)
        y = torch.stack([self.single(*row) for row in rows])
        self._vmap = self._vmap and not several
        return y

    @torch.no_grad()
    @listening()
    def accepts(self, point: Point) -> bool:
        """Whether the function gives finite values at a made-up point."""
        try:
            return bool(self._rows(point).isfinite().all())
        except Exception:  # noqa: BLE001 - a user's function may refuse a point in any way
            return False
