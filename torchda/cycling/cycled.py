"""``Cycled``, which forecasts from the results of ``cycle``, resumes the run, and stores it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchda.core.extras import require
from torchda.core.tensors import as_count
from torchda.cycling import dataset, state, storing
from torchda.cycling.extension import extended, with_future_inputs
from torchda.cycling.instruments import with_positions
from torchda.cycling.outline import Outline
from torchda.cycling.plan import Plan, Results
from torchda.cycling.run_results import RunResults
from torchda.cycling.supplied import spelled
from torchda.cycling.windows import Windows
from torchda.engine import Engine, Workload
from torchda.observations import Observations
from torchda.problems.analysis import Unavailable
from torchda.problems.description import describe, rebuild
from torchda.problems.window import Window
from torchda.results.disk import PathLike, require_netcdf, writable, write_netcdf
from torchda.results.gridded import on_grid
from torchda.solvers.ensemble.dynamics import Dynamics
from torchda.solvers.ensemble.filter_pass import FilterPass, Tables, assimilate
from torchda.solvers.status import Status

OWN_ATTRIBUTES = {"_plan", "_results", "_description", "steps", "backend", "problem", "batch_shape"}


class Cycled(RunResults):
    """The results of ``cycle``, at the K steps that have observations.

    Every tensor leads with the problem's batch axes. ``save`` keeps it as NetCDF. It can also be
    pickled if the model can, and later releases load either.

    Attributes:
        steps: Those K model steps, in order. A time between two steps counts at the earlier.
        backend: The back end that ran the model.
    """

    def __init__(self, plan: Plan, results: Results, problem: Window) -> None:
        self._plan, self._results = plan, results
        self.steps, self.backend = results.steps, results.backend
        self.problem, self.batch_shape = problem, problem.batch_shape

    def _added(self) -> dict[str, Any]:
        """Return the attributes that the user has set."""
        return {k: v for k, v in vars(self).items() if k not in (*OWN_ATTRIBUTES, "_file")}

    def __getstate__(self) -> state.State:
        if self._file is not None:
            return {"file": self._file.dataset, "added": self._added()}
        saved = state.encode(self._plan, self._results, describe(self.problem))
        return saved | {"added": self._added()}

    def __setstate__(self, saved: state.State) -> None:
        if "file" in saved:
            self._take(storing.contents_of(saved["file"], "the pickle", {}, check=False))
            vars(self).update(saved["added"])
            return
        saved = state.migrated(saved)
        self._plan, self._results, self._description = state.decode(saved)
        self.steps, self.backend = self._results.steps, self._results.backend
        self.batch_shape = self._description["attributes"]["batch_shape"]
        vars(self).update(saved["added"])

    @functools.cached_property
    def problem(self) -> Window:
        """The record so far, or ``None`` if the run was loaded with no model."""
        # Not built in __setstate__, where a model that refers to this run is still incomplete.
        return rebuild(self._description)

    def _require_model(self, action: str) -> None:
        if self._file is not None:
            call = spelled(self._file.dataset.attrs["supplied"].split())
            raise ValueError(f"{action} needs the model, which was not loaded: call {call}")

    def forecast_ensemble(self, steps: int, *, inputs: Any = None) -> Tensor:
        """Run ``ensemble`` on, with model errors, and return ``(..., N, steps + 1, n)``.

        ``inputs`` is as for ``forecast``.
        """
        scheme, later = self._plan.filter, self._forecast_steps(steps)
        if scheme is None:
            raise Unavailable("a variational solver keeps no ensemble: use forecast")
        problem = with_future_inputs(self.problem, later, inputs)
        with self._plan.grad_mode():
            engine, size = Engine(self._plan.backend), len(later)
            dynamics = scheme.dynamics(problem, engine, size, size, torch.is_grad_enabled())

            def run(filter_pass: FilterPass) -> Tables:
                states = filter_pass.forecast(later)[..., : self.problem.n]
                return {"states": states.where(filter_pass.alive[:, None, None, None], torch.nan)}

            tables, _ = assimilate(scheme.settings(), dynamics, self._results.carry, run)
        return self._shaped(tables["states"])

    def forecast(self, steps: int, *, inputs: Any = None) -> Tensor:
        """Return the mean forecast from the last analysis, ``(..., steps + 1, n)``.

        Row 0 of ``inputs``, ``(..., steps or 1, m)``, holds from the last analysis on. Without
        them, the record's own inputs must reach far enough.
        """
        if not isinstance(self._plan.scheme, Windows):
            return self.forecast_ensemble(steps, inputs=inputs).mean(-3)
        later = self._forecast_steps(steps)
        problem = with_future_inputs(self.problem, later, inputs)
        with self._plan.grad_mode():
            work = Workload(problem.count, len(later), 0, evaluations=1)
            dynamics = Dynamics(problem, Engine(self._plan.backend), work)
            states = dynamics.run(self._results.tables["mean"][:, -1:], later[0], later)
        return self._shaped(states[:, 0, :, : problem.n])

    def _forecast_steps(self, steps: int) -> range:
        self._require_model("a forecast")
        return range(self.steps[-1], self.steps[-1] + as_count(steps, "steps") + 1)

    def resume(
        self, observations: Observations | Sequence[Observations | None], *, inputs: Any = None
    ) -> Cycled:
        """Go on with later observations, and return what one run over all of them would give.

        Their steps count from the record's start. They come from the same instruments, in the same
        order, with ``None`` for one that has nothing new. Their errors, their loss and an operator
        that is a function apply to the new rows alone. This object is not changed.

        ``inputs`` are the rows that follow the record's, or the whole table from step 0. They are
        not needed if the record's reach far enough.
        """
        self._require_model("resume")
        plan, earlier = self._plan, self._results
        problem, sources, first = extended(
            self.problem, observations, inputs, earlier.sources, earlier.tables["mean"]
        )
        if added := sources[len(earlier.sources) :]:
            plan = replace(plan, scheme=with_positions(plan.scheme, self.problem, added))
        results = plan.run(problem, earlier.carry_before(first), earlier)
        return Cycled(plan, results._replace(sources=sources), problem)

    def detach(self) -> Cycled:
        """Return the results with no gradient: a backward pass after ``resume`` ends here."""
        if self._file is not None:
            return self
        results = self._results._replace(
            tables={name: table.detach() for name, table in self._results.tables.items()},
            innovations=[tensor.detach() for tensor in self._results.innovations],
            residuals=[tensor.detach() for tensor in self._results.residuals],
            carry=self._results.carry.map(Tensor.detach),
            restarts=tuple(carry.map(Tensor.detach) for carry in self._results.restarts),
        )
        return Cycled(self._plan, results, self.problem)

    def _outline(self) -> Outline:
        with self._activity("observations"):
            return Outline.of(self._plan, self._results, self.problem)

    def _whole_dataset(self) -> Any:
        """Return the results, with all that is needed to go on."""
        outline = self._outline()
        with self._activity("encoding"):
            whole = storing.with_state(
                self._dataset(outline),
                self._plan,
                self._results,
                self.problem,
                outline,
                self._added(),
            )
            return on_grid(whole, self.grid)

    def _dataset(self, outline: Outline) -> Any:
        tables = {name: getattr(self, name, None) for name in dataset.BY_INSTRUMENT}
        return dataset.to_dataset(self._plan, self._results, outline, tables)

    def to_xarray(self) -> Any:
        """Return the results as an ``xarray.Dataset``, whose axis ``time`` has the K analyses."""
        require("xarray", "files")
        with self._activity("to_xarray"):
            outline = self._outline() if self._file is None else self._file.outline
            return on_grid(self._dataset(outline), self.grid).copy(deep=True)

    def save(self, path: PathLike) -> None:
        """Write the results, and all that is needed to go on, as NetCDF, atomically.

        The file holds no pickle and no code, so ``load`` asks for the model. After two seconds a
        bar shows, unless the run had ``progress=False``.
        """
        require_netcdf()
        writable(path)
        with self._activity("save"):
            whole = self._whole_dataset() if self._file is None else self._file.dataset
            with self._activity("writing"):
                write_netcdf(whole, path)

    @classmethod
    def load(cls, path: PathLike, model: Any = None, *, check: bool = True, **objects: Any) -> Self:
        """Read a file that ``save`` wrote. Given its model, the run goes on as if never stopped.

        Args:
            path: The file. With nothing else, the results can be read but not continued.
            model: The run's model.
            check: Whether to refuse a model or another object that acts otherwise than it did.
            **objects: Any other function or object of your own that the run had, by the name of
                its argument, such as ``operator``, ``background_cov`` or ``method``. An error lists
                those that are needed.

        Example:
            >>> observations = da.Observations([[2.0], [2.0]], steps=[1, 2], cov=1.0)
            >>> problem = da.StrongConstraint(lambda x: x, observations, [0.0], 1.0)
            >>> da.cycle(problem, da.EnKF(10)).save("run.nc")
            >>> run = da.Cycled.load("run.nc", lambda x: x)
            >>> run.resume(da.Observations([[2.0]], steps=[3], cov=1.0)).steps
            [1, 2, 3]
        """
        run = object.__new__(cls)
        run._take(storing.read(path, ({} if model is None else {"model": model}) | objects, check))
        return run

    def _take(self, file: storing.Contents) -> None:
        vars(self).update({k: v for k, v in file.added.items() if not hasattr(type(self), k)})
        self._plan, self._results = file.plan, file.results
        self.steps, self.backend = file.results.steps, file.results.backend
        self.batch_shape = file.outline.batch_shape
        vars(self).update(problem=file.problem, _file=file if file.problem is None else None)

    def __repr__(self) -> str:
        counts = self.status.flatten().bincount().tolist()
        name = type(self._plan.method).__name__ if self._file is None else self._file.outline.method
        ends = ", ".join(f"{n} {Status(code).name.lower()}" for code, n in enumerate(counts) if n)
        since = self.lost_since[self.lost_since >= 0]
        lost = f"; lost track from step {int(since.min())}" if len(since) else ""
        return (
            f"Cycled {name}, batch shape {self.batch_shape}: {ends}\n"
            f"  {len(self.steps)} observation times, to step {self.steps[-1]}\n"
            f"  mean χ² per observation: {self.chi2.detach().nanmean():.3g}{lost}\n"
            f"  backend: {self.backend}"
        )
