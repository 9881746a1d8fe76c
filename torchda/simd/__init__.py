"""A small language for CPU kernels in which every number is a vector across batch members."""

from torchda.simd.builder import Array, Builder, Rows, Value
from torchda.simd.runtime import Kernel, Unsupported, cached, vector_lanes

__all__ = ["Array", "Builder", "Kernel", "Rows", "Unsupported", "Value", "cached", "vector_lanes"]
