"""A small language for CPU kernels in which every number is a vector across batch members."""

from torchda.simd.builder import Builder
from torchda.simd.runtime import Kernel, Unsupported, cached, vector_lanes
from torchda.simd.values import Array, Rows, Value

__all__ = ["Array", "Builder", "Kernel", "Rows", "Unsupported", "Value", "cached", "vector_lanes"]
