"""Weak-constraint 4D-Var: the model has errors, and the unknown is the whole trajectory.

This is the public class. It checks the user's arguments, and ``bind`` returns the objective.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

from torch import Tensor

from torchda.core.calling import Model
from torchda.core.tensors import as_real, per_member
from torchda.covariance import DiagonalCovariance
from torchda.covariance.per_step import StepCovariance
from torchda.engine import Engine
from torchda.grids.arguments import on_grid
from torchda.grids.grid import Grid
from torchda.observations import Observations
from torchda.problems.base import Need
from torchda.problems.estimate import Names
from torchda.problems.weak.objective import WeakObjective
from torchda.problems.weak.window import WeakWindow

GUESSES = ("background", "observations")


class WeakConstraint(WeakWindow):
    """Minimize, over the trajectory x_0 .. x_T,

    J = |x_0 - xb|²_B / 2 + Σ_k |x_{k+1} - M(x_k)|²_Q / 2 + Σ_k |H(x_k) - y_k|²_R / 2.

    Args:
        model: M, a module or function that advances ``(batch, n)`` states by one step.
        observations: ``Observations``, or a list of them.
        background: xb, ``(..., n)``. Leading axes are batch axes.
        background_cov: B. ``None`` drops the term, and ``background`` only starts the first guess.
        model_error_cov: Q, for one model step. ``PerStep(...)`` lets it vary in time.
            A variance of 0 makes that equation exact; in B, it makes that variable known.
        estimate: Names of ``nn.Parameter``s of the model or operators to estimate per member, or
            a dict from names to prior variances about the modules' values.
        steps: The length T of the window, if it goes on past the last observation.
        state_shape: The shape in which the model takes one state, for a grid.
        start_time: The time of step 0, for a model or operator that takes the time.
        first_guess: A trajectory ``(..., T + 1, n)``, or else a state ``(..., n)`` to run the model
            from. The default, ``"background"``, runs it from the background. ``"observations"`` is
            that run with ``insert_observations``.
        insert_observations: Whether the observations replace what they see of the first guess u,
            which gives Hᵀy + (I - HᵀH) u for an operator that picks variables.
        parameter_guess: Where estimated parameters start, by name, if not at the modules' values.
        bounds: ``(lower, upper)`` on the state at every step, each a number, ``None`` or
            ``(..., n)``. A first guess is moved within the bounds.
        parameter_bounds: ``(lower, upper)`` on estimated parameters, by name.
        inputs: Known values ``(..., K, m)``, for a model or operator with an argument ``u``. Row k
            holds from step k to k + 1. K is at least the window's length, or 1 for constants.
        parameters: Values ``(..., *shape)`` for the modules' parameters or buffers, by name and per
            member. For one in ``estimate``, it is the first guess and the mean of its prior.
        grid: The ``Grid`` of the state, by default that of the observations. It implies
            ``state_shape``, and a state may then be a number or an xarray field.
        shared: Names of ``estimate`` that have one value for the whole batch, which is then solved
            as one joint problem. Their priors count once.

    Example:
        With B = Q = R, the background, the model and the observation share a misfit equally.

        >>> observations = da.Observations([[3.0]], steps=[1], cov=1.0)
        >>> problem = da.WeakConstraint(lambda x: x, observations, [0.0], 1.0, model_error_cov=1.0)
        >>> da.solve(problem).x.round(decimals=3).tolist()
        [[1.0], [2.0]]
    """

    def __init__(
        self,
        model: Model,
        observations: Observations | Sequence[Observations],
        background: Any,
        background_cov: Any = None,
        model_error_cov: Any = None,
        estimate: Names = None,
        *,
        steps: int | None = None,
        state_shape: Sequence[int] | None = None,
        start_time: float = 0.0,
        first_guess: Any = None,
        insert_observations: bool = False,
        parameter_guess: Mapping[str, Any] | None = None,
        bounds: Any = None,
        parameter_bounds: Mapping[str, Any] | None = None,
        inputs: Any = None,
        parameters: Mapping[str, Any] | None = None,
        grid: Grid | None = None,
        shared: str | Sequence[str] | None = None,
    ) -> None:
        super().__init__(
            model=model,
            observations=observations,
            background=background,
            background_cov=background_cov,
            estimate=estimate,
            steps=steps,
            state_shape=state_shape,
            start_time=start_time,
            inputs=inputs,
            parameters=parameters,
            grid=grid,
            shared=shared,
        )
        if self.steps == 0:
            raise ValueError("the window has no model step: pass steps=, or use StrongConstraint")
        if isinstance(first_guess, str):
            if first_guess not in GUESSES:
                raise ValueError(
                    f"first_guess must be a trajectory or one of {GUESSES}, not {first_guess!r}"
                )
            insert_observations = insert_observations or first_guess == "observations"
            first_guess = None
        model_error_cov = on_grid(model_error_cov, self.grid, "model_error_cov")
        q = StepCovariance.of(model_error_cov, self.n, self.steps, "model_error_cov")
        shapes = {"model_error_cov": q.batch_shape}
        if first_guess is not None:
            first_guess = self._flat_state(first_guess, "first_guess")
            if first_guess.shape[-2:-1] == (self.steps + 1,):
                shapes["first_guess"] = first_guess.shape[:-2]
        self._flatten_batch(shapes, parameter_guess=parameter_guess)
        self.model_error_cov = q.flatten(self.batch_shape).to(self.device, self.dtype)
        self.first_guess = None if first_guess is None else self._guess(first_guess)
        self.insert_observations = bool(insert_observations)
        self._set_bounds(bounds, parameter_bounds)
        self._require_equal_shared()
        known = None if self.background_cov is None else self.background_cov.exact
        if self.bounds is not None and known is not None:
            lower, upper = (bound[:, : self.n] for bound in self.bounds)
            if (outside := known & ((self.background < lower) | (self.background > upper))).any():
                raise ValueError(
                    f"variable {int(outside.nonzero()[0, 1])} of background is outside bounds, but "
                    "its variance in background_cov is 0. Widen the bounds, or give it a variance"
                )

    @classmethod
    def from_alpha(
        cls,
        model: Model,
        observations: Observations | Sequence[Observations],
        background: Any,
        alpha: Any,
        estimate: Names = None,
        *,
        insert_observations: bool = True,
        **options: Any,
    ) -> Self:
        """Return Abedini and Dubinkina's problem, J = (|G(u)|² + α |y - H u|²) / 2.

        G(u) lists the model errors u_{k+1} - M(u_k). This is the weak constraint with no background
        term, Q = I and R = I / α: the ``cov`` of the observations is not used. ``alpha`` is a
        number, or one per member. The other arguments are the constructor's, so the paper's
        background trajectory is ``first_guess``, by default the run from the state ``background``.
        """
        listed = list(observations) if isinstance(observations, Sequence) else [observations]
        problem = cls(
            model,
            _weighted(listed, alpha),
            background,
            background_cov=None,
            model_error_cov=1.0,
            estimate=estimate,
            insert_observations=insert_observations,
            **options,
        )
        problem.alpha = problem._per_member(alpha)
        return problem

    def with_alpha(self, alpha: Any) -> Self:
        """Return a problem of ``from_alpha`` with another α: a number, or one per member."""
        if self.alpha is None:
            raise ValueError("this problem has no alpha: build it with WeakConstraint.from_alpha")
        changed = copy.copy(self)
        changed.observations = tuple(_weighted(self.observations, alpha))
        changed.alpha = self._per_member(alpha)
        cov = DiagonalCovariance(1 / changed.alpha[:, None])
        changed.instruments = tuple(item.with_cov(cov) for item in self.instruments)
        return changed

    def _per_member(self, alpha: Any) -> Tensor:
        given = as_real(alpha, "alpha")
        return per_member(given, "alpha", self.batch_shape, (), self.dtype, self.device)

    def _guess(self, given: Tensor) -> Tensor:
        # States may not widen the batch, or a trajectory of the wrong length would pass for them.
        if given.shape[-2:-1] != (self.steps + 1,):
            with contextlib.suppress(ValueError):
                return self.as_state(given, "first_guess")
        return self.as_trajectory(given, "first_guess")

    def bind(self, engine: Engine, need: Need) -> WeakObjective:
        return WeakObjective(self, engine, need)


def _weighted(observations: Sequence[Observations], alpha: Any) -> list[Observations]:
    """Return copies of the observations with R = I / α."""
    weight = as_real(alpha, "alpha").double()
    if not (weight.isfinite() & (weight > 0)).all():
        raise ValueError(f"alpha must be positive and finite, but it is {alpha}")
    copies = [copy.copy(item) for item in observations]
    for item in copies:
        if isinstance(item, Observations):  # the constructor names what is not
            item.cov = DiagonalCovariance(1 / weight[..., None], name="1 / alpha")
    return copies
