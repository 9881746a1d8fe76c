import pytest
import torch

from torchda.linalg.gmres import gmres
from torchda.linalg.secant import LBFGS, Broyden


def systems(generator, rows, n):
    noise = torch.randn(rows, n + 1, n, generator=generator, dtype=torch.float64)
    strength = torch.linspace(0, 0.6, rows)[:, None, None] / n**0.5
    return torch.eye(n) + strength * noise[:, 1:], noise[:, 0]


def times(matrix):
    return lambda v: (matrix @ v[..., None])[..., 0]


@pytest.mark.parametrize(("n", "memory"), [(1, 5), (4, 10), (30, 30), (30, 4)])
def test_gmres_solves_each_system_as_it_would_alone(n, memory, generator):
    matrix, rhs = systems(generator, 5, n)
    solved = gmres(times(matrix), rhs, 1e-13, memory, 50)
    torch.testing.assert_close(solved.x, torch.linalg.solve(matrix, rhs), rtol=0, atol=1e-11)
    loose = gmres(times(matrix), rhs, 1e-2, memory, 50)
    true_residual = (times(matrix)(loose.x) - rhs).norm(dim=1) / rhs.norm(dim=1)
    torch.testing.assert_close(loose.residual, true_residual, rtol=0, atol=1e-13)
    for i in range(5):
        alone = gmres(times(matrix[i]), rhs[i : i + 1], 1e-2, memory, 50)
        torch.testing.assert_close(alone.x[0], loose.x[i], rtol=0, atol=1e-13)
        assert alone.products[0] == loose.products[i]


def test_gmres_reports_bad_systems_and_solves_the_rest(generator):
    matrix, rhs = systems(generator, 5, 6)
    matrix[0], matrix[1, 0, 0], rhs[2], rhs[3, 0] = 0, torch.nan, 0, torch.nan
    solved = gmres(times(matrix), rhs, 1e-12, 3, 100)
    assert (solved.residual <= 1e-12).tolist() == [False, False, True, False, True]
    torch.testing.assert_close(solved.x[4], torch.linalg.solve(matrix[4], rhs[4]))


def bfgs_formula(pairs):
    s, y = pairs[-1]
    identity = torch.eye(len(s), dtype=s.dtype)
    inverse = identity * (s @ y) / (y @ y)
    for s, y in pairs[-3:]:
        left = identity - s.outer(y) / (s @ y)
        inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
    return inverse


def broyden_formula(pairs):
    jacobian = torch.eye(len(pairs[0][0]), dtype=torch.float64)
    for s, y in pairs[(len(pairs) - 1) // 3 * 3 :]:
        jacobian = jacobian + (y - jacobian @ s).outer(s) / (s @ s)
    return jacobian.inverse()


@pytest.mark.parametrize(("kind", "formula"), [(LBFGS, bfgs_formula), (Broyden, broyden_formula)])
def test_secants_equal_the_dense_updates(kind, formula, generator):
    matrix, vector = systems(generator, 2, 6)
    secant, seen = kind(vector, 3), [[], []]
    for turn in range(8):
        members = torch.arange(1 if turn % 3 == 1 else 0, 2)
        s = torch.randn(len(members), 6, generator=generator, dtype=torch.float64)
        y = times(matrix[members] + torch.diag(torch.arange(6.0)))(s)
        secant.update(members, s, y)
        for row, member in enumerate(members.tolist()):
            seen[member].append((s[row], y[row]))
        expected = torch.stack([formula(seen[i]) @ vector[i] for i in range(2)])
        torch.testing.assert_close(secant.apply(torch.arange(2), vector), expected)
