"""The CUDA target of the unrolled form, and its emulation on the host."""
