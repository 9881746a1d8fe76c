"""A small language for CPU kernels in which every number is a vector across batch members."""

from torchda.simd.builder import Builder
from torchda.simd.runtime import Kernel, Unsupported, cached, vector_lanes
from torchda.simd.values import FLAG, INDEX, Array, Rows, Size, Value

__all__ = [
    "FLAG",
    "INDEX",
    "Array",
    "Builder",
    "Kernel",
    "Rows",
    "Size",
    "Unsupported",
    "Value",
    "cached",
    "vector_lanes",
]
