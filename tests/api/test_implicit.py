"""Gradients through a solve, against central differences of the solve itself."""

import warnings

import pytest
import torch

import torchda as da
from experiments.benchmarks.peers.live_tensors import peak_tensor_bytes
from tests.api.solvers import F64, Pendulum, network, noise

SEARCHES = {
    "GN": da.FullStep(),
    "LS": da.Armijo(),
    "REG": da.Regularization(),
    "LM": da.SmoothDamping(),
}
STEPS = {"direct": da.Direct(), "CG": da.ConjugateGradient(1e-3)}


class Case:
    """A problem of one kind whose inputs all take gradients. Its data fit no trajectory."""

    def __init__(self, kind, members=3, **options):
        self.kind, self.options = kind, options
        self.net = network()
        self.model = da.Hybrid(Pendulum(), self.net)
        self.data = {
            "values": 1.0 + 0.9 * noise(members, 3, 2, seed=2),
            "background": 1.0 + 0.3 * noise(members, 2, seed=3),
            "root": torch.tensor([[0.7, 0.0], [0.2, 0.5]], **F64),
            "variances": torch.tensor([0.3, 0.2], **F64),
            "model_error": torch.tensor(0.05, **F64),
            "prior": torch.tensor(0.04, **F64),
            "gain": torch.tensor(0.3, **F64),
        }
        for tensor in self.data.values():
            tensor.requires_grad_()
        self.inputs = dict(self.model.named_parameters()) | self.data

    def problem(self):
        d, options = self.data, dict(self.options)
        gain, loss = d["gain"].exp() - 1, options.pop("loss", None)  # a closure, and no leaf
        if self.kind == "least_squares":

            def residual(x, y):
                first = self.model(x)
                return torch.cat([x + gain * x.sin(), first, self.model(first)], 1) - y.flatten(1)

            start = d["background"]
            return da.LeastSquares(residual, start, args=(2 * d["values"],), loss=loss, **options)
        operator = options.pop("operator", lambda x: x + gain * x.sin())
        observations = da.Observations(d["values"], [3, 0, 2], d["variances"], operator, loss=loss)
        given = self.model, observations, d["background"], d["root"] @ d["root"].T
        options = {"estimate": {"drag": d["prior"]}, "steps": 4} | options
        if self.kind == "weak":
            return da.WeakConstraint(*given, d["model_error"], **options)
        return da.StrongConstraint(*given, **options)

    def losses(self, solver=None, **options):
        """Return a random sum of each result."""
        solution = da.solve(self.problem(), solver, **options)
        results = {"x": solution.x, "cost": solution.cost, **solution.parameters}
        if self.kind != "least_squares":
            results["trajectory"] = solution.trajectory
        return {name: (value * noise(*value.shape)).sum() for name, value in results.items()}

    def differences(self, directions, h=1e-4):
        """Return the derivative of each loss along a change of some inputs."""
        sides = []
        for sign in (1, -1):
            with torch.no_grad():
                saved = {name: self.inputs[name].clone() for name in directions}
                for name, direction in directions.items():
                    self.inputs[name] += sign * h * direction
                with warnings.catch_warnings():
                    # Solving until rounding stops it keeps the solver's error out of the quotient.
                    warnings.simplefilter("ignore", da.ConvergenceWarning)
                    sides.append(self.losses(gtol=1e-12, backend="native"))
                for name, value in saved.items():
                    self.inputs[name].copy_(value)
        return {name: float(sides[0][name] - sides[1][name]) / (2 * h) for name in sides[0]}

    def directions(self):
        pairs = enumerate(self.inputs.items())
        return {name: noise(*v.shape, seed=i) * v.detach().abs().mean() for i, (name, v) in pairs}

    def slopes(self, solver=None, **options):
        """Return the derivative of each loss along each input's direction, by autograd."""
        slopes, directions = {}, self.directions()
        for name, loss in self.losses(solver, differentiable=True, **options).items():
            gradients = torch.autograd.grad(
                loss, list(self.inputs.values()), retain_graph=True, materialize_grads=True
            )
            pairs = zip(directions.items(), gradients, strict=True)
            slopes[name] = {key: float((g * v).sum()) for (key, v), g in pairs}
        return slopes

    def check(self, solver=None, expected=None, **options):
        expected = expected or self.differences(self.directions())
        found = {name: sum(each.values()) for name, each in self.slopes(solver, **options).items()}
        assert found == pytest.approx(expected, rel=1e-5, abs=2e-6)


@pytest.fixture(scope="module", params=["strong", "weak", "least_squares"])
def known(request):
    case = Case(request.param)
    return case, case.differences(case.directions())


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("step", STEPS)
def test_every_solver_agrees_with_central_differences(known, search, step):
    case, expected = known
    case.check(da.GaussNewton(SEARCHES[search], STEPS[step]), expected, backend="native")


def test_the_other_solvers_agree_too(known):
    case, expected = known
    alternating = da.GaussNewton(step=da.Alternating())
    for solver in [None, *([alternating, da.Shooting()] if case.kind == "weak" else [])]:
        case.check(solver, expected, backend="native")


def test_each_input_gets_its_own_gradient_on_both_back_ends(known):
    case, _ = known
    found = [case.slopes(backend=backend) for backend in ("eager", "native")]
    for key, direction in case.directions().items():
        for name, expected in case.differences({key: direction}).items():
            for slopes in found:
                assert slopes[name][key] == pytest.approx(expected, rel=1e-5, abs=1e-6), (name, key)


def test_the_residuals_are_so_large_that_gauss_newton_would_be_wrong():
    """x minimizes (x² - y)² + (x - 3)², so dx/dy = 2x / (4x² + 1 + 2 (x² - y))."""
    y = torch.tensor([-2.0], **F64, requires_grad=True)
    problem = da.LeastSquares(lambda x, y: torch.cat([x * x - y, x - 3], 1), [1.0], args=(y,))
    (x,) = da.solve(problem, differentiable=True).x
    x.backward()
    x = x.item()
    assert y.grad.item() == pytest.approx(2 * x / (4 * x * x + 1 + 2 * (x * x + 2)), rel=1e-7)
    assert 2 * x / (4 * x * x + 1) > 2 * y.grad.item()


@pytest.mark.parametrize("kind", ["strong", "weak", "least_squares"])
def test_robust_losses(kind):
    loss = da.Huber(0.7) if kind == "strong" else da.Cauchy(1.5)
    Case(kind, loss=loss).check(backend="native")


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_gaps_correlated_errors_and_a_matrix_operator(kind):
    case = Case(kind)
    with torch.no_grad():
        case.data["values"][0, 1, 0] = case.data["values"][2, 0] = torch.nan
    for name, value in (("variances", [[0.3, 0.1], [0.1, 0.2]]), ("matrix", [[1, 0.5], [0, 2]])):
        case.inputs[name] = case.data[name] = torch.tensor(value, **F64, requires_grad=True)
    case.options["operator"] = case.data["matrix"]
    directions = case.directions()
    directions["values"] = noise(3, 3, 2)
    directions["variances"] = directions["variances"] + directions["variances"].T
    case.directions = lambda: directions
    case.check(backend="native")


@pytest.mark.parametrize("kind", ["strong", "weak", "least_squares"])
def test_an_unknown_at_a_bound_gets_no_gradient(kind):
    options = {"bounds": (None, [0.1, None])}
    if kind != "least_squares":
        options["parameter_bounds"] = {"drag": (0.299, 0.301)}
    case = Case(kind, **options)
    case.check(backend="native")
    solution = da.solve(case.problem(), differentiable=True)
    held = [solution.x[solution.x == 0.1]]
    held += [v[(v == 0.299) | (v == 0.301)] for v in solution.parameters.values()]
    assert all(len(part) for part in held)
    gradients = torch.autograd.grad(
        torch.cat(held).sum(), list(case.inputs.values()), materialize_grads=True
    )
    assert not any(g.any() for g in gradients)


@pytest.mark.parametrize("kind", ["strong", "weak"])
@pytest.mark.parametrize("backend", ["eager", "native"])
def test_a_model_and_an_operator_that_take_the_time(kind, backend):
    case = Case(kind, start_time=0.7, operator=lambda x, t: x * (1 + 0.3 * t), estimate="pull")
    case.model = da.Hybrid(case.model.physics, lambda x, t: case.net(x) * t.cos())
    case.check(backend=backend)


def test_values_are_those_of_a_plain_solve(known):
    case, _ = known
    plain, solution = (da.solve(case.problem(), differentiable=flag) for flag in (False, True))
    assert not plain.x.requires_grad and not plain.cost.requires_grad
    assert torch.equal(plain.x, solution.x) and torch.equal(plain.cost, solution.cost)
    assert torch.equal(plain.std, solution.std) and not solution.std.requires_grad
    assert solution.backend == plain.backend and "converged" in repr(solution)
    with torch.no_grad():
        assert not da.solve(case.problem(), differentiable=True).x.requires_grad


def test_results_keep_their_gradients_however_they_are_read():
    case = Case("strong")
    solution = da.solve(case.problem(), differentiable=True)
    with torch.no_grad():
        trajectory = solution.trajectory
    results = trajectory[:, [4, 1]], solution.states([4, 1])
    results += (solution.to(torch.float32).trajectory[:, [4, 1]],)
    found = [torch.autograd.grad(r.sum(), case.net.bias, retain_graph=True)[0] for r in results]
    assert found[0].abs().min() > 0
    for other in found[1:]:
        torch.testing.assert_close(other, found[0])


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_a_failed_member_gives_no_gradient_and_spoils_none(known, backend):
    case, sound = Case(known[0].kind), torch.tensor([0, 2])
    alone = da.solve(case.problem().select(sound), backend=backend, differentiable=True)
    inputs = [case.net.weight, case.data["values"]]
    expected = torch.autograd.grad(alone.x.square().sum() + alone.cost.sum(), inputs)
    with torch.no_grad():
        case.data["background"][1] = torch.inf
    with pytest.warns(da.ConvergenceWarning, match="1 of 3 members give no gradient") as caught:
        solution = da.solve(case.problem(), backend=backend, differentiable=True)
    assert len(caught) == 1
    found = torch.autograd.grad(solution.x.square().sum() + solution.cost.sum(), inputs)
    torch.testing.assert_close(found, expected)


def test_with_no_converged_member_every_gradient_is_zero():
    case = Case("weak")
    with pytest.warns(da.ConvergenceWarning, match="3 of 3 members give no gradient"):
        losses = case.losses(max_iterations=1, differentiable=True)
    sum(losses.values()).backward()
    for name, tensor in case.inputs.items():
        assert name == "gain" or not tensor.grad.any(), name  # a closure hides that one


def test_a_solver_that_ends_at_its_damping_limit_warns():
    solver, options = da.ProbabilisticLM(noise=0.1), {"generator": torch.Generator()}
    with pytest.warns(da.ConvergenceWarning, match="3 of 3 members give no gradient"):
        Case("strong").losses(solver, differentiable=True, backend="native", **options)


def test_a_second_derivative_of_a_solution_is_refused():
    case = Case("least_squares")
    loss = case.losses(differentiable=True, backend="native")["x"]
    with pytest.raises(RuntimeError, match="cannot be differentiated again"):
        torch.autograd.grad(loss, case.net.bias, create_graph=True)


def test_memory_does_not_depend_on_the_iterations():
    y = (3 + noise(50, 3).tanh()).requires_grad_()

    def run(start):
        problem = da.LeastSquares(lambda x, y: x.exp() - y, torch.full((50, 1), start, **F64), (y,))
        options = {"backend": "eager", "history": False, "differentiable": True}
        solution = da.solve(problem, da.GaussNewton(), **options)
        solution.x.sum().backward()
        return solution.iterations.max()

    (low, few), (high, many) = (peak_tensor_bytes(lambda s=s: run(s)) for s in (1.0, 40.0))
    assert many > 8 * few and high < 1.1 * low


def test_a_saddle_gives_no_gradient():
    y = torch.tensor([[1.0], [-1.0]], **F64, requires_grad=True)
    problem = da.LeastSquares(
        lambda x, y: torch.cat([x * x - y, x - (y - 1)], 1), torch.zeros(2, 1, **F64), args=(y,)
    )
    solution = da.solve(problem, differentiable=True)
    with pytest.warns(da.ConvergenceWarning, match="1 of 2 members give no gradient"):
        solution.x.sum().backward()
    assert y.grad[0] == 0 and y.grad[1] != 0


def test_a_large_batch_is_taken_in_pieces(known, monkeypatch):
    case, expected = known
    monkeypatch.setattr("torchda.core.memory.CPU_PIECE", 1)
    case.check(expected=expected, backend="native")


def test_float32_and_a_tiny_loss(known):
    case, scale = known[0], 1e-30
    found = []
    for dtype in (torch.float32, torch.float64):
        solution = da.solve(case.problem().to(dtype), backend="eager", differentiable=True)
        assert solution.x.dtype == dtype
        found.append(torch.autograd.grad(scale * solution.x.sum(), case.data["values"])[0] / scale)
    torch.testing.assert_close(*found, rtol=0, atol=1e-2 * float(found[1].abs().max()))


@pytest.mark.parametrize("kind", [da.StrongConstraint, da.WeakConstraint])
def test_a_larger_state_with_few_observations_and_a_correlated_background(kind, monkeypatch):
    """The kernels loop over this state, and members leave the backward pass one by one."""
    monkeypatch.setattr("torchda.api.implicit.SMALL_BATCH", 0)
    monkeypatch.setattr("torchda.engine.backend.Engine._candidates", lambda *_: ["looped"])
    model, length = da.models.Lorenz96(36, 0.05, "euler"), torch.tensor(1.5, **F64)
    observations = da.Observations(4 * noise(3, 2, 4), [1, 3], 0.5, [0, 9, 18, 27])
    weights = torch.tensor([[0.0], [1.0], [0.0]])
    extra = (0.1,) if kind is da.WeakConstraint else ()

    def loss(**options):
        cov = da.FFTCovariance(36, length, 2.0, "soar")
        problem = kind(model, observations, 3 * noise(3, 36, seed=1), cov, *extra)
        solution = da.solve(problem, check_step=False, **options)
        return (solution.trajectory[:, -1].sin() * weights).sum()

    inputs = [length.requires_grad_(), model.forcing]
    solvers = [da.LevenbergMarquardt(step=step) for step in STEPS.values()]
    found = [sum(torch.autograd.grad(loss(solver=s, differentiable=True), inputs)) for s in solvers]
    sides = []
    with torch.no_grad():
        for change in (1e-3, -2e-3):
            for tensor in inputs:
                tensor += change
            sides.append(loss())
    assert found == pytest.approx([float(sides[0] - sides[1]) / 2e-3] * 2, rel=1e-3)


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_a_weight_that_is_detached_or_overwritten_in_part(backend):
    w = torch.tensor([2.0, 3.0], **F64, requires_grad=True)

    def overwritten(x):
        result = (w * w).expand(len(x), 2).clone()
        result[:, 0] = x[:, 0]
        return result.diff()

    for residual, slope in (
        (overwritten, [0.0, 6.0]),
        (lambda x: x - w[0] * w[0].detach(), [2, 0]),
    ):
        solution = da.solve(da.LeastSquares(residual, [1.0]), backend=backend, differentiable=True)
        assert torch.autograd.grad(solution.x.sum(), w)[0].tolist() == pytest.approx(slope)


def test_a_backward_that_cannot_be_differentiated_is_refused():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**3

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, w):
            return 3 * ctx.saved_tensors[0] ** 2 * w

    problem = da.LeastSquares(lambda x: Cube.apply(x) - 8, [1.0])
    with pytest.raises(ValueError, match="needs second derivatives, but residual"):
        da.solve(problem, differentiable=True)
