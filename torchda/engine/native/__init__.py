"""The native back end: trace a function to scalars, differentiate them, and emit SIMD kernels."""
