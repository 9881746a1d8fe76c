"""A covariance that may differ from step to step, such as the model error's Q.

Users write a ``PerStep``. Problems hold a ``StepCovariance``, whether or not it varies.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchda.core.tensors import as_real, widen
from torchda.covariance.base import Covariance
from torchda.covariance.explicit import DenseCovariance, DiagonalCovariance, as_covariance
from torchda.covariance.fields import FieldCovariance, stacked_fields

EVERY = slice(None)


class PerStep:
    """A covariance or an observation matrix that varies in time.

    As ``model_error_cov``, entry k is for the step from k to k + 1. As ``cov`` or ``operator`` of
    ``Observations``, it is for row k of the values.

    Args:
        covariances: One for each of the T steps: variances ``(T,)`` or ``(T, n)``, matrices
            ``(T, n, n)`` or per member ``(..., T, n, n)``, or a list of any covariances, or a
            ``Covariance`` whose last batch axis is time, such as a ``DiagonalCovariance`` of
            ``(members, T, n)``. For an operator, matrices ``(..., T, p, n)``.

    Example:
        The second step is nine times as uncertain as the first, so it takes most of the change.

        >>> observations = da.Observations([[0.0], [10.0]], steps=[0, 2], cov=1e-6)
        >>> q = da.PerStep([1.0, 9.0])
        >>> problem = da.WeakConstraint(lambda x: x, observations, [0.0], model_error_cov=q)
        >>> da.solve(problem).x.round(decimals=3).flatten().tolist()
        [0.0, 1.0, 10.0]
    """

    def __init__(self, covariances: Any) -> None:
        self.covariances = covariances

    def stacked(self, n: int, name: str = "covariances", holder: str = "the state") -> Covariance:
        """Return one covariance of ``n`` variables whose last batch axis is time.

        Errors speak of the argument ``name``, and of the ``holder`` of the variables.
        """
        given = self.covariances
        if isinstance(given, Covariance):
            return as_covariance(given, n, name, holder)
        if isinstance(given, list | tuple) and _mixed(given, name):
            return _stack(
                [as_covariance(c, n, f"{name}[{k}]", holder) for k, c in enumerate(given)], n, name
            )
        tensor = as_real(given, name)
        if tensor.ndim >= 3:
            return as_covariance(tensor, n, name, holder)
        if tensor.ndim == 0 or tensor.numel() == 0:
            raise ValueError(
                f"{name}: PerStep has shape {tuple(tensor.shape)}, but must be (T,), (T, n) or "
                "(..., T, n, n)"
            )
        return as_covariance(
            DiagonalCovariance(tensor.view(len(tensor), -1), name=name), n, name, holder
        )


def _mixed(items: Sequence[Any], name: str) -> bool:
    """Whether a list of covariances is anything but the rows of one array."""
    if any(isinstance(item, Covariance) for item in items):
        return True
    if all(isinstance(item, int | float) for item in items):  # spares a tensor for each
        return False
    return len({as_real(item, name).shape for item in items}) > 1


def _stack(covs: Sequence[Covariance], n: int, name: str) -> Covariance:
    """Join covariances along a new last batch axis: as variances if all are diagonal."""
    variances = [c.variance for c in covs if isinstance(c, DiagonalCovariance)]
    if len(variances) == len(covs):
        return DiagonalCovariance(torch.stack(torch.broadcast_tensors(*variances), -2))
    if (fields := stacked_fields(covs)) is not None:
        return fields
    like = torch.zeros(n, dtype=torch.float64, device="cpu")
    flat = (c.flatten(c.batch_shape).to(like.device, like.dtype) for c in covs)
    matrices = [
        f.matrix(like).reshape(*c.batch_shape, n, n) for f, c in zip(flat, covs, strict=True)
    ]
    return DenseCovariance(torch.stack(torch.broadcast_tensors(*matrices), -3), name=name)


@dataclass(frozen=True, eq=False)
class StepCovariance:
    """C_k = L_k L_kᵀ on a flat batch, for k = 0 .. T - 1: model steps, or rows of observations.

    The four products act on the last axis of ``(rows, S, ..., n)``. Axis 1 runs over ``times``, a
    slice of the T steps, and the rows are those of ``members``. ``at`` gives a single step as a
    plain ``Covariance``. A C that does not vary holds nothing of the window's length.
    """

    cov: Covariance  #: if it varies, its batch is ``(members or 1, T)``, flattened
    steps: int
    varies: bool
    batch_shape: tuple[int, ...]
    name: str  #: of the user's argument, for errors

    @classmethod
    def of(
        cls, value: Any, n: int, steps: int, name: str, holder: str = "the state"
    ) -> StepCovariance:
        """Check the user's argument ``name``. Its batch is not flat until ``flatten``."""
        if isinstance(value, PerStep):
            cov = value.stacked(n, name, holder)
            if cov.batch_shape[-1:] != (steps,):
                raise ValueError(
                    f"{name} has {(1, *cov.batch_shape)[-1]} entries in time, but the window has "
                    f"{steps} steps"
                )
            return cls(cov, steps, varies=True, batch_shape=cov.batch_shape[:-1], name=name)
        if value is not None and not isinstance(value, Covariance):
            listed = isinstance(value, list | tuple) and _mixed(value, name)
            shape = (len(value),) if listed else tuple(as_real(value, name).shape)
            if listed or (shape[:1] == (steps,) and shape not in ((n,), (n, n))):
                raise ValueError(
                    f"{name} has {shape[0]} entries along its first axis. Wrap it in PerStep if "
                    "they are steps, or in DiagonalCovariance or DenseCovariance if members"
                )
        cov = as_covariance(value, n, name, holder)
        return cls(cov, steps, varies=False, batch_shape=cov.batch_shape, name=name)

    @property
    def shared(self) -> bool:
        """Whether all members have the same C."""
        return all(size == 1 for size in self.batch_shape)

    def flatten(self, batch_shape: Sequence[int]) -> StepCovariance:
        batch = self.batch_shape if self.shared else tuple(batch_shape)
        cov = self.cov.flatten((*batch, self.steps) if self.varies else batch)
        return replace(self, cov=cov, batch_shape=(torch.Size(batch).numel(),))

    def to(self, device: torch.device, dtype: torch.dtype) -> StepCovariance:
        return replace(self, cov=self.cov.to(device, dtype))

    def select(self, members: Tensor | None) -> StepCovariance:
        if members is None or self.shared:
            return self
        cov = self._part(members, EVERY, members.device)
        return replace(self, cov=cov, batch_shape=(len(members),))

    def _part(
        self, members: Tensor | None, times: slice | list[int], device: torch.device
    ) -> Covariance:
        if not self.varies:
            return self.cov.select(members)
        if isinstance(times, slice):
            index = torch.arange(*times.indices(self.steps), device=device)
        else:
            index = torch.tensor(times, device=device)
        if not self.shared:
            rows = torch.arange(self.batch_shape[0], device=device) if members is None else members
            index = (rows[:, None] * self.steps + index).flatten()
        return self.cov.select(index)

    def at(self, step: int, device: torch.device, members: Tensor | None = None) -> Covariance:
        """Return C of one step, which acts on ``(rows, ..., n)``."""
        return self._part(members, slice(step, step + 1), device)

    def during(self, start: int, stop: int, device: torch.device) -> StepCovariance:
        """Return C for the window from the step ``start`` to the step ``stop``."""
        if self.varies and stop > self.steps:
            raise ValueError(
                f"{self.name} has {self.steps} entries in time, but step {stop} is needed"
            )
        return replace(self, cov=self._part(None, slice(start, stop), device), steps=stop - start)

    def take_rows(self, rows: Tensor) -> StepCovariance:
        """Return a varying C at these steps, ``(S,)``, or each member's own, ``(members, S)``."""
        index = torch.atleast_2d(rows)
        if not self.shared:
            members = torch.arange(self.batch_shape[0], device=rows.device)
            index = members[:, None] * self.steps + index
        cov = self.cov.select(index.flatten())
        return replace(self, cov=cov, steps=index.shape[1], batch_shape=(len(index),))

    def per_step(self) -> PerStep:
        """Return a varying C as a user would give it."""
        members = self.batch_shape[0]
        cov = copy.copy(self.cov)
        cov.batch_shape = (members, self.steps)
        for name in cov.per_member:
            tensor = widen(getattr(cov, name), members * self.steps)
            setattr(cov, name, tensor.unflatten(0, cov.batch_shape))
        return PerStep(cov)

    def _by_step(self, table: Tensor) -> Tensor:
        shape = self.batch_shape[0], self.steps if self.varies else 1
        return widen(table, shape[0] * shape[1]).reshape(*shape, *table.shape[1:])

    def variances(self) -> Tensor | None:
        """Return ``(members or 1, T or 1, n or 1)`` if C is a ``DiagonalCovariance``."""
        if type(self.cov) is not DiagonalCovariance:
            return None
        return self._by_step(torch.atleast_2d(self.cov.variance))

    def diagonals(self, like: Tensor) -> Tensor:
        """Return the variances of any C, ``(members or 1, T or 1, n or 1)``."""
        if isinstance(self.cov, FieldCovariance):
            return self._by_step(torch.atleast_2d(self.cov.variance))
        variances = self.variances()
        return self.matrices(like).diagonal(0, -2, -1) if variances is None else variances

    def exact(self) -> Tensor | None:
        """Return where the variance is 0, ``(members or 1, T or 1, n or 1)``, if anywhere."""
        exact = self.cov.exact
        return None if exact is None else self._by_step(torch.atleast_2d(exact))

    def matrices(self, like: Tensor) -> Tensor:
        """Return C as ``(members or 1, T or 1, n, n)``, for vectors such as ``like``."""
        return self._by_step(self.cov.matrix(like))

    def log_determinants(self, like: Tensor) -> Tensor:
        """Return log det C as ``(members or 1, T or 1)``, for vectors such as ``like``."""
        return self._by_step(self.cov.log_determinant(like))

    def _apply(self, product: str, x: Tensor, members: Tensor | None, times: slice) -> Tensor:
        apply: Callable[[Tensor], Tensor] = getattr(self._part(members, times, x.device), product)
        if not self.varies:
            return apply(x)
        if self.shared:  # time is the covariance's only batch axis, so it must lead
            return apply(x.transpose(0, 1)).transpose(0, 1)
        x = widen(x, self.batch_shape[0] if members is None else len(members))
        return apply(x.flatten(0, 1)).reshape(x.shape)

    def whiten(self, x: Tensor, members: Tensor | None = None, times: slice = EVERY) -> Tensor:
        """Return L_k⁻¹ x_k."""
        return self._apply("whiten", x, members, times)

    def color(self, v: Tensor, members: Tensor | None = None, times: slice = EVERY) -> Tensor:
        """Return L_k v_k."""
        return self._apply("color", v, members, times)

    def whiten_transposed(
        self, v: Tensor, members: Tensor | None = None, times: slice = EVERY
    ) -> Tensor:
        """Return L_k⁻ᵀ v_k."""
        return self._apply("whiten_transposed", v, members, times)

    def color_transposed(
        self, x: Tensor, members: Tensor | None = None, times: slice = EVERY
    ) -> Tensor:
        """Return L_kᵀ x_k."""
        return self._apply("color_transposed", x, members, times)

    def times(self, factor: Tensor, like: Tensor) -> StepCovariance:
        """Return C times a ``factor`` per member, for states such as ``like``."""
        if isinstance(self.cov, FieldCovariance):
            variance = (self.diagonals(like) * factor.view(-1, 1, 1)).to(like.dtype)
            choice = self._by_step(torch.atleast_2d(self.cov.choice)).expand(len(factor), -1, -1)
            scaled = FieldCovariance(variance.flatten(0, 1), self.cov.roots, choice.flatten(0, 1))
            return replace(self, cov=scaled, batch_shape=(len(factor),))
        root, _ = self.roots(like)
        root = (root * factor.sqrt().view(-1, *[1] * (root.ndim - 1))).flatten(0, 1)
        cov = DiagonalCovariance(root**2) if root.ndim == 2 else DenseCovariance(root @ root.mT)
        return replace(self, cov=cov.to(like.device, like.dtype), batch_shape=(len(factor),))

    def roots(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return L and L⁻¹, for states such as ``like``, ``(..., n)``.

        They are ``(members or 1, T or 1, n, n)``, or only the diagonals if C is diagonal.
        """
        n = like.shape[-1]
        ones = like.new_ones(self.batch_shape[0], self.steps if self.varies else 1, n)
        if isinstance(self.cov, DiagonalCovariance):
            return self.color(ones), self.whiten(ones)
        return self.color(ones.diag_embed()).mT, self.whiten(ones.diag_embed()).mT


def by_step(cov: Covariance | StepCovariance, steps: int) -> StepCovariance:
    """Return a covariance on a flat batch as that of each of ``steps`` steps."""
    if isinstance(cov, StepCovariance):
        return cov
    return StepCovariance(cov, steps, varies=False, batch_shape=cov.batch_shape or (1,), name="cov")


def joined(
    covs: Sequence[Covariance | StepCovariance], counts: Sequence[int], like: Tensor
) -> Covariance | StepCovariance:
    """Return the covariance of stretches of ``counts`` steps, one after another."""
    if all(_same(cov, covs[-1]) for cov in covs):
        return covs[-1]
    parts = [by_step(cov, count) for cov, count in zip(covs, counts, strict=True)]
    members, n = max(part.batch_shape[0] for part in parts), like.shape[-1]
    tables = [table for part in parts if (table := part.variances()) is not None]
    tail: tuple[int, ...] = (n,)
    if len(tables) < len(parts):
        tables, tail = [part.matrices(like) for part in parts], (n, n)
    whole = [table.expand(members, c, *tail) for table, c in zip(tables, counts, strict=True)]
    kind = DiagonalCovariance if len(tail) == 1 else DenseCovariance
    cov = kind(torch.cat(whole, 1).flatten(0, 1), name="cov").to(like.device, like.dtype)
    return StepCovariance(cov, sum(counts), varies=True, batch_shape=(members,), name="cov")


def _same(first: Covariance | StepCovariance, second: Covariance | StepCovariance) -> bool:
    """Whether one constant covariance can stand for the other, in gradients too."""
    if isinstance(first, StepCovariance) or type(first) is not type(second):
        return False

    def equal(a: Any, b: Any) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return a is b or (not (a.requires_grad or b.requires_grad) and torch.equal(a, b))
        return a is b or (a == b) is True

    return all(equal(value, vars(second).get(name)) for name, value in vars(first).items())
