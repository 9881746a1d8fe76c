"""Values and derivatives of users' functions, on the back end that suits the work.

Problems give it a ``Binding`` for each function. It rests on ``jit``, and knows no assimilation.
"""

from torchda.engine.backend import Backend, Engine
from torchda.engine.binding import Binding, Point
from torchda.engine.costs import Workload
from torchda.engine.flow import Flow, Output
from torchda.engine.function import Linear, RowFunction
from torchda.engine.native.fused import Fused
from torchda.engine.native.sieve import Sieve
from torchda.engine.ranking import expecting_solves

__all__ = [
    "Backend",
    "Binding",
    "Engine",
    "Flow",
    "Fused",
    "Linear",
    "Output",
    "Point",
    "RowFunction",
    "Sieve",
    "Workload",
    "expecting_solves",
]
