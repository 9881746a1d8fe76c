"""One pass of an ensemble through the observations: forecast, analyze, and drop old states.

``methods`` and ``record`` drive it. It rests on ``Dynamics`` for the model, and on ``update``.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.draws import Draws, restored
from torchda.core.tensors import take, widen
from torchda.linalg.root import inverse_root
from torchda.solvers.ensemble.dynamics import Dynamics, Errors, Time, schedule
from torchda.solvers.ensemble.inflation import Inflation
from torchda.solvers.ensemble.lag import lag_starts, times_with_data
from torchda.solvers.ensemble.localization import GaspariCohn
from torchda.solvers.ensemble.masks import analyzed_cells
from torchda.solvers.ensemble.patches import Patches
from torchda.solvers.ensemble.readings import Readings
from torchda.solvers.ensemble.screening import clipped
from torchda.solvers.ensemble.update import (
    Innovation,
    centered,
    local_update,
    rotation,
    update,
    zero_sum_basis,
)


class Settings(NamedTuple):
    """What tells one sequential method from another."""

    members: int
    lag: int | None
    inflation: float
    rotate: bool
    perturbed: bool = False
    localization: GaspariCohn | None = None
    iterations: int = 0  #: of the iterative smoother; 0 for a linear analysis
    #: Whether rows without data are passed over. The pass must then hold every step.
    skip_gaps: bool = False
    adaptive: bool = False  #: whether the inflation is learned, in place of ``inflation``
    reject: float | None = None  #: the threshold, in standard deviations of the innovation


class Carry(NamedTuple):
    """All that a pass needs to go on from where another stopped."""

    random: Tensor  #: the generator's state
    held: Tensor | None = None  #: ``(rows, N, len(steps), m)``; ``None`` draws the first ensemble
    alive: Tensor | None = None
    steps: Sequence[int] = (0,)
    errors: Mapping[int, Tensor] = {}  #: the model errors in the window, if they are estimated
    done: int = 0  #: how many observation times are behind it
    inflation: Tensor | None = None  #: a packed ``Inflation``, if it is adaptive
    covariance: Mapping[str, Tensor] = {}  #: the parts of a variational window's carried prior

    def map(self, change: Callable[[Tensor], Tensor]) -> Carry:
        """Apply ``change`` to an ensemble's tensors, which have a row per realization."""
        optional = self.held, self.alive, self.inflation
        held, alive, inflation = (None if t is None else change(t) for t in optional)
        errors = {step: change(error) for step, error in self.errors.items()}
        return self._replace(held=held, alive=alive, inflation=inflation, errors=errors)


class AnalysisStep(NamedTuple):
    """The ensemble before and after one analysis, ``(rows, N, m)``."""

    prior: Tensor
    posterior: Tensor
    chi2: Tensor
    factors: Tensor  #: as in ``Innovation``


class FilterPass:
    """Holds the states that later observations may still change; the last is the present.

    A realization that stops being finite is marked in ``alive``, and goes on as a placeholder, so
    that neither the model nor the linear algebra is handed its NaN. ``rows`` says whose random
    numbers each realization gets.
    """

    def __init__(
        self, settings: Settings, dynamics: Dynamics, carry: Carry, rows: Tensor | None = None
    ) -> None:
        self.settings, self.dynamics, self.rows = settings, dynamics, rows
        problem = dynamics.problem
        self.draws = Draws(restored(carry.random, problem.device), problem.count, problem.dtype)
        self.times = times_with_data(problem) if settings.skip_gaps else schedule(problem)
        self.counts, self.done = dynamics.counts(self.times), carry.done
        self._lag_starts = lag_starts(problem, self.times, settings.lag)
        #: The observations that each time's analysis used: ``counts``, less the rejected.
        self.used = self.counts.clone()
        #: By instrument and row, which observations were rejected, ``(rows, p)``.
        self.rejected: dict[tuple[int, int], Tensor] = {}
        if settings.rotate:
            basis = zero_sum_basis(settings.members, like=self.counts)
            self._basis = basis.expand(problem.count, -1, -1)
        self._active = analyzed_cells(dynamics)
        if settings.localization is not None:
            self._patches = Patches(settings.localization, problem, settings.members, self._active)

        held = carry.held
        if held is None:
            held = dynamics.color(self._noise(len(self.dynamics.placeholder)))[:, :, None]
        alive = held.new_ones(problem.count, dtype=torch.bool)
        self.alive = alive if carry.alive is None else carry.alive
        self.held = held if carry.done else self._replace_diverged(held, self.dynamics.placeholder)
        self.steps, self.errors = list(carry.steps), dict(carry.errors)
        self._learned = Inflation.unpack(carry.inflation, held) if settings.adaptive else None

    def carry(self) -> Carry:
        """Return the state from which another pass can go on."""
        return Carry(
            random=self.draws.generator.get_state(),
            held=self.held,
            alive=self.alive,
            steps=self.steps,
            errors=self.errors,
            done=self.done,
            inflation=None if self._learned is None else self._learned.pack(),
        )

    def _noise(self, width: int) -> Tensor:
        return self.draws.centered(self.rows, self.settings.members, width)

    def _replace_diverged(self, tensor: Tensor, placeholder: Tensor | float) -> Tensor:
        """Mark the realizations that are not finite here, and overwrite all that are marked."""
        size = torch.linalg.vector_norm(tensor.detach(), dim=tuple(range(1, tensor.ndim)))
        self.alive = self.alive & (size < math.inf)
        return tensor.where(self.alive.view(-1, *[1] * (tensor.ndim - 1)), placeholder)

    def _new_error(self, step: int) -> Tensor:
        if step in self.errors:  # it was drawn for observations within this step
            return self.errors[step] if self.settings.iterations else self.errors.pop(step)
        error = self.dynamics.color_error(step, self._noise(self.dynamics.problem.n))
        if self.settings.iterations:
            self.errors[step] = error
        return error

    def _run(self, ensemble: Tensor, start: int, steps: Sequence[int], errors: Errors) -> Tensor:
        given = errors if self.dynamics.model_error else None
        return self._replace_diverged(
            self.dynamics.run(ensemble, start, steps, given), self.dynamics.placeholder
        )

    def forecast(self, steps: Sequence[int]) -> Tensor:
        """Return the ensemble at these later steps, with new model errors."""
        return self._run(self.held[:, :, -1], self.steps[-1], steps, self._new_error)

    def advance(self, stop: int, every_step: bool) -> Tensor:
        """Move the present to ``stop``. Return the states that are now beyond the lag."""
        ahead = range(self.steps[-1] + 1, stop + 1)
        later = list(ahead if every_step else ahead[-1:])
        steps = self.steps + later
        first = 0
        if self.done < len(self.times):
            first = bisect.bisect_left(steps, self._lag_starts[self.done])
        parts = [self.held, self.forecast(later)] if later else [self.held]
        if first != len(self.steps):  # a filter releases all that it held, and needs no copy
            whole = torch.cat(parts, 2)
            parts = [whole[:, :, :first], whole[:, :, first:]]
        released, self.held = parts
        self.steps = steps[first:]
        self.errors = {s: error for s, error in self.errors.items() if s >= self.steps[0]}
        return released

    @property
    def remaining(self) -> list[Time]:
        """The observation times that are not yet assimilated."""
        return self.times[self.done :]

    def _departures(self, readings: Readings, ensemble: Tensor) -> list[Tensor]:
        step, following = self.times[self.done].step, None
        if step in self.errors:
            following = self._run(ensemble, step, [step + 1], self.errors.__getitem__)
        return readings.departures(ensemble, following)

    def _misfit(self, readings: Readings, departures: list[Tensor]) -> Tensor:
        """Return the whitened misfits of all instruments at the next time, ``(rows, N, p)``."""
        return self._replace_diverged(readings.misfit(departures), 0.0)

    def analyze(self) -> AnalysisStep:
        """Assimilate the next observation time, to which the ensemble has been advanced."""
        prior, time = self.held[:, :, -1], self.times[self.done]
        if any(self.dynamics.sees_error(*reading) for reading in time.readings):
            self.errors[time.step] = self._new_error(time.step)
        readings = Readings(self.dynamics, time)
        departures = self._departures(readings, prior)
        if self.settings.reject is not None:
            self._reject(readings, departures, self.settings.reject)
        misfit = self._misfit(readings, departures)
        if self._learned is not None:
            evidence = self._evidence(readings, departures, misfit)
            self._learned = self._learn(self._learned, prior, evidence)
        analysis = self._iterative_update if self.settings.iterations else self._kalman_update
        self.held, innovation = analysis(readings, misfit)
        self.done += 1
        return AnalysisStep(prior, self.held[:, :, -1], *innovation)

    def _reject(self, readings: Readings, departures: list[Tensor], threshold: float) -> None:
        """Leave out the observations that lie too far from the forecast, and note which."""
        found = readings.reject(departures, threshold)
        for reading, far in zip(readings.rows, found, strict=True):
            self.rejected[reading] = far & self.alive[:, None]
            self.used[:, self.done] -= self.rejected[reading].sum(1)

    def _learn(self, old: Inflation, prior: Tensor, misfit: Tensor) -> Inflation:
        """Update the inflation of the realizations that have data at this time."""
        new = old.updated(prior, misfit, local=self.settings.localization is not None)
        has_data = self.counts[:, self.done, None] > 0
        return Inflation.unpack(new.pack().where(has_data, old.pack()), self.held)

    def _evidence(self, readings: Readings, departures: list[Tensor], misfit: Tensor) -> Tensor:
        """Return the misfits from which the inflation learns.

        If most observations are rejected, it is the forecast that is in doubt, and they count.
        """
        if self.settings.reject is None:
            return misfit
        doubtful = (2 * self.used[:, self.done] < self.counts[:, self.done]) & self.alive
        if not doubtful.any():
            return misfit
        every = readings.misfit(departures, screened=False).where(doubtful[:, None, None], 0)
        return clipped(every).where(doubtful[:, None, None], misfit)

    def _changeable(self) -> Tensor:
        """Return which of the m variables an analysis may change: all but the masked cells."""
        assert self._active is not None
        return pad(self._active, (0, self.dynamics.problem.estimate.size), value=True)

    def _kalman_update(self, readings: Readings, misfit: Tensor) -> tuple[Tensor, Innovation]:
        noise = self._noise(misfit.shape[2]) if self.settings.perturbed else None
        prior, n, error = self.held, self.dynamics.problem.n, self.errors.get(self.steps[-1])
        if error is not None:  # it is corrected as one more state would be
            prior = torch.cat([pad(error, (0, prior.shape[3] - n))[:, :, None], prior], 2)
        mean, anomalies = centered(prior)
        if self.settings.localization is None:
            moved, innovation = update(anomalies.flatten(2), misfit, noise, self.dynamics.lanes)
        else:
            patches = self._patches.of(readings)
            moved, innovation = local_update(anomalies, misfit, noise, patches, self.dynamics.lanes)
        present = (prior.shape[2] - 1) * prior.shape[3]
        held = mean + self._inflate_and_rotate(moved.flatten(2), present).view(anomalies.shape)
        if self._active is not None:
            held = held.where(self._changeable(), prior)
        if error is None:
            return held, innovation
        self.errors[self.steps[-1]] = held[:, :, 0, :n]
        return held[:, :, 1:], innovation

    def learned_inflation(self, time: int) -> Tensor:
        """Return the adaptive factor for the ``time`` that is analyzed last, ``(rows,)``."""
        assert self._learned is not None
        return self._learned.squared[:, 0].sqrt().where(self.counts[:, time] > 0, 1)

    def _inflate_and_rotate(self, ensemble: Tensor, start: int) -> Tensor:
        """Inflate the m columns of ``(rows, N, columns)`` from ``start`` on, and rotate all.

        Inflation offsets the spread that an analysis removes, so a time with no data gets none.
        """
        settings, stop = self.settings, start + self.held.shape[3]
        if settings.inflation == 1 and not settings.rotate and not settings.adaptive:
            return ensemble
        mean, anomalies = centered(ensemble)
        if self._learned is not None:
            factors = self._learned.factors(anomalies[..., start:stop])
            factors = factors.where(self.counts[:, self.done, None] > 0, 1)
            factors = pad(factors, (start, ensemble.shape[2] - stop), value=1)
            anomalies = anomalies * factors[:, None]
        elif settings.inflation != 1:
            has_data = self.used[:, self.done, None, None].clamp(max=1)
            anomalies[..., start:stop].mul_(1 + (settings.inflation - 1) * has_data)
        if not settings.rotate:
            return mean + anomalies
        noise = self.draws.normal(self.rows, settings.members - 1, settings.members - 1)
        return torch.baddbmm(mean, rotation(noise, self._basis, self.dynamics.lanes), anomalies)

    def _iterative_update(self, readings: Readings, misfit: Tensor) -> tuple[Tensor, Innovation]:
        """Gauss-Newton on the weights of the window's first state and its model errors.

        This is the transform variant of Bocquet and Sakov's smoother: the ensemble that is run
        again has the spread of the latest posterior, which ``spread`` undoes to give derivatives.
        """
        width = self.held.shape[3]
        first = torch.cat([self.held[:, :, 0], *self.errors.values()], 2)
        mean, anomalies = centered(first)
        _, innovation = update(anomalies[..., :0], misfit, None, self.dynamics.lanes)

        def rerun(ensemble: Tensor, steps: Sequence[int]) -> Tensor:
            if self._active is not None:
                columns = [self._changeable(), *[self._active] * len(self.errors)]
                ensemble = ensemble.where(torch.cat(columns), first)
            errors = ensemble[..., width:].split(self.dynamics.problem.n, 2)
            self.errors = dict(zip(self.errors, errors, strict=False))
            return self._run(ensemble[..., :width], self.steps[0], steps, self.errors.__getitem__)

        members = self.settings.members
        scale = 1 / math.sqrt(members - 1)
        weights = mean.new_zeros(len(mean), 1, members, dtype=torch.float64)
        spread = torch.eye(members, dtype=weights.dtype, device=weights.device)
        for remaining in reversed(range(self.settings.iterations)):
            mean_misfit, y = centered(misfit.double())
            y = spread @ y * scale
            gram = y @ y.mT
            root = inverse_root(gram, self.dynamics.lanes)
            weights = weights - (weights + mean_misfit @ y.mT) @ root @ root
            ensemble = torch.baddbmm(mean, (root + scale * weights).to(mean.dtype), anomalies)
            if remaining:
                spread = torch.baddbmm(root, gram, root)
                present = rerun(ensemble, self.steps[-1:])[:, :, 0]
                misfit = self._misfit(readings, self._departures(readings, present))
        return rerun(self._inflate_and_rotate(ensemble, 0), self.steps), innovation


Tables = dict[str, Tensor]


def assimilate(
    settings: Settings, dynamics: Dynamics, carry: Carry, collect: Callable[[FilterPass], Tables]
) -> tuple[Tables, Carry]:
    """Let ``collect`` drive a pass and return tensors that lead with the realizations.

    A realization that diverged gives no gradient. In a backward pass its zero times infinity would
    reach the weights that all share, so the pass is repeated with a finite one in its place.
    """
    count = dynamics.problem.count
    carry = carry.map(lambda tensor: widen(tensor, count))
    filter_pass = FilterPass(settings, dynamics, carry)
    tables = collect(filter_pass)
    alive = filter_pass.alive
    if not dynamics.differentiable or alive.all():
        return tables, filter_pass.carry()
    tables = {name: table.detach() for name, table in tables.items()}
    if not alive.any():
        return tables, filter_pass.carry().map(Tensor.detach)
    rows = torch.arange(count, device=alive.device).where(alive, alive.byte().argmax())
    filter_pass = FilterPass(
        settings, dynamics.select(rows), carry.map(lambda t: take(t, rows)), rows
    )
    for name, table in collect(filter_pass).items():
        tables[name] = table.where(alive.view(-1, *[1] * (table.ndim - 1)), tables[name])
    return tables, filter_pass.carry()._replace(alive=alive)
