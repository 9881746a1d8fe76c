"""The batched factorizations of ``linalg`` as kernels, with one member in each SIMD lane.

These modules only write kernels, with ``jit.llvm``. Those of ``linalg`` cache and call them.
"""
