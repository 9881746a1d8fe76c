"""An objective's linearization, as a dense matrix or as products."""
