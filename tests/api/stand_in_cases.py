"""The tests that run on the stand-in device. ``test_stand_in`` starts them in their own process."""

import copy

import pytest
import torch

import torchda as da
from tests.api import solvers
from tests.api.stand_in import CPU, DEVICE, counting
from tests.api.stand_in_problems import constant, decay, driven, gridded
from tests.driven import Case
from torchda.cluster import worker
from torchda.cluster.shard import Sweep
from torchda.core.errors import Unsupported
from torchda.jit.cuda.emulation import OnHost

FIELDS = "x", "trajectory", "std", "cost", "status"


class OnStandIn(OnHost):
    """The stand-in's pointers are the host's, so the emulation can follow them."""

    name, device = "CUDA's threads on the stand-in", DEVICE


@pytest.fixture
def kernels(monkeypatch, target=OnStandIn()):  # noqa: B008 - kernels are cached by their target
    monkeypatch.setattr("torchda.engine.backend.cuda_target", {DEVICE: target}.__getitem__)


def assert_same(found, expected, fields=FIELDS, tolerance=1e-9):
    for name in fields:
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert ours.device == DEVICE, name
        torch.testing.assert_close(
            ours.cpu(), theirs, rtol=tolerance, atol=tolerance, equal_nan=True
        )


def test_the_stand_in_has_the_rules_of_cuda():
    near, far = torch.ones(2), torch.ones(2, device=DEVICE)
    index = torch.zeros(1, dtype=torch.int64)
    assert (far[index] + near[0]).tolist() == [2.0]
    for refused in (
        lambda: far + near,
        lambda: near[0].add_(far[0]),
        lambda: near[index.to(DEVICE)],
        lambda: far.index_select(0, index),
        lambda: torch.randn(1, device=DEVICE, generator=torch.Generator()),
        far.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError), match="device"):
            refused()


#: These differ from another solver only in a rule or a default.
ALIKE = "GN", "LS", "REG", "GN-CG", "EnKF", "Shooting-broyden"
PAIRS = [(name, kinds[-1]) for name, (_, kinds) in solvers.SOLVERS.items() if name not in ALIKE]


@pytest.mark.parametrize("name, kind", [*PAIRS, ("default", "strong"), ("LM-CG", "weak")])
@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
def test_every_solver_gives_what_it_gives_on_the_cpu(name, kind, tmp_path):
    def solved(device):
        problem = solvers.problem(kind, solvers.Pendulum(0.1).to(device)).to(device)
        limit = {} if name in ("EnKF", "LETKF", "EnKS", "IEnKS") else {"max_iterations": 1}
        return solvers.solve(name, problem, backend="eager", **limit)

    found, expected = solved(DEVICE), solved(CPU)
    assert_same(found, expected, [name for name in FIELDS if hasattr(expected, name)])
    found.save(tmp_path / "fit.nc")
    assert torch.equal(da.load(tmp_path / "fit.nc").x, found.x.cpu())


LOOSE = {"ftol": 1e-2, "check_step": False}
FEATURES = {
    "times": (lambda device: Case("member_times", q=[0.05, 0.1]).problem().to(device), {}),
    "grid": (gridded, {"reject": 4}),
    "shared": (lambda device: driven(device, steps=2, shared="rate"), LOOSE),
    "calibrate": (constant, {"calibrate": ["cov"], **LOOSE}),
    "rosenbrock": (lambda device: decay(device, "rosenbrock"), LOOSE | {"ftol": 1.0}),
    "auto": (lambda device: decay(device, "rk2", "auto"), LOOSE),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_options_give_what_they_give_on_the_cpu(feature, tmp_path):
    make, options = FEATURES[feature]
    found, expected = (
        da.solve(make(device), da.GaussNewton(), backend="eager", **options)
        for device in (DEVICE, CPU)
    )
    assert_same(found, expected, [*FIELDS, "log_likelihood"], 1e-6)
    found.save(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    "method, options",
    [
        (None, {"reject": 4}),
        (da.LETKF(5, localization=da.GaspariCohn(2.0)), {}),
        (da.GaussNewton(), {"carry_covariance": True}),
        (da.EnVar(5, localization=da.GaspariCohn(2.0)), {"ftol": 1e-2}),
    ],
)
def test_cycles_give_what_they_give_on_the_cpu(method, options):
    found, expected = (
        da.cycle(gridded(device), method, backend="eager", **options) for device in (DEVICE, CPU)
    )
    assert_same(found, expected, ["mean", "std", "chi2", "statuses"], 1e-6)


@pytest.mark.parametrize("q, backend", [(None, "cuda"), (0.01, "eager")])
def test_gradients_reach_weights_on_the_device(q, backend, kernels):
    def gradient(device, backend):
        problem = driven(device, q, steps=2)
        solution = da.solve(
            problem, da.GaussNewton(), backend=backend, differentiable=True, **LOOSE
        )
        return torch.autograd.grad(solution.x.sum(), problem.model.tendency.mixing)[0].cpu()

    torch.testing.assert_close(gradient(DEVICE, backend), gradient(CPU, "eager"))


def test_a_model_may_be_moved_after_its_problem_is_made():
    """``to`` gives a module new buffers, and ``parameters`` must still stand in for them."""
    problem = driven(CPU, steps=2, weights=CPU)
    expected = da.solve(problem, da.GaussNewton(), backend="eager", **LOOSE)
    problem.model.to(DEVICE)
    assert_same(da.solve(problem.to(DEVICE), da.GaussNewton(), backend="eager", **LOOSE), expected)


@pytest.mark.parametrize("q", [None, 0.01])
def test_kernels_take_a_model_that_is_on_the_device(q, kernels, monkeypatch):
    expected = da.solve(driven(CPU, q), da.GaussNewton(), backend="eager", check_step=False)
    monkeypatch.setattr("torchda.jit.llvm.host._HostKernel.launch", None)
    found = da.solve(driven(DEVICE, q), da.GaussNewton(), backend="cuda", check_step=False)
    assert found.backend == "cuda" and found.converged.all()
    assert_same(found, expected, [*FIELDS, "trajectory_std"], 1e-6)


def test_kernels_take_a_stiff_model_that_is_on_the_device(kernels):
    found, expected = (
        da.solve(decay(device, "rosenbrock"), da.GaussNewton(), backend=backend, **LOOSE)
        for device, backend in ((DEVICE, "cuda"), (CPU, "eager"))
    )
    assert_same(found, expected, tolerance=1e-6)


def copies(backend, q, iterations, solver=None, **sizes):
    problem, solver = driven(DEVICE, q, **sizes), solver or da.LevenbergMarquardt()
    with counting() as counted:
        solution = da.solve(
            problem, solver, backend=backend, max_iterations=iterations, check_step=False
        )
    assert solution.iterations.min() == iterations
    return counted.up, counted.down


@pytest.mark.parametrize("q", [None, 0.01])
@pytest.mark.parametrize("backend", ["eager", "cuda"])
@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
def test_copies_are_few_per_iteration_and_none_per_step_or_member(backend, q, kernels):
    if backend == "cuda":
        copies(backend, q, 2)  # kernels are checked when they are built
    one, two = copies(backend, q, 1), copies(backend, q, 2)
    assert one[0] and not two[0] - one[0]
    assert 0 < two[1].total() - one[1].total() <= 8, two[1] - one[1]
    larger = copies(backend, q, 2, members=6, steps=6)
    assert not larger[0] - two[0] and not larger[1] - two[1]


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
def test_shooting_copies_nothing_at_each_step():
    short, long = (copies("eager", 0.01, 1, da.Shooting(1), steps=steps) for steps in (2, 4))
    assert short == long


def shard_of(problem, backend):
    return Sweep(
        problem, da.GaussNewton(), {"backend": backend, **LOOSE}, frozenset({"std"}), 3, 0
    ).shard(0)


@pytest.mark.parametrize("backend", ["eager", "cuda"])
def test_a_worker_moves_the_weights_once(backend, kernels, monkeypatch):
    problem = driven(CPU, steps=2, weights=CPU)
    before = problem.model.state_dict(keep_vars=True)
    values, expected = copy.deepcopy(before), shard_of(problem, "eager").solve()
    sent, to = [], torch.Tensor.to

    def watched(tensor, *args, **kwargs):
        moved = to(tensor, *args, **kwargs)
        if tensor.is_cpu and not moved.is_cpu:
            sent.append(tensor.data_ptr())
        return moved

    monkeypatch.setattr(torch.Tensor, "to", watched)
    stored = worker.solved(shard_of(problem, backend), DEVICE)
    assert [sent.count(tensor.data_ptr()) for tensor in before.values()] == [1] * len(before)
    assert stored.backend == backend
    torch.testing.assert_close(stored.analysis.x, expected.x)
    torch.testing.assert_close(stored.analysis.parameters, expected.parameters)
    torch.testing.assert_close(stored.analysis.std()[0], expected.std)
    after = problem.model.state_dict(keep_vars=True)
    assert all(after[name] is before[name] for name in before)
    torch.testing.assert_close(after, values, rtol=0, atol=0)


def test_a_worker_that_cannot_use_cuda_says_why():
    closed_over = driven(CPU, steps=2)
    assert worker.placed(shard_of(closed_over, "auto"), DEVICE).problem.device == CPU
    with pytest.raises(Unsupported, match=r'backend="cuda" .* functions fail on standin:0'):
        worker.solved(shard_of(closed_over, "cuda"), DEVICE)
    with pytest.raises(Unsupported, match=r'backend="cuda" .* sees no GPU'):
        worker.solved(shard_of(closed_over, "cuda"), None)
