"""The observations of one time as one vector: their misfits, their rejection, and their places.

``FilterPass`` makes a ``Readings`` for each analysis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchda.problems.instrument import EVERY, Instrument
from torchda.solvers.ensemble.dynamics import Dynamics, Time
from torchda.solvers.ensemble.screening import too_far


class Readings:
    """The rows of all instruments at one time, end to end, without the padding of points."""

    def __init__(self, dynamics: Dynamics, time: Time) -> None:
        self.dynamics, self.rows = dynamics, time.readings
        self._instruments = [dynamics.problem.instruments[index] for index, _ in self.rows]
        self._columns = [
            _used_columns(instrument, row)
            for instrument, (_, row) in zip(self._instruments, self.rows, strict=True)
        ]
        #: By position in ``rows``, that row alone, with gaps where observations were rejected.
        self._screened: dict[int, Instrument] = {}

    def departures(self, ensemble: Tensor, following: Tensor | None) -> list[Tensor]:
        """Return H(x) - y for each row, ``(rows, 1, N, p)``. ``following`` is one step on."""
        dynamics = self.dynamics
        return [
            dynamics.departures(
                index,
                ensemble[:, None],
                slice(row, row + 1),
                following if dynamics.sees_error(index, row) else None,
            )
            for index, row in self.rows
        ]

    def reject(self, departures: Sequence[Tensor], threshold: float) -> list[Tensor]:
        """Leave the far observations out from now on. Return which, ``(rows, p)`` for each row."""
        found = []
        for k, (instrument, (_, row)) in enumerate(zip(self._instruments, self.rows, strict=True)):
            alone = instrument.take_rows([row])
            far = too_far(alone, departures[k], threshold)
            if far.any():
                self._screened[k] = replace(alone, values=alone.values.where(~far, torch.nan))
            found.append(far[:, 0])
        return found

    def misfit(self, departures: Sequence[Tensor], screened: bool = True) -> Tensor:
        """Return the whitened ``departures``, ``(rows, N, p)``. They are zero at gaps."""
        parts = []
        for k, (instrument, (_, row)) in enumerate(zip(self._instruments, self.rows, strict=True)):
            times = slice(row, row + 1)
            if screened and k in self._screened:
                instrument, times = self._screened[k], EVERY
            parts.append(instrument.weighting(None, times)[0](departures[k])[:, 0])
        return self._joined(parts)

    def positions(self, fixed: Sequence[Tensor | None]) -> Tensor:
        """Return where the observations lie, ``(p, dimensions)``.

        ``fixed`` has the positions of each instrument's columns, or ``None`` if they move.
        """
        parts = []
        for instrument, (index, row) in zip(self._instruments, self.rows, strict=True):
            columns = fixed[index]
            if columns is None:
                assert instrument.positions is not None
                columns = instrument.positions[row].double()
            parts.append(columns.T)
        return self._joined(parts).T

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        pairs = zip(parts, self._columns, strict=True)
        used = [part if columns is None else part[..., columns] for part, columns in pairs]
        return torch.cat(used, -1) if len(used) > 1 else used[0]


def _used_columns(instrument: Instrument, row: int) -> Tensor | None:
    """Return the points of a row that have a value, so that no draw depends on the packing."""
    if instrument.positions is None:
        return None
    used = (~instrument.values[:, row].isnan().all(0)).nonzero()[:, 0]
    return used if len(used) else used.new_zeros(1)
