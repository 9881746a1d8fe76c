"""Forward runs, twin data and derivative checks of driven models."""

import numpy as np
import pytest
import torch
from torch import nn

import torchda as da

RAIN = np.random.default_rng(0).uniform(size=(3, 120, 1))
AREAS = np.array([1.0, 2.0, 3.0])


class Store(nn.Module):
    def __init__(self):
        super().__init__()
        self.keep = nn.Parameter(torch.tensor(0.5))
        self.register_buffer("area", torch.tensor(1.0))

    def forward(self, x, u):
        return self.keep * x + self.area * u[:, :1]


class Branching(Store):
    def forward(self, x, u):
        return super().forward(x, u) if self.area > 0 else x


def stored(x0, steps):
    weights = 0.5 ** np.arange(steps)[::-1]
    return x0 * 0.5**steps + AREAS * (RAIN[:, :steps, 0] @ weights)


@pytest.mark.parametrize("kind", [Store, Branching])
def test_rollout_broadcasts_and_passes_gradients(kind):
    model, x0 = kind(), np.array([[[1.0]], [[4.0]]])
    rain, areas = (torch.tensor(v, requires_grad=True) for v in (RAIN, AREAS))
    states = da.rollout(model, x0, 4, inputs=rain, parameters={"area": areas})
    assert states.shape == (2, 3, 5, 1)
    np.testing.assert_allclose(states.detach()[..., -1, 0], stored(x0[..., 0], 4))
    states[0, :, -1].sum().backward()
    np.testing.assert_allclose(areas.grad, stored(0, 4) / AREAS)
    np.testing.assert_allclose(rain.grad[:, 2:5, 0], AREAS[:, None] * [0.5, 1, 0])
    assert model.keep.grad is not None
    assert (model.area, model.area.dtype) == (1, torch.float32)


@pytest.mark.parametrize("steps", [0, 120])
def test_spin_up_walks_through_the_inputs(steps):
    x = da.spin_up(Store(), [1.0], steps, inputs=RAIN, parameters={"area": AREAS})
    np.testing.assert_allclose(x[:, 0], stored(1.0, steps))


def test_u_gets_the_time_with_a_warning():
    with pytest.warns(UserWarning, match="u gets the time"):
        assert da.rollout(lambda x, u: x + u, [0.0], 3, start_time=1)[-1] == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": RAIN[:, :2]}, "inputs has 2 rows, but 4 steps"),
        ({"inputs": RAIN, "parameters": {"area": [1, 2]}}, r"inputs has \(3,\), parameters"),
        ({"inputs": RAIN, "parameters": {"areas": 1}}, "Did you mean 'area'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        da.rollout(Store(), [0.0], 4, **options)


class Passing(da.Integrator):
    def forward(self, *args, **kwargs):
        return super().forward(*args, **kwargs)


class Dosing(da.Integrator):
    def forward(self, x, t, u):
        return super().forward(x) + t + u + 0.5


class Angles(nn.Module):
    def wrapped(self, x):
        return x % 100

    def forward(self, x, t, u):
        return self.wrapped(x + t + u + 0.5)


def rate(x, t, u):
    return t + u


@pytest.mark.parametrize(
    "model",
    [
        da.Integrator(rate, 1.0, substeps=2),
        da.Integrator(lambda x, u, t: t + u, 1.0, "rk2"),
        Passing(rate, 1.0),
        Dosing(torch.zeros_like, 1.0),
        Angles(),
        da.Hybrid(da.Integrator(lambda x, t: t + 0 * x, 1.0), lambda x, u: u),
        da.Hybrid(da.Integrator(lambda x, u: u, 1.0), lambda x, t: t + 0.5 + 0 * x, on="step"),
    ],
)
def test_every_wrapper_passes_the_time_and_the_inputs(model):
    states = da.rollout(model, [0.0], 3, inputs=[[1.0], [2.0], [4.0]])
    np.testing.assert_allclose(states[:, 0], [0, 1.5, 5, 11.5])


def test_takes_time_can_be_set_on_an_integrator():
    model = da.Integrator(lambda x, s=0.0: s + 0 * x, 1.0)
    assert da.rollout(model, [0.0], 2)[-1] == 0
    model.takes_time = True
    for timed in (model, da.Hybrid(model, torch.zeros_like)):
        np.testing.assert_allclose(da.rollout(timed, [0.0], 2)[-1], 2)


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("backend", ["eager", "native"])
def test_derivative_checks_take_inputs(steps, backend):
    options = {"inputs": RAIN, "parameters": {"area": AREAS}, "backend": backend}
    assert da.taylor_test(Store(), [1.0], steps, **options)
    assert da.adjoint_test(Store(), [1.0], steps, **options)


def test_the_taylor_test_sees_each_members_inputs():
    def faulty(x, u):
        return x + u * x.detach()

    assert da.taylor_test(faulty, [1.0], inputs=[[0.0]], backend="eager")
    assert not da.taylor_test(faulty, [1.0], inputs=[[[0.0]], [[1.0]]], backend="eager")


def test_observe_takes_errors_inputs_and_matrices_per_row():
    generator, truth = torch.Generator().manual_seed(0), np.ones((4000, 3, 1))
    std, gain = np.array([[0.1], [2.0]]), np.array([[3.0], [5.0]])
    for options in (
        {"std": std, "operator": lambda x, u: u * x, "inputs": gain},
        {"cov": da.PerStep(std**2), "operator": da.PerStep(gain[..., None])},
    ):
        values = da.observe(truth, [2, 0], generator=generator, **options).values
        np.testing.assert_allclose(values.mean(0), gain, rtol=0.03)
        np.testing.assert_allclose(values.std(0), std, rtol=0.05)


class Infusion(nn.Module):
    def __init__(self, dose):
        super().__init__()
        self.register_buffer("dose", torch.tensor(dose))
        self.register_buffer("weights", torch.ones(len(dose)).double() / len(dose))

    def forward(self, x):
        return 0.9 * self.weights.sum() * x + self.dose.reshape(-1, 1)


@pytest.mark.parametrize("dose", [AREAS, AREAS[:, None], AREAS[:2, None]])
def test_a_buffer_per_member_is_refused_with_advice_that_works(dose):
    model, k = Infusion(dose), np.arange(11)
    y = (5 * 0.9**k + 10 * dose.reshape(-1, 1) * (1 - 0.9**k))[..., None]
    observations = da.Observations(y, k, 1.0)
    with pytest.raises(ValueError, match=r"model holds 'dose'.*parameters=\{'dose': values\}"):
        da.solve(da.StrongConstraint(model, observations, [0.0]))
    problem = da.StrongConstraint(model, observations, [0.0], parameters={"dose": dose})
    np.testing.assert_allclose(da.solve(problem, backend="eager").x, 5)
    np.testing.assert_allclose(da.rollout(model, [5.0], 10, parameters={"dose": dose}), y)
    assert model.dose.shape == dose.shape


def test_a_function_that_holds_the_batch_is_refused():
    dose = torch.tensor(AREAS[:, None])
    observations = da.Observations(np.ones((3, 1, 1)), [1], 1.0)
    with pytest.raises(ValueError, match=r"all 3 members at once.*inputs="):
        da.solve(da.StrongConstraint(lambda x: x + dose, observations, [0.0]))


@pytest.mark.parametrize("shape", [(2,), (1, 2), (3, 2), (1, 4, 2)])
@pytest.mark.parametrize("dense", [False, True])
def test_each_member_of_a_covariance_gets_its_own_noise(shape, dense):
    variance = torch.tensor([[1.0], [4.0], [9.0]], dtype=torch.float64).expand(3, 2)
    cov = variance.diag_embed() if dense else da.DiagonalCovariance(variance)
    found = da.perturb(np.zeros(shape), cov, generator=torch.Generator().manual_seed(0))
    assert found.shape == (3, *(shape[1:] or shape))
    white = torch.randn(found.shape, generator=torch.Generator().manual_seed(0), dtype=found.dtype)
    torch.testing.assert_close(found.flatten(1), white.flatten(1) * variance[:, :1].sqrt())
    with pytest.raises(ValueError, match=r"x has \(4,\), cov has \(3,\)"):
        da.perturb(np.zeros((4, 2)), cov, generator=torch.Generator())


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        ([3], "the index 3, but the state has 3"),
        ([-4], "the index -4"),
        (np.ones((2, 4)), r"shape \(2, 4\), but the state has 3"),
        (lambda x: x[:1, :2], r"each of its 2 states, but it returned shape \(1, 2\)"),
        (lambda x: x.numpy(), "returned ndarray"),
        (lambda x, t: x * t, "takes the time"),
    ],
)
def test_observe_refuses_an_operator_that_does_not_fit(operator, message):
    with pytest.raises(ValueError, match=message):
        da.observe(np.ones((3, 3)), [1, 2], 1.0, operator, generator=torch.Generator())


def test_observe_converts_an_operator_to_the_precision_of_the_states():
    layer, states = nn.Linear(3, 2, bias=False), np.arange(9.0).reshape(3, 3)
    found = da.observe(states, [1, 2], 1e-30, layer, generator=torch.Generator())
    np.testing.assert_allclose(found.values, states[1:] @ layer.weight.detach().numpy().T)
    assert layer.weight.dtype == torch.float32


@pytest.mark.parametrize("scheme", ["euler", "rk2", "rk4", "rosenbrock"])
@pytest.mark.parametrize("hybrid", [False, True])
def test_a_tendency_may_work_in_place(scheme, hybrid):
    def run(tendency):
        model = da.Integrator(tendency, 0.1, scheme, substeps=2)
        model = da.Hybrid(model, tendency) if hybrid else model
        return da.rollout(model, [1.0], 2, inputs=[[1.0], [3.0]])

    expected = run(lambda x, u: 2 * u - x)
    torch.testing.assert_close(run(lambda x, u: x.neg_().add_(u.mul_(2))), expected)


@pytest.mark.parametrize("run", [da.rollout, da.spin_up])
def test_a_forward_run_names_the_users_line_and_result(run):
    with pytest.warns(UserWarning, match="rows independently") as caught:
        run(lambda x: x - x.mean(0), RAIN[:, :2, 0], 2)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(ValueError, match="model returned ndarray"):
        run(lambda x: x.numpy(), [1.0], 2)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (da.models.Lorenz63, "dt"),
        (da.models.Lorenz63, "rho"),
        (da.models.ShallowWater, "length"),
        (da.Huber, "scale"),
    ],
)
def test_text_for_a_number_is_refused_by_name(make, name):
    with pytest.raises(TypeError, match=f"^{name} must be"):
        make(**{name: "1"})
