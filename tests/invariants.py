"""Small random problems, equivalent ways to pose each, and their answers computed in NumPy.

Whatever varies with the seed or the way of posing is in a buffer, so that kernels are shared.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import nn

import torchda as da

N, COLUMNS, DT = 2, 3, 0.25
CHANGES = ("units", "members", "columns", "padding", "split", "clock")


class Model(nn.Module):
    """z ← A z + bend sin(z reversed) + drift + u cos(t - epoch), for z = x / unit."""

    dt = DT

    def __init__(self, **buffers):
        super().__init__()
        self.drift = nn.Parameter(torch.zeros((), dtype=torch.float64))
        for name, value in buffers.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))

    def forward(self, x, t, u):
        z = x / self.unit
        forcing = self.drift / self.drift_unit + u * (t - self.epoch).cos()
        return self.unit * (z @ self.matrix.T + self.bend * z.flip(-1).sin() + forcing)


class Curve(nn.Module):
    """The residuals of a static fit, y ≈ H (z + bend sin z), with a prior."""

    def __init__(self, **buffers):
        super().__init__()
        for name, value in buffers.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))

    def forward(self, x, background, values, std):
        z = x / self.unit
        misfit = ((z + self.bend * z.sin()) @ self.operator.T - values) / std
        return torch.cat([(z - background) / self.spread, misfit], -1)


@dataclass
class Answer:
    """Results in the case's own units and order. ``states`` is ``(members, steps + 1, N)``."""

    states: np.ndarray
    drift: np.ndarray
    cost: np.ndarray
    std: np.ndarray | None = None


class Case:
    """A problem of the ``kind`` "strong", "weak" or "least_squares". It is linear if ``bend`` is 0.

    With ``between``, observations lie between steps. With ``exact``, B and Q each have a 0.
    A small ``turn`` brings the model's matrix near the identity.
    """

    def __init__(
        self, kind, seed, bend=0.1, members=3, steps=4, between=False, exact=False, turn=1.0
    ):
        self.kind, self.seed, self.bend, self.members = kind, seed, bend, members
        self.static, self.between = kind == "least_squares", between
        self.steps = 0 if self.static else steps
        random = np.random.default_rng(seed)
        rotation = np.linalg.qr(random.normal(size=(N, N)))[0]
        self.matrix = (1 - turn) * np.eye(N) + turn * 0.9 * rotation
        self.operator = random.normal(size=(COLUMNS, N))
        self.background = random.normal(size=(members, N))
        self.inputs = random.normal(size=(members, steps, N))
        self.background_std = random.uniform(0.4, 1.0, N)
        self.error_std = random.uniform(0.1, 0.2, N) * (kind == "weak")
        self.drift_std = 0.0 if self.static else random.uniform(0.03, 0.06)
        if exact:
            self.background_std[0] = self.error_std[1] = 0.0
        earlier = random.choice(steps, max(2, steps // 2), replace=False)
        self.at = np.append(np.sort(earlier + between * random.uniform(0.1, 0.9)), steps)
        if self.static:
            self.at = np.zeros(1)
        self.std = random.uniform(0.5, 1.5, (members, len(self.at), COLUMNS))
        self.unknowns = 1 + N * (self.steps + 1)
        truth = self.predict(random.normal(size=(members, self.unknowns)))
        self.values = truth + self.std * random.normal(size=truth.shape)
        if not self.static:
            self.values[:, :-1][random.random(truth[:, :-1].shape) < 0.2] = np.nan

    def advance(self, z, drift, step):
        forcing = drift[..., None] + self.inputs[:, step] * np.cos(step * DT)
        return z @ self.matrix.T + self.bend * np.sin(z[..., ::-1]) + forcing

    def run(self, noise):
        """Map white noise, for the drift, x₀ and each model error, to the states and the drift."""
        drift = self.drift_std * noise[..., 0]
        errors = noise[..., 1:].reshape(*drift.shape, -1, N)
        states = [self.background + self.background_std * errors[..., 0, :]]
        for step in range(self.steps):
            error = self.error_std * errors[..., step + 1, :]
            states.append(self.advance(states[-1], drift, step) + error)
        return np.stack(states, -2), drift

    def noise(self, answer):
        """Invert ``run``."""
        states, drift = answer.states, answer.drift
        errors = [drift[:, None], states[:, 0] - self.background]
        errors += [
            states[:, k + 1] - self.advance(states[:, k], drift, k) for k in range(self.steps)
        ]
        std = np.hstack([self.drift_std, self.background_std, *[self.error_std] * self.steps])
        return np.hstack(errors) / np.where(std > 0, std, np.inf)

    def predict(self, noise):
        states, _ = self.run(noise)
        if self.static:
            return (states + self.bend * np.sin(states)) @ self.operator.T
        before, after = (states[..., way(self.at).astype(int), :] for way in (np.floor, np.ceil))
        return (before + (self.at % 1)[:, None] * (after - before)) @ self.operator.T

    def linearize(self, noise):
        """Return the cost, its gradient and its Gauss-Newton Hessian, by complex steps."""
        moved = noise + 1e-30j * np.eye(self.unknowns)[:, None]
        misfit = (self.predict(moved) - np.nan_to_num(self.values)) / self.std
        misfit = (misfit * np.isfinite(self.values)).reshape(*moved.shape[:2], -1)
        residuals = np.concatenate([moved, misfit], -1)
        residual, transposed = residuals[0].real, residuals.imag.swapaxes(0, 1) * 1e30
        gradient = (transposed @ residual[..., None])[..., 0]
        return (residual**2).sum(-1) / 2, gradient, transposed @ transposed.swapaxes(1, 2)

    def gradient_norm(self, answer):
        """Return |∇J| in the norm of the posterior covariance, which has no units."""
        _, gradient, hessian = self.linearize(self.noise(answer))
        return np.sqrt((gradient * np.linalg.solve(hessian, gradient[..., None])[..., 0]).sum(-1))

    @cached_property
    def minimum(self):
        """The answer of plain Gauss-Newton, which is enough while ``bend`` is small."""
        noise = np.zeros((self.members, self.unknowns))
        for _ in range(40):
            cost, gradient, hessian = self.linearize(noise)
            noise = noise - np.linalg.solve(hessian, gradient[..., None])[..., 0]
            if abs(gradient).max() < 1e-12:
                break
        assert abs(gradient).max() < 1e-10
        slopes = self.run(noise + 1e-30j * np.eye(self.unknowns)[:, None])[0].imag * 1e30
        variance = np.einsum("imkn,mij,jmkn->mkn", slopes, np.linalg.inv(hessian), slopes)
        return Answer(*self.run(noise), cost, np.sqrt(variance))

    def kalman(self, member):
        """Return the means and variances of the filter, and of Rauch, Tung and Striebel's smoother.

        The drift is the last variable of the state.
        """
        matrix = np.block([[self.matrix, np.ones((N, 1))], [np.zeros(N), 1.0]])
        mean = np.append(self.background[member], 0.0)
        cov = np.diag(np.append(self.background_std, self.drift_std) ** 2)
        forecasts, analyses = [], []
        for step in range(self.steps + 1):
            if step:
                forcing = self.inputs[member, step - 1] * np.cos((step - 1) * DT)
                mean = matrix @ mean + np.append(forcing, 0.0)
                cov = matrix @ cov @ matrix.T + np.diag(np.append(self.error_std, 0.0) ** 2)
            forecasts.append((mean, cov))
            seen = np.isfinite(self.values[member]) & (self.at == step)[:, None]
            for row, column in np.argwhere(seen):
                h = np.append(self.operator[column], 0.0)
                gain = cov @ h / (h @ cov @ h + self.std[member, row, column] ** 2)
                mean = mean + gain * (self.values[member, row, column] - h @ mean)
                cov = cov - np.outer(gain, h @ cov)
            analyses.append((mean, cov))
        smoothed = [analyses[-1]]
        for (mean, cov), (ahead, ahead_cov) in zip(analyses[-2::-1], forecasts[:0:-1], strict=True):
            gain = cov @ matrix.T @ np.linalg.pinv(ahead_cov)
            later, later_cov = smoothed[0]
            cov = cov + gain @ (later_cov - ahead_cov) @ gain.T
            smoothed.insert(0, (mean + gain @ (later - ahead), cov))
        return [
            np.array([[mean, np.diag(cov)] for mean, cov in estimates]).swapaxes(0, 1)
            for estimates in (analyses, smoothed)
        ]


class Posed:
    """The ``problem`` of a case after some of ``CHANGES``, none of which alters its answer."""

    def __init__(self, case, changes=()):
        self.case, self.changes = case, changes
        random = np.random.default_rng([case.seed, 1])
        # One variable is always far larger than the other.
        powers = np.append(
            random.permutation([-1, 1]) * random.uniform(6, 9, N), random.uniform(-9, 9, 4)
        )
        units = 10 ** (powers * ("units" in changes))
        self.unit, self.drift_unit, self.value_unit = units[:N], units[N], units[N + 1 :]
        self.members = np.roll(np.arange(case.members), "members" in changes)
        self.columns = np.roll(np.arange(COLUMNS), "columns" in changes)
        self.parts = np.split(self.columns, [1] if "split" in changes else [])
        self.epoch = random.uniform(-2000, 2000) * ("clock" in changes)
        self.problem = self._least_squares() if case.static else self._window()

    def _least_squares(self):
        case, members, columns = self.case, self.members, self.columns
        residual = Curve(
            unit=self.unit,
            bend=case.bend,
            spread=case.background_std,
            operator=(self.value_unit[:, None] * case.operator)[columns],
        )
        data = [(self.value_unit * a)[members, 0][:, columns] for a in (case.values, case.std)]
        background = case.background[members]
        return da.LeastSquares(residual, background * self.unit, args=(background, *data))

    def _instruments(self):
        case, at = self.case, self.case.at
        values, std = ((self.value_unit * a)[self.members] for a in (case.values, case.std))
        operator = self.value_unit[:, None] * case.operator / self.unit
        if "padding" in self.changes:  # empty rows among the others, and after the last
            at = np.append(at, [1, case.steps + 3])
            values, std = (np.hstack([a, np.full_like(a[:, :2], np.nan)]) for a in (values, std))
        timed = case.between or "clock" in self.changes
        when = {"times": self.epoch + DT * at} if timed else {"steps": at.astype(int)}
        return [
            da.Observations(values[..., part], std=std[..., part], operator=operator[part], **when)
            for part in self.parts
        ]

    def _window(self):
        case, unit = self.case, self.unit
        model = Model(
            unit=unit,
            drift_unit=self.drift_unit,
            epoch=self.epoch,
            matrix=case.matrix,
            bend=case.bend,
        )
        inputs = case.inputs[self.members]
        if "padding" in self.changes:
            inputs = np.hstack([inputs, inputs[:, :3]])
        background = case.background[self.members] * unit, (case.background_std * unit) ** 2
        given = model, self._instruments(), *background
        options = {
            "estimate": {"drift": (case.drift_std * self.drift_unit) ** 2},
            "start_time": self.epoch,
            "inputs": inputs,
        }
        if case.kind == "weak":
            return da.WeakConstraint(*given, (case.error_std * unit) ** 2, **options)
        return da.StrongConstraint(*given, **options)

    def restore(self, result):
        """Return a result with its members in the case's order."""
        return result.detach().numpy()[np.argsort(self.members)]

    def answer(self, solution, std=False):
        """Undo the changes in a solution."""
        case, cost = self.case, self.restore(solution.cost)

        def states(result):
            return (
                self.restore(result).reshape(case.members, -1, N)[:, : case.steps + 1] / self.unit
            )

        if case.static:
            spread = states(solution.std) if std else None
            return Answer(states(solution.x), np.zeros(case.members), cost, spread)
        drift = self.restore(solution.parameters["drift"]) / self.drift_unit
        spread = states(solution.trajectory_std) if std else None
        return Answer(states(solution.trajectory), drift, cost, spread)
