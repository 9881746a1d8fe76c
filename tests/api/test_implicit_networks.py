"""Gradients through a solve of a hybrid with a network or an FFT, in kernels."""

import pytest
import torch
from torch import fft, nn

import torchda as da
from torchda.engine.backend import Engine
from torchda.engine.native import operation
from torchda.jit.llvm import Kernel

N, STEPS = 36, 4
SOLVER = da.GaussNewton(step=da.ConjugateGradient(1e-3))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRUCell(N // 2, N // 2)

    def forward(self, x):
        return self.cell(*x.chunk(2, -1)).repeat(1, 2)


class Spectral(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(0.3 * torch.randn(7, dtype=torch.complex128))

    def forward(self, x):
        return fft.irfft(fft.rfft(x.tanh())[:, :7] * self.weight, N)


def mlp():
    return nn.Sequential(nn.Linear(N, 21), nn.Tanh(), nn.Linear(21, N)).double()


def convolutions():
    first, last = (
        nn.Conv1d(1, 12, 3, padding=1, padding_mode="circular"),
        nn.Conv1d(12, 1, 3, padding=1),
    )
    return nn.Sequential(nn.Unflatten(1, (1, N)), first, nn.SiLU(), last, nn.Flatten()).double()


def hybrid(correction):
    return da.Hybrid(da.models.Lorenz96(N, 0.03, scheme="rk2"), correction)


MODELS = {
    "mlp": lambda: hybrid(mlp()),
    "convolutions": lambda: hybrid(convolutions()),
    "gru": lambda: hybrid(Recurrent().double()),
    "complex weights": lambda: hybrid(Spectral()),
    "fft": lambda: da.Hybrid(da.models.KuramotoSivashinsky(N, 0.1, length=40.0), Spectral()),
}


def make(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return MODELS[name]()


@pytest.fixture(autouse=True)
def looped(monkeypatch):
    """Keep these small models in the form that large ones get."""
    choose = Engine._candidates
    monkeypatch.setattr(
        Engine,
        "_candidates",
        lambda self, *given: ["looped"] if self.requested == "native" else choose(self, *given),
    )


@pytest.fixture
def launched(monkeypatch):
    """The names of the calls of kernels for recorded second derivatives."""
    names = []
    for name in ("push", "solve"):
        method = getattr(operation.Recorded, name)

        def counted(*args, name=name, method=method):
            names.append(name)
            return method(*args)

        monkeypatch.setattr(operation.Recorded, name, counted)
    return names


@torch.no_grad()
def twin(model, members=5):
    generator = torch.Generator().manual_seed(1)
    start = torch.randn(members, N, generator=generator, dtype=torch.float64)
    truth = da.rollout(model, start, STEPS)[:, [1, 3], ::2]
    values = da.perturb(truth, 0.1, generator=generator)
    values[0, 1, 2] = torch.nan
    return values, da.perturb(start, 0.1, generator=generator)


def loss_of(model, values, background, backend="native", weak=False, seen=None, **options):
    seen = {"cov": 0.1, "operator": range(0, N, 2)} | (seen or {})
    given = model, da.Observations(values, [1, 3], **seen), background, options.pop("cov", 0.1)
    if weak:
        problem = da.WeakConstraint(*given, 0.05, steps=STEPS, **options)
    else:
        problem = da.StrongConstraint(*given, steps=STEPS, **options)
    solver = da.GaussNewton() if weak else SOLVER
    solution = da.solve(problem, solver, backend=backend, differentiable=True)
    assert solution.backend == backend and solution.converged.all()
    return solution.trajectory[:, -1].sin().sum() + solution.cost.sum()


def gradients(model, values, background, *args, **options):
    leaves = [tensor.clone().requires_grad_() for tensor in (values, background)]
    loss = loss_of(model, *leaves, *args, **options)
    return torch.autograd.grad(loss, [*model.parameters(), *leaves])


def assert_like_eager(model, data, **options):
    found, expected = (gradients(model, *data, b, **options) for b in ("native", "eager"))
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).abs().max() < 1e-6 * theirs.abs().max()


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_gradients_match_autograd(name, weak, launched):
    model = make(name)
    assert_like_eager(model, twin(model), weak=weak)
    assert launched[-1] == ("push" if weak else "solve")


@pytest.mark.parametrize("name", ["mlp", "complex weights"])
def test_gradients_match_finite_differences(name, generator):
    model = make(name)
    data, weights = twin(model), list(model.parameters())
    changes = [torch.randn(w.shape, generator=generator, dtype=w.dtype) for w in weights]
    pairs = zip(gradients(model, *data), changes, strict=False)
    slope, losses = sum((g.conj() * change).real.sum() for g, change in pairs), []
    for length in (1e-4, -2e-4):
        with torch.no_grad():
            for weight, change in zip(weights, changes, strict=True):
                weight += length * change
            losses.append(loss_of(model, *data))
    assert slope.item() == pytest.approx((losses[0] - losses[1]).item() / 2e-4, rel=1e-4)


RING = torch.eye(N, dtype=torch.float64).roll(1, 0)


@pytest.mark.parametrize(
    ("options", "path"),
    [
        ({"cov": torch.linspace(0.05, 0.3, N)}, "solve"),
        ({"seen": {"operator": [0, 0, *range(4, N, 2)]}}, "solve"),
        ({"cov": 0.1 * torch.eye(N) + 0.03 * (RING + RING.T)}, "push"),
        ({"cov": torch.linspace(0, 0.3, N)}, "push"),
        ({"seen": {"operator": (RING + torch.eye(N))[::2]}}, "push"),
        ({"seen": {"operator": lambda x: x[:, ::2] + 0.1 * x[:, 1::2].square()}}, "push"),
        ({"seen": {"loss": da.Huber(1.0)}}, "push"),
        ({"estimate": {"forcing": 1.0}}, "push"),
    ],
)
def test_other_covariances_operators_and_parameters(options, path, launched):
    model = make("mlp")
    assert_like_eager(model, twin(model), **options)
    assert launched[-1] == path


class Driven(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = make("mlp").correction
        self.register_buffer("gain", torch.ones((), dtype=torch.float64))

    def forward(self, x, t, u):
        return x + self.gain * self.network(u[:, :1] * x + t.sin() * u[:, 1:])


def test_times_inputs_and_given_parameters(launched, generator):
    inputs = torch.rand(5, STEPS, 2, generator=generator, dtype=torch.float64)
    options = {"inputs": inputs, "parameters": {"gain": inputs[:, 0, 0] / 2}}
    assert_like_eager(Driven(), twin(make("mlp")), **options)
    assert launched[-1] == "solve"


def test_the_kernel_leaves_out_a_member_with_negative_curvature(launched):
    model = make("mlp")
    values, background = twin(model)
    values[2] += 1e4
    found = []
    for backend in ("eager", "native"):
        leaf = background.clone().requires_grad_()
        seen = da.Observations(values, [1, 3], 0.1, range(0, N, 2))
        problem = da.StrongConstraint(model, seen, leaf, 0.1, steps=STEPS)
        solution = da.solve(problem, SOLVER, gtol=1e12, backend=backend, differentiable=True)
        with pytest.warns(da.ConvergenceWarning, match="1 of 5 members give no gradient"):
            found += torch.autograd.grad(solution.x.sum(), leaf)
    assert launched[-1] == "solve" and not found[1][2].any()
    torch.testing.assert_close(*found)


def test_the_trajectory_is_that_of_the_weights_at_the_solve():
    model = make("mlp")
    values, background = twin(model)
    seen = da.Observations(values, [1, 3], 0.1, range(0, N, 2))
    problem = da.StrongConstraint(model, seen, background, 0.1, steps=STEPS)
    solution = da.solve(problem, SOLVER, backend="native", differentiable=True)
    expected = da.rollout(model, solution.x, STEPS)
    nn.init.zeros_(model.correction[0].weight)
    torch.testing.assert_close(solution.trajectory, expected, rtol=0, atol=1e-13)


def test_with_no_room_for_a_record_the_gradient_is_the_same(monkeypatch, launched):
    monkeypatch.setattr(operation, "record_fits", lambda *_: False)
    model = make("mlp")
    assert_like_eager(model, twin(model))
    assert not launched


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("name", ["mlp", "convolutions", "complex weights"])
def test_training_from_zeros_builds_only_in_its_first_step(
    name, weak, monkeypatch, no_deferred_builds
):
    model, built, original = make(name), [], Kernel.__init__
    data, weights = twin(model), list(model.correction.parameters())
    for weight in weights[-2:]:
        nn.init.zeros_(weight)
    optimizer, losses = torch.optim.Adam(weights, lr=0.01), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(loss_of(model, *data, weak=weak))
        losses[-1].backward()
        optimizer.step()
        monkeypatch.setattr(Kernel, "__init__", lambda *a, **k: built.append(original(*a, **k)))
    assert not built
    assert losses[2] < losses[1] < losses[0]
    assert all(weight.grad.any() for weight in weights)
