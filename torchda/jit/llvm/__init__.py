"""A small language for CPU kernels in which every number is a vector across batch members."""

from torchda.jit.llvm.builder import Builder
from torchda.jit.llvm.runtime import Kernel, cached, vector_lanes
from torchda.jit.llvm.values import FLAG, INDEX, Array, Rows, Size, Value

__all__ = [
    "FLAG",
    "INDEX",
    "Array",
    "Builder",
    "Kernel",
    "Rows",
    "Size",
    "Value",
    "cached",
    "vector_lanes",
]
