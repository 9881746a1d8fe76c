"""Batched linear algebra. Nothing here knows of data assimilation."""
