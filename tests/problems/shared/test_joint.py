"""Shared parameters, against SciPy's fit of the joint residuals and its dense covariance."""

import functools

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torchda as da

MEMBERS, STEPS, B, Q, R = 3, 6, 0.5, 0.01, 0.04


class Growth(torch.nn.Module):
    def __init__(self):
        super().__init__()
        for name, value in {"rates": [0.3, 0.1], "limit": 2.0, "drift": 0.0}.items():
            setattr(self, name, torch.nn.Parameter(torch.tensor(value, dtype=torch.float64)))

    def forward(self, x, u):
        return step(x, u, self.rates, self.limit, self.drift)


def step(x, u, rates, limit, drift):
    return x + rates * x * (1 - x / limit) + drift + u


def data(members=MEMBERS):
    random = np.random.default_rng(0)
    inputs, background = 0.1 * random.normal(size=(members, STEPS, 1)), np.ones((members, 2))
    states = [random.uniform(0.5, 1.5, (members, 2))]
    for k in range(STEPS):
        limits = np.linspace(2, 3, members)[:, None]
        states.append(step(states[-1], inputs[:, k], np.array([0.4, 0.2]), limits, 0.02))
    values = np.stack(states, 1) + R**0.5 * random.normal(size=(members, STEPS + 1, 2))
    values[1, 3:5] = np.nan
    return values, inputs, background


def posed(q, priors, members=MEMBERS, changed=None, **options):
    values, inputs, background = changed or data(members)
    seen = da.Observations(values, range(STEPS + 1), R)
    estimate = {"rates": 0.04 if priors else None, "limit": 1.0 if priors else None, "drift": 0.01}
    options = {"estimate": estimate, "inputs": inputs, "shared": ["drift", "rates"]} | options
    if q is None:
        return da.StrongConstraint(Growth(), seen, background, B, **options)
    return da.WeakConstraint(Growth(), seen, background, B, q, **options)


@functools.cache
def reference(q, priors, most=np.inf):
    """Return the cost, the mean and covariance of each member's results, and the likelihood."""
    (values, inputs, background), noisy = data(), q is not None
    root = np.sqrt(np.broadcast_to(q if noisy else 0, 2))

    def results(z):
        rates, drift, own = z[:2], z[2], z[3:].reshape(MEMBERS, -1)
        errors = own[:, 3:].reshape(MEMBERS, STEPS, 2) if noisy else np.zeros((MEMBERS, STEPS, 2))
        x = [own[:, 1:3]]
        for k in range(STEPS):
            x.append(step(x[-1], inputs[:, k], rates, own[:, :1], drift) + root * errors[:, k])
        theta = np.c_[np.tile(rates, (MEMBERS, 1)), own[:, 0], np.full(MEMBERS, drift)]
        return np.c_[np.stack(x, 1).reshape(MEMBERS, -1), theta]

    def residuals(z):
        own, states = z[3:].reshape(MEMBERS, -1), results(z)[:, :-4].reshape(values.shape)
        parts = [np.nan_to_num(states - values) / R**0.5, (own[:, 1:3] - background) / B**0.5]
        parts += [own[:, 3:], z[2:3] / 0.1, *[(z[:2] - [0.3, 0.1]) / 0.2, own[:, 0] - 2] * priors]
        return np.concatenate([part.ravel() for part in parts])

    start = np.r_[0.3, 0.1, 0, np.tile(np.r_[2, 1, 1, np.zeros(2 * STEPS * noisy)], MEMBERS)]
    upper = np.r_[most, np.full(len(start) - 1, np.inf)]
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    fit = least_squares(residuals, start, "3-point", (-np.inf, upper), **tight)
    units = 1e-6 * np.eye(len(start))
    slopes = np.stack([results(fit.x + h) - results(fit.x - h) for h in units], 2) / 2e-6
    cov = slopes @ np.linalg.inv(fit.jac.T @ fit.jac) @ slopes.transpose(0, 2, 1)
    variances = [R] * np.isfinite(values).sum() + [B] * 2 * MEMBERS + [0.01]
    variances += [1] * (2 * STEPS * MEMBERS * noisy) + ([0.04] * 2 + [1] * MEMBERS) * priors
    volume = np.linalg.slogdet(fit.jac.T @ fit.jac / (2 * np.pi))[1]
    likelihood = -fit.cost - (np.log(2 * np.pi * np.array(variances)).sum() + volume) / 2
    return fit.cost, results(fit.x), cov, likelihood


def columns(states, parameters):
    parts = [states, *parameters.values()]
    return torch.cat([part.reshape(MEMBERS, -1) for part in parts], 1)


@pytest.mark.parametrize("priors", [False, True])
@pytest.mark.parametrize("q", [None, Q, (Q, 0.0)])
def test_estimates_and_errors_are_those_of_the_joint_fit(q, priors):
    problem = posed(q, priors)
    solution = da.solve(problem, backend="native")
    cost, mean, cov, likelihood = reference(q, priors)
    assert solution.log_likelihood.sum().item() == pytest.approx(likelihood, abs=1e-4)
    assert solution.converged.all() and solution.cost.sum().item() == pytest.approx(cost, 1e-9)
    torch.testing.assert_close(problem.cost(solution.x, solution.parameters), solution.cost)
    np.testing.assert_allclose(columns(solution.trajectory, solution.parameters), mean, 1e-4, 1e-6)
    std = columns(solution.trajectory_std, solution.parameter_std)
    np.testing.assert_allclose(std, cov.diagonal(axis1=1, axis2=2) ** 0.5, 1e-3)
    chosen = np.r_[4:6, -4:0]
    np.testing.assert_allclose(solution.covariance(2), cov[:, chosen][:, :, chosen], 1e-3, 1e-8)
    torch.testing.assert_close(solution.std.flatten(1)[:, :2], std[:, :2])


@pytest.mark.parametrize("q", [None, Q])
@pytest.mark.parametrize(
    ("solver", "backend"),
    [
        (None, "eager"),
        (da.GaussNewton(da.Armijo()), "native"),
        (da.GaussNewton(da.Regularization()), "native"),
        (da.LevenbergMarquardt(step=da.ConjugateGradient(0.01)), "native"),
    ],
)
def test_other_solvers_and_back_ends_agree(q, solver, backend):
    solution = da.solve(posed(q, True), solver, backend=backend)
    assert solution.converged.all() and solution.backend == backend
    assert solution.cost.sum().item() == pytest.approx(reference(q, True)[0], 1e-8)


@pytest.mark.parametrize("q", [None, Q])
def test_a_bound_holds_a_shared_parameter(q):
    solution = da.solve(
        posed(q, True, parameter_bounds={"rates": (None, [0.31, 9])}), backend="native"
    )
    assert solution.converged.all() and (solution.parameters["rates"][:, 0] == 0.31).all()
    assert solution.cost.sum().item() == pytest.approx(reference(q, True, 0.31)[0], 1e-8)


@pytest.mark.parametrize("q", [None, Q])
def test_sampled_errors_include_the_shared_ones(q, generator):
    solution = da.solve(posed(q, True), backend="native")
    exact = columns(solution.std, solution.parameter_std)
    torch.testing.assert_close(
        columns(*solution.sample_std(200, generator)), exact, rtol=0.2, atol=0
    )


def test_a_batch_that_fills_the_kernels_lanes_equals_eager(tmp_path):
    native, eager = (da.solve(posed(None, True, 300), backend=b) for b in ("native", "eager"))
    native.save(tmp_path / "joint.nc")
    loaded = da.load(tmp_path / "joint.nc")
    assert loaded.settings["shared"] == ["drift", "rates"]
    torch.testing.assert_close(loaded.parameters, eager.parameters)
    torch.testing.assert_close(loaded.parameter_std, eager.parameter_std)


def test_a_member_that_cannot_start_is_left_out():
    values, inputs, background = data(4)
    background[2] = np.nan
    with pytest.warns(da.ConvergenceWarning, match="1 of 4"):
        solution = da.solve(
            posed(None, True, changed=(values, inputs, background)), backend="native"
        )
    others = [0, 1, 3]
    alone = posed(None, True, changed=(values[others], inputs[others], background[others]))
    alone = da.solve(alone, backend="native")
    assert solution.status.tolist() == [0, 0, da.Status.NONFINITE_START, 0]
    torch.testing.assert_close(solution.x[others], alone.x)
    torch.testing.assert_close(
        solution.parameter_std["drift"][others], alone.parameter_std["drift"]
    )
    assert solution.std[2].isnan().all()


@pytest.mark.parametrize("q", [None, Q])
def test_a_member_without_data_is_singular_alone(q):
    values, inputs, background = data(4)
    values[3] = np.nan
    with pytest.warns(da.ConvergenceWarning, match="1 SINGULAR"):
        solution = da.solve(posed(q, False, changed=(values, inputs, background)), backend="native")
    alone = da.solve(
        posed(q, False, changed=(values[:3], inputs[:3], background[:3])), backend="native"
    )
    assert solution.status.tolist() == [0, 0, 0, da.Status.SINGULAR]
    for ours, theirs in [
        (solution.parameters, alone.parameters),
        (solution.parameter_std, alone.parameter_std),
    ]:
        torch.testing.assert_close(ours["rates"][:3], theirs["rates"], rtol=1e-5, atol=0)
    assert solution.parameter_std["limit"][3].isinf()


def test_a_shared_parameter_that_no_member_determines_is_reported():
    model = Growth()
    model.unused = torch.nn.Parameter(torch.ones(()))
    values, inputs, background = data()
    seen = da.Observations(values, range(STEPS + 1), R)
    names = ["unused", "drift"]
    problem = da.StrongConstraint(model, seen, background, B, names, inputs=inputs, shared=names)
    with pytest.warns(da.ConvergenceWarning, match="3 SINGULAR"):
        std = da.solve(problem, backend="native").parameter_std
    assert std["unused"].isinf().all() and std["drift"].isfinite().all()


def test_the_default_solver_leaves_a_local_minimum_of_a_chaotic_batch(generator):
    truth = da.rollout(
        da.models.Lorenz63(dt=0.025),
        da.perturb(torch.tensor([[-3.0, -1, 26]] * 8).double(), 4.0, generator=generator),
        120,
    )
    seen = da.observe(truth, range(0, 121, 4), 1.0, generator=generator)
    model = da.models.Lorenz63(dt=0.025, rho=22.0)
    problem = da.StrongConstraint(model, seen, [0, 0, 25], 50.0, ["rho"], shared="rho")
    solution = da.solve(problem, backend="native")
    assert solution.converged.all() and not solution.implausible.any()
    assert (solution.parameters["rho"][0] - 28).abs() < 4 * solution.parameter_std["rho"][0]


def test_what_cannot_share_is_refused_by_name():
    problem = posed(Q, True)
    for call in [
        lambda: da.solve(problem, da.Shooting()),
        lambda: da.solve(problem, da.EnKS(10)),
        lambda: da.solve(problem, da.LMEnKS(10)),
        lambda: da.solve(problem, da.GaussNewton(step=da.Alternating())),
        lambda: da.solve(problem, differentiable=True),
        lambda: da.cycle(problem),
        lambda: da.solve_sharded(problem),
        lambda: posed(None, True, estimate=["rates"]),
        lambda: posed(None, True, parameters={"drift": [0.0, 0.1, 0.2]}),
        lambda: posed(None, True, parameter_guess={"drift": [0.0, 0.1, 0.2]}),
    ]:
        with pytest.raises(ValueError, match="shared"):
            call()
