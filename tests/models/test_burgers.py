import pytest
import torch

import torchda as da
from torchda.models.tridiagonal import cyclic_reduction, solve_tridiagonal


def dense_step(u, dt, viscosity):
    n = u.shape[-1]
    r, off = viscosity * dt * (n + 1) ** 2, torch.ones(n - 1, dtype=u.dtype)
    up, down = torch.diag(off, 1), torch.diag(off, -1)
    matrix = (1 + 2 * r) * torch.eye(n, dtype=u.dtype) - r * (up + down)
    return torch.linalg.solve(matrix, (u - dt * (n + 1) / 4 * (u * u) @ (up - down).T).T).T


@pytest.mark.parametrize("n", [2, 6, 7, 8, 50])
@pytest.mark.parametrize("viscosity", [0.0, 0.01, 30.0])
def test_step_and_transposed_solve_equal_dense_ones(n, viscosity, generator):
    model = da.models.Burgers(n, 0.005, viscosity=viscosity)
    u, w = torch.randn(2, 3, n, generator=generator, dtype=torch.float64)
    expected = dense_step(u, 0.005, viscosity)
    for grad in (False, True):
        with torch.set_grad_enabled(grad):
            torch.testing.assert_close(model(u), expected, rtol=0, atol=1e-12)
    jacobian = torch.autograd.functional.jacobian(model, u[1])
    torch.testing.assert_close(model.solve_transposed(u, w)[1] @ jacobian, w[1], rtol=0, atol=1e-10)


def test_viscosity_has_a_gradient_and_is_never_stale():
    model = da.models.Burgers(20, 0.01)
    u = torch.sin(torch.pi * model.grid)[None]
    viscosity = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
    model(u).sum().backward()
    dense_step(u, 0.01, viscosity).sum().backward()
    torch.testing.assert_close(model.viscosity.grad, viscosity.grad)
    with torch.no_grad():
        model(u)
        model.viscosity.data.fill_(0.3)
        torch.testing.assert_close(model(u), dense_step(u, 0.01, 0.3))
        assert model(u.float()).dtype == torch.float32


@pytest.mark.parametrize("solve", [solve_tridiagonal, cyclic_reduction])
@pytest.mark.parametrize("n", [2, 5, 16, 33])
def test_tridiagonal_rows_are_solved_apart(solve, n, generator):
    lower, upper, rhs = 0.2 * torch.randn(3, 3, n, generator=generator, dtype=torch.float64)
    matrix = torch.eye(n) + lower[:, 1:].diag_embed(-1) + upper[:, :-1].diag_embed(1)
    expected = torch.linalg.solve(matrix, rhs)
    upper[1, 0] = torch.nan
    result = solve(lower, upper, rhs)
    torch.testing.assert_close(result[::2], expected[::2])
    assert result[1].isnan().any()


@pytest.mark.parametrize("bad", [{"n": 1}, {"dt": 0}, {"viscosity": -1}, {"viscosity": [1, 2]}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        da.models.Burgers(**bad)
