"""Join the results of all shards into the solution that ``solve_sharded`` returns.

A field that the shards did not send is computed in this process when it is read: from the
estimates for a variational solver, and by solving again for an ensemble.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.cluster.shard import ENSEMBLE, Sweep
from torchda.core.refinement import Refinement
from torchda.engine import Backend, Engine, expecting_solves
from torchda.problems.analysis import Analysis, Likelihood, Unavailable
from torchda.problems.base import Objective, Problem
from torchda.problems.factors import with_factors
from torchda.problems.merged import Group, MergedAnalysis
from torchda.problems.screening import without
from torchda.problems.window import Window
from torchda.results.solution import Solution, restored
from torchda.results.stored import Stored, StoredAnalysis

Deviations = tuple[Tensor, dict[str, Tensor]]
#: Applies a function to the analysis of the whole batch.
Source = Callable[[Callable[[Analysis], Any]], Any]


def joined(sweep: Sweep, parts: Sequence[Stored]) -> Solution:
    """Return one solution, on the problem's device, from the results of all shards in order."""
    problem = sweep.problem
    whole = Stored.joined(parts, problem.batch_shape)
    if whole.factors is not None and isinstance(problem, Window):
        problem = with_factors(problem, whole.factors.value)
        sweep = dataclasses.replace(sweep, problem=problem)
    whole.settings = {**whole.settings, "shard_size": sweep.size}
    whole.settings["release"] = ", ".join(sorted({part.settings["release"] for part in parts}))
    if len(names := sorted({part.backend.name for part in parts})) > 1:
        whole.backend = Backend(whole.backend.name, f"in the first shard; all used {names}")
    kind = FromSeeds if whole.settings.pop(ENSEMBLE) else FromEstimates
    analysis = JoinedAnalysis(whole.analysis, kind(sweep, whole))
    outcome = restored(whole)._outcome._replace(analysis=analysis)
    like = None  # what the results follow in device and precision, if not the shards' own
    if problem.device.type != "cpu":
        like = whole.analysis.x.new_empty(0).to(problem.device)
    return Solution(
        outcome, problem.batch_shape, whole.backend, whole.settings, problem, like, whole.rejected
    )


def _as_solved(problem: Problem, rejected: Sequence[Tensor] | None) -> Problem:
    """Return the problem with gaps for what the shards rejected, which is in the user's rows."""
    if rejected is None or not isinstance(problem, Window):
        return problem
    flags = []
    for instrument, given in zip(problem.instruments, rejected, strict=False):
        shape = problem.count, *instrument.values.shape[1:]
        numbers = torch.arange(math.prod(shape), dtype=torch.float64, device=problem.device)
        chosen = instrument.in_given_rows(numbers.view(shape))[given.to(problem.device)]
        flags.append(torch.isin(numbers, chosen).view(shape))
    return without(problem, flags)


def _bound(
    problem: Problem, whole: Stored, backend: str
) -> Iterator[tuple[Objective, Tensor | None]]:
    """Yield the objective of all members, or of those that ended with each number of substeps."""
    parts: list[tuple[Problem, Tensor | None]] = [(problem, None)]
    if (substeps := whole.counters.get("substeps")) is not None and isinstance(problem, Window):
        groups = {int(n): (substeps == n).nonzero()[:, 0] for n in substeps.unique()}
        parts = [(problem.select(rows).refined(Refinement(n)), rows) for n, rows in groups.items()]
    for part, members in parts:
        engine = Engine("eager" if backend == "eager" else "auto")
        yield part.bind(engine, "values"), members
        engine.freeze()


class FromEstimates:
    """Analyzes the estimates in this process, as a plain solve that ended at them would."""

    def __init__(self, sweep: Sweep, whole: Stored) -> None:
        self.stored = whole.analysis
        self.analysis: Analysis | None = None
        self.failure: Exception | None = None
        self.batch_shape = sweep.problem.batch_shape
        try:
            # Bound now, so that later changes to the model do not show. No kernel is built yet.
            with torch.inference_mode(False), torch.no_grad(), expecting_solves(1):
                problem = _as_solved(sweep.problem, whole.rejected)
                self.parts = list(_bound(problem, whole, sweep.options["backend"]))
        except Exception as error:  # noqa: BLE001 - raised on reading, so the estimates are kept
            self.failure = error

    def _analysis(self, objective: Objective, members: Tensor | None) -> Analysis:
        def own(tensor: Tensor) -> Tensor:
            if members is None:
                return tensor.reshape((*self.batch_shape, *tensor.shape[1:]))
            return tensor[members]

        x = own(self.stored.x)
        named = {name: own(values) for name, values in self.stored.parameters.items()}
        return objective.analysis(objective.encode(x, named))

    def __call__(self, read: Callable[[Analysis], Any]) -> Any:
        if self.failure is not None:
            raise RuntimeError(
                "the model does not run in this process: name the field in include=, so that the "
                "workers compute it"
            ) from self.failure
        if self.analysis is None:
            found = [self._analysis(*part) for part in self.parts]
            groups = [
                Group(analysis, torch.arange(len(members), device="cpu"), members)
                for analysis, (_, members) in zip(found, self.parts, strict=True)
                if members is not None
            ]
            self.analysis = MergedAnalysis(groups) if groups else found[0]
        return read(self.analysis)


class FromSeeds:
    """Solves each shard again from its seed, since an ensemble does not follow from its mean."""

    def __init__(self, sweep: Sweep, whole: Stored) -> None:
        if sweep.options["backend"] == "cuda" and sweep.problem.device.type == "cpu":
            sweep = dataclasses.replace(sweep, options={**sweep.options, "backend": "auto"})
        self.sweep, self.stored = sweep, whole.analysis
        with contextlib.suppress(Exception):  # a model that cannot be copied is checked below
            self.sweep = dataclasses.replace(sweep, problem=copy.deepcopy(sweep.problem))

    def _analysis(self, index: int) -> Analysis:
        analysis = self.sweep.shard(index).solve()._outcome.analysis
        members = self.sweep.members(index)
        x = self.stored.x[members.start : members.stop]
        slack = torch.finfo(x.dtype).eps ** 0.4 * float(x.nan_to_num(0, 0, 0).abs().max())
        if not analysis.x.cpu().allclose(x, rtol=0, atol=slack, equal_nan=True):
            raise RuntimeError(
                f"shard {index} does not give its estimates again, so the model has changed or "
                "the workers round differently: name the field in include= to have them keep it"
            )
        return analysis

    def __call__(self, read: Callable[[Analysis], Any]) -> Any:
        return _concatenated([read(self._analysis(index)) for index in range(len(self.sweep))])


def _concatenated(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(map(_concatenated, zip(*parts, strict=True)))
    if isinstance(parts[0], dict):
        return {name: _concatenated([part[name] for part in parts]) for name in parts[0]}
    return torch.cat(list(parts))


class JoinedAnalysis(Analysis):
    """Serves each field from the shards if they hold it, and else from ``source``."""

    def __init__(self, stored: StoredAnalysis, source: Source) -> None:
        self.stored, self.source = stored, source
        self.x, self.parameters = stored.x, stored.parameters

    def _serve(self, read: Callable[[Analysis], Any]) -> Any:
        with contextlib.suppress(Unavailable):
            return read(self.stored)
        return self.source(read)

    def trajectory(self) -> Tensor:
        return self._serve(lambda analysis: analysis.trajectory())

    def stream(self) -> Iterator[Tensor]:
        held = self.x.ndim == 3 or "trajectory" in self.stored.fields
        if held or isinstance(self.source, FromSeeds):
            return super().stream()
        return self.source(lambda analysis: analysis.stream())

    def states(self, steps: Sequence[int]) -> Tensor:
        return self._serve(lambda analysis: analysis.states(steps))

    def std(self) -> Deviations:
        return self._serve(lambda analysis: analysis.std())

    def sampled_std(self, samples: int, generator: torch.Generator | None) -> Deviations:
        return self._serve(lambda analysis: analysis.sampled_std(samples, generator))

    def trajectory_std(self) -> Tensor:
        return self._serve(lambda analysis: analysis.trajectory_std())

    def covariance(self, step: int) -> Tensor:
        return self._serve(lambda analysis: analysis.covariance(step))

    def log_likelihood(self) -> Likelihood:
        return Likelihood(*self._serve(lambda analysis: analysis.valid_log_likelihood()))

    def model_error(self) -> Tensor:
        return self._serve(lambda analysis: analysis.model_error())

    def ensemble(self) -> Tensor:
        return self._serve(lambda analysis: analysis.ensemble())
