"""Turn a tape into a graph, once for all tapes of one key. The engine calls ``trace``."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torchda.core.cache import cached
from torchda.core.errors import Unsupported
from torchda.jit.ir.callbacks import TorchValue
from torchda.jit.ir.graph import Graph
from torchda.jit.ir.operands import Weight
from torchda.jit.ir.replay import RULE_FAILURES, Replay
from torchda.jit.ir.tape import Tape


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


def _without_numbers(tape: Tape, graph: Graph, key: str) -> Trace:
    """Return what the traces of one key have in common. It keeps none of the tape's tensors."""
    try:
        outputs = Replay(tape, graph).outputs()
    except Unsupported:
        raise
    except RULE_FAILURES as error:
        raise Unsupported(f"an operation has a form that has no rule ({error})") from error
    operations = (graph.nodes[node][0] for node in graph.needed(outputs))
    behind_indices = (node for node in graph.unfused if graph.nodes[node][0] == "input")
    repeated = sum(loop.size for loop in graph.loops(outputs))
    return Trace(
        graph=graph,
        outputs=outputs,
        shared=tape.shared.new_empty(0),
        key=key,
        size=graph.size(outputs) + repeated,
        weights=[],
        looks_up_weights=False,
        indexed_by=frozenset(graph.place(node)[0] for node in behind_indices),
        in_torch=tuple(op for op in operations if isinstance(op, TorchValue)),
        repeated=repeated,
    )


def trace(tape: Tape, kind: type[Graph]) -> Trace:
    """Return the tape as a new graph of this kind, or raise ``Unsupported``.

    >>> from torchda.jit.ir.tape import record
    >>> x = torch.ones(3, dtype=torch.float64)
    >>> trace(record(lambda x: x * x.roll(1), {"x": x}, x.dtype), Graph).size
    3
    """
    key = f"{kind.__name__} {tape.key}"
    common = cached(key, lambda: _without_numbers(tape, kind(), key))
    return replace(
        common,
        graph=common.graph.copy(),  # since derivatives add nodes, perhaps in several threads
        outputs=list(common.outputs),
        shared=tape.shared,
        weights=tape.weights,
        looks_up_weights=tape.looks_up_weights,
    )
