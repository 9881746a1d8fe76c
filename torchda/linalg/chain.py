"""Least squares over a chain of states, whose normal equations are block tridiagonal.

The unknowns are s_0 .. s_T, each of size n, and k numbers u that all times share. With
v_t = (s_t, u), of size m = n + k, the cost is half of

    Σ_t |L_t⁻¹ (s_{t+1} - A_t v_t - c_t)|²  +  Σ_i (j_i · v_{t(i)} + r_i)².

The states are eliminated from the last to the first. What is carried is the quadratic P that the
future puts on v_t. With W = L⁻ᵀ L⁻¹, one step back turns it into Aᵀ W (W + P)⁻¹ P A. Block Cholesky
gets the same matrix as the difference Aᵀ (W - W (W + P)⁻¹ W) A, which loses as many digits as W is
larger than P. The product loses none, so a tiny L is safe. As W + P is definite, rank deficiency
can show only in the last block, on v_0.

Where L has a zero row and column, that equation is a constraint, and L⁻¹ is the pseudo-inverse.
The gradient is then with respect to the unknowns that the constraints leave free.

The weak constraint's direct step is such a problem. This is its solver in plain torch, and
``chain_lanes`` calls the kernels. Both work in float64, whatever the problem's precision.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.factorizations import eigh
from torchda.core.tensors import finite_rows
from torchda.linalg.direction import Direction
from torchda.linalg.kernels.chain import HELD
from torchda.linalg.rank import Spread


class Links(NamedTuple):
    """The linearized model, which links each time to the next."""

    jacobian: Tensor  #: A, ``(rows, T, n, m)``
    defect: Tensor  #: c, ``(rows, T, n)``


class Schedule(NamedTuple):
    """When the terms apply: those of time t are ``order[starts[t] : starts[t + 1]]``."""

    order: Tensor
    starts: Tensor
    times: Tensor  #: of the terms in that order
    listed: list[int]  #: ``starts``, for the host

    @classmethod
    def of(cls, times: Tensor, steps: int, device: torch.device) -> Schedule:
        """Sort terms by their ``times``, which are on the CPU, for a chain on ``device``."""
        ordered, order = times.sort(stable=True)
        starts = (times + 1).bincount(minlength=steps + 2).cumsum(0)
        return cls(order.to(device), starts.to(device), ordered.to(device), starts.tolist())


class Chain(NamedTuple):
    """All of a batch of chains but their ``Links``. A leading size of 1 serves every row."""

    root: Tensor  #: L, ``(rows, T or 1, n, n)``, or its diagonal
    whitener: Tensor  #: L⁻¹, likewise
    jacobian: Tensor  #: j, ``(rows, terms, m)``
    residual: Tensor  #: r, ``(rows, terms)``
    schedule: Schedule
    tolerance: float  #: for the rank of the last block, once its diagonal is scaled to 1
    exact: bool = False  #: whether L has zeros on its diagonal


class Request(NamedTuple):
    """What to solve for. Vectors of all unknowns are ``(rows, (T + 1) n + k)``."""

    z: Tensor  #: the point that the step is from
    plain: Tensor  #: the damping on |s|², ``(rows,)``
    scaled: Tensor  #: the damping relative to the Hessian's diagonal, ``(rows,)``
    held: Tensor | None = None  #: which unknowns may not move
    force: Tensor | None = None  #: if given, the step solves H s = force, and c and r are ignored


class Posterior(NamedTuple):
    """The Gaussian whose precision is the Hessian: v_{t+1} = F_t v_t + noise."""

    first: Spread  #: of v_0
    transitions: list[Tensor]  #: the states' rows of F, ``(rows, n, m)``
    noises: list[Tensor]  #: the covariances of the noise, ``(rows, n, n)``

    def moments(self, step: int) -> tuple[Tensor, Tensor]:
        """Return the variances of every v_t, ``(rows, T + 1, m)``, and the covariance at ``step``.

        An undetermined entry has inf on the diagonal, and NaN in the rest of its row and column.
        """
        variances = []
        for t, (matrix, undetermined) in enumerate(self._covariances()):
            variances.append(matrix.diagonal(dim1=1, dim2=2).masked_fill(undetermined, torch.inf))
            if t == step:
                chosen = ((matrix + matrix.mT) / 2).masked_fill(
                    undetermined[:, None] | undetermined[..., None], torch.nan
                )
                chosen.diagonal(dim1=1, dim2=2).copy_(variances[-1])
        return torch.stack(variances, 1), chosen

    def _covariances(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the covariance of each v_t, and which of its entries are undetermined."""
        root, null, scale = self.first
        covariance, n = root.mT @ root, self.noises[0].shape[-1]
        rank_deficient, eps = bool(null.any()), torch.finfo(root.dtype).eps
        unseen = self.first.std().isinf()
        yield covariance, unseen
        basis = scale[:, 0].diag_embed()
        for transition, noise in zip(self.transitions, self.noises, strict=True):
            mixed = transition @ covariance
            covariance = covariance.clone()
            covariance[:, :n], covariance[:, n:, :n] = mixed, mixed[..., n:].mT
            covariance[:, :n, :n] = torch.baddbmm(noise, mixed, transition.mT)
            if rank_deficient:
                null, basis = (torch.cat([v @ transition.mT, v[..., n:]], 2) for v in (null, basis))
                unseen = null.norm(dim=1) > eps**0.5 * basis.norm(dim=1)
            yield covariance, unseen


def first_spread(information: Tensor, tolerance: float, known: Tensor | None = None) -> Spread:
    """Decompose the precision of v_0, ``(rows, m, m)``. NaN stays with its member.

    The entries that ``known`` marks, ``(rows or 1, n or m)``, get no spread.
    """
    if known is not None:
        known = pad(known, (0, information.shape[1] - known.shape[1]))[:, None]
        decoupled = first_spread(_decoupled(information, known), tolerance)
        return Spread._make(part.masked_fill(known, 0) for part in decoupled)
    diagonal = information.diagonal(dim1=1, dim2=2)[:, None]
    scale = diagonal.where(diagonal > 0, 1).rsqrt()
    finite = finite_rows(information)[:, None, None]
    values, vectors = eigh((information * scale * scale.mT).where(finite, 0))
    seen, directions = (values > tolerance)[..., None], vectors.mT * scale
    root = (directions * values[..., None].rsqrt()).where(seen, 0).where(finite, torch.nan)
    return Spread(root, directions.where(~seen & finite, 0), scale)


def _decoupled(matrix: Tensor, marked: Tensor) -> Tensor:
    """Give the variables that are ``marked``, ``(rows, 1, n)``, the identity's rows and columns."""
    return matrix.masked_fill(marked | marked.mT, 0) + marked[:, 0].diag_embed()


class ChainSolver:
    """Solves a batch of chains with a few batched operations per step, and no wait for a device."""

    def __init__(self, chain: Chain, links: Links) -> None:
        self.chain, self.links = chain, links
        self.rows, self.steps, self.n, self.m = links.jacobian.shape
        self.dense = chain.whitener.ndim == 4
        self.weight = chain.whitener.mT @ chain.whitener if self.dense else chain.whitener.square()
        diagonal = self.weight.diagonal(dim1=2, dim2=3) if self.dense else self.weight
        #: Which equations are constraints, ``(rows or 1, T, 1, n)``.
        self.exact = (diagonal == 0).expand(-1, self.steps, -1)[:, :, None]
        order = chain.schedule.order
        jacobian = chain.jacobian[:, order].expand(self.rows, -1, -1)
        #: The rows (j, r), by time.
        self.terms = torch.cat([jacobian, chain.residual[:, order, None]], 2)
        self.starts = chain.schedule.listed
        #: The time of each of ``terms``.
        self.times = chain.schedule.times

    def _weigh(self, x: Tensor) -> Tensor:
        return (self.weight @ x[..., None])[..., 0] if self.dense else self.weight * x

    def _gather(self, own: Tensor, through: Tensor, terms: Tensor) -> Tensor:
        """Add up by unknown what is on s_{t+1} and on v_t of each link, and on v of each term."""
        total = through.new_zeros(self.rows, self.steps + 1, self.m)
        total[:, :-1] = through
        total[:, 1:, : self.n] += own
        total.index_add_(1, self.times, terms)
        return torch.cat([total[..., : self.n].flatten(1), total[..., self.n :].sum(1)], 1)

    def _diagonal(self) -> Tensor:
        """Return the Hessian's diagonal, as a vector of all unknowns."""
        w = self.weight.diagonal(dim1=2, dim2=3) if self.dense else self.weight
        through = (w[:, :, None] @ self.links.jacobian.square())[:, :, 0]
        return self._gather(w, through, self.terms[..., :-1].square())

    def _by_time(self, vector: Tensor) -> Tensor:
        """Lay a vector of all unknowns out as ``(rows, T + 1, m)``, with u at time 0 alone."""
        result = vector.new_zeros(self.rows, self.steps + 1, self.m)
        size = (self.steps + 1) * self.n
        result[..., : self.n] = vector[:, :size].unflatten(1, (-1, self.n))
        result[:, 0, self.n :] = vector[:, size:]
        return result

    def _reduced(self, gradient: Tensor) -> Tensor:
        """Pass the gradient on each constrained state back to the unknowns that it follows from."""
        n, parts = self.n, self._by_time(gradient)
        for t in reversed(range(self.steps)):
            own = parts[:, t + 1, None, :n].where(self.exact[:, t], 0)
            parts[:, t] += (own @ self.links.jacobian[:, t])[:, 0]
            parts[:, t + 1, :n] -= own[:, 0]
        return torch.cat([parts[..., :n].flatten(1), parts[..., n:].sum(1)], 1)

    def _backward(
        self, defect: Tensor, stiffness: Tensor, linear: Tensor, keep: bool
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Return P on (v_0, 1), each link's gain (W + P)⁻¹ P, and its factor if ``keep``."""
        n, m = self.n, self.m
        gains, roots = [], []
        p = defect.new_zeros(self.rows, m + 1, m + 1)
        failed = torch.zeros(self.rows, dtype=torch.int32, device=p.device)
        for t in range(self.steps, -1, -1):
            if t < self.steps:
                w = self.weight[:, t % self.weight.shape[1]]
                total, rows = p[:, :n, :n] + (w if self.dense else w.diag_embed()), p[:, :n]
                if self.chain.exact:
                    exact = self.exact[:, t]
                    total, rows = _decoupled(total, exact), rows.masked_fill(exact.mT, 0)
                root, info = torch.linalg.cholesky_ex(total)
                gain, failed = torch.cholesky_solve(rows, root), failed | info
                gains.append(gain)
                roots += [root] * keep
                top = w @ gain if self.dense else w[..., None] * gain
                if self.chain.exact:
                    top = (p[:, :n] - p[:, :n, :n] @ gain).where(exact.mT, top)
                rest = p[:, n:, n:] - p[:, n:, :n] @ gain[..., n:]
                link = torch.cat([self.links.jacobian[:, t], defect[:, t, :, None]], 2)
                p = link.mT @ (top[..., :n] @ link)
                p[..., n:] += 2 * link.mT @ top[..., n:]
                p[:, n:, n:] += rest
                p = (p + p.mT) / 2
            if self.starts[t] < self.starts[t + 1]:
                terms = self.terms[:, self.starts[t] : self.starts[t + 1]]
                p[:, :m, :m].baddbmm_(terms[..., :m].mT, terms[..., :m])
            p.diagonal(dim1=1, dim2=2)[:, :m] += stiffness[:, t]
            p[:, :m, m] += linear[:, t]
            p[:, m, :m] += linear[:, t]
        return p.masked_fill(failed[:, None, None] != 0, torch.nan), gains[::-1], roots[::-1]

    def solve(self, request: Request) -> tuple[Direction, Tensor]:
        """Return the step, and the precision of v_0."""
        n, m = self.n, self.m
        a, c, j = self.links.jacobian, self.links.defect, self.terms[..., :-1]
        diagonal = self._diagonal()
        damping = request.plain[:, None] + request.scaled[:, None] * diagonal
        if request.force is None:
            weighted, forces = self._weigh(c), j * self.terms[..., m:]
            gradient = self._gather(-weighted, (weighted[:, :, None] @ a)[:, :, 0], forces)
            gradient = self._reduced(gradient) if self.chain.exact else gradient
            linear = c.new_zeros(self.rows, self.steps + 1, m).index_add_(1, self.times, forces)
        else:
            c, gradient = torch.zeros_like(c), -request.force
            linear = self._by_time(gradient)
        stiffness = damping
        if request.held is not None:
            stiffness = (HELD * diagonal.where(diagonal > 0, 1)).where(request.held, damping)
            gradient = gradient.masked_fill(request.held, 0)
        p, gains, _ = self._backward(c, self._by_time(stiffness), linear, keep=False)
        if self.chain.exact:
            # What acts through constraints alone has no diagonal of its own, but P shows it.
            ends = torch.arange(m, device=p.device)
            ends[n:] += self.steps * n
            more = (
                p.diagonal(dim1=1, dim2=2)[:, :m] - stiffness[:, ends] - diagonal[:, ends]
            ).relu()
            if request.held is not None:
                more = more.masked_fill(request.held[:, ends], 0)
            diagonal[:, ends] += more
            damping[:, ends] += request.scaled[:, None] * more
            p.diagonal(dim1=1, dim2=2)[:, :m] += request.scaled[:, None] * more

        first = first_spread(p[:, :m, :m], self.chain.tolerance)
        v = -first.root.mT @ (first.root @ p[:, :m, m:])
        tail = torch.cat([v[:, n:], torch.ones_like(v[:, :1])], 1)
        states, corrections = [v[:, :n]], []
        for t, gain in enumerate(gains):
            free = torch.baddbmm(c[:, t, :, None], a[:, t], v)
            corrections.append(gain @ torch.cat([free, tail], 1))
            states.append(free - corrections[-1])
            v = torch.cat([states[-1], v[:, n:]], 1)
        s, u = torch.stack(states, 1)[..., 0], v[:, n:, 0]
        step = torch.cat([s.flatten(1), u], 1)
        if request.held is not None:
            step = step.masked_fill(request.held, 0)

        # -gᵀs = sᵀHs, which as a sum of squares does not cancel.
        change = c - torch.stack(corrections, 1)[..., 0]
        seen = (j[..., :n] * s[:, self.times]).sum(2) + (j[..., n:] * u[:, None]).sum(2)
        curvature = (change * self._weigh(change)).sum((1, 2)) + seen.square().sum(1)
        curvature = curvature + (damping * step.square()).sum(1)
        direction = Direction.exact(
            step,
            gradient,
            magnitude=(diagonal * request.z.square()).sum(1).sqrt(),
            singular=first.null.flatten(1).any(1).to(step.dtype),
            slope=-curvature,
        )
        return direction, p[:, :m, :m]

    def posterior(self, known: Tensor | None = None, fixed: Tensor | None = None) -> Posterior:
        """Return the Gaussian whose precision is the undamped Hessian.

        It is conditional on the ``known`` variables of s_0, and on what ``fixed`` marks in a vector
        of all unknowns.
        """
        n, m, a = self.n, self.m, self.links.jacobian
        zeros = self.links.defect.new_zeros(()).expand(self.rows, self.steps + 1, m)
        stiffness = zeros
        if fixed is not None:
            diagonal = self._diagonal()
            stiffness = self._by_time((HELD * diagonal.where(diagonal > 0, 1)).where(fixed, 0))
            fixed = self._by_time(fixed)
            first = fixed[:, 0]
            known = first if known is None else first | pad(known, (0, m - n))
        p, gains, roots = self._backward(zeros[:, 1:, :n], stiffness, zeros, keep=True)
        for t, (gain, root) in enumerate(zip(gains, roots, strict=True)):
            w = self.weight[:, t % self.weight.shape[1]]
            # Unlike cholesky_inverse, this does not raise for the batch when one member has failed.
            roots[t] = torch.cholesky_solve(torch.ones_like(root[..., 0]).diag_embed(), root)
            gains[t] = roots[t] @ (w @ a[:, t] if self.dense else w[..., None] * a[:, t])
            if self.chain.exact:
                exact = self.exact[:, t]
                roots[t], own = roots[t].masked_fill(exact, 0), a[:, t].where(exact.mT, 0)
                gains[t] += own - gain[..., :n] @ own
            gains[t][..., n:] -= gain[..., n:m]
            if fixed is not None:
                after = fixed[:, t + 1, :n, None]
                before = torch.cat([fixed[:, t, :n], fixed[:, 0, n:]], 1)[:, None]
                gains[t] = gains[t].masked_fill(after | before, 0)
                roots[t] = roots[t].masked_fill(after | after.mT, 0)
        return Posterior(first_spread(p[:, :m, :m], self.chain.tolerance, known), gains, roots)
