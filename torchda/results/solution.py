"""``Solution``, which ``solve`` returns.

The numbers come from ``lazy``. This module adds the summary, and saving by way of ``stored``.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torchda.core.extras import require
from torchda.problems.base import Problem
from torchda.results import saving
from torchda.results.disk import PathLike, require_netcdf, writable
from torchda.results.lazy import LazyResults
from torchda.results.stored import COUNTERS, Stored
from torchda.solvers.base import FinalState, Outcome
from torchda.solvers.status import Status


class Solution(LazyResults):
    """The results of a solve. Every tensor leads with the problem's batch axes.

    What is costly is computed when it is first read, from the model as it was at the solve.
    After two seconds it shows a bar, unless the solve had ``progress=False``.

    Attributes:
        cost: J, with its factor 1/2.
        status: How each member ended, as ``Status`` values.
        iterations: Trial steps, accepted or not.
        function_evaluations: Evaluations of the cost.
        jacobian_evaluations: Linearizations.
        backend: The back end that ran. It equals its name, and ``backend.reason`` says why.
        settings: The kind of problem, the solver, and the stopping options that were given.
        problem: What was solved, or ``None`` for a solution read from a file.

    Example:
        The mean of three measurements with unit errors has the standard deviation 1 / √3.

        >>> data = torch.tensor([1.0, 2.0, 6.0])
        >>> solution = da.solve(da.LeastSquares(lambda x: x - data, [0.0]), backend="eager")
        >>> print(f"{solution.x.item():.3f} ± {solution.std.item():.3f}")
        3.000 ± 0.577
    """

    @property
    def counts(self) -> dict[Status, int]:
        """How many members ended with each status that occurs."""
        counts = self.status.flatten().bincount().tolist()
        return {Status(code): count for code, count in enumerate(counts) if count}

    @property
    def advice(self) -> str:
        """A sentence for each status that occurs."""
        return "\n".join(f"{status.name}: {status.advice}" for status in self.counts)

    def save(
        self,
        path: PathLike,
        include: Collection[str] = (),
        omit: Collection[str] = (),
    ) -> None:
        """Write the results as NetCDF, atomically. ``load`` reads them back.

        ``trajectory``, ``std``, ``trajectory_std``, ``covariance``, ``model_error``, ``ensemble``,
        ``log_likelihood``, ``history``, ``observations`` and ``given`` are saved where they exist
        and are affordable, and on a grid the run from the ``background``. ``include`` names those
        to save at any cost, and ``omit`` those to leave out.
        """
        require_netcdf()
        writable(path)  # before any costly field is computed
        with self._activity("save"):
            saving.write(Stored.of(self, include, omit), path)

    def to_xarray(self, include: Collection[str] = (), omit: Collection[str] = ()) -> Any:
        """Return what ``save`` writes, as an ``xarray.Dataset``."""
        require("xarray", "files")
        with self._activity("to_xarray"):
            return saving.to_dataset(Stored.of(self, include, omit)).copy(deep=True)

    def to(
        self,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> Solution:
        """Return a solution that gives its results on another device or in another precision."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        like = self._like.new_empty(0).to(device, dtype)
        moved = Solution(
            self._outcome,
            self.batch_shape,
            self.backend,
            self.settings,
            self.problem,
            like=like,
            rejected=self._rejected,
        )
        moved._progress = self._progress
        return moved

    def __repr__(self) -> str:
        ends = ", ".join(f"{count} {status.name.lower()}" for status, count in self.counts.items())
        lines = [
            f"Solution of {self.settings['problem']}, batch shape {self.batch_shape}: {ends}",
            f"  cost: {_summary(self.cost)}",
            f"  iterations: {_summary(self.iterations)}",
        ]
        if self.substeps is not None:
            lines.append(f"  substeps: {_summary(self.substeps)}")
        lines += [f"  {name}: {_summary(value)}" for name, value in self.parameters.items()]
        if (factors := self._outcome.factors) is not None:
            lines += [
                f"  factor on {key}: {_summary(value)}" for key, value in factors.value.items()
            ]
        lines.append(f"  backend: {self.backend}")
        if coarse := int(self.step_too_coarse.sum()):
            lines.append(f"  step too coarse: {coarse} of {self.cost.numel()}")
        if flagged := int(self.implausible.sum()):
            lines.append(f"  implausible cost: {flagged} of {self.cost.numel()}")
        return "\n".join(lines)


def _summary(values: Tensor) -> str:
    values = values.detach().flatten().double()
    finite = values[values.isfinite()]
    if len(finite) < 2:
        return f"{float((finite if len(finite) else values)[0]):.6g}"
    return f"median {finite.median():.6g}, from {finite.min():.4g} to {finite.max():.4g}"


def restored(stored: Stored, problem: Problem | None = None) -> Solution:
    """Return a ``Solution`` that gives these stored results."""
    counters = {name: stored.counters[name] for name in COUNTERS}
    final = FinalState(z=stored.analysis.x, log=stored.log, **counters)
    outcome = Outcome(
        stored.analysis,
        final,
        stored.counters.get("degrees_of_freedom"),
        factors=stored.factors,
        substeps=stored.counters.get("substeps"),
        step_too_coarse=stored.counters.get("step_too_coarse"),
    )
    return Solution(
        outcome,
        stored.batch_shape,
        stored.backend,
        stored.settings,
        problem,
        rejected=stored.rejected,
    )
