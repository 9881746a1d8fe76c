"""The compiler: from a user's function to a graph (``ir``), to a kernel (``codegen``, ``llvm``).

``cuda`` is a second target for the same kernels. Throughout, ``k`` is the builder of a kernel.
"""
