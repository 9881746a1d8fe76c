"""Whole solves on the CUDA back end, with its kernels run on the host."""

import pytest
import torch

import torchda as da
from torchda.core.errors import Unsupported
from torchda.jit.cuda.emulation import OnHost


@pytest.fixture(autouse=True)
def on_host(monkeypatch):
    monkeypatch.setenv("TORCHDA_CUDA_ON_HOST", "1")


class Driven(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
        self.register_buffer("gain", torch.tensor(1.0, dtype=torch.float64))

    def forward(self, x, t, u):
        a, b = x.unbind(1)
        return torch.stack([self.gain * u[:, 0] - self.rate * a.tanh(), a.sin() - b * t.cos()], 1)


def posed(model, members, q=None, dtype=torch.float64, b=1.0, scheme=("euler",), **options):
    generator, driving = torch.Generator().manual_seed(0), {}
    if model == "driven":
        model, x = (
            da.Integrator(Driven(), 0.1, *scheme),
            torch.rand(members, 2, generator=generator),
        )
        inputs = torch.randn(members, 6, 1, generator=generator)
        driving = {"inputs": inputs, "parameters": {"gain": torch.linspace(0.5, 1, members)}}
        options["estimate"] = {"rate": 0.1}
    else:
        x = 3 + torch.rand(members, model.n, generator=generator)
    with torch.no_grad():
        truth = da.rollout(model, x.double(), 6, **driving)
    seen = da.observe(truth, [2, 4, 6], 0.05, generator=generator)
    seen.values[0, 1, 0] = torch.nan
    if q is None:
        return da.StrongConstraint(model, seen, x + 0.1, b, **driving, **options).to(dtype)
    return da.WeakConstraint(model, seen, x + 0.1, b, q, **driving, **options).to(dtype)


L63, L96 = da.models.Lorenz63(0.02, scheme="euler"), da.models.Lorenz96(8, scheme="euler")
CG = da.GaussNewton(step=da.ConjugateGradient(1e-4))
DENSE = 0.01 * torch.eye(3) + 0.005
CASES = {
    "strong": (lambda: posed(L63, 70), None),
    "one member": (lambda: posed(L63, 1), None),
    "line search": (lambda: posed(L63, 33), da.GaussNewton(da.Armijo())),
    "dense B": (lambda: posed(L63, 5, b=100 * DENSE), None),
    "bounds": (lambda: posed(L63, 5, bounds=(None, 3.8)), None),
    "products": (lambda: posed(L96, 37), CG),
    "driven": (lambda: posed("driven", 67), None),
    "stiff": (lambda: posed("driven", 3, scheme=("rosenbrock",)), None),
    "many substeps": (lambda: posed("driven", 3, scheme=("euler", 17)), None),
    "shared": (lambda: posed("driven", 5, shared="rate"), None),
    "weak": (lambda: posed(L63, 70, 0.01), None),
    "weak, looped blocks": (lambda: posed(L96, 3, 0.01), None),
    "weak, dense Q": (lambda: posed(L63, 3, DENSE), None),
    "weak, exact equation": (lambda: posed(L63, 3, [0.01, 0.0, 0.01]), None),
    "weak, driven": (lambda: posed("driven", 35, 0.01), None),
    "smoother": (lambda: posed(L63, 5), da.EnKS(8)),
    "strong, float32": (lambda: posed("driven", 67, dtype=torch.float32), None),
    "weak, float32": (lambda: posed(L63, 33, 0.01, torch.float32), None),
}


@pytest.mark.parametrize("case", CASES)
def test_a_solve_equals_eager(case, monkeypatch):
    problem, solver = CASES[case][0](), CASES[case][1]
    eager = da.solve(problem, solver, backend="eager")
    monkeypatch.setattr("torchda.jit.llvm.host._HostKernel.launch", None)
    found = da.solve(problem, solver, backend="cuda")
    assert found.backend == "cuda" and found.converged.all()
    tolerance = 1e-6 if problem.dtype == torch.float64 else 5e-3
    for name in ("trajectory", "trajectory_std", "cost"):
        ours = getattr(found, name)
        torch.testing.assert_close(ours, getattr(eager, name), rtol=tolerance, atol=tolerance)
        assert ours.is_contiguous() or not getattr(eager, name).is_contiguous()


def test_gradients_equal_those_of_eager():
    def gradient(backend):
        problem = posed("driven", 3)
        solution = da.solve(problem, backend=backend, differentiable=True)
        return torch.autograd.grad(solution.x.sum(), problem.model.tendency.rate)

    torch.testing.assert_close(gradient("cuda"), gradient("eager"))


def test_a_kernel_that_differs_from_autograd_is_refused(monkeypatch):
    math = OnHost.math
    monkeypatch.setattr(OnHost, "math", lambda self, name, x: math(self, "sin", x))
    problem = da.StrongConstraint(
        lambda x: x.cosh() / 7, da.Observations([[1.0]], [1], 1), [0.3], 1
    )
    with pytest.raises(Unsupported, match="does not reproduce what autograd gives"):
        da.solve(problem, backend="cuda")


@pytest.mark.parametrize(
    ("model", "n", "cause"),
    [
        (lambda x: x if x.sum() > 0 else -x, 1, "reads a value into Python"),
        (lambda x: torch.fft.irfft(torch.fft.rfft(x)), 8, "looped form"),
        (lambda x: x * x.roll(1, 1), 10**6, "past the limit"),
    ],
)
def test_a_model_that_it_cannot_take_gets_a_clear_error(model, n, cause):
    seen = da.Observations([[1.0]], [1], 1.0, [0])
    problem = da.StrongConstraint(model, seen, torch.ones(n).double(), 1.0)
    with pytest.raises(Unsupported, match=f'backend="cuda" is not possible: model .*{cause}'):
        da.solve(problem, backend="cuda")


def test_it_is_opt_in_and_needs_data_on_a_gpu(monkeypatch):
    assert da.solve(posed(L63, 2)).backend != "cuda"
    monkeypatch.delenv("TORCHDA_CUDA_ON_HOST")
    with pytest.raises(Unsupported, match=r'data are on cpu.*to\("cuda"\).*TORCHDA_CUDA_ON_HOST'):
        da.solve(posed(L63, 2), backend="cuda")
