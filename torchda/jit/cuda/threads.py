"""A ``Target`` with one thread for each member: all of the CUDA back end but loading and launching.

A warp takes the place of a vector register. Entry i of a thread's working memory lies beside entry
i of its neighbors, and tensors have their members side by side, so accesses are coalesced.
"""

from __future__ import annotations

import array
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.memory import capacity, require_memory
from torchda.jit.llvm.host import machine_code
from torchda.jit.llvm.instructions import INDEX, Array, FunctionBuilder, Value
from torchda.jit.llvm.target import COUNT, FAILED, HEADER, NEXT_MEMBER, Launch, Module, Target

WARP = 32
#: The threads of a block. Small blocks spread a small batch over many multiprocessors.
BLOCK = 64
#: The share of the device's memory that a launch's working memory may take, and the most bytes.
#: With fewer threads than members, each thread takes several members in turn.
SCRATCH_SHARE, MAX_SCRATCH = 0.125, 2**31
#: Each thread has its own block of slots. Its index and its working memory take the two slots that
#: only a CPU's threads need, and the number of threads lies before the block.
THREAD, SCRATCH, THREADS = NEXT_MEMBER, FAILED, -1

#: ``start(blocks, arguments)`` runs so many blocks of ``BLOCK`` threads.
Start = Callable[[int, Sequence[int]], None]


class Program(NamedTuple):
    """LLVM IR for any device. It calls libdevice's ``__nv_`` functions.

    It defines ``@thread``, which takes the ``parameters`` and then four i32: the block's index,
    the number of blocks, the thread's index in its block, and the threads of a block.
    """

    name: str
    source: str
    parameters: list[str]  #: the type of each: ``"ptr"`` or ``"i64"``

    def signature(self) -> str:
        """Return the parameters as a function lists them."""
        return ", ".join(f"{kind} %p{i}" for i, kind in enumerate(self.parameters))


def _program(module: Module) -> Program:
    """Wrap ``@kernel`` in a function that gives it the slots, by value, and the thread's place."""
    parameters = [INDEX, "ptr", *module.slots]
    places = [COUNT, SCRATCH, *range(HEADER, HEADER + len(module.slots))]
    program = Program(module.name, "", parameters)
    k = FunctionBuilder(torch.float64, 1, "nounwind alwaysinline")
    block = k.cell(type=INDEX, count=1 + HEADER + len(module.slots)).at(-THREADS)
    for i, (kind, place) in enumerate(zip(parameters, places, strict=True)):
        k.lines.append(f"store {kind} %p{i}, {block.at(place).pointer}")
    names = "block", "blocks", "thread", "threads"
    index, blocks, thread, threads = (k.emit(INDEX, f"zext i32 %{n} to i64") for n in names)
    block[THREAD], block[THREADS] = index * threads + thread, blocks * threads
    k.call_defined("kernel", block.pointer)
    geometry = ", ".join(f"i32 %{name}" for name in names)
    entry = k.function(f"internal void @thread({program.signature()}, {geometry})")
    source = module.source.replace("define void @kernel(", "define internal void @kernel(")
    return program._replace(source=f"{source}\n{entry}")


class Threads(Target):
    """A subclass says which ``device`` its tensors are on, and loads a ``Program``."""

    attributes = "nounwind alwaysinline"
    pitch = WARP

    @abstractmethod
    def load(self, program: Program) -> Start:
        """Compile and load a program, or raise ``Unsupported``."""

    def holds(self, tensor: Tensor) -> bool:
        return tensor.device == self.device

    def lanes(self, dtype: torch.dtype, registers: int = 1) -> int:
        return 1

    def math(self, name: str, *values: Value) -> Value:
        k = values[0].builder
        numbers = [k.emit(k.scalar, f"extractelement {x}, i32 0") for x in values]
        suffix = "f" if k.dtype == torch.float32 else ""
        return k.broadcast(k.call(f"__nv_{name}{suffix}", *numbers, type=k.scalar))

    @contextmanager
    def scratch(self, block: Array, size: Value, alignment: int) -> Iterator[Value]:
        k = size.builder
        k.definitions["@scratch_bytes"] = k.function("i64 @scratch_bytes(ptr %block)", size)
        base = k.emit("ptr", f"load ptr, {block.at(SCRATCH).pointer}")
        yield Array(base, "i8").at(self.offset(block[THREAD], size, alignment)).pointer

    @contextmanager
    def members(self, k: FunctionBuilder, together: int) -> Iterator[Value]:
        block = Array(Value(k, "ptr", "%block"), INDEX)
        with k.range(block[THREAD], k.count, block[THREADS]) as member:
            yield member

    def compile(self, module: Module) -> Launch:
        sizing = module.definitions["@scratch_bytes"]
        scratch_bytes = machine_code(sizing, "scratch_bytes", optimize=True)
        start = self.load(_program(module._replace(source=module.source.replace(sizing, ""))))

        def launch(slots: list[int], together: int, work: float) -> None:
            if not (count := slots[COUNT]):
                return
            block = array.array("q", slots)
            each = scratch_bytes(block.buffer_info()[0]) * BLOCK
            advice = "Use a shorter window, or GaussNewton(step=ConjugateGradient())"
            require_memory(each, self.device, f"a kernel's block of {BLOCK} threads", advice)
            room = min(SCRATCH_SHARE * capacity(self.device), MAX_SCRATCH)
            blocks = max(1, min(-(-count // BLOCK), int(room // each)))
            # torch's allocator reuses it only for later work on the same stream.
            scratch = torch.empty(blocks * each, dtype=torch.uint8, device=self.device)
            start(blocks, [count, self.address(scratch), *slots[HEADER:]])

        return launch
