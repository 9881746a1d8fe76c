"""Drives a ``FilterPass`` for ``cycle``, and tabulates its statistics at each observation time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from torchda.solvers.ensemble.analysis import ensemble_std
from torchda.solvers.ensemble.filter_pass import FilterPass, Tables
from torchda.solvers.ensemble.methods import pass_status
from torchda.solvers.ensemble.screening import rejected_key
from torchda.solvers.status import Status

#: About how many numbers are buffered before their statistics are taken in one call.
BUFFER_ENTRIES = 2**16
DEVIANCE = "deviance"


class Moments:
    """Means and standard deviations over time. Small ensembles are taken many at once."""

    def __init__(self) -> None:
        self.buffer: list[Tensor] = []
        self.parts: list[tuple[Tensor, Tensor]] = []

    def add(self, states: Tensor) -> None:
        """Take ``(rows, N, times, m)``."""
        self.buffer.append(states)
        if len(self.buffer) * states.numel() >= BUFFER_ENTRIES:
            self._flush()

    def _flush(self) -> None:
        if self.buffer:
            states = torch.cat(self.buffer, 2) if len(self.buffer) > 1 else self.buffer[0]
            self.parts.append((states.mean(1), ensemble_std(states)))
            self.buffer = []

    def last(self, times: int) -> list[Tensor]:
        """Return the last means and standard deviations, each ``(rows, times, m)``."""
        self._flush()
        return [torch.cat(column, 1)[:, -times:] for column in zip(*self.parts, strict=True)]


class Determinants:
    """log det(I + Yᵀ Y) over time, taken many at once."""

    def __init__(self) -> None:
        self.buffer: list[Tensor] = []
        self.parts: list[Tensor] = []

    def add(self, factors: Tensor) -> None:
        """Take the factors of an ``Innovation``."""
        if self.buffer and factors.shape != self.buffer[0].shape:
            self._flush()
        self.buffer.append(factors)
        if len(self.buffer) * factors.numel() >= BUFFER_ENTRIES:
            self._flush()

    def _flush(self) -> None:
        if self.buffer:
            self.parts.append(torch.stack(self.buffer, 1).log().sum(2))
            self.buffer = []

    def table(self) -> Tensor:
        """Return ``(rows, times)``."""
        self._flush()
        return torch.cat(self.parts, 1)


def record(
    filter_pass: FilterPass,
    stop: int,
    keep_ensembles: bool,
    progress: Callable[[int], None],
    likelihood: bool = False,
) -> Tables:
    """Assimilate until ``stop`` times are done. Each table ends there, ``(rows, times, ...)``.

    With ``likelihood``, the table ``DEVIANCE`` has χ² + log det(I + Yᵀ Y).
    """
    determinants = Determinants()
    moments: dict[str, Moments] = defaultdict(Moments)
    columns: dict[str, list[Tensor]] = defaultdict(list)
    counts = filter_pass.used[:, filter_pass.done : stop]  # a view, which each analysis updates
    smoothing = filter_pass.settings.lag != 0
    for time in filter_pass.times[filter_pass.done : stop]:
        released = filter_pass.advance(time.step, every_step=False)
        if smoothing and released.shape[2]:
            moments["smoothed"].add(released.clone())
        prior, posterior, chi2, factors = filter_pass.analyze()
        if likelihood:
            determinants.add(factors)
        # Copies, so that a smoother's whole window is not kept alive by a view of it.
        prior, posterior = (e.clone() if smoothing else e for e in (prior, posterior))
        moments["prior"].add(prior[:, :, None])
        moments["mean"].add(posterior[:, :, None])
        columns["chi2"].append(chi2)
        columns["alive"].append(filter_pass.alive)
        if filter_pass.settings.adaptive:
            columns["inflation"].append(filter_pass.learned_inflation(filter_pass.done - 1))
        if keep_ensembles:
            columns["ensembles"].append(posterior)
        progress(1)
    if smoothing:
        moments["smoothed"].add(filter_pass.held)

    tables = {name: torch.stack(column, 1) for name, column in columns.items()}
    for name, found in moments.items():
        # Step 0 is held like any other, but is reported only if it is an observation time.
        tables[name], tables[f"{name}_std"] = found.last(stop)
    if likelihood:
        tables[DEVIANCE] = tables["chi2"] + determinants.table()
    tables["chi2"] = (tables["chi2"] / counts.clamp(min=1)).where(counts > 0, torch.nan)
    # A realization stays failed from the first time at which it is not finite.
    finite = (tables.pop("alive") & tables["mean"].isfinite().all(2)).cumprod(1).bool()
    filter_pass.alive = finite[:, -1]
    failure = pass_status(filter_pass.dynamics.problem, filter_pass.alive)
    tables["status"] = failure[:, None].where(~finite, Status.CONVERGED)
    return tables | _rejections(filter_pass)


def _rejections(filter_pass: FilterPass) -> Tables:
    """Return what the pass has rejected, ``(rows, S, p)`` for each instrument that it has read."""
    problem, tables = filter_pass.dynamics.problem, {}
    for (index, row), far in filter_pass.rejected.items():
        if (key := rejected_key(index)) not in tables:
            tables[key] = far.new_zeros(problem.count, *problem.instruments[index].values.shape[1:])
        tables[key][:, row] = far
    return tables


def mask_failures(tables: Tables) -> Tables:
    """Put NaN in place of what a realization's placeholder gave after it had failed."""
    finite = tables["status"] == Status.CONVERGED
    return tables | {
        name: table.where(finite.view(*finite.shape, *[1] * (table.ndim - 2)), torch.nan)
        for name, table in tables.items()
        if table.is_floating_point()
    }
