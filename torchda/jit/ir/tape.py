"""Record the tensor operations that a function performs on one row, for ``trace``.

The function runs on real numbers. What depends on its inputs is noted by its place in a storage, so
views and in-place operations need no rules of their own. What does not is simply computed, and
reaches the kernel as run-time data. ``recognition`` serves a tape again in a later solve.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from torchda.core.errors import Unsupported
from torchda.core.tracing import listening
from torchda.jit.ir.call_log import CallLog
from torchda.jit.ir.dispatch import storage_of, tensors_in
from torchda.jit.ir.indexing import ScalarIndices
from torchda.jit.ir.operands import OVERRUN, Held, Read, Tracked, Weight
from torchda.jit.ir.recorder import AtenCall, Recorder

__all__ = ["OVERRUN", "Tape", "as_leaves", "record", "reject_custom_derivatives"]

#: These reach a tensor's numbers or its gradient, and the dispatcher does not see it.
_BYPASSES = frozenset({"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "register_hook"})
_CONSTRUCTORS = frozenset({"tensor", "as_tensor", "new_tensor"})


@dataclass(frozen=True)
class Tape:
    """What a function did. ``shared`` holds the numbers of all ``Held`` tensors, end to end."""

    inputs: dict[str, Tracked]
    operations: list[AtenCall]
    output: Tracked | Held
    storages: list[int]  #: their sizes
    shared: Tensor
    weights: list[Weight]
    key: str  #: equal for two tapes that the same kernels serve
    looks_up_weights: bool  #: whether one of ``weights`` is read at an index that varies
    weight_starts: frozenset[int]
    rounds_to_single: bool  #: whether a float64 problem has a step in float32
    lacks_rules: bool  #: whether some operation has no rule
    reads: list[Read]  #: empty unless it was recorded with a log


class _BypassGuard(TorchFunctionMode):
    """Refuse the calls that read a tracked tensor without going through the dispatcher."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        read = args[:1] if name in _BYPASSES else []
        if name in _CONSTRUCTORS:
            # torch.tensor(x) is an ordinary copy, but torch.tensor([x, y]) reads the numbers.
            read = [a for a in args if isinstance(a, list | tuple)]
        if read and not self.recorder.busy and any(map(self.recorder.tracks, tensors_in(read))):
            self.recorder.failure = f"it calls `{name}` on the state"
            raise Unsupported(self.recorder.failure)
        return func(*args, **(kwargs or {}))


def reject_custom_derivatives(output: Tensor) -> None:
    """Refuse an ``autograd.Function``, whose backward a graph would not follow."""
    seen, stack = set(), [output.grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            if isinstance(node, BackwardCFunction):
                raise Unsupported(f"it has its own derivative, {type(node).__name__}")
            seen.add(node)
            stack.extend(parent for parent, _ in node.next_functions)


def as_leaves(inputs: dict[str, Tensor]) -> list[Tensor]:
    return [x.detach().clone().requires_grad_(x.is_floating_point()) for x in inputs.values()]


def record(
    call: Callable[..., Tensor],
    inputs: dict[str, Tensor],
    dtype: torch.dtype,
    log: CallLog | None = None,
) -> Tape:
    """Record ``call(*inputs.values())`` at these example values, or raise ``Unsupported``.

    The first input is the state. The torch calls are noted in ``log``.
    """
    with torch.enable_grad():
        leaves = as_leaves(inputs)
        recorder = Recorder(dtype, log)
        if log is not None:
            log.start(leaves)
            log.ignores = lambda: recorder.busy
        named = dict(zip(inputs, map(recorder.track, leaves), strict=True))
        recorder.from_state.update(map(storage_of, leaves[:1]))
        try:
            with (
                listening(recorder),
                ScalarIndices(recorder.tracks),
                _BypassGuard(recorder),
                recorder,
                log or nullcontext(),
            ):
                result = call(*leaves)
        except Exception as error:  # noqa: BLE001 - the function has just run in eager
            recorder.failure = recorder.failure or f"tracing it failed ({error})"
        if log is not None:
            log.ignores = None  # or the log and the recorder would keep each other's tensors
        if recorder.failure:
            raise Unsupported(recorder.failure)
        reject_custom_derivatives(result)
        if log is not None:
            log.finish(result)
            recorder.finish_log(log)
        output = recorder.operand(result)
    recorder.digest.update(repr((dtype, named, recorder.operations, output)).encode())
    shared = torch.cat([*recorder.shared, torch.zeros(OVERRUN, dtype=dtype, device="cpu")])
    return Tape(
        inputs=named,
        operations=recorder.operations,
        output=output,
        storages=recorder.storages,
        shared=shared,
        weights=recorder.weights,
        key=recorder.digest.hexdigest(),
        looks_up_weights=recorder.looks_up_weights,
        weight_starts=frozenset(weight.held.start for weight in recorder.weights),
        rounds_to_single=any(call.rounding == "single" for call in recorder.operations),
        lacks_rules=any(call.lacks_rule for call in recorder.operations),
        reads=recorder.reads,
    )
