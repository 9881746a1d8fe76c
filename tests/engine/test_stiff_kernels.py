"""The loop of a Rosenbrock step in kernels, against eager and against closed forms."""

import pytest
import torch
from torch import nn

import torchda as da
from experiments import stat5
from torchda.engine import Binding, Engine, Point, Workload
from torchda.engine.function import RowFunction
from torchda.jit.ir.graph import ZERO, Graph
from torchda.jit.ir.implicit import SparseLU


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def both(tendency, x, dt=1.0):
    """Return a step as a native and as an eager function, and the point of the states ``x``."""
    point = Point(x, x[:, :0], 0.0, {})
    binding = Binding(da.Integrator(tendency, dt, "rosenbrock"), "model", point)
    (native,) = Engine("native").adopt([binding], Workload(len(x), 1, 1))
    return native, RowFunction(binding), point


class Driven(nn.Module):
    def __init__(self):
        super().__init__()
        self.k = nn.Parameter(tensor(1.0))
        self.register_buffer("rate", tensor(1.0))

    def forward(self, x, t, u):
        return self.rate * (self.k * u + 0.1 * t - x)


@pytest.mark.parametrize("weak", [False, True])
def test_a_fit_with_inputs_own_rates_and_times_between_steps_finds_the_closed_form(weak):
    rates, times = tensor([[2.0], [1e6]]), tensor([0.3, 0.5, 0.9])
    level = 1.5 * 0.7 - 0.1 / rates
    values = level + 0.1 * times + (1 - level) * (-rates * times).exp()
    kind, more = (
        (da.WeakConstraint, {"model_error_cov": 1e-4}) if weak else (da.StrongConstraint, {})
    )
    problem = kind(
        da.Integrator(Driven(), 0.5, "rosenbrock"),
        da.Observations(values[..., None], times=times, std=0.01),
        background=[1.0],
        background_cov=1e-4,
        estimate=["k"],
        inputs=[[0.7]],
        parameters={"rate": rates[:, 0]},
        **more,
    )
    solution = da.solve(problem, da.LevenbergMarquardt(), backend="native")
    assert solution.converged.all() and "calls torch" not in solution.backend.reason
    torch.testing.assert_close(solution.parameters["k"], tensor([1.5, 1.5]), rtol=1e-4, atol=0)


def test_members_with_different_transients_have_eager_values_and_jacobians():
    x = tensor([[0.1, 0.1], [30.0, 0.0], [torch.nan, 1.0], [1.0, 5.0]])
    native, eager, point = both(lambda x: x.flip(-1) - x**3, x, dt=0.1)
    torch.testing.assert_close(native.value(point), eager.value(point), equal_nan=True)
    found, expected = (f.jacobian(point)[1][[0, 1, 3]] for f in (native, eager))
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-12)


def test_a_pivot_of_exactly_zero_divides_the_step():
    # The matrix of a step is I - J / 4, whose first entry is 0 where x is.
    def tendency(x):
        a, b = x.unbind(-1)
        return torch.stack([4 * a - a * a - 10 * b, 10 * a - 20 * b], -1)

    native, eager, point = both(tendency, tensor([[1.0, 1.0], [0.0, 1.0]]))
    torch.testing.assert_close(native.value(point), eager.value(point), rtol=1e-3, atol=0)


def test_a_table_is_read_at_the_time_of_each_stage():
    table = tensor([1.0, 3.0, 5.0])
    native, _, point = both(lambda x, t: table[(2 * t).long()] + 0 * x, tensor([[1.0]]), dt=0.9)
    assert native.value(point).item() == pytest.approx(1 + 0.5 + 3 * 0.4, rel=5e-3)


def test_the_order_of_the_pivots_keeps_an_arrow_sparse():
    graph, n = Graph(), 30
    entries = iter(graph.inputs("a", 3 * n))
    arrow = [[next(entries) if i * j == 0 or i == j else ZERO for j in range(n)] for i in range(n)]
    assert graph.size(SparseLU(graph, arrow).solve(graph.inputs("b", n))) < 10 * n


def test_the_gradient_of_a_fit_is_that_of_eager():
    def gradient(backend):
        values = tensor([[0.7], [0.4]]).requires_grad_()
        model = da.Integrator(lambda x: -x * x, 0.2, "rosenbrock")
        problem = da.StrongConstraint(model, da.Observations(values, [1, 2], std=0.1), [1.0], 1.0)
        solution = da.solve(problem, da.GaussNewton(), backend=backend, differentiable=True)
        return torch.autograd.grad(solution.x.sum(), values)

    torch.testing.assert_close(gradient("native"), gradient("eager"))


def test_a_large_state_is_refused_with_the_limit():
    with pytest.raises(RuntimeError, match="more than 128 variables"):
        both(lambda x: -x, torch.ones(1, 129).double())


def test_stat5_reaches_the_published_fit(data):
    solution = da.solve(stat5.problem(stat5.read(data / "stat5")))
    assert solution.converged and solution.backend == "native"
    assert solution.cost.item() == pytest.approx(23.988, abs=5e-4)
    expected = tensor([-1.569, -5, -2.21, -1.786, 5, 4.198])
    torch.testing.assert_close(solution.parameters["log_rates"], expected, rtol=0, atol=2e-3)
