"""Batched nonlinear least squares: the problem, its objective and its analysis.

It has no time and no prior, so it is the shortest example of what ``base.py`` asks of a problem.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchda.core.calling import Model, owner
from torchda.core.promotion import IntegersToDouble
from torchda.core.tensors import (
    as_real,
    broadcast_batch,
    common_type,
    is_masked,
    per_member,
    take,
    widen,
)
from torchda.engine import Binding, Engine, Linear, Point
from torchda.losses import Loss, as_loss
from torchda.models.arguments import flat_state
from torchda.problems.analysis import Analysis, Likelihood, Unavailable
from torchda.problems.base import Need, Problem, first_finite, workload
from torchda.problems.bounds import as_bounds
from torchda.problems.linearized.dense import DenseObjective
from torchda.problems.linearized.sampling import sampled_std


class LeastSquares(Problem):
    """Minimize |residual(x, *args)|² / 2 for every member of a batch.

    Args:
        residual: A module or function from ``(batch, n)`` and ``args`` to ``(batch, m)``.
        x0: The first guess, ``(..., n)``. Leading axes are batch axes.
        args: Further arguments. Arrays are per member and lead with the batch axes of ``x0``;
            anything else is passed as it is. Let the function hold data that all members share.
        loss: ``Huber()`` or ``Cauchy()``, to let outliers count for less.
        bounds: ``(lower, upper)``, each a number, ``None`` or ``(..., n)``. ``x0`` is moved within.

    Example:
        >>> squares = torch.tensor([[4.0], [9.0]])
        >>> problem = da.LeastSquares(lambda x, y: x**2 - y, torch.ones(2, 1), args=(squares,))
        >>> da.solve(problem).x.round(decimals=3).tolist()
        [[2.0], [3.0]]
    """

    data = ("x0", "args", "bounds")

    def __init__(
        self,
        residual: Model,
        x0: Any,
        args: Sequence[Any] = (),
        *,
        loss: Loss | str | None = None,
        bounds: Any = None,
    ) -> None:
        if not callable(residual):
            raise TypeError(
                f"residual must be a module or a function, not {type(residual).__name__}"
            )
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, as in args=(y,), not {type(args).__name__}")
        self.residual, self.loss = residual, as_loss(loss)
        start = flat_state(as_real(x0, "x0"), None, "x0")
        given = [_as_argument(arg, f"args[{i}]") for i, arg in enumerate(args)]
        arrays = {f"args[{i}]": arg for i, arg in enumerate(given) if isinstance(arg, Tensor)}
        axes = start.ndim - 1
        for name, array in arrays.items():
            if array.ndim < axes:
                raise ValueError(
                    f"{name} has shape {tuple(array.shape)}, but must lead with the batch axes of "
                    f"x0, {tuple(start.shape[:-1])}"
                )
        shapes = {name: array.shape[:axes] for name, array in arrays.items()}
        self.batch_shape = broadcast_batch({"x0": start.shape[:-1], **shapes})
        reals = [array for array in arrays.values() if array.is_floating_point()]
        self.dtype, self.device = common_type(start, *reals)
        if self.dtype == torch.float32:
            for name, array in arrays.items():
                _warn_of_rounding(array, name)

        def flat(arg: Any) -> Any:
            if not isinstance(arg, Tensor):
                return arg
            return per_member(
                arg, "args", self.batch_shape, arg.shape[axes:], self.dtype, self.device
            )

        self.x0, self.args = flat(start), tuple(map(flat, given))
        if bounds is not None:
            self.bounds = as_bounds(bounds, "bounds", start.shape[-1], self.as_unknowns)

    def as_unknowns(self, value: Any, name: str) -> Tensor:
        """Return a user's ``(..., n)`` for this batch as ``(members or 1, n)``."""
        given = as_real(value, name)
        return per_member(given, name, self.batch_shape, self.x0.shape[1:], self.dtype, self.device)

    def _map(self, change: Callable[[Any], Any]) -> Self:
        # Only arrays are per member. A tuple among the args is a constant, whatever it holds.
        arrays = copy.copy(self)
        arrays.args = tuple(arg for arg in self.args if isinstance(arg, Tensor))
        changed = super(LeastSquares, arrays)._map(change)
        new = iter(changed.args)
        changed.args = tuple(next(new) if isinstance(arg, Tensor) else arg for arg in self.args)
        return changed

    def bind(self, engine: Engine, need: Need) -> LeastSquaresObjective:
        return LeastSquaresObjective(self, engine, need)


def _as_argument(arg: Any, name: str) -> Any:
    """Arrays of reals follow the problem's precision. Integers with no gaps keep their type."""
    if isinstance(arg, np.ndarray) and arg.dtype.kind in "biu" and not is_masked(arg):
        return torch.from_numpy(np.array(arg, bool if arg.dtype.kind == "b" else np.int64))
    if isinstance(arg, Tensor):
        if arg.ndim == 0 or not arg.is_floating_point():
            return arg.clone()
    elif not isinstance(arg, list) and not np.ndim(arg if hasattr(arg, "__array__") else 0):
        return arg
    return as_real(arg, name)


def _warn_of_rounding(array: Tensor, name: str) -> None:
    """Warn of integers, such as Unix times, that float32 cannot hold."""
    if array.dtype in (torch.int32, torch.int64) and (array.abs() > 2**24).any():
        warnings.warn(
            f"{name} has integers up to {int(array.abs().max()):,}, which this float32 problem "
            "rounds in arithmetic with reals. Subtract an offset first, or pass x0 in float64",
            stacklevel=3,
        )


class _WithConstants(nn.Module):
    """Calls a residual with the arrays it is given set among its other arguments.

    With ``promotes``, its arithmetic on integers is in float64.
    """

    def __init__(self, function: Model, args: Sequence[Any], promotes: bool = False) -> None:
        super().__init__()
        self.promotes = promotes
        self.function, self.owner = function, owner(function)
        self.constants = {i: arg for i, arg in enumerate(args) if not isinstance(arg, Tensor)}

    def forward(self, x: Tensor, *arrays: Tensor) -> Tensor:
        args: list[Any] = list(arrays)
        for position, constant in self.constants.items():
            args.insert(position, constant)
        if not self.promotes:
            return self.function(x, *args)
        with IntegersToDouble():
            return self.function(x, *args)


class LeastSquaresObjective(DenseObjective):
    """The unknowns are x itself, and the residuals are the user's, after any robust loss."""

    problem: LeastSquares

    def __init__(self, problem: LeastSquares, engine: Engine, need: Need) -> None:
        self.problem, self.engine, self.bounds = problem, engine, problem.bounds
        n = problem.x0.shape[1]
        self.prior, self.definite = problem.x0.new_zeros(n), False
        function = problem.residual
        arrays = [arg for arg in problem.args if isinstance(arg, Tensor)]
        promotes = problem.dtype == torch.float64 and not all(map(torch.is_floating_point, arrays))
        if promotes or len(arrays) < len(problem.args):
            function = _WithConstants(function, problem.args, promotes)
        start = self.clip(self.start())
        typical = first_finite(start)
        sample = self.point(start[typical].nan_to_num(1, 1, 1), typical)
        binding = Binding(function, "residual", sample, timed=False)
        self.outputs = binding.outputs
        work = workload(need, problem.count, 1, min(n, self.outputs))
        (self.function,) = engine.adopt([binding], work)

    def point(self, z: Tensor, members: Tensor | None) -> Point:
        arrays = (arg for arg in self.problem.args if isinstance(arg, Tensor))
        data = {f"arg{i}": widen(take(a, members), len(z)) for i, a in enumerate(arrays)}
        return Point(z, z[:, :0], data=data)

    def start(self) -> Tensor:
        return widen(self.problem.x0, self.problem.count)

    def encode(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        if parameters:
            raise ValueError(
                f"parameters has {list(parameters)}, but LeastSquares estimates only x: leave it "
                "out, and put every unknown in x"
            )
        return widen(self.problem.as_unknowns(x, "x"), self.problem.count)

    def state_gradient(self, gradient: Tensor) -> Tensor:
        return gradient

    def residual(self, z: Tensor, members: Tensor | None = None) -> Tensor:
        value = self.function.value(self.point(z, members))
        return self.problem.loss.apply(value)[0] if self.problem.loss else value

    def jacobian(self, z: Tensor, members: Tensor | None = None) -> tuple[Tensor, Tensor]:
        value, jacobian = self.function.jacobian(self.point(z, members))
        if not self.problem.loss:
            return value, jacobian
        value, gain = self.problem.loss.apply(value)
        return value, jacobian * gain[..., None]

    def linearize(self, z: Tensor, members: Tensor | None = None) -> Linear:
        linear = self.function.linearize(self.point(z, members))
        if not self.problem.loss:
            return linear
        value, gain = self.problem.loss.apply(linear.value)
        return Linear(value, lambda v: gain * linear.push(v), lambda w: linear.pull(gain * w))

    def select(self, members: Tensor) -> Self:
        part = copy.copy(self)
        part.problem = self.problem.select(members)
        part.bounds = part.problem.bounds
        return part

    def analysis(self, z: Tensor) -> Analysis:
        return LeastSquaresAnalysis(self, z)


class LeastSquaresAnalysis(Analysis):
    """The posterior covariance is (JᵀJ)⁻¹: the residuals are taken to have unit variance."""

    def __init__(self, objective: LeastSquaresObjective, z: Tensor) -> None:
        self.objective, self.z = objective, z
        self.x, self.parameters = z.clone(), {}

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        return self.objective.posterior(self.z, lambda spread, _: spread.std()), {}

    def sampled_std(
        self, samples: int, generator: torch.Generator | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        return sampled_std(self.objective, self.z, samples, generator), {}

    def log_likelihood(self) -> Likelihood:
        raise Unavailable(
            "LeastSquares states no distribution of its errors, and so has no log_likelihood: use "
            "StrongConstraint, with Observations at step 0 for a static fit"
        )

    def covariance(self, step: int) -> Tensor:
        if step:
            raise ValueError(f"step is {step}, but a LeastSquares problem has no steps")
        return self.objective.posterior(self.z, lambda spread, _: spread.covariance())
