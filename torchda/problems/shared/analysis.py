"""Each member's results in a joint problem.

A member's covariance is the one that it has given the shared parameters, plus their covariance
carried through its best response to them.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.memory import pieces, require_memory
from torchda.linalg.determinant import dense_log_determinant
from torchda.linalg.rank import Spread, spread
from torchda.problems.analysis import Analysis, Likelihood
from torchda.problems.linearized.laplace import LOG_TWO_PI
from torchda.problems.linearized.sampling import sampled_std
from torchda.problems.shared.objective import JointObjective
from torchda.problems.window_objective import WindowObjective


class _Reduced(NamedTuple):
    """What is left of the joint Jacobian once the members' own unknowns are eliminated."""

    rows: Tensor  #: ``(1, rows, shared)``
    fixed: Tensor  #: ``(1, shared)``: which have equal bounds
    response: Tensor  #: ``(members, shared, own)``


class JointAnalysis(Analysis):
    """``whole`` and ``z`` have all members. One that is not ``kept`` gets errors of NaN."""

    def __init__(
        self, whole: WindowObjective, z: Tensor, joint: JointObjective, kept: Tensor
    ) -> None:
        self.joint, self.kept, self.count = joint, kept, len(z)
        self.z, self.estimates = z[kept], whole.analysis(z)
        self.x, self.parameters = self.estimates.x, self.estimates.parameters
        self.window = joint.parts.problem
        #: Of the members that took part, with the shared parameters fixed.
        self.conditional = joint.parts.with_fixed(self.z, joint.layout.mask).analysis(self.z)

    def trajectory(self) -> Tensor:
        return self.estimates.trajectory()

    def stream(self) -> Iterator[Tensor]:
        return self.estimates.stream()

    def states(self, steps: Sequence[int]) -> Tensor:
        return self.estimates.states(steps)

    def model_error(self) -> Tensor:
        return self.estimates.model_error()

    def _of_all(self, table: Tensor) -> Tensor:
        return table.new_full((self.count, *table.shape[1:]), torch.nan).index_copy(
            0, self.kept, table
        )

    @functools.cached_property
    def _reduced(self) -> _Reduced:
        joint, layout = self.joint, self.joint.layout
        advice = "Use solution.sample_std(), which forms no matrix"
        require_memory(joint.direct_bytes(), self.z.device, "the posterior covariance", advice)
        joint.engine.require_unchanged()
        z, system = layout.tied(self.z), joint.direct(scaled=False)
        system.held = fixed = joint.fixed()
        system.linearize(self.kept.new_zeros(1), z)
        own = system.reduced(z, z.new_zeros(()), scaled=False)
        fixed = layout.split(torch.zeros_like(z, dtype=torch.bool) if fixed is None else fixed)[1]
        return _Reduced(own.rest[..., :-1].to(z.dtype), fixed, own.response.to(z.dtype))

    @functools.cached_property
    def _spread(self) -> Spread:
        rows, fixed, _ = self._reduced
        return spread(rows, torch.zeros_like(rows[0, 0]), fixed)

    def log_likelihood(self) -> Likelihood:
        """A member has its own given the shared parameters, and an equal part of the rest."""
        parts, shared, (rows, fixed, _) = self.joint.parts, self.joint.layout.shared, self._reduced
        given, entries = self.conditional.log_likelihood(), shared - self.z.shape[1]
        variance = self.window.estimate.variance.to(self.z.device)[entries] / len(self.kept)
        departure = (parts.theta(self.z) - self.window.mean_theta())[0, entries].double()
        # The determinant is in the solver's unknowns, which may be whitened by that variance.
        prior = departure.square() / variance + variance.log() * (parts.prior[shared] == 0)
        terms = prior.where(variance.isfinite(), -LOG_TWO_PI).masked_fill(fixed[0], 0).sum()
        total = terms + dense_log_determinant(rows, torch.zeros_like(rows[0, 0]), fixed)
        value = given.value - total / (2 * len(self.kept))
        return Likelihood(self._of_all(value), self._of_all(given.error))

    def on_bound(self) -> Tensor:
        """A bound on which any unknown rests bears on the part that all members have."""
        resting = self.estimates.on_bound()
        assert resting is not None
        return resting[self.kept].any().expand(self.count)

    def shared_deviations(self) -> Iterator[Tensor]:
        """Yield the members' unknowns' changes along each axis of the shared ones' posterior."""
        layout, response = self.joint.layout, self._reduced.response
        for axis in self._spread.root[0]:
            yield layout.placed(axis @ response, axis * layout.unit)

    def _derivatives(self, steps: Sequence[int]) -> Iterator[Tensor]:
        """Yield the derivatives of the states at ``steps`` and of theta by the shared unknowns."""
        layout, response = self.joint.layout, self._reduced.response
        width = len(steps) * self.window.n + self.window.estimate.size + layout.width
        for members in pieces(len(self.z), 32.0 * width * len(layout.shared), self.z.device):
            push = self.joint.parts.state_tangent(self.z[members], steps, members)
            changes = layout.placed(response[members], layout.unit.diag())
            yield torch.stack([push(change) for change in changes.unbind(1)], 2)

    def _split(self, std: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        states, theta = std.tensor_split([like[0].numel()], 1)
        return states.reshape(-1, *like.shape[1:]), theta

    def _added_std(self, steps: Sequence[int]) -> Tensor:
        parts = (
            self._spread.std(d.flatten(0, 1)[None]).view(len(d), -1)
            for d in self._derivatives(steps)
        )
        return torch.cat(list(parts))

    @property
    def _steps_of_x(self) -> range:
        return range(self.x.shape[1] if self.x.ndim == 3 else 1)

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        state, parameters = self.conditional.std()
        more, theta = self._split(self._added_std(self._steps_of_x), state)
        added = self.window.estimate.unpack(theta)
        named = {name: self._of_all(std.hypot(added[name])) for name, std in parameters.items()}
        return self._of_all(state.hypot(more)), named

    def trajectory_std(self) -> Tensor:
        std = self.conditional.trajectory_std()
        return self._of_all(std.hypot(self._split(self._added_std(range(std.shape[1])), std)[0]))

    def covariance(self, step: int) -> Tensor:
        conditional, shared = self.conditional.covariance(step), self._spread
        added = [
            Spread._make(part.expand(len(d), -1, -1) for part in shared).covariance(d)
            for d in self._derivatives([step])
        ]
        return self._of_all(conditional + torch.cat(added))

    def sampled_std(
        self, samples: int, generator: torch.Generator | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        joint = self.joint
        push = joint.parts.state_tangent(self.z, self._steps_of_x, None)

        def to_user(draws: Tensor, _: Tensor) -> Tensor:
            return torch.stack([push(joint.layout.each(draw[None])).flatten() for draw in draws])

        std = sampled_std(joint, joint.layout.tied(self.z), samples, generator, to_user)
        state, theta = self._split(self._of_all(std.view(len(self.z), -1)), self.x)
        return state, self.window.estimate.unpack(theta)
