"""Networks and Fourier transforms in kernels, against autograd."""

from collections import OrderedDict

import pytest
import torch
from torch import fft, nn
from torch.nn import functional

import torchda as da
from torchda.core.tensors import fixed_noise
from torchda.engine import Point


class Applied(nn.Module):
    def __init__(self, shape, function, *layers):
        super().__init__()
        self.shape, self.function, self.layers = shape, function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x.unflatten(1, self.shape), *self.layers)


def chain(shape, *layers):
    return Applied(shape, lambda x, net: net(x), nn.Sequential(*layers))


def each(shape, *layers):
    return Applied(shape, lambda x, *layers: joined(*(f(x) for f in layers)), *layers)


def joined(*parts):
    real = (torch.view_as_real(p.resolve_conj()) if p.is_complex() else p for p in parts)
    return torch.cat([part.flatten(1) for part in real], 1)


def unet(x, down, middle, up, out):
    skip = down(x).relu()
    low = middle(functional.max_pool2d(skip, 2)).tanh()
    return out(torch.cat([up(low), skip, functional.interpolate(low, scale_factor=2)], 1))


def complex_arithmetic(x):
    z, w = torch.complex(x[:, 0], x[:, 1]), torch.polar(x[:, 1].abs(), x[:, 0])
    k = 1j * torch.arange(x.shape[2], dtype=x.dtype)
    edited = z.clone()
    edited[:, 2:5] = w[:, :3].conj()
    edited.imag.mul_(2)
    return joined(
        z * w.conj() + k * z - 2j,
        (1 - z) / w + z.conj().imag,
        z**3 + w**-2 + z.sqrt() + (k * x[:, 0]).exp() + z.sin() * w.cos(),
        z.abs() + w.angle() + z.log().real,
        torch.where(x[:, 0] > 0, z, w).roll(1, -1).mean(-1, keepdim=True),
        torch.cat([edited, x[:, 0]], 1),
    )


class Spectral(nn.Module):
    """A layer of a Fourier neural operator, with complex weights."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(3, 4, 5, 2))

    def forward(self, x):
        modes = fft.rfft(x)[..., :5]
        mixed = torch.einsum("bik,iok->bok", modes, torch.view_as_complex(self.weight).conj())
        return fft.irfft(mixed, x.shape[-1])


def transforms(n):
    def apply(x):
        z, h = torch.complex(x[:, 0], x[:, 1]), fft.rfft(x, norm="ortho")
        return joined(fft.fft(z), fft.ifft(x), h, fft.irfft(h * h, n), fft.irfft(z, n + 2))

    return lambda: Applied((2, n), apply)


def planar(x):
    h = fft.rfft2(x)
    shifted = fft.fftshift(fft.fft2(x * x), (1, 2))
    return joined(h, fft.irfft2(h * (1 + 2j), x.shape[1:]), fft.ifft2(shifted), fft.rfft(x, dim=1))


def attention(x, layer, norm):
    return joined(layer(x, x, x)[0], norm(x.mT).log_softmax(2), x.logsumexp((1, 2), True))


def fused_attention(x):
    attend, window = functional.scaled_dot_product_attention, torch.ones(7, 7).bool().triu(-2)
    fused = attend(x, x.sin(), x, is_causal=True), attend(x, x, x, window, scale=0.3)
    return joined(*fused, attend(x[:, 0], x[:, 1], x[:, 0, :, :2]))


def ties(x):
    level = x.round().detach() + (x - x.detach())
    return joined(level.relu(), functional.max_pool2d(level, 2), level.amax((2, 3)), level.amin(3))


def conjugates(x):
    held = torch.polar(x.new_ones(9), torch.arange(9, dtype=x.dtype))
    total = held.conj().clone()[None].repeat(len(x), 1)
    total += fft.fft(x) * held.conj()
    return joined(total, held.conj().imag * x)


MODES = ("zeros", "circular", "reflect", "replicate")


def convolutions_on_a_line(points=19):
    return each(
        (4, points),
        *(nn.Conv1d(4, 6, 3, padding=2, padding_mode=mode) for mode in MODES),
        nn.Conv1d(4, 6, 5, stride=3, dilation=2, groups=2),
        nn.ConvTranspose1d(4, 6, 3, stride=2, padding=1, output_padding=1),
    )


CASES = {
    "mlp": lambda: chain((70,), nn.Linear(70, 37), nn.Tanh(), nn.Linear(37, 66), nn.Linear(66, 1)),
    "pointwise": lambda: chain((9, 7), nn.Linear(7, 18), nn.GELU(), nn.Linear(18, 3)),
    "matmul": lambda: Applied(
        (2, 6, 7),
        lambda x: joined(x @ x.mT, x.mT @ x, x[:, 0] @ x[:, 1, 0, :, None], x.sum((1, 2))),
    ),
    "conv1d": convolutions_on_a_line,
    "conv2d": lambda: each(
        (4, 7, 9),
        nn.Conv2d(4, 5, 3, padding=1, padding_mode="circular"),
        nn.Conv2d(4, 4, (3, 4), stride=(2, 3), padding=(1, 2), dilation=(2, 1), groups=4),
        nn.Conv2d(4, 9, 1, stride=2),
        nn.ConvTranspose2d(4, 6, 3, stride=2, padding=1, dilation=2, groups=2),
    ),
    "conv of a batch": lambda: Applied(
        (3, 2, 8), lambda x, f: f(x.flatten(0, 1)).view(len(x), -1), nn.Conv1d(2, 7, 3)
    ),
    "pooling": lambda: each(
        (2, 7, 8),
        nn.MaxPool2d(3, 2, 1, ceil_mode=True),
        nn.AvgPool2d(3, 2, 1, count_include_pad=False),
        nn.AvgPool2d(2),
        nn.AdaptiveAvgPool2d((3, 5)),
        nn.Upsample(scale_factor=2, mode="bilinear"),
        nn.Upsample(size=(9, 11), mode="bicubic", align_corners=True),
        nn.GroupNorm(2, 2),
    ),
    "lines": lambda: each(
        (2, 7), *(nn.Upsample(12, mode=m) for m in ("nearest", "nearest-exact", "linear"))
    ),
    "planes": lambda: each(
        (4, 4, 6),
        *(nn.Upsample((5, 9), mode="nearest-exact"), nn.PixelShuffle(2), nn.PixelUnshuffle(2)),
        *(nn.ReflectionPad2d(1), nn.ReplicationPad2d(2)),
    ),
    "volumes": lambda: each(
        (1, 3, 4, 5),
        *(nn.Upsample((4, 5, 7), mode=m) for m in ("nearest", "nearest-exact", "trilinear")),
        *(nn.MaxPool3d(2), nn.AvgPool3d(2), nn.AdaptiveAvgPool3d(2)),
        *(nn.ReflectionPad3d(1), nn.ReplicationPad3d(1)),
    ),
    "unet": lambda: Applied(
        (1, 8, 12),
        unet,
        nn.Conv2d(1, 4, 3, padding=1),
        nn.Conv2d(4, 6, 3, padding=1),
        nn.ConvTranspose2d(6, 4, 2, 2),
        nn.Conv2d(14, 1, 3, padding=1),
    ),
    "cells": lambda: Applied(
        (3, 20),
        lambda x, gru, lstm: joined(gru(x[:, 0], x[:, 1]), *lstm(x[:, 0], (x[:, 1], x[:, 2]))),
        nn.GRUCell(20, 20),
        nn.LSTMCell(20, 20),
    ),
    "attention": lambda: Applied(
        (67, 4), attention, nn.MultiheadAttention(4, 2, batch_first=True), nn.LayerNorm(67)
    ),
    "fused attention": lambda: Applied((2, 7, 3), fused_attention),
    "activations": lambda: each(
        (2, 5, 4),
        *(nn.PReLU(2), nn.Hardswish(), nn.LogSigmoid(), nn.Threshold(0.1, 2), nn.GLU()),
        *(nn.InstanceNorm2d(2, affine=True), nn.Unfold(2, padding=1)),
    ),
    "ties": lambda: Applied((2, 4, 20), ties),
    "uneven reads": lambda: Applied((90,), lambda x: x[:, [0] * 100 + [5] * 9 + list(range(80))]),
    "held conjugates": lambda: Applied((9,), conjugates),
    "complex": lambda: Applied((2, 9), complex_arithmetic),
    "operator": lambda: chain((3, 16), Spectral()),
    **{f"fft {n}": transforms(n) for n in (2, 15, 37, 96)},
    "fft2": lambda: Applied((6, 10), planar),
}


def compare(lowered, case, form, dtype, estimated, **sizes):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = CASES[case](**sizes).to(dtype)
    x = fixed_noise(torch.empty(6, torch.Size(model.shape).numel(), dtype=dtype))
    weights = list(model.parameters()) if estimated else []
    theta = torch.cat([x.new_zeros(0), *(w.detach().flatten() for w in weights)])
    point = Point(x, theta + 0.1 * fixed_noise(theta.expand(len(x), -1)))
    ours, theirs = (lowered(model, f, x, weights).linearize(point) for f in (form, "eager"))
    v, w = fixed_noise(torch.cat([x, point.theta], 1), 1), fixed_noise(theirs.value, 2)
    pairs = (
        (ours.value, theirs.value),
        (ours.push(v), theirs.push(v)),
        (ours.pull(w), theirs.pull(w)),
    )
    for found, expected in pairs:
        assert (found - expected).abs().max() < 200 * torch.finfo(dtype).eps * expected.abs().max()


@pytest.mark.parametrize("case", CASES)
def test_values_tangents_and_adjoints(lowered, case):
    compare(lowered, case, "looped", torch.float64, estimated=False)


@pytest.mark.parametrize("case", ["mlp", "conv2d", "complex", "fft 37", "fft 96", "fft2"])
def test_single_precision(lowered, case):
    compare(lowered, case, "looped", torch.float32, estimated=False)


@pytest.mark.parametrize("case", ["mlp", "pointwise", "conv1d", "unet", "cells", "operator"])
def test_estimated_weights(lowered, case):
    compare(lowered, case, "looped", torch.float64, estimated=True)


@pytest.mark.parametrize("lanes", [2, 8, 16])
@pytest.mark.parametrize("case", ["mlp", "conv1d", "fft2"])
def test_the_vectors_of_other_processors(lowered, monkeypatch, case, lanes):
    monkeypatch.setattr("torchda.jit.codegen.loops.vector_lanes", lambda dtype: lanes)
    monkeypatch.setattr("torchda.core.cache._cache", OrderedDict())
    compare(lowered, case, "looped", torch.float64, estimated=False)


def under_no_grad(z, w):
    view = w.conj()
    with torch.no_grad():
        copy = view.resolve_conj()
    return z * copy + z * w


@pytest.mark.parametrize(
    "product",
    [
        lambda z, w: z.conj() * w.conj() + w.conj().imag * z + z @ torch.outer(w, w).mH,
        under_no_grad,
    ],
)
def test_gradients_of_a_held_complex_weight(product):
    parts = fixed_noise(torch.empty(4, 6, dtype=torch.float64))
    w = torch.complex(*parts[:2]).requires_grad_()

    def model(x):
        return x + 0.05 * fft.ifft(product(fft.fft(x), w)).imag

    problem = da.StrongConstraint(model, da.Observations(parts[2:3], [2], 1.0), parts[3], 1.0)
    ours, theirs = (
        torch.autograd.grad(da.solve(problem, backend=b, differentiable=True).x.sin().sum(), w)
        for b in ("native", "eager")
    )
    torch.testing.assert_close(ours, theirs)


def twin(model, n):
    values = fixed_noise(torch.empty(2, n, dtype=torch.float64))
    return da.StrongConstraint(model, da.Observations(values[:1], [2], 1.0), values[1], 1.0)


def test_a_transform_in_single_precision_within_a_double_problem():
    problem = twin(lambda x: x + 0.01 * fft.irfft(fft.rfft(x.float()) ** 2).double(), 20)
    native, eager = (
        da.solve(problem, da.GaussNewton(), backend=b, ftol=1e-6).x for b in ("native", "eager")
    )
    torch.testing.assert_close(native, eager, rtol=0, atol=1e-4)


def test_a_clash_of_precisions_comes_with_advice_that_works():
    weight = torch.eye(3, dtype=torch.complex64) / 2
    with pytest.raises(RuntimeError) as raised:
        da.solve(twin(lambda x: fft.irfft(fft.rfft(x) @ weight), 4))
    assert "weight.to(modes.dtype)" in raised.value.__notes__[0]

    def model(x):
        modes = fft.rfft(x)
        return fft.irfft(modes @ weight.to(modes.dtype))

    torch.testing.assert_close(da.solve(twin(model, 4)).x, da.solve(twin(lambda x: x / 2, 4)).x)


@pytest.mark.parametrize(
    ("case", "sizes"), [("conv1d", {"points": 13}), ("complex", {})], ids=["conv1d", "complex"]
)
def test_the_unrolled_form(lowered, case, sizes):
    """LLVM's time grows faster than the line. On 13 points the widest filter still fits twice."""
    compare(lowered, case, "unrolled", torch.float64, estimated=False, **sizes)
