"""The arguments of a model or an operator at given steps, for ensembles and for shooting.

Both carry the parameters in the state, so that they may differ from step to step, which
``engine.along.Along`` does not allow.
"""

from collections.abc import Sequence

from torch import Tensor

from torchda.engine import Point, RowFunction
from torchda.engine.along import Along
from torchda.problems.instrument import Instrument
from torchda.problems.window import Window

Rows = slice | list[int]


def sensor_at(problem: Window, instrument: Instrument, operator: RowFunction, rows: Rows) -> Along:
    """Return an instrument's bound ``operator`` at the steps of these rows, with their inputs."""
    steps, inputs = instrument.steps, instrument.inputs
    if inputs is not None and inputs.shape[1] > 1:
        inputs = inputs[:, rows]
    steps = steps[rows] if isinstance(rows, slice) else [steps[row] for row in rows]
    return Along(operator, steps, problem.timeline, inputs)


def model_at(problem: Window, model: RowFunction, steps: Sequence[int]) -> Along:
    """Return the bound ``model`` at these steps."""
    return Along(model, steps, problem.timeline)


def point_at(along: Along, states: Tensor, n: int, members: Tensor | None) -> Point:
    """Return ``(rows, S, n + k)`` as one point. ``members`` says whose data each row gets.

    A single step gives all rows one time, so that the function need not be mapped over them.
    """
    flat = states.flatten(0, 1)
    if len(along.steps) == 1:
        return along.at(0, flat[:, :n], flat[:, n:], members)
    return along.point(states[..., :n], states[:, 0, n:], members)._replace(theta=flat[:, n:])
