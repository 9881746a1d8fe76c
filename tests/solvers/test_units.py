"""Each variable, parameter and observation in a unit of its own: the answer stays the same."""

import functools

import pytest
import torch
from torch.testing import assert_close

import torchda as da

STEPS = 6
#: The units of three variables, of a parameter, and of two observed quantities.
UNITS = {
    "mixed": ([1e9, 1e-9, 1.0], 1e-9, [1e-9, 1e9]),
    "reversed": ([1e-9, 1e4, 1e9], 1e9, [1e9, 1e-3]),
}
ONES = [1.0] * 3, 1.0, [1.0] * 2
#: B, Q and the parameter's prior variance, in units of 1.
PRIORS = {
    "full": ("dense", [0.02, 0.01, 0.03], 0.5),
    "none": (None, [0.02, 0.01, 0.03], None),
    "zeros": ([0.5, 0.0, 0.0], [0.0, 0.01, 0.0], 0.5),
    "none, zeros": (None, [0.02, 0.0, 0.0], None),
}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


class Model(torch.nn.Module):
    def __init__(self, unit, drift_unit):
        super().__init__()
        self.unit, self.drift_unit = unit, drift_unit
        self.drift = torch.nn.Parameter(tensor(0.0))

    def forward(self, x):
        a, b, c = (x / self.unit).unbind(-1)
        drift = 0.3 * self.drift / self.drift_unit
        moved = [a + 0.2 * b.sin(), 0.9 * b + 0.3 * c - 0.1 * a, 0.9 * c - 0.2 * b + drift]
        return torch.stack(moved, -1) * self.unit


def posed(units, priors, weak=True):
    unit, drift_unit, seen_unit = tensor(units[0]), units[1], tensor(units[2])
    b, q, variance = PRIORS[priors]
    if b == "dense":
        b = da.DenseCovariance((0.4 * torch.eye(3).double() + 0.1) * unit * unit[:, None])
    elif b is not None:
        b = da.DiagonalCovariance(tensor(b) * unit**2)

    def operator(x):
        x = x / unit
        return torch.stack([x[:, 0], x[:, 1] + 0.5 * x[:, 2]], 1) * seen_unit

    times = torch.arange(STEPS + 1.0).double()
    values = torch.stack([1 + 0.3 * times.sin(), 0.2 * times - 0.3], 1) * seen_unit
    seen = da.Observations(
        values, range(STEPS + 1), da.DiagonalCovariance(0.3 * seen_unit**2), operator
    )
    given = Model(unit, drift_unit), seen, tensor([0.5, 0.0, 0.0]) * unit, b
    estimate = {"drift": variance and variance * drift_unit**2}
    if not weak:
        return da.StrongConstraint(*given, estimate=estimate)
    return da.WeakConstraint(*given, da.DiagonalCovariance(tensor(q) * unit**2), estimate=estimate)


def solved(units, priors, solver, weak=True, **options):
    """Return the solution, and its trajectory and parameter in units of 1."""
    fit = da.solve(posed(units, priors, weak), solver, **{"backend": "eager", **options})
    states = (fit.trajectory / tensor(units[0])).flatten()
    return fit, torch.cat([states, fit.parameters["drift"].view(1) / units[1]])


@functools.cache
def minimum(priors, weak):
    return solved(ONES, priors, da.GaussNewton(), weak)[1]


def assert_minimizes(units, priors, solver, status, error, weak=True, **options):
    fit, found = solved(units, priors, solver, weak, **options)
    assert fit.status == status
    assert_close(found, minimum(priors, weak), rtol=0, atol=error)


@pytest.mark.parametrize("priors", PRIORS)
@pytest.mark.parametrize(
    ("solver", "units"),
    [
        (da.Shooting(2, "direct"), "mixed"),
        (da.Shooting(), "reversed"),
        (da.Shooting(2, "gmres", 16), "reversed"),
        (da.Shooting(1, "broyden", 20), "mixed"),
        (da.GaussNewton(step=da.ConjugateGradient()), "mixed"),
    ],
    ids=["direct", "default", "gmres", "broyden", "preconditioned"],
)
def test_shooting_and_the_preconditioner_reach_the_minimum(solver, units, priors):
    assert_minimizes(UNITS[units], priors, solver, da.Status.CONVERGED, 1e-6)


@pytest.mark.parametrize("priors", PRIORS)
def test_lbfgs_takes_the_same_steps(priors):
    solver = da.Shooting(method="lbfgs")
    one, other = (solved(u, priors, solver, max_iterations=6)[1] for u in (ONES, UNITS["mixed"]))
    assert_close(other, one, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize(("priors", "units"), [("full", "mixed"), ("zeros", "reversed")])
def test_lm_enks_reaches_the_minimum(priors, units, weak):
    assert_minimizes(UNITS[units], priors, da.LMEnKS(30), da.Status.MAX_DAMPING, 0.01, weak)


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("priors", PRIORS)
def test_probabilistic_lm_reaches_the_minimum(priors, weak):
    solver = da.ProbabilisticLM(noise=1e-6, probability=0.5, growth=8.0, gradient_threshold=1e-8)
    assert_minimizes(
        UNITS["mixed"], priors, solver, da.Status.MAX_ITERATIONS, 1e-4, weak, max_iterations=8
    )


@pytest.mark.parametrize("step", ["exact", "cg"])
def test_probabilistic_lm_fits_least_squares(step):
    unit = tensor([1e9, 1e-9])

    def residual(x):
        a, b = (x / unit).unbind(1)
        return torch.stack([a - 1, 3 * (b - a**2)], 1)

    solver = da.ProbabilisticLM(noise=1e-6, probability=0.5, step=step)
    fit = da.solve(da.LeastSquares(residual, tensor([1.2, 0.0]) * unit), solver, max_iterations=100)
    assert_close(fit.x / unit, tensor([1.0, 1.0]), rtol=0, atol=0.02)


ENSEMBLES = [
    da.EnKF(8),
    da.LETKF(8, localization=da.GaspariCohn(3.0, observed=[0, 1])),
    da.EnKS(8, update="perturbed", rotate=True, inflation=1.05),
    da.IEnKS(8, iterations=2),
    da.LMEnKS(8, amended=False),
]


@pytest.mark.parametrize("priors", ["full", "zeros"])
@pytest.mark.parametrize("solver", ENSEMBLES, ids=lambda solver: type(solver).__name__)
def test_an_ensemble_is_the_same_draw_for_draw(solver, priors):
    options = {"max_iterations": 3} if isinstance(solver, da.LMEnKS) else {}
    (one, x), (other, y) = (solved(u, priors, solver, **options) for u in (ONES, UNITS["mixed"]))
    assert other.status == one.status
    assert_close(y, x, rtol=0, atol=1e-6)
    std = other.trajectory_std / tensor(UNITS["mixed"][0])
    assert_close(std, one.trajectory_std, rtol=0, atol=1e-6)


@pytest.mark.parametrize("limit", ["ftol", "xtol"])
@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize(
    "solver",
    [
        da.LMEnKS(30, regularization=1e2, probability=0.5),
        da.ProbabilisticLM(noise=1e-6, regularization=1e3, probability=0.1),
    ],
    ids=["LMEnKS", "ProbabilisticLM"],
)
def test_a_step_that_damping_keeps_short_is_no_convergence(solver, weak, limit):
    options = {limit: 1e-5 if limit == "ftol" else 1e-4, "max_iterations": 30}
    assert_minimizes(ONES, "full", solver, da.Status.CONVERGED, 0.01, weak, **options)


@pytest.mark.parametrize("variance", [1e-16, 0.0])
def test_lm_enks_moves_a_precise_variable_that_others_drive(variance):
    seen = da.Observations([[3.0]], [1], 1.0, [0])
    cov = da.DiagonalCovariance([variance, 1.0])
    problem = da.StrongConstraint(lambda x: x + x.flip(1), seen, [0.0, 0.0], cov)
    assert_close(da.solve(problem, da.LMEnKS(10)).x, tensor([0.0, 1.5]), rtol=0, atol=0.01)


@pytest.mark.parametrize("method", ["direct", "gmres", "broyden"])
def test_shooting_does_not_take_a_tiny_first_guess_for_the_minimum(method):
    seen = da.Observations([[1.0], [1.0]], [0, 2], 1.0)
    problem = da.WeakConstraint(lambda x: x, seen, tensor([1e-14]), None, 0.1)
    fit = da.solve(problem, da.Shooting(1, method))
    assert fit.converged
    assert_close(fit.x, torch.ones_like(fit.x))


@pytest.mark.filterwarnings("ignore:every window pulls 'drift' back")
@pytest.mark.parametrize("method", [da.IEnKS(8, iterations=2), da.GaussNewton()], ids=type)
def test_cycling_is_the_same(method):
    one, other = (
        da.cycle(posed(u, "full"), method, backend="eager") for u in (ONES, UNITS["mixed"])
    )
    assert_close(other.mean / tensor(UNITS["mixed"][0]), one.mean, rtol=0, atol=1e-3)
