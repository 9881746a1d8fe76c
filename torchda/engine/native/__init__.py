"""The native back end: kernels of a function and of a window, written from its ``jit`` graph."""
