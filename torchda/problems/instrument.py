"""One instrument inside a problem: its operator, and its misfits weighted by R^(-1/2).

A ``Window`` makes one from each ``Observations``. Gaps and robust losses are handled here.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.calling import Model, converted
from torchda.core.memory import require_memory
from torchda.core.tensors import flatten_batch, take, widen
from torchda.covariance import Covariance, DiagonalCovariance
from torchda.losses import Loss
from torchda.observations import Observations, operator_function

EVERY = slice(None)
#: The most entries of weight matrices that are kept from one evaluation to the next.
MAX_CACHED_WEIGHTS = 2**24


class Misfit(NamedTuple):
    """Weighted misfits, ``(rows, S, p)``, and their derivative with respect to the predictions."""

    value: Tensor
    push: Callable[[Tensor], Tensor]  #: acts on ``(rows, S, p)`` or ``(rows, S, columns, p)``
    pull: Callable[[Tensor], Tensor]  #: its transpose


@dataclass(frozen=True, eq=False)
class Instrument:
    """``Observations`` on a flat batch. Methods take ``times``, a slice of ``steps``."""

    values: Tensor  #: ``(members or 1, S, p)``
    steps: Sequence[int]
    cov: Covariance
    operator: Tensor | Model | None
    loss: Loss | None = None
    #: ``(members or 1, S, m)``, which the operator gets as ``u`` in place of the problem's.
    inputs: Tensor | None = None

    @classmethod
    def of(cls, observations: Observations, batch_shape: Sequence[int], n: int) -> Instrument:
        """Check the operator against a state of ``n`` variables, and flatten the batch."""
        operator, p = observations.operator, observations.values.shape[-1]
        if operator is None and p != n:
            raise ValueError(
                f"values has {p} columns, but the state has {n} variables. Say what is observed "
                "with operator="
            )
        if isinstance(operator, Tensor) and operator.ndim == 2 and operator.shape[1] != n:
            raise ValueError(
                f"operator has shape {tuple(operator.shape)}, but the state has {n} variables"
            )
        if isinstance(operator, Tensor) and operator.ndim == 1:
            outside = operator[(operator >= n) | (operator < -n)]
            if len(outside):
                raise ValueError(
                    f"operator has the index {int(outside[0])}, but the state has {n} variables"
                )
            operator = operator % n
        values = flatten_batch(observations.values, batch_shape, 2)
        cov = observations.cov.flatten(batch_shape)
        return cls(values, observations.steps, cov, operator, observations.loss)

    def select(self, members: Tensor) -> Instrument:
        return replace(self, values=take(self.values, members), cov=self.cov.select(members))

    def until(self, step: int) -> Instrument:
        """Return the observations up to ``step``."""
        rows = [row for row, at in enumerate(self.steps) if at <= step]
        return replace(self, values=self.values[:, rows], steps=[self.steps[row] for row in rows])

    def to(self, device: torch.device, dtype: torch.dtype) -> Instrument:
        operator = self.operator
        if isinstance(operator, Tensor):
            operator = converted(operator, dtype, device)
        values, cov = self.values.to(device, dtype), self.cov.to(device, dtype)
        return replace(self, values=values, cov=cov, operator=operator)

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
        if self.gaps is None or isinstance(self.cov, DiagonalCovariance):
            return False
        return bool((self.gaps.any(-1) & ~self.gaps.all(-1)).any())

    def _marginal_weights(self, gaps: Tensor, cov: Covariance) -> Tensor:
        """Return L⁻¹ for the observed part of R in each row, ``(rows or 1, S, p, p)``."""
        p = gaps.shape[-1]
        matrix = cov.matrix(self.values)[:, None]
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
        own = cov.whiten(identity.expand(len(matrix), p, p)).mT[:, None]
        return weights.where(gaps.any(-1)[..., None, None], own)

    @functools.cached_property
    def _cached_weights(self) -> Tensor | None:
        """The marginal weights of the whole batch, with no gradient, if they are small."""
        rows = max((len(self.values), *self.cov.batch_shape))
        if (
            self.gaps is None
            or rows * self.values[0].numel() * self.values.shape[2] > MAX_CACHED_WEIGHTS
        ):
            return None
        with torch.no_grad():
            return self._marginal_weights(self.gaps, self.cov)

    def weighting(
        self, members: Tensor | None = None, times: slice = EVERY
    ) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """Return the products with R^(-1/2) and its transpose. They are zero at gaps."""
        cov = self.cov.select(members)
        if self.gaps is None:
            return cov.whiten, cov.whiten_transposed
        gaps = take(self.gaps[:, times], members)

        def masked(d: Tensor) -> Tensor:
            # Not a product with zero: the operator may well be NaN where nothing was observed.
            return d.masked_fill(gaps if d.ndim == 3 else gaps[:, :, None], 0)

        if not self._needs_marginals:
            return lambda d: cov.whiten(masked(d)), lambda w: masked(cov.whiten_transposed(w))
        if self._cached_weights is None or torch.is_grad_enabled():
            weights = self._marginal_weights(gaps, cov)
        else:
            weights = take(self._cached_weights[:, times], members)

        def times_matrix(d: Tensor, matrix: Tensor) -> Tensor:
            return d @ matrix if d.ndim == 4 else (d[:, :, None] @ matrix)[:, :, 0]

        return (
            lambda d: times_matrix(masked(d), weights.mT),
            lambda w: masked(times_matrix(w, weights)),
        )

    def misfit(
        self, predicted: Tensor, members: Tensor | None = None, times: slice = EVERY
    ) -> Misfit:
        """Compare ``predicted``, ``(rows, S, p)``, with the values."""
        push, pull = self.weighting(members, times)
        value = push(predicted - take(self.values[:, times], members))
        if self.loss is None:
            return Misfit(value, push, pull)
        value, gain = self.loss.apply(value)

        def scaled(d: Tensor) -> Tensor:
            return d * (gain if d.ndim == 3 else gain[:, :, None])

        return Misfit(value, lambda d: scaled(push(d)), lambda w: pull(scaled(w)))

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

    def observed(self) -> Tensor:
        """Return the number of values that are not gaps, ``(members or 1,)``."""
        total = self.values.new_full(
            self.values.shape[:1], self.values[0].numel(), dtype=torch.long
        )
        if self.gaps is not None:
            for times in self._time_chunks():
                total -= self.gaps[:, times].sum((1, 2))
        return total
