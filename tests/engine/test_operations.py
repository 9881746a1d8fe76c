"""Every operation that lowers, against autograd. A group shares its kernels, to save time."""

import pytest
import torch
from torch.nn import functional as F

from tests.engine.test_layers_and_transforms import CASES as LAYERS
from torchda.engine import Point
from torchda.jit.ir import lowering

N = 24
_seeded = torch.Generator().manual_seed(1)
W, BIAS, FILTERS = (
    torch.randn(shape, generator=_seeded, dtype=torch.float64)
    for shape in ((3, 4), (3,), (2, 2, 2, 3))
)
INDEX = torch.tensor([3, 0, 3, 5, 1, 1])
SHUFFLE = torch.randperm(N, generator=_seeded)
MASK = torch.arange(N) % 3 == 0


def grid(x):
    return x.view(-1, 2, 3, 4)


def assigned(x):
    y = torch.empty_like(x)
    y[:, 1:] = x[:, :-1]
    y[:, 0] = 2.0
    y[:, 5:9] *= x[:, 1:5]
    y[:, 9:11].zero_()
    y[y < -0.5] = 0.25
    y[:, [12, 14]] = x[:, :2]
    y[:, 20:].fill_(x.new_tensor(3.0))
    return y.add_(x, alpha=2)


def unary(names, domain=lambda a: a):
    return [lambda a, b, name=name: getattr(torch, name)(domain(a)) for name in names.split()]


def binary(names):
    return [getattr(torch, name) for name in names.split()]


ELEMENTWISE = {
    "functions": [
        *unary("neg exp expm1 exp2 sin cos tan atan sinh cosh tanh asinh sigmoid erf erfc"),
        *unary("abs sign sgn floor ceil trunc round reciprocal square isnan isfinite"),
        *unary("sqrt rsqrt log log2 log10 log1p acosh", lambda a: 1.5 + a * a),
        *unary("asin acos atanh", lambda a: a / (2 + a * a)),
    ],
    "arithmetic": [
        *binary("add sub rsub mul div atan2 hypot fmod remainder maximum minimum"),
        lambda a, b: torch.sub(a, b, alpha=0.3),
        lambda a, b: 2 - a,
        lambda a, b: torch.div(a, b, rounding_mode="floor"),
        lambda a, b: a * (a.detach() // b.detach()) + b * (3 * a).long(),
        lambda a, b: torch.addcmul(a, a, b, value=2) + torch.addcdiv(a, a, b, value=3),
        lambda a, b: torch.lerp(a, b, 0.3) + torch.lerp(a, b, b),
        lambda a, b: a**3 + a**-2 + a**0 + a.abs() ** 0.5 + a.abs() ** -0.5 + a.abs() ** 1.7,
        lambda a, b: a.abs() ** b + 2**b,
        lambda a, b: a * b.detach(),
        lambda a, b: a.float().double().detach() * b,
    ],
    "branches": [
        *binary("lt le gt ge eq ne"),
        lambda a, b: torch.where((a > 0) & (b > 0) | ~(a < 1) ^ (b < -1), a * b, 2.0),
        lambda a, b: a.masked_fill(b > 0, 3.0),
        lambda a, b: a.clamp(-0.5, 0.5) + a.clamp(min=b) + a.clamp_min(0) + a.clamp_max(0.2),
        lambda a, b: a.clamp_max(b) + a.clamp_min(-b) + a.clamp(b - 1, b * b),
        *(lambda a, b, f=f: f(a) for f in (F.relu, F.leaky_relu, F.elu, F.gelu, F.silu, F.mish)),
        *(lambda a, b, f=f: f(a) for f in (F.hardtanh, F.softplus, F.selu, F.softsign)),
        lambda a, b: F.softplus(a, 3, 2) + F.gelu(a, approximate="tanh"),
    ],
}

STRUCTURAL = {
    "moves": [
        lambda x: x.roll(5, -1) * x.flip(-1),
        lambda x: grid(x).roll((1, -1), (2, 3)).transpose(1, 3),
        lambda x: torch.cat([x[:, :9], torch.ones_like(x[:, :8]), x[:, 3:].sin()], 1),
        lambda x: torch.stack(x.chunk(2, 1), -1).clone(),
        lambda x: x[:, :3].repeat(1, 2) * x[:, INDEX] * x.index_select(1, INDEX),
        lambda x: (x * x)[:, SHUFFLE] * x,
        lambda x: x.gather(1, INDEX.expand(len(x), -1)),
        lambda x: x[:, MASK],
        lambda x: x[:, :1] * x + (x[:, 2:4, None] * x.view(-1, 2, 12)).flatten(1),
        lambda x: grid(x).tril() + 2 * grid(x).triu(1),
        lambda x: x[:, :3].diag_embed(),
        lambda x: torch.stack(
            [row.take(INDEX) + F.embedding(INDEX, row[:, None])[:, 0] for row in x]
        ),
        lambda x: x.slice_scatter(x[:, :2], 1, 4, 6).select_scatter(x[:, 9], 1, 0),
        lambda x: x.index_copy(1, INDEX[:2], x[:, 8:10]),
        lambda x: x.unfold(1, 3, 2).sum(-1),
    ],
    "writes and pads": [
        assigned,
        lambda x: x.index_add(1, INDEX, x[:, :6] ** 2, alpha=2),
        lambda x: x.T.index_put((INDEX,), x.T[:6], accumulate=True).T,
        lambda x: F.pad(x, (2, 1), value=1.5),
        *(
            lambda x, mode=mode, pad=pad: F.pad(grid(x).flatten(1, 3 - len(pad) // 2), pad, mode)
            for mode in ("circular", "reflect", "replicate")
            for pad in ((1, 2), (1, 0, 0, 1))
        ),
    ],
    "reductions": [
        lambda x: x * x.sum(1, keepdim=True) + x.mean(1, keepdim=True),
        lambda x: grid(x).sum((1, 3)) + grid(x).mean(-1).prod(1),
        lambda x: grid(x).amax(-1) + grid(x).amin(-1),
        lambda x: grid(x).max(-1).values + grid(x).min(-1).values,
        lambda x: x.norm(dim=1) + x.norm(1, dim=1) + x.var(1) + x.std(1, correction=0),
        lambda x: grid(x).softmax(-1)[:, 0] + grid(x).cumsum(2)[:, 1],
        lambda x: torch.linalg.cross(x[:, :3], x[:, 3:6]),
        lambda x: F.layer_norm(x[:, :3], (3,), BIAS, BIAS),
        lambda x: F.batch_norm(grid(x)[..., 0], BIAS[:2], BIAS[1:] ** 2, BIAS[1:]),
    ],
    "products": [
        lambda x: F.linear(x[:, :4], W, BIAS) + x[:, 4:8] @ W.T,
        lambda x: x[:, :3] @ BIAS + torch.addmv(x[:, 0], x[:, :3], BIAS, beta=2),
        lambda x: torch.stack([row @ row for row in x]),
        lambda x: grid(x)[:, 0] @ grid(x)[:, 1].mT,
        lambda x: torch.baddbmm(x[:, :1, None], grid(x)[:, 0], grid(x)[:, 1].mT, alpha=0.5),
        lambda x: F.conv2d(grid(x), FILTERS, BIAS[:2], padding=(0, 1), stride=(1, 2)),
        lambda x: F.conv1d(x.view(-1, 2, 12), FILTERS[0, :, :1], dilation=2, groups=2),
    ],
}


def group(name):
    """Return the function that joins a group's results, and its input's size."""
    if name in STRUCTURAL:
        parts, n = STRUCTURAL[name], N
    else:
        parts, n = [lambda x, f=f: f(x[:, :2], x[:, 2:]) for f in ELEMENTWISE[name]], 4
    return lambda x: torch.cat([f(x).reshape(len(x), -1).to(x.dtype) for f in parts], 1), n


@pytest.mark.parametrize("form", ["unrolled", "looped"])
@pytest.mark.parametrize("name", [*ELEMENTWISE, *STRUCTURAL])
def test_values_and_products_match_autograd(name, form, lowered, generator):
    function, n = group(name)
    x, v = torch.randn(2, 11, n, generator=generator, dtype=torch.float64)
    value, pushed = torch.autograd.functional.jvp(function, x, v)
    w = torch.randn(value.shape, generator=generator, dtype=torch.float64)
    linear = lowered(function, form, x).linearize(Point(x, x[:, :0]))
    close = {"rtol": 1e-11, "atol": 1e-12}
    torch.testing.assert_close(linear.value, value, **close)
    torch.testing.assert_close(linear.push(v), pushed, **close)
    pulled = torch.autograd.functional.vjp(function, x, w)[1]
    torch.testing.assert_close(linear.pull(w), pulled, **close)


@pytest.mark.parametrize("name", [*ELEMENTWISE, *STRUCTURAL])
def test_the_interpreter_matches_autograd(name, lowered, generator):
    function, n = group(name)
    x, v = torch.randn(2, 1, n, generator=generator, dtype=torch.float64)
    interpreted = lowered(function, "interpreted", x)
    value, pushed = interpreted.program(x[0].tolist(), [], [0.0], interpreted.shared, v.tolist())
    found, expected = map(x.new_tensor, ([value], pushed)), torch.autograd.functional.jvp
    torch.testing.assert_close(tuple(found), expected(function, x, v), rtol=1e-11, atol=1e-12)


def test_the_groups_cover_every_rule(lowered):
    models = [make().double() for make in LAYERS.values()]
    pairs = [(model, torch.Size(model.shape).numel()) for model in models]
    used = set()
    for function, n in (*map(group, (*ELEMENTWISE, *STRUCTURAL)), *pairs):
        binding = lowered(function, "eager", torch.linspace(1, 2, n).double()[None]).binding
        for operation in binding.tape().operations:
            used |= {operation.name, operation.rounding}
    assert {*lowering.MOVES, *lowering.RULES, *lowering.FORMULAS} - used <= {"stop"}


def test_kinks_have_autograds_derivatives(lowered):
    def function(x):
        a, b = x.unbind(1)
        parts = [a.abs(), a.relu(), F.leaky_relu(a), F.elu(a), a.clamp(min=0), F.hardtanh(a + 1)]
        parts += [a.maximum(b), a.minimum(b), x.amax(1), x.norm(dim=1), a**2.5, a.hypot(b + 1)]
        return torch.stack(parts, 1)

    x = torch.tensor([[1.0, 2.0], [0.0, 0.0], [0.0, 1.0]], dtype=torch.float64)
    expected = torch.stack([torch.autograd.functional.jacobian(function, r[None]) for r in x])
    found = lowered(function, "unrolled", x).jacobian(Point(x, x[:, :0]))[1]
    torch.testing.assert_close(found, expected[:, 0, :, 0])


@pytest.mark.parametrize("form", ["unrolled", "looped"])
def test_a_nan_in_either_operand_passes_every_branch(form, lowered):
    def function(x):
        a, b = x.unbind(1)
        parts = [a.clamp(min=b), a.clamp(max=b), a.clamp(b, b + 1), a.clamp(-a.abs(), b)]
        parts += [a.maximum(b), a.minimum(b), x.amax(1), x.max(1).values, x.min(1).values]
        return torch.stack(parts, 1)

    numbers = torch.tensor([torch.nan, torch.inf, -torch.inf, 0.0, 2.0], dtype=torch.float64)
    x = torch.cartesian_prod(numbers, numbers)
    found = lowered(function, form, x[-1:]).value(Point(x, x[:, :0]))
    torch.testing.assert_close(found, function(x), rtol=0, atol=0, equal_nan=True)
