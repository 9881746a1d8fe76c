"""Each problem's cost and results in operations that autograd follows to all that they hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchda.core.tensors import row_sums
from torchda.core.timeline import Timeline
from torchda.engine import RowFunction
from torchda.engine.differentiable import DifferentiableFunction, at_steps
from torchda.problems.base import Objective
from torchda.problems.control import Control
from torchda.problems.least_squares import LeastSquaresObjective
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.window import Window


class Results(NamedTuple):
    """What carries gradients, with a row for each member."""

    cost: Tensor
    x: Tensor
    theta: Tensor
    trajectory: Tensor  #: empty where there is none, or where it is ``x``


def taped_results(objective: Objective, z: Tensor, held: Tensor | None) -> Results:
    """Evaluate all members at ``z``. The unknowns that ``held`` marks depend on nothing."""
    if isinstance(objective, StrongObjective):
        return _strong(objective, z, held)
    z = _pinned(z, held)
    if isinstance(objective, WeakObjective):
        return _weak(objective, z)
    if isinstance(objective, LeastSquaresObjective):
        return _least_squares(objective, z)
    raise TypeError(f"differentiable=True is not possible for {type(objective.problem).__name__}")


def _pinned(tensor: Tensor, held: Tensor | None) -> Tensor:
    return tensor if held is None else tensor.detach().where(held, tensor)


def _results(residuals: Sequence[Tensor], *others: Tensor) -> Results:
    parts = [row_sums(r.square().flatten(1)) for r in residuals if r.numel()]
    return Results(0.5 * sum(parts[1:], parts[0]), *others)


def _least_squares(objective: LeastSquaresObjective, z: Tensor) -> Results:
    _, theta, _, args = objective.point(z, None)
    residual = DifferentiableFunction(objective.function, [0], Timeline()).along(
        z[:, None], theta, *args
    )
    if loss := objective.problem.loss:
        residual = loss.apply(residual)[0]
    return _results([residual], z, theta, theta)


def _evidence(
    window: Window,
    control: Control,
    operators: Sequence[RowFunction],
    x: Tensor,
    steps: Sequence[int],
    theta: Tensor,
) -> list[Tensor]:
    """Return the residuals of the parameters' priors and of each instrument, for x at ``steps``."""
    residuals = [(theta - control.theta_origin) / control.theta_std * control.prior[window.n :]]
    for instrument, operator in zip(window.instruments, operators, strict=True):
        states = at_steps(x, steps, instrument.steps)
        if callable(instrument.operator):
            predicted = DifferentiableFunction(operator, instrument.steps, window.timeline).along(
                states, theta
            )
        elif instrument.operator is not None and instrument.operator.ndim == 1:
            # Several times faster than indexing, and so is its backward.
            predicted = states.gather(2, instrument.operator.expand(*states.shape[:2], -1))
        else:
            predicted = instrument.function()(states.flatten(0, 1)).unflatten(0, states.shape[:2])
        residuals.append(instrument.misfit(predicted).value)
    return residuals


def _strong(objective: StrongObjective, z: Tensor, held: Tensor | None) -> Results:
    window, n = objective.problem, objective.problem.n
    control = Control(window)  # the objective's own was made without gradients
    x0, theta = control.decode(z)
    if held is not None:
        x0, theta = _pinned(x0, held[:, :n]), _pinned(theta, held[:, n:])
    model = DifferentiableFunction(objective.step, range(window.steps), window.timeline)
    steps = sorted({step for instrument in window.instruments for step in instrument.steps})
    trajectory, seen = model.run(x0, theta, steps)
    residuals = _evidence(window, control, objective.operators, seen, steps, theta)
    if window.background_cov is not None:
        residuals.append(z[:, :n])
    return _results(residuals, x0, theta, trajectory)


def _weak(objective: WeakObjective, z: Tensor) -> Results:
    window, (x, theta) = objective.problem, objective.decode(z)
    # The backward of each slice fills a whole trajectory with zeros, so they are kept few.
    if not theta.numel():
        x, theta = z.view(x.shape), theta.detach()
    first, later = x.split([1, window.steps], 1)
    model = DifferentiableFunction(objective.step, range(window.steps), window.timeline)
    every = range(window.steps + 1)
    residuals = _evidence(window, Control(window), objective.operators, x, every, theta)
    residuals.append(window.model_error_cov.whiten(later - model.along(x[:, :-1], theta)))
    if window.background_cov is not None:
        residuals.append(window.background_cov.whiten(first[:, 0] - window.background))
    return _results(residuals, x, theta, z[:, :0])
