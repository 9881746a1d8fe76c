"""Choose a back end for a set of functions.

A solve has one ``Engine``. It also decides whether any other part may use a kernel.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from torchda.core.cache import cached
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
from torchda.engine.ranking import (
    FORMS,
    NAMED_SOLVES,
    expected_solves,
    ranked_by_history,
    ranked_for,
)
from torchda.engine.repeated import RepeatedBinding, RepeatedFunction, parts_of
from torchda.jit.codegen.layout import require_small
from torchda.jit.cuda.selection import cuda_target, emulates
from torchda.jit.ir.callbacks import TorchValue
from torchda.jit.ir.tape import Tape
from torchda.jit.llvm import HOST, Target, vector_lanes
from torchda.linalg.chain_lanes import lanes_for

BACKENDS = ("auto", "native", "cuda", "compile", "eager")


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
        #: Whether functions run in any form but plain eager.
        self.accelerated = False
        self.bindings: list[Binding] = []
        self._form = "eager"

    def copy_from(self, other: Engine) -> None:
        """Take over the choice of another engine, and share its list of bindings."""
        vars(self).update(vars(other))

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
        """Return the forms to try, the fastest first."""
        if self.requested in ("eager", "compile"):
            return [self.requested]
        if self.requested == "cuda":
            return ["threads"]
        cost = costs(bindings, self._expected(work))
        forms = [form for form in cost if self.requested in ("auto", FORMS[form])] or ["unrolled"]
        if self.requested == "native" and "looped" not in forms and not bindings[0].profile.passes:
            return [*forms, "looped"]  # which alone can call torch
        solves = expected_solves()
        if solves is not None or self.requested != "auto":
            return ranked_for(solves or NAMED_SOLVES, forms, cost)
        try:
            tapes = list(map(self._tape, bindings))
        except Unsupported:
            return ranked_for(1, forms, cost)
        return ranked_by_history(forms, cost, tapes, work)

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
        """Convert the functions to the first of the candidate forms that takes them all."""
        self.bindings, refusals = list(bindings), {}
        for form in self._candidates(bindings, work):
            self._form = form
            try:
                functions = [self._converted(bindings[0], derived=work.vectors > 0)]
                functions += [self._operator(binding, work) for binding in bindings[1:]]
                if calls := _calls_to_torch(functions):
                    self._require_gain(functions, work, calls)
            except Unsupported as error:
                refusals[form] = str(error)
                continue
            self.backend = Backend(FORMS[form], self._reason(functions, calls, refusals))
            self.backend.caveat = _caveat(functions)
            self.accelerated = form != "eager"
            self._mention_cuda()
            return functions
        self.fall_back("; ".join(dict.fromkeys(refusals.values())))
        return [RowFunction(binding) for binding in bindings]

    def _reason(
        self, functions: Sequence[RowFunction], calls: str, refusals: Mapping[str, str]
    ) -> str:
        """Say why the current form runs, given why the forms before it were refused."""
        name = FORMS[self._form]
        # That a faster back end refused the model tells the user more than the prediction.
        for form in reversed(list(refusals)):
            if FORMS[form] not in (name, "eager"):
                return refusals[form]
        reason = "as requested" if self.requested == name else "predicted to be the fastest"
        if name == "native" and not all(isinstance(f, TracedFunction) for f in functions):
            reason += "; operators too large for its loops run in eager"
        if calls:
            reason += f"; {calls}"
        if self._form == "interpreted":
            reason += ", with its traced steps on Python's numbers"
        return reason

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
        """Return a function in the current form, or raise ``Unsupported``.

        If it is to be looped, ``derived`` requires an adjoint too, and ``optional`` lets it stay
        in eager where loops cannot hold it.
        """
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
        """Return a run of ``step``: as a whole on its back end, if all outputs are there too."""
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
        """Raise if a function that could not be frozen has changed since the solve."""
        for binding in self.bindings:
            binding.require_unchanged()
