"""A small language for kernels in which every number is a vector across batch members."""

from torchda.jit.llvm.builder import Builder
from torchda.jit.llvm.host import HOST, vector_lanes
from torchda.jit.llvm.instructions import FLAG, INDEX, Array, Size, Value
from torchda.jit.llvm.rows import Rows
from torchda.jit.llvm.runtime import Kernel
from torchda.jit.llvm.target import Target

__all__ = [
    "FLAG",
    "HOST",
    "INDEX",
    "Array",
    "Builder",
    "Kernel",
    "Rows",
    "Size",
    "Target",
    "Value",
    "vector_lanes",
]
