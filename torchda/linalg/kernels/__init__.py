"""The batched factorizations of ``linalg`` as kernels, with one member in each lane."""
