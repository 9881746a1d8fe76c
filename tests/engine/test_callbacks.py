"""Operations with no rule run in torch, from inside a looped kernel."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import linalg
from torch.nn import functional

import torchda as da
from torchda.core.errors import Unsupported
from torchda.core.tensors import fixed_noise
from torchda.engine import Point
from torchda.jit.ir.torch_operator import TorchOperator


def joined(*parts):
    real = (torch.view_as_real(p.resolve_conj()) if p.is_complex() else p for p in parts)
    return torch.cat([part.flatten(1) for part in real], 1)


def positive(x):
    a = x.unflatten(1, (math.isqrt(x.shape[1]), -1))
    return a @ a.mT + torch.eye(a.shape[1], dtype=x.dtype)


def advected(x):
    """A semi-Lagrangian step on a circle."""
    n = x.shape[1]
    origin = torch.arange(n, dtype=x.dtype) + 0.13 - 0.7 * x
    left = origin.floor().long()
    return torch.lerp(x.gather(1, left % n), x.gather(1, (left + 1) % n), origin - origin.floor())


def warped(x):
    image = x.unflatten(1, (3, 4, -1))
    grid = 0.4 * image[:, 1:].permute(0, 2, 3, 1)
    return functional.grid_sample(image[:, :1], grid, align_corners=True).flatten(1)


def scattered(x):
    y = x.clone()
    y[:, 1:].scatter_add_(1, x[:, :3].abs().long().clamp(max=4), x[:, 3:6] ** 2)
    return y


def complex_calls(x):
    z = torch.complex(x[:, :4], x[:, 4:])
    return joined(
        z.conj().tanh(), linalg.inv(z.view(-1, 2, 2).mH), z.cumprod(1), linalg.vecdot(z, z)[:, None]
    )


CASES = {
    "sort": (7, lambda x: joined(x.sort(1).values * x, x.argsort(1) * x, x.median(1, True).values)),
    "ranks along any axis": (
        24,
        lambda x: joined(
            *x.view(-1, 2, 3, 4).sort(dim=2, descending=True, stable=True),
            *x.view(-1, 2, 3, 4).median(-2),
            x.view(-1, 6, 4).topk(2, 1).values,
            x.view(-1, 6, 4).mT.cummax(2).values,
        ),
    ),
    "long sort": (300, lambda x: x.sin().sort(1).values * x),
    "later results": (
        6,
        lambda x: joined(*x.topk(2), *x.max(1, True), *torch.var_mean(x, 1, keepdim=True)),
    ),
    "linalg": (
        9,
        lambda x: joined(
            linalg.solve(positive(x), x[:, :3]),
            linalg.cholesky(positive(x)),
            linalg.eigvalsh(positive(x)),
            linalg.matrix_exp(positive(x) / 9),
        ),
    ),
    "large solve": (1764, lambda x: linalg.solve(positive(x / 9), x[:, :42].detach() + x[:, -42:])),
    "pointwise": (400, lambda x: (x * x + 1).lgamma() + torch.xlogy(x[:, :1], x * x + 1)),
    "gather": (11, advected),
    "table": (5, lambda x: x * torch.linspace(0, 1, 9)[(x.abs() * 2).long().clamp(max=8)]),
    "grid_sample": (36, warped),
    "large grid_sample": (840, warped),
    "in place": (6, scattered),
    "complex": (8, complex_calls),
    "past a rule's limit": (70, lambda x: joined(x.cumsum(1), x.norm(3, 1, True))),
}


def compare(lowered, model, x, tolerance):
    point = Point(x, x[:, :0])
    ours, theirs = (lowered(model, form, x).linearize(point) for form in ("looped", "eager"))
    v, w = fixed_noise(x, 1), fixed_noise(theirs.value, 2)
    pairs = (
        (ours.value, theirs.value),
        (ours.push(v), theirs.push(v)),
        (ours.pull(w), theirs.pull(w)),
    )
    for found, expected in pairs:
        assert (found - expected).abs().max() < tolerance * expected.abs().max()


@pytest.mark.parametrize("case", CASES)
def test_values_tangents_and_adjoints(lowered, case):
    n, model = CASES[case]
    compare(lowered, model, fixed_noise(torch.empty(3, n, dtype=torch.float64)), 1e-12)


@pytest.mark.parametrize("case", ["gather", "complex"])
def test_single_precision(lowered, case):
    n, model = CASES[case]
    compare(lowered, model, fixed_noise(torch.empty(3, n, dtype=torch.float32)), 1e-4)


@pytest.mark.parametrize(
    "model", [lambda x: x[x > -9].view_as(x), lambda x: x.masked_select(x > -9).view_as(x)]
)
def test_a_size_that_depends_on_the_state_is_refused(lowered, model):
    with pytest.raises(Unsupported, match=r"it uses aten\.(index|masked_select)"):
        lowered(model, "looped", torch.ones(1, 3, dtype=torch.float64))


def inverse(x):
    return linalg.inv(x.view(-1, 2, 2)).flatten(1)


def test_an_exception_reaches_only_its_own_caller(lowered):
    good = torch.tensor([[2.0, 0.0, 0.0, 4.0]], dtype=torch.float64).expand(20, -1)
    bad = good * (torch.arange(20) != 7)[:, None]
    function = lowered(inverse, "looped", good)

    def attempt(x):
        try:
            return function.value(Point(x, x[:, :0]))[-1].tolist()
        except torch.linalg.LinAlgError:
            return "singular"

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(attempt, [good, bad] * 6)) == [[0.5, 0, 0, 0.25], "singular"] * 6


def test_an_interrupt_ends_the_calls(lowered, monkeypatch):
    x, calls = torch.eye(2, dtype=torch.float64).view(1, 4).expand(5, -1), []
    function = lowered(inverse, "looped", x)
    function.value(Point(x, x[:, :0]))

    def interrupted(*_):
        calls.append(1)
        raise KeyboardInterrupt

    monkeypatch.setattr(TorchOperator, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        function.value(Point(x, x[:, :0]))
    assert len(calls) == 1


def test_a_member_that_has_diverged_leaves_the_others(lowered):
    x = fixed_noise(torch.empty(3, 11, dtype=torch.float64))
    function, expected = lowered(advected, "looped", x), advected(x)
    x = x.index_fill(0, torch.tensor(1), math.nan)
    with torch.inference_mode():
        linear = function.linearize(Point(x, x[:, :0]))
    torch.testing.assert_close(linear.value[::2], expected[::2])
    assert linear.pull(expected).isnan().any(1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "term",
    [
        lambda x, w: w[x.abs().long().clamp(max=2)] * (w * x).sort().values.sin(),
        lambda x, w: linalg.solve(torch.diag_embed(2 + x * x) + w, x),
    ],
)
def test_gradients_of_a_held_weight(term):
    w = torch.tensor([0.3, 0.1, 0.2], dtype=torch.float64, requires_grad=True)
    observations = da.Observations([[0.2, 1.5, 2.6]], [2], 1.0)
    problem = da.StrongConstraint(
        lambda x: x + 0.1 * term(x, w), observations, [0.3, 1.4, 2.5], 1.0
    )
    ours, theirs = (
        torch.autograd.grad(da.solve(problem, backend=b, differentiable=True).x.sin().sum(), w)
        for b in ("native", "eager")
    )
    torch.testing.assert_close(ours, theirs)
