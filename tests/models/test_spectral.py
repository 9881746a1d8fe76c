"""The pseudo-spectral models, against finite differences, exact solutions and invariants."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import circulant

import torchda as da
from torchda.models import KuramotoSivashinsky, Vorticity


def differences(n, length):
    """The periodic first and second derivatives by central differences of eighth order."""
    first, second = np.zeros((2, n))
    first[1:5], second[1:5] = [-4 / 5, 1 / 5, -4 / 105, 1 / 280], [8 / 5, -1 / 5, 8 / 315, -1 / 560]
    first[-4:], second[-4:], second[0] = -first[4:0:-1], second[4:0:-1], -205 / 72
    return circulant(first) * n / length, circulant(second) * (n / length) ** 2


@torch.no_grad()
def final(model, x, duration):
    return da.rollout(model, torch.as_tensor(x).flatten(), round(duration / model.dt))[-1].numpy()


def flame(n):
    angle = 2 * math.pi * np.arange(n) / n
    return np.cos(angle) * (1 + np.sin(angle)) + 0.5 * np.sin(3 * angle + 1) + 0.2


def plane(n):
    return np.meshgrid(*[2 * math.pi * np.arange(n) / n] * 2)


def eddies(n):
    x, y = plane(n)
    return 2 * np.sin(x) * np.cos(y) + np.cos(2 * x + y + 1) + np.sin(y) - np.cos(x - 2 * y) + 0.3


@pytest.mark.parametrize("n", [48, 45])
def test_kuramoto_sivashinsky_matches_finite_differences(n):
    first, second = differences(3 * n, 22.0)
    linear = -second - second @ second
    expected = solve_ivp(
        lambda _, u: linear @ u - u * (first @ u),
        (0, 5),
        flame(3 * n),
        "BDF",
        jac=lambda _, u: linear - np.diag(first @ u) - u[:, None] * first,
        rtol=1e-9,
        atol=1e-9,
    ).y[::3, -1]
    found = final(KuramotoSivashinsky(n, 0.025, length=22.0), flame(n), 5)
    assert abs(expected - flame(n)).max() > 1
    np.testing.assert_allclose(found, expected, atol=5e-6, rtol=0)


@pytest.mark.parametrize(("n", "mode"), [(16, 1), (16, 4), (16, 5), (16, 8), (15, 7)])
def test_a_small_wave_grows_at_its_linear_rate(n, mode):
    model, k = KuramotoSivashinsky(n, 0.1, length=8 * math.pi), mode / 4
    wave = (k * model.grid).cos().numpy()
    found = 1e12 * final(model, 1e-12 * wave, 0.5)
    np.testing.assert_allclose(found, wave * math.exp(0.5 * (k**2 - k**4)), atol=1e-11)


def test_a_wave_moves_with_the_mean():
    model = KuramotoSivashinsky(17, 0.01, length=4 * math.pi)
    x = model.grid.numpy()
    found = 1e7 * (final(model, 0.7 + 1e-7 * np.sin(x), 1) - 0.7)
    np.testing.assert_allclose(found, np.sin(x - 0.7), atol=1e-6)


@pytest.mark.parametrize("n", [128, 127])
def test_the_chaotic_run_keeps_its_mean_and_its_climate(n):
    model = KuramotoSivashinsky(n, 0.5)
    states = da.rollout(model, torch.as_tensor(flame(n) - 0.2), 2000)
    assert states.mean(1).abs().max() < 1e-12
    assert 1.25 < states[400:].std() < 1.4  # DAPPER lists 1.3 for the climatology


@pytest.mark.parametrize("n", [48, 45])
def test_vorticity_matches_finite_differences(n):
    first, second = differences(2 * n, 2 * math.pi)
    rates, basis = np.linalg.eigh(second)
    laplacian = rates[:, None] + rates
    laplacian[-1, -1] = np.inf  # the mean drives no flow

    def tendency(_, flat):
        w = flat.reshape(2 * n, 2 * n)
        psi = -basis @ (basis.T @ w @ basis / laplacian) @ basis.T
        u, v = first @ psi, -psi @ first.T
        return (0.05 * (second @ w + w @ second) - u * (w @ first.T) - v * (first @ w)).ravel()

    end = solve_ivp(tendency, (0, 0.5), eddies(2 * n).ravel(), "DOP853", rtol=1e-9, atol=1e-9)
    expected = end.y[:, -1].reshape(2 * n, 2 * n)[::2, ::2]
    found = final(Vorticity(n, 0.01, viscosity=0.05), eddies(n), 0.5)
    assert abs(expected - eddies(n)).max() > 0.5
    np.testing.assert_allclose(found, expected.ravel(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("n", [12, 13])
def test_the_taylor_green_vortex_decays_exactly(n):
    x, y = plane(n)
    vortex = np.sin(2 * x) * np.sin(3 * y)
    found = final(Vorticity(n, 0.01, viscosity=0.1), vortex, 0.5)
    np.testing.assert_allclose(found, vortex.ravel() * math.exp(-1.3 * 0.5), atol=1e-9)


def test_the_sign_of_the_advection():
    # ψ = sin x + sin 2y gives u = 2 cos 2y and v = -cos x.
    x, y = plane(16)
    w, rate = np.sin(x) + 4 * np.sin(2 * y), 6 * np.cos(x) * np.cos(2 * y)
    found = (final(Vorticity(16, 1e-7, viscosity=0.0), w, 1e-7) - w.ravel()) / 1e-7
    np.testing.assert_allclose(found, rate.ravel(), atol=1e-5)


@pytest.mark.parametrize("n", [12, 15, 16, 17])
def test_without_viscosity_energy_and_enstrophy_are_kept(n, generator):
    k = np.fft.fftfreq(n, 1 / n)
    squared = np.maximum(k[:, None] ** 2 + k**2, 1)

    def invariants(w):
        power = abs(np.fft.fft2(w.reshape(n, n))) ** 2
        return w.mean(), power.sum(), (power / squared).sum()

    start = 3 * torch.randn(n * n, generator=generator, dtype=torch.float64).numpy()
    end = final(Vorticity(n, 0.01, viscosity=0.0), start, 1)
    assert abs(end - start).max() > 1
    np.testing.assert_allclose(invariants(end), invariants(start), rtol=1e-8)


@pytest.mark.parametrize(
    ("make", "start"),
    [
        (lambda dt: KuramotoSivashinsky(16, dt, length=22.0), flame(16)),
        (lambda dt: Vorticity(12, dt), eddies(12)),
    ],
)
def test_both_are_of_fourth_order_in_time(make, start):
    coarse, middle, fine = (final(make(dt), start, 0.4) for dt in (0.02, 0.01, 0.005))
    assert 3.7 < math.log2(abs(coarse - middle).max() / abs(middle - fine).max()) < 4.3


@pytest.mark.parametrize(("model", "n"), [(KuramotoSivashinsky(9), 9), (Vorticity(5), 25)])
def test_shapes_and_precision(model, n, generator):
    x = torch.randn(2, 3, n, generator=generator, dtype=torch.float64)
    expected = model(x.flatten(0, 1)).view(x.shape)
    torch.testing.assert_close(model(x), expected)  # as in a regression on whole trajectories
    torch.testing.assert_close(model(x[0, 0]), expected[0, 0])
    torch.testing.assert_close(model(x[0].float()), expected[0].float())
    with pytest.raises(ValueError, match=str(n)):
        model(x[0, :, 1:])


def test_vorticity_takes_a_grid(generator):
    model, x = Vorticity(6), torch.randn(2, 6, 6, generator=generator, dtype=torch.float64)
    assert torch.equal(model(x), model(x.flatten(1)).view(x.shape))
    assert torch.equal(model(x[:, None]), model(x)[:, None])


@pytest.mark.parametrize("kind", [KuramotoSivashinsky, Vorticity])
@pytest.mark.parametrize(("name", "value"), [("n", 3), ("dt", 0.0), ("dt", math.nan)])
def test_bad_settings_are_refused(kind, name, value):
    with pytest.raises(ValueError, match=f"{name} must"):
        kind(**{name: value})
