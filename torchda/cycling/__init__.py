"""Assimilation window after window."""
