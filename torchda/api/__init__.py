"""What users call on a problem or a model: ``solve``, the derivative tests, and ``alpha``."""
