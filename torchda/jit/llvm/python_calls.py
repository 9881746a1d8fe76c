"""Calls from a kernel on the host into Python, on tensors that share the kernel's memory.

Such a kernel runs on the thread that launched it, since its calls would queue for the interpreter.
After a call has raised, the kernel makes no other, and its launch raises the same exception.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchda.jit.llvm.instructions import INDEX, Array, FunctionBuilder, Value
from torchda.jit.llvm.target import FAILED, IN_PYTHON

_NOTE = "It was raised by an operation that a native kernel runs in torch."
_raised = threading.local()


def failure() -> BaseException:
    """Return what ended the latest kernel of this thread in one of its calls."""
    # ctypes swallows an exception that comes before the call's first line, as only a signal's can.
    error: BaseException = vars(_raised).pop("error", None) or KeyboardInterrupt()
    error.add_note(_NOTE)
    return error


def came_from_a_call(error: BaseException) -> bool:
    return _NOTE in getattr(error, "__notes__", ())


class PythonCall:
    """Writes ``function(operands)`` to a result. ``lengths`` are the result's, then theirs."""

    def __init__(
        self,
        function: Callable[[Sequence[Tensor]], Tensor],
        lengths: Sequence[int],
        dtype: torch.dtype,
    ) -> None:
        buffers = [ctypes.c_char * (length * dtype.itemsize) for length in lengths]

        def enter(flag: int, *addresses: int) -> None:
            try:
                with torch.inference_mode(False), torch.enable_grad():
                    result, *operands = (
                        torch.frombuffer(buffer.from_address(address), dtype=dtype)
                        for buffer, address in zip(buffers, addresses, strict=True)
                    )
                    # Copies, since a traceback would keep them after the kernel's memory is freed.
                    operands = [operand.clone() for operand in operands]
                    result.copy_(function(operands).detach())
                ctypes.c_int64.from_address(flag).value = 0
            except BaseException as error:  # noqa: BLE001 - the launch raises it
                result = torch.empty(0)  # or the traceback would keep a view of that memory
                _raised.error = error

        self._entry = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (1 + len(lengths)))(enter)

    def write(self, k: FunctionBuilder, arrays: Sequence[Array]) -> None:
        """Write the call into a kernel's own function. The kernel must keep this object."""
        flag = Array(Value(k, "ptr", "%block"), INDEX).at(FAILED)
        address = ctypes.cast(self._entry, ctypes.c_void_p).value
        with k.when(flag[0].equals(0)):
            flag[0] = IN_PYTHON
            entry = k.emit("ptr", f"inttoptr i64 {address} to ptr")
            pointers = ", ".join(str(array.pointer) for array in (flag, *arrays))
            k.lines.append(f"call void {entry.name}({pointers})")
