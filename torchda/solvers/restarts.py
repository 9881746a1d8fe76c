"""Other ways to a minimum, for members whose first descent is in doubt."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchda.problems.base import Objective
from torchda.problems.strong import StrongObjective
from torchda.solvers.base import Ending, Run
from torchda.solvers.newton import LevenbergMarquardt
from torchda.solvers.searches import Regularization, Search, SmoothDamping
from torchda.solvers.stopping import Limits
from torchda.tensors import fixed_noise

#: The numbers of stages in which a window is grown, one attempt after another.
STAGES = (16, 64, 256)
#: The attempts from a background that is moved, and by how many of its standard deviations.
OTHER_STARTS, SHIFT = 5, 0.5
#: While the window grows, a parameter with no prior gets one of this share of its value.
TETHER = 0.25
#: What each stage gets, and then the whole problem.
STAGE, WHOLE = Limits(max_iterations=4, ftol=1e-3), Limits(max_iterations=30, ftol=1e-5)


@dataclass
class Descents:
    """Runs short descents, and adds up their evaluations in ``spent``."""

    solver: LevenbergMarquardt
    run: Run
    spent: tuple[Tensor, Tensor] | None = None

    def __call__(
        self,
        objective: Objective,
        limits: Limits,
        start: Tensor | None = None,
        search: Search | None = None,
    ) -> Ending:
        solver = self.solver if search is None else replace(self.solver, search=search)
        quiet = replace(
            self.run, limits=limits, history=False, progress=lambda _: self.run.progress(0)
        )
        ending = solver.minimize(objective, quiet, start)
        functions, jacobians = self.spent or (0, 0)
        self.spent = (
            ending.function_evaluations + functions,
            ending.jacobian_evaluations + jacobians,
        )
        return ending


#: Descends on an objective in its own way.
Restart = Callable[[Objective, Descents], Ending]


def for_regression() -> Iterator[Restart]:
    """A long first step can throw an unknown to where it has no effect. These start timidly."""
    limits = Limits(max_iterations=300)
    yield lambda objective, descend: descend(objective, limits, search=SmoothDamping(1e3))
    yield lambda objective, descend: descend(objective, limits, search=Regularization())


def for_strong(objective: StrongObjective, direct: bool) -> Iterator[Restart]:
    """Grow the window in ever finer stages, and then from other backgrounds."""
    problem = objective.problem
    steps = torch.cat(
        [torch.tensor(i.steps, device="cpu").repeat(i.values.shape[2]) for i in problem.instruments]
    )
    # A stage needs more values than there are unknowns with no prior.
    times = steps.sort().values[int((objective.prior == 0).sum()) :].unique().tolist()
    if len(times) < 2:
        return
    counts = sorted({min(count, len(times)) for count in (STAGES if direct else (4,))})
    ladders = [[times[len(times) * i // count - 1] for i in range(1, count)] for count in counts]
    if not objective.prior[problem.n :].all():  # a tether misleads if a value is far off
        yield functools.partial(_grow, ladders[0], None, False)
    for ladder in ladders:
        yield functools.partial(_grow, ladder, None, True)
    if direct and problem.background_cov is not None:
        for seed in range(OTHER_STARTS):
            yield functools.partial(_grow, ladders[:2][-1], seed, True)


def _grow(
    ladder: list[int], seed: int | None, tether: bool, objective: Objective, descend: Descents
) -> Ending:
    """Fit ever more of the window, so that each stage starts near its minimum."""
    assert isinstance(objective, StrongObjective)
    # A short window says little of a parameter, which would run far to fit the noise.
    guide = objective.tethered(TETHER) if tether and not objective.definite else objective
    z = guide.start()
    if seed is not None:
        # Short windows have one minimum, so it takes another background to find another path. All
        # members move by the same numbers, so that none depends on its neighbors.
        shift = SHIFT * fixed_noise(objective.prior, seed)
        guide = guide.shifted(shift[: objective.problem.n])
    for step in ladder:
        z = descend(guide.until(step), STAGE, z).z
    return descend(objective, WHOLE, objective.control.encode(*guide.control.decode(z), len(z)))
