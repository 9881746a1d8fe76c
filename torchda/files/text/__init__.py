"""Tables in text files. ``reader`` is the entry point, and returns a ``Table``."""
