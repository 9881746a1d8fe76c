"""End a descent that has come to rest on a kink of the cost, such as ``clamp`` or ``abs`` makes.

The gradient does not vanish there, so steps would shrink until rounding hides them, and gain next
to nothing on the way. ``OuterLoop`` asks ``KinkTest`` about rejected steps that predicted little.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchda.problems.base import Objective
from torchda.problems.system import System
from torchda.solvers.loop.acceptance import Attempt
from torchda.solvers.loop.active_set import Running

#: Halving a step leaves 1/4 of the cost's excess over its tangent where the cost is smooth, and up
#: to 1/2 across a kink. A share in this range shows a kink near the start of the step.
KINK_SHARES = (0.33, 0.55)
#: A member ends once it has met a kink from this many points.
SIGHTINGS = 2
#: It goes on while the undamped step predicts more than this share of the cost.
REMAINING_SHARE = 1e-4


class KinkTest:
    """Evaluates the cost halfway along a rejected step, which counts as a function evaluation."""

    def __init__(self, objective: Objective, system: System, cost: Tensor) -> None:
        self.objective, self.system = objective, system
        #: By member, the evaluations taken, and how many in a row have shown a kink.
        self.counts, self.sightings = cost.new_zeros(2, len(cost), dtype=torch.int64)

    def at_rest(self, rows: Tensor, before: Running, attempt: Attempt, slope: Tensor) -> Tensor:
        """Return which of these rows, whose steps were rejected, should end as STALLED."""
        members, z, cost = before.members[rows], before.z[rows], before.cost[rows]
        halfway = self.objective.cost((z + attempt.z[rows]) / 2, members)
        self.counts[members] += 1
        share = (halfway - cost - slope[rows] / 2) / (attempt.cost[rows] - cost - slope[rows])
        kink = (share > KINK_SHARES[0]) & (share < KINK_SHARES[1])
        self.sightings[members] = (self.sightings[members] + 1) * kink
        resting = self.sightings[members] >= SIGHTINGS
        if not resting.any():
            return resting
        remaining = self.system.inspect(members, z, 0.0).decrease / cost
        # With less than that left, the default test may yet be met.
        least = torch.finfo(cost.dtype).eps ** 0.5
        return resting & (remaining > least) & (remaining <= REMAINING_SHARE)
