"""What reading a run's results takes of its problem. A run that is loaded with no model has this.

It has the names of a ``Window``, so that ``Cycled`` reads either in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.parameters import NamedTensors
from torchda.core.tensors import widen
from torchda.cycling.plan import Plan, Results
from torchda.grids.grid import Grid
from torchda.problems.instrument import Instrument
from torchda.problems.labels import Labels
from torchda.problems.window import Window
from torchda.results.measured import Measured, measured_along
from torchda.results.points import Points, points_of


class Rows(NamedTuple):
    """An instrument's rows, and where the user's values lie among them."""

    steps: list[int]
    #: ``(members or 1, S, p)`` as the user gave them: an index into the flat rows, or -1.
    places: Tensor | None

    @classmethod
    def of(cls, instrument: Instrument) -> Rows:
        """Find the places by passing their numbers through the instrument."""
        shape, device = instrument.values.shape[1:], instrument.values.device
        numbers = torch.arange(shape.numel(), dtype=torch.float64, device=device).view(shape)
        numbers = numbers.expand(1 if instrument.places is None else len(instrument.places), -1, -1)
        places = instrument.in_given_rows(numbers)
        kept = None if places is numbers else places.nan_to_num(-1).long()
        return cls(list(instrument.steps), kept)

    def in_given_rows(self, table: Tensor) -> Tensor:
        """Do what the instrument's method of this name does."""
        if self.places is None:
            return table
        index = widen(self.places, len(table))
        found = table.flatten(1).gather(1, index.flatten(1).clamp(min=0)).view(index.shape)
        return found.masked_fill(index < 0, torch.nan if found.is_floating_point() else 0)


@dataclass(frozen=True)
class Outline:
    """The sizes, labels and observations of a run's record."""

    method: str  #: the name of its class
    batch_shape: tuple[int, ...]
    n: int
    shapes: dict[str, tuple[int, ...]]  #: of the estimated parameters
    times: Tensor  #: the model time of each analysis
    labels: Labels
    instruments: list[Rows]
    measured: Measured | None
    points: Points | None

    @classmethod
    def of(cls, plan: Plan, results: Results, problem: Window) -> Outline:
        steps = torch.tensor(results.steps, dtype=torch.float64, device="cpu")
        given = problem.instruments[: len(problem.observations)]
        return cls(
            method=type(plan.method).__name__,
            batch_shape=tuple(problem.batch_shape),
            n=problem.n,
            shapes={name: tuple(p.shape) for name, p in problem.estimate.named.items()},
            times=problem.time(steps),
            labels=Labels.of(problem),
            instruments=[Rows.of(instrument) for instrument in given],
            measured=measured_in_run(problem, results),
            points=points_of(problem, results.rejected),
        )

    @property
    def state_shape(self) -> tuple[int, ...] | None:
        return self.labels.state_shape

    @property
    def grid(self) -> Grid | None:
        return self.labels.grid

    @property
    def estimate(self) -> NamedTensors:
        """The layout of the parameters, with no values."""
        shapes = self.shapes.items()
        return NamedTensors({name: torch.empty(shape, device="meta") for name, shape in shapes})

    def plain(self) -> dict[str, Any]:
        """Return the fields with no private class among them."""
        return vars(self) | {
            "labels": vars(self.labels) | {"members": plain_labels(self.labels.members)},
            "instruments": [rows._asdict() for rows in self.instruments],
            "measured": self.measured and self.measured._asdict(),
            "points": self.points and self.points._asdict(),
        }

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> Outline:
        """Invert ``plain``."""
        parts: dict[str, Any] = {
            "labels": Labels(**fields["labels"]),
            "instruments": [Rows(**rows) for rows in fields["instruments"]],
            "measured": fields["measured"] and Measured(**fields["measured"]),
            "points": fields["points"] and Points(**fields["points"]),
        }
        return cls(**(fields | parts))


def plain_labels(labels: Any) -> Any:
    """Return the labels of members, with text in place of any that is not a plain number."""
    if labels is None:
        return None
    return type(labels)(v if type(v) in (bool, int, float) else str(v) for v in labels)


def measured_in_run(
    problem: Window, results: Results, members: slice = slice(None)
) -> Measured | None:
    """Return the observations of single variables, for a part of the flat batch."""
    analyses = results.tables["mean"].detach()[members]
    steps = torch.tensor(results.steps, device=analyses.device)

    def states_at(wanted: Tensor) -> Tensor:
        latest = (torch.searchsorted(steps, wanted.contiguous(), right=True) - 1).clamp(min=0)
        return analyses[..., : problem.n].take_along_dim(latest[..., None], 1)

    return measured_along(problem, states_at, analyses[:, -1, problem.n :], members)
