"""Choose a back end for a set of functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torchda.engine.binding import Binding
from torchda.engine.compiled import CompiledFunction
from torchda.engine.flow import Flow, Output
from torchda.engine.function import RowFunction
from torchda.engine.native.flow import NativeFlow
from torchda.engine.native.function import NativeFunction, require_small
from torchda.simd import Unsupported, vector_lanes

BACKENDS = ("auto", "native", "compile", "eager")


class Backend(str):
    """The back end that ran. It equals its name, and prints with the ``reason`` for it."""

    reason: str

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


@dataclass(frozen=True)
class Workload:
    """What a solve is expected to ask of a function."""

    rows: int  #: rows in one call
    calls: int  #: calls in one evaluation of the problem
    vectors: int  #: derivative products per row in one linearization; 0 if none are needed
    evaluations: int = 20


def estimated_seconds(binding: Binding, work: Workload) -> dict[str, float]:
    """Predict each back end's time, build included. Only the order matters."""
    profile = binding.profile
    calls, passes = work.evaluations * work.calls, 1 + 2 * work.vectors
    overhead = calls * profile.operations * (12e-6 if work.vectors else 4e-6)
    arithmetic = calls * work.rows * passes * (profile.elements + profile.products / 20) * 1e-9
    if not binding.sample.x.is_cpu:
        arithmetic /= 50
    size = profile.elements / 2 + profile.products
    build = 0.02 + size * (3e-4 if work.vectors else 6e-5) * (1 + size / 20_000)
    return {
        "eager": overhead + arithmetic,
        "compile": 20 + overhead / 4 + arithmetic / 3,
        "native": build + calls * max(work.rows, 8) * passes * size * 4e-11,
    }


class Engine:
    """Puts the functions of one problem on one back end, and records which and why."""

    def __init__(self, requested: str = "auto") -> None:
        if requested not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, but it is {requested!r}")
        self.requested = requested
        self.backend = Backend("eager", "as requested")
        self.accelerated = False
        self.bindings: list[Binding] = []

    def fall_back(self, reason: str) -> None:
        """Go on in eager, or raise if the user asked for this back end by name."""
        if self.requested != "auto":
            raise Unsupported(
                f'backend="{self.requested}" is not possible: {reason}. '
                'Use backend="auto" to fall back'
            )
        self.backend, self.accelerated = Backend("eager", reason), False

    def _candidates(self, bindings: Sequence[Binding], work: Workload) -> list[str]:
        if self.requested != "auto":
            return [self.requested]
        seconds = estimated_seconds(bindings[0], work)
        if not bindings[0].sample.x.is_cpu:
            del seconds["native"]
        return sorted(seconds, key=seconds.__getitem__)

    def adopt(self, bindings: Sequence[Binding], work: Workload) -> list[RowFunction]:
        """Choose the back end by ``work``, which describes the first function, and convert all."""
        refusal = ""
        for name in self._candidates(bindings, work):
            why = "as requested" if self.requested == name else "predicted to be the fastest"
            self.backend, self.accelerated = Backend(name, refusal or why), name != "eager"
            functions = [self.function(binding) for binding in bindings]
            if self.backend == name:
                break
            refusal = self.backend.reason
        self.bindings = list(bindings)
        return functions

    def function(self, binding: Binding) -> RowFunction:
        """Put one more function on the chosen back end."""
        self.bindings.append(binding)
        try:
            if self.backend == "compile":
                return CompiledFunction(binding, self)
            if self.backend == "native":
                if not binding.sample.x.is_cpu:
                    raise Unsupported(f"its data is on {binding.sample.x.device}, not the CPU")
                vector_lanes(binding.sample.x.dtype)  # raises without a usable llvmlite
                require_small(binding.profile.elements // 4 + binding.profile.products)
                return NativeFunction(binding, self)
        except Unsupported as error:
            self.fall_back(f"{binding.name} cannot be lowered: {error}")
        return RowFunction(binding)

    def flow(
        self, step: RowFunction, outputs: Sequence[Output], dt: float, start_time: float = 0.0
    ) -> Flow:
        native = all(isinstance(output.function, NativeFunction) for output in outputs)
        if native and isinstance(step, NativeFunction):
            return NativeFlow(step, outputs, dt, start_time)
        return Flow(step, outputs, dt, start_time)

    def freeze(self) -> None:
        """Let results that are computed later use the modules as they are now."""
        for binding in self.bindings:
            binding.freeze()

    def require_unchanged(self) -> None:
        for binding in self.bindings:
            binding.require_unchanged()
