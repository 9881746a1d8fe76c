"""A user's module as a pure function of rows: states, estimated parameters and the time.

Every back end starts from a ``Binding``, and is checked against it.
"""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core import calling
from torchda.core.cache import cached
from torchda.core.copying import copied
from torchda.core.references import Watch
from torchda.core.rows import MixesRows
from torchda.core.signature import Caller
from torchda.core.tracing import listening
from torchda.core.wrappers import is_compiled, is_script, reachable
from torchda.engine.probe import Impure, Profile, agree, nearby, profile, require_independent_rows
from torchda.engine.row_call import GIVEN, INPUTS, OUT_OF_RANGE, Point, RowCall
from torchda.jit.ir import recognition
from torchda.jit.ir.dispatch import storage_of
from torchda.jit.ir.tape import Tape

__all__ = ["GIVEN", "INPUTS", "OUT_OF_RANGE", "Binding", "Point"]

#: Stands in for a zero, and shifts the time, at made-up points. It is no special value of a model.
_GENERIC = 0.37


class Binding(RowCall):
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
        key: For a trusted function that reads only the state, what is equal for equal functions.
    """

    @listening()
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
        key: Hashable = None,
    ) -> None:
        if key is not None:
            sample, timed = sample._replace(data={}), False
        super().__init__(function, name, sample, estimated, shape, timed, given)
        self._writes_checked = built_in = trusted or calling.is_built_in(function)
        parts = [] if built_in else reachable(function)
        self._compiled = any(map(is_compiled, parts))
        #: Whether its torch calls show all that it does.
        self._transparent = not (self._compiled or any(map(is_script, parts)))
        sample = sample.map(lambda v: v.detach()[:1].clone())
        #: What is known of it, which all functions with its ``key`` share.
        self._known: dict[str, Any] = {}
        if key is not None:
            sizes = sample.x.shape, sample.theta.shape, sample.x.dtype, sample.x.device
            self._known = cached(("binding", key, self.shape, *sizes), dict)
        result = first_values = None
        with calling.lock(self.function), calling.uncompiled(self._compiled):
            self._find_slots()
            self._set_sample(sample)
            if key is None:
                result = self._recognize()
            if "profile" not in self._known:
                self._known["profile"], first_values = self._first_call(sample, not built_in)
                self._set_sample(sample)
        self.profile: Profile = self._known["profile"]
        self.inputs, self.outputs = sample.x.shape[1] + sample.theta.shape[1], self.profile.outputs
        if not built_in and first_values is not None:
            self._require_independent_rows(first_values)
        #: Whether its fingerprint is the one row by which it was recognized.
        self._one_row = result is not None and not (self.timed or self.sample.data)
        self._reference = result[None] if result is not None and self._one_row else None
        if self._reference is None and not trusted:
            self._reference = self._fingerprint()

    def _set_sample(self, sample: Point) -> None:
        """Keep the sample, with only those of its data that the function is known to read."""
        self._find_uses()
        used = {key: values for key, values in sample.data.items() if self._reads(key)}
        self.sample = sample._replace(data=used)

    def _row(self, moved: bool) -> dict[str, Tensor]:
        """Return the arguments of ``single`` by name: at the sample, or ``moved`` a little."""
        x, theta = self.sample.x[0], self.sample.theta[0]
        if moved:
            x, theta = ((1.03 * v).masked_fill_(v == 0, 0.01) if len(v) else v for v in (x, theta))
        data = {name: values[0] for name, values in self.sample.data.items()}
        return {"x": x, "theta": theta, "t": self.time(self.sample).reshape(()), **data}

    def _recognize(self) -> Tensor | None:
        """Take over the checks and the tape of an earlier function that made the same calls.

        Returns its values at the moved row, if there was such a function.
        """
        if not (self._transparent and self.sample.x.is_cpu):
            return None
        kind = type(self), self._writes_checked, self.shape, *self.sample.data
        marked = set(map(storage_of, (*self.estimated, *self.given)))
        context = self._known["context"] = recognition.Context(kind, marked)
        with calling.substituted(self._slots, {}):  # undoes any assignment
            known = recognition.recognize(self.single, self._row(moved=True), context)
        if known is None:
            return None
        self._known |= {"profile": known.note, "tape": known.tape}
        return known.result

    def tape(self) -> Tape:
        """Return the operations that the function performs on a row, or raise ``Unsupported``."""
        if "tape" not in self._known:
            context = None if self._reached else self._known.get("context")
            row = self._row(moved=False)
            self._known["tape"] = recognition.recorded(self.single, row, context, self.profile)
        tape: Tape = self._known["tape"]
        return tape

    def identity(self) -> Binding:
        """Return the function that reads the whole state, at the same kind of point."""
        name, sample = "the state", self.sample
        return Binding(lambda x: x, name, sample, self.estimated, trusted=True, key="all")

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
            try:
                return profile(call, sample.x, self.name, self._slots)
            except RuntimeError as error:
                if all(word in str(error).lower() for word in ("float", "double")):
                    error.add_note(
                        f"{self.name} is called in {sample.x.dtype}, to which a module's real "
                        "weights are converted. Drop casts such as `x.float()`, and convert any "
                        "other weight where it is used, as in `weight.to(modes.dtype)`."
                    )
                raise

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

    def _shared_data(self, rows: int, point: Point | None = None) -> dict[str, Tensor]:
        """Return the data of a point of one row, by default the sample, for so many rows."""
        return {
            k: v.expand(rows, *v.shape[1:]).clone() for k, v in (point or self.sample).data.items()
        }

    @functools.cached_property
    def varied(self) -> Point:
        """The sample with inputs and given values near its own, since a zero could hide a term."""
        point = self.sample
        for name in (INPUTS, GIVEN):
            if name not in point.data:
                continue
            values = point.data[name]
            for moved in (nearby(values, 2)[1:], values):
                trial = point._replace(
                    data={**point.data, name: moved.where(values != 0, _GENERIC)}
                )
                if self.accepts(trial):
                    point = trial
                    break
        return point

    @functools.cached_property
    def other_time(self) -> Tensor | float:
        """A time after the sample's, or its own if the function has no value there."""
        later = self.sample.t + _GENERIC
        if self.timed and self.accepts(self.varied._replace(t=later)):
            return later
        return self.sample.t

    @torch.no_grad()
    @listening()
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
                values.append(at(t + _GENERIC))
        return torch.cat(values)

    def freeze(self) -> None:
        """Switch to a private copy of the module, so that later changes to it do not show."""
        module = calling.owner(self.function)
        if module is None or self._reached or calling.moves_once():
            return
        try:
            frozen = copy.copy(self)
            with calling.lock(self.function):
                originals = self.function, self.estimated, self.given
                frozen.function, frozen.estimated, frozen.given = copied(originals, module)
            if self._caller is not None:
                frozen._caller = Caller(frozen.function, self._caller.driven)
            frozen._find_slots()
            faithful = True
            if self._uses_theta or self._uses_given:
                # A closure would still read the original's parameters, and miss the estimated ones.
                moved = self.varied._replace(theta=1.01 * self.sample.theta + 0.01)
                with torch.no_grad(), listening():
                    faithful = agree(frozen(moved), self(moved), 1e-6)
        except Exception:  # noqa: BLE001 - what cannot be copied is guarded by require_unchanged
            return
        if faithful:
            vars(self).update(vars(frozen))

    def require_unchanged(self) -> None:
        """Raise if the function no longer gives the values that it gave when it was bound."""
        if self._reference is None:
            return
        tolerance = 100 * torch.finfo(self._reference.dtype).eps
        if not agree(self._fingerprint(), self._reference, tolerance):
            raise RuntimeError(
                f"{self.name} has changed since the solve, and could not be copied then. Read "
                "`trajectory` and `std` before changing it"
            )

    @functools.cached_property
    def differentiable(self) -> bool:
        """Whether autograd can follow the function from its input to its output."""
        x, theta = (v.clone().requires_grad_() for v in (self.sample.x, self.sample.theta))
        try:
            with torch.enable_grad(), listening():
                y = self(self.sample._replace(x=x, theta=theta))
                if not y.requires_grad:
                    return False
                # A sum passes back an expanded gradient, which the FFT of torch 2.6 refuses.
                total = (2 * y if self.profile.transforms else y).sum()
                gradients = torch.autograd.grad(total, (x, theta), allow_unused=True)
        except RuntimeError as error:
            if "numpy" not in str(error):
                raise
            return False
        return any(gradient is not None for gradient in gradients)
