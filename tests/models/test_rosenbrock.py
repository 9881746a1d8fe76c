"""The Rosenbrock scheme in eager, against order conditions, closed forms and SciPy's Radau."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchda as da
from torchda.models.rosenbrock import GAMMA, STAGES


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def stiff(tendency, dt, substeps=1):
    return da.Integrator(tendency, dt, "rosenbrock", substeps)


def robertson(x):
    a, b, c = x.unbind(-1)
    slow, fast = 0.04 * a - 1e4 * b * c, 3e7 * b * b
    return torch.stack([-slow, slow - fast, fast], -1)


def van_der_pol(x):
    position, speed = x.unbind(-1)
    return torch.stack([speed, 100 * (1 - position**2) * speed - position], -1)


def radau(tendency, x0, times):
    def rate(t, x):
        return tendency(torch.from_numpy(x)).numpy()

    run = solve_ivp(rate, (0, times[-1]), x0, "Radau", times, rtol=1e-7, atol=1e-12)
    return torch.from_numpy(run.y.T)


def classical_coefficients():
    """Undo the change of variables: return alpha, gamma, and the weights of both orders."""
    a, c = np.zeros((2, 6, 6))
    for i, stage in enumerate(STAGES):
        a[i, :i] = [*a[i - 1, : i - 1], 1] if stage.a is None else stage.a
        c[i, :i] = stage.c
    gamma = np.linalg.inv(np.eye(6) / GAMMA - c)
    return a @ gamma, gamma, (a[-1] + np.eye(6)[-1]) @ gamma, a[-1] @ gamma


def test_the_coefficients_meet_the_order_conditions():
    alpha, gamma, weights, embedded = classical_coefficients()
    beta, times = alpha + gamma, alpha.sum(1)
    sums = beta.sum(1)
    trees = [np.ones(6), sums, times**2, beta @ sums]
    trees += [times**3, times * (alpha @ sums), beta @ times**2, beta @ beta @ sums]
    exact = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    np.testing.assert_allclose(np.array(trees) @ weights, exact, atol=1e-13)
    np.testing.assert_allclose(np.array(trees[:4]) @ embedded, exact[:4], atol=1e-13)
    np.testing.assert_allclose(times, [stage.time for stage in STAGES], atol=1e-13)
    np.testing.assert_allclose(gamma.sum(1), [stage.drift for stage in STAGES], atol=1e-13)


def test_it_is_l_stable():
    alpha, gamma, weights, _ = classical_coefficients()

    def growth(z):
        return 1 + z * weights @ np.linalg.solve(np.eye(6) - z * (alpha + gamma), np.ones(6))

    assert max(abs(growth(1j * y)) for y in np.logspace(-2, 8, 200)) <= 1 + 1e-12
    assert abs(growth(-1e12)) < 1e-10
    for rate in (0.1, 1e6, 1e9):
        step = stiff(lambda x, rate=rate: -rate * x, 1.0)(tensor([[1.0]]))
        assert step.item() == pytest.approx(growth(-rate), abs=1e-13)


@pytest.mark.parametrize(
    ("tendency", "exact"),
    [(lambda x: -x * x, 1 / 2), (lambda x, t: x * t.cos(), math.exp(math.sin(1)))],
)
def test_its_order_is_four(tendency, exact):
    ends = [da.rollout(stiff(tendency, 1 / n), [1.0], n)[-1].item() for n in (16, 32)]
    assert math.log2((ends[0] - exact) / (ends[1] - exact)) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize(
    ("dt", "substeps", "rtol"), [(4.0, 1, 1e-4), (4.0, 2, 1e-5), (1e4, 1, 1e-3)]
)
def test_robertson_from_its_first_instant(dt, substeps, rtol):
    states = da.rollout(stiff(robertson, dt, substeps), [1.0, 0, 0], 5)
    expected = radau(robertson, [1.0, 0, 0], dt * np.arange(6))
    torch.testing.assert_close(states, expected, rtol=rtol, atol=1e-12)
    torch.testing.assert_close(states.sum(1), torch.ones(6).double(), rtol=0, atol=1e-12)


def test_van_der_pol_through_a_jump():
    states = da.rollout(stiff(van_der_pol, 10.0), [2.0, 0], 10)
    assert states[-1, 0] < -1.5
    expected = radau(van_der_pol, [2.0, 0], 10.0 * np.arange(11))
    torch.testing.assert_close(states, expected, rtol=2e-3, atol=1e-9)


def test_a_stiff_variable_follows_its_forcing_and_each_row_takes_its_own_substeps():
    model = stiff(lambda x, t, u: u * (t.sin() - x) + t.cos(), 0.25)
    rates = tensor([1.0, 40.0, 1e7])[:, None, None]
    states = da.rollout(model, [1.0], 4, inputs=rates)
    t = 0.25 * torch.arange(5.0).double()[:, None]
    torch.testing.assert_close(states, t.sin() + (-rates * t).exp(), rtol=0, atol=1e-4)
    for row, rate in zip(states, rates, strict=True):
        torch.testing.assert_close(
            row, da.rollout(model, [1.0], 4, inputs=rate), rtol=1e-12, atol=0
        )


def test_fast_growth_is_not_damped():
    assert stiff(lambda x: 1e5 * x * (1 - x), 1.0)(tensor([1e-9])).item() == pytest.approx(1)


def test_a_row_without_a_solution_is_nan_and_spares_the_others():
    x = tensor([[1.0], [math.nan], [-1.0]]).requires_grad_()
    y = stiff(lambda x: -x.sqrt(), 1.0)(x)
    assert y[1:].isnan().all() and y[0].item() == pytest.approx(0.25, rel=1e-3)
    assert torch.autograd.grad(y[0], x)[0][0].item() == pytest.approx(0.5, rel=1e-2)


def test_every_mode_of_torch_gives_the_same_step():
    model = stiff(lambda x, t: -x * x.flip(-1) * t.cos() - x.roll(1, -1), 0.3)
    x = tensor([[1.0, 2, 1, 0.5], [3, 1, 0.5, 2]])
    plain = model(x)
    assert not plain.requires_grad
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(model(x.clone()), plain)
    torch.testing.assert_close(torch.vmap(model)(x), plain)
    torch.testing.assert_close(model(x.float()), plain.float())
    assert torch.autograd.gradcheck(model, x.requires_grad_(), fast_mode=True)


def test_a_tendency_in_numpy_is_refused_with_the_reason():
    with pytest.raises(RuntimeError) as caught:
        stiff(lambda x: torch.from_numpy(-x.numpy()), 1.0)(tensor([[1.0]]))
    assert "write it in torch" in caught.value.__notes__[0]
