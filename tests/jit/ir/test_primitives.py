"""Every entry of the table against torch, so that a new one is tested as soon as it is added."""

import math
from array import array

import pytest
import torch

from torchda.jit.codegen.emit import Emitter
from torchda.jit.ir import derivatives
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.primitives import PRIMITIVES
from torchda.jit.llvm import Builder, Kernel

# The entries that are not exactly one ATen operator.
REFERENCES = {
    "reciprocal": torch.reciprocal,
    "add": torch.add,
    "sub": torch.sub,
    "div": torch.div,
    "pow": torch.pow,
    "where": lambda c, a, b: torch.where(c != 0, a, b),
    "stop": torch.detach,
    "single": lambda a: a + (a.float().double() - a).detach(),
}
# Lookups read memory, and are tested with the tables that need them.
NAMES = [name for name in PRIMITIVES if name != "lookup"]
POINTS = (
    torch.tensor([[0.3, 0.7, -2.0], [1.6, 0.4, 1.0], [-0.6, -0.6, 3.0], [0.0, 2.0, 5.0]]).double()
    * 1.01
)


def expected(name):
    """Return the points where an operation and its gradient are finite, with their values."""
    entry = PRIMITIVES[name]
    x = POINTS[:, : entry.python.count("{")].clone().requires_grad_()
    y = (getattr(torch, entry.aten) if entry.aten else REFERENCES[name])(*x.T).double()
    (gradient,) = torch.autograd.grad((y + 0 * x.sum(1)).sum(), x)
    table = torch.column_stack([y, gradient]).detach()
    finite = table.isfinite().all(1)
    assert finite.any()
    return x.detach()[finite], table[finite]


@pytest.mark.parametrize("name", NAMES)
def test_the_python_form_and_folding_match_torch(name):
    entry = PRIMITIVES[name]
    x, table = expected(name)
    for row, value in zip(x.tolist(), table[:, 0].tolist(), strict=True):
        source = entry.python.format(*(f"({a})" for a in row))
        assert eval(source, {"math": math, "array": array}) == pytest.approx(value, rel=1e-14)
        assert entry.fold is None or entry.fold(*row) == value


@pytest.mark.parametrize("name", NAMES)
def test_the_kernel_form_and_the_derivative_match_torch(name):
    x, table = expected(name)
    graph, n = Graph(), x.shape[1]
    inputs = graph.inputs("x", n)
    y = graph.apply(name, *inputs)
    k = Builder(torch.float64, 2)
    source, target, given, found = k.rows("x"), k.rows("y"), k.scratch(n), k.scratch(1 + n)
    with k.members():
        source.read(given, n)
        gradient = derivatives.adjoint(graph, [y], inputs, [graph.constant(1)])
        Emitter(k, graph, {"x": given}).store([y, *gradient], found)
        target.write(found, 1 + n)
    result = torch.empty_like(table)
    Kernel(k)(len(x), x=x, y=result)
    torch.testing.assert_close(result, table, rtol=1e-13, atol=0)


def test_simplifying_changes_no_value(generator):
    graph = Graph()
    values = {graph.constant(c): c for c in (0.0, 1.0, -1.0, 2.0)}
    values |= dict(zip(graph.inputs("x", 2), (3.0, -5.0), strict=True))
    names = ["add", "sub", "mul", "neg", "where", "stop"]

    def evaluate(operation, *operands):
        if operation == "constant":
            return operands[0]
        return eval(PRIMITIVES[operation].python.format(*(f"({values[a]})" for a in operands)))

    for which, *picks in torch.randint(24, (2000, 4), generator=generator).tolist():
        name = names[which % len(names)]
        operands = [pick % len(graph.nodes) for pick in picks[: PRIMITIVES[name].python.count("{")]]
        node = graph.apply(name, *operands)
        for new in range(len(values), len(graph.nodes)):
            values[new] = evaluate(*graph.nodes[new])
        assert values[node] == evaluate(name, *operands)
