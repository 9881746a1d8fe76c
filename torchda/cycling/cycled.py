"""What ``cycle`` returns, and how it goes on."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchda import diagnostics
from torchda.core.progress import Progress
from torchda.core.tensors import as_count, as_real
from torchda.cycling.windows import Windows, extended, slide
from torchda.engine import Backend, Engine, Workload
from torchda.models.integrator import flat_state
from torchda.observations import Observations
from torchda.problems.analysis import Unavailable
from torchda.problems.window import Window
from torchda.solvers.base import Run
from torchda.solvers.ensemble.dynamics import Dynamics, schedule
from torchda.solvers.ensemble.methods import EnsembleMethod
from torchda.solvers.ensemble.record import blanked, record
from torchda.solvers.ensemble.sweep import Carry, FilterPass, Tables, assimilate
from torchda.solvers.status import ConvergenceWarning, Status, expected_ends
from torchda.solvers.stopping import Limits

ESTIMATES = ("mean", "prior", "smoothed")
_LOST = (
    "The ensemble stopped being finite, and its results are NaN from then on: check the background "
    "and the data, or use a smaller time step or less inflation."
)


@dataclass(frozen=True)
class Plan:
    """The checked arguments of ``cycle``."""

    scheme: EnsembleMethod | Windows
    limits: Limits
    backend: str
    keep_ensembles: bool
    differentiable: bool
    progress: bool | None

    @contextlib.contextmanager
    def mode(self) -> Iterator[None]:
        """Record gradients if they were asked for, unless the caller has since turned them off."""
        wanted = self.differentiable and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            yield

    def dynamics(self, problem: Window, steps: int, times: int) -> Dynamics:
        """Prepare the model for ``steps`` more steps, and ``times`` more observation times."""
        scheme, engine = self.scheme, Engine(self.backend)
        if isinstance(scheme, Windows):
            calls = max(1, steps * scheme.length // scheme.shift)
            return Dynamics(problem, engine, Workload(problem.count, calls, min(problem.n, 10)))
        lag = scheme.settings().lag
        whole = lag is None or self.keep_ensembles or torch.is_grad_enabled()
        held = 1 + (times if whole else min(lag or 0, times))
        return scheme.dynamics(problem, engine, steps, held, torch.is_grad_enabled())

    def follow(self, problem: Window, carry: Carry, earlier: Tables) -> Cycled:
        """Assimilate the times that ``carry`` has not seen, and join them to ``earlier``."""
        times, scheme = schedule(problem), self.scheme
        steps, count = [time.step for time in times], len(times) - carry.done
        with self.mode(), Progress(count, self.progress, "cycle") as bar:
            dynamics = self.dynamics(problem, steps[-1] - carry.steps[-1], count)
            if isinstance(scheme, Windows):
                run = Run(dynamics.engine, self.limits, history=False)
                tables, carry = slide(scheme, dynamics, carry, run, bar)
            else:
                settings, keep = scheme.settings(), self.keep_ensembles
                tables, carry = assimilate(
                    settings, dynamics, carry, lambda sweep: record(sweep, keep, bar)
                )
            for name, old in earlier.items():
                kept = old[:, : len(steps) - tables[name].shape[1]]
                tables[name] = torch.cat([kept, tables[name]], 1)
            if not isinstance(scheme, Windows):
                tables = blanked(tables)
            misses = [_departures(dynamics, tables[name], steps) for name in ("prior", "mean")]
        result = Cycled(self, problem, steps, tables, misses, carry, dynamics.engine.backend)
        self._warn(result)
        return result

    def _warn(self, result: Cycled) -> None:
        expected = expected_ends(self.limits.max_iterations is not None)
        lines = []
        for status in set(map(Status, result.statuses.unique().tolist())) - expected:
            count = int((result.statuses == status).any(-1).sum())
            advice = status.advice if isinstance(self.scheme, Windows) else _LOST
            lines.append(f"{count} of {result.problem.count} members had {status.name}: {advice}")
        if lines:
            warnings.warn("\n  ".join(sorted(lines)), ConvergenceWarning, stacklevel=4)


def _departures(dynamics: Dynamics, states: Tensor, steps: list[int]) -> list[Tensor]:
    """Return y - H(x) for each instrument, in the order of its rows."""
    place, found = {step: k for k, step in enumerate(steps)}, []
    sample = dynamics.placeholder
    for index, instrument in enumerate(dynamics.problem.instruments):
        at = states[:, [place[step] for step in instrument.steps]]
        finite = at.isfinite().all(2, keepdim=True)
        predicted = dynamics.predict(index, at.where(finite, sample), instrument.steps)
        found.append((instrument.values - predicted).where(finite, torch.nan))
    return found


class Cycled:
    """The results of ``cycle``, at the K steps that have observations.

    Every tensor leads with the problem's batch axes.

    Attributes:
        steps: Those K model steps, in order.
        backend: The back end that ran the model.
        problem: The record so far.
    """

    def __init__(
        self,
        plan: Plan,
        problem: Window,
        steps: list[int],
        tables: Tables,
        departures: Sequence[list[Tensor]],
        carry: Carry,
        backend: Backend,
    ) -> None:
        self._plan, self._tables, self._departures, self._carry = plan, tables, departures, carry
        self.problem, self.steps, self.backend = problem, steps, backend
        self.batch_shape = problem.batch_shape

    def _shaped(self, tensor: Tensor) -> Tensor:
        return tensor.reshape((*self.batch_shape, *tensor.shape[1:]))

    def _table(self, name: str) -> Tensor:
        if name.startswith("smoothed") and "smoothed" not in self._tables:
            name = name.replace("smoothed", "mean")
        if name not in self._tables:
            raise Unavailable("a variational solver keeps no ensemble, and so no spread")
        return self._shaped(self._tables[name])

    def _state(self, name: str) -> Tensor:
        return self._table(name)[..., : self.problem.n]

    @property
    def times(self) -> Tensor:
        """The model time of each of ``steps``, ``(K,)``."""
        steps = torch.tensor(self.steps, dtype=torch.float64, device=self.problem.device)
        return self.problem.time(steps)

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
        return self.problem.estimate.unpack(self._table("mean")[..., self.problem.n :])

    @property
    def parameter_std(self) -> dict[str, Tensor]:
        """The ensemble's standard deviation about ``parameters``."""
        return self.problem.estimate.unpack(self._table("mean_std")[..., self.problem.n :])

    @property
    def ensemble(self) -> Tensor:
        """The ensemble after the last analysis, ``(..., N, n)``."""
        held, alive = self._carry.held, self._carry.alive
        if held is None or alive is None:
            raise Unavailable("a variational solver keeps no ensemble")
        return self._shaped(held[:, :, -1, : self.problem.n].where(alive[:, None, None], torch.nan))

    @property
    def ensembles(self) -> Tensor:
        """The ensemble after every analysis, ``(..., N, K, n)``."""
        if "ensembles" not in self._tables:
            raise Unavailable("the ensembles were not kept: pass keep_ensembles=True to cycle")
        return self._state("ensembles").transpose(-3, -2)

    @property
    def statuses(self) -> Tensor:
        """How each analysis ended, as ``Status`` values, ``(..., K)``."""
        return self._table("status")

    @property
    def status(self) -> Tensor:
        """The first of ``statuses`` that is not ``CONVERGED``, if there is one."""
        first = (self.statuses != Status.CONVERGED).byte().argmax(-1, keepdim=True)
        return self.statuses.gather(-1, first).squeeze(-1)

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

    def _by_instrument(self, which: int) -> Any:
        shaped = [self._shaped(tensor) for tensor in self._departures[which]]
        return shaped[0] if len(shaped) == 1 else shaped

    @property
    def innovations(self) -> Any:
        """y - H(``prior``), shaped like the observed values; a list for several instruments."""
        return self._by_instrument(0)

    @property
    def residuals(self) -> Any:
        """y - H(``mean``), laid out as ``innovations``."""
        return self._by_instrument(1)

    def innovation_statistics(
        self, burn_in: int = 0, instrument: int = 0
    ) -> diagnostics.InnovationStatistics:
        """Sum up one instrument's innovations, without the first ``burn_in`` observation times."""
        count = len(self.problem.instruments)
        if as_count(instrument, "instrument") >= count:
            raise ValueError(f"instrument is {instrument}, but there are {count}")
        steps, first = self.problem.instruments[instrument].steps, self.steps[self._after(burn_in)]
        rows = [r for r in sorted(range(len(steps)), key=steps.__getitem__) if steps[r] >= first]
        before, after = (self._shaped(side[instrument][:, rows]) for side in self._departures)
        return diagnostics.innovation_statistics(before, after)

    def _after(self, burn_in: int) -> int:
        if as_count(burn_in, "burn_in") >= len(self.steps):
            raise ValueError(f"burn_in is {burn_in}, but there are {len(self.steps)} times")
        return int(burn_in)

    def _true(self, truth: Any) -> Tensor:
        states = flat_state(as_real(truth, "truth"), self.problem.state_shape, "truth")
        whole = states.ndim > 1 and states.shape[-2] > self.steps[-1]
        return states[..., self.steps, :] if whole else states

    def rmse(self, truth: Any, of: str = "mean") -> Tensor:
        """Return the error of ``"mean"``, ``"prior"`` or ``"smoothed"`` at each time, ``(..., K)``.

        ``truth`` has every step from 0 on, ``(..., T + 1, n)``, or only ``steps``, ``(..., K, n)``.
        """
        if of not in ESTIMATES:
            raise ValueError(f"of must be one of {ESTIMATES}, but it is {of!r}")
        return diagnostics.rmse(self._state(of), self._true(truth))

    def rank_histogram(self, truth: Any, burn_in: int = 0) -> Tensor:
        """Count the ranks of the truth in ``ensembles``, ``(..., N + 1)``."""
        first = self._after(burn_in)
        later = self.ensembles[..., first:, :], self._true(truth)[..., first:, :]
        return diagnostics.rank_histogram(*later)

    def forecast_ensemble(self, steps: int) -> Tensor:
        """Run ``ensemble`` on, with model errors, and return ``(..., N, steps + 1, n)``."""
        scheme, later = self._plan.scheme, self._later(steps)
        if isinstance(scheme, Windows):
            raise Unavailable("a variational solver keeps no ensemble: use forecast")
        with self._plan.mode():
            engine, size = Engine(self._plan.backend), len(later)
            dynamics = scheme.dynamics(self.problem, engine, size, size, torch.is_grad_enabled())

            def run(sweep: FilterPass) -> Tables:
                states = sweep.forecast(later)[..., : self.problem.n]
                return {"states": states.where(sweep.alive[:, None, None, None], torch.nan)}

            tables, _ = assimilate(scheme.settings(), dynamics, self._carry, run)
        return self._shaped(tables["states"])

    def forecast(self, steps: int) -> Tensor:
        """Return the mean forecast from the last analysis, ``(..., steps + 1, n)``."""
        if not isinstance(self._plan.scheme, Windows):
            return self.forecast_ensemble(steps).mean(-3)
        later, problem = self._later(steps), self.problem
        with self._plan.mode():
            work = Workload(problem.count, len(later), 0, evaluations=1)
            dynamics = Dynamics(problem, Engine(self._plan.backend), work)
            states = dynamics.run(self._tables["mean"][:, -1:], later[0], later)
        return self._shaped(states[:, 0, :, : problem.n])

    def _later(self, steps: int) -> range:
        return range(self.steps[-1], self.steps[-1] + as_count(steps, "steps") + 1)

    def resume(self, observations: Observations | Sequence[Observations | None]) -> Cycled:
        """Go on with later observations, and return what one run over all of them would give.

        Their steps count from the record's start. They come from the same instruments, in the same
        order, with ``None`` for one that has nothing new. This object is not changed.
        """
        return self._plan.follow(extended(self.problem, observations), self._carry, self._tables)

    def detach(self) -> Cycled:
        """Return the results with no gradient: a backward pass after ``resume`` ends here."""
        cut = copy.copy(self)
        cut._tables = {name: table.detach() for name, table in self._tables.items()}
        cut._departures = [[tensor.detach() for tensor in side] for side in self._departures]
        cut._carry = self._carry.map(Tensor.detach)
        return cut

    def __repr__(self) -> str:
        scheme, counts = self._plan.scheme, self.status.flatten().bincount().tolist()
        name = type(scheme.solver if isinstance(scheme, Windows) else scheme).__name__
        ends = ", ".join(f"{n} {Status(code).name.lower()}" for code, n in enumerate(counts) if n)
        return (
            f"Cycled {name}, batch shape {self.batch_shape}: {ends}\n"
            f"  {len(self.steps)} observation times, to step {self.steps[-1]}\n"
            f"  mean χ² per observation: {self.chi2.detach().nanmean():.3g}\n"
            f"  backend: {self.backend}"
        )
