"""The strong constraint's control variable, which has no entry for a variable that is known."""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import take, widen
from torchda.engine.function import join
from torchda.problems.control import Control
from torchda.problems.window import Window


def known_variables(window: Window) -> Tensor | None:
    """Return where the background has a variance of 0, ``(members or 1, n)``, if anywhere."""
    cov = window.observed_background or window.background_cov
    exact = None if cov is None else cov.exact
    return None if exact is None else exact.reshape(-1, exact.shape[-1]).expand(-1, window.n)


def free_variables(window: Window) -> list[int] | None:
    """Return the variables of x0 that some member does not know, or ``None`` if that is all.

    A solver needs one unknown. If there is none, the first variable stays, and has no effect.
    """
    known = known_variables(window)
    if known is None or not known.all(0).any():
        return None
    return (~known.all(0)).nonzero()[:, 0].tolist() or ([] if window.estimate.size else [0])


class FreeControl(Control):
    """Its z holds the ``free`` variables of x0, and then the parameters.

    A variable that only some members know stays in z. For those members it has no effect.
    """

    def __init__(
        self, window: Window, free: list[int] | None, variance: Tensor | None = None
    ) -> None:
        super().__init__(window, variance)
        self.width = len(self.prior)
        #: How many of the unknowns belong to the state, and where all lie in (x0, theta).
        self.states = self.n if free is None else len(free)
        self.columns = (*(range(self.n) if free is None else free), *range(self.n, self.width))
        self._index = None if free is None else torch.tensor(self.columns, device=window.device)
        self.prior = self.reduced(self.prior)
        self._transformed = bool(self.theta_prior.any())
        #: The known variables, where no B^(1/2) keeps them in place.
        self._known = known_variables(window) if self.cov is None else None
        if self.bounds is not None:
            lower, upper = (self.reduced(self.with_known(bound)) for bound in self.bounds)
            self.bounds = lower, upper

    def reduced(self, whole: Tensor) -> Tensor:
        """Drop the known variables from the last axis of ``(..., n + k)``."""
        return whole if self._index is None else whole.index_select(-1, self._index)

    def expanded(self, z: Tensor) -> Tensor:
        """Put zeros in for the known variables: the transpose of ``reduced``."""
        if self._index is None:
            return z
        return z.new_zeros(*z.shape[:-1], self.width).index_copy(-1, self._index, z)

    def with_known(self, whole: Tensor, members: Tensor | None = None) -> Tensor:
        """Put the background into the known variables of x0, or of (x0, theta)."""
        if self._known is None:
            return whole
        known, background = take(self._known, members), take(self.background, members)
        x = background.where(known, whole[:, : self.n])
        return join(x, widen(whole[:, self.n :], len(x)))

    def _masked(self, whole: Tensor, members: Tensor | None) -> Tensor:
        if self._known is None:
            return whole
        known = take(self._known, members)
        known = known.reshape(len(known), *[1] * (whole.ndim - 2), self.n)
        return join(whole[..., : self.n].masked_fill(known, 0), whole[..., self.n :])

    def decode(self, z: Tensor, members: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if not self.states:
            theta = self._decoded_theta(z, members) if self._transformed else z
            return widen(take(self.background, members), len(z)), theta
        x, theta = super().decode(self.expanded(z), members)
        return self.with_known(x, members), theta

    def encode(self, x: Tensor, theta: Tensor, rows: int) -> Tensor:
        return self.reduced(super().encode(self.with_known(x), theta, rows))

    def push(self, v: Tensor, members: Tensor | None = None) -> Tensor:
        return self._masked(super().push(self.expanded(v), members), members)

    def pull(self, w: Tensor, members: Tensor | None = None) -> Tensor:
        # The derivative by a known variable may be infinite, as a square root's is at 0.
        w = self._masked(self.expanded(self.reduced(w)), members)
        return self.reduced(super().pull(w, members))

    def pull_free(self, w: Tensor, members: Tensor | None = None) -> Tensor:
        """As ``pull``, for a ``w`` that is ``reduced`` already."""
        if not self.states:
            return w * self._std(members, w.ndim)
        return self.pull(self.expanded(w), members)

    def state_gradient(self, gradient: Tensor) -> Tensor:
        """Turn a gradient with respect to z into one with respect to x0: 0 where that is known."""
        state = self.expanded(gradient)[:, : self.n]
        return state if self.cov is None else self.cov.whiten_transposed(state)

    def matrix(self, members: Tensor) -> Tensor:
        """Return L, ``(rows, n + k, unknowns)``."""
        if self._index is None:
            return super().matrix(members)
        identity = torch.diag(torch.ones_like(self.prior))
        return self.push(identity.expand(len(members), -1, -1), members).mT
