from contextlib import contextmanager

import torch

from torchda.jit.codegen.layout import AcrossMembers, Routine
from torchda.jit.ir.graph import Graph
from torchda.jit.llvm import HOST, Kernel, Target


class Serial(Target):
    """One lane, scratch on the stack, a plain loop, and LLVM's own mathematical functions."""

    name, attributes, holds, compile = "a test", "nounwind", HOST.holds, HOST.compile

    def lanes(self, dtype, registers=1):
        return 1

    def math(self, name, *values):
        return values[0].builder.intrinsic(name, *values)

    @contextmanager
    def scratch(self, block, size, alignment):
        yield size.builder.emit("ptr", f"alloca i8, {size}, align {alignment}")

    def members(self, k, together):
        return k.range(0, k.count, together)


def test_a_kernel_reaches_its_device_only_through_the_target():
    graph, layout = Graph(), AcrossMembers(torch.float64, 200, Serial())
    (x,), (y,), k = graph.inputs("x", 1), graph.inputs("y", 1), layout.k
    source, result = k.rows("x"), k.rows("y")
    arrays = {"x": layout.array(1), "y": layout.array(1)}
    with layout.members():
        layout.read(source, arrays["x"], 1)
        layout.run(Routine(graph, {y: graph.apply("exp", x)}), arrays)
        layout.write(result, arrays["y"], 1)
    given = torch.linspace(-2, 2, 5, dtype=torch.float64)[:, None]
    found = torch.empty_like(given)
    Kernel(k)(5, x=given, y=found)
    torch.testing.assert_close(found, given.exp())
    for word in ("malloc", "madvise", "atomicrmw", "frame-pointer", "@exp."):
        assert word not in k.source()
