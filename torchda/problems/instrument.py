"""One instrument inside a problem: its operator, and its misfits weighted by R^(-1/2).

A ``Window`` makes one from each ``Observations``. Gaps, periods and losses are handled here.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.angles import Period, gathered, whole_periods, wrapped
from torchda.core.calling import Model
from torchda.core.memory import require_memory
from torchda.core.tensors import take, widen
from torchda.covariance import Covariance, DiagonalCovariance
from torchda.covariance.per_step import StepCovariance, by_step
from torchda.losses import Loss
from torchda.observations import operator_function
from torchda.problems.record import Record
from torchda.problems.row_operator import RowOperator

EVERY = slice(None)
#: The most entries of weight matrices that are kept from one evaluation to the next.
MAX_CACHED_WEIGHTS = 2**24


class Misfit(NamedTuple):
    """Weighted misfits, ``(rows, S, p)``, and their derivative with respect to the predictions."""

    value: Tensor
    push: Callable[[Tensor], Tensor]  #: acts on ``(rows, S, p)`` or ``(rows, S, columns, p)``
    pull: Callable[[Tensor], Tensor]  #: its transpose


def _times(factor: Tensor, d: Tensor) -> Tensor:
    """Multiply ``(rows, S, p)`` or ``(rows, S, columns, p)`` by a factor for each value."""
    return d * (factor if d.ndim == 3 else factor[:, :, None])


@dataclass(frozen=True, eq=False)
class Instrument:
    """``Observations`` on a flat batch. Methods take ``times``, a slice of ``steps``."""

    values: Tensor  #: ``(members or 1, S, p)``
    steps: Sequence[int]
    cov: Covariance | StepCovariance  #: the latter only if R differs by row
    operator: Tensor | Model | None
    loss: Loss | None = None
    #: ``(members or 1, S, m)``, which the operator gets as ``u`` in place of the problem's.
    inputs: Tensor | None = None
    #: The user's rows, if they have times or matrices. Taking rows leaves it whole.
    source: Record | None = None
    #: If members have their own times: the row of each of the user's, ``(members, S')``, or -1.
    #: For points: the place of each in the flattened ``(S, p)``, ``(1, count)``.
    places: Tensor | None = None
    period: Period | None = None
    #: For points: where each lies, ``(S, p, dimensions)``.
    positions: Tensor | None = None

    @classmethod
    def on_steps(cls, record: Record, steps: Sequence[int]) -> Instrument:
        """Return a record whose rows lie on these steps, and share one operator."""
        rest = record.cov, record.operator, record.loss, record.inputs
        return cls(record.values, steps, *rest, period=record.period)

    @property
    def record(self) -> Record:
        """The rows as the user gave them."""
        return self.source or self._own_rows()

    def _own_rows(self) -> Record:
        rest = self.cov, self.operator, self.loss, self.inputs
        return Record(self.values, self.steps, *rest, period=self.period)

    def _with(self, rows: Record, source: Record | None, places: Tensor | None) -> Instrument:
        changed = replace(self, values=rows.values, cov=rows.cov, operator=rows.operator)
        return replace(changed, inputs=rows.inputs, source=source, places=places)

    def select(self, members: Tensor) -> Instrument:
        source = self.source and self.source.select(members)
        places = None if self.places is None else take(self.places, members)
        return self._with(self._own_rows().select(members), source, places)

    def to(self, device: torch.device, dtype: torch.dtype) -> Instrument:
        source = self.source and self.source.to(device, dtype)
        places = None if self.places is None else self.places.to(device)
        moved = self._with(self._own_rows().to(device, dtype), source, places)
        if self.positions is None:
            return moved
        return replace(moved, positions=self.positions.to(device))

    def with_cov(self, cov: Covariance) -> Instrument:
        """Return the instrument with one R for all rows."""
        return replace(self, cov=cov, source=self.source and replace(self.source, cov=cov))

    def take_rows(self, rows: Sequence[int]) -> Instrument:
        """Return these rows, each with its step, its errors and its inputs."""
        index = torch.tensor(list(rows), dtype=torch.long, device=self.values.device)
        return replace(
            self,
            values=self.values[:, index],
            steps=[self.steps[row] for row in rows],
            cov=self.cov.take_rows(index) if isinstance(self.cov, StepCovariance) else self.cov,
            inputs=None if self.inputs is None else self.inputs[:, index],
            places=None,
            positions=None if self.positions is None else self.positions[index],
        )

    def until(self, step: int) -> Instrument:
        """Return the rows up to ``step``, with those between it and the next."""
        return self.take_rows([row for row, at in enumerate(self.steps) if at <= step])

    def in_given_rows(self, table: Tensor) -> Tensor:
        """Return ``(members, S, p)`` on this instrument's rows as on the user's. Padding is NaN."""
        if self.places is None:
            return table
        if self.positions is not None:
            return table.flatten(1)[:, self.places[0], None]
        index = widen(self.places, len(table))[..., None].expand(-1, -1, table.shape[2])
        return table.gather(1, index.clamp(min=0)).masked_fill(index < 0, torch.nan)

    @property
    def fractions(self) -> Tensor | None:
        """How far each row lies towards the next step, ``(members or 1, S)``, if any may."""
        operator = self.operator
        if not isinstance(operator, RowOperator) or operator.model is None or self.inputs is None:
            return None
        return operator.fractions(self.inputs)

    @property
    def end(self) -> int:
        """The first step that no row lies after."""
        last, fractions = max(self.steps), self.fractions
        rows = [row for row, step in enumerate(self.steps) if step == last]
        return last + (fractions is not None and bool(fractions[:, rows].any()))

    @property
    def variances(self) -> Tensor | None:
        """R as ``(members or 1, S or 1, p or 1)`` if it is given as diagonal, else ``None``."""
        return by_step(self.cov, len(self.steps)).variances()

    def matrices(self) -> Tensor:
        """Return R as ``(members or 1, S or 1, p, p)``."""
        return by_step(self.cov, len(self.steps)).matrices(self.values)

    def function(self) -> Model:
        """Return the operator as a callable."""
        return operator_function(self.operator)

    def predict(self, states: Tensor) -> Tensor:
        """Return H x, ``(rows, S, p)``, for an operator that is ``None``, indices or a matrix."""
        return operator_function(self.operator)(states.flatten(0, 1)).unflatten(0, states.shape[:2])

    @functools.cached_property
    def gaps(self) -> Tensor | None:
        """Where nothing was observed, or ``None`` if that is nowhere."""
        if not self.values.sum().isnan():  # spares a mask as long as the window
            return None
        gaps = self.values.isnan()
        return gaps if gaps.any() else None

    @functools.cached_property
    def _needs_marginals(self) -> bool:
        """Whether some row is partly observed while its errors are correlated."""
        if self.gaps is None or isinstance(by_step(self.cov, 1).cov, DiagonalCovariance):
            return False
        return bool((self.gaps.any(-1) & ~self.gaps.all(-1)).any())

    def _whitening(
        self, members: Tensor | None, times: slice
    ) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """Return the products with L⁻¹ and its transpose, for R = L Lᵀ of whole rows."""
        cov = self.cov
        if not isinstance(cov, StepCovariance):
            chosen = cov.select(members)
            return chosen.whiten, chosen.whiten_transposed
        if (variances := cov.variances()) is None:
            return (
                lambda d: cov.whiten(d, members, times),
                lambda w: cov.whiten_transposed(w, members, times),
            )
        weights = take(variances[:, times], members).rsqrt()
        scaled = functools.partial(_times, weights)
        return scaled, scaled

    def _marginal_weights(self, gaps: Tensor, members: Tensor | None, times: slice) -> Tensor:
        """Return L⁻¹ for the observed part of R in each row, ``(rows or 1, S, p, p)``."""
        p = gaps.shape[-1]
        cov = by_step(self.cov.select(members), len(self.steps))
        if cov.varies:
            cov = cov.take_rows(torch.arange(cov.steps, device=gaps.device)[times])
        matrix = cov.matrices(self.values)
        needed = 3.0 * max(len(gaps), len(matrix)) * gaps[0].numel() * p * matrix.element_size()
        what = f"weighting {p:,} correlated observations with gaps"
        require_memory(needed, gaps.device, what, "Pass each pattern of gaps as its own instrument")
        identity = torch.eye(p, dtype=matrix.dtype, device=matrix.device)
        marginal = matrix.where(~(gaps[..., None] | gaps[..., None, :]), identity)
        root = torch.linalg.cholesky_ex(marginal).L
        weights = torch.linalg.solve_triangular(root, identity, upper=False)
        if self.loss is None:
            return weights
        # A loss depends on which root of R whitens, so a whole row keeps the covariance's own.
        own = cov.whiten(identity.expand_as(matrix)).mT
        return weights.where(gaps.any(-1)[..., None, None], own)

    @functools.cached_property
    def _cached_weights(self) -> Tensor | None:
        """The marginal weights of the whole batch, with no gradient, if they are small."""
        rows = max((len(self.values), *self.cov.batch_shape))
        entries = rows * self.values[0].numel() * self.values.shape[2]
        if self.gaps is None or entries > MAX_CACHED_WEIGHTS:
            return None
        with torch.no_grad():
            return self._marginal_weights(self.gaps, None, EVERY)

    def weighting(
        self, members: Tensor | None = None, times: slice = EVERY
    ) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """Return the products with R^(-1/2) and its transpose. They are zero at gaps."""
        whiten, transposed = self._whitening(members, times)
        if self.gaps is None:
            return whiten, transposed
        gaps = take(self.gaps[:, times], members)

        def masked(d: Tensor) -> Tensor:
            # Not a product with zero: the operator may well be NaN where nothing was observed.
            return d.masked_fill(gaps if d.ndim == 3 else gaps[:, :, None], 0)

        if not self._needs_marginals:
            return lambda d: whiten(masked(d)), lambda w: masked(transposed(w))
        if self._cached_weights is None or torch.is_grad_enabled():
            weights = self._marginal_weights(gaps, members, times)
        else:
            weights = take(self._cached_weights[:, times], members)

        def times_matrix(d: Tensor, matrix: Tensor) -> Tensor:
            return d @ matrix if d.ndim == 4 else (d[:, :, None] @ matrix)[:, :, 0]

        return (
            lambda d: times_matrix(masked(d), weights.mT),
            lambda w: masked(times_matrix(w, weights)),
        )

    def departure(
        self, predicted: Tensor, members: Tensor | None = None, times: slice = EVERY
    ) -> Tensor:
        """Return H(x) - y, ``(rows, S, p)``, wrapped if there is a period."""
        return wrapped(predicted - take(self.values[:, times], members), self.period)

    def ensemble_departures(self, predicted: Tensor, times: slice, about_first: bool) -> Tensor:
        """Return H(x) - y for ensembles ``(rows, S, N, p)``.

        With a period, it is their mean that is wrapped, or else their first member. Wrapping each
        member would split an ensemble that lies about half a period from y.
        """
        departures = predicted - self.values[:, times, None]
        if self.period is None:
            return departures
        if callable(self.record.operator):  # it may itself wrap, as atan2 does
            departures = gathered(departures, self.period, 2)
        center = departures[:, :, :1] if about_first else departures.mean(2, keepdim=True)
        return departures - whole_periods(center, self.period)

    def misfit(
        self, predicted: Tensor, members: Tensor | None = None, times: slice = EVERY
    ) -> Misfit:
        """Compare ``predicted``, ``(rows, S, p)``, with the values."""
        push, pull = self.weighting(members, times)
        value = push(self.departure(predicted, members, times))
        if self.loss is None:
            return Misfit(value, push, pull)
        value, gain = self.loss.apply(value)
        return Misfit(value, lambda d: _times(gain, push(d)), lambda w: pull(_times(gain, w)))

    def _time_chunks(self) -> list[slice]:
        """Split the times, so that a sum over them makes no copy of a long record."""
        count, p = self.values.shape[1:]
        length = max(1, 1024 // p)
        return [slice(start, start + length) for start in range(0, count, length)]

    def norm(self) -> Tensor:
        """Return the norm of the weighted values, ``(members or 1,)``."""
        values = widen(self.values, max((len(self.values), *self.cov.batch_shape)))
        total = values.new_zeros(1)
        for times in self._time_chunks():
            weighted = self.weighting(None, times)[0](values[:, times])
            total = total.hypot(weighted.flatten(1).norm(dim=1))
        return total

    def log_determinants(self) -> Tensor:
        """Return log det R of what each row observes, ``(members or 1, S)``, in float64."""
        gaps, shape = self.gaps, self.values.shape[1:]
        if (variances := self.variances) is not None:
            logs = variances.double().log().expand(-1, *shape)
            return (logs if gaps is None else logs.where(~gaps, 0)).sum(2)
        if gaps is None or not (gaps.any(2) & ~gaps.all(2)).any():
            whole = by_step(self.cov, shape[0]).log_determinants(self.values).expand(-1, shape[0])
            return whole if gaps is None else whole.where(~gaps[..., 0], 0)
        parts = (self._marginal_weights(gaps[:, at], None, at) for at in self._time_chunks())
        return -2 * torch.cat([part.diagonal(0, 2, 3).double().log().sum(2) for part in parts], 1)

    def observed(self) -> Tensor:
        """Return the number of values that are not gaps, ``(members or 1,)``."""
        total = self.values.new_full(
            self.values.shape[:1], self.values[0].numel(), dtype=torch.long
        )
        if self.gaps is not None:
            for times in self._time_chunks():
                total -= self.gaps[:, times].sum((1, 2))
        return total
