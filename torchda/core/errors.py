"""Exceptions that pass between layers."""


class Unsupported(RuntimeError):
    """A back end cannot run this function. The message says why."""
