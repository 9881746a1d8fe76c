"""The arguments of a model or an operator at given steps, for ensembles and for shooting.

Both carry the parameters in the state, so that they may differ from step to step, which
``engine.along.Along`` does not allow.
"""

from collections.abc import Sequence

from torch import Tensor

from torchda.engine import Point, RowFunction
from torchda.problems.window import Window


def point_at(
    problem: Window, function: RowFunction, steps: Sequence[int], x: Tensor, theta: Tensor
) -> Point:
    """Join ``x``, ``(rows S, n)``, and ``theta`` to the times of S ``steps``, which run fastest.

    A single step gives all rows one time, so that the function need not be mapped over them.
    """
    if not function.binding.timed:
        return Point(x, theta, 0.0)
    if len(steps) == 1:
        return Point(x, theta, problem.timeline.time(steps[0]))
    return Point(x, theta, problem.timeline.times(steps, x).repeat(len(x) // len(steps)))
