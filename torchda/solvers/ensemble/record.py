"""What a cycled ensemble leaves behind at each observation time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from torchda.solvers.ensemble.analysis import ensemble_std
from torchda.solvers.ensemble.filter_pass import FilterPass, Tables
from torchda.solvers.ensemble.methods import pass_status
from torchda.solvers.status import Status

#: About how many numbers wait to have their statistics taken together.
WAITING = 2**16


class Moments:
    """Means and standard deviations over time. Small ensembles are taken many at once."""

    def __init__(self) -> None:
        self.waiting: list[Tensor] = []
        self.parts: list[tuple[Tensor, Tensor]] = []

    def add(self, states: Tensor) -> None:
        """Take ``(rows, N, times, m)``."""
        self.waiting.append(states)
        if len(self.waiting) * states.numel() >= WAITING:
            self._flush()

    def _flush(self) -> None:
        if self.waiting:
            states = torch.cat(self.waiting, 2) if len(self.waiting) > 1 else self.waiting[0]
            self.parts.append((states.mean(1), ensemble_std(states)))
            self.waiting = []

    def tables(self) -> list[Tensor]:
        self._flush()
        return [torch.cat(column, 1) for column in zip(*self.parts, strict=True)]


def record(sweep: FilterPass, keep_ensembles: bool, progress: Callable[[int], None]) -> Tables:
    """Assimilate what remains. Each table ends at the last time, ``(rows, times, ...)``."""
    moments: dict[str, Moments] = defaultdict(Moments)
    columns: dict[str, list[Tensor]] = defaultdict(list)
    first, smoothing = sweep.done, sweep.settings.lag != 0
    for time in sweep.remaining():
        released = sweep.advance(time.step, every_step=False)
        if smoothing and released.shape[2]:
            moments["smoothed"].add(released.clone())
        prior, posterior, chi2 = sweep.analyze()
        # Copies, so that a smoother's whole window is not kept alive by a view of it.
        prior, posterior = (e.clone() if smoothing else e for e in (prior, posterior))
        moments["prior"].add(prior[:, :, None])
        moments["mean"].add(posterior[:, :, None])
        columns["chi2"].append(chi2)
        columns["alive"].append(sweep.alive)
        if keep_ensembles:
            columns["ensembles"].append(posterior)
        progress(1)
    if smoothing:
        moments["smoothed"].add(sweep.held)

    tables = {name: torch.stack(column, 1) for name, column in columns.items()}
    for name, found in moments.items():
        # Step 0 is held like any other, but is reported only if it is an observation time.
        tables[name], tables[f"{name}_std"] = (t[:, -len(sweep.times) :] for t in found.tables())
    counts = sweep.counts[:, first:]
    tables["chi2"] = (tables["chi2"] / counts.clamp(min=1)).where(counts > 0, torch.nan)
    sound = tables.pop("alive") & tables["mean"].isfinite().all(2)
    sound = sound.cumprod(1).bool()
    sweep.alive = sound[:, -1]
    failure = pass_status(sweep.dynamics.problem, sweep.alive)
    return tables | {"status": failure[:, None].where(~sound, Status.CONVERGED)}


def mask_failures(tables: Tables) -> Tables:
    """Put NaN in place of what a realization's placeholder gave after it had failed."""
    sound = tables["status"] == Status.CONVERGED
    return {
        name: table.where(sound.view(*sound.shape, *[1] * (table.ndim - 2)), torch.nan)
        if table.is_floating_point()
        else table
        for name, table in tables.items()
    }
