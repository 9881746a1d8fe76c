"""Every solver, and a small problem of each kind that it takes."""

import torch
from torch import nn

import torchda as da

F64 = {"dtype": torch.float64}
CG = da.ConjugateGradient()
ALL, WINDOWS = ("strong", "weak", "least_squares"), ("strong", "weak")
SOLVERS = {
    "default": (None, ALL),
    "GN": (da.GaussNewton(), ALL),
    "LS": (da.GaussNewton(da.Armijo()), ALL),
    "REG": (da.GaussNewton(da.Regularization()), ALL),
    "LM": (da.LevenbergMarquardt(), ALL),
    "GN-CG": (da.GaussNewton(step=CG), ALL),
    "LM-CG": (da.LevenbergMarquardt(step=CG), ALL),
    "Alternating": (da.GaussNewton(step=da.Alternating()), ("weak",)),
    "Shooting": (da.Shooting(), ("weak",)),
    "Shooting-gmres": (da.Shooting(2, "gmres"), ("weak",)),
    "Shooting-lbfgs": (da.Shooting(1, "lbfgs"), ("weak",)),
    "Shooting-broyden": (da.Shooting(1, "broyden"), ("weak",)),
    "ProbabilisticLM": (da.ProbabilisticLM(noise=1e-3), ALL),
    "EnKF": (da.EnKF(8), WINDOWS),
    "LETKF": (da.LETKF(8, localization=da.GaspariCohn(2.0)), WINDOWS),
    "EnKS": (da.EnKS(8), WINDOWS),
    "IEnKS": (da.IEnKS(8, iterations=2), WINDOWS),
    "LMEnKS": (da.LMEnKS(8), WINDOWS),
}
#: Each solver's name with each kind of problem that it takes.
PAIRS = [(name, kind) for name, (_, kinds) in SOLVERS.items() for kind in kinds]
#: Each solver with one kind, and two of them with all.
SOME_PAIRS = [(n, k) for n, k in PAIRS if k == SOLVERS[n][1][0] or n in ("LM", "LM-CG")]


def noise(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, device="cpu", **F64)


class Pendulum(nn.Module):
    """A cheap model that is far from linear."""

    def __init__(self, dt=0.4):
        super().__init__()
        self.dt = dt
        self.drag = nn.Parameter(torch.tensor(0.3, device="cpu", **F64))
        self.pull = nn.Parameter(torch.tensor(1.0, device="cpu", **F64))

    def tendency(self, x):
        angle, speed = x.unbind(-1)
        return torch.stack([speed, -self.pull * angle.sin() - self.drag * speed], -1)

    def forward(self, x):
        return x + self.dt * self.tendency(x)


def network(scale=0.1):
    net = nn.Linear(2, 2, device="cpu", **F64)
    net.load_state_dict({"weight": scale * noise(2, 2), "bias": scale * noise(2, seed=1)})
    return net


def problem(kind, model, stride=1, copies=1):
    """Return a mild problem of ``copies`` times two members, observed after each of two strides."""
    start = (0.5 + 0.1 * noise(2, 2)).repeat(copies, 1)
    values = (0.5 + 0.1 * noise(2, 2, 2, seed=1)).repeat(copies, 1, 1)
    if kind == "least_squares":
        return da.LeastSquares(lambda x, y: model(x)[:, None] - y, start, args=(values,))
    given = model, da.Observations(values, [stride, 2 * stride], 0.5), start, 0.1
    if kind == "weak":
        return da.WeakConstraint(*given, 0.01, {"drag": 0.01})
    return da.StrongConstraint(*given, {"drag": 0.01})


def solve(name, problem, **options):
    """Solvers that never converge get a few iterations."""
    if name in ("ProbabilisticLM", "LMEnKS"):
        options = {"max_iterations": 3} | options
    generator = torch.Generator(problem.device).manual_seed(0)
    return da.solve(problem, SOLVERS[name][0], generator=generator, progress=False, **options)
