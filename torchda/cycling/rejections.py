"""Gather what ``reject`` left out into the user's rows, across the pieces of a resumed run."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.problems.instrument import Instrument
from torchda.problems.window import Window
from torchda.solvers.ensemble.dynamics import measured
from torchda.solvers.ensemble.filter_pass import Tables
from torchda.solvers.ensemble.screening import rejected_key


class Rejections:
    """Collects the rejections at ``steps[done:]``, which are the times that a run assimilates."""

    def __init__(self, problem: Window, steps: Sequence[int], done: int) -> None:
        self._instruments, self.steps, self._done = measured(problem), steps, done
        none = torch.zeros((), dtype=torch.bool, device=problem.device)
        self.found = [
            none.expand(problem.count, *instrument.values.shape[1:])
            for instrument in self._instruments
        ]

    def take(self, tables: Tables) -> Tables:
        """Return a method's tables without its rejections, which are kept here."""
        rest = dict(tables)
        for index, found in enumerate(self.found):
            if rejected_key(index) in rest:
                self.found[index] = found | rest.pop(rejected_key(index))
        return rest

    def counts(self, earlier: Tensor | None) -> Tensor:
        """Return how many were rejected at each time, ``(members, K)``."""
        column = {step: k for k, step in enumerate(self.steps)}
        total = self.found[0].new_zeros(len(self.found[0]), len(column), dtype=torch.long)
        for instrument, found in zip(self._instruments, self.found, strict=True):
            where = total.new_tensor([column[step] for step in instrument.steps])
            total.index_add_(1, where, found.sum(2))
        if earlier is not None:
            total[:, : self._done] = earlier[:, : self._done]
        return total

    def in_given_rows(self, earlier: Sequence[Tensor] | None) -> list[Tensor]:
        """Return a mask for each instrument, shaped like its values. ``earlier`` has fewer rows."""
        masks = list(map(_as_given, self._instruments, self.found))
        for instrument, found, mask, old in zip(
            self._instruments, self.found, masks, earlier or (), strict=False
        ):
            steps = torch.tensor(instrument.steps, device=found.device)
            before = (steps < self.steps[self._done])[:, None].expand_as(found)
            rows = old.shape[1]
            mask[:, :rows] |= old & _as_given(instrument, before)[:, :rows]
        return masks


def _as_given(instrument: Instrument, mask: Tensor) -> Tensor:
    return instrument.in_given_rows(mask.float()) == 1  # padding comes back as NaN
