"""Each problem's cost and results, in operations that autograd can differentiate.

Objectives give no gradients with respect to data or weights. Implicit differentiation and the
differentiable ensemble methods get them from here, by evaluating the solution once more.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.tensors import row_sums
from torchda.core.timeline import Timeline
from torchda.engine import RowFunction
from torchda.engine.along import Along
from torchda.engine.differentiable import DifferentiableFunction, at_steps
from torchda.engine.function import join
from torchda.problems.base import Objective
from torchda.problems.control import Control
from torchda.problems.least_squares import LeastSquaresObjective
from torchda.problems.strong.control import FreeControl
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.strong.scaling import is_diagonal
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.window import Window


class Estimates(NamedTuple):
    """What carries gradients, with a row for each member."""

    cost: Tensor
    x: Tensor
    theta: Tensor
    trajectory: Tensor  #: empty where there is none, or where it is ``x``


def differentiable_results(objective: Objective, z: Tensor, held: Tensor | None) -> Estimates:
    """Evaluate all members at ``z``. The unknowns that ``held`` marks depend on nothing."""
    if isinstance(objective, StrongObjective):
        return _strong(objective, z, held)
    z = _detach_held(z, held)
    if isinstance(objective, WeakObjective):
        return _weak(objective, z)
    if isinstance(objective, LeastSquaresObjective):
        return _least_squares(objective, z)
    raise TypeError(f"differentiable=True is not possible for {type(objective.problem).__name__}")


def diagonal_terms(objective: Objective) -> tuple[Tensor, Tensor] | None:
    """Return B^(1/2), ``(members, n)``, and HᵀR⁻¹H, ``(members, steps + 1, n)``, as diagonals.

    It is ``None`` unless they and the model's run make up the whole of a strong constraint's cost.
    """
    if not isinstance(objective, StrongObjective) or objective.free is not None:
        return None
    window = objective.problem
    if window.estimate.size or window.background_cov is None or not is_diagonal(window):
        return None
    spread = objective.control.push(objective.prior.expand(window.count, -1))
    weight = spread.new_zeros(window.count, window.steps + 1, window.n)
    positions = torch.arange(weight[0].numel(), device=window.device).view(-1, window.n)
    for instrument in window.instruments:
        operator, seen = instrument.operator, positions[list(instrument.steps)]
        if callable(operator) or (operator is not None and operator.ndim != 1):
            return None
        seen = seen if operator is None else seen[:, operator]
        push, pull = instrument.weighting()
        precision = pull(push(spread.new_ones(window.count, *seen.shape)))
        weight.flatten(1).index_add_(1, seen.flatten(), precision.flatten(1))
    return spread, weight


def _detach_held(tensor: Tensor, held: Tensor | None) -> Tensor:
    return tensor if held is None else tensor.detach().where(held, tensor)


def _cost(residuals: Sequence[Tensor]) -> Tensor:
    parts = [row_sums(r.square().flatten(1)) for r in residuals if r.numel()]
    return 0.5 * sum(parts[1:], parts[0])


def _least_squares(objective: LeastSquaresObjective, z: Tensor) -> Estimates:
    point = objective.point(z, None)
    function = DifferentiableFunction(Along(objective.function, [0], Timeline()))
    residual = function.along(z[:, None], point.theta, *point.data.values())
    if loss := objective.problem.loss:
        residual = loss.apply(residual)[0]
    return Estimates(_cost([residual]), x=z, theta=point.theta, trajectory=point.theta)


def _data_residuals_at(
    window: Window,
    control: Control,
    operators: Sequence[RowFunction],
    x: Tensor,
    steps: Sequence[int],
    theta: Tensor,
) -> list[Tensor]:
    """Return the residuals of the parameters' priors and of each instrument, for x at ``steps``."""
    residuals = [(theta - control.theta_origin) / control.theta_std * control.theta_prior]
    for index, (instrument, operator) in enumerate(zip(window.instruments, operators, strict=True)):
        states = at_steps(x, steps, instrument.steps)
        if operator.inputs > window.n + theta.shape[1]:  # between the steps of a weak constraint
            later = [min(step + 1, window.steps) for step in instrument.steps]
            states = join(states, at_steps(x, steps, later))
        if callable(instrument.operator):
            predicted = DifferentiableFunction(window.sensor(index, operator)).along(states, theta)
        elif instrument.operator is not None and instrument.operator.ndim == 1:
            # Several times faster than indexing, and so is its backward.
            predicted = states.gather(2, instrument.operator.expand(*states.shape[:2], -1))
        else:
            predicted = instrument.predict(states)
        residuals.append(instrument.misfit(predicted).value)
    return residuals


def _strong(objective: StrongObjective, z: Tensor, held: Tensor | None) -> Estimates:
    window, n = objective.problem, objective.problem.n
    control = FreeControl(window, objective.free)  # the objective's own has no gradients
    x0, theta = control.decode(z)
    if held is not None:
        held = control.expanded(held)
        x0 = control.with_known(_detach_held(x0, held[:, :n]))
        theta = _detach_held(theta, held[:, n:])
    model = DifferentiableFunction(Along(objective.step, range(window.steps), window.timeline))
    steps = sorted({step for instrument in window.instruments for step in instrument.steps})
    trajectory, seen = model.run(x0, theta, steps)
    residuals = _data_residuals_at(window, control, objective.operators, seen, steps, theta)
    if window.background_cov is not None:
        residuals.append(z[:, : control.states])
    return Estimates(_cost(residuals), x0, theta, trajectory)


def _weak(objective: WeakObjective, z: Tensor) -> Estimates:
    window = objective.problem
    x, theta = objective.decode(z)
    # The backward of each slice fills a whole trajectory with zeros, so they are kept few.
    if not theta.numel():
        x, theta = z.view(x.shape), theta.detach()
    if objective.exact is not None:
        x = objective.exact.on_tape(x, theta)
    first, later = x.split([1, window.steps], 1)
    model = DifferentiableFunction(Along(objective.step, range(window.steps), window.timeline))
    residuals = _data_residuals_at(
        window, Control(window), objective.operators, x, range(window.steps + 1), theta
    )
    residuals.append(window.model_error_cov.whiten(later - model.along(x[:, :-1], theta)))
    if window.background_cov is not None:
        residuals.append(window.background_cov.whiten(first[:, 0] - window.background))
    return Estimates(_cost(residuals), x, theta, trajectory=z[:, :0])
