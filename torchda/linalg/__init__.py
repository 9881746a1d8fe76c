"""Batched linear algebra. Nothing here knows of data assimilation.

The problems and the solvers call it. Its factorizations have a form in plain torch, and a faster
one for the CPU in ``kernels``.
"""
