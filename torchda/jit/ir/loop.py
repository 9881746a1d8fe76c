"""A loop inside a scalar graph, which repeats until every member has ended.

Its body lies in the same graph, as nodes that depend on its ``variables``. Nothing outside reads
those: each number that the loop leaves is a node ``(Result, *loop.operands)``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Tangents(NamedTuple):
    """Changes that go through the body beside its values, one direction after another."""

    #: The positions of the variables that change.
    carried: tuple[int, ...]
    #: An input node for the change of each of those, and then of each fixed node that changes.
    changes: tuple[int, ...]
    #: For each direction, the first value of each of ``changes``.
    seeds: tuple[tuple[int, ...], ...]
    #: The change of each carried variable after a pass.
    updated: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Loop:
    """Set ``variables`` to ``initial``, and then to ``updated`` until ``running`` is 0.

    Members share a kernel's passes, so a pass must not change a member that has ended.
    """

    variables: tuple[int, ...]
    initial: tuple[int, ...]
    updated: tuple[int, ...]
    running: int
    #: The nodes outside the body that it reads, but for constants.
    fixed: tuple[int, ...]
    #: All that its results depend on, but for constants.
    operands: tuple[int, ...]
    #: The operations in a pass, with the tangent of one direction.
    size: int
    #: Whether a derivative of the body may be infinite.
    singular: bool
    tangents: Tangents | None = None


class Result(NamedTuple):
    """The last value of a variable or, along a direction, the change of a carried one."""

    loop: Loop
    position: int
    direction: int | None = None
