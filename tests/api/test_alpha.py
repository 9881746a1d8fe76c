"""The α form, its conditions and its bounds, against dense matrices."""

import functools
import math

import pytest
import torch
from torch.testing import assert_close

import torchda as da
from tests.problems.weak.test_weak_nonlinear import MODEL, exact, true_runs

LIPSCHITZ = math.sqrt(2) * 0.005
choose = functools.partial(da.alpha.choose, backend="native")


def posed(generator, alpha=0.001, steps=100, spread=0.001, members=2):
    truth = true_runs(MODEL, members, steps, generator)
    guess = da.perturb(truth, spread**2, generator=generator)
    seen = exact(truth, [0])
    return da.WeakConstraint.from_alpha(MODEL, seen, guess[:, 0], alpha, first_guess=guess), truth


def start(problem):
    return da.solve(problem, da.GaussNewton(), max_iterations=0).x


def dense(u, alpha):
    """Return G, G', H and M at one trajectory."""
    x = u[:-1].clone().requires_grad_()
    rows = [torch.autograd.grad(MODEL(x)[:, i].sum(), x)[0] for i in range(3)]
    g = torch.eye(u.numel(), dtype=u.dtype)[3:]
    g[:, :-3] -= torch.block_diag(*torch.stack(rows, 1))
    h = torch.eye(u.numel(), dtype=u.dtype)[::30]
    return (u[1:] - MODEL(u[:-1])).flatten().detach(), g, h, g.T @ g + alpha * h.T @ h


def test_the_iteration_is_the_papers_and_a_weak_constraint(generator):
    problem, truth = posed(generator, [0.004, 0.1], spread=1.0)
    u, step = start(problem), da.solve(problem, da.GaussNewton(), max_iterations=1)
    assert_close(u[:, ::10, 0], truth[:, ::10, 0])
    for i, alpha in enumerate([0.004, 0.1]):
        errors, g, _, m = dense(u[i], alpha)
        assert_close(step.x[i].flatten(), u[i].flatten() - torch.linalg.solve(m, g.T @ errors))
    seen = da.Observations(truth[:1, ::10, :1], range(0, 101, 10), 1 / 0.004, [0])
    weak = da.WeakConstraint(MODEL, seen, u[0, 0], None, 1.0, first_guess=u[0])
    assert_close(da.solve(weak, da.GaussNewton(), max_iterations=1).x, step.x[:1])
    assert_close(problem.with_alpha(0.004).cost(u + 1)[:1], weak.cost(u[0] + 1))


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_the_norms_equal_dense_ones(generator, backend):
    problem, truth = posed(generator, [0.004, 0.5], steps=40)
    found = da.alpha.conditions(problem, 1.0, noise=0.1, x=truth, backend=backend)
    for i, alpha in enumerate([0.004, 0.5]):
        _, g, _, m = dense(truth[i], alpha)
        norms = torch.stack(
            [torch.linalg.matrix_norm(a, 2) for a in (m.inverse() @ g.T, m.inverse())]
        )
        assert_close(torch.stack([found.gain[i], found.inverse_norm[i]]), norms, rtol=1e-4, atol=0)
    assert_close(found.largest_c, 1 / (LIPSCHITZ * found.gain))


def test_algorithm_1_gives_the_first_alpha_or_the_largest_c(generator):
    problem, _ = posed(generator, 1e-7, steps=200)
    none = choose(problem, 1000.0)
    assert none.alpha.isnan().all() and none.bound().isinf().all() and "no alpha" in str(none)
    _, g, _, m = dense(start(problem)[0], 1e6)
    gain = torch.linalg.matrix_norm(m.inverse() @ g.T, 2)
    assert_close(none.largest_c[0], 1 / (LIPSCHITZ * gain), rtol=1e-3, atol=0)
    c = 0.95 * none.largest_c
    found = choose(problem, c)
    assert found.holds.all() and da.alpha.conditions(problem.with_alpha(found.alpha), c).holds.all()
    assert not da.alpha.conditions(problem.with_alpha(found.alpha / 2), c).holds.any()


def test_the_errors_keep_to_theorem_1(generator):
    problem, truth = posed(generator, steps=300, spread=0.01)
    found = choose(problem, 0.4)
    problem = problem.with_alpha(found.alpha)
    assert found.holds.all()
    for k in range(4):
        x = da.solve(problem, da.GaussNewton(), max_iterations=k).x
        assert ((x - truth).flatten(1).norm(dim=1) <= found.bound(k)).all()
    assert_close(found.bound(3), torch.full((2,), 0.4 / 128).double())
    history = da.solve(
        problem, da.GaussNewton(step=da.alpha.Checked(0.4)), max_iterations=2
    ).history
    assert history["conditions_hold"][:, 1:].all()
    assert_close(history["gain"][:, 1], found.gain, rtol=1e-4, atol=0)


def test_the_papers_rule_stops_at_the_first_iterate_that_fails_a_condition(generator):
    problem = posed(generator, steps=100)[0]

    def solve(c, **options):
        return da.solve(problem, da.GaussNewton(step=da.alpha.Checked(c, **options)))

    gains = solve(0.4).history["gain"][:, 1]
    between = float(da.alpha.conditions(problem, 0.4).largest_c.mean())
    recorded, stopped = solve(between), solve(between, stop=True)
    worse, better = int(gains.argmax()), int(gains.argmin())
    assert recorded.converged.all() and not recorded.history["conditions_hold"][worse, 1]
    assert stopped.status[worse] == da.Status.CONDITION_FAILED and stopped.iterations[worse] == 0
    assert_close(stopped.x[worse], da.solve(problem, max_iterations=0).x[worse])
    assert stopped.iterations[better] > 0
    assert_close(solve(0.01, stop=True).x, recorded.x)


def test_algorithm_2_asks_for_both_conditions(generator):
    problem, truth = posed(generator, steps=300)
    loud = choose(problem, 0.4, noise=0.05)
    assert loud.gain_holds.all() and not loud.noise_holds.any() and loud.alpha.isnan().all()
    seen = da.observe(truth, range(0, 301, 10), 1e-12, [0], generator=generator)
    noise = (seen.values - truth[:, ::10, :1]).flatten(1).norm(dim=1)
    problem = da.WeakConstraint.from_alpha(
        MODEL, seen, truth[:, 0], 0.001, first_guess=problem.first_guess
    )
    found = choose(problem, 0.4, noise=noise)
    assert found.holds.all()
    assert_close(found.bound(), 0.4 * found.alpha / (1 - found.alpha))
    x = da.solve(problem.with_alpha(found.alpha), da.GaussNewton()).x
    assert ((x - truth).flatten(1).norm(dim=1) < found.bound()).all()


def test_a_singular_system_has_no_alpha(generator):
    problem, _ = posed(generator, steps=10)
    found = choose(problem, 0.1)
    assert found.alpha.isnan().all() and (found.largest_c == 0).all()


def test_theorem_3(generator):
    class Drift(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.drift = torch.nn.Parameter(torch.tensor(0.0))

        def forward(self, x):
            return 0.5 * x + self.drift

    seen = da.Observations(torch.ones(17, 1).double(), range(17), 1.0)
    problem = da.WeakConstraint.from_alpha(Drift(), seen, [0.0], [1000.0, 0.01], "drift")
    bounds = da.alpha.parameter_bounds(problem, c=3.0, model_lipschitz=1.5, lipschitz=1.0)
    assert bounds.holds.tolist() == [True, False]
    assert bounds.state.tolist() == [1.5, math.inf]
    assert bounds.parameters[0].item() == pytest.approx(1.5 * 1.5 / 4)


def test_bad_input_is_named(generator):
    problem, truth = posed(generator, steps=20)
    plain = da.WeakConstraint(MODEL, exact(truth, [0]), truth[:, 0], 1.0, 1.0)
    other = da.WeakConstraint.from_alpha(da.models.Lorenz63(), exact(truth, [0]), truth[:, 0], 1.0)
    for call, message in [
        (lambda: problem.with_alpha(0), "alpha must be positive"),
        (lambda: da.alpha.choose(problem, -1), "c must be finite and positive"),
        (lambda: da.alpha.choose(plain, 1), "from_alpha"),
        (lambda: da.alpha.choose(other, 1), "lipschitz is needed"),
        (lambda: da.solve(plain, da.GaussNewton(step=da.Alternating())), "estimate="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_experiments_run(experiment, tmp_path):
    printed = experiment("abedini")
    assert "Table II" in printed and len(list(tmp_path.glob("abedini_*.png"))) == 6
