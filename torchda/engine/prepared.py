"""An engine whose choice is made, for binding many problems to the same functions.

Cycling uses it, so that the model is checked and traced once for all windows.
"""

from __future__ import annotations

from collections.abc import Sequence

from torchda.engine.backend import Engine
from torchda.engine.binding import Binding
from torchda.engine.costs import Workload
from torchda.engine.function import RowFunction


class Prepared(Engine):
    """Hands every problem the ``functions`` that ``engine`` has already adopted.

    ``paired`` are operators on two states. One serves a binding of its name and width.
    """

    def __init__(
        self, engine: Engine, functions: Sequence[RowFunction], paired: Sequence[RowFunction] = ()
    ) -> None:
        self.copy_from(engine)
        self.bindings = list(engine.bindings)
        self._functions = functions
        self._paired = {(f.binding.name, f.inputs): f for f in paired}

    def adopt(self, bindings: Sequence[Binding], work: Workload) -> list[RowFunction]:
        functions = list(self._functions)
        for index, binding in enumerate(bindings):
            if (binding.name, binding.inputs) in self._paired:
                functions[index : index + 1] = [self._paired[binding.name, binding.inputs]]
        return functions
