"""A user's module as a pure function of rows: states, estimated parameters and the time.

Every back end starts from a ``Binding``, and is checked against it.
"""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core import calling
from torchda.core.references import Redirect, Watch
from torchda.core.rows import KeptWrites, MixesRows
from torchda.core.signature import Caller, check_without_inputs
from torchda.engine.probe import Impure, Profile, agree, nearby, profile, require_independent_rows
from torchda.jit.ir import recognition
from torchda.jit.ir.dispatch import storage_of
from torchda.jit.ir.tape import Tape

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


class Binding:
    """Calls a module or function on ``(rows, n)`` under plain autograd, and returns ``(rows, m)``.

    Args:
        function: The user's callable.
        name: What errors call it.
        sample: A typical point, which fixes the sizes, precision and device.
        estimated: The parameters that ``theta`` replaces, flattened in this order.
        shape: The shape of one state as the function expects it.
        timed: For a function that is no model, whether it gets the time. The point's data follow
            as further arguments. By default the function's signature says what it gets.
        trusted: Whether it is the package's own, and so is pure and cannot change.
        given: The parameters and buffers that the data ``GIVEN`` replace, flattened in this order.
    """

    def __init__(
        self,
        function: calling.Model,
        name: str,
        sample: Point,
        estimated: Sequence[Tensor] = (),
        shape: Sequence[int] | None = None,
        timed: bool | None = None,
        trusted: bool = False,
        given: Sequence[Tensor] = (),
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a module or a function, not {type(function).__name__}")
        self.function, self.name, self.estimated = function, name, tuple(estimated)
        self.given = tuple(given)
        self.shape = tuple(shape or sample.x.shape[1:])
        self._caller = Caller(function, INPUTS in sample.data) if timed is None else None
        self.timed = bool(timed) if self._caller is None else self._caller.timed
        if self._caller is not None and INPUTS not in sample.data:
            check_without_inputs(function, name)
        self._vmap, self._like = True, sample.x.new_empty(0)
        self._writes_checked = built_in = trusted or calling.is_built_in(function)
        #: The ``id`` of estimated and given tensors that it reaches by a closure or a container.
        self._reached: set[int] = set()
        self._compiled = not built_in and calling.has_compiled_parts(function)
        with calling.lock(self.function), calling.uncompiled(self._compiled):
            self._find_slots()
            sample = sample.rows(0, 1).map(lambda v: v.detach().clone())
            known = self._recognize(sample)
            if known is None:
                self.profile, first_values = self._first_call(sample, watched=not built_in)
                self._adopt(sample)
        self.inputs, self.outputs = sample.x.shape[1] + sample.theta.shape[1], self.profile.outputs
        if not built_in and known is None:
            self._require_independent_rows(first_values)
        #: Whether its fingerprint is the one row by which it was recognized.
        self._one_row = known is not None and not (self.timed or self.sample.data)
        self._reference = known.result[None] if known and self._one_row and not trusted else None
        if self._reference is None and not trusted:
            self._reference = self._fingerprint()

    def _adopt(self, sample: Point) -> None:
        self._find_uses()
        used = {key: values for key, values in sample.data.items() if self._reads(key)}
        #: Its data are those that the function reads.
        self.sample = sample._replace(data=used)

    def _row(self, moved: bool) -> dict[str, Tensor]:
        """Return the arguments of ``single`` by name: at the sample, or ``moved`` a little."""
        x, theta = self.sample.x[0], self.sample.theta[0]
        if moved:
            x, theta = 1.03 * x + 0.01 * (x == 0), 1.03 * theta + 0.01 * (theta == 0)
        data = {name: values[0] for name, values in self.sample.data.items()}
        return {"x": x, "theta": theta, "t": self.time(self.sample).reshape(()), **data}

    def _context(self) -> recognition.Context:
        kind = type(self), self._writes_checked, self.shape, *self.sample.data
        return recognition.Context(kind, set(map(storage_of, (*self.estimated, *self.given))))

    def _recognize(self, sample: Point) -> recognition.Recognized | None:
        """Take over the checks and the tape of an earlier function that made the same calls."""
        self._adopt(sample)
        self._kind, self._tape = self._context(), None
        if self._compiled or not sample.x.is_cpu:
            return None
        with calling.substituted(calling.slots(self.function), {}):  # undoes any assignment
            known = recognition.recognize(self.single, self._row(moved=True), self._kind)
        if known is not None:
            self.profile, self._tape = known.note, known.tape
        return known

    def tape(self) -> Tape:
        """Return the operations that the function performs on a row, or raise ``Unsupported``."""
        if self._tape is None:
            kind = None if self._reached or self._compiled else self._kind
            self._tape = recognition.recorded(self.single, self._row(False), kind, self.profile)
        return self._tape

    def identity(self) -> Binding:
        """Return the function that reads the whole state, at the same kind of point."""
        sample = self.sample._replace(data={})
        return Binding(lambda x: x, "the state", sample, self.estimated, trusted=True)

    def _find_slots(self) -> None:
        slots = calling.slots(self.function)
        estimated, given = set(map(id, self.estimated)), set(map(id, self.given))
        self._replaced = [(store, key) for store, key in slots if id(store[key]) in estimated]
        self._given = [(store, key) for store, key in slots if id(store[key]) in given]
        self._cast = calling.mismatched(self.function, self._like)

    def _find_uses(self) -> None:
        self._uses_theta = bool(self._replaced or self._reached & set(map(id, self.estimated)))
        self._uses_given = bool(self._given or self._reached & set(map(id, self.given)))

    def _first_call(self, sample: Point, watched: bool) -> tuple[Profile, Tensor]:
        """Call the function where it can be watched one operation at a time."""
        values: dict[int, Tensor] = {}
        replaced = self._replaced + self._given
        if self.estimated:
            values |= calling.stand_ins(self.estimated, sample.theta[0].clone())
        if self.given and GIVEN in sample.data:
            values |= calling.stand_ins(self.given, sample.data[GIVEN][0].clone())
        own = {id(store[key]) for store, key in replaced}
        t, data = self.time(sample), self._shared_data(2, sample)

        def call(x: Tensor) -> Tensor:
            return self._apply(x, t, {name: rows.clone() for name, rows in data.items()})

        if watched and values:
            originals = [p for p in (*self.estimated, *self.given) if id(p) in values]
            watch = Watch(self.name, originals, values, own)
            call, self._reached = functools.partial(watch.run, call), watch.reached
        # Tensors stand in from outside, so that a write to one of them shows.
        with calling.substituted(
            self._cast + replaced, calling.casts(self._cast, sample.x) | values
        ):
            return profile(call, sample.x, self.name, calling.slots(self.function))

    def _require_independent_rows(self, first_values: Tensor) -> None:
        def check(t: Tensor, data: Mapping[str, Tensor], known: Tensor | None = None) -> None:
            def call(x: Tensor, rows: slice) -> Tensor:
                return self._call(x, theta, t, {k: v[rows].clone() for k, v in data.items()})

            require_independent_rows(call, self.sample.x, self.name, known)

        theta = self.sample.theta[0] if self._uses_theta else None
        check(self.time(self.sample), self._shared_data(2), first_values)
        if self._caller is None or not (self.timed or self.sample.data):
            return
        # A term may vanish at the sample, and rows may be mixed through their inputs.
        data = self._shared_data(2, self.varied)
        if INPUTS in data:
            data[INPUTS] = nearby(data[INPUTS][:1], 2)
        try:
            check(self.time(self.sample._replace(t=self.other_time)), data)
        except (Impure, MixesRows):
            raise
        except Exception:  # noqa: BLE001 - a user's function may refuse a made-up point in any way
            return

    def _reads(self, name: str) -> bool:
        if name == INPUTS:
            return self._caller is None or self._caller.driven
        return name != GIVEN or self._uses_given

    def _shared_data(self, rows: int, point: Point | None = None) -> dict[str, Tensor]:
        """Return the data of a point of one row, by default the sample, for so many rows."""
        return {
            k: v.expand(rows, *v.shape[1:]).clone() for k, v in (point or self.sample).data.items()
        }

    def time(self, point: Point) -> Tensor:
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

    def data_of(self, point: Point) -> dict[str, Tensor]:
        """Return those of a point's data that the function reads, in the sample's order."""
        return {name: point.data[name] for name in self.sample.data}

    def __call__(self, point: Point) -> Tensor:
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
    def accepts(self, point: Point) -> bool:
        """Whether the function gives finite values at a made-up point."""
        try:
            return bool(self._rows(point).isfinite().all())
        except Exception:  # noqa: BLE001 - a user's function may refuse a point in any way
            return False

    @functools.cached_property
    def varied(self) -> Point:
        """The sample with inputs and given values near its own, since a zero could hide a term."""
        point = self.sample
        for name in (name for name in (INPUTS, GIVEN) if name in point.data):
            values = point.data[name]
            for moved in (nearby(values, 2)[1:], values):
                trial = point._replace(data={**point.data, name: moved.where(values != 0, 0.37)})
                if self.accepts(trial):
                    point = trial
                    break
        return point

    @functools.cached_property
    def other_time(self) -> Tensor | float:
        """A time after the sample's, or its own if the function has no value there."""
        later = self.sample.t + 0.37
        return (
            later if self.timed and self.accepts(self.varied._replace(t=later)) else self.sample.t
        )

    @torch.no_grad()
    def _fingerprint(self) -> Tensor:
        """Return values near the sample. At the sample alone, a zero could hide a factor."""
        if self._one_row:
            return self.single(*self._row(moved=True).values())[None]
        x, theta = nearby(self.sample.x, 2), nearby(self.sample.theta, 2)[1]
        t = self.time(self.sample)

        def at(t: Tensor) -> Tensor:
            data = self._shared_data(2, self.varied)
            return self._call(x, theta if self._uses_theta else None, t, data)

        values = [at(t)]
        if self.timed:
            with contextlib.suppress(*OUT_OF_RANGE):
                values.append(at(t + 0.37))
        return torch.cat(values)

    def freeze(self) -> None:
        """Switch to a private copy of the module, so that later changes to it do not show."""
        if calling.owner(self.function) is None or self._reached:
            return
        try:
            frozen = copy.copy(self)
            with calling.lock(self.function):
                originals = self.function, self.estimated, self.given
                frozen.function, frozen.estimated, frozen.given = copy.deepcopy(originals)
            if self._caller is not None:
                frozen._caller = Caller(frozen.function, self._caller.driven)
            frozen._find_slots()
            # A closure would still read the original's parameters, and miss the estimated ones.
            moved = self.varied._replace(theta=1.01 * self.sample.theta + 0.01)
            with torch.no_grad():
                same = not (self._uses_theta or self._uses_given)
                faithful = same or agree(frozen(moved), self(moved), 1e-6)
        except Exception:  # noqa: BLE001 - what cannot be copied is guarded by require_unchanged
            return
        if faithful:
            vars(self).update(vars(frozen))

    def require_unchanged(self) -> None:
        if self._reference is not None and not agree(
            self._fingerprint(), self._reference, 100 * torch.finfo(self._reference.dtype).eps
        ):
            raise RuntimeError(
                f"{self.name} has changed since the solve, and could not be copied then. Read "
                "`trajectory` and `std` before changing it"
            )

    @functools.cached_property
    def differentiable(self) -> bool:
        """Whether autograd can follow the function from its input to its output."""
        x, theta = (v.clone().requires_grad_() for v in (self.sample.x, self.sample.theta))
        try:
            with torch.enable_grad():
                y = self(self.sample._replace(x=x, theta=theta))
                if not y.requires_grad:
                    return False
                gradients = torch.autograd.grad(y.sum(), (x, theta), allow_unused=True)
        except RuntimeError as error:
            if "numpy" not in str(error):
                raise
            return False
        return any(gradient is not None for gradient in gradients)
