"""The results of a solve, with the problem's batch axes, computed when they are first read.

This is the part of ``Solution`` that ``stored`` reads. It rests on the problem's ``Analysis``.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchda.core.activity import activity
from torchda.core.calling import converted
from torchda.core.tensors import as_count
from torchda.core.warning import warn
from torchda.engine import Backend
from torchda.grids.grid import Grid
from torchda.observation_checks import as_steps
from torchda.problems.analysis import Likelihood
from torchda.problems.base import Problem
from torchda.problems.labels import Labels
from torchda.results.factors import by_argument
from torchda.results.given import given_data
from torchda.solvers.base import Outcome
from torchda.solvers.default.local_minima import implausible
from torchda.solvers.history import History, Log
from torchda.solvers.status import Status, expected_ends

T = TypeVar("T")

#: The results that may take long, and the cheaper way that their progress bars name.
_ADVICE = {
    "trajectory": "states(steps) or stream() hold less",
    "states": "",
    "std": "sample_std() estimates it with no matrix",
    "sample_std": "fewer samples take less time",
    "trajectory_std": "covariance(step) or sample_std() may be enough",
    "covariance": "sample_std() forms no matrix",
    "log_likelihood": "computed only if read or saved",
    "model_error": "",
    "ensemble": "",
}


class LazyResults:
    """The results in a solver's ``Outcome``, each computed when it is first read.

    ``like`` has the dtype and device in which they are given: by default those of the solve.
    ``rejected`` has ``(members or 1, S, p)`` for each instrument, if observations were screened.
    """

    #: Whether slow results show a bar. ``solve(progress=False)`` turns it off.
    _progress = True

    def __init__(
        self,
        outcome: Outcome,
        batch_shape: Sequence[int],
        backend: Backend,
        settings: Mapping[str, Any],
        problem: Problem | None = None,
        like: Tensor | None = None,
        rejected: Sequence[Tensor] | None = None,
    ) -> None:
        final = outcome.final
        self._outcome, self._analysis = outcome, outcome.analysis
        self._rejected = rejected
        self._like = final.cost if like is None else like
        self.batch_shape, self.backend = tuple(batch_shape), backend
        self.settings, self.problem = dict(settings), problem
        self.cost, self.status = self._shaped(final.cost, "cost"), self._shaped(final.status)
        self.iterations = self._shaped(final.iterations)
        self.function_evaluations = self._shaped(final.function_evaluations)
        self.jacobian_evaluations = self._shaped(final.jacobian_evaluations)

    def _moved(self, tensor: Tensor) -> Tensor:
        return converted(tensor, self._like.dtype, self._like.device)

    def _shaped(self, tensor: Tensor, name: str = "") -> Tensor:
        """Give a flat result its batch axes, and the implicit gradient of the result ``name``."""
        # A result is cached, so one that is first read under no_grad must keep its gradient.
        with torch.inference_mode(False), torch.enable_grad():
            if (carrier := (self._outcome.carriers or {}).get(name)) is not None:
                tensor = tensor + carrier
            if self.backend == "cuda":  # its kernels lay members side by side
                tensor = tensor.contiguous()
            return self._moved(tensor).reshape((*self.batch_shape, *tensor.shape[1:]))

    def _named(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: self._shaped(tensor) for name, tensor in tensors.items()}

    def _compute(self, function: Callable[..., T], *args: Any) -> T:
        with torch.inference_mode(False), torch.no_grad():
            return function(*args)

    def _activity(self, name: str, advice: str = "") -> AbstractContextManager[None]:
        return activity(name, advice, self._progress)

    def _with_bar(self, name: str, function: Callable[..., T], *args: Any) -> T:
        with self._activity(name, _ADVICE[name]):
            return self._compute(function, *args)

    @functools.cached_property
    def x(self) -> Tensor:
        """The initial state or unknowns ``(..., n)``; for a weak constraint, the trajectory."""
        return self._shaped(self._compute(lambda: self._analysis.x), "x")

    @functools.cached_property
    def parameters(self) -> dict[str, Tensor]:
        """The estimated parameters, by the names given in ``estimate``."""
        estimates = self._analysis.parameters.items()
        return {name: self._shaped(value, f"parameters.{name}") for name, value in estimates}

    @functools.cached_property
    def trajectory(self) -> Tensor:
        """The state at every step, ``(..., T + 1, n)``."""
        return self._shaped(self._with_bar("trajectory", self._analysis.trajectory), "trajectory")

    def states(self, steps: Sequence[int]) -> Tensor:
        """Return the states at some steps, ``(..., len(steps), n)``, without holding the rest."""
        steps = as_steps(steps, "steps")
        states = self._shaped(self._with_bar("states", self._analysis.states, steps))
        return self.trajectory[..., steps, :] if self._outcome.carriers else states

    def stream(self) -> Iterator[Tensor]:
        """Yield the state at each step in turn, ``(..., n)``."""
        states = self._compute(self._analysis.stream)
        while (state := self._compute(next, states, None)) is not None:
            yield self._shaped(state)

    @functools.cached_property
    def _std(self) -> tuple[Tensor, dict[str, Tensor]]:
        state, parameters = self._with_bar("std", self._analysis.std)
        return self._shaped(state), self._named(parameters)

    @property
    def std(self) -> Tensor:
        """The posterior standard deviation of ``x``, for the errors as stated.

        It is infinite for an unknown that the data do not determine.
        """
        return self._std[0]

    @property
    def parameter_std(self) -> dict[str, Tensor]:
        """The posterior standard deviation of each parameter; infinite if it is undetermined."""
        return self._std[1] if self.parameters else {}

    def sample_std(
        self, samples: int = 100, generator: torch.Generator | None = None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Estimate ``std`` and ``parameter_std`` with no matrix, to about 1 / sqrt(2 samples)."""
        samples = as_count(samples, "samples", minimum=2)
        state, parameters = self._with_bar(
            "sample_std", self._analysis.sampled_std, samples, generator
        )
        return self._shaped(state), self._named(parameters)

    @property
    def undetermined(self) -> Tensor:
        """Which entries of ``x`` the data do not determine."""
        return self.std.isinf()

    @functools.cached_property
    def trajectory_std(self) -> Tensor:
        """The posterior standard deviation of ``trajectory``."""
        return self._shaped(self._with_bar("trajectory_std", self._analysis.trajectory_std))

    def covariance(self, step: int = 0) -> Tensor:
        """Return the posterior covariance of the state at ``step``, followed by the parameters.

        An undetermined unknown has inf on the diagonal, and NaN in the rest of its row and column.
        """
        return self._shaped(
            self._with_bar("covariance", self._analysis.covariance, as_count(step, "step"))
        )

    @functools.cached_property
    def _likelihood(self) -> Likelihood:
        """On the flat batch, with NaN where Laplace's approximation does not hold."""
        value, error = self._with_bar("log_likelihood", self._analysis.valid_log_likelihood)
        ends = [int(end) for end in expected_ends("max_iterations" in self.settings)]
        status = self._outcome.final.status.to(value.device)
        valid = torch.isin(status, status.new_tensor(ends)) & value.isfinite()
        return Likelihood(value.where(valid, torch.nan), error.where(valid, torch.nan))

    @functools.cached_property
    def log_likelihood(self) -> Tensor:
        """The log density of the observations, with the unknowns integrated out.

        It is Laplace's approximation with the Gauss-Newton Hessian, and exact for a linear model.
        It is NaN for a member that failed, rests on a bound, or has an undetermined unknown.
        """
        value = self._likelihood.value
        if missing := int((self._shaped(value).isnan() & self.converged).sum()):
            warn(
                f"log_likelihood is NaN for {missing} of {len(value)} members that converged. Give "
                "a prior to an unknown that the data do not determine, and fix one that rests on "
                "a bound with equal bounds. A large state's Hessian may be too ill-conditioned.",
                RuntimeWarning,
            )
        return self._shaped(value)

    @functools.cached_property
    def log_likelihood_error(self) -> Tensor:
        """The standard error of ``log_likelihood`` if its determinant is estimated, or else 0."""
        return self._shaped(self._likelihood.error)

    @functools.cached_property
    def model_error(self) -> Tensor:
        """For a weak constraint, the estimated x_{k+1} - M(x_k), ``(..., T, n)``."""
        return self._shaped(self._with_bar("model_error", self._analysis.model_error))

    @functools.cached_property
    def ensemble(self) -> Tensor:
        """For an ensemble solver, its N trajectories, ``(..., N, T + 1, n)``."""
        return self._shaped(self._with_bar("ensemble", self._analysis.ensemble))

    @property
    def converged(self) -> Tensor:
        """Which members met a test of convergence."""
        return self.status == Status.CONVERGED

    @property
    def evaluations(self) -> Tensor:
        """Function plus Jacobian evaluations."""
        return self.function_evaluations + self.jacobian_evaluations

    @functools.cached_property
    def implausible(self) -> Tensor:
        """Which members have a cost too high for the stated errors, by χ² at the level 1e-4.

        That points to a local minimum, a wrong model, or errors stated too small. ``LeastSquares``
        and robust losses state no Gaussian errors, so only a cost that is not finite is flagged.
        """
        flagged = implausible(self._outcome.final.cost.detach(), self._outcome.degrees_of_freedom)
        return self._shaped(flagged)

    @property
    def substeps(self) -> Tensor | None:
        """The number that each member ended with, if the model has ``substeps="auto"``."""
        counts = self._outcome.substeps
        return None if counts is None else self._shaped(counts)

    @property
    def step_too_coarse(self) -> Tensor:
        """Which members' fits were found to depend on the model's fixed time step."""
        flagged = self._outcome.step_too_coarse
        if flagged is None:
            return torch.zeros_like(self.status, dtype=torch.bool)
        return self._shaped(flagged.bool())

    @functools.cached_property
    def rejected(self) -> Any:
        """Which observed values ``reject`` left out; a list for several instruments, or None."""
        if self._rejected is None:
            return None
        count = self.cost.numel()
        tables = [self._shaped(table.expand(count, -1, -1).clone()) for table in self._rejected]
        return tables[0] if len(tables) == 1 else tables

    def _factors(self, field: str) -> dict[str, Any]:
        return by_argument(self._named(getattr(self._outcome.factors, field, {})))

    @functools.cached_property
    def variance_factors(self) -> dict[str, Any]:
        """What ``calibrate`` multiplied each covariance by; a list for several instruments.

        A diagonal covariance has ``(..., p)`` or ``(..., n)``, and any other ``(..., 1)``.
        """
        return self._factors("value")

    @functools.cached_property
    def variance_factor_std(self) -> dict[str, Any]:
        """The standard error of each factor; infinite if the data do not determine it."""
        return self._factors("std")

    @functools.cached_property
    def variance_factor_zero(self) -> dict[str, Any]:
        """Which factors are likeliest at 0. They end where they no longer matter."""
        return self._factors("zero")

    @functools.cached_property
    def history(self) -> History:
        """The cost, the damping and more at each iteration."""
        log = self._outcome.final.log
        if self._like is not self._outcome.final.cost:
            log = Log.of(log.count, {name: self._moved(log.table(name)) for name in log.names()})
        return History(log, self.batch_shape)

    def _flat_given(self) -> dict[str, Tensor]:
        if self.problem is None and hasattr(self._analysis, "given_data"):
            return dict(self._analysis.given_data())
        return given_data(self.problem)

    @functools.cached_property
    def given(self) -> dict[str, Tensor]:
        """What the problem was given by member or by step, by name, with the batch axes.

        The names are such as ``"inputs"``, ``"parameters.area"`` and ``"observations.times"``.
        """
        count, found = self.cost.numel(), {}
        for name, tensor in self._flat_given().items():
            # Times keep their precision, which that of the solve may not hold.
            tensor = tensor if name.endswith(".times") else self._moved(tensor)
            own = tensor.shape[1:]
            found[name] = tensor.expand(count, *own).reshape((*self.batch_shape, *own))
        return found

    @functools.cached_property
    def labels(self) -> Labels:
        """What the axes mean: ``times``, ``names``, ``units`` and ``state_shape``."""
        return getattr(self._analysis, "labels", None) or Labels.of(self.problem)

    @property
    def grid(self) -> Grid | None:
        """Where the state's variables lie, if the problem has a grid."""
        return self.labels.grid

    @property
    def times(self) -> np.ndarray | None:
        """The time of each step, ``(T + 1,)``: as in the file of observations, else the model's."""
        return self.labels.times

    @property
    def names(self) -> tuple[str, ...] | None:
        """The name of each state variable, where a file's columns observe them directly."""
        return self.labels.names

    @property
    def units(self) -> tuple[str, ...] | None:
        """The units of each state variable, like ``names``."""
        return self.labels.units
