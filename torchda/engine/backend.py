"""Choose a back end for a set of functions.

A solve has one ``Engine``. It also decides whether any other part may use a kernel.
"""

from __future__ import annotations

import contextlib
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import replace

from torchda.core.errors import Unsupported
from torchda.core.timeline import Timeline
from torchda.engine.along import Along
from torchda.engine.binding import Binding
from torchda.engine.compiled import CompiledFunction
from torchda.engine.costs import Workload, costs, seconds_in_torch, stays_looped
from torchda.engine.flow import Flow, Output
from torchda.engine.function import RowFunction
from torchda.engine.interpreted import InterpretedFlow, InterpretedFunction
from torchda.engine.native.flow import NativeFlow
from torchda.engine.native.function import LoopedFunction, TracedFunction, UnrolledFunction
from torchda.engine.native.links import NativeLinks
from torchda.engine.repeated import RepeatedBinding, RepeatedFunction, parts_of
from torchda.jit.codegen.layout import require_small
from torchda.jit.cuda.selection import cuda_target, emulates
from torchda.jit.ir.callbacks import TorchValue
from torchda.jit.ir.tape import Tape
from torchda.jit.llvm import HOST, Target, cached, vector_lanes
from torchda.linalg.chain_lanes import lanes_for

BACKENDS = ("auto", "native", "cuda", "compile", "eager")
#: The back end behind each way of running a function.
_FORMS = {
    "unrolled": "native",
    "looped": "native",
    "threads": "cuda",
    "compile": "compile",
    "interpreted": "eager",
    "eager": "eager",
}

# For each set of functions seen lately and each native form, the seconds of its build that are
# amortized: all once it is built, and before that the time that solves without it have lost.
_paid: OrderedDict[tuple[tuple[str, ...], str, bool], float] = OrderedDict()
_REMEMBERED = 256
#: Whoever names the native back end wants fast kernels, so its form is chosen for this many solves.
NAMED_SOLVES = 10
_repeats: ContextVar[int | None] = ContextVar("repeats", default=None)


@contextlib.contextmanager
def expecting_solves(times: int) -> Iterator[None]:
    """Choose back ends for so many like solves, whatever this process has run before.

    The choice, and with it the rounding, is then the same in every process.
    """
    token = _repeats.set(times)
    try:
        yield
    finally:
        _repeats.reset(token)


class Backend(str):
    """The back end that ran. It equals its name, and prints with the ``reason`` for it."""

    reason: str
    #: What this back end does that could explain a member's failure.
    caveat = ""

    def __new__(cls, name: str, reason: str = "") -> Backend:
        backend = super().__new__(cls, name)
        backend.reason = reason
        return backend

    @property
    def name(self) -> str:
        return str.__str__(self)

    def __str__(self) -> str:
        return f"{self.name} ({self.reason})" if self.reason else self.name

    __repr__ = __str__


def _caveat(functions: Sequence[RowFunction]) -> str:
    """An index that depends on the estimate cannot be checked before the solve."""
    for function in functions:
        if "theta" in function.indexed_by:
            return (
                f"{function.binding.name} reads a table at an index that depends on an estimated "
                'parameter, and gives NaN where that is out of range. backend="eager" raises '
                "there. Extend the table, clamp the index, or bound the parameter."
            )
    return ""


def _in_torch(function: RowFunction) -> Sequence[TorchValue]:
    return function.trace.in_torch if isinstance(function, TracedFunction) else ()


def _calls_to_torch(functions: Sequence[RowFunction]) -> str:
    """Name the operations that kernels leave to torch, if there are any."""
    names = [dict.fromkeys(str(call.operator.func) for call in _in_torch(f)) for f in functions]
    pairs = zip(functions, names, strict=True)
    return "; ".join(f"{f.binding.name} calls torch for {', '.join(n)}" for f, n in pairs if n)


class Engine:
    """Puts the functions of one problem on one back end, and records which and why."""

    #: How many evaluations the solver expects to make, if it knows better than a ``Workload``.
    evaluations: int | None = None
    #: How many of those are at a new point. The others are products with a derivative.
    iterations: int | None = None
    #: Whether some function of a float64 problem has a step in float32.
    rounds_to_single = False
    #: What runs its kernels.
    target: Target = HOST

    def __init__(self, requested: str = "auto") -> None:
        if requested not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, but it is {requested!r}")
        self.requested = requested
        self.backend = Backend("eager", "as requested")
        self.accelerated = False
        self.bindings: list[Binding] = []
        self._form = "eager"

    def fall_back(self, reason: str) -> None:
        """Go on in eager, or raise if the user asked for this back end by name."""
        if self.requested != "auto":
            raise Unsupported(
                f'backend="{self.requested}" is not possible: {reason}. '
                'Use backend="auto" to fall back'
            )
        self.backend, self.accelerated = Backend("eager", reason), False
        self._mention_cuda()

    def _mention_cuda(self) -> None:
        """Name the back end that ``"auto"`` never chooses, where the data could suit it."""
        if self.requested == "auto" and self.bindings:
            device = self.bindings[0].sample.x.device
            if device.type != "cpu" or emulates(device):
                self.backend.reason += '; backend="cuda" has kernels for NVIDIA GPUs, on request'

    def prefer_eager(self, reason: str) -> bool:
        """Go on in eager unless the user named a back end, and return whether that was done."""
        if self.requested == "auto":
            self.fall_back(reason)
        return self.requested == "auto"

    def allows_kernels(self, beside_any_model: bool = False, on_any_target: bool = False) -> bool:
        """Whether linear algebra and bookkeeping may run in kernels of the package's own.

        Most such kernels pay for their build only beside a native model. Those that replace a
        Python loop over time or over members pay ``beside_any_model``. Only those that are written
        ``on_any_target`` serve the CUDA back end.
        """
        if self.requested == "cuda":
            return on_any_target
        return self.requested != "eager" if beside_any_model else self.backend == "native"

    def _tape(self, binding: Binding) -> Tape:
        if not self.target.holds(binding.sample.x):
            raise Unsupported(f"its data is on {binding.sample.x.device}, not the CPU")
        return binding.tape()

    def _expected(self, work: Workload) -> Workload:
        return replace(work, evaluations=self.evaluations or work.evaluations)

    def _candidates(self, bindings: Sequence[Binding], work: Workload) -> list[str]:
        """Return the forms to try, the fastest first. Small solves in a row add up to a build."""
        if self.requested in ("eager", "compile"):
            return [self.requested]
        if self.requested == "cuda":
            return ["threads"]
        cost = costs(bindings, self._expected(work))
        forms = [form for form in cost if self.requested in ("auto", _FORMS[form])] or ["unrolled"]
        if self.requested == "native" and "looped" not in forms and not bindings[0].profile.passes:
            return [*forms, "looped"]  # which alone can call torch
        times = _repeats.get()
        if times is not None or self.requested != "auto":
            times = times or NAMED_SOLVES
            total = {form: price.build + times * price.run for form, price in cost.items()}
            return sorted(forms, key=lambda form: total.get(form, 0))
        seconds = {form: sum(cost[form]) for form in forms}
        try:
            tapes = list(map(self._tape, bindings))
        except Unsupported:
            return sorted(forms, key=seconds.__getitem__)
        key = tuple(tape.key for tape in tapes)
        entries = {f: (key, f, work.vectors > 0) for f in forms if _FORMS[f] == "native"}
        for form, entry in entries.items():
            seconds[form] -= min(cost[form].build, _paid.get(entry, 0))
        forms.sort(key=seconds.__getitem__)
        scalar = ("unrolled", "interpreted") if any(tape.lacks_rules for tape in tapes) else ()
        first = next(form for form in forms if form not in scalar)
        for form, entry in entries.items():
            lost = cost[form].build if form == first else cost[first].run - cost[form].run
            _paid[entry] = _paid.pop(entry, 0) + max(lost, 0)
        while len(_paid) > _REMEMBERED:
            _paid.popitem(last=False)
        return forms

    def adopt(self, bindings: Sequence[Binding], work: Workload) -> list[RowFunction]:
        """Choose the back end by ``work``, which describes the first function, and convert all."""
        first = bindings[0]
        if not isinstance(first, RepeatedBinding):
            return self._adopt(bindings, work)
        work = replace(work, calls=work.calls * first.loop.substeps, flow=True)
        parts = self._adopt([part for binding in bindings for part in parts_of(binding)], work)
        self.bindings[:0] = [b for b in bindings if isinstance(b, RepeatedBinding)]
        converted = iter(parts)
        return [self._joined(binding, converted) for binding in bindings]

    def _joined(self, binding: Binding, parts: Iterator[RowFunction]) -> RowFunction:
        """Return the function of a binding, whose ``parts_of`` come next in ``parts``."""
        if not isinstance(binding, RepeatedBinding):
            return next(parts)
        substep, last = next(parts), None if binding.loop.last is None else next(parts)
        if not self.accelerated:
            return RowFunction(binding)
        state = self.function(substep.binding.identity())
        return RepeatedFunction(binding, substep, state, last, self.flow)

    def _adopt(self, bindings: Sequence[Binding], work: Workload) -> list[RowFunction]:
        self.bindings, refusals = list(bindings), {}
        for form in self._candidates(bindings, work):
            self._form, name = form, _FORMS[form]
            try:
                functions = [self._converted(bindings[0], derived=work.vectors > 0)]
                functions += [self._operator(binding, work) for binding in bindings[1:]]
                if calls := _calls_to_torch(functions):
                    self._require_gain(functions, work, calls)
            except Unsupported as error:
                refusals[form] = str(error)
                continue
            why = "as requested" if self.requested == name else "predicted to be the fastest"
            if name == "native" and not all(isinstance(f, TracedFunction) for f in functions):
                why += "; operators too large for its loops run in eager"
            if calls:
                why += f"; {calls}"
            if form == "interpreted":
                why += ", with its traced steps on Python's numbers"
            # That a faster back end refused the model tells the user more than the prediction.
            refused = (
                refusals[other]
                for other in reversed(refusals)
                if _FORMS[other] not in (name, "eager")
            )
            self.backend = Backend(name, next(refused, why))
            self.backend.caveat = _caveat(functions)
            self.accelerated = form != "eager"
            self._mention_cuda()
            return functions
        self.fall_back("; ".join(dict.fromkeys(refusals.values())))
        return [RowFunction(binding) for binding in bindings]

    def _require_gain(self, functions: Sequence[RowFunction], work: Workload, calls: str) -> None:
        """Refuse kernels that ``"auto"`` chose, if their calls to torch take half of their gain."""
        if self.requested != "auto":
            return
        work = self._expected(work)
        cost = costs([function.binding for function in functions], work)
        lost = seconds_in_torch(list(map(_in_torch, functions)), work, self.iterations)
        if 2 * lost > cost["eager"].run - cost["looped"].run:
            raise Unsupported(f"in a kernel, {calls}, member by member, which would not pay here")

    def _looped(self, binding: Binding, tape: Tape, derived: bool, optional: bool) -> RowFunction:
        try:
            function = LoopedFunction(binding, self, tape)
            if derived:  # found out now, while another form can still be tried
                cached((function.key, "derived"), lambda: bool(function.adjoint()))
        except Unsupported:
            if not optional:
                raise
            return RowFunction(binding)  # such as a large matrix, which torch multiplies well
        return function

    def _operator(self, binding: Binding, work: Workload) -> RowFunction:
        if self._form == "unrolled" and stays_looped(binding, work):
            return self._looped(binding, self._tape(binding), derived=False, optional=True)
        return self._converted(binding, optional=True)

    def _converted(
        self, binding: Binding, derived: bool = False, optional: bool = False
    ) -> RowFunction:
        try:
            if self._form == "eager":
                return RowFunction(binding)
            if self._form == "compile":
                return CompiledFunction(binding, self)
            if self._form == "threads":
                self.target = cuda_target(binding.sample.x.device)
            tape = self._tape(binding)
            self.rounds_to_single |= tape.rounds_to_single
            if self._form == "interpreted":
                return InterpretedFunction(binding, tape)
            vector_lanes(binding.sample.x.dtype)  # raises without a usable llvmlite
            if self._form == "looped":
                return self._looped(binding, tape, derived, optional)
            profile = binding.profile
            if not profile.passes:
                require_small(profile.elements // 4 + profile.products + profile.choices)
            function = UnrolledFunction(binding, self, tape)
            require_small(function.trace.size)
        except Unsupported as error:
            raise Unsupported(f"{binding.name} cannot be lowered: {error}") from None
        return function

    def function(self, binding: Binding) -> RowFunction:
        """Put one more function on the chosen back end."""
        self.bindings.append(binding)
        if isinstance(binding, RepeatedBinding):
            return self._joined(binding, map(self.function, parts_of(binding)))
        try:
            return self._converted(binding) if self.accelerated else RowFunction(binding)
        except Unsupported as error:
            self.fall_back(str(error))
        return RowFunction(binding)

    def flow(self, step: RowFunction, outputs: Sequence[Output], timeline: Timeline) -> Flow:
        if isinstance(step, RepeatedFunction):
            return step.flow(outputs, timeline)
        alike = all(type(output.function) is type(step) for output in outputs)
        if alike and isinstance(step, TracedFunction):
            return NativeFlow(step, outputs, timeline)
        kind = InterpretedFlow if alike and isinstance(step, InterpretedFunction) else Flow
        return kind(step, outputs, timeline)

    def links(self, model: Along, members: int, steps: int) -> NativeLinks | None:
        """Return kernels that evaluate the model along trajectories, if its form has them."""
        if not isinstance(model.function, UnrolledFunction):
            return None
        return NativeLinks(model, lanes_for(members, steps, self.target))

    def freeze(self) -> None:
        """Let results that are computed later use the modules as they are now."""
        for binding in self.bindings:
            binding.freeze()

    def require_unchanged(self) -> None:
        for binding in self.bindings:
            binding.require_unchanged()
