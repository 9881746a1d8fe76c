"""How finely the integrators in a model step during one call, with no change to their modules.

A bound function sets this around each of its calls, and every ``Stepper`` reads it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple


class Refinement(NamedTuple):
    """The default leaves a fixed step as it is, and refuses ``substeps="auto"``."""

    #: The number that ``"auto"`` stands for.
    auto: int | None = None
    #: Multiplies a fixed number of substeps.
    factor: int = 1
    #: If given, the outermost integrators take this many substeps in place of their own number.
    parts: int | None = None
    #: Whether those ``parts`` span the first substep alone, and not the whole step.
    first_only: bool = False
    #: If given, the scheme of those ``parts``.
    scheme: str | None = None

    def count(self, substeps: int | str) -> int:
        """Return the number of substeps for an integrator that was given ``substeps``."""
        if not isinstance(substeps, str):
            return substeps * self.factor
        if self.auto is None:
            raise ValueError(
                'substeps="auto" is refined only by solve, rollout and spin_up, in a model that '
                "holds the integrator as a submodule or names it in its code. Here, give substeps "
                "a number, such as the solution.substeps of a solve"
            )
        return self.auto


_current: ContextVar[Refinement | None] = ContextVar("refinement", default=None)


def current_refinement() -> Refinement | None:
    """Return what holds now, or ``None`` in a user's own call of a model."""
    return _current.get()


@contextlib.contextmanager
def refining(refinement: Refinement) -> Iterator[None]:
    """Let every integrator that this thread calls step as ``refinement`` says."""
    token = _current.set(refinement)
    try:
        yield
    finally:
        _current.reset(token)
