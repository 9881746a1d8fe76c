"""Flows on every form of back end, against autograd through a plain loop over time."""

import random

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchda as da
from torchda.core.timeline import Timeline
from torchda.engine import Engine, Output
from torchda.engine.native import flow as native_flow
from torchda.jit.codegen import tiling

DT, START = 0.1, 0.7
FORMS = ["eager", "interpreted", "unrolled", "looped"]

PIECES = [
    lambda m, a, b, t: a * b.roll(1, -1),
    lambda m, a, b, t: a.roll(-2, -1) - m.gain * b,
    lambda m, a, b, t: torch.where(a > 0, a * b, b.sin()),
    lambda m, a, b, t: F.pad(a[:, 1:], (0, 1)) + m.profile * b,
    lambda m, a, b, t: torch.cat([b[:, 3:], a[:, :3].tanh()], 1),
    lambda m, a, b, t: a * b.mean(1, keepdim=True),
    lambda m, a, b, t: a[:, m.shuffle] + b / (1 + a * a),
    lambda m, a, b, t: a * t.cos() + m.gain.exp() * b.flip(1),
    lambda m, a, b, t: a[:, 2:3] * b - a,
    lambda m, a, b, t: (a.view(len(a), 2, -1) * m.pair[:, None]).flatten(1).relu() + b,
]


class RandomModule(nn.Module):
    def __init__(self, n, seed, length=6):
        super().__init__()
        choose, generator = random.Random(seed), torch.Generator().manual_seed(seed)
        self.program = [(choose.choice(PIECES), choose.randrange(i + 1)) for i in range(length)]
        self.gain = nn.Parameter(torch.tensor(0.3, dtype=torch.float64))
        self.pair = nn.Parameter(torch.tensor([0.5, -0.7], dtype=torch.float64))
        self.register_buffer("profile", torch.rand(n, generator=generator, dtype=torch.float64))
        self.register_buffer("shuffle", torch.randint(n, (n,), generator=generator))

    def forward(self, x, t):
        values = [x]
        for piece, other in self.program:
            values.append(piece(self, values[-1], values[other], t))
        return x + 0.1 * values[-1]


def reference(model, names, outputs):
    """Return one member's map from its unknowns to its outputs, in plain torch."""
    held = [model.get_parameter(name) for name in names]

    def run(z):
        x, *parts = z.split([len(z) - sum(p.numel() for p in held), *(p.numel() for p in held)])
        given = {name: v.view(p.shape) for name, v, p in zip(names, parts, held, strict=True)}
        states = [x[None]]
        for step in range(max(max(steps) for _, steps in outputs)):
            time = [z.new_tensor(START + step * DT)] * isinstance(model, RandomModule)
            states.append(torch.func.functional_call(model, given, (states[-1], *time)))
        return torch.cat([f(states[step]).flatten() for f, steps in outputs for step in steps])

    return run


@pytest.fixture
def compare(lowered, generator):
    def compare(model, form, n, names, outputs, rows, matrix=True, dtype=torch.float64):
        held = [model.get_parameter(name) for name in names]
        width = n + sum(p.numel() for p in held)
        z, v = torch.randn(2, rows, width, generator=generator, dtype=torch.float64)
        x, theta = z.to(dtype).split([n, width - n], 1)
        read = [Output(lowered(f, form, x, held), steps) for f, steps in outputs]
        flow = Engine().flow(lowered(model, form, x, held), read, Timeline(DT, START))
        w = torch.randn(rows, flow.size, generator=generator, dtype=torch.float64)
        run, tolerance = reference(model, names, outputs), 3000 * torch.finfo(dtype).eps

        def close(found, function, *arguments):
            expected = torch.stack([function(*row) for row in zip(z, *arguments, strict=True)])
            assert found.dtype == dtype
            assert (found - expected).abs().max() <= tolerance * expected.abs().max()

        linear, functional = flow.linearize(x, theta), torch.autograd.functional
        close(flow.value(x, theta), run)
        close(linear.value, run)
        close(linear.push(v.to(dtype)), lambda z, v: functional.jvp(run, z, v)[1], v)
        close(linear.pull(w.to(dtype)), lambda z, w: functional.vjp(run, z, w)[1], w)
        if matrix:
            value, jacobian = flow.jacobian(x, theta)
            close(value, run)
            close(jacobian, lambda z: torch.func.jacrev(run)(z))
        return flow

    return compare


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_back_ends_agree_on_random_modules(seed, form, compare, monkeypatch):
    monkeypatch.setattr(native_flow, "BLOCK_BYTES", 0)  # so that Jacobians take several blocks
    n, names = 14 + 2 * seed, [["gain", "pair"], [], ["pair"]][seed % 3]
    few = [(lambda x: x[:, 1:4] ** 2, [3, 0, 1]), (lambda x: x.sum(1, keepdim=True), [3, 3])]
    many = [(lambda x: x, [0, 2, 3, 4])]
    flow = compare(RandomModule(n, seed), form, n, names, many if seed % 2 else few, 1 + 2 * seed)
    assert flow.adjoint_is_cheaper(margin=1.2) == (seed % 2 == 0)


@pytest.mark.parametrize("model", [torch.log, torch.reciprocal, lambda x: (900 * x).exp()])
def test_where_python_raises_the_interpreter_gives_what_torch_gives(model, lowered):
    x = torch.tensor([[0.1, 0.2], [-1.0, 0.0], [3.0, 1.0]], dtype=torch.float64)
    found, expected = (
        Engine().flow(
            lowered(model, form, x), [Output(lowered(torch.neg, form, x), [1])], Timeline(DT)
        )
        for form in ("interpreted", "eager")
    )
    for name in ("value", "jacobian"):
        results = (getattr(flow, name)(x, x[:, :0]) for flow in (found, expected))
        torch.testing.assert_close(*results, equal_nan=True)


@pytest.mark.parametrize("seed", range(10, 14))
def test_tiles_change_nothing(seed, compare, monkeypatch):
    monkeypatch.setattr(tiling, "TILE_SIZES", (32,))
    monkeypatch.setattr(tiling, "REDUNDANCY", 100)
    model, outputs = RandomModule(202, seed, length=9), [(lambda x: x[:, ::2], [1, 2])]
    compare(model, "looped", 202, ["gain", "pair"], outputs, 2, matrix=False)


@pytest.mark.parametrize("form", ["unrolled", "looped"])
def test_single_precision(form, compare):
    outputs = [(lambda x: x[:, ::3].exp(), [2])]
    compare(
        da.models.Lorenz96(9, scheme="rk2"), form, 9, ["forcing"], outputs, 3, dtype=torch.float32
    )


def test_a_large_state(compare):
    model, outputs = da.models.Lorenz96(30_011), [(lambda x: x[:, ::2], [1, 2])]
    compare(model, "looped", model.n, ["forcing"], outputs, 1, matrix=False)


def test_a_grid_with_channels(compare):
    class Waves(nn.Module):
        def forward(self, x):
            for _ in range(2):
                h, u, v = x.view(-1, 3, 64, 48).unbind(1)
                divergence = (h * u).roll(1, 1) - h * u + (h * v).roll(1, 2) - h * v
                slopes = [divergence, h - h.roll(-1, 1), F.pad(h.diff(dim=2), (0, 1))]
                x = x + 0.1 * torch.stack(slopes, 1).flatten(1)
            return x

    compare(Waves(), "looped", 3 * 64 * 48, [], [(lambda x: x[:, :100], [2])], 1, matrix=False)


def test_a_record_that_does_not_fit_is_not_made(compare, monkeypatch):
    monkeypatch.setattr(native_flow.NativeFlow, "fits", lambda *_: False)
    monkeypatch.setattr(native_flow.NativeFlow, "_check", lambda *_: True)
    monkeypatch.delattr(native_flow.NativeFlow, "_linear")
    monkeypatch.delattr(native_flow.NativeFlow, "_jacobian")
    compare(RandomModule(14, 0), "looped", 14, ["gain", "pair"], [(lambda x: x[:, :3], [2])], 2)
