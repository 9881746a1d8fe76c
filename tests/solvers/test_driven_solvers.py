"""Ensembles, shooting and shards on a driven model, against the Kalman smoother."""

import pytest
import torch
from torch.testing import assert_close

import torchda as da
from tests.driven import F64, KINDS, B, Case, Q, Stores

METHODS = ("direct", "gmres", "broyden")
SMALL_Q = [0.002, 0.001]


def shooting(method):
    return da.Shooting(3 if method in ("direct", "gmres") else 1, method)


@pytest.mark.parametrize("kind", ["u", "own_inputs", "std", "per_step"])
@pytest.mark.parametrize("method", METHODS)
def test_shooting(kind, method):
    case = Case(kind, q=SMALL_Q)
    solution = da.solve(case.problem(), shooting(method), backend="eager")
    assert_close(solution.x, case.smoothed(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("b", "q"),
    [([0, 0], SMALL_Q), ([0, 0.8], SMALL_Q), (B, [0.002, 0.0]), ([0.5, 0], [0.002, 0.0])],
)
def test_shooting_with_variances_of_zero(method, b, q):
    case = Case("steps", b, q)
    solution = da.solve(case.problem(first_guess=case.background + 1), shooting(method))
    assert_close(solution.x, case.smoothed(), atol=1e-6, rtol=0)


class Growth(torch.nn.Module):
    def forward(self, x, u):
        return x * (1 + 0.1 * u)


@pytest.mark.parametrize(("b", "q"), [(B, SMALL_Q), ([0, 0], SMALL_Q), ([0.5, 0], [0.002, 0.0])])
def test_lbfgs_on_a_model_near_the_identity(b, q):
    case = Case("std", b, q)
    case.parameters = None
    problem = case.problem(model=Growth())
    found = da.solve(problem, da.Shooting(method="lbfgs")).x
    assert_close(found, da.solve(problem, da.GaussNewton()).x, atol=1e-6, rtol=0)


def test_shooting_refuses_times_between_steps():
    with pytest.raises(ValueError, match="times has some between them: use GaussNewton"):
        da.solve(Case("times", q=Q).problem(), da.Shooting())


class InputsFirst(Growth):
    def solve_transposed(self, x, u, w):
        return w / (1 + 0.1 * u)


class InputsLast(Growth):
    def solve_transposed(self, x, w, u):
        return w / (1 + 0.1 * u)


class NoInputs(Stores):
    def solve_transposed(self, x, w):
        lower = w[:, 1] / 0.8
        return torch.stack([(w[:, 0] - 0.3 * lower) / self.keep, lower], 1)


@pytest.mark.parametrize("model", [InputsFirst, InputsLast, NoInputs])
def test_a_models_own_transposed_solve(model):
    case = Case("steps", q=Q)
    case.parameters = case.parameters if model is NoInputs else None
    problem = case.problem(model=model())
    assert_close(da.solve(problem, da.Shooting(2)).x, da.solve(problem, da.GaussNewton()).x)


@pytest.mark.parametrize("solver", [da.Shooting(), da.LMEnKS(30)], ids=type)
def test_each_member_has_its_own_prior_mean(solver):
    case = Case("u", q=Q)
    case.parameters["drift"] = torch.tensor([-1.0, 0.0, 2.0], dtype=F64)
    problem = case.problem(estimate={"drift": 0.01})
    found = da.solve(problem, solver).parameters["drift"]
    alone = [da.solve(problem.select([i]), da.GaussNewton()).parameters["drift"] for i in range(3)]
    assert_close(found, torch.cat(alone), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("kind", "b", "q"),
    [
        *((kind, B, None) for kind in KINDS),
        ("u", B, Q),
        ("member_times", B, [0.5, 1.0]),
        ("times", [0, 0], [0.5, 1.0]),
        ("std", [0, 0.8], None),
        ("std", [0, 0], None),
        ("u", [0.5, 0], None),
        ("per_step", [0, 0.8], [0.3, 0.0]),
    ],
)
@pytest.mark.parametrize(
    ("solver", "limits", "error"),
    [(da.EnKS(20_000), {}, 0.06), (da.LMEnKS(20), {"max_iterations": 5}, 0.02)],
)
def test_ensembles(kind, b, q, solver, limits, error):
    case = Case(kind, b, q)
    solution = da.solve(case.problem(), solver, backend="eager", **limits)
    assert_close(solution.trajectory, case.smoothed(), atol=error, rtol=0)


def test_a_known_variable_beside_an_estimated_parameter():
    problem = Case("std", [0, 0.8]).problem(estimate={"drift": 0.5})
    expected = da.solve(problem, da.GaussNewton()).trajectory
    assert_close(da.solve(problem, da.LMEnKS(20)).trajectory, expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("solver", [da.GaussNewton(), da.LMEnKS(20)], ids=type)
def test_a_weak_window_observes_between_its_steps(solver):
    case = Case("member_times", q=[0.5, 1.0])
    run = da.cycle(case.problem(), solver, window=9, backend="eager")
    assert_close(run.mean, case.smoothed()[:, run.steps], atol=0.02, rtol=0)


def test_the_iterative_smoother_observes_a_share_of_the_model_error():
    case = Case("times", q=[0.5, 2.0])
    solution = da.solve(case.problem(), da.IEnKS(500, lag=None, iterations=1))
    assert (solution.trajectory - case.smoothed()).square().mean().sqrt() < 0.15


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("q", [None, Q])
def test_shards_get_their_members_rows(kind, q, tmp_path):
    case = Case(kind, [0, 0.8], q)
    for _ in range(2):
        solution = da.solve_sharded(
            case.problem(), shard_size=2, directory=tmp_path, progress=False, backend="eager"
        )
        assert_close(solution.trajectory, case.smoothed())


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("u", "inputs"),
        ("u", "keep"),
        ("own_inputs", "own"),
        ("per_step", "own"),
        ("std", "std"),
        ("times", "times"),
    ],
)
def test_the_fingerprint_covers_the_driving_data(kind, name, tmp_path):
    case, options = Case(kind), {"directory": tmp_path, "shard_size": 3, "progress": False}
    da.solve_sharded(case.problem(), **options)
    (vars(case) | case.parameters)[name].view(-1)[1] += 0.1
    with pytest.raises(ValueError, match="differs in its data"):
        da.solve_sharded(case.problem(), **options)
