"""The strong constraint: its problem, objective and analysis."""
