import pytest
import torch

from torchda.linalg.krylov import conjugate_gradient


@pytest.fixture
def system(generator):
    root = torch.randn(5, 12, 12, generator=generator, dtype=torch.float64)
    shift = torch.logspace(-1, 3, 5, dtype=torch.float64)[:, None, None]
    return root @ root.mT + shift * torch.eye(12), root[:, 0].clone()


def times(matrix):
    return lambda v: (matrix @ v[..., None])[..., 0]


def test_solves_the_system_and_reports_the_fall_of_the_quadratic(system):
    matrix, rhs = system
    end = conjugate_gradient(times(matrix), rhs, 1e-13, 100)
    exact = torch.linalg.solve(matrix, rhs)
    torch.testing.assert_close(end.x, exact, rtol=1e-9, atol=1e-12)
    torch.testing.assert_close(end.decrease, (exact * rhs).sum(1) / 2)
    assert not end.unfinished.any()


def test_each_member_stops_where_it_would_alone(system):
    matrix, rhs = system
    end = conjugate_gradient(times(matrix), rhs, 0.05, 100)
    assert len(end.iterations.unique()) > 2
    torch.testing.assert_close(end.norm, (rhs - times(matrix)(end.x)).norm(dim=1))
    for i in range(5):
        alone = conjugate_gradient(times(matrix[i]), rhs[i : i + 1], 0.05, 100)
        assert alone.iterations == end.iterations[i]
        torch.testing.assert_close(alone.x[0], end.x[i])


def test_the_inverse_as_preconditioner_takes_one_iteration(system):
    matrix, rhs = system
    end = conjugate_gradient(times(matrix), rhs, 1e-8, 100, times(matrix.inverse()))
    assert end.iterations.tolist() == [1] * 5


def test_bad_members_leave_the_others_alone(system):
    matrix, rhs = system
    exact = torch.linalg.solve(matrix[4], rhs[4])
    rhs[0], rhs[1, 0], matrix[2, 0, 0], matrix[3] = 0, torch.nan, torch.inf, 0
    end = conjugate_gradient(times(matrix), rhs, 1e-12, 100)
    assert (end.x[[0, 3]] == 0).all() and end.x[[1, 2]].isnan().all()
    torch.testing.assert_close(end.x[4], exact)
