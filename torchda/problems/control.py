"""The control variable transform, which makes the errors of the priors white.

The strong constraint is solved in this variable. Other methods read the parameters' priors here.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.core.tensors import take, widen
from torchda.engine.function import join
from torchda.problems.window import Window


class Control:
    """The unknowns z behind an initial state and parameters: (x0, theta) = origin + L z.

    With a background, x0 = xb + B^(1/2) v. A parameter with a prior is its given value plus its
    prior standard deviation times z. Whatever has no prior is its own unknown.
    ``variance``, ``(members or 1, k)``, replaces the prior variances of the parameters.
    """

    def __init__(self, window: Window, variance: Tensor | None = None) -> None:
        self.n, self.cov, self.background = window.n, window.background_cov, window.background
        like = window.background
        if variance is None:
            variance = window.estimate.variance.to(like.device, like.dtype)
        has_prior = torch.atleast_2d(variance)[0].isfinite()
        self.theta_prior = has_prior.to(like.dtype)
        self.theta_origin = window.mean_theta().where(has_prior, 0)
        self.theta_std = variance.where(has_prior, 1).sqrt()
        state = like.new_full((self.n,), self.cov is not None)
        #: ``(n + k,)``: 1 where an unknown has a prior.
        self.prior = torch.cat([state, self.theta_prior])
        #: The bounds on z. Where the state has any, it is its own unknown, with no B^(1/2).
        self.bounds = self._theta_bounds = None
        if window.bounds is not None:
            self._theta_bounds = [bound[:, self.n :] for bound in window.bounds]
            lower, upper = map(self._bound_on_unknowns, window.bounds)
            self.bounds = lower, upper

    def _bound_on_unknowns(self, bound: Tensor) -> Tensor:
        theta = (bound[:, self.n :] - self.theta_origin) / self.theta_std
        return join(widen(bound[:, : self.n], len(theta)), theta)

    def _std(self, members: Tensor | None, axes: int) -> Tensor:
        """Return ``theta_std`` of these members, to multiply a tensor with so many ``axes``."""
        if self.theta_std.ndim == 1:
            return self.theta_std
        return take(self.theta_std, members).unflatten(0, (-1, *[1] * (axes - 2)))

    def decode(self, z: Tensor, members: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return x0 and theta."""
        x, theta = z[:, : self.n], z[:, self.n :]
        if self.cov is not None:
            x = self.cov.select(members).color(x) + take(self.background, members)
        return x, self._decoded_theta(theta, members)

    def _decoded_theta(self, theta: Tensor, members: Tensor | None) -> Tensor:
        origin = take(self.theta_origin, members)
        if theta.shape[1]:
            theta = origin + self._std(members, 2) * theta
        if self._theta_bounds is not None and not theta.requires_grad:
            # The change of variable rounds, and a model may be undefined just past a bound.
            near = 8 * torch.finfo(theta.dtype).eps * (theta.abs() + origin.abs())
            for bound in (take(end, members) for end in self._theta_bounds):
                theta = bound.where((theta - bound).abs() <= near, theta)
        return theta

    def encode(self, x: Tensor, theta: Tensor, rows: int) -> Tensor:
        """Return the unknowns of all members, given x0 and theta of each or of all."""
        x, theta = widen(x, rows), widen(theta, rows)
        if self.cov is not None:
            x = self.cov.whiten(x - self.background)
        return join(x, (theta - self.theta_origin) / self.theta_std)

    def push(self, v: Tensor, members: Tensor | None = None) -> Tensor:
        """Return L v along the last axis of ``(rows, ..., n + k)``."""
        x = v[..., : self.n]
        x = x if self.cov is None else self.cov.select(members).color(x)
        return self._with_theta(x, v, members)

    def pull(self, w: Tensor, members: Tensor | None = None) -> Tensor:
        """Return Lᵀ w along the last axis of ``(rows, ..., n + k)``."""
        x = w[..., : self.n]
        x = x if self.cov is None else self.cov.select(members).color_transposed(x)
        return self._with_theta(x, w, members)

    def _with_theta(self, x: Tensor, whole: Tensor, members: Tensor | None) -> Tensor:
        if not len(self.theta_prior):
            return x
        return join(x, whole[..., self.n :] * self._std(members, whole.ndim))

    def matrix(self, members: Tensor) -> Tensor:
        """Return L, ``(rows, n + k, n + k)``."""
        identity = torch.diag(torch.ones_like(self.prior))
        return self.pull(identity.expand(len(members), -1, -1), members)
