"""Low-memory shooting for the weak constraint."""

from torchda.solvers.shooting.solver import Shooting

__all__ = ["Shooting"]
