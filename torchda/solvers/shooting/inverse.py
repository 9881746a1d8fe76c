"""A⁻ᵀ w, for the Jacobian A of one model step with respect to the state. ``Recursion`` needs it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.engine import Binding, Engine, Point, RowFunction
from torchda.engine.binding import INPUTS
from torchda.linalg.gmres import gmres

#: The largest state whose Jacobian is formed and factored.
DENSE = 48
#: A loose solve would bias the root, so GMRES goes as far as rounding lets it.
TOLERANCE = 1e-15


class _OwnSolve(Binding):
    """The binding of a model's ``solve_transposed``."""

    def _fingerprint(self) -> Tensor:
        # Norms will do, since the model's own binding notices any change to the same module.
        return super()._fingerprint().norm(dim=1, keepdim=True)


def _in_order_of(solve: Callable[..., Tensor], data: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Put the inputs before or after w, as ``solve`` takes them, or leave them out."""
    if INPUTS not in data:
        return dict(data)
    arguments = inspect.signature(solve).parameters
    others = {name: values for name, values in data.items() if name != INPUTS}
    if INPUTS not in arguments:
        return others
    required = [name for name, a in arguments.items() if a.default is a.empty or name == INPUTS]
    inputs = {INPUTS: data[INPUTS]}
    return others | inputs if required[-1] == INPUTS else inputs | others


def rescaled(jacobian: Tensor, scale: Tensor) -> Tensor:
    """Return S⁻¹ A S, so that the choice of pivots does not depend on the variables' units."""
    return jacobian * (scale[..., None, :] / scale[..., None])


class Inverse:
    """Uses the model's ``solve_transposed`` if it has one, else LU or GMRES on its derivative."""

    def __init__(self, step: RowFunction, engine: Engine) -> None:
        self.step, self.own = step, None
        model = step.binding
        if (solve := getattr(model.function, "solve_transposed", None)) is not None:
            data = {**model.sample.data, "w": model.sample.x.view(1, *model.shape)}
            sample = model.sample._replace(data=_in_order_of(solve, data))
            self.own = _OwnSolve(
                solve,
                "model.solve_transposed",
                sample,
                model.estimated,
                model.shape,
                model.timed,
                given=model.given,
            )
            self.own.sample = sample  # no copy, which would add to single shooting's few states
            vars(self.own).pop("varied", None)  # it holds that copy too
            engine.bindings.append(self.own)

    def __call__(self, point: Point, w: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Return M(x) and A⁻ᵀ w, both ``(rows, n)``. Where A is singular, it is not finite.

        The solve is in units of ``scale``, which has as many entries as ``w``.
        """
        if self.own is not None:
            w = self.own(
                point._replace(data={**point.data, "w": w.reshape(len(w), *self.own.shape)})
            )
            return self.step.value(point), w
        n, k = point.x.shape[1], point.theta.shape[1]
        scale = scale.reshape(w.shape)
        w = w * scale
        if n <= DENSE:
            value, jacobian = self.step.jacobian(point)
            matrix = rescaled(jacobian[..., :n], scale).mT
            return value, torch.linalg.solve_ex(matrix, w[..., None]).result[..., 0] / scale

        linear = self.step.linearize(point)

        def pull(v: Tensor) -> Tensor:
            return linear.pull(v / scale)[:, :n] * scale

        solved = gmres(pull, w, TOLERANCE, 10, 5)
        failed = ~(solved.residual <= TOLERANCE)[:, None]
        if not failed.any():
            return linear.value, solved.x / scale

        # Restarts stagnate if A turns vectors far, as transport does. On AᵀA they cannot.
        def push(v: Tensor) -> Tensor:
            return linear.push(pad(v * scale, (0, k))) / scale

        normal = gmres(lambda v: pull(push(v)), w * failed, TOLERANCE, 10, 200)
        second = push(normal.x).where(normal.residual[:, None] <= TOLERANCE, torch.nan)
        return linear.value, second.where(failed, solved.x) / scale
