"""A window's states as a function of its control vector, for a carried covariance.

The control vector is (x_0, theta), and for a weak constraint then the whitened model errors
w_0 .. w_{T-1}, where x_{k+1} = M(x_k) + Q^(1/2) w_k. So Q, like the prior, is never inverted.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.cycling.objective import chained
from torchda.engine import Linear
from torchda.engine.along import Along, with_parameters
from torchda.engine.function import join
from torchda.problems.weak.problem import WeakConstraint
from torchda.problems.window import Window
from torchda.solvers.ensemble.dynamics import Dynamics


class ExactRun:
    """Maps ``(rows, width)`` to the states and parameters at ``steps``, ``(rows, S, n + k)``."""

    def __init__(self, window: Window, dynamics: Dynamics, steps: Sequence[int]) -> None:
        self.n, self.steps = window.n, steps
        self.width = self.m = window.n + window.estimate.size
        self._flow = dynamics.state_flow(steps, window.timeline)

    def _split(self, control: Tensor) -> tuple[Tensor, Tensor]:
        return control[:, : self.n].contiguous(), control[:, self.n : self.m].contiguous()

    def _with_theta(self, states: Tensor, control: Tensor) -> Tensor:
        states = states.reshape(len(control), len(self.steps), self.n)
        return with_parameters(states, control[:, self.n : self.m])

    def _with_theta_rows(self, sensitivity: Tensor) -> Tensor:
        rows = sensitivity.new_zeros(*sensitivity.shape[:2], self.m - self.n, self.width)
        rows.diagonal(self.n, 2, 3).fill_(1)
        return torch.cat([sensitivity, rows], 2)

    def value(self, control: Tensor, members: Tensor | None) -> Tensor:
        return self._with_theta(self._flow.value(*self._split(control), members), control)

    def linearize(self, control: Tensor, members: Tensor | None) -> Linear:
        linear, n = self._flow.linearize(*self._split(control), members), self.n

        def pull(w: Tensor) -> Tensor:
            total = linear.pull(w[..., :n].flatten(1).contiguous())
            return join(total[:, :n], total[:, n:] + w[..., n:].sum(1))

        return Linear(
            self._with_theta(linear.value, control),
            lambda v: self._with_theta(linear.push(v.contiguous()), v),
            pull,
        )

    def jacobian(self, control: Tensor, members: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the states and their derivative, ``(rows, S, n + k, width)``."""
        value, jacobian = self._flow.jacobian(*self._split(control), members)
        sensitivity = jacobian.unflatten(1, (len(self.steps), self.n))
        return self._with_theta(value, control), self._with_theta_rows(sensitivity)


class ForcedRun(ExactRun):
    """The run of a weak constraint, in which each step adds its model error."""

    def __init__(self, window: WeakConstraint, dynamics: Dynamics, steps: Sequence[int]) -> None:
        self.n, self.steps, self.m = window.n, steps, window.n + window.estimate.size
        self.width, self._q = self.m + window.steps * self.n, window.model_error_cov
        self._model = Along(dynamics.functions[0], range(window.steps), window.timeline)

    def _errors(self, control: Tensor, members: Tensor | None) -> tuple[Tensor, ...]:
        return self._q.color(control[:, self.m :].unflatten(1, (-1, self.n)), members).unbind(1)

    def _chosen(self, states: list[Tensor], control: Tensor) -> Tensor:
        return self._with_theta(torch.stack([states[step] for step in self.steps], 1), control)

    def _states(self, control: Tensor, members: Tensor | None) -> list[Tensor]:
        (x, theta), model = self._split(control), self._model
        states = [x]
        for step, error in enumerate(self._errors(control, members)):
            states.append(model.function.value(model.at(step, states[-1], theta, members)) + error)
        return states

    def value(self, control: Tensor, members: Tensor | None) -> Tensor:
        return self._chosen(self._states(control, members), control)

    def linearize(self, control: Tensor, members: Tensor | None) -> Linear:
        (x, theta), model, n = self._split(control), self._model, self.n
        states, links = [x], []
        for step, error in enumerate(self._errors(control, members)):
            links.append(model.function.linearize(model.at(step, states[-1], theta, members)))
            states.append(links[-1].value + error)

        def push(v: Tensor) -> Tensor:
            first, change = self._split(v)
            moved = [first]
            for link, error in zip(links, self._errors(v, members), strict=True):
                moved.append(link.push(join(moved[-1], change)) + error)
            return self._chosen(moved, v)

        def pull(w: Tensor) -> Tensor:
            adjoint, by_theta = w.new_zeros(len(w), len(states), n), w[..., n:].sum(1)
            adjoint[:, self.steps] = w[..., :n]
            for step in reversed(range(len(links))):
                earlier = links[step].pull(adjoint[:, step + 1].contiguous())
                adjoint[:, step] += earlier[:, :n]
                by_theta = by_theta + earlier[:, n:]
            by_errors = self._q.color_transposed(adjoint[:, 1:], members).flatten(1)
            return torch.cat([adjoint[:, 0], by_theta, by_errors], 1)

        return Linear(self._chosen(states, control), push, pull)

    def jacobian(self, control: Tensor, members: Tensor | None) -> tuple[Tensor, Tensor]:
        states, n, m = self._states(control, members), self.n, self.m
        theta, wanted = self._split(control)[1], set(self.steps)
        links = self._model.jacobian(torch.stack(states[:-1], 1), theta, members)[1]
        roots = self._q.color(torch.ones_like(links[..., 0]).diag_embed(), members).mT
        now = control.new_zeros(len(control), n, self.width)
        now.diagonal(0, 1, 2).fill_(1)
        kept = [now] if 0 in wanted else []
        for step, link in enumerate(links.unbind(1)):
            now = chained(link[..., :n], now)
            now[..., n:m] += link[..., n:]
            now[..., m + step * n : m + (step + 1) * n] = roots[:, step]
            if step + 1 in wanted:
                kept.append(now)
        return self._chosen(states, control), self._with_theta_rows(torch.stack(kept, 1))


def model_run(window: Window, dynamics: Dynamics, steps: Sequence[int]) -> ExactRun:
    """Return the run of either kind of window, which is read at the rising ``steps``."""
    if isinstance(window, WeakConstraint):
        return ForcedRun(window, dynamics, steps)
    return ExactRun(window, dynamics, steps)
