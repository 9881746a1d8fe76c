"""Inner loops on another model: a surrogate, or a coarser one (multi-incremental 4D-Var).

``ConjugateGradient(model=...)`` calls ``inner_quadratics``, and gives the result to its system.
"""

from __future__ import annotations

import copy
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.calling import Model
from torchda.core.parameters import NamedTensors, find_tensors
from torchda.core.tensors import fixed_noise
from torchda.engine import Binding, Engine, Flow, Linear, Point, RowFunction, Workload
from torchda.engine.along import Along
from torchda.engine.flow import Reading
from torchda.engine.function import join
from torchda.engine.probe import agree
from torchda.linalg.krylov import Operator, dot
from torchda.problems.base import Objective
from torchda.problems.estimate import Estimate
from torchda.problems.linearized.quadratic import Quadratic, Quadratics
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.window import Window


class Transfer:
    """A user's linear map between two grids. It passes on the parameters that follow a state."""

    def __init__(self, function: Model, name: str, like: Tensor, shape: tuple[int, ...]) -> None:
        shapes: list[tuple[int, ...]] = []  # not kept on ``self``, which would make a cycle

        def noting_shape(x: Tensor) -> Tensor:
            y = function(x)
            shapes[:] = [tuple(getattr(y, "shape", ()))[1:]]
            return y

        noting_shape.__self__ = function  # type: ignore[attr-defined]  # a module is cast to fit
        self.function = RowFunction(
            Binding(noting_shape, name, Point(like, like[:, :0]), shape=shape, timed=False)
        )
        #: The shape of one state on the other grid.
        self.shape = shapes[0]
        self.inputs, self.outputs = self.function.inputs, self.function.outputs
        a, b = fixed_noise(like.expand(2, -1)).split(1)
        if not agree(self(a - 2 * b), self(a) - 2 * self(b), torch.finfo(like.dtype).eps ** 0.5):
            raise ValueError(f"{name} must be linear, but f(a - 2 b) is not f(a) - 2 f(b)")
        self._adjoint: Linear | None = None

    def __call__(self, v: Tensor) -> Tensor:
        moved = self.function.value(Point(v[:, : self.inputs], v[:, :0]))
        return join(moved, v[:, self.inputs :])

    def transposed(self, w: Tensor) -> Tensor:
        if self._adjoint is None or len(self._adjoint.value) != len(w):
            self._adjoint = self.function.linearize(
                Point(w.new_zeros(len(w), self.inputs), w[:, :0])
            )
        return join(self._adjoint.pull(w[:, : self.outputs]), w[:, self.outputs :])


class Grids(NamedTuple):
    """The maps between the true model's grid and a coarser one."""

    restrict: Transfer
    prolong: Transfer


class InnerFlow(Flow):
    """The true flow's values, with increments carried by another model on its own grid."""

    def __init__(self, true: Flow, inner: RowFunction, grids: Grids | None):
        whole = true.coarser or true
        super().__init__(whole.step, whole.outputs, whole.timeline)
        self.inner, self.grids, self.checkpoint = inner, grids, true.checkpoint
        # Either model may read inputs or parameters that the other does not.
        self.model.tables = {
            **Along(inner, self.model.steps, self.timeline).tables,
            **self.model.tables,
        }

    def linear_step(self, point: Point) -> Linear:
        there = point if self.grids is None else point._replace(x=self.grids.restrict(point.x))
        linear = self.inner.linearize(there._replace(data=self.inner.binding.data_of(point)))
        own = point._replace(data=self.step.binding.data_of(point))
        return linear._replace(value=self.step.value(own))

    def linear_reading(self, reading: Reading, point: Point) -> Linear:
        linear = super().linear_reading(reading, point)
        return linear if self.grids is None else _after(self.grids.prolong, linear)

    def linearize(self, x0: Tensor, theta: Tensor, members: Tensor | None = None) -> Linear:
        linear = super().linearize(x0, theta, members)
        return linear if self.grids is None else _after(self.grids.restrict, linear)


def _after(transfer: Transfer, linear: Linear) -> Linear:
    """Return the linearization whose increments first go through ``transfer``."""
    return Linear(
        linear.value,
        lambda v: linear.push(transfer(v)),
        lambda w: transfer.transposed(linear.pull(w)),
    )


class InnerQuadratic(Quadratic):
    """The true residuals, with the Jacobian of ``cheap``. Steps are prolonged from a coarse grid.

    With an ``exact`` gradient, the true Jacobian also sets the length of each step. The step then
    descends as predicted, however poor the other model is.
    """

    def __init__(
        self,
        objective: Objective,
        cheap: Objective,
        prolong: Transfer | None,
        exact: bool,
        z: Tensor,
        members: Tensor,
    ) -> None:
        super().__init__(objective, z, members)
        self.cheap, self.prolong = Quadratic(cheap, z, members), prolong
        self.same_unknowns = prolong is None
        self.small = self.small and self.same_unknowns
        self.true = Quadratic(objective, z, members) if exact else None

    @functools.cached_property
    def linear(self) -> Linear:
        if isinstance(self.objective, StrongObjective):
            return self.cheap.linear  # its flow gives the true values
        return self.cheap.linear._replace(value=self.objective.residual(self.z, self.members))

    @functools.cached_property
    def gradient(self) -> Tensor:
        return super().gradient if self.true is None else self.true.gradient

    def lift(self, u: Tensor) -> Tensor:
        if self.prolong is None or not isinstance(self.objective, StrongObjective):
            return u
        return self.objective.control.reduced(self.prolong(u))

    def lower(self, gradient: Tensor) -> Tensor:
        if self.prolong is None or not isinstance(self.objective, StrongObjective):
            return gradient
        return self.prolong.transposed(self.objective.control.expanded(gradient))

    def corrected(self, step: Tensor, decrease: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        if self.true is None:
            return step, decrease
        image = self.true.linear.push(step)
        curvature = dot(image, image) + dot(step, ridge * step)
        length = (2 * decrease / curvature).where(curvature != 0, 0)
        return length[:, None] * step, length * decrease

    @functools.cached_property
    def preconditioner(self) -> Operator | None:
        return self.cheap.preconditioner


def inner_quadratics(
    objective: Objective,
    model: Model,
    restrict: Model | None,
    prolong: Model | None,
    exact: bool | None,
) -> Quadratics:
    """Return what makes the inner cost on ``model``, given the unknowns and their members."""
    if exact is None:
        exact = objective.engine.bindings[0].differentiable
    # The true model may be one that no faster back end can take.
    engine, problem = Engine(objective.engine.requested), _with_model(objective.problem, model)
    cheap: Any
    grids = None
    if isinstance(objective, StrongObjective):
        step, grids = _inner_step(objective, problem, engine, restrict, prolong)
        cheap = copy.copy(objective)
        cheap.flow, cheap.whitened = InnerFlow(objective.flow, step, grids), None
    elif restrict is not None:
        kind = type(problem).__name__
        raise ValueError(f"restrict and prolong need a StrongConstraint, but this is a {kind}")
    else:
        cheap = problem.bind(engine, "products")
        _require_size("the inner model", cheap.outputs, objective.outputs)
        if isinstance(objective, WeakObjective):  # between steps, these hold the true model
            cheap = cheap.with_operators(objective.operators)
    lift = None if grids is None else grids.prolong
    return functools.partial(InnerQuadratic, objective, cheap, lift, exact)


def _inner_step(
    objective: StrongObjective,
    problem: Window,
    engine: Engine,
    restrict: Model | None,
    prolong: Model | None,
) -> tuple[RowFunction, Grids | None]:
    """Bind the model of the inner ``problem``, on a coarser grid if there are maps to one."""
    true, grids = objective.step.binding, None
    sample, shape = objective.problem.sample(), true.shape
    if restrict is not None and prolong is not None:
        down = Transfer(restrict, "restrict", sample.x, shape)
        sample, shape = sample._replace(x=down(sample.x)), down.shape
        grids = Grids(down, Transfer(prolong, "prolong", sample.x, shape))
        _require_size("prolong", grids.prolong.outputs, true.outputs)
    estimated, given = problem.estimate.parameters, problem.given.parameters
    binding = Binding(problem.model, "the inner model", sample, estimated, shape, given=given)
    _require_size("the inner model", binding.outputs, sample.x.shape[1])
    (step,) = engine.adopt([binding], Workload(problem.count, max(problem.steps, 1), 10))
    return step, grids


def _require_size(name: str, size: int, expected: int) -> None:
    if size != expected:
        raise ValueError(f"{name} returns {size} values, but {expected} are expected")


def _with_model(problem: Any, model: Model) -> Any:
    """Return a copy of the problem with another model, or for a regression another residual."""
    changed = copy.copy(problem)
    if not isinstance(problem, Window):
        changed.residual = model
        return changed
    functions = {f"operator{i}": item.operator for i, item in enumerate(problem.observations)}
    if len(functions) == 1:
        functions = {"operator": functions["operator0"]}
    try:
        found = Estimate(list(problem.estimate.named), {"model": model, **functions})
    except ValueError as error:
        raise ValueError(f"the inner model must have the estimated parameters: {error}") from None
    for name, parameter in found.named.items():
        _require_size(
            f"the inner model's {name!r}", parameter.numel(), problem.estimate.named[name].numel()
        )
    changed.model, changed.estimate = model, copy.copy(problem.estimate)
    changed.estimate.parameters = found.parameters
    changed.given = NamedTensors(
        {name: _counterpart(name, tensor, model) for name, tensor in problem.given.named.items()}
    )
    return changed


def _counterpart(name: str, tensor: Tensor, model: Model) -> Tensor:
    """Return the inner model's tensor that gets a given value. A surrogate need not have one."""
    try:
        own = find_tensors([name], {"model": model}, "parameters", buffers=True)[name]
    except ValueError:
        return tensor
    _require_size(f"the inner model's {name!r}", own.numel(), tensor.numel())
    return own
