"""The results that a ``Solution`` serves, on a flat batch axis.

Each kind of problem, and each solver with results of its own, subclasses ``Analysis``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Unavailable(AttributeError):
    """This kind of problem or solver does not give the result that was asked for."""


class Likelihood(NamedTuple):
    """The log marginal likelihood of each member, ``(members,)``."""

    value: Tensor
    error: Tensor  #: the standard error of an estimated determinant's share in it, or 0


def require_within(step: int, last: int) -> None:
    """Raise unless ``step`` lies in a window that ends at the step ``last``."""
    if step > last:
        raise ValueError(f"step {step} was asked for, but the window ends at {last}")


class Analysis:
    """An estimate, and what can be computed from it on demand. Subclasses add what they have."""

    #: ``(members, n)``, or ``(members, T + 1, n)`` for a weak constraint.
    x: Tensor
    #: ``(members, *shape)`` by name.
    parameters: dict[str, Tensor]

    def _lacks(self, what: str) -> Unavailable:
        return Unavailable(f"this solution has no {what}: its problem or solver gives none")

    def trajectory(self) -> Tensor:
        """Return ``(members, T + 1, n)``."""
        raise self._lacks("trajectory")

    def stream(self) -> Iterator[Tensor]:
        """Yield the state at each step, ``(members, n)``."""
        yield from self.trajectory().unbind(1)

    def states(self, steps: Sequence[int]) -> Tensor:
        """Return ``(members, len(steps), n)``, holding no other states."""
        found: dict[int, Tensor] = {}
        wanted = set(steps)
        for step, state in enumerate(self.stream()):
            if step in wanted:
                found[step] = state
            if len(found) == len(wanted):
                break
        require_within(max(steps), step)
        return torch.stack([found[at] for at in steps], 1)

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the standard deviations of ``x`` and of the parameters."""
        raise self._lacks("std")

    def sampled_std(
        self, samples: int, generator: torch.Generator | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Estimate what ``std`` returns from draws of the posterior, with no matrix."""
        raise self._lacks("sampled std")

    def trajectory_std(self) -> Tensor:
        """Return ``(members, T + 1, n)``."""
        raise self._lacks("trajectory_std")

    def covariance(self, step: int) -> Tensor:
        """Return the covariance of the state at ``step``, followed by the parameters."""
        raise self._lacks("covariance")

    def log_likelihood(self) -> Likelihood:
        """Return Laplace's approximation about the estimate, even if that is not a minimum."""
        raise self._lacks("log_likelihood")

    def on_bound(self) -> Tensor | None:
        """Return which members rest on a bound, where Laplace's approximation does not hold."""
        return None

    def valid_log_likelihood(self) -> Likelihood:
        """Return ``log_likelihood``, with NaN for the members that are ``on_bound``."""
        found, bounded = self.log_likelihood(), self.on_bound()
        if bounded is None:
            return found
        return Likelihood._make(part.masked_fill(bounded, torch.nan) for part in found)

    def model_error(self) -> Tensor:
        """Return x_{k+1} - M(x_k), ``(members, T, n)``."""
        raise self._lacks("model_error")

    def ensemble(self) -> Tensor:
        """Return ``(members, N, T + 1, n)``."""
        raise self._lacks("ensemble")
