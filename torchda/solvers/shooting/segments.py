"""The window cut into segments, and how far their ends are from meeting.

The unknowns z are ``(rows, K, 2, d)``: the state y and multiplier w at the start of each segment.
Their mismatch has the same shape. Its entry [k, 0] is the end state of segment k - 1 less the start
of segment k, and [k, 1] the end multiplier of segment k less the start of the next. At the window's
two ends that leaves [0, 0] = B⁻¹(x_0 - xb) - w_0, and [K - 1, 1] = θ, the paper's residual.
``iteration`` drives it to zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchda.core.tensors import fixed_noise, take
from torchda.solvers.shooting.recursion import Recursion, single_step

#: Gets the steps that the segments have reached, and their states there.
Watcher = Callable[[range, Tensor], None]


def rms(tensor: Tensor) -> Tensor:
    """Return the root mean square along the last axis."""
    return tensor.norm(dim=-1) / tensor.shape[-1] ** 0.5


class Segments:
    """At most ``count`` segments of one length, of which the last may be shorter."""

    def __init__(self, recursion: Recursion, count: int) -> None:
        self.recursion, self.steps = recursion, recursion.problem.steps
        self.length = -(-self.steps // count)
        self.starts = range(0, self.steps, self.length)
        self.count = len(self.starts)

    def first_guess(self) -> Tensor:
        """Return z with the problem's first guess, and no model error."""
        states = itertools.islice(self.recursion.first_guess(), 0, self.starts[-1] + 1, self.length)
        y = torch.stack(list(states), 1)
        return torch.stack([y, torch.zeros_like(y)], 2)

    def sweep(
        self, z: Tensor, members: Tensor | None, watch: Watcher | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Run all segments at once. Return y and w at their ends, and the cost within them."""
        return self.sweep_from(lambda: z, members, watch)

    def sweep_from(
        self, starts: Callable[[], Tensor], members: Tensor | None, watch: Watcher | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Sweep from what ``starts`` makes, and free that after the first step.

        An argument cannot be freed so: Python may hold it until the call returns.
        """
        y, w = starts().unbind(2)
        cost, end = y.new_zeros(len(y)), None
        for offset in range(self.length):
            steps = range(offset, self.steps, self.length)
            if len(steps) < y.shape[1]:  # the last segment is shorter, and has ended
                end = self._finish(y, w, members, watch)
                y, w = y[:, :-1], w[:, :-1]
            if watch:
                watch(steps, y)
            y, w, share = self.recursion.advance(y, w, steps, members)
            cost += share
        if end is None:
            end = self._finish(y, w, members, watch)
            y, w = y[:, :-1], w[:, :-1]
        last_y, last_w, final = end
        return torch.cat([y, last_y], 1), torch.cat([w, last_w], 1), cost + final

    def _finish(
        self, y: Tensor, w: Tensor, members: Tensor | None, watch: Watcher | None
    ) -> tuple[Tensor, Tensor, Tensor | float]:
        """Return the last segment's y, w + g and observation cost at the window's end."""
        y = y[:, -1:].clone()
        if watch:
            watch(single_step(self.steps), y)
        return y, *self.recursion.observe(y, w[:, -1:].clone(), single_step(self.steps), members)

    def mismatch(self, z: Tensor, members: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the mismatch, and J of the trajectory that the segments make up."""
        y, w, cost = self.sweep(z, members)
        gradient, prior = self.recursion.prior(z[:, 0, 0], members)
        result = torch.stack([y.roll(1, 1) - z[:, :, 0], w], 2)
        result[:, 0, 0] = gradient - z[:, 0, 1]
        if (known := self.recursion.known) is not None:
            result[:, 0, 0].masked_fill_(take(known, members), 0)
        if self.count > 1:
            result[:, :-1, 1] -= z[:, 1:, 1]
            # Where two segments meet, the model error is Q w less the jump.
            n, errors = self.recursion.n, self.recursion.problem.model_error_cov
            jump = result[:, 1:, 0, :n]
            last_steps = slice(self.length - 1, self.steps - 1, self.length)
            white = errors.whiten(jump, members, last_steps)
            cost += (0.5 * white * white - jump * w[:, :-1, :n]).sum((1, 2))
        return result, cost + prior

    def states(self, z: Tensor, steps: Sequence[int], members: Tensor | None = None) -> Tensor:
        """Return y at ``steps``, ``(rows, len(steps), d)``, from one sweep."""
        result = z.new_empty(len(z), len(steps), z.shape[-1])
        places: dict[int, list[int]] = {}
        for place, step in enumerate(steps):
            places.setdefault(step, []).append(place)

        def keep(reached: range, y: Tensor) -> None:
            for segment, step in enumerate(reached):
                for place in places.get(step, ()):
                    result[:, place] = y[:, segment]

        self.sweep(z, members, keep)
        return result

    def stream(self, z: Tensor) -> Iterator[Tensor]:
        """Yield y at each step in turn, ``(members, d)``."""
        for step in range(self.steps):
            if step % self.length == 0:
                y, w = z[:, step // self.length, :, None].unbind(1)
            yield y[:, 0]
            y, w, _ = self.recursion.advance(y, w, single_step(step), None)
        yield y[:, 0]


class Units:
    """The sizes against which unknowns and mismatches count as small, for each member.

    A state is measured by itself. A multiplier times a state is a cost, and the terms that it sums
    are as large as the weighted data, however well they are fitted. ``y`` is the first guess.
    """

    def __init__(self, recursion: Recursion, y: Tensor) -> None:
        self.control, self.scale_of, scale = recursion.control, recursion.scale_of, recursion.scale
        self.definite = bool(self.control.prior.all())
        noise = fixed_noise(y[:1, 0]).expand(len(y), -1)
        # A variable near 0 is measured by its errors, or by less if all are small beside theirs.
        ratio = (y.abs().mean(1) / scale).mean(1, keepdim=True)
        self.floor = 1e-3 * ratio.clamp(1e-3, 1e3).where(ratio > 0, 1)
        self.data = ((1 + recursion.problem.data_norm() ** 2) / y.shape[2])[:, None]
        state = y[:, 0].abs() + self.floor * scale
        here, moved = (recursion.prior(at, None)[0] for at in (y[:, 0], y[:, 0] + state * noise))
        self.prior = rms((moved - here) * state)[:, None]

    def of(self, z: Tensor, members: Tensor) -> Tensor:
        """Return the units of the unknowns ``z``, ``(rows, 1, 2, d)``."""
        units = z.norm(torch.inf, dim=1, keepdim=True)
        state, multiplier = units[:, 0].unbind(1)
        state.addcmul_(self.floor[members], self.scale_of(members))
        level = take(self.data, members) + rms(multiplier.mul_(state))[:, None]
        torch.div(level, state, out=multiplier)
        return units

    def errors(self, z: Tensor, mismatch: Tensor, members: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return three measures of a mismatch, each ``(rows,)``.

        They are the largest relative jump of the state; that of the multiplier; and the latter in
        the background's standard deviations, which precise data on other variables do not hide.
        What has no prior counts there by its scale.
        """
        white = self.control.pull(mismatch[:, :, 1], members)
        if not self.definite:
            white = white * self.scale_of(members)[:, None].where(self.control.prior == 0, 1)
        white = rms(white)
        units = self.of(z, members)
        first = rms(mismatch[:, 0, 0] / units[:, 0, 1].addcdiv(self.prior[members], units[:, 0, 0]))
        states, multipliers = (rms(mismatch[:, :, i] / units[:, :, i]) for i in range(2))
        states[:, 0] = 0
        return states.amax(1), first.maximum(multipliers.amax(1)), white.amax(1)
