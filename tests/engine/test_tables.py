"""Tables read at an index that varies, against torch's own indexing one row at a time."""

import pytest
import torch
from torch import nn

import torchda as da
from torchda.core.errors import Unsupported
from torchda.engine import Point

G = torch.Generator().manual_seed(0)
LINE, ROWS, CUBE = (torch.randn(s, generator=G).double() for s in [(40,), (40, 3), (3, 40, 4)])
KNOTS = torch.tensor([-1, 0, 0.3, 0.3, 0.7, 1.5, 2.5, 9], dtype=torch.float64)
TIMES = torch.arange(30, dtype=torch.float64) * 0.1
PAIR = torch.tensor([2, 0, 1])


def row(t):
    return (t * 10).round().long()


def interpolated(t):
    i = torch.searchsorted(KNOTS, t, right=True).clamp(1, len(KNOTS) - 1)
    return torch.lerp(LINE[i - 1], LINE[i], (t - KNOTS[i - 1]) / (KNOTS[i] - KNOTS[i - 1]))


READS = {
    "scalar": lambda x, t: LINE[row(t)],
    "int32": lambda x, t: LINE[(t * 10).int()],
    "unfused": lambda x, t: LINE[(t * 10 - 3).floor().long()],
    "row": lambda x, t: ROWS[row(t)],
    "column": lambda x, t: ROWS.T[..., row(t)],
    "entry": lambda x, t: ROWS[row(t), row(t) % 3],
    "middle": lambda x, t: CUBE[None, :, row(t), 1],
    "apart": lambda x, t: CUBE[PAIR, :, row(t)[None] % 4][:, 5],
    "negative": lambda x, t: LINE[-1 - row(t)],
    "floor division": lambda x, t: LINE[(t // 0.1).long()] + LINE[(row(t) - 9) // 4],
    "window": lambda x, t: LINE[row(t) + PAIR],
    "index_select": lambda x, t: CUBE.index_select(1, row(t)[None])[:, 0, 2],
    "gather": lambda x, t: ROWS.gather(0, row(t) + PAIR[None]),
    "take": lambda x, t: ROWS.take(row(t) - PAIR),
    "embedding": lambda x, t: nn.functional.embedding(row(t), ROWS),
    "chained": lambda x, t: LINE[PAIR[row(t) % 3]],
    "bucketize": lambda x, t: LINE[torch.bucketize(t, KNOTS)],
    "interpolated": lambda x, t: interpolated(t),
    "computed knots": lambda x, t: torch.searchsorted(KNOTS - t, t),
    "of the state": lambda x, t: x[:, row(t) % 3, None],
}


def vmap_takes_an_index():
    """That of torch 2.6 does not, and rows are then computed one by one."""
    try:
        torch.vmap(lambda i: torch.ones(2)[i])(torch.arange(2))
    except RuntimeError:
        return False
    return True


@pytest.mark.parametrize("form", ["eager", "unrolled", "looped"])
@pytest.mark.parametrize("name", READS)
def test_values_and_adjoints(name, form, lowered, generator):
    def model(x, t):
        return x.sin() * READS[name](x, t)

    x = torch.randn(len(TIMES), 3, generator=generator, dtype=torch.float64, requires_grad=True)
    expected = torch.cat([model(state[None], t) for state, t in zip(x, TIMES, strict=True)])
    function = lowered(model, form, x.detach())
    linear = function.linearize(Point(x.detach(), x.new_empty(len(x), 0), TIMES))
    torch.testing.assert_close(linear.value, expected)
    torch.testing.assert_close(linear.pull(x.detach()), *torch.autograd.grad(expected, x, x))
    assert function.binding._vmap or not vmap_takes_an_index()


@pytest.mark.parametrize("form", ["unrolled", "looped"])
def test_out_of_range_is_nan_even_behind_a_comparison(form, lowered):
    x = torch.ones(6, 2, dtype=torch.float64)
    function = lowered(lambda x, t: x * (ROWS[1, t.long()] > 0), form, x)
    t = x.new_tensor([2, -3, 3, -4, 1e30, torch.nan])
    assert function.value(Point(x, x[:, :0], t))[:, 0].isnan().tolist() == [False] * 2 + [True] * 4


def test_a_write_through_an_indexed_view_is_refused(lowered):
    def model(x, t):
        x[:, t.long()].add_(1)
        return x

    x = torch.zeros(2, 2, dtype=torch.float64)
    with pytest.raises(Unsupported, match="writes to a view"):
        lowered(model, "unrolled", x)


@pytest.fixture(params=["eager", "interpreted", "unrolled", "looped"])
def form(request, monkeypatch):
    monkeypatch.setattr("torchda.engine.backend.Engine._candidates", lambda *_: [request.param])
    return request.param


def posed(model, steps, weak=False, operator=None, dtype=torch.float64, **options):
    seen = da.Observations(ROWS[:2, None, :1].to(dtype), [steps], 0.1, operator)
    given = model, seen, torch.ones(1, dtype=dtype), 1.0
    return (
        da.WeakConstraint(*given, 0.1, **options)
        if weak
        else da.StrongConstraint(*given, **options)
    )


def solved(problem, form, **options):
    solution = da.solve(problem, da.GaussNewton(), **options)
    assert solution.backend == ("native" if form in ("unrolled", "looped") else "eager")
    assert "cannot" not in solution.backend.reason
    return solution


def exact_start(gains, weak=False):
    """The analysis of x_0, for x_{k+1} = gains[k] x_k and one observation at the end."""
    carried = gains.flip(-1).cumprod(-1)
    noise = 0.1 + weak * 0.1 * (1 + carried[..., :-1].square().sum(-1))
    h = carried[..., -1]
    return 1 + h * (ROWS[:2, 0] - h) / (h * h + noise)


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("steps", [1, 5])
def test_a_table_just_as_long_as_the_window(form, weak, steps):
    table = LINE[:steps]
    solution = solved(posed(lambda x, t: x * table[t.ceil().long()], steps, weak), form)
    torch.testing.assert_close(solution.trajectory[:, 0, 0], exact_start(table, weak))


def test_an_operator_whose_table_holds_only_its_own_steps(form):
    table = LINE[:1]
    problem = posed(lambda x: 1 * x, 5, operator=lambda x, t: x * table[t.long() - 5])
    torch.testing.assert_close(solved(problem, form).trajectory[:, 0, 0], exact_start(table))


@pytest.mark.parametrize("weak", [False, True])
def test_a_short_table_raises(form, weak):
    with pytest.raises(IndexError, match="index 4 is out of bounds"):
        solved(posed(lambda x, t: x * LINE[:4][t.long()], 5, weak), form)


def test_a_new_table_builds_no_kernel(builds):
    for table in (LINE[:5], LINE[5:10]):
        builds.clear()
        problem = posed(lambda x, t, table=table: x * table[t.long()], 5)
        solution = solved(problem, "unrolled", backend="native")
        torch.testing.assert_close(solution.trajectory[:, 0, 0], exact_start(table))
    assert not builds


class Switched(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Parameter(LINE[:6].clone())
        self.register_buffer("shift", torch.tensor(0))
        self.register_buffer("flip", torch.tensor(False))

    def forward(self, x, u):
        gain = self.table[u.sub_(1).long() + self.shift]
        return x * torch.where(self.flip, -gain, gain)


CODES = torch.tensor([[1, 5, 2], [3, 3, 4]])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("own_table", [False, True])
def test_an_index_from_the_inputs_and_from_given_integers(form, dtype, own_table):
    tables = LINE[:12].view(2, 6) if own_table else LINE[:6].expand(2, 6)
    given = {"shift": [1, 0], "flip": [False, True]} | (
        {"table": tables.to(dtype)} if own_table else {}
    )
    inputs = CODES[..., None].to(dtype)
    problem = posed(Switched(), 3, dtype=dtype, inputs=inputs, parameters=given)
    gains = tables.gather(1, CODES - torch.tensor([[0], [1]])) * torch.tensor([[1], [-1]])
    torch.testing.assert_close(
        solved(problem, form).trajectory[:, 0, 0], exact_start(gains).to(dtype)
    )
    assert torch.equal(inputs[..., 0], CODES.to(dtype))


def test_a_fraction_for_an_integer_buffer_is_refused():
    with pytest.raises(ValueError, match=r"parameters\['shift'\].*int64.*0\.5"):
        posed(Switched(), 3, inputs=CODES[..., None], parameters={"shift": [1, 0.5]})


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("learned", [False, True])
def test_gradients_reach_the_table_and_what_is_beside_it(weak, learned):
    table = LINE[:2].clone().requires_grad_(learned)
    scale = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    problem = posed(lambda x, t: x * scale * table[t.long()], 2, weak)
    found = (
        solved(problem, "unrolled", backend="native", differentiable=True).trajectory[:, 0].sum()
    )
    leaves = [scale, table][: 1 + learned]
    expected = torch.autograd.grad(exact_start(scale * table, weak).sum(), leaves)
    torch.testing.assert_close(torch.autograd.grad(found, leaves), expected)


def test_an_estimated_table(form):
    model = Switched()
    model.forward = lambda x, t: x + model.table[t.long() // 2]
    seen = da.Observations(LINE[6:12].repeat_interleave(2).cumsum(0)[:, None], range(1, 13), 1.0)
    solution = solved(da.StrongConstraint(model, seen, [1.0], estimate=["table"]), form)
    torch.testing.assert_close(solution.parameters["table"], LINE[6:12])


@pytest.mark.parametrize("form", ["looped"], indirect=True)
def test_wide_inputs_given_values_and_rows(form, generator):
    n, model = 3000, nn.Module()
    model.register_buffer("gain", torch.ones(n))
    shapes = (3, n), (2, 3, n), (2, n)
    table, inputs, gain = (torch.rand(s, generator=generator).double() for s in shapes)
    model.forward = lambda x, t, u: model.gain * x + u + table[t.long()]
    seen = da.Observations(torch.zeros(1, n).double(), [3], 1.0)
    options = {"inputs": inputs, "parameters": {"gain": gain}}
    solution = da.solve(da.StrongConstraint(model, seen, torch.zeros(n).double(), 1.0, **options))
    forced = sum(gain ** (2 - k) * (inputs[:, k] + table[k]) for k in range(3))
    assert solution.backend == "native"
    torch.testing.assert_close(solution.x, -(gain**3) * forced / (1 + gain**6), atol=1e-5, rtol=0)


def test_kernels_are_checked_where_no_input_is_zero():
    sample = Point(LINE[None, :1], LINE[None, :0], 0.0, {"u": torch.zeros(1, 2).double()})
    function = da.engine.RowFunction(da.engine.Binding(lambda x, u: x * u[:, :1], "model", sample))
    assert function.check_points().data["u"].all()


def test_a_short_table_raises_before_a_compiled_kernel_reads_it(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda *_, **__: pytest.fail("it would end the process"))
    problem = posed(Switched(), 3, inputs=CODES[..., None], parameters={"shift": [0, 3]})
    with pytest.raises(IndexError, match="index 6 is out of bounds"):
        da.solve(problem, backend="compile")


def test_each_stage_and_a_sample_between_steps_read_the_table(form):
    def start(push):
        model = da.Integrator(lambda x, t: push(t) - x.sin(), 0.2)
        seen = da.Observations(ROWS[:2, :1], times=[0.3, 0.8], std=0.5)
        return solved(da.StrongConstraint(model, seen, [0.0], 1.0), form).x

    table = (0.05 * torch.arange(17, dtype=torch.float64)).cos()
    torch.testing.assert_close(start(lambda t: table[(20 * t).round().long()]), start(torch.cos))
