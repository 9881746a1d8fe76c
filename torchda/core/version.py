"""The release's number. Saved files record it, and the build reads it from here."""

__version__ = "0.2.0"
