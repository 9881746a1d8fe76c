import pytest
import torch

from torchda.jit.cuda import threads
from torchda.jit.cuda.emulation import OnHost
from torchda.jit.llvm import INDEX, Builder, Kernel

TARGET = OnHost()


def reversal(dtype):
    k = Builder(dtype, 1, TARGET)
    n, source, result = k.size("n"), k.rows("source"), k.rows("result")
    x, y = k.scratch(n), k.scratch(n)
    with k.members():
        source.read(x, n)
        with k.range(n) as i:
            y[i] = k.math("exp", x[n - 1 - i])
        result.write(y, n)
    return Kernel(k)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("most", [1, 2**31])
def test_every_member_is_computed_once_with_any_number_of_threads(dtype, most, monkeypatch):
    monkeypatch.setattr(threads, "MAX_SCRATCH", most)
    kernel = reversal(dtype)
    for count in (0, 1, 31, 64, 65, 200):
        source = torch.linspace(-3, 3, 5 * count, dtype=dtype).view(count, 5)
        result, rows = TARGET.empty(source, count + 2, 5).fill_(-1), torch.arange(1, count + 1)
        kernel(count, n=5, source=source, result=(result, rows))
        torch.testing.assert_close(result[1:-1], source.flip(1).exp())
        assert (result[[0, -1]] == -1).all()


def test_a_result_that_would_be_copied_is_refused():
    source = torch.zeros(3, 2, dtype=torch.float64)
    with pytest.raises(ValueError, match="cannot be written"):
        reversal(torch.float64)(3, n=2, source=source, result=source.clone())


def test_neighboring_threads_touch_neighboring_addresses():
    k = Builder(torch.float64, 1, TARGET)
    rows, found, work = k.rows("rows"), k.table("found", 0, 4), k.scratch(3)
    with k.members():
        places = (array.at(i) for array in (work, rows.row(k.first)) for i in (0, 2))
        for column, place in enumerate(places):
            found[k.first, column] = k.emit(INDEX, f"ptrtoint {place.pointer} to i64")
    addresses = torch.zeros(128, 4, dtype=torch.int64)
    Kernel(k)(128, rows=torch.zeros(128, 3, dtype=torch.float64), found=addresses)
    assert (addresses.view(4, threads.WARP, 4).diff(dim=1) == 8).all()
    assert len(addresses.unique()) == addresses.numel()
