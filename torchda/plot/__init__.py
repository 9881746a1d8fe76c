"""Pictures of solutions. Each function draws on ``ax``, or on new axes, and returns them."""

from torchda.plot.fields import map, maps
from torchda.plot.image import field
from torchda.plot.runs import cycled
from torchda.plot.solvers import convergence, profiles
from torchda.plot.states import analysis

__all__ = ["analysis", "convergence", "cycled", "field", "map", "maps", "profiles"]
