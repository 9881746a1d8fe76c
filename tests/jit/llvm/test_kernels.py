import gc
import math
import weakref

import numpy as np
import pytest
import torch

from torchda.jit.llvm import Builder, Kernel, functions, host, vector_lanes


def mapping(dtype, *names):
    """A kernel that applies each function to the one column of its rows."""
    k = Builder(dtype, vector_lanes(dtype))
    source, target, x, y = k.rows("source"), k.rows("target"), k.scratch(1), k.scratch(len(names))
    with k.members():
        source.read(x, 1)
        for i, name in enumerate(names):
            y[i] = functions.call(name, x[0])
        target.write(y, len(names))
    return Kernel(k)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_functions_are_right_to_a_few_ulps_over_their_whole_range(dtype, generator):
    info, names = torch.finfo(dtype), list(functions._VECTOR)
    noise = torch.randn(3, 2000, generator=generator, dtype=torch.float64)
    edges = [
        0,
        torch.inf,
        torch.nan,
        info.max,
        info.tiny,
        info.tiny / 8,
        1 + info.eps,
        1,
        709.7,
        88.7,
    ]
    spread = [
        noise[0],
        30 * noise[1],
        (40 * noise[2]).exp(),
        torch.tensor(edges, dtype=noise.dtype),
    ]
    x = torch.cat(spread).to(dtype)
    x = torch.cat([x, -x, torch.pi / 2 * torch.arange(50, dtype=dtype)])
    found = x.new_empty(len(x), len(names))
    mapping(dtype, *names)(len(x), source=x[:, None], target=found)
    for name, column in zip(names, found.T, strict=True):
        with np.errstate(all="ignore"):
            reference = np.vectorize(math.erf) if name == "erf" else getattr(np, name)
            expected = torch.from_numpy(reference(x.double().numpy())).to(dtype)
        close = {"rtol": 4 * info.eps, "atol": info.tiny * info.eps * 4, "equal_nan": True}
        torch.testing.assert_close(column, expected, **close, msg=lambda m, n=name: f"{n}: {m}")


def test_a_subroutine_is_compiled_once_and_lives_as_long_as_its_callers(monkeypatch):
    monkeypatch.setattr(host, "_libraries", weakref.WeakValueDictionary())
    first = mapping(torch.float64, "exp")
    second = mapping(torch.float64, "exp", "tanh")
    libraries = {s.name.partition(".")[0]: id(code) for (_, s), code in host._libraries.items()}
    assert libraries["rows"] == libraries["exp"] != libraries["tanh"]
    del first
    gc.collect()
    x = torch.linspace(-2, 2, 9, dtype=torch.float64)[:, None]
    found = x.new_empty(len(x), 2)
    second(len(x), source=x, target=found)
    torch.testing.assert_close(found, torch.cat([x.exp(), x.tanh()], 1))
    del second
    gc.collect()
    assert not host._libraries


def test_rows_can_be_shared_indexed_and_strided():
    k = Builder(torch.float64, 4)
    n, a, b, target = k.size("n"), k.rows("a"), k.rows("b"), k.rows("target")
    x, y = k.scratch(n), k.scratch(n)
    with k.members():
        a.read(x, n)
        b.read(y, n, column=1)
        with k.range(n - 1, -1, -1) as i:
            x[i] = k.where(x[i] > 4.0, x[i] * y[i], k.broadcast(i))
        target.write(x, n)
    kernel, index = Kernel(k), torch.tensor([6, 0, 2, 5, 1])
    first, second = torch.arange(21.0).double().view(3, 7).T, torch.arange(4.0).double()[None]
    result = torch.full((7, 3), -1.0, dtype=torch.float64)
    kernel(5, n=3, a=(first, index), b=second, target=(result, index))
    expected = torch.where(first > 4, first * second[:, 1:], torch.arange(3.0))
    expected[3:5] = -1
    assert torch.equal(result, expected)
    kernel(0, n=3, a=first[:0], b=second, target=result[:0])

    with pytest.raises(ValueError, match="a has 7 rows, but the batch has 5"):
        kernel(5, n=3, a=first, b=second, target=result)
    with pytest.raises(TypeError, match=r"b is torch\.float32"):
        kernel(7, n=3, a=first, b=second.float(), target=result)
    with pytest.raises(MemoryError):
        kernel(7, n=2**52, a=first, b=second, target=result)
