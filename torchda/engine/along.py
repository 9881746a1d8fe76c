"""A function at given steps of a timeline: its points there, and its values along trajectories.

The weak constraint applies it to all steps in one call, and a ``Flow`` to one step at a time.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchda.core.tensors import take, widen
from torchda.core.timeline import Timeline
from torchda.engine.binding import GIVEN, INPUTS, OUT_OF_RANGE, Point
from torchda.engine.function import Linear, RowFunction, join
from torchda.engine.row_call import at_made_up_points
from torchda.jit.llvm import Target


class Along:
    """A function of states ``(rows, S, n)`` at S model ``steps``, and ``theta`` ``(rows, k)``.

    Its ``u`` is the timeline's row at each step, unless it has ``inputs`` of its own,
    ``(members or 1, S or 1, m)``. Wherever ``members`` is passed, it says whose inputs and given
    parameters each row gets. ``None`` means one row for each member, in order.
    """

    def __init__(
        self,
        function: RowFunction,
        steps: Sequence[int],
        timeline: Timeline,
        inputs: Tensor | None = None,
    ) -> None:
        self.function, self.steps, self.timeline, self.inputs = function, steps, timeline, inputs
        self._arranged: dict[torch.dtype | None, Mapping[str, Tensor]] = {}
        if function.indexed_by and "theta" not in function.indexed_by and not at_made_up_points():
            self._require_indices_in_range()

    @torch.no_grad()
    def _require_indices_in_range(self) -> None:
        """Raise as torch would for an index past a table's end, where a kernel gives NaN."""
        function, sample = self.function, self.function.binding.sample
        key = self.timeline.start_time, tuple(self.steps)
        if key in function.in_range or not len(self.steps):
            return
        count = max(
            (len(t) for name, t in self.tables.items() if name in function.indexed_by), default=1
        )
        together = max(1, function.rows_at_once(sample.x.device) // len(self.steps))
        for members in torch.arange(count, device=sample.x.device).split(together):
            x = sample.x.expand(len(members), len(self.steps), -1)
            theta = sample.theta.expand(len(members), -1)
            values = function.guarded_value(self.point(x, theta, members))
            failed = ~values.isfinite().all(1).view(len(members), -1)
            for i, row in failed.nonzero()[:1].tolist():
                try:
                    function.binding(self.at(row, sample.x, sample.theta, members[i : i + 1]))
                except OUT_OF_RANGE as error:
                    whose = f" of member {int(members[i])}" if count > 1 else ""
                    raise IndexError(
                        f"{function.binding.name} reads outside a table at step {self.steps[row]}"
                        f"{whose}: {error}. Extend the table, or clamp the index"
                    ) from error
        function.in_range.add(key)

    @functools.cached_property
    def tables(self) -> Mapping[str, Tensor]:
        """The data that the function reads, by name, each ``(members or 1, S or 1, width)``."""
        found, read = {}, self.function.binding.sample.data
        with torch.enable_grad():  # kept for later calls, which may need gradients
            if INPUTS in read:
                own = self.timeline.inputs_at(self.steps) if self.inputs is None else self.inputs
                found[INPUTS] = own.contiguous()
            if GIVEN in read:
                assert self.timeline.given is not None
                found[GIVEN] = self.timeline.given[:, None].contiguous()
        return found

    def arranged(self, target: Target, dtype: torch.dtype | None) -> Mapping[str, Tensor]:
        """Return ``tables`` as the kernels of a target read them."""
        if dtype not in self._arranged:
            tables = self.tables.items()
            self._arranged[dtype] = {name: target.arranged(t.to(dtype)) for name, t in tables}
        return self._arranged[dtype]

    def at(self, row: int, x: Tensor, theta: Tensor, members: Tensor | None = None) -> Point:
        """Return the point of the states ``x``, ``(rows, n)``, at the ``row``-th of the steps."""
        data = {
            name: widen(take(table[:, row if table.shape[1] > 1 else 0], members), len(x))
            for name, table in self.tables.items()
        }
        return Point(x, theta, self.timeline.time(self.steps[row]), data)

    def point(self, x: Tensor, theta: Tensor, members: Tensor | None = None) -> Point:
        """Return the states at all steps as the rows of one point."""
        rows, count = x.shape[:2]
        t: Tensor | float = self.timeline.start_time
        if self.function.binding.timed:
            t = self.timeline.times(self.steps, x).repeat(rows)
        data = {
            name: take(table, members).expand(rows, count, -1).flatten(0, 1)
            for name, table in self.tables.items()
        }
        return Point(x.flatten(0, 1), theta[:, None].expand(-1, count, -1).flatten(0, 1), t, data)

    def value(self, x: Tensor, theta: Tensor, members: Tensor | None = None) -> Tensor:
        """Return ``(rows, S, m)``."""
        point, most = self.point(x, theta, members), self.function.rows_at_once(x.device)
        parts = [self.function.value(point.rows(i, i + most)) for i in range(0, len(point.x), most)]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).unflatten(0, x.shape[:2])

    def jacobian(
        self, x: Tensor, theta: Tensor, members: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the values and their derivatives, ``(rows, S, m)`` and ``(rows, S, m, n + k)``."""
        value, jacobian = self.function.jacobian(self.point(x, theta, members))
        return value.unflatten(0, x.shape[:2]), jacobian.unflatten(0, x.shape[:2])

    def linearize(self, x: Tensor, theta: Tensor, members: Tensor | None = None) -> Linear:
        """Return the values, and products between ``(rows, S, n + k)`` and ``(rows, S, m)``."""
        linear, shape = self.function.linearize(self.point(x, theta, members)), x.shape[:2]
        return Linear(
            linear.value.unflatten(0, shape),
            lambda v: linear.push(v.flatten(0, 1)).unflatten(0, shape),
            lambda w: linear.pull(w.flatten(0, 1)).unflatten(0, shape),
        )


def with_parameters(x: Tensor, theta: Tensor) -> Tensor:
    """Put ``theta``, ``(rows, k)``, after the state at each time of ``(rows, S, n)``."""
    return join(x, theta[:, None].expand(-1, x.shape[1], -1))
