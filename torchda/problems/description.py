"""A problem as plain data: the arguments of its public constructor, on the flat batch.

A description holds tensors, numbers and public objects such as the model, and no private class.
So it keeps its meaning from release to release. A pickled ``Cycled`` stores its problem this way,
and a directory of shards takes its fingerprint from it.

A new argument of a problem or of ``Observations`` must be added here, as ``None`` when it is not
used. Its keys are part of those two formats.
"""

from __future__ import annotations

import copy
from typing import Any

from torch import Tensor

from torchda.covariance import Covariance
from torchda.covariance.per_step import PerStep
from torchda.observations import Observations
from torchda.problems.base import Problem
from torchda.problems.least_squares import LeastSquares
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.weak.problem import WeakConstraint
from torchda.problems.window import Window

#: ``class``, the ``arguments`` of its constructor, the ``attributes`` to set afterwards, and all
#: attributes of a user's ``subclass``.
Description = dict[str, Any]

#: These are set as attributes, since on a flat batch the constructor could misread their shapes.
ATTRIBUTES = ("batch_shape", "bounds", "first_guess", "parameter_guess", "alpha", "observations")


def describe(problem: Problem) -> Description:
    """Return all that decides the problem's results."""
    arguments: dict[str, Any] = {}
    if isinstance(problem, Window):
        arguments = _window_arguments(problem)
    elif isinstance(problem, LeastSquares):
        arguments = {name: getattr(problem, name) for name in ("residual", "x0", "args", "loss")}
    built_in = type(problem) in (StrongConstraint, WeakConstraint, LeastSquares)
    return {
        "class": type(problem),
        "arguments": arguments,
        "attributes": {name: getattr(problem, name, None) for name in ATTRIBUTES},
        "subclass": None if built_in else dict(vars(problem)),
    }


def _window_arguments(problem: Window) -> dict[str, Any]:
    instruments = problem.instruments[: len(problem.observations)]
    given = (instrument.record for instrument in instruments)
    records = [r.timed(problem.timeline) if r.steps is None else r for r in given]
    arguments = {
        "model": problem.model,
        "observations": [r.arguments() | {"std": None} for r in records],  # it is in cov
        "background": problem.background,
        "background_cov": problem.background_cov,
        "estimate": problem.estimate.unpack(problem.estimate.variance),
        "steps": problem.steps,
        "state_shape": problem.state_shape,
        "start_time": problem.start_time,
        "inputs": problem.inputs,
        "parameters": _parameters(problem) or None,
        "grid": problem.grid,
        "shared": list(problem.shared) or None,
    }
    if isinstance(problem, WeakConstraint):
        error = problem.model_error_cov
        cov = per_step(error.cov, problem.steps) if error.varies else error.cov
        arguments |= {"model_error_cov": cov, "insert_observations": problem.insert_observations}
    elif len(instruments) < len(problem.instruments):
        # With bounds on the state, the constructor turns the background into a last instrument.
        arguments |= {"background_cov": problem.instruments[-1].cov, "bounds": (None, None)}
    return arguments


def _parameters(problem: Window) -> dict[str, Tensor]:
    found: dict[str, Tensor] = {}
    if problem.given_values is not None:
        found |= problem.given.unpack(problem.given_values)
    if problem.parameter_means is not None:
        means = problem.estimate.unpack(problem.parameter_means)
        found |= {name: value for name, value in means.items() if not value.isnan().any()}
    return found


def per_step(flat: Covariance, steps: int) -> PerStep:
    """Return a covariance whose one batch axis runs over members and then steps as ``PerStep``."""
    cov = copy.copy(flat)
    cov.batch_shape = (flat.batch_shape[0] // steps, steps)
    for name in flat.per_member:
        tensor = getattr(flat, name)
        setattr(cov, name, tensor.reshape(-1, min(steps, len(tensor)), *tensor.shape[1:]))
    return PerStep(cov)


def rebuild(description: Description) -> Window:
    """Return the strong or weak constraint of a description."""
    cls, arguments = description["class"], dict(description["arguments"])
    arguments["observations"] = [Observations(**item) for item in arguments["observations"]]
    problem: Window = object.__new__(cls)
    vars(problem).update(description["subclass"] or {})
    base: Any = WeakConstraint if issubclass(cls, WeakConstraint) else StrongConstraint
    base.__init__(problem, **arguments)
    vars(problem).update({k: v for k, v in description["attributes"].items() if v is not None})
    return problem
