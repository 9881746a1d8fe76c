"""The weak constraint's linearization, and its direct step in time linear in the window.

It evaluates the Jacobian's blocks and hands them to ``linalg``'s chain solver, or to its kernel.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.cache import cached
from torchda.core.errors import Unsupported
from torchda.core.memory import require_memory
from torchda.core.tensors import finite_rows, take, widen
from torchda.jit.llvm import Kernel, Target
from torchda.linalg.chain import Chain, ChainSolver, Links, Request, Schedule
from torchda.linalg.chain_lagged import Lagged
from torchda.linalg.chain_lanes import LANE_BLOCK, covariances_in_lanes, solve_in_lanes
from torchda.linalg.chain_posterior import first_spread
from torchda.linalg.determinant import chain_log_determinant
from torchda.linalg.direction import Direction
from torchda.linalg.kernels.chain import chain_kernel, constrained_kernel, covariance_kernel
from torchda.linalg.kernels.chain_links import Source, StoredLinks
from torchda.linalg.rank import rank_tolerance
from torchda.problems.system import System
from torchda.problems.weak.residuals import WeakResiduals

#: A direction with less than this share of a typical variable's information is hardly observed.
NEARLY_SINGULAR = 1e-6


def _reads_pairs(objective: WeakResiduals) -> bool:
    return any(later is not None for later in objective.later)


def _block_size(objective: WeakResiduals) -> int:
    """Return the number of the chain's unknowns at one time."""
    return objective.step.inputs + objective.problem.n * _reads_pairs(objective)


def _suits_lanes(objective: WeakResiduals) -> bool:
    """Whether a kernel should solve the chain. It does so too for a model that runs in eager."""
    engine = objective.engine
    allowed = engine.allows_kernels(beside_any_model=True, on_any_target=True)
    return allowed and engine.target.holds(objective.prior) and _block_size(objective) <= LANE_BLOCK


def chain_bytes(objective: WeakResiduals, store: bool = False) -> float:
    """Return the memory that a member's chain takes, with the solver's copies of its unknowns."""
    p, m = objective.problem, _block_size(objective)
    stored = 2 if store or objective.native is None or _reads_pairs(objective) else 0
    in_kernel = _suits_lanes(objective) and objective.exact is None
    blocks = stored if in_kernel else 5  # of n by m numbers, for each step
    links = p.steps * (m - p.estimate.size) * (10 + blocks * m)
    terms = 2 * (sum(objective.sizes[:-1]) + 4 * m) * (m + 2)
    return 8.0 * (links + terms)


def _schedule(objective: WeakResiduals) -> Schedule:
    """Return the step of each term but the model errors: the later, if it reads two states."""
    p = objective.problem
    steps = [torch.zeros(sum(objective.sizes[:2]), dtype=torch.int64, device="cpu")]  # the priors
    for item, at, later in zip(p.instruments, objective.times, objective.later, strict=True):
        last = at if later is None else later
        steps.append(last.cpu().repeat_interleave(item.values.shape[2]))
    return Schedule.of(torch.cat(steps), p.steps, p.device)


class ChainSystem(System):
    """Scaled damping is relative to the diagonal of the present Hessian, times ``_data_share``.

    A native model's links are evaluated inside the kernel that solves, unless told to ``store``.
    """

    holds = responds = True

    def __init__(self, objective: WeakResiduals, scaled: bool, store: bool = False) -> None:
        self.objective, self.scaled, self.roots = objective, scaled, objective.roots
        p = objective.problem
        #: Set if some terms read two states. They then apply at the later one.
        self.lagged = Lagged(p.n, p.steps) if _reads_pairs(objective) else None
        self.schedule = _schedule(objective)
        # The last block is a product JᵀJ in float64, of a J that is rounded in the problem's type.
        rounding = max(rank_tolerance(torch.float64), rank_tolerance(p.dtype) ** 2)
        self.tolerance = torch.finfo(torch.float64).eps if objective.definite else rounding
        self.dense = self.roots[0].ndim == 4
        #: Whether some equation is exact. The kernels take that only with a diagonal Q.
        self.exact = bool(self.lagged or (objective.exact and objective.exact.steps))
        self.lanes = _suits_lanes(objective) and not (self.exact and self.dense)
        if self.lanes:
            # The members in the lanes hold their factors, however many members there are.
            needed = 32.0 * p.steps * (_block_size(objective) + 4) ** 2
            advice = "Use GaussNewton(step=ConjugateGradient()) or Shooting(), which form no matrix"
            require_memory(needed, p.device, "a direct step", advice)
        native = objective.native if self.lanes and not store and not self.lagged else None
        self._native_solver = native and native.solver(self.dense, self.exact)
        #: What ``_terms`` returns, followed by the links unless the kernel evaluates them.
        self._stored: list[Tensor] = []
        #: The precision of x_0 and theta from each member's last undamped solve, or NaN.
        self._first_precision = self.roots[0].new_full(
            (p.count, *[objective.step.inputs] * 2), torch.nan
        )

    def _kernel(self, build: Callable[[Source, bool, int, Target], Kernel]) -> Kernel | None:
        """Return a kernel for stored links, if one suits and can be had."""
        if not self.lanes:
            return None
        m = _block_size(self.objective)
        n = m - self.objective.problem.estimate.size
        try:
            target = self.objective.engine.target
            form = self.dense, target.lanes(torch.float64), target
            return cached((build, n, m, *form), lambda: build(StoredLinks(n, m), *form))
        except Unsupported:
            self.lanes = False
            return None

    def _terms(self, x: Tensor, theta: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Jacobian's rows and the residuals, for every term but the model errors."""
        objective, p, rows = self.objective, self.objective.problem, len(x)
        identity = torch.eye(objective.step.inputs, dtype=x.dtype, device=x.device)[None]
        per_member = p.background_cov is not None and p.background_cov.batch_shape not in ((), (1,))
        units = widen(identity, rows if per_member else 1)
        blocks = objective.whiten_priors(
            units[..., : p.n], units[..., p.n + objective.with_prior], members
        )
        blocks, residuals = [b.mT for b in blocks], objective.departures(x, theta, members)
        for index, instrument in enumerate(p.instruments):
            if callable(instrument.operator):
                states = objective.read(index, x)
                predicted, jacobian = objective.sensors[index].jacobian(states, theta, members)
                if (later := objective.later[index]) is not None:
                    jacobian = _later_first(jacobian, p.n, later > objective.times[index])
                misfit, columns = instrument.misfit(predicted, members), jacobian.mT
            else:
                misfit = objective.misfit(index, x, theta, members)
                shared = instrument.gaps is None and not instrument.loss
                shared = shared and instrument.cov.batch_shape in ((), (1,))
                columns = instrument.function()(identity[0, :, : p.n])
                columns = columns.expand(1 if shared else rows, len(instrument.steps), -1, -1)
            blocks.append(misfit.push(columns).mT.flatten(1, 2))
            residuals.append(misfit.value.flatten(1))
        if lagged := self.lagged:
            blocks = [b if b.shape[2] > identity.shape[2] else lagged.columns(b) for b in blocks]
        most = max(map(len, blocks))
        return torch.cat([widen(block, most) for block in blocks], 1), torch.cat(residuals, 1)

    def _links(self, z: Tensor, members: Tensor) -> Links:
        x, theta = self.objective.decode(z)
        value, jacobian = self.objective.model.jacobian(x[:, :-1], theta, members)
        links = Links(jacobian, value - x[:, 1:])
        return self.lagged.links(links) if self.lagged else links

    def linearize(self, members: Tensor, z: Tensor) -> None:
        x, theta = self.objective.decode(z)
        parts = list(self._terms(x, theta, members))
        if not self._native_solver:
            parts += self._links(z, members)
        count = self.objective.problem.count
        self._first_precision.index_fill_(0, members, torch.nan)
        if len(members) == count:
            self._stored = [part.double() for part in parts]
            return
        self._stored = self._stored or [part[:1].double() for part in parts]
        for index, (old, part) in enumerate(zip(self._stored, parts, strict=True)):
            if len(old) < count and len(part) == len(members):
                old = self._stored[index] = widen(old, count).clone()
            if len(old) == count:
                old.index_copy_(0, members, widen(part, len(members)).double())

    def _chain(self, members: Tensor) -> tuple[Chain, list[Tensor]]:
        rows = None if len(members) == self.objective.problem.count else members
        root, whitener, j, r, *links = (take(part, rows) for part in (*self.roots, *self._stored))
        if self.lagged:
            root, whitener = self.lagged.root(root), self.lagged.root(whitener)
        return Chain(root, whitener, j, r, self.schedule, self.tolerance, self.exact), links

    def _known(self, members: Tensor) -> Tensor | None:
        """Return which variables of x_0 are known, ``(rows or 1, n)``, if any is."""
        exact = self.objective.exact
        known = take(exact.known, members) if exact and exact.known.any() else None
        if self.lagged is None:
            return known
        none = members.new_zeros(1, self.lagged.n, dtype=torch.bool)
        return self.lagged.known(none if known is None else known)

    def _solve_chain(
        self, members: Tensor, request: Request, elsewhere: bool = False
    ) -> tuple[Direction, Tensor]:
        """Solve with the links at the request's z, which may lie ``elsewhere`` than the stored."""
        chain, links = self._chain(members)
        p = self.objective.problem
        # The kernel mixes the states by a dense L, so a held one's large damping would hit all.
        held, later = request.held, slice(p.n, (p.steps + 1) * p.n)
        mixed = self.dense and held is not None and bool(held[:, later].any())
        needs_links = mixed if self._native_solver else elsewhere
        if needs_links:
            links = [part.double() for part in self._links(request.z.to(p.dtype), members)]
        request = self.lagged.request(request) if self.lagged else request
        if (known := self._known(members)) is not None:
            known = pad(known, (0, request.z.shape[1] - known.shape[1]))
            request = request._replace(held=known if request.held is None else known | request.held)
        if self._native_solver and not mixed:
            return self._native_solver(chain, request, members)
        kernel = None if mixed else self._kernel(constrained_kernel if self.exact else chain_kernel)
        if kernel:
            step, first = solve_in_lanes(kernel, chain, request, links=links[0], defect=links[1])
        else:
            step, first = ChainSolver(chain, Links(*links)).solve(request)
        lagged = self.lagged
        return (lagged.direction(step), lagged.block(first)) if lagged else (step, first)

    def moments(self, members: Tensor, z: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """Return the posterior as ``Posterior.moments`` does. The links must be stored."""
        chain, (links, defect) = self._chain(members)
        known, fixed = self._known(members), self.objective.fixed(members)
        if fixed is not None and self.lagged:
            fixed = self.lagged.longer(fixed)
        if fixed is None and not self.exact and (kernel := self._kernel(covariance_kernel)):
            request = _request(z, z.new_zeros(len(z)), scaled=False)
            precision = self._solve_chain(members, request)[1]
            root, null, _ = first_spread(precision, self.tolerance, known)
            if not null.any():
                first = root.mT @ root
                return covariances_in_lanes(
                    kernel, chain, request, first, step, links=links, defect=defect
                )
        posterior = ChainSolver(chain, Links(links, defect)).posterior(known, fixed)
        variances, cov = posterior.moments(step)
        lagged = self.lagged
        return (lagged.vector(variances), lagged.block(cov)) if lagged else (variances, cov)

    def log_determinant(self, members: Tensor, fixed: Tensor) -> Tensor:
        """Return log det H + Σ log det Q, given the ``fixed`` of theta. Links must be stored."""
        chain, links = self._chain(members)
        fixed = pad(fixed, (links[0].shape[2], 0))
        if (known := self._known(members)) is not None:
            fixed = fixed | pad(known, (0, fixed.shape[1] - known.shape[1]))
        return chain_log_determinant(chain, Links(*links), fixed)

    @functools.cached_property
    def _model_weight(self) -> Tensor:
        """What the model errors add to the Hessian's diagonal, summed over the window."""
        squares = self.roots[1].square()
        weight = (squares.sum(2) if self.dense else squares).mean(1)
        weight = weight.where(weight > 0, weight.amax(1, keepdim=True))  # for exact equations
        return weight * self.objective.problem.steps

    def _data_share(self, members: Tensor) -> Tensor:
        """Return the data's share of the Hessian's diagonal, roughly, ``(rows or 1,)``.

        A small Q swells the diagonal, yet adds no curvature along trajectories of the model.
        """
        observed = take(self._stored[0], members)[..., : self.objective.problem.n].square().sum(1)
        share = (observed / take(self._model_weight, members)).mean(1)
        return share.clamp(max=1).where(share > 0, 1)

    def _held(self, members: Tensor) -> Tensor | None:
        return None if self.held is None else take(self.held, members)

    def _damped(
        self,
        members: Tensor,
        z: Tensor,
        damping: Tensor,
        scaled: bool,
        held: Tensor | None,
        force: Tensor | None = None,
    ) -> Request:
        if scaled:
            damping = damping * self._data_share(members)
        return _request(z, damping, scaled, held, force)

    def _solve(self, members: Tensor, z: Tensor, damping: Tensor, scaled: bool) -> Direction:
        request = self._damped(members, z, damping, scaled, self._held(members))
        direction, first = self._solve_chain(members, request)
        undamped = damping[:, None, None] == 0
        self._first_precision[members] = first.where(undamped, self._first_precision[members])
        return Direction._make(part.to(z.dtype) for part in direction)

    def solve(self, members: Tensor, z: Tensor, damping: Tensor) -> Direction:
        return self._solve(members, z, damping, self.scaled)

    def inspect(self, members: Tensor, z: Tensor, damping: float) -> Direction:
        return self._solve(members, z, z.new_full(members.shape, damping), scaled=True)

    def solve_states(
        self, members: Tensor, z: Tensor, damping: Tensor, force: Tensor | None = None
    ) -> Direction:
        """Solve with theta held. With a ``force``, the step is the inverse Hessian times that."""
        p, held = self.objective.problem, None
        if p.estimate.size:
            held = torch.arange(z.shape[1], device=z.device)[None] >= (p.steps + 1) * p.n
        request = self._damped(members, z, damping, self.scaled, held, force)
        return Direction._make(part.to(z.dtype) for part in self._solve_chain(members, request)[0])

    def damped_step(
        self, members: Tensor, z: Tensor, damping: Tensor, scaled: bool, force: Tensor | None = None
    ) -> Direction:
        """Solve with either damping. A ``force`` takes the place of minus the gradient."""
        request = self._damped(members, z, damping, scaled, self._held(members), force)
        return Direction._make(part.to(z.dtype) for part in self._solve_chain(members, request)[0])

    def inverse(self, members: Tensor, z: Tensor, force: Tensor) -> Tensor:
        """Return the inverse Hessian times ``force``, among the unknowns that are not held."""
        request = _request(
            z, z.new_zeros(len(z)), scaled=False, held=self._held(members), force=force
        )
        return self._solve_chain(members, request)[0].step.to(z.dtype)

    def response(self, members: Tensor, z: Tensor, damping: Tensor, force: Tensor) -> Tensor:
        request = self._damped(members, z, damping, self.scaled, self._held(members), force)
        return self._solve_chain(members, request, elsewhere=True)[0].step.to(z.dtype)

    def singular(self, members: Tensor, z: Tensor) -> Tensor:
        # Pivots can miss a rank deficiency. Eigenvalues cannot, and they are what `std` goes by.
        unknown = self._first_precision[members, 0, 0].isnan()
        if unknown.any():
            self.inspect(members[unknown], z[unknown], 0.0)
        return first_spread(self._first_precision[members], self.tolerance).null.flatten(1).any(1)

    def nearly_singular(self, members: Tensor, z: Tensor) -> Tensor:
        singular = self.singular(members, z)  # it also brings ``_first_precision`` up to date
        first, n = self._first_precision[members], self.objective.problem.n
        # Chaos makes some directions far better known than the data, and that harms no other.
        observed = take(self._stored[0], members)[..., :n].square().sum(1).mean(1, keepdim=True)
        scale = first.diagonal(dim1=1, dim2=2).clone()
        scale[:, :n] = scale[:, :n].minimum(observed)
        failed = torch.linalg.cholesky_ex(first - NEARLY_SINGULAR * scale.diag_embed()).info != 0
        return singular | (failed & finite_rows(first))


def _later_first(jacobian: Tensor, n: int, swapped: Tensor) -> Tensor:
    """Order a derivative by (x_k, x_{k+1}) as ``Lagged`` has it, in the rows that have a k + 1."""
    first, second, theta = jacobian.tensor_split([n, 2 * n], 3)
    return torch.cat([second, first, theta], 3).where(swapped[:, None, None], jacobian)


def _request(
    z: Tensor,
    damping: Tensor,
    scaled: bool,
    held: Tensor | None = None,
    force: Tensor | None = None,
) -> Request:
    zero = torch.zeros_like(damping, dtype=torch.float64)
    plain, relative = (zero, damping.double()) if scaled else (damping.double(), zero)
    return Request(z.double(), plain, relative, held, None if force is None else force.double())
