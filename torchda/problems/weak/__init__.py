"""The weak constraint: its problem, objective, linear system and analysis."""
