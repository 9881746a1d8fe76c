"""The compiler: from a user's function to a graph (``ir``), to a kernel (``codegen``, ``llvm``)."""
