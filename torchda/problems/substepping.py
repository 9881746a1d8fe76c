"""Find the integrators in a model, and bind one that takes many substeps as a loop over one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchda.core import calling
from torchda.core.refinement import Refinement, refining
from torchda.core.signature import Caller
from torchda.core.warning import warn
from torchda.core.wrappers import reachable
from torchda.engine.binding import INPUTS, Binding, Point
from torchda.engine.repeated import RepeatedBinding, SubstepLoop
from torchda.models.hybrid import Hybrid
from torchda.models.integrator import EXPLICIT, Stepper
from torchda.models.substeps import MAX_SUBSTEPS, TimeStepWarning
from torchda.problems.row_operator import RowOperator, row_by_row

#: Up to this many fixed substeps are written out, which runs fastest.
MAX_WRITTEN_OUT = 16
#: The limit of ``"auto"`` where ``repeated`` cannot be used.
MAX_WITHOUT_LOOP = 256
#: A change of this many standard deviations counts as none.
TOLERANCE = 0.05


def integrators(model: calling.Model) -> list[Stepper]:
    """Return the parts of a model whose ``substeps`` count."""
    if calling.is_built_in(model):
        return [model] if isinstance(model, Stepper) else []
    parts = [part for part in reachable(model) if isinstance(part, Stepper)]
    hybrids = [part for part in parts if isinstance(part, Hybrid)]
    idle = {id(part.physics if part.on == "tendency" else part) for part in hybrids}
    return [part for part in parts if id(part) not in idle or (part is model and part.integrates)]


def is_automatic(model: calling.Model) -> bool:
    """Whether some integrator in the model has ``substeps="auto"``."""
    return any(part.substeps == "auto" for part in integrators(model))


def can_loop(model: Any) -> bool:
    """Whether the model's step is only equal explicit substeps. Rosenbrock has its own loop."""
    return (
        isinstance(model, Stepper)
        and model.integrates
        and model.scheme in EXPLICIT
        and "forward" not in vars(model)
        and not (model._forward_hooks or model._forward_pre_hooks)
    )


def most_substeps(problem: Any) -> int:
    """Return the number of substeps at which ``"auto"`` gives up, for a window."""
    weak = hasattr(problem, "model_error_cov")
    between = weak and any(item.fractions is not None for item in problem.instruments)
    return MAX_SUBSTEPS if can_loop(problem.model) and not between else MAX_WITHOUT_LOOP


def settled_count(residual: Callable[[int], Tensor], most: int) -> int:
    """Double the substeps until the whitened ``residual`` of each member no longer changes."""
    count, coarse = 1, residual(1)
    while count < most:
        count *= 2
        fine = residual(count)
        if ((fine - coarse).norm(dim=1) <= TOLERANCE / 5).all():
            return count
        coarse = fine
    warn(
        f'substeps="auto" reached its limit of {most:,}, and the misfits still depend on the step '
        'or are not finite: check the state, or use a smaller dt or scheme="rosenbrock"',
        TimeStepWarning,
    )
    return count


def loop_count(model: Any, refinement: Refinement) -> int | None:
    """Return the number of substeps, if the model is to run as a loop over them."""
    if not can_loop(model):
        return None
    count = refinement.count(model.substeps)
    return count if model.substeps == "auto" or count > MAX_WRITTEN_OUT else None


class Substep(nn.Module):
    """A step of ``model`` cut to a share of its length, which is the first column of ``u``.

    If it takes the time, the next two columns are a and b, and the model gets a + b t. The model's
    own inputs follow.
    """

    def __init__(self, model: Stepper, driven: bool) -> None:
        super().__init__()
        caller = Caller(model, driven)
        self.model, self.takes_time, self.driven = model, caller.timed, caller.driven
        self.borrowed = nn.ModuleList([calling.owner(model) or model])

    def _together(self, x: Tensor, t: Tensor | None, u: Tensor) -> Tensor:
        share = u[:, 0].reshape(-1, *[1] * (x.ndim - 1))
        now = u[0, 1] + u[0, 2] * t if self.takes_time and t is not None else None
        own = u[:, 3 if self.takes_time else 1 :].clone() if self.driven else None
        return torch.where(share > 0, self.model.partial_step(x.clone(), now, own, share), x)

    def forward(self, x: Tensor, t: Tensor | None = None, *, u: Tensor) -> Tensor:
        if not self.takes_time or x.shape[0] == 1:
            return self._together(x, t, u)
        return row_by_row(self._together, x, t, u)


class _Observe(nn.Module):
    """A ``RowOperator`` on states that are already at their rows' times."""

    def __init__(self, whole: RowOperator) -> None:
        super().__init__()
        self.whole, self.borrowed = whole, whole.borrowed
        self.takes_time = whole.takes_time and callable(whole.operator)

    def forward(self, x: Tensor, t: Tensor | None = None, *, u: Tensor) -> Tensor:
        if not self.takes_time or x.shape[0] == 1:
            return self.whole.observe(x, t, u)
        return row_by_row(self.whole.observe, x, t, u)


def repeated(
    bind: Callable[[], Binding],
    model: Any,
    state_shape: Sequence[int] | None,
    refinement: Refinement,
    count: int,
) -> RepeatedBinding:
    """Return what ``bind`` does for the model or a ``RowOperator`` of it, as a loop."""
    with refining(refinement._replace(parts=1, first_only=True)):
        brief = bind()
    operator = brief.function if isinstance(brief.function, RowOperator) else None
    sample, dt = brief.sample, model.dt
    driven = INPUTS in sample.data if operator is None else operator.columns.model > 0
    substep = Substep(model, driven)

    def inputs(t: Tensor, u: Tensor | None) -> Tensor:
        """Return the ``u`` of ``Substep``, from the time and the inputs of the whole step."""
        fraction = torch.ones_like(t)
        if operator is not None and u is not None:
            fraction, t = operator.fractions(u), t + u[:, 0].clamp(max=0) * dt
            u = operator.part(u, "model")
        share = fraction / count
        columns = torch.stack([share, t, fraction] if substep.takes_time else [share], 1)
        return columns if u is None else torch.cat([columns, u], 1)

    def part(function: nn.Module, at: Point, shape: Sequence[int] | None) -> Binding:
        with refining(refinement._replace(parts=1)):
            return Binding(function, brief.name, at, brief.estimated, shape, given=brief.given)

    typical = inputs(brief.time(sample).reshape(1), sample.data.get(INPUTS))
    first = Point(sample.x, sample.theta, 0.0, {**sample.data, INPUTS: typical})
    last = None if operator is None else part(_Observe(operator), sample, brief.shape)
    loop = SubstepLoop(part(substep, first, state_shape), count, dt, inputs, last)
    return RepeatedBinding(brief, refinement, loop)
