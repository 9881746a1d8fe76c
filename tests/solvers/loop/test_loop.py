import gc

import numpy as np
import pytest
import torch

import torchda as da
from tests.twins import SOLVERS, lorenz63_run, lorenz63_twin
from torchda import Status
from torchda.core import memory


def rosenbrock(x):
    return torch.stack([10 * (x[:, 1] - x[:, 0] ** 2), 1 - x[:, 0]], 1)


def troubled(x, kind):
    """Kind 0 is Rosenbrock's function, 1 makes full steps overflow, and 2 is singular."""
    runaway = torch.stack([x[:, 0].exp() - 1, x[:, 1]], 1)
    flat = (x.sum(1, keepdim=True) - 1).expand(-1, 2)
    return torch.where(kind == 0, rosenbrock(x), torch.where(kind == 1, runaway, flat))


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_member_is_untouched_by_diverging_singular_and_nan_neighbors(name, backend):
    starts = np.array([[-1.2, 1.0], [-10.0, 1.0], [3.0, 1.0], [np.nan, 0.0], [2.0, -1.0]])
    kinds = np.array([[0.0], [1.0], [2.0], [0.0], [0.0]])
    with pytest.warns(da.ConvergenceWarning) as caught:
        batch = da.solve(
            da.LeastSquares(troubled, starts, (kinds,)), SOLVERS[name], backend=backend
        )
    assert len(caught) == 1
    runaway = Status.DIVERGED if name == "GN" else Status.CONVERGED
    assert batch.status.tolist() == [0, runaway, Status.SINGULAR, Status.NONFINITE_START, 0]
    assert batch.x[:3].isfinite().all() and batch.cost[1] <= batch.history.cost[1, 0]
    for i in (0, 4):
        problem = da.LeastSquares(troubled, starts[i], (kinds[i],))
        alone = da.solve(problem, SOLVERS[name], backend=backend)
        assert (alone.iterations, alone.evaluations) == (batch.iterations[i], batch.evaluations[i])
        torch.testing.assert_close(alone.x, batch.x[i], rtol=1e-13, atol=0)
        np.testing.assert_allclose(alone.x, [1, 1], rtol=1e-7)


def by_the_paper(name, residual, iterations):
    """Algorithms 2 and 3 of Cartis et al. in NumPy: the cost held after each trial."""
    v, control, costs = np.zeros(3), 1.0, []
    for _ in range(iterations):
        r = residual(v)
        jacobian = np.stack(
            [(residual(v + h) - residual(v - h)) / 2e-6 for h in 1e-6 * np.eye(3)], 1
        )
        damping = control if name == "REG" else 0
        s = -np.linalg.solve(jacobian.T @ jacobian + damping * np.eye(3), jacobian.T @ r)
        s = s * control if name == "LS" else s
        fall = (r @ r - residual(v + s) @ residual(v + s)) / 2
        if name == "REG":
            ratio = fall / ((r @ r - ((r + jacobian @ s) ** 2).sum() - damping * s @ s) / 2)
            accept = ratio >= 0.1
            control *= 0.5 if ratio >= 0.9 else 1 if accept else 2
        else:
            accept = name == "GN" or fall >= -0.1 * r @ jacobian @ s
            control = 1.0 if accept else control / 2
        v = v + s * accept
        costs.append(residual(v) @ residual(v) / 2)
    return costs


@pytest.mark.parametrize("name", ["GN", "LS", "REG"])
def test_iterates_are_those_of_the_paper(name):
    problem, _ = lorenz63_twin(6, [40], background_cov=25.0)
    solution = da.solve(problem, SOLVERS[name], max_iterations=5, backend="native")
    pairs = zip(problem.background.numpy(), problem.observations[0].values.numpy(), strict=True)
    for costs, (xb, y) in zip(solution.history.cost, pairs, strict=True):

        def residual(v, xb=xb, y=y):
            return np.append(v, lorenz63_run(xb + 5 * v, 40)[-1, [0, 2]] - y[0])

        np.testing.assert_allclose(costs[1:], by_the_paper(name, residual, 5), rtol=1e-3)
    assert bool((solution.history.cost.diff() > 0).any()) == (name == "GN")


@pytest.mark.parametrize("budget", [1, 2, 3, 8, 25, 300])
@pytest.mark.parametrize("name", ["LS", "REG", "LM", "default"])
def test_a_budget_is_never_passed(name, budget):
    problem, _ = lorenz63_twin(30, [20, 40], background_cov=25.0)
    solution = da.solve(problem, SOLVERS[name], max_evaluations=budget, backend="native")
    assert solution.evaluations.max() <= budget
    assert set(solution.counts) <= {Status.CONVERGED, Status.MAX_EVALUATIONS}
    torch.testing.assert_close(solution.cost, problem.cost(solution.x))
    if name != "default":
        assert (solution.evaluations[~solution.converged] >= budget - 1).all()


@pytest.mark.parametrize("name", ["LS", "REG", "LM", "default"])
def test_a_wrong_gradient_stalls_promptly_and_is_never_convergence(name):
    problem = da.LeastSquares(lambda x: 2 * x.detach() - x, [1.0, 2.0])
    with pytest.warns(da.ConvergenceWarning, match="taylor_test"):
        solution = da.solve(problem, SOLVERS[name], ftol=1e-3, xtol=1e-3)
    assert solution.status == Status.STALLED and solution.iterations < 100


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("name", ["GN", "LS", "LM", "default"])
def test_the_default_test_has_no_scale(name, scale):
    problem = da.LeastSquares(lambda x: scale * rosenbrock(x / scale), [-1.2 * scale, scale])
    np.testing.assert_allclose(da.solve(problem, SOLVERS[name]).x, [scale, scale], rtol=1e-7)


def test_tolerances_stop_where_they_say():
    problem, _ = lorenz63_twin(20, [5, 10])
    solution = da.solve(problem, SOLVERS["REG"], gtol=1e-3)
    assert solution.converged.all() and (problem.gradient(solution.x).norm(dim=1) <= 1e-3).all()
    solution = da.solve(problem, SOLVERS["REG"], ftol=1e-4)
    costs = solution.history.cost
    small = (costs.diff().abs() <= 1e-4 * (1 + costs[:, 1:])) & solution.history.accepted[:, 1:]
    assert torch.equal(small.int().argmax(1) + 1, solution.iterations)


def test_pieces_give_the_result_of_the_whole(monkeypatch):
    problem, _ = lorenz63_twin(11, [10, 20], background_cov=4.0)
    whole = da.solve(problem, backend="native")
    monkeypatch.setattr(memory, "CPU_PIECE", 5000)
    parts = da.solve(problem, backend="native")
    torch.testing.assert_close(parts.x, whole.x)
    torch.testing.assert_close(parts.std, whole.std)
    torch.testing.assert_close(parts.history.cost, whole.history.cost, equal_nan=True)


def test_finished_members_cost_nothing_more():
    rows = []

    def counted(x):
        rows.append(len(x))
        return rosenbrock(x)

    da.solve(
        da.LeastSquares(counted, [[1.0, 1.0]] * 99 + [[-1.2, 1.0]]), SOLVERS["LM"], backend="eager"
    )
    assert sum(count >= 100 for count in rows) <= 3 < 20 < len(rows)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_memory_does_not_grow_with_iterations_under_trainable_weights():
    layer, calls, held = torch.nn.Linear(8, 8).double(), [], {}

    def live_bytes():
        tensors = [item for item in gc.get_objects() if type(item) is torch.Tensor]
        assert not any(tensor.grad_fn for tensor in tensors if tensor.shape == (50, 8))
        return sum(tensor.numel() * tensor.element_size() for tensor in tensors)

    class Watch(da.FullStep):
        def judge(self, trial, control):
            calls.append(trial.iteration)
            if trial.iteration in (5, 100):
                gc.collect()
                held[trial.iteration] = live_bytes()
            return super().judge(trial, control)

    # Newton's method on a function with no root never ends.
    problem = da.LeastSquares(lambda x: x * x + 2 + 0.01 * layer(x).tanh(), np.full((50, 8), 0.7))
    da.solve(problem, da.GaussNewton(Watch()), max_iterations=101, history=False, backend="eager")
    assert len(calls) == 101 and held[100] <= held[5] and layer.weight.grad is None


def test_a_bar_shows_only_on_a_long_solve(capsys, monkeypatch):
    problem = da.LeastSquares(rosenbrock, [-1.2, 1.0])
    monkeypatch.setattr("torchda.core.progress.DELAY", 1000)
    da.solve(problem)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("torchda.core.progress.DELAY", 0)
    da.solve(problem)
    assert "member" in capsys.readouterr().err


def test_no_global_state_is_read_or_changed():
    problem, _ = lorenz63_twin(5, range(2, 61, 2), background_cov=25.0)
    state = torch.get_rng_state()
    with torch.inference_mode():
        first = da.solve(problem)
    assert torch.equal(state, torch.get_rng_state()) and torch.is_grad_enabled()
    with torch.random.fork_rng():
        torch.manual_seed(5)
        assert torch.equal(da.solve(problem).x, first.x)
