"""What can be shown of devices with or without a GPU."""

import pytest
import torch

import torchda as da
from tests.api.solvers import ALL, PAIRS, SOME_PAIRS, Pendulum, network, problem, solve
from tests.api.waits import Waits

FILTERS = ("EnKF", "LETKF", "EnKS", "IEnKS")
#: These differ from another solver only in a rule or a default.
ALIKE = ("REG", "GN-CG", "EnKF", "Shooting-lbfgs")
FIELDS = ("x", "trajectory", "cost", "status", "std", "trajectory_std", "model_error", "ensemble")


def hybrid(dt=0.1):
    return da.Hybrid(Pendulum(dt), network(dt / 10))


def results(solution):
    found = [getattr(solution, name) for name in FIELDS if hasattr(solution, name)]
    found += [solution.history[name] for name in solution.history]
    return [*found, *solution.parameters.values(), solution.implausible]


@pytest.mark.parametrize("name, kind", PAIRS)
def test_no_tensor_is_made_on_the_default_device(name, kind, device):
    """A tensor that is made with no device lands on meta, where any use of it fails."""
    model, differentiable = hybrid(), name not in ("ProbabilisticLM", "LMEnKS")
    with torch.device("meta"):
        posed = problem(kind, model).to(device)
        solution = solve(name, posed, backend="eager", differentiable=differentiable)
        assert {tensor.device.type for tensor in results(solution)} == {device.type}
        if differentiable:
            getattr(solution, "trajectory", solution.x).sum().backward()
    assert solution.x.isfinite().all()
    assert not differentiable or model.correction.weight.grad.abs().sum() > 0


@pytest.mark.parametrize("kind", ALL)
def test_problems_and_solutions_move(kind, device):
    model = hybrid()
    posed = problem(kind, model)
    with torch.device("meta"):
        solution = solve("LM", posed, backend="native", differentiable=True)
        solution.x.sum().backward()
    narrow = solve("LM", posed.to(device, torch.float32), backend="eager")
    assert (narrow.x.dtype, narrow.x.device.type) == (torch.float32, device.type)
    assert posed.dtype == model.physics.drag.dtype == torch.float64
    torch.testing.assert_close(narrow.to("cpu", torch.float64).x, solution.x, rtol=0, atol=1e-3)
    assert posed.to("meta").device.type == "meta"
    moved = solution.to("meta")
    assert all(tensor.is_meta for tensor in results(moved)) and moved.x.requires_grad


def waits(name, kind, backend, iterations, **sizes):
    options = {} if name in FILTERS else {"max_iterations": iterations}
    posed = problem(kind, hybrid(0.02), **sizes)
    with Waits() as counted:
        solution = solve(name, posed, backend=backend, **options)
    return counted.places, int(solution.iterations.max())


def check_waits(name, kind, backend):
    (one, _), (two, ran) = (waits(name, kind, backend, count) for count in (1, 2))
    larger, _ = waits(name, kind, backend, 2, stride=3, copies=3)
    # Inner loops wait once per product, and their length varies a little with the problem.
    for counts in (one, two, larger):
        for place in [at for at in counts if at[0].endswith(("krylov", "gmres"))]:
            del counts[place]
    assert name in FILTERS or ran == 2
    assert two.total() - one.total() <= 12, two - one
    assert not larger - two


@pytest.mark.parametrize("name, kind", [p for p in SOME_PAIRS if p[0] not in ALIKE])
def test_waits_are_few_per_iteration_and_none_per_step_or_member(name, kind):
    check_waits(name, kind, "eager")


def test_waits_on_the_compile_back_end(monkeypatch):
    """The traced graphs run as they are: they hold the same operations, and build at once."""
    monkeypatch.setattr(torch, "compile", lambda graph, **_: graph)
    monkeypatch.setattr("torchda.core.cache._cache", type(da.core.cache._cache)())
    solve("LM", problem("strong", hybrid(0.02)), backend="compile", max_iterations=1)
    check_waits("LM", "strong", "compile")


@pytest.mark.parametrize("kind", ALL)
def test_a_backward_pass_waits_a_few_times_per_product(kind):
    posed = problem(kind, hybrid(0.02), stride=6, copies=10)
    loss = solve("LM", posed, backend="eager", differentiable=True).x.sum()
    with Waits() as counted:
        loss.backward()
    iterated = [n for (module, _), n in counted.places.items() if module.endswith("krylov")]
    products = max(iterated, default=0)  # a Hessian that is formed waits for none of them
    assert products < 8 and counted.total() <= 4 * products + 8, counted.places
