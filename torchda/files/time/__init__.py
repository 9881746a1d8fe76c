"""Dates, times and durations in files."""
