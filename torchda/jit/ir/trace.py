"""Turn a tape into a graph, once for all tapes of one key. The engine calls ``trace``."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchda.core.cache import cached
from torchda.core.errors import Unsupported
from torchda.jit.ir.callbacks import TorchValue
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.replay import RULE_FAILURES, Replay
from torchda.jit.ir.tape import Tape, Weight


@dataclass(frozen=True)
class Trace:
    """A traced function. Its graph's inputs are named as the arguments were, and ``shared``."""

    graph: Graph
    outputs: list[int]
    shared: Tensor
    #: Equal for two traces that the same kernels serve.
    key: str
    #: The number of scalar operations, with one pass of each loop.
    size: int
    weights: list[Weight]
    #: Whether one of ``weights`` is read at an index that varies. The graph lacks that derivative.
    looks_up_weights: bool
    #: The names of the inputs that the indices of tables depend on.
    indexed_by: frozenset[str]
    #: The operations that are left to torch.
    in_torch: tuple[TorchValue, ...]
    #: The part of ``size`` that lies in loops.
    repeated: int


def trace(tape: Tape, kind: type[Graph]) -> Trace:
    """Return the tape as a new graph of this kind, or raise ``Unsupported``.

    >>> from torchda.jit.ir.tape import record
    >>> x = torch.ones(3, dtype=torch.float64)
    >>> trace(record(lambda x: x * x.roll(1), {"x": x}, x.dtype), Graph).size
    3
    """

    def replay() -> tuple[Graph, list[int], int, tuple[TorchValue, ...], int]:
        graph = kind()
        try:
            outputs = Replay(tape, graph).outputs()
        except Unsupported:
            raise
        except RULE_FAILURES as error:
            raise Unsupported(f"an operation has a form that has no rule ({error})") from error
        operations = (graph.nodes[node][0] for node in graph.needed(outputs))
        in_torch = tuple(op for op in operations if isinstance(op, TorchValue))
        repeated = sum(loop.size for loop in graph.loops(outputs))
        return graph, outputs, graph.size(outputs) + repeated, in_torch, repeated

    key = f"{kind.__name__} {tape.key}"
    graph, outputs, size, in_torch, repeated = cached(key, replay)
    names = frozenset(graph.place(a)[0] for a in graph.unfused if graph.nodes[a][0] == "input")
    # A copy, since derivatives add nodes, perhaps in several threads.
    return Trace(
        graph.copy(),
        list(outputs),
        tape.shared,
        key,
        size,
        tape.weights,
        tape.looks_up_weights,
        names,
        in_torch,
        repeated,
    )
