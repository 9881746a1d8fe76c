"""``substeps="auto"`` and the check of a fixed step, against closed forms and SciPy."""

import warnings

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import torchda as da
from torchda.problems import substepping

STD, STEPS = 0.01, 6


class Decay(torch.nn.Module):
    def __init__(self, k=1.0):
        super().__init__()
        self.k = torch.nn.Parameter(torch.tensor(k, dtype=torch.float64))

    def forward(self, x):
        return -self.k * x


class Wrapper(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x).clamp(min=-10)


def decays(rates):
    noise = np.random.default_rng(0).normal(size=(len(rates), STEPS + 1))
    return np.exp(-np.outer(rates, np.arange(STEPS + 1))) + STD * noise


def exact_fit(y):
    """Return x0 and k with their errors, for the closed form."""
    t = np.arange(STEPS + 1)
    fit = least_squares(lambda p: ((p[0] * np.exp(-p[1] * t) - y) / STD).ravel(), [1, 1])
    return fit.x, np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) ** 0.5


def decay_problem(y, scheme="rk2", substeps="auto", nested=False, **options):
    model = da.Integrator(Decay(), 1.0, scheme, substeps)
    seen = da.Observations(torch.as_tensor(y)[..., None], range(STEPS + 1), STD**2)
    name = "inner.tendency.k" if nested else "k"
    model = Wrapper(model) if nested else model
    return da.StrongConstraint(model, seen, torch.ones(1).double(), None, [name], **options)


def assert_exact(solution, y):
    rates, errors = (next(iter(d.values())) for d in (solution.parameters, solution.parameter_std))
    for member, row in enumerate(y):
        (x0, k), std = exact_fit(row)
        assert abs(rates[member] - k) < 0.1 * std[1]
        assert errors[member].item() == pytest.approx(std[1], rel=0.03)
        curve = x0 * np.exp(-k * np.arange(STEPS + 1))
        assert np.abs(solution.trajectory[member, :, 0].numpy() - curve).max() < 0.1 * STD


@pytest.mark.parametrize("scheme", ["euler", "rk2", "rk4", "rosenbrock"])
def test_every_scheme_is_refined_to_the_closed_form(scheme):
    y = decays([1.5])
    problem = decay_problem(y, scheme)
    solution = da.solve(problem, backend="native")
    assert solution.converged.all() and problem.model.substeps == "auto"
    assert_exact(solution, y)
    assert "substeps" in repr(solution)


def test_members_stop_on_their_own_and_files_and_shards_keep_that(tmp_path):
    y = decays([0.05, 1.5, 0.4])
    solution = da.solve(decay_problem(y), backend="native")
    alone = [da.solve(decay_problem(row), backend="native") for row in y[:2]]
    assert solution.substeps[:2].tolist() == [each.substeps.item() for each in alone]
    assert solution.substeps[0] < solution.substeps[1]
    torch.testing.assert_close(solution.log_likelihood[1], alone[1].log_likelihood)
    torch.testing.assert_close(torch.stack(list(solution.stream()), 1), solution.trajectory)
    solution.save(tmp_path / "fit.nc")
    assert torch.equal(da.load(tmp_path / "fit.nc").substeps, solution.substeps)
    sharded = da.solve_sharded(decay_problem(y), shard_size=2, backend="native", progress=False)
    assert torch.equal(sharded.substeps, solution.substeps)
    torch.testing.assert_close(sharded.trajectory, solution.trajectory)
    cost = solution.problem.cost(solution.x, solution.parameters)
    torch.testing.assert_close(cost, solution.cost, rtol=0, atol=0.1)


def test_an_integrator_inside_a_module_is_refined():
    y = decays([1.2])
    assert_exact(da.solve(decay_problem(y, "rk4", nested=True), backend="eager"), y)


def test_shared_parameters_are_refined_together():
    y = decays([0.9, 0.9])
    solution = da.solve(decay_problem(y, "rk4", shared=["k"]), backend="eager")
    t = np.arange(STEPS + 1)
    fit = least_squares(lambda p: (p[:2, None] * np.exp(-p[2] * t) - y).ravel(), [1, 1, 1])
    assert abs(solution.parameters["k"][0] - fit.x[2]) < 0.1 * solution.parameter_std["k"][0]


def test_calibration_refines_for_the_errors_that_it_finds():
    y = decays([1.0])[0]
    seen = da.Observations(y[:, None], range(STEPS + 1), 1.0)
    model = da.Integrator(Decay(), 1.0, "rk2", "auto")
    problem = da.StrongConstraint(model, seen, [1.0], None, ["k"])
    solution = da.solve(problem, calibrate=["cov"], backend="native")
    error = abs(solution.parameters["k"] - exact_fit(y)[0][1])
    assert solution.converged and error < 0.1 * solution.parameter_std["k"]


def test_gradients_are_those_of_the_refined_fit():
    y = torch.tensor(decays([0.8]), requires_grad=True)
    solution = da.solve(decay_problem(y, "rk4"), differentiable=True, backend="eager")
    solution.parameters["k"].sum().backward()
    row, change = y.detach().numpy()[0], 1e-3 * np.eye(STEPS + 1)[1]
    slope = (exact_fit(row + change)[0][1] - exact_fit(row - change)[0][1]) / 2e-3
    assert y.grad[0, 1].item() == pytest.approx(slope, rel=0.01)


def test_a_filter_is_refined_on_the_same_draws():
    seen = da.Observations(decays([1.0])[0, 1:, None], range(1, STEPS + 1), STD**2)

    def filtered(model):
        problem = da.StrongConstraint(model, seen, [1.0], 0.1)
        generator = torch.Generator().manual_seed(0)
        return da.solve(problem, da.EnKS(), generator=generator, backend="eager")

    found, exact = (
        filtered(da.Integrator(Decay(), 1.0, substeps="auto")),
        filtered(lambda x: x / np.e),
    )
    assert ((found.trajectory - exact.trajectory).abs() < 0.1 * exact.trajectory_std).all()


def test_the_limit_is_not_convergence(monkeypatch):
    monkeypatch.setattr(substepping, "MAX_SUBSTEPS", 4)
    with pytest.warns(da.ConvergenceWarning, match="MAX_SUBSTEPS.*rosenbrock"):
        solution = da.solve(decay_problem(decays([0.01, 1.5]), "euler"), backend="eager")
    assert solution.status.tolist() == [da.Status.CONVERGED, da.Status.MAX_SUBSTEPS]


def test_plain_runs_refine_by_the_states_and_the_rest_refuses():
    model = da.Integrator(Decay(8.0), 1.0, substeps="auto")
    states = da.rollout(model, torch.ones(1).double(), 1, parameters={"k": [8.0, 0.5]})
    assert states[:, 1, 0].tolist() == pytest.approx(np.exp([-8, -0.5]), abs=1e-6)
    with pytest.raises(ValueError, match='cycle cannot take substeps="auto"'):
        da.cycle(decay_problem(decays([1.0])))
    with pytest.raises(ValueError, match="give substeps a number"):
        da.taylor_test(model, [1.0])
    with pytest.raises(ValueError, match='positive integer or "auto"'):
        da.models.SIR(substeps="many")


class Forced(Decay):
    def forward(self, x, t, u):
        return u * torch.sin(3 * t) - self.k * x * x


@pytest.mark.parametrize("kind", ["steps", "times", "weak"])
def test_the_loop_over_substeps_equals_eager(kind):
    generator = torch.Generator().manual_seed(0)
    values, inputs = torch.rand(2, 2, 3, 1, generator=generator, dtype=torch.float64)
    when = {"times": [1.2, 1.85, 2.5]} if kind == "times" else {"steps": [1, 2, 3]}
    arguments = da.Integrator(Forced(), 0.5, "euler", 20), da.Observations(values, cov=0.1, **when)
    options = {"estimate": {"k": 0.1}, "inputs": inputs, "start_time": 1.0}
    if kind == "weak":
        problem = da.WeakConstraint(*arguments, [1.0], 1.0, 0.1, **options)
    else:
        problem = da.StrongConstraint(*arguments, [1.0], 1.0, **options)
    native, eager = (
        da.solve(problem, da.GaussNewton(), max_iterations=1, backend=name)
        for name in ("native", "eager")
    )
    torch.testing.assert_close(native.cost, eager.cost)
    torch.testing.assert_close(torch.stack(list(native.stream()), 1), eager.trajectory)


def robertson(a, b, c, k1, k3):
    return [-k1 * a + k3 * b * c, k1 * a - k3 * b * c - 3e7 * b * b, 3e7 * b * b]


class Robertson(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.k1, self.k3 = (torch.nn.Parameter(torch.tensor(v).double()) for v in (0.03, 7e3))

    def forward(self, x):
        return torch.stack(robertson(*x.unbind(-1), self.k1, self.k3), -1)


def test_a_fit_at_the_limit_of_stability_warns_and_the_advice_gives_scipys_answer():
    def run(p):
        times, tolerances = np.arange(21) * 2.0, {"rtol": 1e-10, "atol": 1e-14}
        ode = solve_ivp(
            lambda t, y: robertson(*y, *p), (0, 40), [1, 0, 0], "LSODA", times, **tolerances
        )
        return ode.y.T[:, [0, 2]]

    y = run([0.04, 1e4]) + 0.005 * np.random.default_rng(0).normal(size=(21, 2))
    fit = least_squares(
        lambda p: ((run(p) - y) / 0.005).ravel(), [0.04, 1e4], x_scale=[0.01, 1e3], diff_step=1e-5
    )
    std = np.linalg.inv(fit.jac.T @ fit.jac)[0, 0] ** 0.5

    def solved(substeps):
        model = da.Integrator(Robertson(), 2.0, substeps=substeps)
        seen = da.Observations(y, range(21), 0.005**2, [0, 2])
        problem = da.StrongConstraint(model, seen, [1.0, 0, 0], 0.0, ["k1", "k3"])
        return da.solve(problem, backend="native", progress=False)

    with pytest.warns(da.TimeStepWarning, match='substeps="auto"'):
        assert solved(2000).step_too_coarse
    solution = solved("auto")
    assert solution.converged and abs(solution.parameters["k1"] - fit.x[0]) < 0.05 * std
    assert solution.parameter_std["k1"].item() == pytest.approx(std, rel=0.01)


def test_a_coarse_step_is_reported_by_member_and_can_be_accepted(tmp_path):
    problem = decay_problem(decays([0.05, 0.9]), "euler", 1)
    with pytest.warns(da.TimeStepWarning, match="1 of 2 members") as told:
        solution = da.solve_sharded(problem, shard_size=1, backend="eager", progress=False)
    assert len(told) == 1 and solution.step_too_coarse.tolist() == [False, True]
    solution.save(tmp_path / "fit.nc")
    assert da.load(tmp_path / "fit.nc").step_too_coarse.tolist() == [False, True]
    with warnings.catch_warnings(action="error"):
        assert not da.solve(problem, check_step=False, backend="eager").step_too_coarse.any()


@pytest.mark.parametrize(("scheme", "dt"), [("euler", 0.005), ("rk2", 0.025), ("rk4", 0.05)])
def test_lorenz_twins_are_not_reported(scheme, dt):
    model, generator = da.models.Lorenz63(dt, scheme), torch.Generator().manual_seed(0)
    x0 = da.spin_up(model, 5 * torch.randn(20, 3, generator=generator).double(), 100)
    seen = da.observe(da.rollout(model, x0, 10).detach(), [5, 10], 1e-4, generator=generator)
    problem = da.StrongConstraint(model, seen, x0, 1.0)
    assert not da.solve(problem, ftol=1e-2, backend="eager").step_too_coarse.any()


def test_the_check_gets_the_observations_that_a_calibrated_screening_kept(monkeypatch):
    """An error stated too small rejects half of the values at first. Calibration wins them back."""
    checked = []
    monkeypatch.setattr("torchda.api.solve.too_coarse", lambda posed, *_: checked.append(posed))
    values = torch.linspace(-1, 1, 12, dtype=torch.float64)[None]
    seen = da.Observations(values, [1], 0.03, [0] * 12)
    problem = da.StrongConstraint(lambda x: x, seen, [0.0], 1e-4)
    assert da.solve(problem, reject=3).rejected.sum() == 6
    assert not da.solve(problem, reject=3, calibrate={"cov": "common"}).rejected.any()
    assert [int(posed.degrees_of_freedom()) for posed in checked] == [6, 12]
