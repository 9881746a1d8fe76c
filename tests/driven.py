"""A linear driven model, and the Kalman filter and smoother for it, by dense conditioning."""

import torch
from torch import nn

import torchda as da

F64 = torch.float64
MEMBERS, STEPS = 3, 6
B, Q, R = [0.5, 0.8], [0.05, 0.1], 0.2


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


class Stores(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("keep", torch.tensor(0.9, dtype=F64))
        self.drift = nn.Parameter(torch.tensor(0.0, dtype=F64))

    def forward(self, x, u):
        upper, lower = x.unbind(1)
        return torch.stack([self.keep * upper + u[:, 0], 0.3 * upper + 0.8 * lower + self.drift], 1)


def gauge(x, u):
    return x[:, 1:] * u[:, 1:] + x[:, :1]


#: Each use of ``Observations``, as a case.
KINDS = ("steps", "u", "own_inputs", "std", "per_step", "times", "member_times")


class Case:
    """Three members, each with its own inputs, parameters and observations."""

    def __init__(self, kind, b=B, q=None):
        self.kind, self.b, self.q = kind, b, q
        self.inputs, self.background = randn(MEMBERS, STEPS, 2), randn(MEMBERS, 2, seed=1)
        self.parameters = {"keep": torch.tensor([0.7, 0.9, 1.1], dtype=F64)}
        self.values, self.own = randn(MEMBERS, 4, 1, seed=2), randn(MEMBERS, 4, 2, seed=3)
        self.std = torch.full_like(self.values, R**0.5)
        if kind in ("std", "per_step", "member_times"):
            self.std = 0.4 + randn(MEMBERS, 4, 1, seed=4).abs()
        times = {
            "times": [0.5, 3.25, 3.75, 6.0],
            "member_times": [[0.5, 3.25, 3.75, 6], [1, 1.5, 2.5, torch.nan], [2, 4.5, 5.1, 5.2]],
        }
        self.times = torch.tensor(times.get(kind, [1, 3, 4, 6]), dtype=F64)

    def observations(self, rows=slice(None)):
        arguments = {"steps": self.times[..., rows], "cov": R, "operator": [1]}
        if "times" in self.kind:
            arguments["times"] = arguments.pop("steps")
        if self.kind in ("std", "member_times"):
            arguments |= {"cov": None, "std": self.std[:, rows]}
        if self.kind in ("u", "own_inputs"):
            arguments["operator"] = gauge
        if self.kind == "own_inputs":
            arguments["inputs"] = self.own[:, rows]
        if self.kind == "per_step":
            arguments["cov"] = da.PerStep(self.std[:, rows, None] ** 2)
            arguments["operator"] = da.PerStep(self.own[:, rows, None])
        return da.Observations(self.values[:, rows], **arguments)

    def problem(self, rows=slice(None), steps_of_inputs=None, model=None, **options):
        arguments = model or Stores(), self.observations(rows), self.background, self.b
        options |= {"inputs": self.inputs[:, :steps_of_inputs], "parameters": self.parameters}
        if self.q is None:
            return da.StrongConstraint(*arguments, **options)
        return da.WeakConstraint(*arguments, self.q, **options)

    def _operator(self, member, row, step):
        if self.kind == "per_step":
            return self.own[member, row]
        table = {
            "u": self.inputs[member, min(step, STEPS - 1)],
            "own_inputs": self.own[member, row],
        }
        weights = [1, table[self.kind][1]] if self.kind in table else [0, 1]
        return torch.tensor(weights, dtype=F64)

    def _posterior(self, member, until):
        """Every state is an affine map of white noise. The last column is its constant."""
        a = torch.tensor([[self.parameters["keep"][member], 0], [0.3, 0.8]], dtype=F64)
        x = torch.zeros(2, 2 * STEPS + 3, dtype=F64)
        x[:, :2], x[:, -1] = torch.tensor(self.b, dtype=F64).sqrt().diag(), self.background[member]
        states = [x]
        for step in range(STEPS):
            x = a @ x
            x[0, -1] += self.inputs[member, step, 0]
            x[:, 2 * step + 2 : 2 * step + 4] = (
                torch.tensor(self.q or [0, 0], dtype=F64).sqrt().diag()
            )
            states.append(x)
        precision, pulled = (
            torch.eye(2 * STEPS + 2, dtype=F64),
            torch.zeros(2 * STEPS + 2, dtype=F64),
        )
        for row, time in enumerate(self.times.expand(MEMBERS, -1)[member].tolist()):
            if time < until + 1:
                step, fraction = int(time), time % 1
                x = states[step].lerp(states[step + 1], fraction) if fraction else states[step]
                h, std = self._operator(member, row, step) @ x, self.std[member, row, 0]
                precision += h[:-1].outer(h[:-1]) / std**2
                pulled += h[:-1] * (self.values[member, row, 0] - h[-1]) / std**2
        states = torch.stack(states)
        return states[..., :-1] @ torch.linalg.solve(precision, pulled) + states[..., -1]

    def smoothed(self, until=STEPS):
        return torch.stack([self._posterior(member, until) for member in range(MEMBERS)])

    def filtered(self, steps):
        return torch.stack([self.smoothed(step)[:, step] for step in steps], 1)

    def exact_ensemble(self):
        """Return four members with exactly the background's mean and covariance."""
        signs = torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]], dtype=F64)
        return self.background[:, None] + signs * (0.75 * torch.tensor(self.b, dtype=F64)).sqrt()
