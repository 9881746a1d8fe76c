"""The compile back end: ``make_fx`` of a function and its products, then ``torch.compile``.

The ``Engine`` takes it for long solves of models that do not lower, and on CUDA.
"""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.engine.accelerated import AcceleratedFunction, Fallback
from torchda.engine.binding import Binding, Point
from torchda.engine.function import RowFunction, join
from torchda.jit.ir.dispatch import tensors_in
from torchda.jit.ir.tables import READS

#: Numbers per operand in one call: what stays in a core's cache, or what fills a device.
CPU_CHUNK, DEVICE_CHUNK = 2**13, 2**20


def _rows_last(tensor: Tensor, rows: int) -> Tensor:
    """Pad to ``rows`` rows and put that axis last in memory, where the compiler vectorizes."""
    result = tensor.new_empty(*tensor.shape[1:], rows).movedim(-1, 0)
    result[: len(tensor)] = tensor
    if len(tensor) < rows:
        result[len(tensor) :] = tensor[:1]
    return result


def _cause(error: BaseException) -> str:
    """Return one line on why torch failed. Its own first line often names only the stage."""
    while inner := getattr(error, "inner_exception", None) or error.__cause__:
        error = inner
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    # A compiler's diagnosis comes after its command line.
    details = [line for line in lines[1:] if "error:" in line.lower()] or lines[1:2]
    return textwrap.shorten(" ".join([f"{type(error).__name__}:", *lines[:1], *details[:1]]), 600)


def _require_compiler() -> None:
    """Ask first: a ``torch.compile`` that fails leaves a hook that slows every Python call."""
    from torch._inductor.cpp_builder import get_cpp_compiler

    try:
        get_cpp_compiler()
    except (RuntimeError, OSError) as error:
        raise Unsupported(f"torch could not build it ({error})") from error


class _Graph(NamedTuple):
    """A traced operation, which takes the tensors that it ``held`` after its own arguments."""

    module: torch.fx.GraphModule
    held: list[Tensor]


class CompiledFunction(AcceleratedFunction):
    """Kernels for a fixed number of rows, so that no batch size compiles anything new.

    The function is traced anew for each solve. Every tensor that it holds is an input of the
    kernels, and Python's own values are part of their key, so nothing is served stale.
    """

    def __init__(self, binding: Binding, engine: Fallback) -> None:
        super().__init__(binding, engine)
        chunk = CPU_CHUNK if binding.sample.x.is_cpu else DEVICE_CHUNK
        self.rows = max(1, chunk // max(self.inputs, self.outputs))
        self._graphs = {
            operation: self._trace(operation) for operation in ("value", "push", "pull")
        }
        # A compiled kernel ends the process at an index out of range, so eager looks first.
        names = ["x", "t", *binding.sample.data]
        self.indexed_by = _behind_indices(self._graphs["value"].module, names)
        shapes = [(v.shape, v.dtype, v.device) for v in self._inputs(binding.sample, None)]
        held = [(v.shape, v.dtype) for graph in self._graphs.values() for v in graph.held]
        self.key = (repr((shapes, held)), *(graph.module.code for graph in self._graphs.values()))

    def guarded_value(self, point: Point) -> Tensor:
        return self.eager.value(point)

    def _inputs(self, point: Point, vector: Tensor | None) -> list[Tensor]:
        t = self.binding.time(point).expand(len(point.x))
        data = self.binding.data_of(point).values()
        rows = [join(point.x, point.theta), t, *data, *([] if vector is None else [vector])]
        return [_rows_last(tensor, self.rows) for tensor in rows]

    def _trace(self, operation: str) -> _Graph:
        from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

        sample, n = self.binding.sample, self.binding.sample.x.shape[1]
        eager = RowFunction(self.binding)
        eager.traced = True

        def function(z: Tensor, t: Tensor, *rest: Tensor) -> Tensor:
            point = Point(z[:, :n], z[:, n:], t, dict(zip(sample.data, rest, strict=False)))
            if operation == "value":
                return eager.value(point)
            product: Tensor = getattr(eager.linearize(point), operation)(rest[-1])
            return product

        width = self.inputs if operation == "push" else self.outputs
        inputs = self._inputs(sample, None if operation == "value" else sample.x.new_ones(1, width))
        function(*inputs)  # settles the eager function's own checks outside the trace
        try:
            graph = make_fx(lambda values: function(*values))(inputs)
        except Exception as error:
            raise Unsupported(f"tracing it failed ({_cause(error)})") from error
        return _with_tensors_as_inputs(graph)

    def build(self, operation: str) -> Callable[..., Any]:
        if self.binding.sample.x.is_cpu:
            _require_compiler()
        compiled = torch.compile(self._graphs[operation].module, dynamic=False, fullgraph=True)

        def kernel(*inputs: Tensor) -> Any:
            try:
                with torch.no_grad(), warnings.catch_warnings():
                    warnings.simplefilter("ignore", DeprecationWarning)  # raised inside torch
                    return compiled(*inputs)
            except torch._dynamo.exc.TorchDynamoException as error:
                raise Unsupported(f"torch could not build it ({_cause(error)})") from error

        return kernel

    def launch(
        self, operation: str, kernel: Any, point: Point, vector: Tensor | None
    ) -> tuple[Tensor, ...]:
        total, held = len(point.x), self._graphs[operation].held
        result = point.x.new_empty(total, self.inputs if operation == "pull" else self.outputs)
        for start in range(0, total, self.rows):
            stop = min(start + self.rows, total)
            part = None if vector is None else vector[start:stop]
            inputs = self._inputs(point.rows(start, stop), part)
            result[start:stop] = kernel(*inputs, *held)[0][: stop - start]
        return (result,)


def _behind_indices(traced: Any, names: list[str]) -> frozenset[str]:
    """Return which inputs the indices depend on, leaving out any index that follows the state.

    ``names`` are those of the graph's inputs, of which the state is the first.
    """
    inputs = zip(traced.graph.find_nodes(op="placeholder"), names, strict=False)
    sources = {node: {name} for node, name in inputs}
    found: set[str] = set()
    for node in traced.graph.nodes:
        sources.setdefault(node, set()).update(*(sources[a] for a in node.all_input_nodes))
        if getattr(node.target, "__name__", "").partition(".")[0] in READS:
            behind = set().union(*(sources[a] for a in tensors_in(node.args[1:], torch.fx.Node)))
            if names[0] not in behind:
                found |= behind
    return frozenset(found)


def _with_tensors_as_inputs(traced: Any) -> _Graph:
    """Return a graph that takes the traced one's weights and constants as further arguments."""
    graph, held = torch.fx.Graph(), []
    nodes: dict[Any, Any] = {}
    traced.graph.eliminate_dead_code()
    for kind in ("placeholder", "get_attr"):
        for node in traced.graph.find_nodes(op=kind):
            nodes[node] = graph.placeholder(f"input{len(nodes)}")
            if kind == "get_attr":
                held.append(getattr(traced, node.target).detach().clone())
    graph.output(graph.graph_copy(traced.graph, nodes))
    return _Graph(torch.fx.GraphModule(torch.nn.Module(), graph), held)
