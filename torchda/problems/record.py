"""One ``Observations`` on a problem's flat batch, with its rows as the user gave them.

``sampling`` puts a record on the model's steps, as the ``Instrument`` that solvers read.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchda.core.angles import Period
from torchda.core.calling import Model, converted
from torchda.core.tensors import flatten_batch, take, widen
from torchda.core.timeline import Timeline
from torchda.covariance import Covariance
from torchda.covariance.per_step import PerStep, StepCovariance, joined
from torchda.losses import Loss
from torchda.observations import Observations, for_state

#: The fields that are ``(members or 1, S, ...)`` and have the problem's precision.
TABLES = ("values", "inputs", "matrices")
#: Those that stay on the CPU, in their own precision.
TIMES = ("times", "positions")


@dataclass(frozen=True, eq=False)
class Record:
    """S rows of values, at ``steps`` or else at ``times``."""

    values: Tensor  #: ``(members or 1, S, p)``
    steps: Sequence[int] | None
    cov: Covariance | StepCovariance
    operator: Tensor | Model | None
    loss: Loss | None = None
    inputs: Tensor | None = None  #: ``(members or 1, S, m)``
    times: Tensor | None = None  #: ``(members or 1, S)``, as given
    positions: Tensor | None = None  #: those times counted in steps, in float64
    matrices: Tensor | None = None  #: ``(members or 1, S, p, n)``, in place of ``operator``
    period: Period | None = None

    @classmethod
    def of(
        cls, observations: Observations, batch_shape: Sequence[int], n: int, timeline: Timeline
    ) -> Record:
        """Check the operator against a state of ``n`` variables, and flatten the batch."""

        def flat(tensor: Tensor | None, axes: int) -> Any:
            return None if tensor is None else flatten_batch(tensor, batch_shape, axes)

        count, p = observations.values.shape[-2:]
        operator, matrices = observations.operator, None
        if isinstance(operator, PerStep):
            matrices, operator = observations.operator.covariances, None
            _require_columns(matrices, n)
        else:
            operator = _checked(operator, p, n)
        cov: Any = observations.cov
        if isinstance(cov, PerStep):
            cov = StepCovariance.of(cov, p, count, "cov")
        positions = None
        if observations.steps is None:
            positions = observations.counted_times(timeline.dt, timeline.start_time)
        return cls(
            flat(observations.values, 2),
            observations.steps,
            cov.flatten(batch_shape),
            operator,
            observations.loss,
            inputs=flat(observations.inputs, 2),
            times=flat(observations.model_times, 1),
            positions=flat(positions, 1),
            matrices=flat(matrices, 3),
            period=observations.period,
        )

    def _tables(
        self, change: Callable[[Tensor], Tensor], names: Sequence[str] = TABLES
    ) -> dict[str, Any]:
        tables = {name: getattr(self, name) for name in names}
        return {name: change(table) for name, table in tables.items() if table is not None}

    def select(self, members: Tensor) -> Record:
        tables = self._tables(lambda table: take(table, members))
        tables |= self._tables(lambda table: take(table, members.cpu()), TIMES)
        return replace(self, cov=self.cov.select(members), **tables)

    def timed(self, timeline: Timeline) -> Record:
        """Return the record at model times in float64, wherever its steps or times came from."""
        positions = self.positions
        if positions is None:
            positions = torch.tensor([self.steps], dtype=torch.float64, device="cpu")
        return replace(self, steps=None, times=timeline.time(positions), positions=positions)

    def to(self, device: torch.device, dtype: torch.dtype) -> Record:
        operator = self.operator
        if isinstance(operator, Tensor):
            operator = converted(operator, dtype, device)
        tables = self._tables(lambda table: table.to(device, dtype))
        return replace(self, cov=self.cov.to(device, dtype), operator=operator, **tables)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of ``Observations`` that give this record."""
        return {
            "values": self.values,
            "steps": self.steps,
            "cov": self.cov.per_step() if isinstance(self.cov, StepCovariance) else self.cov,
            "operator": self.operator if self.matrices is None else PerStep(self.matrices),
            "loss": self.loss,
            "inputs": self.inputs,
            "times": self.times,
            "period": self.period,
        }

    def followed_by(self, later: Record) -> Record:
        """Return the rows of both, each with its own errors. Both have steps, or both times."""
        if later.period != self.period:
            raise ValueError(
                f"observations has period={later.period}, but must keep the record's: pass "
                f"period={self.period}"
            )
        tables: dict[str, Any] = {}
        for name in (*TABLES, *TIMES):
            old, new = getattr(self, name), getattr(later, name)
            if old is None and new is None:
                continue
            if old is None or new is None or old.shape[2:] != new.shape[2:]:
                argument = "operator=PerStep" if name == "matrices" else name
                raise ValueError(
                    f"observations has {_rows_of(new)} in {argument}, but the record has had "
                    f"{_rows_of(old)}"
                )
            rows = max(len(old), len(new))
            tables[name] = torch.cat([widen(old, rows), widen(new, rows)], 1)
        counts = self.values.shape[1], later.values.shape[1]
        cov = joined((self.cov, later.cov), counts, self.values)
        steps = None if later.steps is None else [*(self.steps or ()), *later.steps]
        return replace(later, steps=steps, cov=cov, **tables)


def _rows_of(table: Tensor | None) -> str:
    return "nothing" if table is None else f"rows of shape {tuple(table.shape[2:])}"


def _require_columns(matrix: Tensor, n: int) -> None:
    if matrix.shape[-1] != n:
        raise ValueError(
            f"operator has shape {tuple(matrix.shape)}, but the state has {n} variables"
        )


def _checked(operator: Tensor | Model | None, p: int, n: int) -> Tensor | Model | None:
    """Return an operator from ``n`` variables to ``p`` values, with no negative indices."""
    if operator is None and p != n:
        raise ValueError(
            f"values has {p} columns, but the state has {n} variables. Say what is observed "
            "with operator="
        )
    return for_state(operator, n)
