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

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.linalg.chain_posterior import Posterior, decoupled, first_spread
from torchda.linalg.direction import Direction
from torchda.linalg.kernels.chain import HELD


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


def _holding(diagonal: Tensor) -> Tensor:
    """Return the stiffness that holds each unknown in place, from the Hessian's diagonal."""
    return HELD * diagonal.where(diagonal > 0, 1)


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

    def _step_back(
        self, p: Tensor, t: int, defect: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Carry P from (v_{t+1}, 1) to (v_t, 1).

        Also return the gain (W + P)⁻¹ P, the Cholesky factor of W + P, and its error code.
        """
        n, w = self.n, self.weight[:, t % self.weight.shape[1]]
        total, rows = p[:, :n, :n] + (w if self.dense else w.diag_embed()), p[:, :n]
        if self.chain.exact:
            exact = self.exact[:, t]
            total, rows = decoupled(total, exact), rows.masked_fill(exact.mT, 0)
        root, error = torch.linalg.cholesky_ex(total)
        gain = torch.cholesky_solve(rows, root)
        top = w @ gain if self.dense else w[..., None] * gain
        if self.chain.exact:
            top = (p[:, :n] - p[:, :n, :n] @ gain).where(exact.mT, top)
        rest = p[:, n:, n:] - p[:, n:, :n] @ gain[..., n:]
        link = torch.cat([self.links.jacobian[:, t], defect[:, t, :, None]], 2)
        p = link.mT @ (top[..., :n] @ link)
        p[..., n:] += 2 * link.mT @ top[..., n:]
        p[:, n:, n:] += rest
        return (p + p.mT) / 2, gain, root, error

    def _backward(
        self, defect: Tensor, stiffness: Tensor, linear: Tensor, keep_roots: bool
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Return P on (v_0, 1), each link's gain, and its factor if ``keep_roots``.

        ``stiffness`` and ``linear``, ``(rows, T + 1, m)``, add to P's diagonal and its last column.
        """
        m = self.m
        gains, roots = [], []
        p = defect.new_zeros(self.rows, m + 1, m + 1)
        failed = torch.zeros(self.rows, dtype=torch.int32, device=p.device)
        for t in range(self.steps, -1, -1):
            if t < self.steps:
                p, gain, root, error = self._step_back(p, t, defect)
                failed = failed | error
                gains.append(gain)
                if keep_roots:
                    roots.append(root)
            if self.starts[t] < self.starts[t + 1]:
                terms = self.terms[:, self.starts[t] : self.starts[t + 1]]
                p[:, :m, :m].baddbmm_(terms[..., :m].mT, terms[..., :m])
            p.diagonal(dim1=1, dim2=2)[:, :m] += stiffness[:, t]
            p[:, :m, m] += linear[:, t]
            p[:, m, :m] += linear[:, t]
        return p.masked_fill(failed[:, None, None] != 0, torch.nan), gains[::-1], roots[::-1]

    def _forward(self, v: Tensor, defect: Tensor, gains: list[Tensor]) -> tuple[Tensor, Tensor]:
        """From v_0, ``(rows, m, 1)``, return every s_t, and what the gain takes off each link."""
        n = self.n
        tail = torch.cat([v[:, n:], torch.ones_like(v[:, :1])], 1)
        states, corrections = [v[:, :n]], []
        for t, gain in enumerate(gains):
            free = torch.baddbmm(defect[:, t, :, None], self.links.jacobian[:, t], v)
            corrections.append(gain @ torch.cat([free, tail], 1))
            states.append(free - corrections[-1])
            v = torch.cat([states[-1], v[:, n:]], 1)
        return torch.stack(states, 1)[..., 0], torch.stack(corrections, 1)[..., 0]

    def _gradient(self) -> tuple[Tensor, Tensor]:
        """Return the gradient by all unknowns, and that of the terms alone by time."""
        weighted = self._weigh(self.links.defect)
        forces = self.terms[..., :-1] * self.terms[..., -1:]
        through = (weighted[:, :, None] @ self.links.jacobian)[:, :, 0]
        gradient = self._gather(-weighted, through, forces)
        by_time = forces.new_zeros(self.rows, self.steps + 1, self.m)
        by_time.index_add_(1, self.times, forces)
        return self._reduced(gradient) if self.chain.exact else gradient, by_time

    def _curvature(self, s: Tensor, u: Tensor, change: Tensor) -> Tensor:
        """Return sᵀHs as a sum of squares, for a step that makes this ``change`` in each link."""
        n, j = self.n, self.terms[..., :-1]
        seen = (j[..., :n] * s[:, self.times]).sum(2) + (j[..., n:] * u[:, None]).sum(2)
        return (change * self._weigh(change)).sum((1, 2)) + seen.square().sum(1)

    def solve(self, request: Request) -> tuple[Direction, Tensor]:
        """Return the step, and the precision of v_0."""
        n, m, held = self.n, self.m, request.held
        diagonal = self._diagonal()
        damping = request.plain[:, None] + request.scaled[:, None] * diagonal
        if request.force is None:
            defect = self.links.defect
            gradient, linear = self._gradient()
        else:
            defect, gradient = torch.zeros_like(self.links.defect), -request.force
            linear = self._by_time(gradient)
        stiffness = damping
        if held is not None:
            stiffness = _holding(diagonal).where(held, damping)
            gradient = gradient.masked_fill(held, 0)
        p, gains, _ = self._backward(defect, self._by_time(stiffness), linear, keep_roots=False)
        if self.chain.exact:
            # What acts through constraints alone has no diagonal of its own, but P shows it.
            of_first = torch.arange(m, device=p.device)  # where v_0 lies among all unknowns
            of_first[n:] += self.steps * n
            carried = p.diagonal(dim1=1, dim2=2)[:, :m]
            more = (carried - stiffness[:, of_first] - diagonal[:, of_first]).relu()
            if held is not None:
                more = more.masked_fill(held[:, of_first], 0)
            diagonal[:, of_first] += more
            damping[:, of_first] += request.scaled[:, None] * more
            carried += request.scaled[:, None] * more

        first = first_spread(p[:, :m, :m], self.chain.tolerance)
        v = -first.root.mT @ (first.root @ p[:, :m, m:])
        s, corrections = self._forward(v, defect, gains)
        u = v[:, n:, 0]
        step = torch.cat([s.flatten(1), u], 1)
        if held is not None:
            step = step.masked_fill(held, 0)

        # -gᵀs = sᵀHs, which as a sum of squares does not cancel.
        curvature = self._curvature(s, u, defect - corrections) + (damping * step.square()).sum(1)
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
        n, m = self.n, self.m
        zeros = self.links.defect.new_zeros(()).expand(self.rows, self.steps + 1, m)
        stiffness = zeros
        if fixed is not None:
            stiffness = self._by_time(_holding(self._diagonal()).where(fixed, 0))
            fixed = self._by_time(fixed)
            first = fixed[:, 0]
            known = first if known is None else first | pad(known, (0, m - n))
        p, gains, roots = self._backward(zeros[:, 1:, :n], stiffness, zeros, keep_roots=True)
        transitions, noises = [], []
        for t in reversed(range(self.steps)):
            # Each link's gain and factor are released as its results take their place in memory.
            transition, noise = self._transition(t, gains.pop(), roots.pop())
            if fixed is not None:
                after = fixed[:, t + 1, :n, None]
                before = torch.cat([fixed[:, t, :n], fixed[:, 0, n:]], 1)[:, None]
                transition = transition.masked_fill(after | before, 0)
                noise = noise.masked_fill(after | after.mT, 0)
            transitions.append(transition)
            noises.append(noise)
        spread = first_spread(p[:, :m, :m], self.chain.tolerance, known)
        return Posterior(spread, transitions[::-1], noises[::-1])

    def _transition(self, t: int, gain: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior's F_t and the covariance of its noise, given a link's gain."""
        n, a, w = self.n, self.links.jacobian[:, t], self.weight[:, t % self.weight.shape[1]]
        # Unlike cholesky_inverse, this does not raise for the batch when one member has failed.
        noise = torch.cholesky_solve(torch.ones_like(root[..., 0]).diag_embed(), root)
        transition = noise @ (w @ a if self.dense else w[..., None] * a)
        if self.chain.exact:
            exact = self.exact[:, t]
            noise, own = noise.masked_fill(exact, 0), a.where(exact.mT, 0)
            transition += own - gain[..., :n] @ own
        transition[..., n:] -= gain[..., n : self.m]
        return transition, noise
