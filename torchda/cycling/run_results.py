"""The results and diagnostics of a run: the part of ``Cycled`` that needs no model."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from torchda import diagnostics
from torchda.core.activity import activity
from torchda.core.tensors import as_count, as_real
from torchda.cycling import storing
from torchda.cycling.instruments import parts
from torchda.cycling.likelihood import ERRORS, TERMS
from torchda.cycling.outline import Outline
from torchda.cycling.plan import Plan, Results
from torchda.cycling.tracking import with_lost_track
from torchda.grids.grid import Grid
from torchda.models.arguments import flat_state
from torchda.problems.analysis import Unavailable
from torchda.problems.labels import Labels
from torchda.problems.linearized.laplace import require_gaussian
from torchda.problems.window import Window
from torchda.solvers.status import Status

ESTIMATES = ("mean", "prior", "smoothed")


class RunResults:
    """Serves a run's tables with the problem's batch axes."""

    _plan: Plan
    _results: Results
    steps: list[int]
    batch_shape: tuple[int, ...]
    problem: Any
    #: For a run that was loaded with no model, its file.
    _file: storing.Contents | None = None

    @property
    def _layout(self) -> Window | Outline:
        """What tells the sizes and the rows of the results."""
        return self.problem if self._file is None else self._file.outline

    def _activity(self, name: str) -> AbstractContextManager[None]:
        """Show a bar for slow work, unless the run had ``progress=False``."""
        return activity(name, show=self._plan.progress is not False)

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
        """The standard deviation about ``mean``, by the inflated ensemble or carried covariance."""
        return self._state("mean_std")

    @property
    def prior(self) -> Tensor:
        """The forecast that each analysis started from, ``(..., K, n)``."""
        return self._state("prior")

    @property
    def prior_std(self) -> Tensor:
        """The standard deviation about ``prior``, from the same source as ``std``."""
        return self._state("prior_std")

    @property
    def smoothed(self) -> Tensor:
        """The last estimate of each time, from later observations too; for a filter, ``mean``."""
        return self._state("smoothed")

    @property
    def smoothed_std(self) -> Tensor:
        """The standard deviation about ``smoothed``, from the same source as ``std``."""
        return self._state("smoothed_std")

    @property
    def parameters(self) -> dict[str, Tensor]:
        """The estimated parameters after each analysis, ``(..., K, *shape)`` by name."""
        return self._layout.estimate.unpack(self._table("mean")[..., self._layout.n :])

    @property
    def parameter_std(self) -> dict[str, Tensor]:
        """The standard deviation about ``parameters``, from the same source as ``std``."""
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
        factor = getattr(self._plan.method, "inflation", None)
        if factor is None:
            raise Unavailable("a variational solver keeps no ensemble, and so has no inflation")
        factors = torch.full_like(self.chi2, factor).where(~self.chi2.isnan(), 1)
        return factors.where(self.mean.isfinite().all(-1), torch.nan)

    @property
    def rejected(self) -> Any:
        """Which observations ``reject`` left out, laid out as ``innovations``; or ``None``."""
        masks = self._results.rejected
        return None if masks is None else self._joined(masks)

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

    def _find_likelihood(self) -> None:
        """Add the tables of the likelihood, by running the record again if the run lacks them."""
        results = self._results
        if TERMS in results.tables:
            return
        if self._file is not None:
            raise Unavailable(
                "this run was saved without log_likelihood: load it with its model, or read "
                "run.log_likelihood before saving"
            )
        require_gaussian(self.problem.instruments)
        if not results.restarts or results.restarts[0].done:
            raise Unavailable(
                "this run is from an earlier release, which kept no log_likelihood: cycle over "
                "the whole record again"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run has given them
            again = self._plan.run(self.problem, results.restarts[0], likelihood=True).tables
        old = results.tables["mean"].detach()
        slack = torch.finfo(old.dtype).eps ** 0.25 * float(old.nan_to_num(0, 0, 0).abs().max())
        if not again["mean"].allclose(old, rtol=0, atol=slack, equal_nan=True):
            raise RuntimeError(
                "log_likelihood runs the record again, but that gave other analyses, so the model "
                "has changed: read it before changing the model"
            )
        added = {name: again[name] for name in (TERMS, ERRORS) if name in again}
        self._results = results._replace(tables=results.tables | added)

    @property
    def log_likelihood_terms(self) -> Tensor:
        """The log density of each time's observations given the earlier ones, ``(..., K)``.

        A window of several times has one term, at the last. A time with no data has 0.
        """
        self._find_likelihood()
        return self._table(TERMS)

    @property
    def log_likelihood(self) -> Tensor:
        """The innovations' log likelihood: the sum of ``log_likelihood_terms``.

        With localization, the innovations of one time count as independent. It is NaN for a member
        that failed, or that ends with an undetermined unknown.
        """
        undetermined = self._table("status")[..., -1] == Status.SINGULAR
        return self.log_likelihood_terms.sum(-1).masked_fill(undetermined, torch.nan)

    @property
    def log_likelihood_error(self) -> Tensor:
        """A bound on the standard error that estimated determinants give ``log_likelihood``."""
        total = self.log_likelihood.detach()
        zero = torch.zeros_like(total).masked_fill(total.isnan(), torch.nan)
        return zero + self._table(ERRORS).sum(-1) if ERRORS in self._results.tables else zero

    def _by_instrument(self, departures: list[Tensor]) -> Any:
        instruments: Sequence[Any] = self._layout.instruments
        pairs = zip(instruments, departures, strict=False)
        return self._joined([instrument.in_given_rows(table) for instrument, table in pairs])

    def _joined(self, tables: list[Tensor]) -> Any:
        """Join the parts of each of the user's instruments. Several instruments give a list."""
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
