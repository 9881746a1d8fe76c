import numpy as np
import pytest
import torch
from torch import nn

import torchda as da
from tests.solvers.ensemble.linear import close


class Cubic(nn.Module):
    def __init__(self, weights):
        super().__init__()
        self.weights, self.drift = nn.Parameter(weights), nn.Parameter(weights.new_tensor(0.1))

    def forward(self, x):
        return x + 0.2 * (x @ self.weights).tanh() - 0.05 * x**3 + self.drift


def inputs():
    rng = np.random.default_rng(0)
    shapes = {"weights": (3, 3), "values": (2, 4, 4), "background": (2, 3), "operator": (4, 3)}
    given = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    given |= {"b": 0.3 * np.eye(3), "r": rng.uniform(0.5, 1, 4), "q": np.array(0.05)}
    given["values"][0, 1], given["values"][1, 2, :2] = np.nan, np.nan
    return {name: torch.tensor(value) for name, value in given.items()}


def posed(given, model):
    seen = da.Observations(given["values"], [0, 1, 3, 4], given["r"], given["operator"])
    b = given["b"] @ given["b"].T
    return da.WeakConstraint(model, seen, given["background"], b, given["q"], {"drift": 0.01})


def cycled(problem, method, **options):
    run = da.cycle(problem, method, **options)
    parts = run.mean, run.smoothed, run.std, run.chi2, run.innovations, run.forecast(2)
    return [*parts, run.parameters["drift"]]


def solved(problem, method, **options):
    s = da.solve(problem, method, **options)
    return [s.x, s.trajectory, s.std, s.ensemble, s.cost, s.parameters["drift"]]


def loss(results, rows=slice(None)):
    return sum(result[rows].nan_to_num().sin().sum() for result in results)


TAPER = da.GaspariCohn(2.5, observed=[0, 0.5, 1, 2])


@pytest.mark.parametrize(
    ("front", "method"),
    [
        (cycled, da.EnKF(12, inflation=1.1, rotate=True)),
        (cycled, da.EnKF(4)),
        (cycled, da.EnKS(12, lag=1, update="perturbed")),
        (cycled, da.LETKF(12, localization=TAPER)),
        (cycled, da.IEnKS(12, iterations=2, inflation=1.1)),
        (solved, da.EnKS(12)),
    ],
)
def test_gradients_match_central_differences(front, method):
    given = {name: value.requires_grad_() for name, value in inputs().items()}
    model = Cubic(given["weights"].detach())
    loss(front(posed(given, model), method, differentiable=True)).backward()
    given["weights"], rng = model.weights, np.random.default_rng(1)
    for name, value in given.items():
        direction, ends = torch.tensor(rng.normal(size=value.shape)), []
        for step in (1e-6, -1e-6):
            moved = {k: v.detach() for k, v in given.items()}
            moved[name] = moved[name] + step * direction
            results = front(posed(moved, Cubic(moved["weights"])), method, backend="eager")
            assert not any(result.requires_grad for result in results)
            ends.append(loss(results))
        close((value.grad * direction).sum(), (ends[0] - ends[1]) / 2e-6, 1e-6)


@pytest.mark.parametrize("front", [cycled, solved])
def test_a_diverged_realization_gives_no_gradient(front):
    def gradients(given, rows):
        model, given["r"] = Cubic(given["weights"]), given["r"].detach().requires_grad_()
        results = front(posed(given, model), da.EnKS(6), differentiable=True)
        return torch.autograd.grad(loss(results, rows), (model.weights, given["r"]))

    given = inputs()
    clean = gradients(given, slice(1, 2))
    given["values"][0, 0] = 1e9
    with pytest.warns(da.ConvergenceWarning):
        spoiled = gradients(given, slice(None))
    for a, b in zip(spoiled, clean, strict=True):
        close(a, b)


def test_gradients_cross_a_resume_unless_detached():
    def model(x):
        return 0.9 * x

    values = torch.ones(2, 1, dtype=torch.float64, requires_grad=True)
    problem = da.StrongConstraint(model, da.Observations(values, [1, 2], 1.0), [0.0], 1.0)
    first, later = da.cycle(problem, da.EnKF(4), differentiable=True), ([[1.0]], [3], 1.0)
    through, cut = (run.resume(da.Observations(*later)) for run in (first, first.detach()))
    gradients = [
        torch.autograd.grad(run.mean[-1, 0], values, retain_graph=True, materialize_grads=True)[0]
        if run.mean.requires_grad
        else torch.zeros(2, 1)
        for run in (through, cut)
    ]
    assert (gradients[0] > 0).all() and not gradients[1].any()
    with pytest.raises(ValueError, match="LMEnKS"):
        da.solve(problem, da.LMEnKS(), differentiable=True)
