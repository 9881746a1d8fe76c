import gc
import weakref

import cloudpickle
import numpy as np
import pytest
import scipy.optimize
import torch

import torchda as da
from torchda.solvers.steps.inner_model import Transfer
from torchda.solvers.steps.sizing import step_for

KINDS = ["strong", "weak", "least squares"]
SEARCHES = [da.FullStep(), da.Armijo(), da.Regularization(), da.SmoothDamping()]


def solve(problem, step=None, search=None, **options):
    solver = da.GaussNewton(search or da.FullStep(), step or da.Direct())
    return da.solve(problem, solver, backend="eager", **options)


@pytest.mark.parametrize("search", SEARCHES, ids=lambda search: type(search).__name__)
@pytest.mark.parametrize("kind", KINDS)
def test_ends_where_the_direct_step_does(twin, kind, search):
    problem = twin(kind, estimate="speed" if search == da.SmoothDamping() else None)
    step = cloudpickle.loads(cloudpickle.dumps(da.ConjugateGradient()))
    with torch.device("meta"):
        found = solve(problem, step, search)
    assert found.converged.all()
    torch.testing.assert_close(found.x, solve(problem).x, rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_member_is_solved_as_if_alone_in_float32_too(twin, kind):
    problem, step = twin(kind, n=40), da.ConjugateGradient()
    together = solve(problem, step, da.SmoothDamping(), max_iterations=3)
    alone = solve(problem.select([1]), step, da.SmoothDamping(), max_iterations=3)
    torch.testing.assert_close(alone.x[0], together.x[1])
    assert torch.equal(alone.history.inner_iterations[0], together.history.inner_iterations[1])
    single = solve(problem.to(torch.float32), step, da.SmoothDamping())
    assert single.x.dtype == torch.float32
    torch.testing.assert_close(single.cost, solve(problem).cost.float(), rtol=1e-3, atol=0)


@pytest.mark.parametrize(("criterion", "tolerance"), [("C1", 0.05), ("C2", 0.01), ("C3", 0.02)])
def test_each_rule_stops_at_the_first_iterate_that_meets_it(twin, criterion, tolerance):
    history = solve(
        twin(n=20), da.ConjugateGradient(tolerance, criterion), max_iterations=1
    ).history
    for member, count in enumerate(history.inner_iterations[:, 1]):
        cost = history.inner_cost[member, 1, : count + 1]
        norm = history.inner_gradient_norm[member, 1, : count + 1]
        measure = {"C1": norm[1:], "C2": -cost.diff() / (1 + cost[:-1]), "C3": norm[1:] / norm[0]}
        assert (measure[criterion] < tolerance).tolist() == [False] * (count - 1) + [True]
        assert history.inner_cost[member, 1, count + 1 :].isnan().all()
        assert history.inner_ratio[member, 1] == norm[-1] / norm[0]


def test_the_inner_history_of_a_linear_problem_is_the_true_cost_and_gradient(generator):
    matrix = torch.randn(6, 9, generator=generator, dtype=torch.float64)
    problem = da.LeastSquares(lambda x: x @ matrix - 1, np.zeros(6))
    solution = solve(problem, da.ConjugateGradient(0, max_iterations=3), max_iterations=1)
    history = solution.history
    assert history.inner_iterations.tolist() == [0, 3]
    for index, x in ((0, np.zeros(6)), (3, solution.x)):
        torch.testing.assert_close(history.inner_cost[1, index], problem.cost(x))
        norm = problem.gradient(x).norm()
        torch.testing.assert_close(history.inner_gradient_norm[1, index], norm)

    inverse = (matrix @ matrix.T).inverse()
    step = da.ConjugateGradient(1e-9, preconditioner=lambda v: v @ inverse)
    assert solve(problem, step, max_iterations=1).history.inner_iterations[1] == 1


def test_products_do_not_run_the_model_again(twin):
    problem, calls = twin(n=40), []
    problem.model.register_forward_hook(lambda *_: calls.append(1))
    counts = []
    for most in (1, 9):
        calls.clear()
        solve(problem, da.ConjugateGradient(0, max_iterations=most), max_iterations=2)
        counts.append(len(calls))
    assert counts[0] == counts[1]


def test_a_line_search_counts_an_inner_loop_once():
    problem = da.LeastSquares(torch.atan, [[3.0], [0.5]])
    history = solve(problem, da.ConjugateGradient(), da.Armijo(), max_iterations=2).history
    assert not history.accepted[0, 1]
    assert history.inner_iterations.tolist() == [[0, 1, 0], [0, 1, 1]]


def test_failing_members_get_their_own_status():
    weights = torch.tensor([[1.0, 2.0], [1.0, 0.0], [torch.nan, 1.0]], dtype=torch.float64)
    for n in (1, 20):
        problem = da.LeastSquares(
            lambda x, w: w * x - 1, torch.ones(3, 2 * n).double(), (weights.repeat(1, n),)
        )
        with pytest.warns(da.ConvergenceWarning):
            status = solve(problem, da.ConjugateGradient(), da.SmoothDamping()).status
        assert status.tolist() == [0, da.Status.SINGULAR, da.Status.NONFINITE_START]


@pytest.mark.parametrize("search", [da.FullStep(), da.SmoothDamping()])
def test_bad_scaling_is_not_taken_for_convergence(search):
    scale = torch.tensor([1e6, 1.0, 1e-5], dtype=torch.float64)
    problem = da.LeastSquares(lambda x: torch.cat([scale * (x - 1), x[:, :1] ** 0], 1), [0.0] * 3)
    assert solve(problem, da.ConjugateGradient(), search).x.tolist() == pytest.approx([1] * 3, 0.01)


def test_bounds_against_scipy(generator):
    matrix = torch.randn(60, 40, generator=generator, dtype=torch.float64)
    data = torch.randn(60, generator=generator, dtype=torch.float64)
    problem = da.LeastSquares(lambda x: x @ matrix.T - data, np.zeros(40), bounds=(-0.1, 0.2))
    expected = scipy.optimize.lsq_linear(matrix, data, (-0.1, 0.2), "bvls").x
    assert (expected == -0.1).any() and (expected == 0.2).any()
    found = solve(problem, da.ConjugateGradient(), da.SmoothDamping())
    np.testing.assert_allclose(found.x, expected, atol=1e-6)


@pytest.mark.parametrize("n", [8, 70])
def test_weak_iterations_do_not_grow_as_q_shrinks(twin, n):
    counts = []
    for q in (1e-2, 1e-5, 1e-8):
        problem = twin("weak", n, members=1, steps=8, q=q)
        found = solve(problem, da.ConjugateGradient(1e-7), max_iterations=1)
        torch.testing.assert_close(found.x, solve(problem, max_iterations=1).x, rtol=0, atol=1e-4)
        counts.append(int(found.history.inner_iterations.sum()))
    assert max(counts) <= counts[0] <= 50


def test_a_convolutional_model_on_a_grid(generator):
    shape = (2, 6, 8)
    layer = torch.nn.Conv2d(2, 2, 3, padding=1, padding_mode="circular", bias=False).double()
    layer.weight.data.normal_(0, 0.3, generator=generator)
    model = torch.nn.Sequential(layer, torch.nn.Tanh())
    cov = da.FFTCovariance(shape, 1.0, 0.04, "soar")
    truth = torch.randn(2, 96, generator=generator, dtype=torch.float64)
    states = da.rollout(model, truth, 2, state_shape=shape)
    seen = da.observe(states, [1, 2], 0.01, range(0, 96, 3), generator=generator)
    background = da.perturb(truth, cov, generator=generator).view(2, *shape)
    problem = da.StrongConstraint(model, seen, background, cov, state_shape=shape)
    expected = solve(problem).x
    torch.testing.assert_close(
        solve(problem, da.ConjugateGradient()).x, expected, rtol=0, atol=1e-6
    )

    halve = torch.nn.AvgPool2d(2)
    double = torch.nn.Upsample(scale_factor=2)
    step = da.ConjugateGradient(model=model, restrict=halve, prolong=double)
    cost = solve(problem, step, da.Armijo(), max_iterations=3).history.cost
    assert (cost.diff() < 0).all()


def test_the_step_is_chosen_by_size_and_matrices_that_cannot_fit_are_refused(twin):
    for kind in KINDS:
        assert step_for(twin(kind)) == da.Direct()
    wide = da.LeastSquares(lambda x: x - 1, np.zeros(500_000))
    for problem in (twin(n=500_000, members=1, steps=2), twin("weak", 200_000, 1, 2), wide):
        assert step_for(problem) == da.ConjugateGradient()
        with pytest.raises(MemoryError, match=r"GiB.*ConjugateGradient"):
            solve(problem)
    solution = da.solve(wide, backend="eager", gtol=1.0)
    assert solution.history.inner_iterations.any() and solution.cost < 1
    with pytest.raises(MemoryError, match=r"GiB.*sample_std"):
        _ = solution.std


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1}, "tolerance"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"criterion": "C4"}, "criterion"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"preconditioner": 2}, "preconditioner"),
        ({"preconditioner": lambda v: v[:, 1:]}, "shape it is given"),
        ({"preconditioner": torch.neg}, "positive definite"),
        ({"checkpoint": 3}, "checkpoint"),
        ({"restrict": torch.neg}, "together"),
        ({"restrict": torch.neg, "prolong": torch.neg}, "need model="),
        ({"model": lambda x: x[:, 1:]}, "inner model returns 7"),
        ({"model": torch.sin, "restrict": torch.sin, "prolong": torch.neg}, "must be linear"),
        ({"model": torch.sin, "restrict": lambda x: x[:, ::2], "prolong": torch.neg}, "returns 4"),
    ],
)
def test_bad_settings_are_named(twin, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(twin(), da.ConjugateGradient(**options))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_float32_inner_loops_do_not_mind_the_scale(scale):
    problem = da.LeastSquares(lambda x: scale * (x - 3), torch.zeros(1))
    assert da.solve(problem, da.GaussNewton(step=da.ConjugateGradient())).x == pytest.approx(3)


def test_a_transfer_between_grids_is_freed_without_the_collector():
    gc.disable()
    try:
        transfer = Transfer(lambda x: x[:, ::2], "restrict", torch.ones(1, 4), (4,))
        assert transfer.shape == (2,)
        alive = weakref.ref(transfer)
        del transfer
        assert alive() is None
    finally:
        gc.enable()
