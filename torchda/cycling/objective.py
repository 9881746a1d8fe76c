"""A window's cost in a control variable, for priors that a ``Covariance`` cannot hold.

A carried posterior joins the state to the parameters and may be singular, and a hybrid prior spans
the window. Each is a ``Transform`` from white unknowns to states, which any minimizer can work on.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchda.core.tensors import take, widen
from torchda.engine import Engine, Linear
from torchda.engine.along import with_parameters
from torchda.engine.function import join
from torchda.problems.analysis import Analysis
from torchda.problems.base import Need, Problem
from torchda.problems.linearized.dense import DenseObjective
from torchda.problems.window import Window
from torchda.solvers.base import FinalState, Run, Solver
from torchda.solvers.default.solver import Default
from torchda.solvers.ensemble.dynamics import Dynamics
from torchda.solvers.ensemble.lm import LMEnKS
from torchda.solvers.newton import LevenbergMarquardt
from torchda.solvers.shooting import Shooting
from torchda.solvers.steps.alternating import Alternating
from torchda.solvers.steps.base import Direct
from torchda.solvers.steps.incremental import ConjugateGradient

#: The default solver factors a Jacobian whose shorter side is at most this.
MAX_FACTORED = 500


def each_row(product: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply a product to each of the vectors ``(members, count, ...)``."""
    if not rows.shape[1]:
        # One product of zeros gives the shape of the empty result.
        return product(rows.new_zeros(len(rows), *rows.shape[2:]))[:, None][:, :0]
    return torch.stack([product(row.contiguous()) for row in rows.unbind(1)], 1)


def chained(outer: Tensor, inner: Tensor) -> Tensor:
    """Multiply two derivatives. The slope by a variable that cannot move may be infinite."""
    return torch.where(inner.any(-1).unsqueeze(-2), outer, 0) @ inner


class Sensors:
    """A window's instruments, on states and parameters ``(rows, len(steps), n + k)``."""

    def __init__(self, window: Window, dynamics: Dynamics, wanted: Sequence[int]) -> None:
        self.window, self.instruments = window, window.instruments
        reads = [[list(instrument.steps)] for instrument in self.instruments]
        self._along = []
        for index, read in enumerate(reads):
            if index in dynamics.between:
                read.append([min(step + 1, window.steps) for step in read[0]])
            operator = dynamics.between.get(index, dynamics.functions[1 + index])
            self._along.append(window.sensor(index, operator))
        #: The steps that some instrument reads, and the ``wanted`` ones.
        self.steps = sorted({*wanted, *(s for read in reads for steps in read for s in steps)})
        self.column = {step: k for k, step in enumerate(self.steps)}
        self._reads = [
            [torch.tensor([self.column[s] for s in steps], device=window.device) for steps in read]
            for read in reads
        ]
        self.sizes = [instrument.values[0].numel() for instrument in self.instruments]

    def _read(self, index: int, states: Tensor) -> tuple[Tensor, Tensor]:
        n = self.window.n
        x = torch.cat([states[:, columns, :n] for columns in self._reads[index]], 2)
        return x, states[:, 0, n:].contiguous()

    def predicted(self, states: Tensor, members: Tensor | None = None) -> list[Tensor]:
        """Return H(x) for each instrument, ``(rows, S, p)``."""
        return [a.value(*self._read(i, states), members) for i, a in enumerate(self._along)]

    def residual(self, states: Tensor, members: Tensor | None) -> Tensor:
        """Return the weighted misfits, ``(rows, outputs)``."""
        pairs = zip(self.instruments, self.predicted(states, members), strict=True)
        return _joined([instrument.misfit(y, members).value for instrument, y in pairs])

    def tangent(self, index: int, states: Tensor, members: Tensor | None = None) -> Linear:
        """Return an instrument's H(x), with products between it and the states."""
        linear, n = self._along[index].linearize(*self._read(index, states), members), self.window.n
        reads = self._reads[index]

        def pull(w: Tensor) -> Tensor:
            pulled, total = linear.pull(w), torch.zeros_like(states)
            for k, columns in enumerate(reads):
                total[..., :n].index_add_(1, columns, pulled[..., k * n : (k + 1) * n])
            total[:, 0, n:] = pulled[..., len(reads) * n :].sum(1)
            return total

        return Linear(
            linear.value, lambda v: linear.push(with_parameters(*self._read(index, v))), pull
        )

    def linearize(self, states: Tensor, members: Tensor | None) -> Linear:
        """Return ``residual``, with products between it and the states."""
        linears = [self.tangent(index, states, members) for index in range(len(self._along))]
        pairs = [
            (linear, instrument.misfit(linear.value, members))
            for linear, instrument in zip(linears, self.instruments, strict=True)
        ]

        def pull(w: Tensor) -> Tensor:
            parts = [
                linear.pull(misfit.pull(part.reshape(misfit.value.shape)))
                for (linear, misfit), part in zip(pairs, w.split(self.sizes, 1), strict=True)
            ]
            return sum(parts[1:], parts[0])

        return Linear(
            _joined([misfit.value for _, misfit in pairs]),
            lambda v: _joined([misfit.push(linear.push(v)) for linear, misfit in pairs]),
            pull,
        )

    def derivative(
        self, index: int, states: Tensor, sensitivity: Tensor, members: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return an instrument's H(x) and its derivative, given that of the states."""
        n, reads = self.window.n, self._reads[index]
        value, local = self._along[index].jacobian(*self._read(index, states), members)
        parts = [sensitivity[:, columns, :n] for columns in reads]
        return value, chained(local, torch.cat([*parts, sensitivity[:, reads[0], n:]], 2))

    def jacobian(
        self, states: Tensor, sensitivity: Tensor, members: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return ``residual`` and its derivative, given the states', ``(rows, S, m, columns)``."""
        values, blocks = [], []
        for index, instrument in enumerate(self.instruments):
            value, block = self.derivative(index, states, sensitivity, members)
            misfit = instrument.misfit(value, members)
            values.append(misfit.value)
            blocks.append(misfit.push(block.mT).mT)
        return _joined(values), _joined(blocks)


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1, 2) for part in parts], 1)


class Transform(ABC):
    """The states and parameters at some steps, ``(rows, S, n + k)``, given the unknowns z."""

    #: The number of unknowns that are white noise under the prior.
    white: int
    #: Of the further unknowns, which have no prior, those that have no effect: ``(members, q)``.
    idle: Tensor
    #: Whether it has a ``jacobian``.
    dense = False

    @abstractmethod
    def value(self, z: Tensor, members: Tensor | None) -> Tensor:
        """Return the states."""

    @abstractmethod
    def linearize(self, z: Tensor, members: Tensor | None) -> Linear:
        """Return the states, with products between them and z."""

    def jacobian(self, z: Tensor, members: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the states and their derivative, ``(rows, S, n + k, unknowns)``."""
        raise NotImplementedError


class ControlProblem(Problem):
    """What a solver is given in place of the window. It starts from the unknowns ``first``."""

    data = ("first", "rows")

    def __init__(self, sensors: Sensors, transform: Transform, first: Tensor) -> None:
        self.sensors, self.transform, self.first = sensors, transform, first
        self.batch_shape, self.dtype, self.device = (len(first),), first.dtype, first.device
        #: The window's member behind each of this problem's.
        self.rows = torch.arange(len(first), device=first.device)

    def bind(self, engine: Engine, need: Need) -> ControlObjective:
        return ControlObjective(self, engine)

    def minimize(self, solver: Solver, run: Run) -> FinalState:
        """Run a solver. The default is Levenberg-Marquardt, with no restarts."""
        if isinstance(solver, Default):
            small = min(self.first.shape[1], 2 * sum(self.sensors.sizes)) <= MAX_FACTORED
            step = Direct() if self.transform.dense and small else ConjugateGradient(1e-3)
            solver = LevenbergMarquardt(step=step)
        return solver.run(self, run).final


def require_general(solver: Solver, user: str) -> None:
    """Raise if a solver needs more of a problem than its residuals and their derivative."""
    step, what = getattr(solver, "step", None), None
    if isinstance(solver, LMEnKS | Shooting):
        what = type(solver).__name__
    elif isinstance(step, Alternating):
        what = "the step Alternating"
    elif getattr(solver, "gradient", None) is not None:
        what = f"gradient= of {type(solver).__name__}"
    elif isinstance(step, ConjugateGradient):
        given = [name for name in ("model", "preconditioner", "checkpoint") if getattr(step, name)]
        what = f"{given[0]}= of ConjugateGradient" if given else None
    if what is not None:
        raise ValueError(
            f"{user} minimizes in a control variable of its own, which {what} cannot: use "
            "GaussNewton or LevenbergMarquardt, with step=ConjugateGradient() for a large state"
        )


class ControlObjective(DenseObjective):
    """The residuals are the weighted misfits, and then the idle unknowns, which stay at 0."""

    problem: ControlProblem

    def __init__(self, problem: ControlProblem, engine: Engine) -> None:
        self.problem, self.engine = problem, engine
        self.sensors, self.transform = problem.sensors, problem.transform
        self._free = self.transform.idle.shape[1]
        self.prior = torch.ones_like(problem.first[0])
        self.prior[self.transform.white :] = 0
        self.definite = not self._free
        self.outputs = sum(self.sensors.sizes) + self._free

    def _rows(self, members: Tensor | None) -> Tensor:
        return self.problem.rows if members is None else self.problem.rows[members]

    def _idle(self, z: Tensor, rows: Tensor) -> Tensor:
        return z[..., self.transform.white :] * take(self.transform.idle, rows)

    def start(self) -> Tensor:
        return self.problem.first.clone()

    def encode(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        return widen(torch.atleast_2d(torch.as_tensor(x).to(self.prior)), self.problem.count)

    def state_gradient(self, gradient: Tensor) -> Tensor:
        return gradient

    def residual(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        rows = self._rows(members)
        return join(self.sensors.residual(self.transform.value(z, rows), rows), self._idle(z, rows))

    def linearize(self, z: Tensor, members: Tensor | None = None) -> Linear:
        rows, count = self._rows(members), self.outputs - self._free
        inner = self.transform.linearize(z, rows)
        outer = self.sensors.linearize(inner.value, rows)

        def pull(w: Tensor) -> Tensor:
            total = inner.pull(outer.pull(w[:, :count]))
            total[:, self.transform.white :] += w[:, count:] * take(self.transform.idle, rows)
            return total

        return Linear(
            join(outer.value, self._idle(z, rows)),
            lambda v: join(outer.push(inner.push(v)), self._idle(v, rows)),
            pull,
        )

    def jacobian(self, z: Tensor, members: Tensor | None = None) -> tuple[Tensor, Tensor]:
        rows = self._rows(members)
        if not self.transform.dense:
            linear = self.linearize(z, members)
            return linear.value, each_row(linear.pull, torch.ones_like(linear.value).diag_embed())
        value, jacobian = self.sensors.jacobian(*self.transform.jacobian(z, rows), rows)
        idle = self._idle(torch.ones_like(z), rows).diag_embed()
        idle = torch.nn.functional.pad(idle, (self.transform.white, 0))
        return join(value, self._idle(z, rows)), torch.cat([jacobian, idle], 1)

    def data_norm(self) -> Tensor:
        return take(self.sensors.window.data_norm(), self.problem.rows)

    def select(self, members: Tensor) -> Self:
        part = copy.copy(self)
        part.problem = self.problem.select(members)
        return part

    def analysis(self, z: Tensor) -> Analysis:
        found = Analysis()
        found.x, found.parameters = z, {}
        return found


def chi2(window: Window, cost: Tensor, spent: Tensor | int = 0) -> Tensor:
    """Return 2 J over the observations less the unknowns with no prior that they were ``spent`` on.

    It is NaN where that leaves none, and for a robust loss.
    """
    if any(instrument.loss for instrument in window.instruments):
        return torch.full_like(cost, torch.nan)
    freedom = sum(widen(item.observed(), len(cost)) for item in window.instruments) - spent
    return (2 * cost / freedom).where(torch.as_tensor(freedom) > 0, torch.nan)
