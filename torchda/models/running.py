"""Run a model forward in plain PyTorch, with its inputs and each member's parameters."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchda.core import calling
from torchda.core.member_tensors import for_one_member, trial
from torchda.core.parameters import NamedTensors, as_values, find_tensors
from torchda.core.references import Redirect, Stale, Watch
from torchda.core.rows import AcrossRows, map_rows, mixes_rows, mixing_error
from torchda.core.signature import Caller, check_without_inputs, takes_inputs
from torchda.core.tensors import (
    as_count,
    as_real,
    broadcast_batch,
    described,
    fixed_noise,
    per_member,
    widen,
)
from torchda.core.timeline import Timeline, as_inputs
from torchda.core.warning import warn
from torchda.models.arguments import flat_state
from torchda.models.timing import check_time


@dataclass(frozen=True, eq=False)
class ForwardRun:
    """A model, its first states and what drives it, checked and on one flat batch axis."""

    model: calling.Model
    x0: Tensor  #: ``(members, n)``
    batch_shape: tuple[int, ...]
    state_shape: Sequence[int] | None
    timeline: Timeline
    given: NamedTensors  #: the tensors that ``timeline.given`` replaces
    #: Whether the model also reaches them by a closure or a container.
    redirected: bool = False

    @classmethod
    def of(
        cls,
        model: calling.Model,
        x0: Any,
        steps: int,
        *,
        state_shape: Sequence[int] | None,
        inputs: Any,
        parameters: Mapping[str, Any] | None,
        start_time: float = 0.0,
        name: str = "x0",
    ) -> ForwardRun:
        """Check a user's arguments for a run of ``steps`` steps. Errors call the state ``name``."""
        x = flat_state(as_real(x0, name), state_shape, name)
        if x.numel() == 0:
            raise ValueError(f"the batch is empty: {name} has shape {tuple(x.shape)}")
        shapes: dict[str, Sequence[int]] = {name: x.shape[:-1]}
        if inputs is not None:
            inputs = as_inputs(inputs)
            Timeline(inputs=inputs).require_inputs(steps)
            shapes["inputs"] = inputs.shape[:-2]
            if not takes_inputs(model):
                raise ValueError(
                    "inputs is given, but the model has no argument named u to take it: write "
                    "forward(x, u) or forward(x, t, u)"
                )
        values, given = as_values(parameters), NamedTensors({})
        if values:
            model, values = with_batch_axes(model, values, {}, x, start_time, inputs, state_shape)
            given = NamedTensors(find_tensors(values, {"model": model}, "parameters", buffers=True))
        batch = broadcast_batch(shapes | given.batch_shapes(values, "parameters"))
        if inputs is not None:
            inputs = per_member(inputs, "inputs", batch, inputs.shape[-2:], x.dtype, x.device)
        packed = None
        if values:
            packed = given.pack(values, "parameters", batch, x.new_zeros(1, given.size))
        timeline = Timeline(calling.time_step(model), float(start_time), inputs, packed)
        x = x.expand(*batch, -1).reshape(-1, x.shape[-1])
        run = cls(model, x, batch, state_shape, timeline, given)
        return run if calling.is_built_in(model) or not steps else run._checked(steps)

    @torch.no_grad()
    def _checked(self, steps: int) -> ForwardRun:
        """Return the run, once it is known how the model gets its time and its parameters."""
        model, timeline = self.model, self.timeline
        x = self.x0[:1].detach().reshape(1, *(self.state_shape or (-1,)))
        u = None if timeline.inputs is None else timeline.inputs[:1, 0].detach()
        check_time(model, "model", x, u, timeline, range(steps), self.given.parameters)
        if timeline.given is None:
            return self
        values = calling.stand_ins(self.given.parameters, timeline.given[0].detach().clone())
        watch = Watch("model", self.given.parameters, values, own=values)
        call = Caller(model, u is not None)
        t, u = x.new_full((), timeline.start_time), None if u is None else u.clone()
        try:
            with self._holding(values), calling.uncompiled(), torch.random.fork_rng([]):
                watch.run(lambda x: call(x.clone(), t, u), x)
        except Stale:
            raise
        except Exception:  # noqa: BLE001 - it may need its whole batch; the run raises a real fault
            return replace(self, redirected=True)
        return replace(self, redirected=bool(watch.reached))

    @contextlib.contextmanager
    def _holding(self, values: Mapping[int, Tensor]) -> Iterator[None]:
        """Let the model have these values, and the precision of the states."""
        with calling.lock(self.model):
            places = [(d, k) for d, k in calling.slots(self.model) if id(d[k]) in values]
            with (
                calling.substituted(places, values),
                calling.working_like(self.model, self.x0),
                calling.uncompiled(self.redirected),
                Redirect(values) if self.redirected else contextlib.nullcontext(),
            ):
                yield

    def after(self, steps: int) -> ForwardRun:
        """Return the run that starts where this one is after ``steps`` steps."""
        x0 = self.states(steps)[:, -1].clone()
        return replace(self, x0=x0, timeline=self.timeline.starting_at(steps))

    def states(self, steps: int) -> Tensor:
        """Return ``(members, steps + 1, n)``."""
        given, members = self.timeline.given, len(self.x0)
        driving = []
        if self.timeline.inputs is not None:
            driving.append(self.timeline.inputs_at(range(steps)).expand(members, steps, -1))
        if given is None or len(given) == 1:
            return self._sharing(steps, None if given is None else given[0], self.x0, *driving)

        # A module has one set of parameters in a call, so members with their own are mapped over.
        def alone(values: Tensor, *rows: Tensor) -> Tensor:
            return self._sharing(steps, values, *(row[None] for row in rows))[0]

        with calling.uncompiled():
            return map_rows(alone, widen(given, members), self.x0, *driving)

    def _sharing(
        self, steps: int, given: Tensor | None, x0: Tensor, u: Tensor | None = None
    ) -> Tensor:
        """Run members that share the ``given`` values."""
        call = Caller(self.model, u is not None)
        states = [x0.reshape(-1, *(self.state_shape or x0.shape[-1:]))]
        rows = () if u is None else u.unbind(1)
        values = {} if given is None else calling.stand_ins(self.given.parameters, given)
        with self._holding(values):
            for step in range(steps):
                t = self.x0.new_full((), self.timeline.time(step)) if call.timed else None
                # The model may work in place.
                arguments = states[-1].clone(), t, rows[step].clone() if rows else None
                x = call(*arguments) if step else _first_step(call, *arguments)
                if not isinstance(x, Tensor) or x.shape != states[0].shape:
                    raise ValueError(
                        f"model returned {described(x)} for states of shape "
                        f"{tuple(states[0].shape)}, but must return a tensor of that shape"
                    )
                states.append(x.to(x0.dtype))
        return torch.stack(states, 1).flatten(2)


def _first_step(call: Caller, x: Tensor, t: Tensor | None, u: Tensor | None) -> Tensor:
    """Take a step, and warn if the model mixes members, which a plain run may do on purpose.

    A plain run may be random or keep state, so further calls are made only on a suspicion.
    """
    model = call.function
    if len(x) == 1 or calling.is_built_in(model) or torch.compiler.is_compiling():
        return call(x, t, u)
    pair, shape = x.detach()[:2].flatten(1).clone(), x.shape[1:]
    driving = None if u is None else u.detach()[:2].clone()
    with calling.uncompiled(calling.has_compiled_parts(model)), AcrossRows(x, u) as watch:
        y = call(x, t, u)
    if not watch.suspicious:
        return y

    def rows(x: Tensor, part: slice = slice(2)) -> Tensor:
        u = None if driving is None else driving[part].clone()
        return call(x.reshape(-1, *shape).clone(), t, u).reshape(len(x), -1)

    mixed = False
    # A model that is made for the whole batch need not run on two rows.
    failures = contextlib.suppress(RuntimeError, IndexError, ValueError)
    with failures, torch.no_grad(), torch.random.fork_rng([]), calling.uncompiled():
        pair = pair * (0.05 * fixed_noise(pair)).exp()
        together = rows(pair)
        if torch.equal(together, rows(pair)):
            alone = torch.cat([rows(pair[part], part) for part in (slice(1), slice(1, 2))])
            mixed = mixes_rows(rows, pair, together, alone)
    if mixed:
        warn(str(mixing_error("model")))
    return y


def with_batch_axes(
    model: calling.Model,
    values: Mapping[str, Tensor],
    operators: Mapping[str, Any],
    x: Tensor,
    t: float,
    inputs: Tensor | None,
    state_shape: Sequence[int] | None,
) -> tuple[calling.Model, dict[str, Tensor]]:
    """Apply ``for_one_member`` at the first of a user's states and inputs."""
    tensors = find_tensors(values, {"model": model, **operators}, "parameters", buffers=True)
    if not tensors or not x.numel():
        return model, dict(values)
    u = None if inputs is None else inputs.flatten(0, -2)[0]
    runs = trial(model, x.reshape(-1, x.shape[-1])[0], t, u, state_shape)
    return for_one_member(model, runs, values, tensors)


def rollout(
    model: calling.Model,
    x0: Any,
    steps: int,
    *,
    state_shape: Sequence[int] | None = None,
    start_time: float = 0.0,
    inputs: Any = None,
    parameters: Mapping[str, Any] | None = None,
) -> Tensor:
    """Run a model forward from ``x0``, ``(..., n)``, and return ``(..., steps + 1, n)`` states.

    This is plain PyTorch: gradients reach ``x0``, the model's parameters, ``inputs`` and
    ``parameters``. The batch axes of all three arguments broadcast.

    Args:
        model: A module or function that advances states by one step.
        x0: The states at step 0.
        steps: The number of steps.
        state_shape: For a grid model, which gets its states as ``(batch, *state_shape)``.
        start_time: The model's time at step 0.
        inputs: ``(..., K, m)``. The model gets row k as ``u`` in the step from k to k + 1. K is at
            least ``steps``, or 1 for constants.
        parameters: By name, ``(..., *shape)`` values for the module's parameters or buffers, such
            as a solution's ``parameters``. The module is not changed.

    Example:
        >>> da.rollout(lambda x, u: x + u, [0.0], 2, inputs=[[1.0], [10.0]]).flatten().tolist()
        [0.0, 1.0, 11.0]
    """
    steps = as_count(steps, "steps")
    run = ForwardRun.of(
        model,
        x0,
        steps,
        state_shape=state_shape,
        inputs=inputs,
        parameters=parameters,
        start_time=start_time,
    )
    if inputs is None:
        check_without_inputs(model, "model")
    return run.states(steps).reshape(*run.batch_shape, steps + 1, -1)
