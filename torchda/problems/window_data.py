"""The data that strong and weak constraints share: a model, observations of it, and a background.

This checks the user's arguments and puts them on one flat batch axis. ``window.py`` adds what
objectives and filters ask of them.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchda.core.calling import Model, time_step
from torchda.core.parameters import NamedTensors, as_values, find_tensors
from torchda.core.refinement import Refinement
from torchda.core.signature import takes_inputs
from torchda.core.tensors import (
    as_real,
    broadcast_batch,
    common_type,
    per_member,
    take,
    widen,
)
from torchda.core.timeline import Timeline, as_inputs
from torchda.covariance import Covariance, as_covariance
from torchda.engine import Point
from torchda.engine.binding import GIVEN, INPUTS
from torchda.engine.function import join
from torchda.grids.arguments import on_grid
from torchda.grids.grid import Grid
from torchda.models.arguments import flat_state
from torchda.models.running import with_batch_axes
from torchda.observations import Observations
from torchda.problems.base import Problem, first_finite
from torchda.problems.bounds import as_bounds
from torchda.problems.estimate import Estimate, Names
from torchda.problems.instrument import Instrument
from torchda.problems.labels import require_same_axes, shared_clock, shared_grid
from torchda.problems.record import Record
from torchda.problems.sampling import as_instrument, window_length


class WindowData(Problem):
    """An assimilation window of ``steps`` model steps, for states of ``n`` variables.

    A subclass is built in two stages. ``__init__`` finds ``n`` and ``steps``, which the subclass
    needs to tell the batch axes of its own arguments. It then passes those to ``_flatten_batch``.
    """

    data: ClassVar[tuple[str, ...]] = (
        "background",
        "background_cov",
        "instruments",
        "parameter_guess",
        "bounds",
        "first_guess",
        "inputs",
        "given_values",
        "parameter_means",
    )
    #: ``(members or 1, K, m)``, of which the row ``first_row`` holds at step 0.
    inputs: Tensor | None = None
    first_row = 0
    #: The names and the units of the inputs, if they were read from a file.
    input_labels: tuple[tuple[str, ...], tuple[str, ...]]
    grid: Grid | None = None
    #: The names in ``estimate`` that have one value for the whole batch.
    shared: tuple[str, ...] = ()
    #: How finely the model's integrators step. ``solve`` sets it on copies of the problem.
    refinement = Refinement()
    #: What ``parameters=`` names and is not estimated, and its values, ``(members or 1, q)``.
    given = NamedTensors({})
    given_values: Tensor | None = None
    #: What ``parameters=`` has for theta, ``(members or 1, k)``; NaN stands for the module's value.
    parameter_means: Tensor | None = None
    #: The user's state ``(members or 1, n)``, or trajectory ``(members or 1, T + 1, n)``.
    first_guess: Tensor | None

    def __init__(
        self,
        *,
        model: Model,
        observations: Observations | Sequence[Observations],
        background: Any,
        background_cov: Any,
        estimate: Names,
        steps: int | None,
        state_shape: Sequence[int] | None,
        start_time: float,
        inputs: Any,
        parameters: Mapping[str, Any] | None,
        grid: Grid | None,
        shared: str | Sequence[str] | None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a module or a function, not {type(model).__name__}")
        listed = list(observations) if isinstance(observations, Sequence) else [observations]
        if not listed or not all(isinstance(item, Observations) for item in listed):
            raise TypeError("observations must be an Observations, or a non-empty list of them")
        if background is None:
            raise TypeError("background is needed, if only as the first guess of the state")
        shared_clock(listed)
        require_same_axes(listed, inputs)
        #: As the user gave them, for their labels. Solvers read ``instruments``.
        self.observations = tuple(listed)
        self.model, self.start_time = model, float(start_time)
        self.state_shape = None if state_shape is None else tuple(state_shape)
        self.grid = shared_grid(grid, listed, self.state_shape)
        if self.grid is not None and state_shape is None:
            self.state_shape = self.grid.shape
        self.background = self._flat_state(background, "background")
        self.n = self.background.shape[-1]
        self.steps = window_length(listed, steps, self.timeline)
        background_cov = on_grid(background_cov, self.grid, "background_cov")
        self.background_cov = (
            None
            if background_cov is None
            else as_covariance(background_cov, self.n, "background_cov")
        )
        #: What errors and ``estimate`` call each instrument's operator.
        self._roles = (
            ["operator"] if len(listed) == 1 else [f"operator{i}" for i in range(len(listed))]
        )
        operators = {role: o.operator for role, o in zip(self._roles, listed, strict=True)}
        if inputs is not None:
            self._set_inputs(inputs)
        self.model, values = with_batch_axes(
            model,
            as_values(parameters),
            operators,
            self.background,
            self.start_time,
            self.inputs,
            self.state_shape,
        )
        functions = {"model": self.model, **operators}
        self.estimate = Estimate(estimate, functions)
        self.shared = self.estimate.among(shared, functions, "shared")
        self._sort_parameters(values, functions)

    def _set_inputs(self, inputs: Any) -> None:
        self.inputs = as_inputs(inputs)
        if hasattr(inputs, "clock"):  # read from a file
            self.input_labels = tuple(inputs.names), tuple(inputs.units)
        self.timeline.require_inputs(self.steps)
        readers = [self.model, *(o.operator for o in self.observations if o.inputs is None)]
        if not any(takes_inputs(f) for f in readers if callable(f)):
            raise ValueError(
                "inputs is given, but neither the model nor an operator has an argument named "
                "u to take it: write forward(x, u) or forward(x, t, u)"
            )

    def _sort_parameters(self, values: Mapping[str, Tensor], functions: Mapping[str, Any]) -> None:
        """Tell the estimated parameters, which may be spelled otherwise, from the rest."""
        tensors = find_tensors(values, functions, "parameters", buffers=True)
        estimated = {id(p): name for name, p in self.estimate.named.items()}
        self.given = NamedTensors({k: t for k, t in tensors.items() if id(t) not in estimated})
        self._unpacked = {estimated.get(id(tensors[k]), k): value for k, value in values.items()}

    def _pack_parameters(self, values: Mapping[str, Tensor], part: NamedTensors) -> Tensor | None:
        own = {name: value for name, value in values.items() if name in part.named}
        missing = self.background.new_full((1, part.size), torch.nan)
        return part.pack(own, "parameters", self.batch_shape, missing) if own else None

    def _flatten_batch(
        self, own_shapes: Mapping[str, Sequence[int]], *, parameter_guess: Mapping[str, Any] | None
    ) -> None:
        """Broadcast all batch axes, with a subclass's ``own_shapes`` by argument, into one axis."""
        state, cov, listed = self.background, self.background_cov, self.observations
        shapes = {"background": state.shape[:-1], **own_shapes}
        if cov is not None:
            shapes["background_cov"] = cov.batch_shape
        for role, item in zip(self._roles, listed, strict=True):
            number = role.removeprefix("operator")
            shapes |= {name + number: shape for name, shape in item.batch_shapes().items()}
        shapes |= self.estimate.batch_shapes(parameter_guess or {}, "parameter_guess")
        values = vars(self).pop("_unpacked")
        shapes |= self.estimate.batch_shapes(values, "parameters")
        shapes |= self.given.batch_shapes(values, "parameters")
        if self.inputs is not None:
            shapes["inputs"] = self.inputs.shape[:-2]
        self.batch_shape = batch = broadcast_batch(shapes)
        self.dtype, self.device = dtype, device = common_type(state, *(o.values for o in listed))

        self.background = per_member(state, "background", batch, (self.n,), dtype, device)
        self.background_cov = None if cov is None else cov.flatten(batch).to(device, dtype)
        if (inputs := self.inputs) is not None:
            self.inputs = per_member(inputs, "inputs", batch, inputs.shape[-2:], dtype, device)
        self.instruments = tuple(self._instrument(self._record(item)) for item in listed)
        self.given_values = self._pack_parameters(values, self.given)
        self.parameter_means = self._pack_parameters(values, self.estimate)
        #: Where the parameters start, ``(members or 1, k)``; NaN stands for the module's value.
        self.parameter_guess = self.estimate.pack(
            parameter_guess or {},
            "parameter_guess",
            batch,
            self.background.new_full((1, self.estimate.size), torch.nan),
        )

    def _record(self, observations: Observations) -> Record:
        record = Record.of(observations, self.batch_shape, self.n, self.timeline)
        return record.to(self.device, self.dtype)

    def _instrument(self, record: Record) -> Instrument:
        return as_instrument(record, self.model, self.timeline, self.state_shape)

    def appended(self, index: int, later: Observations | None) -> Instrument:
        """Return an instrument with ``later`` rows after its own, for this window's inputs."""
        record = self.instruments[index].record
        if later is None:
            return self._instrument(record)
        parts = [record, self._record(later)]
        if any(part.steps is None for part in parts):
            parts = [part.timed(self.timeline) for part in parts]
        return self._instrument(parts[0].followed_by(parts[1]))

    def select(self, members: Tensor) -> Self:
        """Return the problem of these members, which index the flattened batch."""
        part = super().select(members)
        for item in part.observations:
            if labels := getattr(item, "members", None):
                vars(item)["members"] = self._selected_labels(labels, self._indices(members))
        return part

    def _selected_labels(self, labels: Sequence[Any], members: Tensor) -> list[Any] | None:
        """Return a file's labels for a part of the same size. Results of any other show none."""
        if len(members) != len(labels) or self.batch_shape[-1:] != (len(labels),):
            return None
        return [labels[member % len(labels)] for member in members.tolist()]

    def _map(self, change: Callable[[Any], Any]) -> Self:
        # Otherwise a part would keep the whole batch's observations, and on their old device.
        changed = super()._map(change)
        changed.observations = tuple(map(copy.copy, self.observations))
        for item, now in zip(changed.observations, changed.instruments, strict=False):
            arguments = now.record.arguments()
            if item.times is item.model_times:  # otherwise they are a file's
                item.times = arguments["times"]
            item.model_times = arguments.pop("times")
            vars(item).update(arguments)
        return changed

    @property
    def dt(self) -> float:
        """The time that one model step advances."""
        return time_step(self.model)

    @property
    def timeline(self) -> Timeline:
        """The time, the inputs and the given parameters at each step of the window."""
        return Timeline(self.dt, self.start_time, self.inputs, self.given_values, self.first_row)

    def time(self, step: int | Tensor) -> Any:
        """Return the model's time at a step, or at a tensor of steps."""
        return self.timeline.time(step)

    @property
    def observed_background(self) -> Covariance | None:
        """B, if bounds on x0 have made the background the last instrument."""
        if self._roles[-1] != "background":
            return None
        cov = self.instruments[-1].cov
        return cov if isinstance(cov, Covariance) else None

    def _flat_state(self, value: Any, name: str) -> Tensor:
        if self.grid is not None:
            return self.grid.flatten(value, name)
        return flat_state(as_real(value, name), self.state_shape, name)

    def as_state(self, value: Any, name: str) -> Tensor:
        """Return a user's state for this batch as ``(members or 1, n)``."""
        state = self._flat_state(value, name)
        return per_member(state, name, self.batch_shape, (self.n,), self.dtype, self.device)

    def _set_bounds(self, bounds: Any, parameter_bounds: Mapping[str, Any] | None) -> None:
        """Set ``bounds`` from a user's, on a state and on the parameters by name."""
        if bounds is None and not parameter_bounds:
            return
        state = as_bounds(bounds, "bounds", self.n, self.as_state)
        theta = self.estimate.bounds(parameter_bounds or {}, self.batch_shape, self.background)
        rows = max(map(len, (*state, *theta)))
        lower, upper = (
            join(widen(x, rows), widen(u, rows)) for x, u in zip(state, theta, strict=True)
        )
        self.bounds = lower, upper

    def _require_equal_shared(self) -> None:
        """Raise if the members were given different values for a shared parameter."""
        if self.shared:
            tables = [("parameters", self.mean_theta()), ("parameter_guess", self.first_theta())]
            tables += [("parameter_bounds", bound[:, self.n :]) for bound in self.bounds or ()]
            for argument, table in tables:
                self.estimate.require_equal(self.shared, table, argument)

    def mean_theta(self) -> Tensor:
        """Return the estimated parameters as given, or else as the modules have them."""
        current, means = self.estimate.current(self.background), self.parameter_means
        return current if means is None else means.where(~means.isnan(), current)

    def first_theta(self) -> Tensor:
        """Return where the estimated parameters start, ``(members or 1, k)``."""
        guess = self.parameter_guess
        return guess.where(~guess.isnan(), self.mean_theta())

    def _as_theta(self, parameters: Mapping[str, Any] | None) -> Tensor:
        """Return a user's parameters as ``(members or 1, k)``. Those left out start as usual."""
        return self.estimate.pack(
            parameters or {}, "parameters", self.batch_shape, self.first_theta()
        )

    def sample(self) -> Point:
        """Return a typical point at step 0, at which functions are checked and traced."""
        member = first_finite(self.background)
        x, data = self.background[member].nan_to_num(1, 1, 1), {}
        if self.inputs is not None:
            data[INPUTS] = take(self.timeline.inputs_at([0])[:, 0], member)
        if self.given_values is not None:
            data[GIVEN] = take(self.given_values, member)
        return Point(x, take(self.mean_theta(), member), self.start_time, data)
