"""The background check: find the observations that lie too far from the background's run.

The spread of that run, (H B Hᵀ)^(1/2) with the model errors and the parameters' priors, comes from
runs that are perturbed by one standard deviation. So it forms no matrix.
"""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchda.core.memory import pieces
from torchda.core.tensors import take, widen
from torchda.covariance import Covariance
from torchda.engine import Engine, Flow, Workload
from torchda.engine.function import join
from torchda.problems.base import Problem
from torchda.problems.window import Window

W = TypeVar("W", bound=Window)
#: Up to this many independent errors, each has its own run, which is exact for a linear model.
#: Beyond it there are so many runs with random signs, and the spread is good to about 6%.
RUNS = 128
#: The most numbers that the runs of one member hold at a time.
NUMBERS_AT_ONCE = 2**22


def screened(problem: Problem, reject: Any, backend: str) -> tuple[Problem, list[Tensor]]:
    """Return the problem without what ``reject`` rejects, and that in the user's rows."""
    if not isinstance(problem, Window):
        raise TypeError(
            f"reject needs a StrongConstraint or WeakConstraint, but problem is "
            f"{type(problem).__name__}: use loss=Huber() against outliers"
        )
    with torch.inference_mode(False), torch.no_grad():
        flags = rejected(problem, as_threshold(reject), Engine(backend))
    pairs = zip(problem.instruments, flags, strict=False)
    return without(problem, flags), [item.in_given_rows(flag.float()) == 1 for item, flag in pairs]


def as_threshold(reject: Any) -> float:
    """Return the argument ``reject`` as a number of standard deviations."""
    if isinstance(reject, bool) or not isinstance(reject, numbers.Real) or not float(reject) > 0:
        raise ValueError(
            f"reject must be a positive number of standard deviations, such as 4, not {reject!r}"
        )
    return float(reject)


def rejected(problem: Window, threshold: float, engine: Engine) -> list[Tensor]:
    """Return where |y - H(x_b)| > threshold (H B Hᵀ + R)^(1/2), for each of the user's instruments.

    Each is ``(members, S, p)``, on the instrument's own rows. Where the background's run is not
    finite, nothing is rejected.
    """
    runs, found = _Runs(problem.resolved(backend=engine.requested), engine), []
    for members in pieces(problem.count, 32.0 * runs.together * runs.width, problem.device):
        centers, variances = (table.split(runs.sizes, 1) for table in runs.moments(members))
        flags = []
        for instrument, center, variance in zip(runs.instruments, centers, variances, strict=True):
            shape = len(members), *instrument.values.shape[1:]
            if (errors := instrument.variances) is None:
                errors = instrument.matrices().diagonal(dim1=2, dim2=3)
            expected = (variance.view(shape) + take(errors, members)).sqrt()
            distance = instrument.departure(center.view(shape), members).abs()
            flags.append(distance.isfinite() & (distance > threshold * expected))
        found.append(flags)
    return [torch.cat(parts) for parts in zip(*found, strict=True)]


def without(problem: W, flags: Sequence[Tensor]) -> W:
    """Return the problem with gaps where ``rejected`` gave ``flags``."""
    screened, instruments = copy.copy(problem), list(problem.instruments)
    for index, flag in enumerate(flags):
        if flag.any():
            values = torch.where(flag, torch.nan, instruments[index].values)
            instruments[index] = replace(instruments[index], values=values)
    screened.instruments = tuple(instruments)
    return screened


def _background_cov(problem: Window) -> Covariance:
    """Return B, once it is clear that every unknown has a prior."""
    cov = problem.observed_background or problem.background_cov
    advice = "or use loss=Huber() against outliers"
    if cov is None:
        raise ValueError(
            f"reject measures from the background, but background_cov is None: give one, {advice}"
        )
    for name, variance in problem.estimate.unpack(problem.estimate.variance).items():
        if variance.isinf().any():
            raise ValueError(
                f"reject measures from the priors, but {name!r} has none: pass "
                f"estimate={{{name!r}: variance}}, {advice}"
            )
    return cov


class _FlowWithErrors(Flow):
    """A flow that adds ``error(step)`` to the states after each step."""

    error: Callable[[int], Tensor]

    def adding(self, error: Callable[[int], Tensor]) -> Self:
        """Return the flow with these errors."""
        flow = copy.copy(self)
        flow.error = error
        return flow

    def states(self, x: Tensor, theta: Tensor, members: Tensor | None = None) -> Iterator[Tensor]:
        yield x
        for step in range(self.steps):
            x = self.step.value(self.model.at(step, x, theta, members)) + self.error(step)
            yield x


class _Runs:
    """Runs the model from the background, and from perturbations that all members share."""

    def __init__(self, problem: Window, engine: Engine) -> None:
        self.problem, self.cov = problem, _background_cov(problem)
        self.q = getattr(problem, "model_error_cov", None)
        self.instruments = problem.instruments[: len(problem.observations)]
        self.sizes = [instrument.values[0].numel() for instrument in self.instruments]
        self.unknowns = problem.n + problem.estimate.size
        #: The number of independent errors: of x0, of theta, and of the model at each step.
        self.errors = self.unknowns + (0 if self.q is None else problem.steps * problem.n)
        #: The number of perturbed runs, the numbers that one holds, and how many go at a time.
        self.count, self.width = min(self.errors, RUNS), self.unknowns + sum(self.sizes)
        self.together = max(1, min(self.count, NUMBERS_AT_ONCE // self.width))
        rows, calls = problem.count * self.together, max(problem.steps, 1)
        work = Workload(rows, calls, 0, 1 + self.count // self.together, flow=self.q is None)
        step, *operators = engine.adopt(problem.bindings()[: 1 + len(self.sizes)], work)
        outputs = [problem.output(index, operator) for index, operator in enumerate(operators)]
        self.flow = engine.flow(step, outputs, problem.timeline)
        self.with_errors = _FlowWithErrors(step, outputs, problem.timeline)

    def moments(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """Return the background's outputs and their variances, each ``(members, outputs)``."""
        p = self.problem
        start = join(
            *(widen(take(t, members), len(members)) for t in (p.background, p.mean_theta()))
        )
        center = self.flow.value(start[:, : p.n], start[:, p.n :], members)
        total, finite = torch.zeros_like(center), torch.zeros_like(center)
        generator = torch.Generator(p.device).manual_seed(0)
        for runs in torch.arange(self.count, device=p.device).split(self.together):
            outputs = self._perturbed(start, members, runs, generator)
            squares = (outputs - center[:, None]).square()
            total += squares.nan_to_num(0, 0).sum(1)
            finite += squares.isfinite().sum(1)
        return center, total / finite * (self.count if self.errors <= RUNS else 1)

    def _perturbed(
        self, start: Tensor, members: Tensor, runs: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Return the outputs of some ``runs``, ``(members, runs, outputs)``."""
        p, flow = self.problem, self.flow

        def white(first: int, width: int) -> Tensor:
            if self.errors <= RUNS:
                noise = (runs[:, None] == first + torch.arange(width, device=p.device)).to(start)
            else:
                noise = 2 * start.new_empty(len(runs), width).bernoulli_(generator=generator) - 1
            return noise.expand(len(members), -1, -1)

        def error(step: int) -> Tensor:
            assert self.q is not None
            noise = white(self.unknowns + step * p.n, p.n)
            return self.q.at(step, p.device, members).color(noise).flatten(0, 1)

        noise = white(0, self.unknowns)
        state = self.cov.select(members).color(noise[..., : p.n])
        z = start[:, None] + join(state, noise[..., p.n :] * p.estimate.variance.to(start).sqrt())
        if p.bounds is not None:  # the model need have no value beyond them
            lower, upper = (take(bound, members)[:, None] for bound in p.bounds)
            z = z.where((z >= lower) & (z <= upper), 2 * start[:, None] - z).clamp(lower, upper)
        if self.q is not None:
            flow = self.with_errors.adding(error)
        x, theta = z.flatten(0, 1).tensor_split([p.n], 1)
        outputs = flow.value(x, theta, members.repeat_interleave(len(runs)))
        return outputs.unflatten(0, (len(members), len(runs)))
