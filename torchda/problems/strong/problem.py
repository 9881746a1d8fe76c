"""Strong-constraint 4D-Var: the model is exact, and the unknown is its initial state.

This is the problem's data. Solvers work on the objective that ``bind`` returns.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchda.core.calling import Model
from torchda.engine import Engine
from torchda.grids.grid import Grid
from torchda.observations import Observations
from torchda.problems.base import Need
from torchda.problems.estimate import Names
from torchda.problems.instrument import Instrument
from torchda.problems.strong.control import known_variables
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.window import Window


class StrongConstraint(Window):
    """Minimize J(x0) = |x0 - xb|²_B / 2 + Σ_k |H(x_k) - y_k|²_R / 2, where x_{k+1} = M(x_k).

    Solvers work on v = B^(-1/2) (x0 - xb), as in Cartis, Kaouri, Lawless and Nichols.

    Args:
        model: M, a module or function that advances ``(batch, n)`` states by one step.
        observations: ``Observations``, or a list of them.
        background: xb, ``(..., n)``. Leading axes are batch axes.
        background_cov: B. ``None`` drops the term, and ``background`` is only the first guess.
            A variable whose variance is 0 is known: it keeps the background's value, whatever
            ``first_guess`` or the ``x`` of ``cost`` holds, and has a ``std`` and gradient of 0.
        estimate: Names of ``nn.Parameter``s of the model or operators to estimate per member, or
            a dict from names to prior variances about the modules' values.
        steps: The length of the window, if it goes on past the last observation.
        state_shape: The shape in which the model takes one state, for a grid.
        start_time: The time of step 0, for a model or operator that takes the time.
        first_guess: Where x0 starts, if not at the background.
        parameter_guess: Where estimated parameters start, by name, if not at the modules' values.
        bounds: ``(lower, upper)`` on x0, each a number, ``None`` or ``(..., n)``. With them,
            solvers work on x0 itself. A first guess is moved within the bounds.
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
        A constant with the background 0 is observed as 3, with half the background's variance.

        >>> observations = da.Observations([[3.0]], steps=[1], cov=0.5)
        >>> problem = da.StrongConstraint(lambda x: x, observations, [0.0], background_cov=1.0)
        >>> round(da.solve(problem).x.item(), 3)
        2.0
    """

    def __init__(
        self,
        model: Model,
        observations: Observations | Sequence[Observations],
        background: Any,
        background_cov: Any = None,
        estimate: Names = None,
        *,
        steps: int | None = None,
        state_shape: Sequence[int] | None = None,
        start_time: float = 0.0,
        first_guess: Any = None,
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
        shapes = {}
        if first_guess is not None:
            first_guess = self._flat_state(first_guess, "first_guess")
            shapes["first_guess"] = first_guess.shape[:-1]
        self._flatten_batch(shapes, parameter_guess=parameter_guess)
        self.first_guess = (
            None if first_guess is None else self.as_state(first_guess, "first_guess")
        )
        self._set_bounds(bounds, parameter_bounds)
        self._require_equal_shared()
        known = known_variables(self)
        if known is not None and self.bounds is not None:
            self._require_within_bounds(known, *self.bounds)
        all_known = known is not None and bool(known.all())
        if bounds is not None and all_known:
            self.bounds = None
            self._set_bounds(None, parameter_bounds)
        elif bounds is not None and self.background_cov is not None:
            # Bounds on x0 are not bounds on v, so the background becomes an observation of x0.
            self.instruments += (
                Instrument(self.background[:, None], [0], self.background_cov, None),
            )
            self._roles.append("background")
            self.background_cov = None

    def _require_within_bounds(self, known: Tensor, lower: Tensor, upper: Tensor) -> None:
        x = self.background
        outside = known & ((x < lower[:, : self.n]) | (x > upper[:, : self.n]))
        if outside.any():
            member, variable = outside.nonzero()[0].tolist()
            raise ValueError(
                f"background is outside bounds in variable {variable} of member {member}, which a "
                "variance of 0 in background_cov marks as known. Widen the bounds, or give it a "
                "positive variance"
            )

    def bind(self, engine: Engine, need: Need) -> StrongObjective:
        return StrongObjective(self, engine, need)
