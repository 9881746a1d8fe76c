"""Run a CUDA program on the host, thread after thread, for ``TORCHDA_CUDA_ON_HOST=1``.

The IR, the launch geometry and the layout of memory are those of a GPU. The C library stands in
for libdevice.
"""

from __future__ import annotations

import array
import re
from collections.abc import Sequence

import torch

from torchda.jit.cuda.ptx import dumping
from torchda.jit.cuda.threads import BLOCK, Program, Start, Threads
from torchda.jit.llvm.host import machine_code
from torchda.jit.llvm.instructions import INDEX, Array, FunctionBuilder, Value


def _grid(program: Program) -> str:
    """Define ``@grid``, which reads the number of blocks and then the arguments from memory."""
    k = FunctionBuilder(torch.float64, 1, "nounwind")
    given = Array(Value(k, "ptr", "%given"), INDEX)
    arguments = [
        k.emit(kind, f"load {kind}, {given.at(1 + i).pointer}")
        for i, kind in enumerate(program.parameters)
    ]
    with k.range(blocks := given[0]) as block, k.range(BLOCK) as thread:
        place = [k.emit("i32", f"trunc {value} to i32") for value in (block, blocks, thread)]
        k.call_defined("thread", *arguments, *place, f"i32 {BLOCK}")
    return k.function("i64 @grid(ptr %given)", k.like(0, INDEX))


class OnHost(Threads):
    """It takes tensors on the CPU."""

    name = "CUDA's threads on the host"
    device = torch.device("cpu")

    def load(self, program: Program) -> Start:
        source = re.sub(r"@__nv_(\w+)\(", r"@\1(", program.source)
        grid = machine_code(f"{source}\n{_grid(program)}", "grid", optimize=False)

        def start(blocks: int, arguments: Sequence[int]) -> None:
            given = array.array("q", [blocks, *arguments])
            grid(given.buffer_info()[0])

        return dumping(program, start)
