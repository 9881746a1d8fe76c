"""Low-memory shooting for the weak constraint.

From the bottom: ``recursion`` takes one step, ``segments`` runs it over the window, ``iteration``
makes the segments meet, and ``solver`` chooses the method and the number of segments.
"""

from torchda.solvers.shooting.solver import Shooting

__all__ = ["Shooting"]
