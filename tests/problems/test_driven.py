"""Inputs and members' own parameters, against the normal equations of a linear store."""

import numpy as np
import pytest
import torch

import torchda as da

MEMBERS, T = 5, 6
RANDOM = np.random.default_rng(0)
RAIN = RANDOM.uniform(0, 2, (MEMBERS, T, 2))
AREA, KEEP = RANDOM.uniform(1, 3, MEMBERS), RANDOM.uniform(0.5, 0.9, MEMBERS)
LOSS = RANDOM.uniform(0, 1, MEMBERS)
STEPS = [6, 0, 2, 3]
VALUES = RANDOM.normal(3, 1, (MEMBERS, len(STEPS), 1))
B, R, Q, P = 2.0, 0.3, 0.1, 0.5


class Store(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.keep = torch.nn.Parameter(torch.tensor(0.1))
        self.loss = torch.nn.Parameter(torch.tensor(9.0))
        self.register_buffer("area", torch.tensor(1.0))

    def forward(self, x, u):
        return self.keep * x + self.area * u[:, :1] - self.loss * u[:, 1:]


def gauge(x, t, u):
    return x * (1 + u[:, 1:]) + t


def exact(member, weak):
    """Return the trajectory, the loss and its std. The unknowns are x_0, errors and loss."""
    size = 2 + T
    rows, offsets = [np.eye(size)[0]], [0.0]
    for k, (rain, heat) in enumerate(RAIN[member]):
        rows.append(KEEP[member] * rows[-1] + weak * np.eye(size)[1 + k] - heat * np.eye(size)[-1])
        offsets.append(KEEP[member] * offsets[-1] + AREA[member] * rain)
    rows, offsets = np.array(rows), np.array(offsets)
    gain = 1 + RAIN[member, np.minimum(STEPS, T - 1), 1]
    h, misses = gain[:, None] * rows[STEPS], VALUES[member, :, 0] - gain * offsets[STEPS] - STEPS
    precision, mean = np.diag(1 / np.r_[B, [Q] * T, P]), np.r_[1.0, [0] * T, LOSS[member]]
    cov = np.linalg.inv(precision + h.T @ h / R)
    z = cov @ (precision @ mean + h.T @ misses / R)
    return rows @ z + offsets, z[-1], cov[-1, -1] ** 0.5


def problem(weak, model=None, **changes):
    options = {
        "estimate": {"loss": P},
        "inputs": RAIN,
        "parameters": {"area": AREA, "keep": KEEP, "loss": LOSS},
    } | changes
    given = model or Store(), da.Observations(VALUES, STEPS, R, gauge), [1.0], B
    return (
        da.WeakConstraint(*given, Q, **options) if weak else da.StrongConstraint(*given, **options)
    )


SOLVERS = {
    "default": None,
    "direct": da.LevenbergMarquardt(),
    "cg": da.GaussNewton(step=da.ConjugateGradient(tolerance=1e-12)),
}


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("form", ["eager", "interpreted", "unrolled", "looped"])
def test_each_member_gets_its_own_inputs_and_values(weak, solver, form, monkeypatch):
    monkeypatch.setattr("torchda.engine.backend.Engine._candidates", lambda *_: [form])
    model = Store()
    solution = da.solve(problem(weak, model), SOLVERS[solver])
    assert solution.backend == ("native" if form in ("unrolled", "looped") else "eager")
    states, loss, std = map(np.array, zip(*(exact(i, weak) for i in range(MEMBERS)), strict=True))
    np.testing.assert_allclose(solution.trajectory[..., 0], states, atol=1e-6)
    np.testing.assert_allclose(solution.parameters["loss"], loss, atol=1e-6)
    np.testing.assert_allclose(solution.parameter_std["loss"], std, rtol=1e-6)
    assert (model.area.item(), model.loss.item()) == (1, 9)


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("backend", ["eager", "native"])
def test_some_members_in_another_order(weak, backend):
    objective = problem(weak).bind(da.engine.Engine(backend), "matrix")
    z, members = objective.start() + 0.3, torch.tensor([4, 1, 2])
    with torch.no_grad():
        torch.testing.assert_close(objective.cost(z[members], members), objective.cost(z)[members])
        part = objective.select(members)
        torch.testing.assert_close(part.cost(z[members]), objective.cost(z)[members])


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("name", ["inputs", "area", "loss"])
def test_gradients_equal_finite_differences(weak, backend, name):
    given = {"inputs": RAIN, "area": AREA, "keep": KEEP, "loss": LOSS}

    def total(value):
        parameters = given | {name: value}
        posed = problem(weak, inputs=parameters.pop("inputs"), parameters=parameters)
        solution = da.solve(posed, da.GaussNewton(), backend=backend, differentiable=True)
        return solution.trajectory.square().sum()

    value = torch.tensor(given[name], requires_grad=True)
    change = torch.tensor(np.random.default_rng(1).normal(size=value.shape)) * 1e-5
    (gradient,) = torch.autograd.grad(total(value), value)
    with torch.no_grad():
        expected = (total(value + change) - total(value - change)) / 2
    torch.testing.assert_close((gradient * change).sum(), expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": RAIN[:, :4]}, "inputs has 4 rows, but 6 steps"),
        ({"inputs": RAIN[:3]}, r"do not broadcast.*inputs has \(3,\)"),
        ({"inputs": RAIN[0, :, 0]}, r"inputs has shape \(6,\).*inputs\[:, None\]"),
        (
            {"inputs": np.where(RAIN[2, 3, 1] == RAIN, np.nan, RAIN)},
            "inputs must be finite.*row 3, column 1 of member 2",
        ),
        ({"parameters": {"aera": AREA}}, "parameters names 'aera'.*Did you mean 'area'"),
        ({"parameters": {"area": AREA[:2]}}, r"parameters\['area'\] has \(2,\)"),
        ({"parameters": {"area": [1, np.nan, 1, 1, 1]}}, r"\['area'\] must be finite.*\(1,\)"),
    ],
)
def test_errors_name_the_argument_and_the_place(changes, message):
    with pytest.raises(ValueError, match=message):
        problem(False, **changes)


def test_inputs_that_nothing_takes_are_refused():
    with pytest.raises(ValueError, match="argument named u"):
        da.StrongConstraint(torch.sin, da.Observations([[1.0]], [1], 1.0), [0.0], inputs=[[1.0]])


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: da.Integrator(f, 1.0, "euler")])
def test_without_inputs_a_second_argument_u_gets_the_time(wrap):
    model = wrap(lambda x, u: x + u)
    posed = da.StrongConstraint(model, da.Observations([[20.0]], [2], 1.0), [0.0], start_time=3)
    with pytest.warns(UserWarning, match="u gets the time"):
        found = da.solve(posed).x.item()
    assert found == pytest.approx(2.5 if isinstance(model, da.Integrator) else 13)
