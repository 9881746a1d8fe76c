"""``Cycled``, which serves the results of ``cycle``, forecasts from them, and resumes the run."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchda import diagnostics
from torchda.core.extras import require
from torchda.core.tensors import as_count, as_real
from torchda.cycling import dataset, state, storing
from torchda.cycling.extension import extended, with_future_inputs
from torchda.cycling.instruments import parts, with_positions
from torchda.cycling.outline import Outline, method_name
from torchda.cycling.plan import Plan, Results
from torchda.cycling.tracking import with_lost_track
from torchda.cycling.windows import Windows
from torchda.engine import Engine, Workload
from torchda.grids.grid import Grid
from torchda.models.integrator import flat_state
from torchda.observations import Observations
from torchda.problems.analysis import Unavailable
from torchda.problems.description import describe, rebuild
from torchda.problems.labels import Labels
from torchda.problems.window import Window
from torchda.results.disk import PathLike, require_netcdf, writable, write_netcdf
from torchda.results.gridded import on_grid
from torchda.solvers.ensemble.dynamics import Dynamics
from torchda.solvers.ensemble.filter_pass import FilterPass, Tables, assimilate
from torchda.solvers.status import Status

ESTIMATES = ("mean", "prior", "smoothed")
OWN_ATTRIBUTES = {"_plan", "_results", "_description", "steps", "backend", "problem", "batch_shape"}


class Cycled:
    """The results of ``cycle``, at the K steps that have observations.

    Every tensor leads with the problem's batch axes. ``save`` keeps it as NetCDF. It can also be
    pickled if the model can, and later releases load either.

    Attributes:
        steps: Those K model steps, in order. A time between two steps counts at the earlier.
        backend: The back end that ran the model.
    """

    #: For a run that was loaded with no model, its file.
    _file: storing.Contents | None = None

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

    @property
    def _layout(self) -> Window | Outline:
        """What tells the sizes and the rows of the results."""
        return self.problem if self._file is None else self._file.outline

    def _require_model(self, action: str) -> None:
        if self._file is not None:
            call = ", ".join(f"{name}=..." for name in self._file.dataset.attrs["supplied"].split())
            raise ValueError(
                f"{action} needs the model, but this run was loaded with none: call load(path, "
                f"{call})"
            )

    def _shaped(self, tensor: Tensor) -> Tensor:
        return tensor.reshape((*self.batch_shape, *tensor.shape[1:]))

    def _table(self, name: str) -> Tensor:
        if name.startswith("smoothed") and "smoothed" not in self._results.tables:
            name = name.replace("smoothed", "mean")
        if name not in self._results.tables:
            if self._plan.carry_covariance:
                raise Unavailable("a covariance that is carried in low rank gives no prior_std")
            raise Unavailable(
                "a variational solver keeps no ensemble, and so no spread: pass "
                "carry_covariance=True to cycle"
            )
        return self._shaped(self._results.tables[name])

    def _state(self, name: str) -> Tensor:
        return self._table(name)[..., : self._layout.n]

    @property
    def times(self) -> Tensor:
        """The model time of each of ``steps``, ``(K,)``."""
        if self._file is not None:
            return self._file.outline.times
        steps = torch.tensor(self.steps, dtype=torch.float64, device=self.problem.device)
        return self.problem.time(steps)

    @property
    def labels(self) -> Labels:
        """What the axes mean: ``names``, ``units``, ``members``, and the ``clock`` of a file."""
        return Labels.of(self.problem) if self._file is None else self._file.outline.labels

    @property
    def grid(self) -> Grid | None:
        """Where the state's variables lie, if the problem has a grid."""
        return self._layout.grid

    @property
    def mean(self) -> Tensor:
        """The analysis, ``(..., K, n)``: the estimate when that time's observations came in."""
        return self._state("mean")

    @property
    def std(self) -> Tensor:
        """The ensemble's standard deviation about ``mean``, after inflation."""
        return self._state("mean_std")

    @property
    def prior(self) -> Tensor:
        """The forecast that each analysis started from, ``(..., K, n)``."""
        return self._state("prior")

    @property
    def prior_std(self) -> Tensor:
        """The ensemble's standard deviation about ``prior``."""
        return self._state("prior_std")

    @property
    def smoothed(self) -> Tensor:
        """The last estimate of each time, from later observations too; for a filter, ``mean``."""
        return self._state("smoothed")

    @property
    def smoothed_std(self) -> Tensor:
        """The ensemble's standard deviation about ``smoothed``."""
        return self._state("smoothed_std")

    @property
    def parameters(self) -> dict[str, Tensor]:
        """The estimated parameters after each analysis, ``(..., K, *shape)`` by name."""
        return self._layout.estimate.unpack(self._table("mean")[..., self._layout.n :])

    @property
    def parameter_std(self) -> dict[str, Tensor]:
        """The ensemble's standard deviation about ``parameters``."""
        return self._layout.estimate.unpack(self._table("mean_std")[..., self._layout.n :])

    @property
    def ensemble(self) -> Tensor:
        """The ensemble after the last analysis, ``(..., N, n)``."""
        held, alive = self._results.carry.held, self._results.carry.alive
        if held is None or alive is None:
            raise Unavailable("a variational solver keeps no ensemble")
        return self._shaped(held[:, :, -1, : self._layout.n].where(alive[:, None, None], torch.nan))

    @property
    def ensembles(self) -> Tensor:
        """The ensemble after every analysis, ``(..., N, K, n)``."""
        if "ensembles" not in self._results.tables:
            raise Unavailable("the ensembles were not kept: pass keep_ensembles=True to cycle")
        return self._state("ensembles").transpose(-3, -2)

    @property
    def lost(self) -> Tensor:
        """Whether the run had lost track at each time, ``(..., K)``, by a χ² that stayed high."""
        tables = self._results.tables
        return self._shaped(
            tables.get("lost", torch.zeros_like(tables["status"], dtype=torch.bool))
        )

    @property
    def lost_since(self) -> Tensor:
        """The first step at which the run had ``lost`` track, or -1 if it never had."""
        steps = torch.tensor(self.steps, device=self.lost.device)
        return steps[self.lost.byte().argmax(-1)].where(self.lost.any(-1), -1)

    @property
    def statuses(self) -> Tensor:
        """How each analysis ended, as ``Status`` values, ``(..., K)``."""
        return with_lost_track(self._table("status"), self.lost)

    @property
    def status(self) -> Tensor:
        """The first of ``statuses`` that is not ``CONVERGED``, if there is one.

        ``LOST_TRACK`` comes before a limit that was reached, and after a failure.
        """
        ends = self._table("status")
        first = (ends != Status.CONVERGED).byte().argmax(-1, keepdim=True)
        return with_lost_track(ends.gather(-1, first).squeeze(-1), self.lost.any(-1))

    @property
    def inflation(self) -> Tensor:
        """The factor on the anomalies after each analysis, ``(..., K)``; 1 without data."""
        if "inflation" in self._results.tables:
            return self._table("inflation")
        scheme = self._plan.scheme
        factor = getattr(
            scheme.solver if isinstance(scheme, Windows) else scheme, "inflation", None
        )
        if factor is None:
            raise Unavailable("a variational solver keeps no ensemble, and so has no inflation")
        factors = torch.full_like(self.chi2, factor).where(~self.chi2.isnan(), 1)
        return factors.where(self.mean.isfinite().all(-1), torch.nan)

    @property
    def rejected(self) -> Any:
        """Which observations ``reject`` left out, laid out as ``innovations``; or ``None``."""
        masks = self._results.rejected
        if masks is None:
            return None
        groups = parts(self._results.sources)
        shaped = [self._shaped(torch.cat([masks[i] for i in group], 1)) for group in groups]
        return shaped[0] if len(shaped) == 1 else shaped

    @property
    def spread(self) -> Tensor:
        """The root mean square of ``std`` over the state, ``(..., K)``: ideally, the error."""
        return self.std.square().mean(-1).sqrt()

    @property
    def chi2(self) -> Tensor:
        """χ² per observation, ``(..., K)``, or NaN at a gap. Its mean should be near 1.

        For an ensemble it is dᵀ (H P Hᵀ + R)⁻¹ d / p, of the innovation d; with localization only
        that matrix's diagonal counts. For a variational solver it is the window's 2 J / p.
        """
        return self._table("chi2")

    def _by_instrument(self, departures: list[Tensor]) -> Any:
        instruments: Sequence[Any] = self._layout.instruments
        pairs = zip(instruments, departures, strict=False)
        tables = [instrument.in_given_rows(table) for instrument, table in pairs]
        groups = parts(self._results.sources)
        shaped = [self._shaped(torch.cat([tables[i] for i in group], 1)) for group in groups]
        return shaped[0] if len(shaped) == 1 else shaped

    @property
    def innovations(self) -> Any:
        """y - H(``prior``), shaped like the observed values; a list for several instruments."""
        return self._by_instrument(self._results.innovations)

    @property
    def residuals(self) -> Any:
        """y - H(``mean``), laid out as ``innovations``."""
        return self._by_instrument(self._results.residuals)

    def innovation_statistics(
        self, burn_in: int = 0, instrument: int = 0
    ) -> diagnostics.InnovationStatistics:
        """Sum up one instrument's innovations, without the first ``burn_in`` observation times."""
        results, groups = self._results, parts(self._results.sources)
        if as_count(instrument, "instrument") >= len(groups):
            raise ValueError(f"instrument is {instrument}, but there are {len(groups)}")
        group = groups[instrument]
        steps = [step for index in group for step in self._layout.instruments[index].steps]
        first = self.steps[self._checked_burn_in(burn_in)]
        rows = sorted((r for r, step in enumerate(steps) if step >= first), key=steps.__getitem__)
        return diagnostics.innovation_statistics(
            self._shaped(torch.cat([results.innovations[i] for i in group], 1)[:, rows]),
            self._shaped(torch.cat([results.residuals[i] for i in group], 1)[:, rows]),
        )

    def _checked_burn_in(self, burn_in: int) -> int:
        if as_count(burn_in, "burn_in") >= len(self.steps):
            raise ValueError(f"burn_in is {burn_in}, but there are {len(self.steps)} times")
        return int(burn_in)

    def _truth_at_steps(self, truth: Any) -> Tensor:
        states = flat_state(as_real(truth, "truth"), self._layout.state_shape, "truth")
        whole = states.ndim > 1 and states.shape[-2] > self.steps[-1]
        return states[..., self.steps, :] if whole else states

    def rmse(self, truth: Any, of: str = "mean") -> Tensor:
        """Return the error of ``"mean"``, ``"prior"`` or ``"smoothed"`` at each time, ``(..., K)``.

        ``truth`` has every step from 0 on, ``(..., T + 1, n)``, or only ``steps``, ``(..., K, n)``.
        """
        if of not in ESTIMATES:
            raise ValueError(f"of must be one of {ESTIMATES}, but it is {of!r}")
        return diagnostics.rmse(self._state(of), self._truth_at_steps(truth))

    def rank_histogram(self, truth: Any, burn_in: int = 0) -> Tensor:
        """Count the ranks of the truth in ``ensembles``, ``(..., N + 1)``."""
        first = self._checked_burn_in(burn_in)
        states = self._truth_at_steps(truth)
        return diagnostics.rank_histogram(self.ensembles[..., first:, :], states[..., first:, :])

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

    def _dataset(self, outline: Outline) -> Any:
        tables = {name: getattr(self, name, None) for name in dataset.BY_INSTRUMENT}
        return dataset.to_dataset(self._plan, self._results, outline, tables)

    def to_xarray(self) -> Any:
        """Return the results as an ``xarray.Dataset``, whose axis ``time`` has the K analyses."""
        require("xarray", "files")
        held = self._file
        outline = held.outline if held else Outline.of(self._plan, self._results, self.problem)
        return on_grid(self._dataset(outline), self.grid).copy(deep=True)

    def save(self, path: PathLike) -> None:
        """Write the results, and all that is needed to go on, as NetCDF, atomically.

        The file holds no pickle and no code, so ``load`` asks for the model.
        """
        require_netcdf()
        writable(path)
        if self._file is not None:
            write_netcdf(self._file.dataset, path)
            return
        run = self._plan, self._results, self.problem
        outline = Outline.of(*run)
        whole = storing.with_state(self._dataset(outline), *run, outline, self._added())
        write_netcdf(on_grid(whole, self.grid), path)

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
        name = method_name(self._plan) if self._file is None else self._file.outline.method
        ends = ", ".join(f"{n} {Status(code).name.lower()}" for code, n in enumerate(counts) if n)
        since = self.lost_since[self.lost_since >= 0]
        lost = f"; lost track from step {int(since.min())}" if len(since) else ""
        return (
            f"Cycled {name}, batch shape {self.batch_shape}: {ends}\n"
            f"  {len(self.steps)} observation times, to step {self.steps[-1]}\n"
            f"  mean χ² per observation: {self.chi2.detach().nanmean():.3g}{lost}\n"
            f"  backend: {self.backend}"
        )
