"""The prior and the posterior of a window's control vector, in square-root form.

Neither is ever inverted, so both may be singular. Directions with no prior are kept apart, as in
the exact diffuse Kalman filter. Sets of vectors are rows, ``(members, count, width)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.factorizations import svd
from torchda.core.tensors import finite_rows, take, widen
from torchda.covariance import Covariance
from torchda.problems.window import Window


def tolerance(dtype: torch.dtype) -> float:
    """Return the share of its terms below which a sum counts as 0."""
    return float(torch.finfo(dtype).eps ** 0.7)


def finite(tensor: Tensor) -> Tensor:
    """Return zeros for NaN and infinity, on which a factorization would raise for all members."""
    return tensor.nan_to_num(0, 0, 0)


def cancelled(left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the matrix product, with exact zeros where its terms cancel to rounding."""
    left, right = finite(left), finite(right)
    product = left @ right
    return product.where(product.abs() > tolerance(dtype) * (left.abs() @ right.abs()), 0)


@dataclass(frozen=True)
class Prior:
    """The control vector is ``mean`` + a ``root`` + d ``diffuse`` + the remainder, for white a.

    d has no prior. The remainder is white noise in the model errors from the column ``fresh`` on.
    In low rank it is instead the static prior, B for the state and I for all model errors, without
    the directions ``basis`` of its whitened variable.
    """

    mean: Tensor  #: ``(members, width)``
    root: Tensor
    diffuse: Tensor
    n: int  #: the size of the state
    m: int  #: that of the state and the parameters
    fresh: int
    basis: Tensor | None = None  #: orthonormal rows, or zero ones
    static: Covariance | None = None

    @classmethod
    def first(cls, window: Window, low_rank: bool) -> Prior:
        """Return what the problem itself states, of x_0 and theta."""
        n, count, cov = window.n, window.count, window.background_cov
        variance = window.estimate.variance.to(window.background)
        theta = window.mean_theta().where(variance.isfinite(), window.first_theta())
        mean = torch.cat([widen(window.background, count), widen(theta, count)], 1).detach()
        units = pad(torch.ones_like(variance).diag(), (n, 0)).expand(count, -1, -1)
        root = (units * variance.sqrt()[:, None])[:, variance.isfinite()]
        diffuse, m = units[:, variance.isinf()], mean.shape[1]
        if low_rank:
            return cls(mean, root, diffuse, n, m, m, root[:, :0], cov)
        identity = torch.ones_like(mean[:, :n]).diag_embed()
        if cov is None:
            diffuse = torch.cat([diffuse, pad(identity, (0, m - n))], 1)
        else:
            root = torch.cat([root, pad(cov.color(identity), (0, m - n))], 1)
        return cls(mean, root, diffuse, n, m, m)

    def widened(self, width: int) -> Prior:
        """Return the prior with further model errors, of which nothing is known yet."""
        more = 0, width - self.mean.shape[1]
        basis = None if self.basis is None else pad(self.basis, more)
        mean, root, diffuse = (pad(t, more) for t in (self.mean, self.root, self.diffuse))
        return replace(self, mean=mean, root=root, diffuse=diffuse, basis=basis)

    @property
    def white(self) -> int:
        """The length of the white noise behind a draw."""
        return self.root.shape[1] + self.mean.shape[1] - (self.fresh if self.basis is None else 0)

    def static_product(self, v: Tensor, transposed: bool, members: Tensor | None = None) -> Tensor:
        """Multiply by the static prior's root, which is 0 for the parameters."""
        assert self.static is not None
        cov, x = self.static.select(members), v[..., : self.n]
        if x.numel():  # an FFT refuses an empty batch
            x = cov.color_transposed(x) if transposed else cov.color(x)
        return torch.cat([x, torch.zeros_like(v[..., self.n : self.m]), v[..., self.m :]], -1)

    def _projected(self, v: Tensor, members: Tensor | None) -> Tensor:
        assert self.basis is not None
        basis = _rows(self.basis, members)
        return v - v @ basis.mT @ basis

    def push(self, v: Tensor, members: Tensor | None = None) -> Tensor:
        """Turn white noise, ``(rows, count, white)``, into departures from the mean."""
        a, rest = v.tensor_split([self.root.shape[1]], 2)
        if self.basis is None:
            rest = pad(rest, (self.fresh, 0))
        else:
            rest = self.static_product(self._projected(rest, members), False, members)
        return a @ _rows(self.root, members) + rest

    def pull(self, w: Tensor, members: Tensor | None = None) -> Tensor:
        """Return the transpose of ``push``."""
        root = _rows(self.root, members)
        if self.basis is not None:
            rest = self._projected(self.static_product(w, True, members), members)
            return torch.cat([w @ root.mT, rest], 2)
        # The slope by a variable that is known may be infinite.
        return torch.cat([w.where(root.any(1, keepdim=True), 0) @ root.mT, w[..., self.fresh :]], 2)


def _rows(tensor: Tensor, members: Tensor | None) -> Tensor:
    """``take``, without the copy of a long basis where all members are asked for in order."""
    if members is not None and len(members) == len(tensor) and bool((members.diff() > 0).all()):
        return tensor
    return take(tensor, members)


class DiffuseSplit(NamedTuple):
    """The directions with no prior. ``seen`` and ``unseen`` have zeros in each other's rows."""

    seen: Tensor
    slopes: Tensor  #: of the misfits along ``seen``; they are orthonormal
    unseen: Tensor
    log_volume: Tensor  #: ``(members,)``: log |det| of the change of basis; NaN if it is not square


def split_diffuse(diffuse: Tensor, slopes: Tensor) -> DiffuseSplit:
    """Tell the diffuse directions that the misfits see from the rest.

    ``slopes`` holds the change of the misfits along each.
    """
    if not diffuse.shape[1]:
        zeros = diffuse.new_zeros(len(diffuse), dtype=torch.float64)
        return DiffuseSplit(diffuse, slopes, diffuse, zeros)
    dtype, count = diffuse.dtype, diffuse.shape[1]
    norms = slopes.double().norm(dim=2, keepdim=True)
    norms = norms.where(norms > 0, 1)
    # A row of zeros gets a singular value above all others, or it would mix with the unseen ones.
    apart = (~diffuse.any(2) * (count + 1)).double().diag_embed()
    scaled = torch.cat([finite(slopes / norms), apart], 2)
    mixing, values, directions = svd(scaled)
    mixing = mixing.where(mixing.abs() > tolerance(dtype), 0)
    mixed = cancelled(mixing.mT, diffuse / norms, dtype)
    seen, values = (values > tolerance(dtype))[..., None], values[..., None]
    size = mixed.abs().amax(2, keepdim=True)
    volume = -(norms * values.where(seen, size).where(size > 0, 1)).log().sum((1, 2))
    square = (size > 0).sum((1, 2)) == diffuse.any(2).sum(1)
    return DiffuseSplit(
        seen=(mixed / values).where(seen, 0).to(dtype),
        slopes=directions[..., : slopes.shape[2]].where(seen, 0).to(dtype),
        unseen=(mixed / size).where(~seen & (size > 0), 0).to(dtype),
        log_volume=volume.where(square, torch.nan),
    )


class Posterior:
    """The prior given misfits with unit errors and the ``jacobian`` ``(members, count, width)``.

    With K the Jacobian by the prior's white noise, that noise gets the root (I + KᵀK)^(-1/2).
    """

    def __init__(self, prior: Prior, jacobian: Tensor) -> None:
        self.prior, self._dtype = prior, jacobian.dtype
        slopes = cancelled(prior.diffuse, jacobian.mT, jacobian.dtype)
        seen, slopes, unseen, self.log_volume = split_diffuse(prior.diffuse, slopes)
        #: The directions that still have no prior, and how many have been determined.
        self.diffuse, self.determined = unseen, seen.any(2).sum(1)
        white, slopes = prior.pull(jacobian).double(), slopes.double()
        self._seen, self._coupling = seen, slopes @ white
        white = white - slopes.mT @ self._coupling
        _, values, self._directions = svd(finite(white))
        self._values = values
        shrink = 1 - (1 + values.square()).rsqrt()
        self._shrink = shrink.where(finite_rows(white)[:, None], torch.nan)[:, None]

    def log_determinant(self) -> Tensor:
        """Return log det H, ``(members,)``, where the seen directions have orthonormal slopes."""
        return self._values.square().log1p().sum(1)

    def _shrunk(self, v: Tensor) -> Tensor:
        return v - (v @ self._directions.mT * self._shrink) @ self._directions

    def pull(self, w: Tensor) -> Tensor:
        """Return rows whose inner products are the covariances of the functionals ``w``."""
        seen = (finite(w) @ self._seen.mT).double()
        white = self._shrunk(self.prior.pull(w).double() - seen @ self._coupling)
        return torch.cat([white, seen], 2).to(self._dtype)

    def push(self, v: Tensor) -> Tensor:
        """Return the transpose of ``pull``."""
        white, seen = v.double().tensor_split([self.prior.white], 2)
        white = self._shrunk(white)
        seen = seen - white @ self._coupling.mT
        return self.prior.push(white.to(self._dtype)) + seen.to(self._dtype) @ self._seen
