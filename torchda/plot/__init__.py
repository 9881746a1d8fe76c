"""Pictures of solutions. Each function draws on ``ax``, or on new axes, and returns them."""

from torchda.plot.solvers import convergence, profiles
from torchda.plot.states import analysis, field

__all__ = ["analysis", "convergence", "field", "profiles"]
