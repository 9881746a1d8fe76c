"""A function that makes the same calls gets its tape again. Any change to it must show."""

import numpy as np
import pytest
import torch
from torch import nn

from torchda.core.errors import Unsupported
from torchda.engine import Binding, Point
from torchda.jit.ir import recognition

X = torch.linspace(0.2, 1.4, 6, dtype=torch.float64)[None]


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.drop = nn.Linear(6, 6).double(), nn.Dropout().eval()
        self.register_buffer("places", torch.tensor([0.0, 2, 4, 1, 3, 5]))
        self.register_buffer("mask", torch.tensor([True, False] * 3))
        self.register_buffer("gain", torch.tensor([1j, 2j, 3j, 4j], dtype=torch.complex128))
        self.limit, self.array, self.table, self.axis = 50.0, np.ones(6), np.ones(6), -1
        self.function = torch.tanh

    def forward(self, x):
        y = self.function(self.drop(self.layer(x))).clamp(max=self.limit)[:, self.places.long()]
        y = y * torch.as_tensor(self.array) + torch.from_numpy(self.table) * x.mean(self.axis, True)
        y = y + x[:, self.mask].sum(1, keepdim=True)
        return y + torch.fft.irfft(self.gain * torch.fft.rfft(x))


def tape(model, estimated=()):
    theta = torch.cat([X[0, :0], *(p.detach().flatten() for p in estimated)])[None]
    binding = Binding(model, "model", Point(X, theta), estimated)
    return "tape" in binding._known, binding.tape()


CHANGES = {
    "weights": lambda m: m.layer.weight.data.mul_(2),
    "a limit that is not reached": lambda m: setattr(m, "limit", 60.0),
    "a function": lambda m: setattr(m, "function", torch.sin),
    "an array": lambda m: m.array.fill(2),
    "an array that bypasses torch's functions": lambda m: m.table.fill(2),
    "indices that are computed": lambda m: m.places.copy_(m.places.flip(0)),
    "a mask": lambda m: m.mask.logical_not_(),
    "the size of a mask": lambda m: m.mask.fill_(True),
    "a part that was zero": lambda m: m.gain.add_(1),
    "a part that was not": lambda m: m.gain.mul_(3),
    "which weights take gradients": lambda m: m.layer.bias.requires_grad_(False),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_recognized_tape_equals_a_new_one(change, monkeypatch):
    monkeypatch.setattr(recognition, "_known", {})
    model = Model()
    assert [tape(model)[0] for _ in range(2)] == [False, True]
    CHANGES[change](model)
    recognized, found = tape(model)
    assert recognized == (change in ("weights", "a part that was not"))
    recognition._known.clear()
    expected = tape(model)[1]
    assert found.key == expected.key and torch.equal(found.shared, expected.shared)
    totals = (sum(w.values().square().sum() for w in t.weights) for t in (found, expected))
    ours, theirs = (torch.autograd.grad(total, model.layer.weight) for total in totals)
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda m: m.drop.train(), "is random"), (lambda m: setattr(m, "axis", 0), "row")],
)
def test_a_known_model_that_goes_wrong_is_refused(change, message):
    model = Model()
    tape(model)
    change(model)
    state = torch.get_rng_state()
    with pytest.raises(ValueError, match=message):
        tape(model)
    assert torch.equal(state, torch.get_rng_state())


def test_a_factor_of_zero_does_not_vouch_for_later_ones():
    factor = torch.zeros((), dtype=torch.float64)
    tape(lambda x: x + factor * x.mean(0))
    factor += 1
    with pytest.raises(ValueError, match="row"):
        tape(lambda x: x + factor * x.mean(0))


def test_an_estimated_parameter_does_not_pass_for_a_constant():
    rate = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    other = nn.Parameter(rate.detach().clone())
    constant = tape(lambda x: x * other, [rate])[1]
    assert tape(lambda x: x * rate, [rate])[1].key != constant.key


def test_a_custom_derivative_does_not_pass_for_a_detached_term():
    class Rounded(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.floor()

        @staticmethod
        def backward(ctx, gradient):
            return gradient

    tape(lambda x: x + torch.no_grad()(lambda: x.floor())())
    with pytest.raises(Unsupported, match="its own derivative"):
        tape(lambda x: x + Rounded.apply(x))


def test_the_default_precision_sets_a_literal():
    def model(x):
        return x * torch.tensor([0.1])

    before, keys = torch.get_default_dtype(), []
    try:
        for dtype in (torch.float32, torch.float64):
            torch.set_default_dtype(dtype)
            keys.append(tape(model)[1].key)
    finally:
        torch.set_default_dtype(before)
    assert keys[0] != keys[1]


def test_a_mask_that_only_sets_a_size():
    mask = torch.tensor([True, False] * 3)
    first = tape(lambda x: x * torch.ones_like(X[0][mask]).sum())[1]
    mask[1] = True
    second = tape(lambda x: x * torch.ones_like(X[0][mask]).sum())[1]
    assert (first.shared[0], second.shared[0]) == (3, 4)


def double_in_place(x):
    x.mul_(2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_script_is_always_recorded():
    script = torch.jit.script(double_in_place)

    def model(x):
        script(x)
        return x.sin()

    plain = tape(lambda x: x.sin())[1]
    assert tape(model)[1].key != plain.key
    assert tape(lambda x: x.sin())[1].key == plain.key
