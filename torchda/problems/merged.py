"""The results of a batch whose members were fitted in several groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.activity import counted
from torchda.problems.analysis import Analysis, Likelihood


class Group(NamedTuple):
    """These ``rows`` of an analysis are the results of these ``members`` of the batch."""

    analysis: Analysis
    rows: Tensor
    members: Tensor


class MergedAnalysis(Analysis):
    """Asks each group, and puts the answers in the order of the members."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = groups
        self._order = torch.cat([group.members for group in groups]).argsort()
        self.x, self.parameters = self._read(lambda analysis: (analysis.x, analysis.parameters))

    def _merged(self, parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], dict):
            return {name: self._merged([part[name] for part in parts]) for name in parts[0]}
        if isinstance(parts[0], tuple):
            return tuple(map(self._merged, zip(*parts, strict=True)))
        pairs = zip(parts, self.groups, strict=True)
        return torch.cat([part[group.rows] for part, group in pairs])[self._order]

    def _read(self, read: Callable[[Analysis], Any]) -> Any:
        return self._merged([read(group.analysis) for group in counted(self.groups)])

    def trajectory(self) -> Tensor:
        return self._read(lambda analysis: analysis.trajectory())

    def stream(self) -> Iterator[Tensor]:
        streams = [group.analysis.stream() for group in self.groups]
        return map(self._merged, zip(*streams, strict=True))

    def states(self, steps: Sequence[int]) -> Tensor:
        return self._read(lambda analysis: analysis.states(steps))

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        return self._read(lambda analysis: analysis.std())

    def sampled_std(
        self, samples: int, generator: torch.Generator | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        return self._read(lambda analysis: analysis.sampled_std(samples, generator))

    def trajectory_std(self) -> Tensor:
        return self._read(lambda analysis: analysis.trajectory_std())

    def covariance(self, step: int) -> Tensor:
        return self._read(lambda analysis: analysis.covariance(step))

    def model_error(self) -> Tensor:
        return self._read(lambda analysis: analysis.model_error())

    def on_bound(self) -> Tensor | None:
        parts = [group.analysis.on_bound() for group in self.groups]
        return None if parts[0] is None else self._merged(parts)

    def log_likelihood(self) -> Likelihood:
        return Likelihood(*self._read(lambda analysis: analysis.log_likelihood()))
