"""The names and units of a state's variables, and which of them may share an axis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchda.plot.canvas import checked_index, literal, with_units
from torchda.problems.labels import Labels
from torchda.results.measured import Measured
from torchda.results.points import Points

#: The most variables that are drawn unasked.
MAX_DRAWN = 4


class Variables:
    """Labels the ``n`` variables of a state, by the user's ``names`` or else by ``labels``.

    On a grid, a variable has the units of the ``points`` that observe its channel.
    """

    def __init__(
        self, labels: Labels, n: int, names: Sequence[str] | None, points: Points | None
    ) -> None:
        if names is not None and len(names) != n:
            raise ValueError(f"names has {len(names)} entries, but the state has {n} variables")
        given = labels.names if names is None else names
        self.names = [f"x[{j}]" for j in range(n)] if given is None else list(map(str, given))
        self._is_named, self._units, self._grid = given is not None, labels.units, labels.grid
        self._channel_labels = {} if points is None else points.channel_labels

    def _channel(self, variable: int) -> int:
        return 0 if self._grid is None else variable // math.prod(self._grid.cells)

    def units(self, variable: int) -> str:
        """Return a variable's units, or ``""`` if they are not known."""
        if self._units is not None:
            return self._units[variable]
        return self._channel_labels.get(self._channel(variable), ("", ""))[1]

    def channel(self, variable: int) -> str:
        """Return the name of a variable's channel, or ``""`` if there are none."""
        if self._grid is None or self._grid.channels is None:
            return ""
        return self._grid.channels[self._channel(variable)]

    def label(self, variable: int) -> str:
        """Return a variable's entry in a legend. A cell with no name is told by its position."""
        name, grid = self.names[variable], self._grid
        if grid is not None and not self._is_named:
            cell = np.unravel_index(variable % math.prod(grid.cells), grid.cells)
            pairs = zip(grid.coords.items(), cell, strict=True)
            name = ", ".join(f"{axis} {points[index]:g}" for (axis, points), index in pairs)
            if grid.channels is not None:
                name = f"{self.channel(variable)} at {name}"
        return literal(with_units(name, self.units(variable)))

    def by_units(self, variables: Iterable[int]) -> list[list[int]]:
        """Group variables by their units. Channels whose units are not known are kept apart."""
        groups: dict[tuple[str, str], list[int]] = {}
        for variable in variables:
            units = self.units(variable)
            groups.setdefault((units, "" if units else self.channel(variable)), []).append(variable)
        return list(groups.values()) or [[]]

    def axis_label(self, quantity: str, has_band: bool, variables: Sequence[int]) -> str:
        """Return the label of the vertical axis that these variables share."""
        label = f"{quantity} ± 2 std" if has_band else quantity
        units = {self.units(variable) for variable in variables}
        return literal(
            with_units(label, units.pop() if len(units) == 1 else "units as in the legend")
        )

    def chosen(self, variables: Any, seen: Measured | None) -> list[int]:
        """Return the positions of the variables to draw: by default, the observed ones first."""
        if variables is not None:
            return [self._position(v) for v in np.atleast_1d(np.array(variables, dtype=object))]
        observed = [] if seen is None else seen.variables[seen.values[0].isfinite()].tolist()
        first = [*sorted(set(observed)), *range(min(len(self.names), MAX_DRAWN))]
        return sorted(list(dict.fromkeys(first))[:MAX_DRAWN])

    def _position(self, variable: Any) -> int:
        names = self.names
        if not isinstance(variable, str):
            return checked_index(int(variable), len(names), "a variable")
        if variable in names:
            return names.index(variable)
        if variable.casefold() in (folded := [name.casefold() for name in names]):
            return folded.index(variable.casefold())
        raise ValueError(f"variables has {variable!r}, but the names are {names[:30]}")
