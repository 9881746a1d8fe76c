import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchda as da

EQUATIONS = {
    "Lorenz63": (
        lambda x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
        [1.0, 2.0, 20.0],
    ),
    "Lorenz96": (
        lambda x: [(x[(j + 1) % 40] - x[j - 2]) * x[j - 1] - x[j] + 8 for j in range(40)],
        np.sin(np.arange(40.0)),
    ),
    "LotkaVolterra": (
        lambda x: [(0.5 - 0.025 * x[1]) * x[0], (0.025 * x[0] - 0.8) * x[1]],
        [30.0, 4.0],
    ),
    "SIR": (
        lambda x: [-0.3 * x[0] * x[1], 0.3 * x[0] * x[1] - 0.1 * x[1], 0.1 * x[1]],
        [0.9, 0.1, 0.0],
    ),
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_models_follow_their_equations(name):
    tendency, x0 = EQUATIONS[name]
    model = getattr(da.models, name)(dt=0.01, substeps=4)
    exact = solve_ivp(lambda t, x: tendency(x), (0, 0.2), x0, "DOP853", rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(da.rollout(model, x0, 20)[-1].detach(), exact.y[:, -1], atol=1e-5)
    assert all(p.dtype == torch.float64 for p in model.parameters())


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("rk2", 2), ("rk4", 4)])
def test_schemes_have_their_order_on_an_equation_with_time(scheme, order):
    def error(substeps):
        model = da.Integrator(lambda x, t: x * t.cos(), 0.5, scheme, substeps)
        end = da.rollout(model, [1.0], 2, start_time=3.0)[-1, 0]
        return abs(end - np.exp(np.sin(4) - np.sin(3)))

    assert np.log2(float(error(16) / error(32))) == pytest.approx(order, abs=0.15)


def test_rollout_keeps_batch_axes_precision_and_gradients():
    model = da.models.Lorenz96(n=5)
    assert da.rollout(model, torch.ones(2, 3, 5), 4).shape == (2, 3, 5, 5)
    assert da.rollout(model, torch.ones(5), 1).dtype == torch.float32
    assert da.rollout(model, [1, 2, 3, 4, 5], 1).dtype == torch.float64
    x0 = torch.arange(5.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: da.rollout(model, x, 3), x0)


def test_synthetic_noise_has_the_stated_covariance(generator):
    cov = torch.tensor([[2.0, -0.6], [-0.6, 0.5]], dtype=torch.float64)
    trajectory = torch.arange(12.0, dtype=torch.float64).reshape(4, 3).expand(20_000, 4, 3)
    values = da.observe(trajectory, [3, 1], cov, [-1, 0], generator=generator).values
    torch.testing.assert_close(values.mean(0), trajectory[0, [3, 1]][:, [2, 0]], atol=0.04, rtol=0)
    torch.testing.assert_close(values[:, 0].T.cov(), cov, atol=0.06, rtol=0)


def test_spin_up_ends_where_rollout_does():
    model = da.models.Lorenz63()
    assert torch.equal(da.spin_up(model, [1, 2, 3], 123), da.rollout(model, [1, 2, 3], 123)[-1])


class WrongBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return 0.5 * gradient


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_derivative_checks_pass_a_sound_model(backend):
    model, x = da.models.Lorenz63(), [[1, 2, 20], [-3, 1, 9]]
    result = da.taylor_test(model, x, 10, backend=backend)
    assert result
    assert result.errors[2] / result.errors[3] == pytest.approx(10, rel=0.05)
    assert da.adjoint_test(model, x, 10, backend=backend).error < 1e-14


@pytest.mark.parametrize("model", [WrongBackward.apply, lambda x: x * x.detach()])
def test_the_taylor_test_finds_a_wrong_derivative(model):
    assert not da.taylor_test(model, [0.3, 2.0])
