"""Results as plain tensors with no model behind them, which can be saved, pickled and joined.

``Solution.save`` and the cluster's workers make them, and ``saving`` writes them.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchda.engine import Backend
from torchda.problems.analysis import Analysis, Likelihood, Unavailable
from torchda.problems.factors import Factors
from torchda.problems.labels import Labels
from torchda.results.factors import joined_factors, mapped
from torchda.results.lazy import LazyResults
from torchda.results.measured import Measured, measured
from torchda.results.points import Points, background_run, points
from torchda.solvers.history import Log

#: What every solution has, one number per member.
COUNTERS = ("cost", "status", "iterations", "function_evaluations", "jacobian_evaluations")
#: What a solution has, one number per member, if its step was refined or checked.
TIME_STEP = ("substeps", "step_too_coarse")
#: What may be left out. ``std`` brings ``parameter_std``, and ``covariance`` is that of step 0.
OPTIONAL = (
    "trajectory",
    "std",
    "trajectory_std",
    "covariance",
    "model_error",
    "ensemble",
    "history",
    "observations",
    "given",
    "background",
    "log_likelihood",
)
#: Unless it is asked for, a field is left out past this many numbers or operations.
MAX_NUMBERS, MAX_OPERATIONS = 2**27, 5e10

FieldNames = str | Collection[str]


@dataclass
class StoredAnalysis(Analysis):
    """Results that were computed beforehand, on a flat batch axis."""

    x: Tensor
    parameters: dict[str, Tensor]
    #: By their names in ``OPTIONAL``. Where ``x`` is the trajectory, it is not held twice.
    fields: dict[str, Tensor] = field(default_factory=dict)
    parameter_std: dict[str, Tensor] = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels)
    #: The fields that were left out, though the original might have given them.
    omitted: tuple[str, ...] = ()
    #: The field ``observations``.
    measured: Measured | None = None
    #: The field ``given``. A tensor with one row holds for all members.
    given: dict[str, Tensor] = field(default_factory=dict)
    #: The part of the field ``observations`` that lies at points of a grid.
    points: Points | None = None

    def background_run(self) -> Tensor:
        return self._field("background")

    def given_data(self) -> dict[str, Tensor]:
        if "given" in self.omitted:
            self._field("given")  # raises, with the remedy
        return self.given

    def _field(self, name: str) -> Tensor:
        if name in self.fields:
            return self.fields[name]
        if name in self.omitted:
            raise Unavailable(
                f"{name} was left out when this solution was stored: store it with "
                f"include=[{name!r}]"
            )
        raise self._lacks(name)

    def trajectory(self) -> Tensor:
        return self.x if self.x.ndim == 3 else self._field("trajectory")

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        return self._field("std"), self.parameter_std

    def sampled_std(
        self, samples: int, generator: torch.Generator | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        raise Unavailable("sample_std needs the model, which a stored solution does not hold")

    def trajectory_std(self) -> Tensor:
        return self._field("std" if self.x.ndim == 3 else "trajectory_std")

    def covariance(self, step: int) -> Tensor:
        if step:
            raise Unavailable(f"a stored solution has the covariance at step 0, not at {step}")
        return self._field("covariance")

    def log_likelihood(self) -> Likelihood:
        return Likelihood(self._field("log_likelihood"), self._field("log_likelihood_error"))

    def model_error(self) -> Tensor:
        return self._field("model_error")

    def ensemble(self) -> Tensor:
        return self._field("ensemble")


@dataclass
class Stored:
    """All that a solution holds, on the CPU and on a flat batch axis. It pickles."""

    analysis: StoredAnalysis
    #: By their names in ``COUNTERS``, and ``degrees_of_freedom`` and ``TIME_STEP`` if it has them.
    counters: dict[str, Tensor]
    log: Log
    batch_shape: tuple[int, ...]
    backend: Backend
    settings: dict[str, Any]
    #: ``(members, S, p)`` for each instrument, if observations were screened.
    rejected: list[Tensor] | None = None
    factors: Factors | None = None

    @classmethod
    def of(cls, solution: LazyResults, include: FieldNames = (), omit: FieldNames = ()) -> Stored:
        """Compute every field that is affordable or in ``include``, unless it is in ``omit``."""
        axes, count = len(solution.batch_shape), math.prod(solution.batch_shape)

        def flat(tensor: Tensor) -> Tensor:
            return tensor.detach().cpu().reshape(count, *tensor.shape[axes:])

        def named(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
            return {name: flat(tensor) for name, tensor in tensors.items()}

        outcome, labels = solution._outcome, solution.labels
        found, omitted = _gather(solution, labels, include, omit)
        log = _log_on_cpu(found.pop("history")) if "history" in found else Log(count)
        seen, at_points = found.pop("observations", (None, None))
        given = found.pop("given", {})
        analysis = StoredAnalysis(
            x=flat(solution.x),
            parameters=named(solution.parameters),
            fields=named(found),
            parameter_std=named(solution.parameter_std) if "std" in found else {},
            labels=labels,
            omitted=omitted,
            measured=seen,
            points=at_points,
            given={name: tensor.cpu() for name, tensor in given.items()},
        )
        counters = {name: flat(getattr(solution, name)) for name in COUNTERS}
        if outcome.degrees_of_freedom is not None:
            counters["degrees_of_freedom"] = outcome.degrees_of_freedom.cpu().expand(count)
        for name in TIME_STEP:
            if (values := getattr(outcome, name)) is not None:
                counters[name] = values.cpu()
        rejected = [table.cpu().expand(count, -1, -1) for table in solution._rejected or ()]
        return cls(
            analysis,
            counters,
            log,
            batch_shape=solution.batch_shape,
            backend=solution.backend,
            settings=solution.settings,
            rejected=rejected or None,
            factors=mapped(outcome.factors, Tensor.cpu),
        )

    @classmethod
    def joined(cls, parts: Sequence[Stored], batch_shape: Sequence[int]) -> Stored:
        """Lay batches end to end. The problem's data, and a field that one lacks, are left out."""
        first, analyses = parts[0], [part.analysis for part in parts]
        fields = _joined([analysis.fields for analysis in analyses])
        given = {name for analysis in analyses for name in (*analysis.fields, *analysis.omitted)}
        analysis = StoredAnalysis(
            x=torch.cat([analysis.x for analysis in analyses]),
            parameters=_joined([analysis.parameters for analysis in analyses]),
            fields=fields,
            parameter_std=_joined([analysis.parameter_std for analysis in analyses]),
            labels=first.analysis.labels,
            omitted=tuple(name for name in OPTIONAL if name in given and name not in fields),
        )
        log = Log.joined([part.log for part in parts])
        log = Log(log.count) if "history" in analysis.omitted else log
        counters = _joined([part.counters for part in parts])
        tables = zip(*(part.rejected or () for part in parts), strict=True)
        rejected = [torch.cat(instrument) for instrument in tables] or None
        return cls(
            analysis,
            counters,
            log,
            batch_shape=tuple(batch_shape),
            backend=first.backend,
            settings=first.settings,
            rejected=rejected,
            factors=joined_factors([part.factors for part in parts]),
        )


def _log_on_cpu(log: Log) -> Log:
    moved = Log(log.count)
    for iteration, members, columns in log.entries:
        at = iteration.cpu() if isinstance(iteration, Tensor) else iteration
        values = {name: column.detach().cpu() for name, column in columns.items()}
        moved.entries.append((at, members.cpu(), values))
    return moved


def _joined(parts: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: torch.cat([part[name] for part in parts]) for name in shared}


def as_fields(fields: FieldNames, argument: str) -> set[str]:
    """Return the names in ``OPTIONAL`` that a user means."""
    names = [fields] if isinstance(fields, str) else list(fields)
    names = ["std" if name == "parameter_std" else name for name in names]
    for name in names:
        if name not in OPTIONAL:
            raise ValueError(f"{argument} names {name!r}, but the choices are {list(OPTIONAL)}")
    return set(names)


def _gather(
    solution: LazyResults, labels: Labels, include: FieldNames, omit: FieldNames
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the optional fields that are kept, and the names of those left out."""
    forced, omitted = as_fields(include, "include"), as_fields(omit, "omit")
    if both := forced & omitted:
        raise ValueError(f"include and omit both name {sorted(both)}")
    names, source = list(OPTIONAL), solution._outcome.analysis
    if solution.x.ndim == len(solution.batch_shape) + 2:
        names = [name for name in names if not name.startswith("trajectory")]
        forced |= {"std"} if "trajectory_std" in forced else set()
    if labels.grid is None and "background" not in forced:  # it serves to draw maps
        names.remove("background")
    if isinstance(source, StoredAnalysis):
        omitted |= set(source.omitted) - forced
    costly = set() if isinstance(source, StoredAnalysis) else _costly(solution, labels) - forced
    found: dict[str, Any] = {}
    reasons: dict[str, str] = {}
    for name in (name for name in names if name not in omitted):
        needless = name == "observations" and name not in forced and labels.grid is None
        if needless and "trajectory" in {*omitted, *reasons}:
            omitted.add(name)  # they serve only to be drawn beside the trajectory
            continue
        if name in costly:
            reasons[name] = "it is costly"
            continue
        try:
            with solution._activity(name, f'omit=["{name}"] skips it'):
                found[name] = _read(solution, name)
            if name == "log_likelihood":
                found["log_likelihood_error"] = solution.log_likelihood_error
        except (Unavailable, MemoryError, RuntimeError, ValueError) as error:
            # The estimates are worth keeping even if, say, the model has changed since the solve.
            if name in forced:
                raise
            if not isinstance(error, Unavailable):
                reasons[name] = str(error)
    omitted |= set(reasons)
    # Only small problems keep these, so their absence is not worth a warning.
    quiet = "covariance", "log_likelihood"
    if told := [f"{name}: {reason}" for name, reason in reasons.items() if name not in quiet]:
        advice = "Fields were left out. Name them in include= to insist, or in omit= to agree."
        warnings.warn("\n  ".join([advice, *told]), stacklevel=4)
    return found, tuple(name for name in names if name in omitted)


def _read(solution: LazyResults, name: str) -> Any:
    if name == "history":
        return solution.history.log
    if name == "observations":
        return measured(solution), points(solution)
    if name == "background":
        run = background_run(solution)
        return run.reshape(*solution.batch_shape, *run.shape[1:])
    if name == "log_likelihood":  # with no warning of NaN
        return solution._shaped(solution._likelihood.value)
    if name == "given":
        return solution._flat_given()
    return solution.covariance() if name == "covariance" else getattr(solution, name)


def _costly(solution: LazyResults, labels: Labels) -> set[str]:
    """Return the fields that are too large or too slow, and have not been computed already."""
    count, n = solution.cost.numel(), solution.x.shape[-1]
    length = (labels.steps or 0) + 1
    unknowns = n + sum(value.numel() for value in solution.parameters.values()) // count
    dense = count * length * unknowns**3 > MAX_OPERATIONS
    if labels.grid is not None:
        # The factorizations of the Hessian cost as much as nine more steps, and each point is a
        # row of the Jacobian.
        rows = _point_count(solution)
        operations = count * unknowns**2 * ((length + 9) * unknowns + rows)
        dense = operations > MAX_OPERATIONS / 2 or count * rows * unknowns > MAX_NUMBERS / 4
    # An ensemble gives its spread with no factorization.
    slow = dense and not hasattr(solution, "ensemble")
    long = count * length * n > MAX_NUMBERS
    entries = (
        count * (int(solution.iterations.max()) + 1) * len(solution._outcome.final.log.names())
    )
    costly = {
        "trajectory": long,
        "background": long,
        "std": slow and "_std" not in vars(solution),
        "trajectory_std": labels.steps is not None and (slow or long),
        "covariance": slow or count * unknowns**2 > MAX_NUMBERS / 32,
        "log_likelihood": slow and "_likelihood" not in vars(solution),
        "history": entries > MAX_NUMBERS,
    }
    return {name for name, holds in costly.items() if holds and name not in vars(solution)}


def _point_count(solution: LazyResults) -> int:
    """Return the number of observations at points."""
    listed = getattr(solution.problem, "observations", ())
    return sum(item.values.shape[-2] for item in listed if item.grid is not None)
