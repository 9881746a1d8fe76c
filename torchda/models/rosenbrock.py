"""A linearly implicit step for stiff equations: RODAS, of Hairer and Wanner.

A substep that fails the method's own estimate of its error is halved, as often as it takes. So a
fast transient is resolved wherever it lies, and the model need not know where a run starts. Lengths
are powers of two and constant near almost every state, so derivatives are those of the steps taken.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.tracing import Listener, listener
from torchda.models.linearization import Linearization, Rate, holds_anywhere, linearize

GAMMA = 0.25


class Stage(NamedTuple):
    """(I / (GAMMA h) - J) U = f(x + Σ a U, t + time h) + Σ c U / h + drift h ∂f/∂t."""

    time: float
    drift: float
    #: ``None`` stands for the state of the stage before, plus its U.
    a: tuple[float, ...] | None
    c: tuple[float, ...]


#: The result is the last stage's state plus its U, and that U estimates the error.
STAGES = (
    Stage(0.0, 0.25, (), ()),
    Stage(0.386, -0.1043, (1.544,), (-5.6688,)),
    Stage(
        0.21,
        0.1035,
        (0.9466785280815826, 0.2557011698983284),
        (-2.430093356833875, -0.2063599157091915),
    ),
    Stage(
        0.63,
        -0.0362,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    Stage(
        1.0,
        0.0,
        (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    ),
    Stage(
        1.0,
        0.0,
        None,
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
)

#: The relative error at which one substep in a step is divided. It falls as substeps⁻³.
TOLERANCE = 1e-3
#: A variable is measured against at least this share of the largest.
FLOOR = 1e-6
#: The shortest part of a substep.
SHORTEST = 2.0**-50
#: A step that takes more than this many attempts, plus so many for each substep, gives NaN.
ATTEMPTS, ATTEMPTS_PER_SUBSTEP = 2000, 50


class Progress(NamedTuple):
    """Where each row is within a step. Times are in substeps, and ``(rows, 1)`` like the count."""

    x: Tensor
    position: Tensor
    size: Tensor  #: of the next attempt
    attempts: Tensor


class Interval(NamedTuple):
    """The time that an attempt covers, in substeps, for a tendency that takes the time."""

    start: Tensor
    length: Tensor


class Factored(NamedTuple):
    solve: Callable[[Tensor], Tensor]
    #: Whether the determinant is positive. If not, the step would damp a mode that grows.
    positive: Tensor


def _factored(matrix: Tensor, compiler: Listener | None) -> Factored:
    if compiler is not None:
        note = compiler.note
        sign = note("determinant_sign", [matrix], torch.ones_like(matrix[:, 0, :1]))
        return Factored(lambda b: note("solve", [matrix, b], torch.zeros_like(b)), sign > 0)
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    swapped = pivots != torch.arange(1, matrix.shape[1] + 1, device=matrix.device)
    signs = factors.detach().diagonal(0, 1, 2).sign()
    return Factored(
        lambda b: torch.linalg.lu_solve(factors, pivots, b[..., None])[..., 0],
        torch.where(swapped, -signs, signs).prod(1, keepdim=True) > 0,
    )


def _combined(start: Tensor, weights: tuple[float, ...], terms: list[Tensor]) -> Tensor:
    for weight, term in zip(weights, terms, strict=True):
        start = start.add(term, alpha=weight)
    return start


class _Step:
    """One step of the rows of ``f``, in ``substeps`` parts of this ``length``."""

    def __init__(self, f: Rate, length: Tensor | float, substeps: int, timed: bool) -> None:
        self.f, self.length, self.substeps, self.timed = f, length, substeps, timed
        #: Who records the step in place of running it, if anyone.
        self.compiler = None if torch.compiler.is_compiling() else listener.get()

    def _linearized(self, x: Tensor, time: Tensor | None) -> Linearization:
        if self.compiler is None:
            return linearize(self.f, x, time)
        self.first_rate = y = self.f(x, time)
        by_state = self.compiler.note("jacobian", [y, x], y.new_zeros(*y.shape, y.shape[1]))
        if time is None:
            return Linearization(y, by_state, None)
        times = time.expand(len(y), 1)
        by_time = self.compiler.note("jacobian", [y, times], torch.zeros_like(y))
        return Linearization(y, by_state, by_time)

    def _stages(
        self, x: Tensor, linear: Linearization, size: Tensor, times: Interval | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the states after ``size``, their errors, and whether no growth was damped."""
        scale = size * (GAMMA * self.length)
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        solve, positive = _factored(identity - scale[..., None] * linear.by_state, self.compiler)
        drift = None if linear.by_time is None else scale * size * linear.by_time
        state, rate, increments = x, linear.value, list[Tensor]()
        for stage in STAGES:
            if increments:
                last = increments[-1]
                state = state + last if stage.a is None else _combined(x, stage.a, increments)
                time = None if times is None else times.start.add(times.length, alpha=stage.time)
                rate = self.f(state, time)
            known = scale * rate
            if drift is not None and stage.drift:
                known = known.add(drift, alpha=stage.drift)
            weights = tuple(GAMMA * c for c in stage.c)
            increments.append(solve(_combined(known, weights, increments)))
        return state + increments[-1], increments[-1], positive

    def _excess(self, before: Tensor, after: Tensor, error: Tensor) -> Tensor:
        """Return the norm of each variable's error relative to what is allowed. It may be NaN."""
        limits = torch.finfo(after.dtype)
        tolerance = max(TOLERANCE / self.substeps**3, 1000 * limits.eps)
        sizes = before.detach().abs() + after.detach().abs()
        floor = max(tolerance * FLOOR, 4 * limits.eps) * sizes.mean(1, keepdim=True)
        allowed = (floor + limits.tiny / limits.eps).add(sizes, alpha=tolerance / 2)
        return (error.detach() / allowed).square().sum(1, keepdim=True).sqrt()

    def running(self, at: Progress) -> Tensor:
        return at.position < self.substeps

    def _turn(self, at: Progress) -> tuple[Tensor, Interval | None]:
        """Return which rows make the next attempt, and the time that they share, if any."""
        active = self.running(at)
        if not self.timed:
            return active, None
        if len(at.x) == 1:
            return active, Interval(at.position.reshape(()), (at.size * active).reshape(()))
        # A tendency gets one time in a call, so the rows that lag go first.
        start = at.position.min()
        active = active & (at.position == start)
        length = (at.size * active).max()
        return active & (at.size == length), Interval(start, length)

    def attempt(self, at: Progress) -> Progress:
        """Try one part of a substep. A row that has arrived stays as it is."""
        x, position, size, attempts = at
        active, times = self._turn(at)
        linear = self._linearized(x, None if times is None else times.start)
        after, error, positive = self._stages(x, linear, size * active, times)
        excess = self._excess(x, after, error)

        # No length resolves a jump in the tendency, so the shortest is taken as it comes.
        shortest = size <= SHORTEST + 16 * torch.finfo(x.dtype).eps * position
        sound = positive & (excess < math.inf)
        accepted = active & sound & (shortest | (excess <= 1))
        if self.compiler is None and after.requires_grad and holds_anywhere(active & ~sound):
            # An overflow in a row that is rejected would still make its gradient NaN.
            after = self._stages(x, linear, size * accepted, times)[0]

        attempts = attempts + active
        hopeless = (shortest & ~sound) | ~(x.detach().abs().sum(1, keepdim=True) < math.inf)
        failed = active & (hopeless | (attempts > ATTEMPTS + ATTEMPTS_PER_SUBSTEP * self.substeps))
        position = position + size * accepted
        pairs = position / (2 * size)
        # The estimate grows as size⁴. A longer part must start at a multiple of its length.
        grows = (excess < 1 / 20) | (shortest & (excess <= 1))
        grows = grows & (size < 1) & (pairs == pairs.floor())
        shorter = torch.where(excess < 16, size / 2, torch.where(excess < 1e3, size / 4, size / 16))
        following = torch.where(accepted, torch.where(grows, 2 * size, size), shorter)
        return Progress(
            torch.where(accepted, after, x).masked_fill(failed, math.nan),
            position.masked_fill(failed, self.substeps),
            torch.where(active, following, size),
            attempts,
        )

    def run(self, x: Tensor) -> Tensor:
        zero = torch.zeros_like(x[:, :1])
        at = Progress(x, zero, torch.ones_like(zero), zero)
        if self.compiler is not None:
            return self._report(at, self.compiler)
        at = self.attempt(at)
        while holds_anywhere(self.running(at)):
            at = self.attempt(at)
        return at.x

    def _report(self, at: Progress, compiler: Listener) -> Tensor:
        """Tell the compiler of one pass of the loop, and return an estimate of the step."""
        x, zero = at.x, at.position
        start = torch.cat([*at], 1)
        variables = compiler.note("variables", [start], start.clone())
        at = self.attempt(Progress(*variables.split([x.shape[1], 1, 1, 1], 1)))
        compiler.passes += self.substeps
        # Patankar's form of Euler's step, in which what is positive stays so however fast it falls.
        change = self.first_rate * (self.length * self.substeps)
        falls = (x > 0) & (change < 0)
        estimate = torch.where(falls, x * x / torch.where(falls, x - change, 1), x + change)
        loop = start, variables, torch.cat([*at], 1), self.running(at)
        end = compiler.note("loop", loop, torch.cat([estimate, zero, zero, zero], 1))
        return end[:, : x.shape[1]].clone()


def integrate(rate: Rate, x: Tensor, length: Tensor | float, substeps: int, timed: bool) -> Tensor:
    """Advance ``x`` by ``substeps`` times ``length``, which is one number or one for each row.

    If it is ``timed``, ``rate`` also gets the time since the start, in substeps. The first axis
    of ``x`` holds the rows, unless it is the only one.
    """
    shape, rows = x.shape, len(x) if x.ndim > 1 else 1

    def flat(state: Tensor, position: Tensor | None) -> Tensor:
        # The copy is for a tendency that works in place.
        y = rate(state.reshape(shape).clone(), position).to(state.dtype)
        return (y if y.shape == shape else y.expand(shape)).reshape(rows, -1)

    if not x.numel():
        return x.clone()
    if isinstance(length, Tensor):
        length = length.reshape(-1, 1)
    return _Step(flat, length, substeps, timed).run(x.reshape(rows, -1)).reshape(shape)
